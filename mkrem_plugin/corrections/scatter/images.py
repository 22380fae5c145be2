"""Images moved to coarser voxels."""

from typing import Any

import numpy as np

from mkrem_plugin.arrays import Array, as_float32, require_non_negative
from mkrem_plugin.errors import InputError
from mkrem_plugin.geometry import ImageGrid


def checked_volume(image: Any, grid: ImageGrid, name: str) -> Array:
    if len(grid.shape) != 3:
        raise InputError(f"scatter is simulated in three dimensions, but {name} has a grid of {grid.shape}")
    values = as_float32(image, name, grid.shape)
    require_non_negative(values, name)
    return values


def averaged(image: Array, grid: ImageGrid, coarse: ImageGrid) -> Array:
    """The mean of `image` in each voxel of `coarse`. Outside its grid the image counts as 0."""
    for axis in range(3):
        (low, high), (old_low, old_high) = _edges(coarse, axis), _edges(grid, axis)
        overlaps = np.minimum(high[:, None], old_high) - np.maximum(low[:, None], old_low)
        weights = (np.maximum(overlaps, 0) / coarse.voxel_size[axis]).astype(np.float32)
        image = np.tensordot(image, weights, (0, 1))
    return image


def _edges(grid: ImageGrid, axis: int) -> tuple[Array, Array]:
    centres, half = grid.centres(axis), grid.voxel_size[axis] / 2
    return centres - half, centres + half
