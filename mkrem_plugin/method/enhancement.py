"""MR guidance for an image that is already reconstructed.

The resolution and noise of a reconstructed image, from the image and its guides.

The image's fine structure is regressed on that of the guides' tissue classes, blurred. The blur that fits best is
the resolution, and what no class explains is noise. A reconstruction's noise is correlated, so it is measured
at the size of the structures that are to be recovered, and not between neighbouring voxels.

MR guidance for an image that is already reconstructed.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import ndimage, optimize

from mkrem_plugin.arrays import Array, ArrayLike, HostArray, as_float32, like, require_finite, to_numpy
from mkrem_plugin.errors import InputError
from mkrem_plugin.geometry import FWHM_PER_SIGMA, ImageGrid, RigidMove
from mkrem_plugin.guides import (
    MAD_PER_SIGMA,
    Anatomy,
    Guide,
    GuideLike,
    TissueClasses,
    body_mask,
    read_anatomy,
)
from mkrem_plugin.images import Box, bounding_box, boxes
from mkrem_plugin.method.monitor import Monitor, Progress, log
from mkrem_plugin.method.parameters import Constants
from mkrem_plugin.method.settings import NEW_RUN, Settings
from mkrem_plugin.method.static import Reconstruction, reconstruct, require_use_of
from mkrem_plugin.projectors import GaussianBlur
from mkrem_plugin.projectors.psf import checked_fwhm

_MOST_VOXELS = 2**19


class ResolutionAndNoise:
    """`image` is not negative, and `valid` marks where both it and the guides hold data."""

    def __init__(
        self,
        image: Array,
        guides: Sequence[Guide],
        voxel_size: Sequence[float],
        valid: Array,
        constants: Constants,
    ) -> None:
        self._voxel_size, self._constants = voxel_size, constants
        local = GaussianBlur(image.shape, voxel_size, constants.coarse_fwhm)(image)
        anatomy = body_mask(guides)
        body = valid & anatomy & (local > 0)
        body = body if body.any() else valid & (local > 0)
        self.level = float(np.median(local[body]))
        body &= local > constants.faintest_measured * self.level
        self.plane_weights = _plane_weights(image, local, body)
        box = _central_box(body)
        self._image, self._body = image[box] / np.float32(self.level), body[box]
        self._deviations = np.sqrt(
            local[box] / self.level / np.broadcast_to(self.plane_weights, image.shape)[box]
        )[self._body]
        features = [guide.image[box] for guide in guides]
        if not anatomy.all():
            depths = ndimage.distance_transform_edt(anatomy, voxel_size)[box]
            features.append(constants.depth_weight * np.tanh(depths / constants.depth_scale))
        tissues = TissueClasses(features, np.ones_like(self._body), constants.enhancement_classes, seed=0)
        self._classes = [tissues(unit) for unit in np.eye(tissues.in_shape[0], dtype=np.float32)]

    def resolution(self) -> tuple[float, bool]:
        """The FWHM in mm, and whether the guides could tell it."""
        constants, target = self._constants, self._band(self._image, 0, self._constants.fine_fwhm)
        typical = max(
            constants.typical_fwhm, constants.typical_fwhm_voxels * float(np.median(self._voxel_size))
        )
        grain, doubt, most = self._grain, constants.fwhm_doubts[0], math.inf
        if grain > constants.least_grain:
            typical = max(typical, constants.fwhm_per_grain * min(grain, constants.widest_grain))
            doubt, most = constants.fwhm_doubts[1], math.hypot(grain, constants.widest_scanner_fwhm)

        def misfit(fwhm: float) -> float:
            surprise = doubt * math.log(constants.fwhm_caution * fwhm / typical) ** 2
            return float(np.mean(self._residual(target, fwhm, constants.fine_fwhm) ** 2)) * (1 + surprise)

        best = optimize.minimize_scalar(misfit, bounds=constants.fwhm_range, options={"xatol": 0.2})
        is_explained = best.fun < (1 - constants.least_explained) * np.mean(target**2)
        found = constants.fwhm_caution * float(best.x)
        if is_explained and best.x < constants.fwhm_range[1] - 0.5 and found < most:
            return round(found, 1), True
        return round(typical, 1), False

    def counts_per_unit(self, fwhm: Sequence[float]) -> float:
        """The factor that turns the image into Poisson counts that deserve as much trust."""
        constants, target = self._constants, self._band(self._image, 0, self._constants.noise_fwhm)
        residual = self._residual(target, fwhm, constants.noise_fwhm)
        explained = 1 - np.sum(residual**2) / max(np.sum(target**2), 1e-30)
        variance = max((np.median(np.abs(residual)) / MAD_PER_SIGMA) ** 2, 1e-30)
        trust_range = constants.trust_range
        if self._grain > constants.least_grain:
            trust_range = constants.filtered_trust_range
        trust = np.interp(explained, constants.explained_range, trust_range)
        counts = trust * self._variance_of_white_noise() / variance
        return float(np.clip(counts, *constants.equivalent_counts_range)) / self.level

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
        fine, coarse = self._constants.noise_fwhm, self._constants.coarse_fwhm
        sides = 2 * np.ceil(coarse / np.array(self._voxel_size)).astype(int) + 1
        point = np.zeros(np.where(np.array(self._body.shape) > 1, sides, 1))
        point[tuple(length // 2 for length in point.shape)] = 1
        return float(np.sum((self._blur(point, fine) - self._blur(point, coarse)) ** 2))

    def _residual(self, target: Array, fwhm: float | Sequence[float], finest: float) -> Array:
        columns = np.column_stack([self._band(each, fwhm, finest) for each in self._classes])
        return np.asarray(target - columns @ np.linalg.lstsq(columns, target, rcond=1e-4)[0])

    def _band(self, image: Array, fwhm: float | Sequence[float], finest: float) -> Array:
        """After a blur of `fwhm`, the detail between `finest` and the coarse width, scaled to even noise."""
        blurred = self._blur(image, fwhm)
        detail = self._blur(blurred, finest) - self._blur(blurred, self._constants.coarse_fwhm)
        return np.asarray(detail[self._body] / self._deviations, np.float64)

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

    The result keeps the image's units and total activity. Areas of exact zeros are taken as masked, and stay zero.
    Sinograms give better results, where there are any.

    The model is `c * image ~ Poisson(c * blur(x))`, where `c`, in counts for each unit of the image, is measured
    from its noise.

    Args:
        image: 2-D or 3-D, with the scanner's axis last. It may hold negative values.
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
    settings, constants, values = settings or Settings(), Constants(), _checked_image(image)
    sizes = ImageGrid(values.shape, voxel_size).voxel_size
    widths = None if fwhm is None else checked_fwhm(fwhm, values.ndim)
    require_use_of(labels, settings.over(NEW_RUN))
    if not (anatomy := read_anatomy(guide, labels)):
        raise InputError("a guide image is needed")
    anatomy.factors(values.shape)  # a wrong shape is refused first
    covered = np.ones(values.shape, bool) if covered is None else _checked_cover(covered, values.shape)
    measured = ~_masked(values)
    changed = covered & measured
    total, monitor = float(values[changed].sum(dtype=np.float64)), Monitor(progress)
    if total <= 0:
        if values.any():
            raise InputError(
                "the image has no positive total activity where the guide covers it. Is it a PET image?"
            )
        monitor.warn("the image is zero everywhere, so there is nothing to enhance")
        return Reconstruction(
            image=like(values.copy(), image),
            coefficients=like(values.copy(), image),
            pet_only=None,
            settings=settings,
            history={},
            tuning=[],
            warnings=monitor.warnings,
        )
    if (fraction := values[measured & ~covered].sum(dtype=np.float64) / values.sum(dtype=np.float64)) > 0.05:
        monitor.warn(f"{fraction:.0%} of the activity lies outside the guide, and is left as it was")

    box = bounding_box(changed, tuple(math.ceil(constants.enhancement_margin / size) for size in sizes))
    anatomy = anatomy.cropped(box, values.shape)
    anatomy = _extended(anatomy, covered[box], sizes)
    # Poisson counts cannot be negative, so the image is lifted by a flat background.
    offset = max(-float(np.percentile(values[changed], constants.deepest_percentile)), 0.0)
    lifted = np.maximum(values[box] + np.float32(offset), 0)
    monitor.report("Measuring blur and noise", 0, 1)
    quality = ResolutionAndNoise(lifted, anatomy.guides(lifted.shape), sizes, changed[box], constants)
    if widths is None:
        widths = checked_fwhm(_estimated_fwhm(quality, monitor), values.ndim)
    scale = quality.counts_per_unit(widths)
    log.info("Noise: a voxel is trusted as if it had %.3g counts for each unit of its value", scale)
    floor = constants.enhancement_noise_floor * quality.level
    offset, lifted = offset + floor, lifted + np.float32(floor)
    scale *= 1 + constants.enhancement_noise_floor  # a typical voxel's variance stays as it was measured
    monitor.report("Measuring blur and noise", 1, 1)
    blur, weights = GaussianBlur(lifted.shape, sizes, widths), quality.plane_weights * measured[box]
    result = reconstruct(
        blur,
        weights * (lifted * np.float32(scale)),
        anatomy.images,
        labels=anatomy.labels,
        multiplicative=weights,
        additive=scale * offset or None,
        pet_only=pet_only,
        iterations=iterations,
        settings=settings,
        progress=progress,
    )

    # What is too faint to count as the body keeps its activity, smoothed.
    faint = GaussianBlur(lifted.shape, sizes, constants.faint_fwhm)(values[box] * (result.image == 0))
    fitted = np.where(result.image > 0, result.image, scale * np.maximum(faint, 0))
    fitted_total = float(fitted[changed[box]].sum(dtype=np.float64))
    factor = np.float32(total / fitted_total if fitted_total > 0 else 0)

    corner = (*np.multiply([part.start for part in box], sizes), 0)[:3]

    def placed(part: Array, outside: Array, scale: np.float32 | int = factor) -> HostArray:
        np.copyto(outside[box], scale * part, where=changed[box])
        return like(outside, image)

    return Reconstruction(
        image=placed(fitted, values.copy()),
        coefficients=placed(result.coefficients, np.zeros_like(values)),
        pet_only=None if result.pet_only is None else placed(result.pet_only, np.zeros_like(values)),
        settings=result.settings,
        history=result.history,
        tuning=result.tuning,
        warnings=[*monitor.warnings, *result.warnings],
        significance=None
        if result.significance is None
        else placed(result.significance, np.zeros_like(values), 1),
        guide_moves=[
            move and RigidMove(move.rotation, move.translation, np.add(move.centre, corner))
            for move in result.guide_moves
        ],
        guidance=result.guidance,
    )


def _checked_image(image: ArrayLike) -> Array:
    values = as_float32(image, "the image")
    if values.ndim not in (2, 3) or not values.size:
        raise InputError(
            f"the image must be 2-D or 3-D, not of shape {values.shape}. Enhance frames one at a time."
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
    square = (3, 3, 1)[: image.ndim]
    return np.asarray(ndimage.maximum_filter(ndimage.minimum_filter(image == 0, square), square))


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
