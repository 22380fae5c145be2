"""A guide after a rigid move."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from mkrem_plugin.arrays import Array
from mkrem_plugin.geometry.rigid import RigidMove
from mkrem_plugin.guides.guide import Guide
from mkrem_plugin.masks import Box, bounding_box

_REACH_MM = 16.0  # around the guide's content, which is all that is resampled
_FINE_MM = 1.5  # voxels this small lose nothing that PET could show to a cubic spline
_SHARPENING = 0.1  # of the second difference; fitted on a simulated patient whose guide was 2 mm off


def moved(guide: Guide, move: RigidMove | None, voxel_size: Sequence[float]) -> Guide:
    """By splines of a high order, which keep its edges."""
    if move is None:
        return guide
    box, matrix = _box_and_matrix(guide.image > 0, move, voxel_size)
    is_fine, image = max(voxel_size) < _FINE_MM, np.zeros_like(guide.image)
    values = ndimage.affine_transform(guide.image[box], matrix, order=3 if is_fine else 5, mode="nearest")
    image[box] = np.maximum(values if is_fine else _sharpened(values, matrix), 0)
    return Guide(image, guide.noise)


def moved_labels(labels: Array, move: RigidMove, voxel_size: Sequence[float]) -> Array:
    """By nearest neighbour."""
    box, matrix = _box_and_matrix(labels > 0, move, voxel_size)
    result = np.zeros_like(labels)
    result[box] = ndimage.affine_transform(labels[box], matrix, order=0, mode="nearest")
    return result


def _box_and_matrix(content: Array, move: RigidMove, voxel_size: Sequence[float]) -> tuple[Box, Array]:
    """The part that is resampled, and the matrix from its new indices to its old."""
    box = bounding_box(content, tuple(round(_REACH_MM / size) for size in voxel_size))
    axes, to_mm = [*range(content.ndim), 3], np.diag([*voxel_size, 1.0])
    to_mm[:-1, -1] = np.multiply([part.start for part in box], voxel_size)
    return box, np.linalg.solve(to_mm, move.inverse().matrix[np.ix_(axes, axes)] @ to_mm)


def _sharpened(image: Array, matrix: Array) -> Array:
    """An edge is sharper than its voxels, so any interpolation softens it, and most of all midway between them."""
    indices: Sequence[Array] = np.indices(image.shape, np.float32, sparse=True)
    sharp = image.copy()
    for axis, row in enumerate(matrix[:-1].astype(np.float32)):
        places = sum(step * index for step, index in zip(row, indices, strict=False)) + row[-1]
        sharp -= _SHARPENING * np.sin(np.pi * places) ** 2 * ndimage.correlate1d(image, [1, -2, 1], axis)
    return sharp
