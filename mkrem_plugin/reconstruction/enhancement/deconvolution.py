"""MR guidance for an image that is already reconstructed."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import ndimage

from mkrem_plugin.arrays import Array, ArrayLike, HostArray, as_float32, like, require_finite, to_numpy
from mkrem_plugin.errors import InputError
from mkrem_plugin.geometry import ImageGrid
from mkrem_plugin.geometry.rigid import RigidMove
from mkrem_plugin.guides.anatomy import Anatomy, read_anatomy
from mkrem_plugin.guides.guide import GuideLike
from mkrem_plugin.images import boxes
from mkrem_plugin.masks import bounding_box
from mkrem_plugin.projectors import GaussianBlur
from mkrem_plugin.projectors.blur import checked_fwhm
from mkrem_plugin.reconstruction.constants import Constants
from mkrem_plugin.reconstruction.defaults import require_use_of
from mkrem_plugin.reconstruction.enhancement.resolution_and_noise import ResolutionAndNoise
from mkrem_plugin.reconstruction.monitor import Monitor, Progress, log
from mkrem_plugin.reconstruction.settings import NEW_RUN, Settings
from mkrem_plugin.reconstruction.static import Reconstruction, reconstruct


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
