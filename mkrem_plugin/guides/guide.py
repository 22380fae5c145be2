"""Guide images, put on a scale that does not depend on their units or on the air around them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy import ndimage

from mkrem_plugin.arrays import Array, ArrayLike, as_floats, require_finite
from mkrem_plugin.errors import InputError
from mkrem_plugin.masks import Box

MAD_PER_SIGMA = 0.6745
_FAINTEST_TISSUE = 0.5  # a quarter of the mean step from air to tissue
_QUANTUM = 2.0**-12
"""Scaled guides are rounded to this, so that a change of units cannot reorder similar neighbours."""


@dataclass(frozen=True, eq=False)
class Guide:
    """One guide image in units of its contrast, with its darkest value at 0.

    The contrast is half the mean step from air to tissue, which is the standard deviation
    of an image that is half air. `noise` is the standard deviation of the noise in tissue, in the same units.
    """

    image: Array
    noise: float

    @property
    def default_sigma(self) -> float:
        """A kernel's width that is narrow enough to tell tissues apart, and wide enough to bridge the noise."""
        return math.hypot(0.07, self.noise)

    def cropped(self, box: Box) -> "Guide":
        return Guide(np.ascontiguousarray(self.image[box]), self.noise)


GuideLike: TypeAlias = ArrayLike | Guide | Sequence[ArrayLike | Guide]
"""One guide image, or a list of them."""


def read_guides(guide: GuideLike | None) -> list[Guide]:
    """Check and scale one guide image, or a list of them."""
    pairs = zip(_listed(guide), guide_images(guide), strict=True)
    return [each if isinstance(each, Guide) else _scale(image) for each, image in pairs]


def guide_images(guide: GuideLike | None) -> list[Array]:
    """Check one guide image, or a list of them, and leave their values as they are."""
    images = [
        each.image if isinstance(each, Guide) else as_floats(each, "the guide") for each in _listed(guide)
    ]
    for image in images:
        if image.ndim not in (2, 3) or image.size == 0:
            raise InputError(f"a guide must be a 2-D or 3-D image, not an array of shape {image.shape}")
        if image.shape != images[0].shape:
            raise InputError(
                f"one guide has shape {images[0].shape}, and another {image.shape}. Resample them to one grid."
            )
        require_finite(image, "the guide")
    return images


def _listed(guide: GuideLike | None) -> list[ArrayLike | Guide]:
    if guide is None:
        raise InputError("a guide image is needed")
    given = list(guide) if isinstance(guide, list | tuple) else [guide]
    if not given:
        raise InputError("the list of guides is empty")
    return given


def _scale(image: Array) -> Guide:
    lifted = image.astype(np.float64) - image.min()
    if not lifted.any():
        return Guide(np.zeros(image.shape, np.float32), 0.0)
    tissue = tissue_mask(lifted)
    scaled = lifted / (lifted[tissue].mean() / 2)
    scaled = (np.round(scaled / _QUANTUM) * _QUANTUM).astype(np.float32)
    return Guide(scaled, noise_in(scaled, tissue))


def tissue_mask(image: Array) -> Array:
    """The voxels above half their own mean. The search starts high, so the amount of air plays no part."""
    values = image[image > 0]
    threshold = 0.5 * np.average(np.minimum(values, np.percentile(values, 99.9)), weights=values)
    for _ in range(10):
        threshold = 0.5 * values[values > threshold].mean()
    return np.asarray(image > threshold)


def noise_in(image: Array, tissue: Array) -> float:
    """From the mixed second difference over all axes, which flat areas, ramps and straight edges do not reach."""
    residual = image
    axes = [axis for axis, length in enumerate(image.shape) if length > 2]
    for axis in axes:
        residual = ndimage.correlate1d(residual, np.array([1, -2, 1]) / np.sqrt(6), axis=axis, mode="mirror")
    return float(np.median(np.abs(residual[tissue])) / MAD_PER_SIGMA) if axes else 0.0


def body_mask(guides: Sequence[Guide]) -> Array:
    """Where any guide shows tissue, with bone and air inside it filled in slice by slice."""
    shape = guides[0].image.shape
    body = np.zeros(shape, bool)
    for guide in guides:
        body |= ndimage.gaussian_filter(guide.image, 1.0) > _FAINTEST_TISSUE
    return filled(body)


def body_depth(guides: Sequence[Guide], voxel_size: Sequence[float]) -> Array:
    """How far each voxel lies below the body's surface, in mm. Infinite if the body fills the image."""
    body = body_mask(guides)
    return np.full(body.shape, np.inf) if body.all() else ndimage.distance_transform_edt(body, voxel_size)


def filled(mask: Array) -> Array:
    """Holes are filled in each transaxial slice, as a body is open where the image cuts it."""
    in_slice = np.zeros((3, 3, 3), bool)
    in_slice[:, :, 1] = ndimage.generate_binary_structure(2, 1)
    gaps, count = ndimage.label(~np.atleast_3d(mask), in_slice)
    is_outside = np.zeros(count + 1, bool)
    is_outside[gaps[[0, -1]]] = is_outside[gaps[:, [0, -1]]] = True
    is_outside[0] = False  # the mask itself
    return np.asarray(~is_outside[gaps].reshape(mask.shape))
