"""Time frames that borrow from one another.

One frame as a template, made of composite frames, times two factors with few degrees of freedom.

The first factor has one value for each class of voxels that look alike in the guides and in the composites,
wherever they lie. The second is smooth within such a class, and follows what only this frame shows.

One call from the frames of a dynamic scan to a series of images.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from mkrem_plugin.arrays import Array, ArrayLike, is_volume, like, to_numpy
from mkrem_plugin.em import MKREM
from mkrem_plugin.geometry import ImageGrid
from mkrem_plugin.guides import Anatomy, Guide, GuideLike, TissueClasses, read_anatomy, read_guides
from mkrem_plugin.images import bounding_box
from mkrem_plugin.kernels import GaussianKernel
from mkrem_plugin.kernels.base import TemporalKernel
from mkrem_plugin.likelihood import Likelihood
from mkrem_plugin.method.bootstrap import Replicates, bootstrap, replicate_count
from mkrem_plugin.method.frames import Frames, naming
from mkrem_plugin.method.methods import METHODS
from mkrem_plugin.method.monitor import Checkpoint, Monitor, Progress, log
from mkrem_plugin.method.parameters import Constants
from mkrem_plugin.method.problem import voxel_size_of
from mkrem_plugin.method.settings import NEW_RUN, Settings
from mkrem_plugin.method.static import (
    Reconstruction,
    default_subsets,
    reconstruct,
    require_use_of,
    warn_of_ignored,
)
from mkrem_plugin.priors.protocol import Prior
from mkrem_plugin.projectors import GaussianBlur
from mkrem_plugin.projectors.adoption import ProjectorLike
from mkrem_plugin.projectors.protocol import Projector
from mkrem_plugin.threads import blas_on_one_thread, is_thread_safe


@dataclass(frozen=True)
class Composite:
    """The image of several frames together. `middle` is their mean index, weighted by their counts."""

    image: Array
    pet_only: Array
    middle: float
    counts: float


class Templates:
    """`parts` divide the frames of `whole`. All of them hold activity.

    Frames are fitted in the bounding box of the `support`.
    """

    def __init__(
        self,
        whole: Composite,
        parts: Sequence[Composite],
        guides: Sequence[Guide],
        voxel_size: Sequence[float],
        seed: int,
        constants: Constants,
    ) -> None:
        self._whole, self._parts, self._constants = whole, parts, constants
        self.support = np.logical_or.reduce([each.image > 0 for each in (whole, *parts)])
        box = bounding_box(self.support)
        pet_guides = read_guides([self._blend(fraction, "image", ...) for fraction in np.eye(len(parts))])
        guides, pet_guides = ([each.cropped(box) for each in some] for some in (guides, pet_guides))
        self._box, self._inside = box, self.support[box]
        features = [guide.image for guide in guides]
        features += [constants.composite_in_classes * each.image for each in pet_guides]
        self._tissues = TissueClasses(features, self._inside, constants.frame_classes, seed)
        radius = constants.local_radius[is_volume(self.support.shape)]
        local = GaussianKernel(
            [*guides, *pet_guides],
            window=[2 * min(max(round(radius / size), 1), 7) + 1 for size in voxel_size],
            sigma=[math.hypot(constants.local_guide_sigma, guide.noise) for guide in guides]
            + [constants.local_composite_sigma] * len(pet_guides),
            support=self._inside,
        )
        self._local = local @ local

    def fit(self, frame: int, likelihood: Likelihood) -> dict[str, Array]:
        """The frame's image and PET-only component on the support, its counts in each class, and its history."""
        constants, middles = self._constants, [part.middle for part in self._parts]
        fractions = [float(np.interp(frame, middles, unit)) for unit in np.eye(len(middles))]
        image, pet_only = (self._blend(fractions, name, self._box) for name in ("image", "pet_only"))
        template = image + np.float32(constants.template_floor) * self._inside
        unexplained = pet_only / np.maximum(template, constants.template_floor)
        expected = likelihood.expected_trues(template)
        image = template * np.float32(likelihood.trues / expected if expected > 0 else 0)
        history: list[float] = []
        for factor, prior, updates in (
            (self._tissues, _NearTheirMean(constants.class_weight), constants.class_updates),
            (self._local, _NearOne(constants.local_weight, self._inside), constants.local_updates),
        ):
            algorithm = MKREM(
                likelihood, kernel=_Modulated(image, factor), priors=[prior], momentum=True, initial=1.0
            )
            algorithm.run(max(math.ceil(updates / len(likelihood.subsets)), 2))
            image = algorithm.activity
            history += algorithm.history
        return {
            "image": image[self._inside],
            "pet_only": (image * unexplained)[self._inside],
            "counts": self._tissues.adjoint(image * likelihood.sensitivity).astype(np.float64),
            "history": np.array(history),
        }

    def _blend(self, fractions: Sequence[float] | Array, name: str, part: Any) -> Array:
        """Each composite is first scaled to a mean of 1."""
        own, trusted = 1 - self._constants.whole_scan_fraction, self._constants.trusted_composite_counts
        weights = [
            fraction * own * each.counts / (each.counts + trusted)
            for fraction, each in zip(fractions, self._parts, strict=True)
        ]
        blend = np.zeros(self.support[part].shape, np.float32)
        for weight, each in zip((1 - sum(weights), *weights), (self._whole, *self._parts), strict=True):
            scale = np.float32(weight / each.image[self.support].mean(dtype=np.float64))
            blend += scale * getattr(each, name)[part]
        return blend


