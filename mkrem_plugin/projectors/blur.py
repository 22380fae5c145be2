"""A Gaussian blur that is its own transpose."""

import math
from collections.abc import Sequence

import numpy as np
from numba import njit, uint64

from mkrem_plugin.arrays import Array, ArrayLike, HostArray, Shape, as_floats, like
from mkrem_plugin.errors import InputError
from mkrem_plugin.geometry import FWHM_PER_SIGMA, ImageGrid
from mkrem_plugin.projectors.compiled.vectors import LANES, read_only
from mkrem_plugin.threads import in_spans

Widths = float | Sequence[float] | Array

_SIGMAS = 4


class GaussianBlur:
    """Blur a 2-D or 3-D image by a Gaussian of `fwhm` mm: one number, or one for each axis.

    The image is mirrored at its edges, so that its sum is kept and a constant stays constant.

    A voxel at a distance of `d` mm has a weight in proportion to `2 ** -(2 d / fwhm)^2`, out to four sigma.

    Examples:
        >>> from mkrem_plugin import GaussianBlur
        >>> point = np.pad([[1.0]], 8)
        >>> blurred = GaussianBlur(point.shape, voxel_size=2.0, fwhm=4.0)(point)
        >>> print(f"{blurred[8, 9] / blurred[8, 8]:.2f} of the peak at 2 mm, and {blurred.sum():.2f} in all")
        0.50 of the peak at 2 mm, and 1.00 in all
    """

    def __init__(self, shape: Sequence[int], voxel_size: Widths, fwhm: Widths) -> None:
        grid = ImageGrid(shape, voxel_size)
        self.in_shape: Shape = grid.shape
        self.out_shape: Shape = grid.shape
        self.voxel_size = grid.voxel_size
        self.fwhm = checked_fwhm(fwhm, len(grid.shape))
        sigmas = np.divide(self.fwhm, grid.voxel_size) / FWHM_PER_SIGMA
        self._weights = [_weights(sigma, size) for sigma, size in zip(sigmas, grid.shape, strict=True)]

    @property
    def reach(self) -> Shape:
        """How many voxels a point spreads along each axis."""
        return tuple(len(weights) // 2 for weights in self._weights)

    def __call__(self, image: ArrayLike, /) -> HostArray:
        values = as_floats(image, "the image", self.in_shape)
        missing = 3 - values.ndim
        volume = read_only(values.reshape((1,) * missing + values.shape))
        weights = [each.astype(values.dtype) for each in [np.ones(1)] * missing + self._weights]
        sources = [
            np.pad(np.arange(size), len(each) // 2, mode="symmetric")
            for size, each in zip(volume.shape, weights, strict=True)
        ]
        blurred = np.empty(volume.shape, values.dtype)
        steps = volume[0].size * sum(map(len, weights)) // LANES
        in_spans(_blur, len(volume), volume, blurred, tuple(weights), tuple(sources), steps=steps)
        return like(blurred.reshape(self.out_shape), image)

    def adjoint(self, projections: ArrayLike, /) -> HostArray:
        return self(projections)


def checked_fwhm(fwhm: Widths, dimensions: int) -> tuple[float, ...]:
    """One width for each axis. A 2-D image has no use for the last of three."""
    try:
        widths = np.asarray(fwhm, dtype=float).ravel().tolist()
    except (TypeError, ValueError):
        widths = []
    if len(widths) not in (1, dimensions, 3) or not all(0 <= width < math.inf for width in widths):
        raise InputError(f"the FWHM must be one number of mm or {dimensions}, none negative, not {fwhm}")
    return tuple((widths * dimensions)[:dimensions])


def _weights(sigma: float, size: int) -> Array:
    reach = min(int(_SIGMAS * sigma + 0.5), 2 * _SIGMAS * size)  # any wider, and the result is flat already
    if reach == 0:
        return np.ones(1)
    weights = np.exp(-0.5 * (np.arange(-reach, reach + 1) / sigma) ** 2)
    return np.asarray(weights / weights.sum())


@njit(nogil=True, fastmath={"contract"}, cache=True)
def _blur(
    first: int,
    last: int,
    image: Array,
    blurred: Array,
    weights: tuple[Array, ...],
    sources: tuple[Array, ...],
) -> None:
    """All three passes over one slab at a time, in the cache. Rows are padded and joined, to make long loops."""
    _, rows, columns = image.shape
    reach_y, reach_z = len(weights[1]) // 2, len(weights[2]) // 2
    pitch = columns + 2 * reach_z
    slab, padded = np.empty(rows * columns, image.dtype), np.empty((rows + 2 * reach_y) * pitch, image.dtype)
    across, along = np.empty(rows * pitch, image.dtype), np.empty(rows * pitch - 2 * reach_z, image.dtype)
    old, new = image.reshape(-1), blurred.reshape(-1)
    for x in range(first, last):
        slab[:], across[:], along[:] = 0, 0, 0
        for tap, weight in enumerate(weights[0]):
            _add_scaled(slab, old, sources[0][x + tap] * len(slab), weight)
        for row, source in enumerate(sources[1]):
            _copy(padded, row * pitch + reach_z, slab, source * columns, columns)
            for near in range(reach_z):
                for z in (near, pitch - 1 - near):
                    padded[row * pitch + z] = slab[source * columns + sources[2][z]]
        for tap, weight in enumerate(weights[1]):
            _add_scaled(across, padded, tap * pitch, weight)
        for tap, weight in enumerate(weights[2]):
            _add_scaled(along, across, tap, weight)
        for row in range(rows):
            _copy(new, (x * rows + row) * columns, along, row * pitch, columns)


@njit(inline="always")
def _add_scaled(target: Array, source: Array, start: int, weight: float) -> None:
    for i in range(uint64(len(target))):  # unsigned indices need no wrap-around check, so the loop vectorises
        target[i] += weight * source[uint64(start) + i]


@njit(inline="always")
def _copy(target: Array, place: int, source: Array, start: int, length: int) -> None:
    for i in range(uint64(length)):
        target[uint64(place) + i] = source[uint64(start) + i]
