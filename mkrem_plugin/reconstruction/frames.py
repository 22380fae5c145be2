"""The time frames of a dynamic scan, read one at a time, and their sums."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from mkrem_plugin.algorithms.scan import Scan
from mkrem_plugin.arrays import Array, Shape, as_float32, to_numpy
from mkrem_plugin.errors import InputError
from mkrem_plugin.reconstruction.joined import JoinedProjector


class Frames:
    """`terms` are those of `Scan`. Each has an entry for every frame, or is shared by them all."""

    def __init__(self, projector: Any, durations: Any, image_shape: Shape | None, **terms: Any) -> None:
        self.durations = _checked_durations(durations)
        self._image_shape = image_shape
        self._is_listed = terms["sensitivity"] is not None
        is_single = hasattr(projector, "shape") or callable(projector) or not hasattr(projector, "__len__")
        self._projectors = [projector] * len(self) if is_single else projector
        self._is_summable = is_single and not self._is_listed
        for name, each in (("projectors", self._projectors), ("prompts", terms["prompts"])):
            count = len(each) if hasattr(each, "__len__") else 0
            if each is not None and count != len(self):
                raise InputError(f"there are {len(self)} durations, but {name} for {count} frames")
        shapes = {"sensitivity": getattr(projector, "in_shape", image_shape), "prompts": None}
        self._terms = {
            name: self._by_frame(name, term, shapes.get(name, getattr(projector, "out_shape", None)))
            for name, term in terms.items()
        }

    def __len__(self) -> int:
        return len(self.durations)

    def arguments(self, frame: int) -> dict[str, Any]:
        """One frame, as `Scan` and `reconstruct` take it."""
        return {"projector": self._projectors[frame]} | {
            name: term[frame] for name, term in self._terms.items()
        }

    def scan(self, frame: int) -> Scan:
        arguments = self.arguments(frame)
        with naming(frame):
            scan = Scan(**arguments, image_shape=self._image_shape)
        self._image_shape = self._image_shape or scan.image_shape
        if scan.image_shape != self._image_shape:
            raise InputError(
                f"frame {frame + 1} is on a grid of shape {scan.image_shape}, but {self._image_shape} is needed"
            )
        return scan

    def composite(self, frames: Sequence[int]) -> dict[str, Any]:
        """Several frames as one scan, whose image is their mean, up to a factor."""
        return self._summed(frames) if self._is_summable else self._joined(frames)

    def _summed(self, frames: Sequence[int]) -> dict[str, Any]:
        totals: dict[str, list[Array]] = {}
        for frame in frames:
            parts = self.scan(frame).parts
            for index, (_, terms) in enumerate(parts):
                for name, values in _outside_the_factors(terms):
                    if name not in totals:
                        totals[name] = [np.zeros(each.out_shape, np.float32) for each, _ in parts]
                    totals[name][index] += values
        return {"projector": [each for each, _ in parts] if len(parts) > 1 else parts[0][0]} | {
            name: sums if len(sums) > 1 else sums[0] for name, sums in totals.items()
        }

    def _joined(self, frames: Sequence[int]) -> dict[str, Any]:
        """Lines of different frames cannot be summed. Each frame sees the one image, times its own count rate."""
        projectors, columns, sensitivity = [], {}, 0.0  # type: ignore[var-annotated]
        for frame in frames:
            scan = self.scan(frame)
            exposure = _exposure(scan)
            rate = np.float32((scan.counts - scan.background_counts) / exposure if exposure > 0 else 0)
            if scan.sensitivity is not None:
                sensitivity = sensitivity + rate * scan.sensitivity  # type: ignore[assignment]
            for projector, terms in scan.parts:
                projectors.append(projector)
                own = {"background": 0.0} | dict(_outside_the_factors(terms))
                own["multiplicative"] = max(rate, 0) * own["multiplicative"]
                for name, values in own.items():
                    columns.setdefault(name, []).append(np.broadcast_to(values, projector.out_shape).ravel())
        joined = {name: np.concatenate(values, dtype=np.float32) for name, values in columns.items()}
        return joined | {
            "projector": JoinedProjector(projectors),
            "sensitivity": sensitivity if self._is_listed else None,
        }

    def _by_frame(self, name: str, term: Any, frame_shape: Shape | None) -> Any:
        shape = tuple(term.shape) if hasattr(term, "shape") else None
        if shape == () or not hasattr(term, "__len__"):
            return [term] * len(self)
        is_like_a_frame = frame_shape is not None and shape == tuple(frame_shape)
        if len(term) == len(self):
            if is_like_a_frame:
                raise InputError(
                    f"the {name} term's shape {shape} fits both one frame and all {len(self)}. "
                    "Give a list with an entry for each frame."
                )
            return term
        if shape is None or (frame_shape is not None and len(shape) > len(frame_shape) and shape[0] > 1):
            raise InputError(f"there are {len(self)} durations, but the {name} term has {len(term)} frames")
        return [term[0] if frame_shape is not None and len(shape) > len(frame_shape) else term] * len(self)


@contextmanager
def naming(frame: int) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"frame {frame + 1}: {error}") from error


def _outside_the_factors(terms: Any) -> Iterator[tuple[str, Any]]:
    """The terms in the form that adds up over frames, one in memory at a time."""
    yield "prompts", as_float32(terms.prompts, "the prompts")
    factors = (
        np.float32(1) if terms.multiplicative is None else as_float32(terms.multiplicative, "the factors")
    )
    yield "multiplicative", factors
    if terms.background is not None:
        yield "background", as_float32(terms.background, "the background")
    elif terms.additive is not None:
        yield "background", factors * as_float32(terms.additive, "the additive term")


def _exposure(scan: Scan) -> float:
    """In proportion to the counts that a fixed image would give."""
    if scan.sensitivity is not None:
        return float(scan.sensitivity.sum(dtype=np.float64))
    factors = (
        np.ones(1) if terms.multiplicative is None else terms.multiplicative for _, terms in scan.parts
    )
    return sum(float(to_numpy(each).mean(dtype=np.float64)) for each in factors)


def _checked_durations(durations: Any) -> Array:
    try:
        seconds = to_numpy(durations).astype(np.float64)
    except (TypeError, ValueError):
        seconds = np.zeros(0)
    if seconds.ndim != 1 or not seconds.size or not (np.isfinite(seconds) & (seconds > 0)).all():
        raise InputError(f"durations must be one positive number of seconds for each frame, not {durations}")
    return seconds
