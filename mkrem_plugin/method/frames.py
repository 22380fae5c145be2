"""The time frames of a dynamic scan, read one at a time, and several of them as one scan."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from mkrem_plugin.arrays import Array, ArrayLike, Shape, as_float32, like, to_numpy
from mkrem_plugin.errors import InputError
from mkrem_plugin.images import Box
from mkrem_plugin.likelihood import Measurement, Scan
from mkrem_plugin.projectors.adoption import Incomplete, JoinedProjector
from mkrem_plugin.projectors.protocol import Projector


class Frames:
    """`terms` are those of `Scan`. Each has an entry for every frame, or is shared by them all.

    `image_shape` is for matrices, which do not know it.

    Attributes:
        trues: The true counts of each frame that has been read.
    """

    def __init__(self, projector: Any, durations: ArrayLike, image_shape: Shape | None, **terms: Any) -> None:
        self.durations = _checked_durations(durations)
        self.trues = np.zeros(len(self))
        self._image_shape = image_shape
        self._first_shape: Shape | None = None
        if isinstance(projector, list | tuple) and len(projector) == len(self):
            projector = projector[0] if all(each is projector[0] for each in projector) else projector
        self._is_one_projector = (
            callable(projector) or hasattr(projector, "shape") or not hasattr(projector, "__len__")
        )
        self._projectors = [projector] * len(self) if self._is_one_projector else projector
        for name, each in (("projectors", self._projectors), ("prompts", terms["prompts"])):
            count = len(each) if hasattr(each, "__len__") else 0
            if each is not None and count != len(self):
                raise InputError(
                    f"there are {len(self)} durations, but {name} for {count} frames. Frames come first in an array."
                )
        sinogram_shape = getattr(terms["prompts"], "shape", ())[1:] or getattr(projector, "out_shape", None)
        in_shape = getattr(projector, "in_shape", ())
        shapes = {"sensitivity": in_shape if len(in_shape) > 1 else image_shape, "prompts": None}
        self._terms = {
            name: self._by_frame(name, term, shapes.get(name, sinogram_shape)) for name, term in terms.items()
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
            self._first_shape = self._first_shape or scan.image_shape
            if scan.image_shape != self._first_shape:
                raise InputError(
                    f"the projector takes images of shape {scan.image_shape}, but the frames before have "
                    f"{self._first_shape}. Give all frames one grid."
                )
        self.trues[frame] = max(scan.counts - scan.background_counts, 0)
        return scan

    def composite(self, frames: Sequence[int]) -> dict[str, Any]:
        """Several frames as the arguments of one scan, whose image is their mean, up to a factor."""
        composite: _Sum | _Join | None = None
        for frame in frames:
            scan = self.scan(frame)
            is_summable = self._is_one_projector and len(scan.parts) == 1 and scan.sensitivity is None
            composite = composite or (_Sum(scan) if is_summable else _Join(scan))
            composite.add(scan)
            del scan  # before the next is read
        assert composite
        return composite.arguments()

    def _by_frame(self, name: str, term: Any, frame_shape: Shape | None) -> Any:
        shape = tuple(term.shape) if hasattr(term, "shape") else None
        if shape == () or not hasattr(term, "__len__"):
            return [term] * len(self)
        if len(term) == len(self):
            if frame_shape is not None and shape == tuple(frame_shape):
                raise InputError(
                    f"the {name} term's shape {shape} fits both one frame and all {len(self)}. "
                    "Give a list with an entry for each frame."
                )
            return term
        if shape is not None and (frame_shape is None or len(shape) <= len(frame_shape)):
            return [term] * len(self)
        if len(term) == 1:
            return [term[0]] * len(self)
        raise InputError(f"there are {len(self)} durations, but the {name} term has {len(term)} frames")


class _Sum:
    """Sinograms of the same lines add up."""

    def __init__(self, first: Scan) -> None:
        self._projector = first.parts[0][0]
        self._array_kind = first.array_kind
        self._totals: dict[str, Array] = {}

    def add(self, scan: Scan) -> None:
        terms = scan.parts[0][1]
        has_background = terms.background is not None or terms.additive is not None
        for name in {"prompts", "multiplicative", *(["background"] if has_background else [])} - set(
            self._totals
        ):
            self._totals[name] = np.zeros(self._projector.out_shape, np.float32)

        def add_block(block: Box) -> None:
            for name, values in _outside_the_factors(terms, block):
                self._totals[name][block] += values

        terms.in_blocks(add_block)

    def arguments(self) -> dict[str, Any]:
        # Such a projector's factors are in the totals, and must not be found again.
        if isinstance(self._projector, Incomplete):
            flat = {name: values.ravel() for name, values in self._totals.items()}
            return flat | {"projector": JoinedProjector([self._projector], self._array_kind)}
        return self._totals | {
            "projector": self._projector,
            "prompts": like(self._totals["prompts"], self._array_kind),
        }


class _Join:
    """Other lines are laid end to end. Each frame sees the one image times its own count rate."""

    def __init__(self, first: Scan) -> None:
        self._array_kind = first.array_kind
        self._projectors: list[Projector] = []
        self._columns: dict[str, list[Array]] = {}
        self._sensitivity = None if first.sensitivity is None else np.zeros_like(first.sensitivity)
        self._first_rate = 0.0

    def add(self, scan: Scan) -> None:
        exposure = _exposure(scan)
        rate = max(scan.counts - scan.background_counts, 0) / exposure if exposure > 0 else 0.0
        self._first_rate = self._first_rate or rate
        relative = np.float32(rate and rate / self._first_rate)
        if self._sensitivity is not None and scan.sensitivity is not None:
            self._sensitivity += relative * scan.sensitivity
        for projector, terms in scan.parts:
            self._projectors.append(projector)
            own = {"background": np.float32(0)} | dict(_outside_the_factors(terms))
            own["multiplicative"] = relative * own["multiplicative"]
            for name, values in own.items():
                self._columns.setdefault(name, []).append(
                    np.broadcast_to(values, projector.out_shape).ravel()
                )

    def arguments(self) -> dict[str, Any]:
        joined = {name: np.concatenate(values) for name, values in self._columns.items()}
        projector = JoinedProjector(self._projectors, self._array_kind)
        return joined | {"projector": projector, "sensitivity": self._sensitivity}


@contextmanager
def naming(frame: int) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"frame {frame + 1}: {error}") from error


def _outside_the_factors(
    terms: Measurement, block: Box = (slice(None),)
) -> Iterator[tuple[str, Array | np.float32]]:
    """The terms in the form that adds up over frames."""
    yield "prompts", as_float32(terms.prompts[block], "the prompts")
    factors = (
        np.float32(1)
        if terms.multiplicative is None
        else as_float32(terms.multiplicative[block], "the factors")
    )
    yield "multiplicative", factors
    if terms.background is not None:
        yield "background", as_float32(terms.background[block], "the background")
    elif terms.additive is not None:
        yield "background", factors * as_float32(terms.additive[block], "the additive term")


def _exposure(scan: Scan) -> float:
    """In proportion to the counts that a fixed image would give."""
    if scan.sensitivity is not None:
        return float(scan.sensitivity.sum(dtype=np.float64))
    factors = (1.0 if terms.multiplicative is None else terms.multiplicative for _, terms in scan.parts)
    return sum(float(to_numpy(each).mean(dtype=np.float64)) for each in factors)


def _checked_durations(durations: ArrayLike) -> Array:
    try:
        seconds = to_numpy(durations).astype(np.float64)
    except (TypeError, ValueError):
        seconds = np.zeros(0)
    if seconds.ndim != 1 or not seconds.size or not (np.isfinite(seconds) & (seconds > 0)).all():
        raise InputError(f"durations must be a positive number of seconds for each frame, not {durations!s}")
    return seconds
