"""Guide images, put on a scale that does not depend on their units or on the air around them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage

from mkrem_plugin.arrays import Array, Shape, as_floats, require_finite
from mkrem_plugin.errors import InputError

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


def read_guides(guide: Any, shape: Shape | None = None) -> list[Guide]:
    """Check and scale one guide image, or a list of them."""
    if guide is None:
        raise InputError("a guide image is needed")
    given = list(guide) if isinstance(guide, list | tuple) else [guide]
    if not given:
        raise InputError("the list of guides is empty")
    guides: list[Guide] = []
    for each in given:
        if not isinstance(each, Guide):
            each = _scale(as_floats(each, "the guide"))
        shape = each.image.shape if shape is None else tuple(shape)
        if each.image.shape != shape:
            raise InputError(
                f"the guide has shape {each.image.shape}, but {shape} is needed. Resample it first."
            )
        guides.append(each)
    return guides


def _scale(image: Array) -> Guide:
    if image.ndim not in (2, 3) or image.size == 0:
        raise InputError(f"a guide must be a 2-D or 3-D image, not an array of shape {image.shape}")
    require_finite(image, "the guide")
    lifted = image.astype(np.float64) - image.min()
    if not lifted.any():
        return Guide(np.zeros(image.shape, np.float32), 0.0)
    tissue = tissue_mask(lifted)
    scaled = lifted / (lifted[tissue].mean() / 2)
    scaled = (np.round(scaled / _QUANTUM) * _QUANTUM).astype(np.float32)
    return Guide(scaled, _noise(scaled, tissue))


def tissue_mask(image: Array) -> Array:
    """The voxels above half their own mean. The search starts high, so the amount of air plays no part."""
    values = image[image > 0]
    threshold = 0.5 * np.average(np.minimum(values, np.percentile(values, 99.9)), weights=values)
    for _ in range(10):
        threshold = 0.5 * values[values > threshold].mean()
    return np.asarray(image > threshold)


def _noise(image: Array, tissue: Array) -> float:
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


def filled(mask: Array) -> Array:
    """Holes are filled in each transaxial slice, as a body is open where the image cuts it."""
    in_slice = ndimage.generate_binary_structure(2, 1)
    return np.asarray(ndimage.binary_fill_holes(mask, in_slice if mask.ndim == 2 else in_slice[:, :, None]))
