"""The point spread function (PSF): a Gaussian blur of the image, which is its own transpose."""

import math
from collections.abc import Sequence

import numpy as np

from mkrem_plugin.arrays import Array, ArrayLike, HostArray, Shape, as_floats, like
from mkrem_plugin.errors import InputError
from mkrem_plugin.geometry import FWHM_PER_SIGMA, ImageGrid
from mkrem_plugin.projectors.vectors import LANES, inner_loop, outer_loop, read_only, uint64
from mkrem_plugin.threads import in_spans

Widths = float | Sequence[float] | Array

_SIGMAS = 4


class GaussianBlur:
    """A Gaussian PSF. It blurs a 2-D or 3-D image by `fwhm` mm: one number, or one for each axis.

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
        (slabs, rows, columns), (_, padded_rows, pitch) = volume.shape, map(len, sources)
        lengths = rows * columns, padded_rows * pitch, rows * pitch, (rows - 1) * pitch + columns
        flat, blurred = volume.reshape(-1), np.empty(volume.size, values.dtype)

        def blur(first: int, last: int) -> None:
            scratch = tuple(np.empty(length, values.dtype) for length in lengths)
            _blur(first, last, flat, blurred, rows, columns, tuple(weights), tuple(sources), scratch)

        in_spans(blur, slabs, steps=rows * columns * sum(map(len, weights)) // LANES)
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


@outer_loop
def _blur(
    first: int,
    last: int,
    old: Array,
    new: Array,
    rows: int,
    columns: int,
    weights: tuple[Array, ...],
    sources: tuple[Array, ...],
    scratch: tuple[Array, ...],
) -> None:
    """All three passes over one slab at a time, in the cache. Rows are padded and joined, to make long loops."""
    slab, padded, across, along = scratch
    pitch, reach = len(sources[2]), len(weights[2]) // 2
    for x in range(first, last):
        _clear(slab)
        _clear(across)
        _clear(along)
        for tap in range(len(weights[0])):
            _add_scaled(slab, old, sources[0][x + tap] * len(slab), weights[0][tap])
        for row in range(len(sources[1])):
            start = sources[1][row] * columns
            _copy(padded, row * pitch + reach, slab, start, columns)
            for z in range(reach):
                padded[row * pitch + z] = slab[start + sources[2][z]]
                padded[(row + 1) * pitch - 1 - z] = slab[start + sources[2][-1 - z]]
        for tap in range(len(weights[1])):
            _add_scaled(across, padded, tap * pitch, weights[1][tap])
        for tap in range(len(weights[2])):
            _add_scaled(along, across, tap, weights[2][tap])
        for row in range(rows):
            _copy(new, (x * rows + row) * columns, along, row * pitch, columns)


@inner_loop
def _clear(values: Array) -> None:
    for i in range(len(values)):
        values[i] = 0


@inner_loop(fastmath={"contract"})
def _add_scaled(target: Array, source: Array, start: int, weight: float) -> None:
    for i in range(uint64(len(target))):  # unsigned indices need no wrap-around check, so the loop vectorises
        target[i] += weight * source[uint64(start) + i]


@inner_loop
def _copy(target: Array, place: int, source: Array, start: int, length: int) -> None:
    for i in range(uint64(length)):
        target[uint64(place) + i] = source[uint64(start) + i]
