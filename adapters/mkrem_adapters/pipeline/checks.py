"""Images and curves by which a reconstruction is judged.

Whether the model can explain the counts. Only a gross misfit is told, which no usual error of a model gives.

Events are not judged: they have no bins to sum, and none of their terms is the user's.
"""

import logging
import math
from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from mkrem_adapters.alignment.motion.registration import grid_affine
from mkrem_adapters.data import Volume
from mkrem_adapters.pipeline.counted import coarse_image
from mkrem_adapters.pipeline.effects import (
    ATTENUATION,
    NORMALISATION,
    RANDOMS,
    SCATTER,
    CorrectedScan,
    Stage,
    Terms,
    product,
    total,
)
from mkrem_adapters.pipeline.terms import BinnedScan
from mkrem_adapters.refusals import doubt
from mkrem_plugin.arrays import Array
from mkrem_plugin.em import MKREM
from mkrem_plugin.method.monitor import Monitor
from mkrem_plugin.projectors.protocol import Divisible

_QUICK_SUBSETS, _QUICK_UPDATES = 8, 16
_SHARP_UPDATES = 48  # edges that have not converged pull a registration off by a few tenths of a mm
_MOST_QUICK_BINS = 10**7
_LEAST_EVENTS = 200_000  # for subsets; a sinogram's views share out even few counts evenly
_PLANES_AT_ONCE = 32


class QuickImages:
    """Unguided images of a scan. They are made when first asked for, unless the reconstruction has left one."""

    def __init__(self, scan: CorrectedScan, monitor: Monitor, updates: int = _QUICK_UPDATES) -> None:
        self._scan, self._monitor, self._updates = scan, monitor, updates
        self._frames: Array | None = None
        self._whole: Array | None = None

    def adopt(self, whole: Array | None) -> None:
        """An image of all the counts, in any unit if there are several frames."""
        self._whole = whole
        if self._frames is None and whole is not None and len(self._scan.timeline) == 1:
            self._frames = whole[None]

    def mean(self) -> Volume:
        durations = [frame.duration for frame in self._scan.timeline.frames] or None
        image = np.average(self.frames(), axis=0, weights=durations) if self._whole is None else self._whole
        return Volume(image, self._scan.placement.affine)

    def sharp(self) -> Volume:
        return QuickImages(self._scan, self._monitor, _SHARP_UPDATES).mean()

    def glance(self) -> Volume:
        """As `mean`, but coarse if that would take long. It then lacks the correction for scatter."""
        scan = self._scan
        if (
            not isinstance(scan, BinnedScan)
            or math.prod(scan.layout.shape) * len(scan.timeline) < _MOST_QUICK_BINS
        ):
            return self.mean()
        if not (head := coarse_image(scan, Stage.DETECTORS, Stage.HARDWARE, Stage.HEAD)):
            return self.mean()
        to_grid = np.linalg.solve(grid_affine(scan.placement.grid), grid_affine(head.grid))
        return Volume(head.image * (head.reliability > 0.02), scan.placement.affine @ to_grid)

    def frame(self, number: int) -> Array:
        return self._of_frame(number)["image"] if self._frames is None else self._frames[number]

    def frames(self) -> Array:
        """A short OSEM of each: `[frame, x, y, z]`."""
        if self._frames is None:
            stage, count, images = "Quick OSEM image", len(self._scan.timeline), []
            for frame in range(count):
                self._monitor.report(stage, frame, count)
                osem = partial(self._of_frame, frame)
                images.append(
                    self._monitor.remember(f"{stage} {frame + 1}, {self._updates} updates", osem)["image"]
                )
            self._monitor.report(stage, count, count)
            self._frames = np.stack(images)
        return self._frames

    def _of_frame(self, frame: int) -> dict[str, Array]:
        return {"image": _osem(self._scan.terms(frame), self._updates)}


def fit_profiles(scan: CorrectedScan, images: Array, monitor: Monitor) -> dict[str, Any]:
    """By the name of an axis, the measured and the fitted counts along it, over all frames."""
    stage, totals = "Fit to the data", []
    profiles: dict[str, Any] = defaultdict(float)
    for frame, image in enumerate(images):
        monitor.report(stage, frame, len(images))
        terms = scan.terms(frame)
        own = sinogram_profiles(terms, image) if terms.sensitivity is None else _event_profiles(terms, image)
        for name, pair in own.items():
            profiles[name] += pair
        totals.append(pair.sum(axis=1))
    monitor.report(stage, len(images), len(images))
    if len(images) > 1:
        profiles["Frame"] = np.transpose(totals)
    return {name: tuple(pair) for name, pair in profiles.items()}


