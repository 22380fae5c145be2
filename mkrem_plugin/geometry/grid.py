"""Where an image's voxels lie in the scanner."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mkrem_plugin.arrays import Array
from mkrem_plugin.errors import InputError


@dataclass(frozen=True, init=False)
class ImageGrid:
    """Voxels along the scanner's axes: an image is indexed `[x, y, z]`, with z along the bore.

    Lengths are in mm, from the scanner's centre. `origin` is the centre of the first voxel;
    by default the grid is centred. One number as `voxel_size` gives cubic voxels.

    Along each axis, voxel `i` has its centre at `origin + i * voxel_size`.

    Examples:
        >>> from mkrem_plugin import ImageGrid
        >>> ImageGrid((3, 3, 2), 2.0).centres(0)
        array([-2.,  0.,  2.])
    """

    shape: tuple[int, ...]
    voxel_size: tuple[float, ...]
    origin: tuple[float, ...]

    def __init__(
        self,
        shape: Sequence[int],
        voxel_size: float | Sequence[float] | Array,
        origin: Sequence[float] | Array | None = None,
    ) -> None:
        counts = tuple(int(count) for count in shape)
        sizes = tuple(np.atleast_1d(np.asarray(voxel_size, dtype=float)).tolist())
        if len(sizes) == 1:
            sizes *= len(counts)
        if len(counts) not in (2, 3) or min(counts) < 1 or counts != tuple(shape):
            raise InputError(f"an image grid needs 2 or 3 positive whole sizes, not {tuple(shape)}")
        if len(sizes) != len(counts) or not all(0 < size < math.inf for size in sizes):
            raise InputError(
                f"a grid of shape {counts} needs {len(counts)} positive voxel sizes, not {sizes}"
            )
        if origin is None:
            origin = [-(count - 1) / 2 * size for count, size in zip(counts, sizes, strict=True)]
        start = tuple(float(position) for position in origin)
        if len(start) != len(counts) or not all(map(math.isfinite, start)):
            raise InputError(
                f"a grid of shape {counts} needs {len(counts)} finite origin values, not {start}"
            )
        object.__setattr__(self, "shape", counts)
        object.__setattr__(self, "voxel_size", sizes)
        object.__setattr__(self, "origin", start)

    def centres(self, axis: int) -> Array:
        """The positions of the voxel centres along one axis."""
        return self.origin[axis] + self.voxel_size[axis] * np.arange(self.shape[axis])