class _Modulated:
    """A fixed image times what a kernel makes."""

    def __init__(self, image: Array, kernel: Projector) -> None:
        self._image, self._kernel = image, kernel
        self.in_shape, self.out_shape = kernel.in_shape, kernel.out_shape

    def __call__(self, coefficients: Array) -> Array:
        return np.asarray(self._image * self._kernel(coefficients))

    def adjoint(self, image: Array) -> Array:
        return np.asarray(self._kernel.adjoint(self._image * image))


@dataclass(frozen=True)
class _NearOne:
    """`beta / 2 * |a - 1|^2` over the support."""

    beta: float
    support: Array
    acts_on = "coefficients"

    def __call__(self, a: Array, /) -> float:
        return 0.5 * self.beta * float(np.sum(np.square(a[self.support] - 1), dtype=np.float64))

    def gradient(self, a: Array, /) -> Array:
        return np.asarray(self.beta * (a - 1) * self.support)

    def curvature(self, a: Array, /) -> float:
        return self.beta


@dataclass(frozen=True)
class _NearTheirMean:
    """`beta / 2 * |a - mean(a)|^2`, which leaves the frame's level to the counts alone."""

    beta: float
    acts_on = "coefficients"

    def __call__(self, a: Array, /) -> float:
        return 0.5 * self.beta * a.size * float(a.var())

    def gradient(self, a: Array, /) -> Array:
        return np.asarray(self.beta * (a - a.mean()))

    def curvature(self, a: Array, /) -> float:
        return self.beta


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

    The whole scan and each third of its frames are reconstructed as composites. Each frame is then fitted as
    a blend of them times two factors with few degrees of freedom, and mixed with its neighbours in time.

    The prompts and the other terms have frames first. Any may be an object with `__len__` and `__getitem__` that
    reads a frame when asked. A term may also be a number, or one frame's array that all share.

    Args:
        projector: One for all frames, or a sequence with one for each, as list mode needs.
        guide: As for `reconstruct`. Without one, the composites alone guide the frames.
        durations: In seconds. They only describe the time axis: a frame's length belongs in `multiplicative`,
            and in list mode in `sensitivity` too.
        method: `"mkrem"` (the default) shares strength between frames. The others take each frame alone.
        uncertainty: How many replicates to make of each frame. They keep the composites as they are.

    The other arguments are those of `reconstruct`, and apply to the composites.

    Returns:
        `image` and `pet_only` with frames first. `coefficients` are those of the whole scan's composite, or
        each frame's if they are taken alone. `settings` hold only what was given, as the rest differs by frame.

    Examples:
        >>> from mkrem_plugin import ImageGrid, reconstruct_frames
        >>> from mkrem_plugin.evaluation import brain_phantom, mse, simulate
        >>> scan = simulate(brain_phantom(ImageGrid((48, 48), 4.5)), counts=100_000)
        >>> prompts = [scan.realisation(seed).prompts for seed in (1, 2)]
        >>> result = reconstruct_frames(scan.projector, prompts, scan.phantom.guide, durations=[60, 60], **scan.terms)
        >>> [mse(frame, scan.truth) < 0.06 for frame in result.image]
        [True, True]
    """
    is_named = priors is None or isinstance(priors, Mapping)
    weights = priors if isinstance(priors, Mapping) else None
    given = Settings(method=method, pet_only=pet_only, seed=seed, priors=weights)
    given = given.over(settings or Settings()).over(NEW_RUN)
    require_use_of(labels, given)
    anatomy = read_anatomy(guide, labels)
    frames = Frames(
        projector,
        durations,
        anatomy.shape if anatomy else None,
        prompts=prompts,
        background=background,
        additive=additive,
        multiplicative=multiplicative,
        sensitivity=sensitivity,
    )
    first = frames.scan(0)
    first.require_on_grid(guide, "the guide")
    first.require_on_grid(labels, "the labels")
    if anatomy:
        anatomy.factors(first.image_shape)  # a wrong shape is refused before any frame is summed
    sizes, array_kind = voxel_size_of(first, voxel_size), first.array_kind
    draws = replicate_count(uncertainty, first)
    del first
    options = {"iterations": iterations, "priors": None if is_named else priors}
    monitor, constants = Monitor(progress, checkpoint), Constants()
    ignored: dict[str, Any] = dict.fromkeys(warn_of_ignored(given, monitor))  # once, and not for each frame
    series = _Series(frames, anatomy, sizes, replace(given, **ignored), constants, options, monitor)
    borrows = METHODS[str(given.method)].models_uptake
    with blas_on_one_thread(is_thread_safe(projector)):
        fit = series.together(draws) if borrows else series.alone(draws)
    return Reconstruction(
        image=like(fit.images, array_kind),
        coefficients=like(fit.coefficients, array_kind),
        pet_only=None if fit.pet_only is None else like(fit.pet_only, array_kind),
        settings=given,
        history=monitor.history,
        tuning=[],
        warnings=monitor.warnings,
        significance=fit.whole.significance if fit.whole else None,
        guide_moves=fit.whole.guide_moves if fit.whole else [None] * len(anatomy.images if anatomy else ()),
        guidance=fit.whole.guidance if fit.whole else None,
        unguided=fit.whole.unguided if fit.whole else None,
        uncertainty=like(fit.replicates.deviation(), array_kind) if fit.replicates else None,
        replicates=fit.replicates,
    )


@dataclass(frozen=True)
class _Fit:
    images: Array
    coefficients: Array
    pet_only: Array | None = None
    whole: Reconstruction | None = None  # of all frames together
    replicates: Replicates | None = None


@dataclass(frozen=True)
class _Series:
    frames: Frames
    anatomy: Anatomy | None
    voxel_size: tuple[float, ...]
    settings: Settings
    constants: Constants
    options: Mapping[str, Any]
    monitor: Monitor

    def alone(self, draws: int) -> _Fit:
        images, coefficients, values, supports = [], [], list[Array](), list[Array]()
        for frame in range(len(self.frames)):
            self.monitor.report("Frames", frame, len(self.frames))
            arguments = {**self.frames.arguments(frame), "uncertainty": draws}
            with naming(frame):
                result = self._reconstruct(f"Frame {frame + 1}", arguments, self.settings, None)
            del arguments
            images.append(to_numpy(result.image))
            coefficients.append(to_numpy(result.coefficients))
            if result.replicates:
                values += result.replicates.values
                supports += result.replicates.supports
        self.monitor.report("Frames", len(self.frames), len(self.frames))
        replicates = Replicates(values, supports, has_frames=True) if draws else None
        return _Fit(np.stack(images), np.stack(coefficients), replicates=replicates)

    def together(self, draws: int) -> _Fit:
        count = len(self.frames)
        whole, result = self._composite(np.arange(count))
        images = np.zeros((count, *whole.image.shape), np.float32)
        unexplained = None if result.pet_only is None else np.zeros_like(images)
        if not whole.image.any():
            self.monitor.warn("no frame holds any activity, so the images are zero")
            return _Fit(images, to_numpy(result.coefficients), unexplained)
        filled = np.flatnonzero(self.frames.trues > 0)
        groups = (
            np.array_split(filled, min(self.constants.composites, len(filled))) if len(filled) > 1 else []
        )
        anatomy = self.anatomy and self.anatomy.moved(
            result.guide_moves, ImageGrid(whole.image.shape, self.voxel_size)
        )
        guides = anatomy.guides(whole.image.shape) if anatomy else []
        aligned = replace(self, anatomy=anatomy, settings=replace(self.settings, align=False))
        parts = [part for group in groups if (part := aligned._composite(group)[0]).image.any()]
        templates = Templates(
            whole, parts or [whole], guides, self.voxel_size, self.settings.seed or 0, self.constants
        )
        counts = []
        for frame in range(count):
            self.monitor.report("Frames", frame, count)
            fit = self.monitor.remember(f"Frame {frame + 1}", partial(self._fit, templates, frame))
            images[frame][templates.support] = fit["image"]
            if unexplained is not None:
                unexplained[frame][templates.support] = fit["pet_only"]
            counts.append(fit["counts"])
            self.monitor.history[f"Frame {frame + 1}"] = fit["history"].tolist()
        self.monitor.report("Frames", count, count)
        self._smooth(
            [images] if unexplained is None else [images, unexplained], np.array(counts), templates.support
        )
        if empty := [str(frame + 1) for frame in range(count) if not images[frame].any()]:
            self.monitor.warn(f"these frames hold no counts, so their images are zero: {', '.join(empty)}")
        replicates = self._replicates(templates, np.array(counts), draws) if draws else None
        return _Fit(images, to_numpy(result.coefficients), unexplained, result, replicates)

    def _composite(self, frames: Array) -> tuple[Composite, Reconstruction]:
        is_whole = len(frames) == len(self.frames)
        name = "All frames" if is_whole else f"Frames {frames[0] + 1} to {frames[-1] + 1}"
        arguments = self.frames.composite(frames.tolist())
        log.info("%s, summed into one scan that guides the single frames", name)
        settings = replace(
            self.settings, method=self.settings.method if self.anatomy else "map", post_filter=0.0
        )
        result = self._reconstruct(name, arguments, settings, self.monitor.progress)
        image, trues = to_numpy(result.image), self.frames.trues[frames]
        unexplained = np.zeros_like(image) if result.pet_only is None else to_numpy(result.pet_only)
        middle = float(np.average(frames, weights=trues + 1e-9))
        return Composite(image, unexplained, middle, float(trues.sum())), result

    def _fit(self, templates: Templates, frame: int) -> dict[str, Array]:
        return templates.fit(frame, self._likelihood(frame, templates.support))

    def _replicates(self, templates: Templates, counts: Array, draws: int) -> Replicates:
        def of_frame(frame: int) -> Array:
            return bootstrap(
                self._likelihood(frame, templates.support),
                lambda resampled: templates.fit(frame, resampled)["image"],
                draws,
                [self.settings.seed or 0, frame],
                self.monitor,
                f"Frame {frame + 1}: replicates",
            )

        values = [of_frame(frame) for frame in range(len(self.frames))]
        replicates = Replicates(values, [templates.support] * len(values), has_frames=True)
        for index, series in enumerate(replicates):
            self._smooth([series], counts, templates.support)
            for own, image in zip(values, series, strict=True):
                own[index] = image[templates.support]
        return replicates

    def _likelihood(self, frame: int, support: Array) -> Likelihood:
        scan = self.frames.scan(frame)
        subsets = default_subsets(scan, METHODS[str(self.settings.method)], self.constants)
        return Likelihood(scan, subsets=self.settings.subsets or subsets, support=support, crop=True)

    def _smooth(self, series: Sequence[Array], counts: Array, support: Array) -> None:
        """In place. Only shapes are mixed in time: each frame keeps its own total, and so a curve its peak."""
        totals = series[0].reshape(len(counts), -1).sum(axis=1, dtype=np.float64).astype(np.float32)[:, None]
        kernel = TemporalKernel(self.frames.durations, counts, (int(support.sum()),))
        for images in series:
            images[:, support] = totals * kernel(images[:, support] / np.where(totals > 0, totals, 1))
            if self.settings.post_filter:
                blur = GaussianBlur(support.shape, self.voxel_size, self.settings.post_filter)
                for image in images:
                    image[...] = blur(image) * support

    def _reconstruct(
        self, name: str, arguments: Mapping[str, Any], settings: Settings, progress: Progress | None
    ) -> Reconstruction:
        checkpoint = self.monitor.checkpoint
        result = reconstruct(
            **arguments,
            **self.options,
            guide=self.anatomy.images if self.anatomy else None,
            labels=self.anatomy.labels if self.anatomy else None,
            voxel_size=self.voxel_size,
            settings=settings,
            progress=progress and (lambda stage, done, total: progress(f"{name}: {stage}", done, total)),
            checkpoint=None if checkpoint is None else _Within(checkpoint, name),
        )
        self.monitor.history.update(
            {f"{name}: {stage}": list(values) for stage, values in result.history.items()}
        )
        self.monitor.warnings.extend(f"{name.lower()}: {warning}" for warning in result.warnings)
        return result


@dataclass(frozen=True)
class _Within:
    """One reconstruction's part of a checkpoint."""

    checkpoint: Checkpoint
    prefix: str

    def load(self, name: str) -> Mapping[str, Array] | None:
        return self.checkpoint.load(f"{self.prefix}: {name}")

    def save(self, name: str, arrays: Mapping[str, Array]) -> None:
        self.checkpoint.save(f"{self.prefix}: {name}", arrays)
