"""`reconstruct_frames`: the time frames of a dynamic scan, read one at a time and summed into one scan."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from mkrem_plugin.arrays import Array, ArrayLike, Shape, like, to_numpy
from mkrem_plugin.errors import InputError
from mkrem_plugin.guides import Anatomy, GuideLike, read_anatomy
from mkrem_plugin.images import Box
from mkrem_plugin.likelihood import Scan, Terms, in_blocks
from mkrem_plugin.method.dynamic import fit_frames
from mkrem_plugin.method.methods import METHODS
from mkrem_plugin.method.monitor import Checkpoint, Monitor, Progress
from mkrem_plugin.method.problem import voxel_size_of
from mkrem_plugin.method.settings import NEW_RUN, Settings
from mkrem_plugin.method.static import Reconstruction, Replicates, prepare, reconstruct, warn_of_ignored
from mkrem_plugin.priors.protocol import Prior
from mkrem_plugin.projectors.adoption import Incomplete, JoinedProjector, ProjectorLike
from mkrem_plugin.projectors.protocol import Projector


def reconstruct_frames(
    projector: ProjectorLike,
    prompts: ArrayLike | None,
    guide: GuideLike | None = None,
    *,
    durations: Sequence[float] | Array,
    labels: ArrayLike | None = None,
    background: ArrayLike | None = None,
    additive: ArrayLike | None = None,
    multiplicative: ArrayLike | None = None,
    sensitivity: ArrayLike | None = None,
    method: str | None = None,
    iterations: int | None = None,
    pet_only: bool | None = None,
    priors: Mapping[str, float] | Sequence[Prior] | None = None,
    seed: int | None = None,
    uncertainty: int | None = None,
    voxel_size: float | Sequence[float] | None = None,
    settings: Settings | None = None,
    progress: Progress | None = None,
    checkpoint: Checkpoint | None = None,
) -> Reconstruction:
    """Reconstruct `prompts[t] ~ Poisson(multiplicative[t] * projector(image[t]) + background[t])` for all frames.

    The default fits `image[t] = a[t] * x + sum_k B[t, k] * d[k]` to all frames at once. `x` is the image of the whole
    scan, the few images `d` share its tissues, labels and edges, and the curves `B` are learned from the counts.

    The prompts and the other terms have frames first. Any may be an object with `__len__` and `__getitem__` that
    reads a frame when asked. A term may also be a number, or one frame's array that all share.

    Args:
        projector: One for all frames, or a sequence with one for each, as list mode needs.
        guide: As for `reconstruct`. Without one, the whole scan alone guides the frames.
        durations: In seconds. They only describe the time axis: a frame's length belongs in `multiplicative`,
            and in list mode in `sensitivity` too.
        method: `"mkrem"` (the default) shares strength between frames. The others take each frame alone.
        uncertainty: How many replicates of the whole series to make.

    The other arguments are those of `reconstruct`. With the default they apply to `x`.

    Returns:
        `image` and `pet_only` with frames first. `coefficients` are those of `x`. Of frames that are taken alone
        they are each frame's, and `settings` hold only what was given, as the rest differs by frame.

    Examples:
        >>> from mkrem_plugin import ImageGrid, reconstruct_frames
        >>> from mkrem_plugin.evaluation import brain_phantom, mse, simulate
        >>> scan = simulate(brain_phantom(ImageGrid((48, 48), 4.5)), counts=100_000)
        >>> prompts = [scan.realisation(seed).prompts for seed in (1, 2)]
        >>> result = reconstruct_frames(scan.projector, prompts, scan.phantom.guide, durations=[60, 60], **scan.terms)
        >>> [mse(frame, scan.truth) < 0.06 for frame in result.image]
        [True, True]
    """
    given = Settings(method=method, iterations=iterations, pet_only=pet_only, seed=seed)
    given, monitor = given.over(settings or Settings()).over(NEW_RUN), Monitor(progress, checkpoint)
    anatomy = read_anatomy(guide, labels)
    terms = {"background": background, "additive": additive, "multiplicative": multiplicative}
    frames = Frames(
        projector,
        durations,
        anatomy.shape if anatomy else None,
        prompts=prompts,
        sensitivity=sensitivity,
        **terms,
    )
    sizes = frames.checked_voxel_size(guide, labels, anatomy, voxel_size)
    options: dict[str, Any] = {"priors": priors, "uncertainty": uncertainty, "voxel_size": sizes}
    options |= {"guide": anatomy and anatomy.images, "labels": anatomy and anatomy.labels}
    if not METHODS[str(given.method)].models_uptake:
        return _each_alone(frames, given, monitor, options)
    run = prepare(**frames.summed(), **options, settings=given, monitor=monitor, needs_guide=False)
    working = run.projector if max(run.output.factors) > 1 else None
    return fit_frames(run, partial(frames.scan, projector=working), len(frames))


def _each_alone(
    frames: "Frames", given: Settings, monitor: Monitor, options: Mapping[str, Any]
) -> Reconstruction:
    if isinstance(options["priors"], Mapping):
        given = replace(given, priors=options["priors"])
    settings = replace(
        given, **dict.fromkeys(warn_of_ignored(given, monitor))
    )  # once, and not for each frame
    results = []
    for frame in range(len(frames)):
        monitor.report("Frames", frame, len(frames))
        name, checkpoint = f"Frame {frame + 1}", monitor.checkpoint
        with _naming(frame):
            result = reconstruct(
                **frames.arguments(frame),
                **options,
                settings=settings,
                checkpoint=None if checkpoint is None else _Within(checkpoint, name),
            )
        results.append(replace(result, unguided=None, uncertainty=None))
        monitor.history |= {f"{name}: {stage}": list(values) for stage, values in result.history.items()}
        monitor.warnings += [f"{name.lower()}: {warning}" for warning in result.warnings]
    monitor.report("Frames", len(frames), len(frames))
    drawn = [each.replicates for each in results if each.replicates]
    replicates = Replicates(
        [each.values[0] for each in drawn], [each.supports[0] for each in drawn], has_frames=True
    )
    return Reconstruction(
        image=like(np.stack([to_numpy(each.image) for each in results]), frames.array_kind),
        coefficients=like(np.stack([to_numpy(each.coefficients) for each in results]), frames.array_kind),
        pet_only=None,
        settings=given,
        history=monitor.history,
        tuning=[],
        warnings=monitor.warnings,
        guide_moves=[None] * len(results[0].guide_moves),
        uncertainty=like(replicates.deviation(), frames.array_kind) if drawn else None,
        replicates=replicates if drawn else None,
    )


@dataclass(frozen=True)
class _Within:
    """One reconstruction's part of a checkpoint."""

    checkpoint: Checkpoint
    prefix: str

    def load(self, name: str) -> Mapping[str, Array] | None:
        return self.checkpoint.load(f"{self.prefix}: {name}")

    def save(self, name: str, arrays: Mapping[str, Array]) -> None:
        self.checkpoint.save(f"{self.prefix}: {name}", arrays)


