"""Linear maps that act on one axis of a volume at a time: the cosine transform, interpolation and B-splines."""

import math
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from mkrem_plugin.arrays import Array, Shape
from mkrem_plugin.projectors.vectors import (
    ROWS,
    aligned_zeros,
    copy_product,
    inner_loop,
    multiply_rows,
    outer_loop,
    read_only,
    whole_vectors,
)
from mkrem_plugin.threads import in_spans

_PANEL = 448  # voxels of every slab that are multiplied at a time, in the cache
_NO_FACTORS = read_only(np.zeros(0, np.float32))


class _Banded(NamedTuple):
    """A matrix and, for each block of `ROWS` rows, the columns outside which it is zero."""

    values: Array
    firsts: Array
    lasts: Array


class Separable:
    """A linear map that acts on one axis at a time: the Kronecker product of three matrices.

        y[a, b, c] = sum_ijk A[a, i] B[b, j] C[c, k] x[i, j, k]

    It takes a volume, or a stack of volumes. As products with small matrices, such maps are faster than filters or
    FFTs. BLAS would multiply the zeros of a banded matrix too, and takes no factors along.
    """

    def __init__(self, matrices: Iterable[Array]) -> None:
        self.matrices = [np.ascontiguousarray(matrix, np.float32) for matrix in matrices]
        self.out_shape: Shape = tuple(len(matrix) for matrix in self.matrices)

    @cached_property
    def transposed(self) -> "Separable":
        return Separable(matrix.T for matrix in self.matrices)

    def __matmul__(self, first: "Separable") -> "Separable":
        return Separable(a @ b for a, b in zip(self.matrices, first.matrices, strict=True))

    def __call__(
        self, values: Array, before: Array | None = None, after: Array | None = None, out: Array | None = None
    ) -> Array:
        """`after * map(before * values)`, where either factor is one volume. A contiguous `out` may be `values`."""
        if values.shape[-3:] != self.transposed.out_shape:
            raise ValueError(f"the map takes volumes of {self.transposed.out_shape}, not {values.shape}")
        across, middle, last = self._factors
        (slabs, old_slabs), (rows, old_rows) = across.values.shape, middle.values.shape
        area, count = old_rows * len(last), math.prod(values.shape[:-3])
        result = np.empty((*values.shape[:-3], *self.out_shape), np.float32) if out is None else out
        shape = count * slabs, old_rows, len(last)
        between = result.reshape(shape) if result.size == math.prod(shape) else np.empty(shape, np.float32)
        source, before, after = map(_flat, (values, before, after))

        def across_slabs(first: int, stop: int) -> None:
            width = min(_PANEL, whole_vectors(area))
            scratch = aligned_zeros((old_slabs, width)), aligned_zeros((ROWS, width))
            _across_slabs(first, stop, source, before, across, between.reshape(-1), area, *scratch)

        def within_slabs(first: int, stop: int) -> None:
            scratch = (aligned_zeros((each, last.shape[1])) for each in (old_rows + ROWS, ROWS))
            _within_slabs(
                first, stop, between, middle, last, after, result.reshape(len(between), -1), *scratch
            )

        panels = count * -(-area // _PANEL)
        in_spans(across_slabs, panels, steps=_PANEL * (slabs + old_slabs))
        in_spans(within_slabs, len(between), steps=area + rows * last.shape[1])
        return result

    @cached_property
    def _factors(self) -> tuple[_Banded, _Banded, Array]:
        """The last is transposed, and filled up to whole vectors. The lone axis of a slice would fill none."""
        across, middle, last = self.matrices
        if last.size == 1:
            across, middle, last = last, across, middle
        padded = aligned_zeros((last.shape[1], whole_vectors(len(last))))
        padded[:, : len(last)] = last.T
        return _banded(across), _banded(middle), padded


def _flat(values: Array | None) -> Array:
    return _NO_FACTORS if values is None else read_only(np.asarray(values, np.float32)).reshape(-1)


def _banded(matrix: Array) -> _Banded:
    used = np.logical_or.reduceat(matrix != 0, np.arange(0, len(matrix), ROWS))
    return _Banded(matrix, used.argmax(axis=1), used.shape[1] - used[:, ::-1].argmax(axis=1))


@inner_loop
def _multiply(product: Array, matrix: _Banded, row: int, right: Array) -> int:
    """One block of rows. Returns how many there are."""
    multiply_rows(
        product, 0, matrix.values, row, right, matrix.firsts[row // ROWS], matrix.lasts[row // ROWS]
    )
    return min(ROWS, len(matrix.values) - row)


@outer_loop
def _across_slabs(
    first: int,
    last: int,
    source: Array,
    factors: Array,
    matrix: _Banded,
    result: Array,
    area: int,
    panel: Array,
    product: Array,
) -> None:
    (slabs, old_slabs), panels = matrix.values.shape, -(-area // _PANEL)
    for task in range(first, last):
        volume, start = task // panels, task % panels * _PANEL
        length = min(_PANEL, area - start)
        for slab in range(old_slabs):
            place = slab * area + start
            copy_product(panel[slab], 0, source, volume * old_slabs * area + place, factors, place, length)
        for row in range(0, slabs, ROWS):
            for each in range(_multiply(product, matrix, row, panel)):
                place = (volume * slabs + row + each) * area + start
                copy_product(result, place, product[each], 0, factors[:0], 0, length)


@outer_loop
def _within_slabs(
    first: int,
    last: int,
    slabs: Array,
    middle: _Banded,
    last_transposed: Array,
    factors: Array,
    result: Array,
    half_done: Array,
    product: Array,
) -> None:
    rows, area = len(middle.values), result.shape[1]
    length = area // rows
    for slab in range(first, last):
        for row in range(0, slabs.shape[1], ROWS):
            multiply_rows(half_done, row, slabs[slab], row, last_transposed, 0, slabs.shape[2])
        start = slab * area % max(len(factors), 1)
        for row in range(0, rows, ROWS):
            for each in range(_multiply(product, middle, row, half_done)):
                place = (row + each) * length
                copy_product(result[slab], place, product[each], 0, factors, start + place, length)


def cosine_transform(shape: Shape) -> Separable:
    """The orthonormal DCT-II, which turns a symmetric convolution with mirrored edges into a product."""
    return Separable(fft.dct(np.eye(length), axis=0, norm="ortho") for length in shape)


def frequencies(shape: Shape, spacing: Sequence[float]) -> Sequence[Array]:
    """The frequencies of the cosine transform, in radians per mm: for each axis, an array that broadcasts."""
    along = [
        np.arange(n, dtype=np.float32) * float(np.pi / (n * step))
        for n, step in zip(shape, spacing, strict=True)
    ]
    return np.meshgrid(*along, indexing="ij", sparse=True)


def wavenumbers(shape: Shape, spacing: Sequence[float]) -> Array:
    """The length of each of those frequencies."""
    return np.asarray(np.sqrt(sum(each**2 for each in frequencies(shape, spacing))))


def gaussian_gains(numbers: Array, fwhm: float) -> Array:
    """What a Gaussian blur of `fwhm` mm leaves at these wavenumbers."""
    return np.asarray(np.exp(-((numbers * fwhm) ** 2) / (16 * math.log(2))))


def interpolation(coarse: Shape, fine: Shape, order: int = 1) -> Separable:
    """The map from one grid to another that fills the same space, by splines of that order."""

    def along(few: int, many: int) -> Array:
        weights = ndimage.zoom(np.eye(few), (many / few, 1), order=order, mode="reflect", grid_mode=True)
        return np.asarray(weights * (np.abs(weights) > 1e-5))  # smaller ones would end as slow denormals

    return Separable(map(along, coarse, fine))


def cubic_splines(shape: Shape, extent: Array, spacing: Sequence[float], fitted: Shape) -> Separable:
    """The map from the knots of cubic B-splines, `spacing` mm apart, to a grid of `shape` that spans `extent` mm.

    Along an axis where `fitted` has one voxel, there is one knot.
    """

    def along(voxels: int, length: float, step: float, own: int) -> Array:
        knots = 1 if own == 1 else math.ceil(length / step) + 2
        places = ((np.arange(voxels) + 0.5) / voxels - 0.5) * length / step
        distances = np.abs(places[:, None] * (knots > 1) - (np.arange(knots) - (knots - 1) / 2))
        weights = np.maximum(2 - distances, 0) ** 3 - 4 * np.maximum(1 - distances, 0) ** 3
        return np.asarray(weights / weights.sum(axis=1, keepdims=True))

    return Separable(map(along, shape, extent, spacing, fitted))
