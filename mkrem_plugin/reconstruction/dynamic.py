"""One call from the frames of a dynamic scan to a series of images."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from mkrem_plugin.arrays import Array, like, to_numpy
from mkrem_plugin.kernels.guide import Guide, read_guides
from mkrem_plugin.kernels.temporal import TemporalKernel
from mkrem_plugin.priors.protocol import Prior
from mkrem_plugin.projectors import GaussianBlur
from mkrem_plugin.reconstruction.defaults import REFINED_METHODS, default_subsets
from mkrem_plugin.reconstruction.frames import Frames, naming
from mkrem_plugin.reconstruction.monitor import Checkpoint, Monitor, Progress, log
from mkrem_plugin.reconstruction.problem import voxel_size_of
from mkrem_plugin.reconstruction.settings import Settings
from mkrem_plugin.reconstruction.static import Reconstruction, reconstruct
from mkrem_plugin.reconstruction.templates import Composite, Templates

_COMPOSITES = 3


def reconstruct_frames(
    projector: Any,
    prompts: Any,
    guide: Any = None,
    *,
    durations: Sequence[float] | Array,
    background: Any = None,
    additive: Any = None,
    multiplicative: Any = None,
    sensitivity: Any = None,
    method: str | None = None,
    iterations: int | None = None,
    pet_only: bool | None = None,
    priors: Mapping[str, float] | Sequence[Prior] | None = None,
    seed: int | None = None,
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
        method: `"mkrem"` (the default) and `"krem"` share strength between frames. The others of `reconstruct`
            take each frame alone.

    The other arguments are those of `reconstruct`, and apply to the composites.

    Returns:
        `image` and `pet_only` with frames first. `coefficients` are those of the whole scan's composite, or
        each frame's if they are taken alone. `settings` hold only what was given, as the rest differs by frame.
    """
    is_named = priors is None or isinstance(priors, Mapping)
    given = Settings(method=method, pet_only=pet_only, seed=seed, priors=priors if is_named else None)  # type: ignore[arg-type]
    given = given.over(settings or Settings()).over(Settings(method="mkrem"))
    guides = [] if guide is None else read_guides(guide)
    frames = Frames(
        projector,
        durations,
        guides[0].image.shape if guides else None,
        prompts=prompts,
        background=background,
        additive=additive,
        multiplicative=multiplicative,
        sensitivity=sensitivity,
    )
    first = frames.scan(0)
    sizes, array_kind = voxel_size_of(first, voxel_size), first.array_kind
    del first
    options = {"iterations": iterations, "priors": None if is_named else priors}
    series = _Series(frames, guides, sizes, given, options, Monitor(progress, checkpoint))
    image, coefficients, unexplained = (
        series.together() if given.method in REFINED_METHODS else series.alone()
    )
    return Reconstruction(
        image=like(image, array_kind),
        coefficients=like(coefficients, array_kind),
        pet_only=None if unexplained is None else like(unexplained, array_kind),
        settings=given,
        history=series.monitor.history,
        tuning=[],
        warnings=series.monitor.warnings,
    )


@dataclass(frozen=True)
class _Series:
    frames: Frames
    guides: Sequence[Guide]
    voxel_size: tuple[float, ...]
    settings: Settings
    options: Mapping[str, Any]
    monitor: Monitor

    def alone(self) -> tuple[Array, Array, None]:
        images, coefficients = [], []
        for frame in range(len(self.frames)):
            self.monitor.report("Frames", frame, len(self.frames))
            arguments = self.frames.arguments(frame)
            with naming(frame):
                result = self._reconstruct(f"Frame {frame + 1}", arguments, self.settings, None)
            del arguments
            images.append(to_numpy(result.image))
            coefficients.append(to_numpy(result.coefficients))
        self.monitor.report("Frames", len(self.frames), len(self.frames))
        return np.stack(images), np.stack(coefficients), None

    def together(self) -> tuple[Array, Array, Array | None]:
        count = len(self.frames)
        whole, result = self._composite(np.arange(count))
        images = np.zeros((count, *whole.image.shape), np.float32)
        unexplained = None if result.pet_only is None else np.zeros_like(images)
        if not whole.image.any():
            self.monitor.warn("no frame holds any activity, so the images are zero")
            return images, to_numpy(result.coefficients), unexplained
        filled = np.flatnonzero(self.frames.trues > 0)
        groups = np.array_split(filled, min(_COMPOSITES, len(filled))) if len(filled) > 1 else []
        parts = [part for group in groups if (part := self._composite(group)[0]).image.any()]
        templates = Templates(whole, parts or [whole], self.guides, self.voxel_size, self.settings.seed or 0)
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
        return images, to_numpy(result.coefficients), unexplained

    def _composite(self, frames: Array) -> tuple[Composite, Reconstruction]:
        is_whole = len(frames) == len(self.frames)
        name = "All frames" if is_whole else f"Frames {frames[0] + 1} to {frames[-1] + 1}"
        arguments = self.frames.composite(frames.tolist())
        log.info("%s, summed into one scan that guides the single frames", name)
        settings = replace(
            self.settings, method=self.settings.method if self.guides else "map", post_filter=0.0
        )
        result = self._reconstruct(name, arguments, settings, self.monitor.progress)
        image, trues = to_numpy(result.image), self.frames.trues[frames]
        unexplained = np.zeros_like(image) if result.pet_only is None else to_numpy(result.pet_only)
        middle = float(np.average(frames, weights=trues + 1e-9))
        return Composite(image, unexplained, middle, float(trues.sum())), result

    def _fit(self, templates: Templates, frame: int) -> dict[str, Array]:
        scan = self.frames.scan(frame)
        return templates.fit(frame, scan, self.settings.subsets or default_subsets(scan, "mkrem"))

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
            guide=self.guides or None,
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
    """One reconstruction's share of a checkpoint."""

    checkpoint: Checkpoint
    prefix: str

    def load(self, name: str) -> Mapping[str, Array] | None:
        return self.checkpoint.load(f"{self.prefix}: {name}")

    def save(self, name: str, arrays: Mapping[str, Array]) -> None:
        self.checkpoint.save(f"{self.prefix}: {name}", arrays)