class Frames:
    """The frames of a scan, read one at a time. `terms` are those of `Scan`.

    Each has an entry for every frame, or is shared by them all.

    `image_shape` is for matrices, which do not know it.
    """

    def __init__(self, projector: Any, durations: ArrayLike, image_shape: Shape | None, **terms: Any) -> None:
        self.durations = _checked_durations(durations)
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

    def checked_voxel_size(
        self, guide: Any, labels: Any, anatomy: Anatomy | None, given: float | Sequence[float] | None
    ) -> tuple[float, ...]:
        """From the first frame, so that a guide on another grid is refused before the others are read."""
        first = self.scan(0)
        first.require_on_grid(guide, "the guide")
        first.require_on_grid(labels, "the labels")
        if anatomy:
            anatomy.factors(first.image_shape)
        return voxel_size_of(first, given)

    def scan(self, frame: int, projector: ProjectorLike | None = None) -> Scan:
        """A `projector` onto the same LORs takes the place of the frame's own."""
        arguments = self.arguments(frame)
        with _naming(frame):
            if projector is not None:
                del arguments["projector"]
                return Scan(projector, **arguments)
            scan = Scan(**arguments, image_shape=self._image_shape)
            self._first_shape, self.array_kind = self._first_shape or scan.image_shape, scan.array_kind
            if scan.image_shape != self._first_shape:
                raise InputError(
                    f"the projector takes images of shape {scan.image_shape}, but the frames before have "
                    f"{self._first_shape}. Give all frames one grid."
                )
        return scan

    def summed(self) -> dict[str, Any]:
        """All frames as the arguments of one scan, whose image is their mean, up to a factor."""
        composite: _Sum | _Join | None = None
        for frame in range(len(self)):
            scan = self.scan(frame)
            is_summable = self._is_one_projector and len(scan.projectors) == 1 and scan.sensitivity is None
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
        self._projector = first.projectors[0]
        self._array_kind = first.array_kind
        self._totals: dict[str, Array] = {}

    def add(self, scan: Scan) -> None:
        _add_terms(scan.terms[0], self._totals, self._projector.out_shape)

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
        for projector, terms in zip(scan.projectors, scan.terms, strict=True):
            own = {"background": np.zeros(projector.out_shape, np.float32)}
            _add_terms(terms, own, projector.out_shape)
            own["multiplicative"] *= relative
            self._projectors.append(projector)
            for name, values in own.items():
                self._columns.setdefault(name, []).append(values.ravel())

    def arguments(self) -> dict[str, Any]:
        joined = {name: np.concatenate(values) for name, values in self._columns.items()}
        projector = JoinedProjector(self._projectors, self._array_kind)
        return joined | {"projector": projector, "sensitivity": self._sensitivity}


@contextmanager
def _naming(frame: int) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"frame {frame + 1}: {error}") from error


def _add_terms(terms: Terms, totals: dict[str, Array], shape: Shape) -> None:
    """With the background in counts, as only that form adds up over frames."""
    has_background = terms["background"] is not None or terms["additive"] is not None
    for name in {"prompts", "multiplicative", *(["background"] if has_background else [])} - set(totals):
        totals[name] = np.zeros(shape, np.float32)

    def add(block: Box, values: Terms) -> None:
        totals["prompts"][block] += values["prompts"]
        totals["multiplicative"][block] += 1 if values["multiplicative"] is None else values["multiplicative"]
        if has_background:
            totals["background"][block] += values["background"]

    in_blocks(terms, add)


def _exposure(scan: Scan) -> float:
    """In proportion to the counts that a fixed image would give."""
    if scan.sensitivity is not None:
        return float(scan.sensitivity.sum(dtype=np.float64))
    factors = (1.0 if terms["multiplicative"] is None else terms["multiplicative"] for terms in scan.terms)
    return sum(float(to_numpy(each).mean(dtype=np.float64)) for each in factors)


def _checked_durations(durations: ArrayLike) -> Array:
    try:
        seconds = to_numpy(durations).astype(np.float64)
    except (TypeError, ValueError):
        seconds = np.zeros(0)
    if seconds.ndim != 1 or not seconds.size or not (np.isfinite(seconds) & (seconds > 0)).all():
        raise InputError(f"durations must be a positive number of seconds for each frame, not {durations!s}")
    return seconds
