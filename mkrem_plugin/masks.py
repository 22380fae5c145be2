"""Boolean images."""

from typing import TypeAlias

import numpy as np

from mkrem_plugin.arrays import Array, ArrayLike, Shape, to_numpy
from mkrem_plugin.errors import InputError

Box: TypeAlias = tuple[slice, ...]


def read_support(support: ArrayLike | None, shape: Shape) -> Array:
    """A boolean image; `None` means every voxel."""
    mask = np.ones(shape, bool) if support is None else to_numpy(support).astype(bool)
    if mask.shape != shape:
        raise InputError(f"the support has shape {mask.shape}, but {shape} is needed")
    return mask


def bounding_box(mask: Array, margins: Shape | int = 0) -> Box:
    """The smallest box that holds a mask and, within the image, `margins` voxels around it.

    An empty mask gives the first voxel.
    """
    if not mask.any():
        return (slice(0, 1),) * mask.ndim
    box = []
    for axis, margin in enumerate(np.broadcast_to(margins, mask.ndim).tolist()):
        filled = np.flatnonzero(mask.any(axis=tuple(other for other in range(mask.ndim) if other != axis)))
        box.append(
            slice(max(int(filled[0]) - margin, 0), min(int(filled[-1]) + 1 + margin, mask.shape[axis]))
        )
    return tuple(box)
