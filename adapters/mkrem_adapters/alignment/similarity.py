"""Prepare a PET image and a guide so that mutual information can compare them."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from mkrem_plugin.arrays import Array
from mkrem_plugin.geometry import FWHM_PER_SIGMA

PET_SMOOTHING = 5.0  # FWHM in mm: enough to calm a quick OSEM
GUIDE_SMOOTHING = 6.0  # brings the guide near the resolution of the smoothed PET
MARGIN = 8.0  # mm of air kept around the body, so that its outline counts
BINS = 24


def smoothed(image: Array, voxel_size: Sequence[float], fwhm: float) -> Array:
    sigmas = fwhm / FWHM_PER_SIGMA / np.asarray(voxel_size)
    return np.asarray(ndimage.gaussian_filter(image, sigmas, output=np.float32, mode="nearest"))


def scaled(image: Array, mask: Array) -> Array:
    """Values from 0 to 1, clipped so that a hot spot does not take most of the histogram's bins."""
    low, high = np.percentile(image[mask], [0.5, 99.5])
    return np.asarray(np.clip((image - low) / ((high - low) or 1), 0, 1), dtype=np.float32)


def body_mask(pet: Array, voxel_size: Sequence[float]) -> Array:
    """Where a smoothed PET image has activity, with its holes and a margin. Empty for an empty image."""
    active = pet[pet > pet.mean()]
    if active.size == 0:
        return np.zeros(pet.shape, bool)
    mask = pet > 0.2 * np.median(active)
    widths = [2 * round(MARGIN / size) + 1 for size in voxel_size]
    return np.asarray(ndimage.maximum_filter(mask, widths))


def mutual_information(first: Array, second: Array) -> float:
    """Of paired values from 0 to 1. Each is shared between two bins, which makes the result smooth."""
    joint = np.zeros((BINS + 1) ** 2)
    (row, down), (column, right) = (np.divmod(values * (BINS - 1), 1) for values in (first, second))
    cells = (row * (BINS + 1) + column).astype(np.intp)
    for row_offset, row_weight in ((0, 1 - down), (BINS + 1, down)):
        for column_offset, column_weight in ((0, 1 - right), (1, right)):
            joint += np.bincount(cells + row_offset + column_offset, row_weight * column_weight, joint.size)
    joint = joint.reshape(BINS + 1, -1) / max(len(cells), 1)
    return _entropy(joint.sum(axis=0)) + _entropy(joint.sum(axis=1)) - _entropy(joint)


def _entropy(probabilities: Array) -> float:
    probabilities = probabilities[probabilities > 0]
    return float(-(probabilities * np.log(probabilities)).sum())
