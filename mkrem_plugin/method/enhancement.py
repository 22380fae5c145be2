"""`enhance`: the default method for an image that is already reconstructed, with a blur for its projector.

    c * (image + offset) ~ Poisson(c * (blur(x) + offset))

The blur's width and `c`, the counts that a unit of the image is worth, are measured from the image.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import ndimage, optimize

from mkrem_plugin.arrays import Array, ArrayLike, Shape, as_float32, like, require_finite, to_numpy
from mkrem_plugin.errors import InputError
from mkrem_plugin.geometry import FWHM_PER_SIGMA, ImageGrid, RigidMove
from mkrem_plugin.guides import (
    MAD_PER_SIGMA,
    Anatomy,
    Guide,
    GuideLike,
    TissueClasses,
    body_in,
    depth_in,
    read_anatomy,
)
from mkrem_plugin.images import Box, bounding_box, boxes
from mkrem_plugin.likelihood import Scan
from mkrem_plugin.method.algebra import normal_equations
from mkrem_plugin.method.dynamic import fit_frames
from mkrem_plugin.method.methods import METHODS
from mkrem_plugin.method.monitor import Monitor, Progress, log
from mkrem_plugin.method.parameters import EnhancementParameters as Parameters
from mkrem_plugin.method.settings import NEW_RUN, Settings
from mkrem_plugin.method.static import Reconstruction, prepare, require_use_of
from mkrem_plugin.projectors import GaussianBlur
from mkrem_plugin.projectors.psf import checked_fwhm
from mkrem_plugin.threads import in_parallel

_MOST_VOXELS = 2**19


class ResolutionAndNoise:
    """The resolution and noise of a reconstructed image, from a regression on the guides' tissue classes.

    The image's fine structure is regressed on that of the classes, blurred. The blur that fits best is the
    resolution, and what no class explains is noise. A reconstruction's noise is correlated, so it is measured at the
    size of the structures that are to be recovered, and not between neighbouring voxels.

    `image` is not negative, and `valid` marks where both it and the guides hold data.
    """

    def __init__(
        self, image: Array, guides: Sequence[Guide], voxel_size: Sequence[float], valid: Array
    ) -> None:
        self._voxel_size = voxel_size
        local = GaussianBlur(image.shape, voxel_size, Parameters.coarse_fwhm)(image)
        anatomy = body_in(guides)
        body = valid & anatomy & (local > 0)
        body = body if body.any() else valid & (local > 0)
        self.level = float(np.median(local[body]))
        body &= local > Parameters.faintest_measured * self.level
        # The end planes often hold a neck that the guide lacks.
        self.plane_weights = _plane_weights(
            image, local, valid & (local > Parameters.faintest_measured * self.level)
        )
        box = _central_box(body)
        self._image, self._body = image[box] / np.float32(self.level), body[box]
        self._deviations = np.sqrt(
            local[box] / self.level / np.broadcast_to(self.plane_weights, image.shape)[box]
        )[self._body]
        features = [guide.image[box] for guide in guides]
        if not anatomy.all():
            features.append(
                Parameters.depth_weight * np.tanh(depth_in(anatomy, voxel_size)[box] / Parameters.depth_scale)
            )
        tissues = TissueClasses(features, np.ones_like(self._body), Parameters.classes, seed=0)
        self._classes = [tissues(unit) for unit in np.eye(tissues.in_shape[0], dtype=np.float32)]

    def resolution(self) -> tuple[float, bool]:
        """The FWHM in mm, and whether the guides could tell it."""
        target, classes = self._bands(Parameters.fine_fwhm)
        typical = max(
            Parameters.typical_fwhm, Parameters.typical_fwhm_voxels * float(np.median(self._voxel_size))
        )
        grain, precision, most = self._grain, Parameters.fwhm_precisions[0], math.inf
        if grain > Parameters.least_grain:
            typical = max(typical, Parameters.fwhm_per_grain * min(grain, Parameters.widest_grain))
            precision, most = Parameters.fwhm_precisions[1], math.hypot(grain, Parameters.widest_scanner_fwhm)

        def misfit(fwhm: float) -> float:
            surprise = precision * math.log(Parameters.fwhm_caution * fwhm / typical) ** 2
            return float(np.mean(self._residual(target, classes, fwhm) ** 2)) * (1 + surprise)

        best = optimize.minimize_scalar(misfit, bounds=Parameters.fwhm_range, options={"xatol": 0.2})
        is_explained = best.fun < (1 - Parameters.least_explained) * np.mean(target**2)
        found = Parameters.fwhm_caution * float(best.x)
        if is_explained and best.x < Parameters.fwhm_range[1] - 0.5 and found < most:
            return round(found, 1), True
        return round(typical, 1), False

    def counts_per_unit(self, fwhm: Sequence[float]) -> float:
        """The factor that turns the image into Poisson counts that deserve as much trust."""
        target, classes = self._bands(Parameters.noise_fwhm)
        residual = self._residual(target, classes, fwhm)
        explained = 1 - np.sum(residual**2) / max(np.sum(target**2), 1e-30)
        variance = max((np.median(np.abs(residual)) / MAD_PER_SIGMA) ** 2, 1e-30)
        trust_range = Parameters.trust_range
        if self._grain > Parameters.least_grain:
            trust_range = Parameters.filtered_trust_range
        trust = np.interp(explained, Parameters.explained_range, trust_range)
        counts = trust * self._variance_of_white_noise() / variance
        return float(np.clip(counts, *Parameters.equivalent_counts_range)) / self.level

    @cached_property
    def _grain(self) -> float:
        """The FWHM of a Gaussian that makes white noise as smooth as the finest detail in the image's planes."""
        widths, angles = np.linspace(0, 20, 41), np.linspace(0, np.pi, 100)
        gains, grains = (2 - 2 * np.cos(angles)) ** 2, []  # of a second difference
        for axis, size in enumerate(self._voxel_size[:2]):
            second = ndimage.correlate1d(self._image, [1, -2, 1], axis)
            fourth = ndimage.correlate1d(second, [1, -2, 1], axis)
            sizes = [np.median(np.abs(each[self._body])) + 1e-12 for each in (second, fourth)]
            powers = gains * np.exp(-((angles * widths[:, None] / FWHM_PER_SIGMA / size) ** 2))
            grains.append(
                np.interp((sizes[0] / sizes[1]) ** 2, powers.sum(axis=1) / (powers @ gains), widths)
            )
        return float(np.mean(grains))

    def _variance_of_white_noise(self) -> float:
        """The part of it that lies in the band where noise is measured."""
        fine, coarse = Parameters.noise_fwhm, Parameters.coarse_fwhm
        sides = 2 * np.ceil(coarse / np.array(self._voxel_size)).astype(int) + 1
        point = np.zeros(np.where(np.array(self._body.shape) > 1, sides, 1))
        point[tuple(length // 2 for length in point.shape)] = 1
        return float(np.sum((self._blur(point, fine) - self._blur(point, coarse)) ** 2))

    def _residual(self, target: Array, classes: Sequence[Array], fwhm: float | Sequence[float]) -> Array:
        """What the classes leave of the `target`, after a blur of `fwhm`."""
        columns = np.stack(
            in_parallel(lambda each: self._scaled(self._blur(each, fwhm)), classes, steps=target.size)
        ).T
        weights = np.linalg.lstsq(*normal_equations(columns, target), rcond=1e-8)[0]
        return np.asarray(target - columns @ weights.astype(np.float32), np.float64)

    def _bands(self, finest: float) -> tuple[Array, list[Array]]:
        """The detail between `finest` and the coarse width: that of the image in the body, and that of each class."""
        image, *classes = in_parallel(
            lambda each: self._blur(each, finest) - self._blur(each, Parameters.coarse_fwhm),
            [self._image, *self._classes],
            steps=self._image.size,
        )
        return self._scaled(image).astype(np.float64), classes

    def _scaled(self, image: Array) -> Array:
        """The body's voxels, with even noise."""
        return np.asarray(image[self._body] / self._deviations)

    def _blur(self, image: Array, fwhm: float | Sequence[float]) -> Array:
        return np.asarray(GaussianBlur(image.shape, self._voxel_size, fwhm)(image))


def _plane_weights(image: Array, local: Array, body: Array) -> Array:
    """Less than 1 for the planes at either end that are noisier than most, as a scanner sees them less."""
    if image.ndim == 2:
        return np.ones(1, np.float32)
    sigma = 2 / FWHM_PER_SIGMA
    detail = (image - ndimage.gaussian_filter(image, (sigma, sigma, 0))) ** 2
    counts = body.sum(axis=(0, 1))
    variances = np.divide(detail, local, out=np.zeros_like(detail), where=body).sum(axis=(0, 1)) / np.maximum(
        counts, 1
    )
    typical = 1.5 * np.median(variances[counts > 0])
    is_noisier = (variances > typical) & (counts >= 200) & (typical > 0)
    weights = np.where(is_noisier, np.maximum(typical / np.maximum(variances, 1e-30), 0.05), 1).astype(
        np.float32
    )
    # Away from the ends, a rough plane is more likely to hold a tumour.
    return np.minimum(np.maximum.accumulate(weights), np.maximum.accumulate(weights[::-1])[::-1])


def _central_box(body: Array) -> Box:
    """The body's box; of a large one, only the planes around the fullest."""
    box = bounding_box(body)
    planes = max(_MOST_VOXELS * body[box].shape[-1] // body[box].size, 16)
    if planes >= body[box].shape[-1]:
        return box
    fullest = int(np.argmax(body.reshape(-1, body.shape[-1]).sum(axis=0)))
    first = min(max(fullest - planes // 2, box[-1].start), box[-1].stop - planes)
    return (*box[:-1], slice(first, first + planes))


def enhance(
    image: ArrayLike,
    guide: GuideLike,
    *,
    voxel_size: float | Sequence[float],
    labels: ArrayLike | None = None,
    fwhm: float | Sequence[float] | None = None,
    covered: ArrayLike | None = None,
    pet_only: bool | None = None,
    iterations: int | None = None,
    settings: Settings | None = None,
    progress: Progress | None = None,
) -> Reconstruction:
    """Sharpen and denoise a PET image by `reconstruct`, with the image as the counts and its blur as the projector.

    The result keeps the image's units, and each frame its total activity. Areas of exact zeros are taken as masked,
    and stay zero. Sinograms give better results, where there are any.

    Args:
        image: 2-D or 3-D, with the scanner's axis last. It may hold negative values. With one axis more than the
            guide, the first holds the time frames of one scan, which are fitted as by `reconstruct_frames`.
        guide: An image on the same grid, or on that grid divided by a whole factor on each axis; or a list of
            images of one shape.
        voxel_size: The image's, in mm.
        fwhm: The image's resolution in mm, any filter included: one number, or one for each axis.
            By default it is estimated.
        covered: Where the guide has data: booleans on the image's grid. Elsewhere the image is left as it is.

    The other arguments are those of `reconstruct`.

    Examples:
        >>> from mkrem_plugin import GaussianBlur, ImageGrid, enhance
        >>> from mkrem_plugin.evaluation import brain_phantom, mse
        >>> head = brain_phantom(ImageGrid((64, 64), 3.5))
        >>> blurred = GaussianBlur((64, 64), 3.5, fwhm=8)(head.activity)
        >>> sharp = enhance(blurred, head.guide, voxel_size=3.5, fwhm=8).image
        >>> mse(sharp, head.activity) < 0.5 * mse(blurred, head.activity)
        True
    """
    monitor, given = (
        Monitor(progress),
        Settings(pet_only=pet_only, iterations=iterations).over(settings or Settings()),
    )
    require_use_of(labels, given.over(NEW_RUN))
    if not (anatomy := read_anatomy(guide, labels)):
        raise InputError("a guide image is needed")
    values = _checked_image(image, len(anatomy.shape))
    frames = values if values.ndim > len(anatomy.shape) else values[None]
    shape = frames.shape[1:]
    sizes = ImageGrid(shape, voxel_size).voxel_size
    widths = None if fwhm is None else checked_fwhm(fwhm, len(shape))
    anatomy.factors(shape)  # a wrong shape is refused first
    cover = np.ones(shape, bool) if covered is None else _checked_cover(covered, shape)
    if not values.any():
        monitor.warn("the image is zero everywhere, so there is nothing to enhance")
        zeros: dict[str, Any] = {
            "image": like(values.copy(), image),
            "coefficients": like(values.copy(), image),
            "pet_only": None,
        }
        return Reconstruction(**zeros, settings=given, history={}, tuning=[], warnings=monitor.warnings)

    counts = _EquivalentCounts(frames, anatomy, cover, sizes, widths, monitor)
    result = counts.reconstructed(given, monitor)

    def hosted(part: Array | None, shape: Shape) -> Any:
        return None if part is None else like(part.reshape(shape), image)

    images, coefficients, unexplained = counts.in_units(result)
    corner = (*np.multiply([part.start for part in counts.box], sizes), 0)[:3]
    return replace(
        result,
        image=hosted(images, values.shape),
        coefficients=hosted(coefficients, shape),
        pet_only=hosted(unexplained, values.shape),
        significance=None
        if result.significance is None
        else hosted(counts.placed(result.significance), shape),
        guide_moves=[
            move and RigidMove(move.rotation, move.translation, np.add(move.centre, corner))
            for move in result.guide_moves
        ],
        unguided=None,
    )


class _EquivalentCounts:
    """The frames of an image as Poisson counts, in the `box` around the voxels that are to be changed.

    `shares` are the frames' exposures, which sum to 1, and `mean` is their mean with those weights.
    """

    def __init__(
        self,
        frames: Array,
        anatomy: Anatomy,
        covered: Array,
        voxel_size: Sequence[float],
        fwhm: Sequence[float] | None,
        monitor: Monitor,
    ) -> None:
        measured = ~_masked(np.abs(frames).max(axis=0))
        self._frames, self._changed, self._voxel_size = frames, covered & measured, voxel_size
        self.shares = _exposures(frames, self._changed, voxel_size)
        self.mean = np.tensordot(self.shares, frames, 1) if len(frames) > 1 else frames[0]
        if (share := 1 - self._total(self.mean) / self.mean.sum(dtype=np.float64)) > 0.05:
            monitor.warn(f"{share:.0%} of the activity lies outside the guide, and is left as it was")
        box = bounding_box(self._changed, tuple(math.ceil(Parameters.margin / size) for size in voxel_size))
        self.box, self._anatomy = (
            box,
            _extended(anatomy.cropped(box, covered.shape), covered[box], voxel_size),
        )

        monitor.report("Measuring blur and noise", 0, 1)
        lifted = self._lifted(self.mean)[0]
        quality = ResolutionAndNoise(
            lifted, self._anatomy.guides(lifted.shape), voxel_size, self._changed[box]
        )
        fwhm = fwhm or checked_fwhm(_estimated_fwhm(quality, monitor), lifted.ndim)
        scale = quality.counts_per_unit(fwhm)
        log.info("Noise: a voxel is trusted as if it had %.3g counts for each unit of its value", scale)
        monitor.report("Measuring blur and noise", 1, 1)
        self._floor = Parameters.noise_floor * quality.level / self._total(self.mean)
        self._scale = scale * (
            1 + Parameters.noise_floor
        )  # a typical voxel's variance stays as it was measured
        self._blur = GaussianBlur(lifted.shape, voxel_size, fwhm)
        self._weights = quality.plane_weights * measured[box]

    def reconstructed(self, settings: Settings, monitor: Monitor) -> Reconstruction:
        """In the box, and in counts."""
        options: dict[str, Any] = {
            "guide": self._anatomy.images,
            "labels": self._anatomy.labels,
            "settings": settings,
        }
        run = partial(prepare, self._blur, **options, monitor=monitor)
        if len(self._frames) == 1:
            return run(**self._terms(self.mean, 1)).finish()
        terms = [
            partial(self._terms, frame, share) for frame, share in zip(self._frames, self.shares, strict=True)
        ]
        if not METHODS[str(settings.over(NEW_RUN).method)].models_uptake:
            results = [run(**each()).finish() for each in terms]
            return replace(results[-1], image=np.stack([each.image for each in results]), settings=settings)
        return fit_frames(
            run(**self._terms(self.mean, 1)), lambda t: Scan(self._blur, **terms[t]()), len(terms)
        )

    def in_units(self, result: Reconstruction) -> tuple[Array, Array, Array | None]:
        """The frames, the coefficients and the PET-only component, on the whole grid. Each frame keeps its total."""
        images, shape = self._frames.copy(), (-1, *self._weights.shape)
        pet_only = None if result.pet_only is None else np.zeros_like(images)
        smooth, factors = GaussianBlur(shape[1:], self._voxel_size, Parameters.faint_fwhm), []
        fitted = np.reshape(result.image, shape)
        is_faint = ~fitted.any(axis=0)  # too faint to count as the body, it keeps its activity, smoothed
        for image, own in zip(images, fitted, strict=True):
            faint = np.maximum(smooth(image[self.box] * is_faint), 0)
            whole = self.placed(np.where(is_faint, self._scale * faint, own))
            factors.append(np.float32(max(self._total(image), 0) / (self._total(whole) or math.inf)))
            np.copyto(image, factors[-1] * whole, where=self._changed)
        if pet_only is not None and result.pet_only is not None:
            for image, own, factor in zip(pet_only, np.reshape(result.pet_only, shape), factors, strict=True):
                image[:] = factor * self.placed(own)
        return images, np.dot(self.shares, factors) * self.placed(result.coefficients), pet_only

    def placed(self, part: Array) -> Array:
        """On the whole grid, and zero where the image is not to be changed."""
        whole = np.zeros(self._changed.shape, np.float32)
        np.copyto(whole[self.box], part, where=self._changed[self.box])
        return whole

    def _terms(self, image: Array, share: float) -> dict[str, Any]:
        """An image's noise hardly follows its values, so a flat floor is added to both sides."""
        (lifted, offset), floor = self._lifted(image), max(self._floor * self._total(image), 0)
        weights = np.float32(share) * self._weights
        prompts = weights * ((lifted + np.float32(floor)) * np.float32(self._scale))
        return {"prompts": prompts, "multiplicative": weights, "additive": self._scale * (offset + floor)}

    def _lifted(self, image: Array) -> tuple[Array, float]:
        """Counts cannot be negative. Gives the image's box plus an offset, and that offset."""
        offset = max(-float(np.percentile(image[self._changed], Parameters.deepest_percentile)), 0.0)
        return np.maximum(image[self.box] + np.float32(offset), 0), offset

    def _total(self, image: Array) -> float:
        return float(image[self._changed].sum(dtype=np.float64))


def _exposures(frames: Array, valid: Array, voxel_size: Sequence[float]) -> Array:
    """As shares. For Poisson counts they go as a frame's activity over the variance of its noise.

    The noise is the detail that no combination of the other frames explains.
    """
    totals = np.array([max(frame[valid].sum(dtype=np.float64), 0) for frame in frames])
    if not totals.any():
        raise InputError(
            "the image has no positive total activity where the guide covers it. Is it a PET image?"
        )
    if len(frames) == 1:
        return np.ones(1, np.float32)
    fine, coarse = (
        GaussianBlur(valid.shape, voxel_size, fwhm)
        for fwhm in (Parameters.noise_fwhm, Parameters.coarse_fwhm)
    )
    details = np.stack(
        in_parallel(lambda frame: (fine(frame) - coarse(frame))[valid], frames), dtype=np.float64
    )
    products = details @ details.T
    exposures = totals * np.linalg.inv(products + np.diag(1e-4 * products.diagonal() + 1e-60)).diagonal()
    return np.asarray(exposures / exposures.sum(), np.float32)


def _checked_image(image: ArrayLike, dimensions: int) -> Array:
    values = as_float32(image, "the image")
    if not 2 <= values.ndim <= dimensions + 1 or not values.size:
        raise InputError(
            f"the image must be {dimensions}-D as the guide is, or have time frames before those axes. "
            f"Its shape is {values.shape}."
        )
    require_finite(values, "the image")
    return values


def _checked_cover(covered: ArrayLike, shape: tuple[int, ...]) -> Array:
    mask = to_numpy(covered).astype(bool)
    if mask.shape != shape or not mask.any():
        raise InputError(f"`covered` must have the image's shape {shape} and mark some voxel")
    return mask


def _masked(image: Array) -> Array:
    """Zeros that fill a 3 x 3 square in their plane. Single ones are noise."""
    zeros = np.asarray(image == 0)
    for combined in (np.logical_and, np.logical_or):  # an opening, in a tenth of SciPy's time
        zeros = np.pad(zeros, [(1, 1), (1, 1), (0, 0)][: image.ndim], "edge")
        zeros = combined(combined(zeros[:-2], zeros[2:]), zeros[1:-1])
        zeros = combined(combined(zeros[:, :-2], zeros[:, 2:]), zeros[:, 1:-1])
    return zeros


def _extended(anatomy: Anatomy, covered: Array, voxel_size: Sequence[float]) -> Anatomy:
    """With the guides carried on past their data, so that their border is no edge."""
    if covered.all():
        return anatomy
    nearest = ndimage.distance_transform_edt(~covered, voxel_size, False, True)[:, ~covered]
    images = [image.copy() for image in anatomy.images]
    for image in images:
        view = boxes(image, covered.shape)
        view[~covered] = view[*nearest]
    return replace(anatomy, images=images)


def _estimated_fwhm(quality: ResolutionAndNoise, monitor: Monitor) -> float:
    fwhm, is_measured = quality.resolution()
    if is_measured:
        log.info("Resolution: %g mm FWHM, estimated from the image", fwhm)
    else:
        monitor.warn(
            f"the image follows the guide too little to show its resolution, so a FWHM of {fwhm:g} mm is assumed. "
            "Give the FWHM if you know it, and check that the guide is aligned."
        )
    return fwhm
