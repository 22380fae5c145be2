"""Linear maps that act on one axis at a time. As small dense matrices they are faster than filters or FFTs."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import fft

from mkrem_plugin.arrays import Array, Shape
from mkrem_plugin.geometry import FWHM_PER_SIGMA
from mkrem_plugin.threads import in_spans

_NEGLIGIBLE = 1e-4  # of a Gaussian's peak; smaller weights would end as slow denormals
_PRODUCTS_PER_STEP = 32  # that BLAS works out in the time of one step of a plain loop
_FINEST_SPACING_MM = 2.0  # no scanner resolves more, so smaller voxels need no more nodes


class Separable:
    """A 2-D or 3-D array times one matrix along each axis."""

    def __init__(self, matrices: Sequence[Array]) -> None:
        self.matrices = [np.ascontiguousarray(matrix, np.float32) for matrix in matrices]

    def __call__(self, values: Array) -> Array:
        return _product(values, self.matrices)

    def adjoint(self, values: Array) -> Array:
        return _product(values, [matrix.T for matrix in self.matrices])


def cosine_transform(shape: Shape) -> Separable:
    """The orthonormal DCT-II, which turns a symmetric convolution with mirrored edges into a product."""
    return Separable([fft.dct(np.eye(length), axis=0, norm="ortho") for length in shape])


def frequencies(shape: Shape, spacing: Sequence[float]) -> Sequence[Array]:
    """Of the cosine transform, in radians per mm: for each axis, an array that broadcasts to `shape`."""
    along = [np.pi * np.arange(length) / (length * step) for length, step in zip(shape, spacing, strict=True)]
    return np.meshgrid(*along, indexing="ij", sparse=True)


class Lattice(Separable):
    """From values at nodes to a smooth image: a sum of Gaussians of `fwhm` mm, which stand half that apart.

    Independent values of variance 1 give an image of variance 1. With `interpolating`, a constant is kept instead.
    """

    def __init__(
        self, shape: Shape, voxel_size: Sequence[float], fwhm: float, *, interpolating: bool = False
    ) -> None:
        self.spacing = [max(fwhm / 2, size, _FINEST_SPACING_MM) for size in voxel_size]
        gaussians = [_gaussians(*axis, fwhm) for axis in zip(shape, voxel_size, self.spacing, strict=True)]
        norm = 1 if interpolating else 2
        super().__init__([each / np.linalg.norm(each, norm, axis=1, keepdims=True) for each in gaussians])
        self.shape = tuple(each.shape[1] for each in gaussians)
        self.mean = Separable([(each / each.sum(axis=0)).T for each in gaussians])
        """From an image to its mean around each node."""


def _gaussians(length: int, size: float, spacing: float, fwhm: float) -> Array:
    """`[voxel, node]`."""
    count = math.ceil((length - 1) * size / spacing - 1e-6) + 1
    voxels, nodes = ((np.arange(n) - (n - 1) / 2) * step for n, step in ((length, size), (count, spacing)))
    sigma = max(fwhm, spacing) / FWHM_PER_SIGMA
    weights = np.exp(-0.5 * ((voxels[:, None] - nodes) / sigma) ** 2)
    return np.asarray(weights * (weights > _NEGLIGIBLE))


def _product(values: Array, matrices: Sequence[Array]) -> Array:
    if len(matrices) == 2:
        return np.asarray(matrices[0] @ values @ matrices[1].T)
    first, middle, last = matrices
    if first.shape[0] < first.shape[1]:  # the first axis is the cheapest to run while the array is large
        return _within_slabs(_across_slabs(values, first), middle, last)
    return _across_slabs(_within_slabs(values, middle, last), first)


def _across_slabs(values: Array, matrix: Array) -> Array:
    flat = values.reshape(len(values), -1)
    result = np.empty((len(matrix), flat.shape[1]), np.result_type(values, matrix))

    def multiply(first: int, last: int) -> None:
        np.matmul(matrix, flat[:, first:last], out=result[:, first:last])

    in_spans(multiply, flat.shape[1], steps=matrix.size // _PRODUCTS_PER_STEP)
    return result.reshape(-1, *values.shape[1:])


def _within_slabs(values: Array, middle: Array, last: Array) -> Array:
    result = np.empty((len(values), len(middle), len(last)), np.result_type(values, middle))

    def multiply(first: int, end: int) -> None:
        along_last = values[first:end].reshape(-1, values.shape[2]) @ last.T
        np.matmul(middle, along_last.reshape(end - first, -1, len(last)), out=result[first:end])

    in_spans(multiply, len(values), steps=values[0].size * len(last) // _PRODUCTS_PER_STEP)
    return result