def _osem(terms: Terms, updates: int) -> Array:
    is_plenty = terms.sensitivity is None or math.prod(terms.projector.out_shape) >= _LEAST_EVENTS
    subsets = _QUICK_SUBSETS if is_plenty and isinstance(terms.projector, Divisible) else 1
    if subsets > 1 and terms.sensitivity is None and terms.projector.out_shape[-2] >= 2 * updates:
        subsets = updates // 2  # there are views enough for two passes to do
    algorithm = MKREM(**vars(terms), subsets=subsets)
    algorithm.run(updates // subsets)
    return algorithm.activity


def sinogram_profiles(terms: Terms, image: Array | None) -> dict[str, Array]:
    """Without an image, the background alone is fitted."""
    projection = total(None if image is None else np.asarray(terms.projector(image)), terms.additive)
    trues = None if projection is None else product(projection, terms.multiplicative)
    fitted = total(trues, terms.background)
    planes, views, bins = fitted.shape[-3:]
    by_plane, by_line = np.zeros((2, planes)), np.zeros((2, views, bins))
    for key in _pieces(fitted.shape):
        for row, sinogram in enumerate((terms.prompts, fitted)):
            piece = sinogram[key]
            by_plane[row, key[-1]] += piece.sum(axis=(1, 2), dtype=float)
            by_line[row] += piece.sum(axis=0, dtype=float)
    return {"Radial bin": by_line.sum(axis=1), "View": by_line.sum(axis=2), "Plane": by_plane}


def _event_profiles(terms: Terms, image: Array) -> dict[str, Array]:
    """The events that the model puts down to each voxel, against the true counts that the voxel should give."""
    means = terms.multiplicative * terms.projector(image) + (
        0 if terms.background is None else terms.background
    )
    shares = np.divide(terms.multiplicative, means, out=np.zeros_like(means), where=means > 0)
    both = np.stack([terms.projector.adjoint(shares), np.asarray(terms.sensitivity)]) * image
    return {
        "Image column": both.sum(axis=(2, 3), dtype=float),
        "Image slice": both.sum(axis=(1, 2), dtype=float),
    }


def _pieces(shape: tuple[int, ...]) -> Iterator[tuple[Any, ...]]:
    for timing_bin in np.ndindex(shape[:-3]):
        for first in range(0, shape[-3], _PLANES_AT_ONCE):
            yield (*timing_bin, slice(first, first + _PLANES_AT_ONCE))


log = logging.getLogger(__name__)

_SURE = 5.0  # standard deviations
# Along each axis: the factor by which a sum must be off, and the share of the sums that must be so.
_GROSS = {"Radial bin": (2.0, 0.05), "View": (1.1, 0.2), "Plane": (1.5, 0.25)}


def check_background(scan: CorrectedScan) -> None:
    """An image takes up most of what a background lacks, so its misfit would stay small while its values are wrong."""
    measured = scan.measured
    if not (option := next(filter(measured.has, ("background", "additive")), None)):
        return
    terms, other = (
        scan.terms(measured.longest_frame),
        "--background" if option == "additive" else "--additive",
    )
    counts, background = sinogram_profiles(terms, None)["Radial bin"]
    if not (background.any() and counts.any()):
        return
    path, body = measured.given[option][0].files[0], counts > counts.max() / 2
    if (background < (counts - _SURE * np.sqrt(counts)) / 2)[background > 0].all():
        doubt(
            "%s: as --%s it explains at most %.0f%% of the counts, even on lines that miss the body. It may be meant "
            "as %s, or be of another scan.",
            path, option, 100 * (background / np.maximum(counts, 1)).max(), other,
        )  # fmt: skip
    # Randoms and scatter show no shadow of the body, except in a simulation with one additive value for all lines.
    elif (
        option == "additive"
        and background[body].mean() < background.max() / 2
        and np.ptp(terms.additive[..., 0, :])
    ):
        doubt(
            "%s: times the factors it is less than half as high in the body as beside it, which no randoms and "
            "scatter are. If it is in counts, give it as --background.",
            path,
        )


def check_fit(scan: CorrectedScan, images: Array, quick: QuickImages) -> None:
    """`images` has each frame's. One that misfits may only be unconverged, so the quick OSEM has the last word."""
    frame = scan.measured.longest_frame
    terms = scan.terms(frame)
    if terms.sensitivity is not None or not _misfit(sinogram_profiles(terms, images[frame])):
        return
    if misfit := _misfit(sinogram_profiles(terms, quick.frame(frame))):
        effects = (NORMALISATION, ATTENUATION, RANDOMS, SCATTER)
        lacking = [each.name for each in effects if not scan.corrections[each.name]]
        message = (
            "%s: no image fits its counts, whose sums by %s are off by up to %.0f standard deviations. %s"
        )
        values = scan.measured.options.prompts[0], *misfit
        if lacking:  # the user knows, and has been warned
            log.info(message, *values, f"It lacks a correction for {', '.join(lacking)}.")
        else:
            doubt(message, *values, _cause(scan, misfit[0]))


def _misfit(profiles: dict[str, Any]) -> tuple[str, float] | None:
    """The first axis along which it is gross, and its largest residual there."""
    for name, (factor, share) in _GROSS.items():
        low, high = np.sort(profiles[name], axis=0)
        residuals = (high - low) / np.sqrt(np.maximum(high, 1))
        if np.count_nonzero((residuals > _SURE) & (high > factor * low)) > share * np.count_nonzero(high):
            return name.lower(), float(residuals.max())
    return None


def _cause(scan: CorrectedScan, axis: str) -> str:
    options = scan.measured.options
    if not axis.startswith("radial"):
        cause = "the factors and the mu-map are of this scan, and hold the attenuation once"
    elif options.background or options.additive:
        cause = "--background and --additive are not mixed up"
    else:
        cause = "the randoms and the scatter are of this scan"
    return f"Check that {cause}{', and that --like covers the whole body' if options.like else ''}."
