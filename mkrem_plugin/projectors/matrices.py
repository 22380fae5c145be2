"""System matrices as projectors. Rows are bins and columns are voxels, both in C order."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from mkrem_plugin.arrays import Array, ArrayLike, HostArray, Shape, as_float32, as_floats, like, to_numpy
from mkrem_plugin.errors import InputError
from mkrem_plugin.projectors.protocol import Projector, Subset

Product = Callable[[Array], Array]


def is_matrix(candidate: object) -> bool:
    """A dense or sparse matrix, or anything like SciPy's `LinearOperator`."""
    shape = getattr(candidate, "shape", None)
    return isinstance(shape, tuple) and len(shape) == 2


def matrix_projector(matrix: Any, image_shape: Shape | None, data_shape: Shape | None) -> Projector:
    """`matrix` may also be a projector of vectors. Where a shape is not known, that side stays a vector."""
    is_projector = isinstance(matrix, Projector)
    rows, columns = (math.prod(matrix.out_shape), *matrix.in_shape) if is_projector else matrix.shape
    in_shape, out_shape = image_shape or (columns,), data_shape or (rows,)
    sizes = math.prod(out_shape), math.prod(in_shape)
    if sizes != (rows, columns):
        raise InputError(
            f"the matrix has {rows} rows and {columns} columns, but prompts of shape {out_shape} and an image of "
            f"shape {in_shape} need {sizes[0]} and {sizes[1]}."
            + (" Transpose it." if sizes == (columns, rows) else "")
        )
    if is_projector:
        own_shape = tuple(matrix.out_shape)
        return _Products(
            matrix, lambda values: matrix.adjoint(values.reshape(own_shape)), in_shape, out_shape
        )
    if hasattr(matrix, "matvec"):
        return _Products(matrix.matvec, partial(_transposed_product, matrix), in_shape, out_shape)
    if not sparse.issparse(matrix):
        return _Entries(as_floats(matrix, "the matrix"), in_shape, out_shape)
    return _Entries(sparse.csr_array(matrix), in_shape, out_shape)


class _Products:
    """A matrix that is known only by its products with vectors."""

    def __init__(self, forward: Product, backward: Product, in_shape: Shape, out_shape: Shape) -> None:
        self._forward, self._backward = forward, backward
        self.in_shape, self.out_shape = in_shape, out_shape

    def __call__(self, image: ArrayLike, /) -> HostArray:
        vector = as_float32(image, "the image", self.in_shape).ravel()
        return like(to_numpy(self._forward(vector)).reshape(self.out_shape), image)

    def adjoint(self, projections: ArrayLike, /) -> HostArray:
        vector = as_float32(projections, "the projections", self.out_shape).ravel()
        return like(to_numpy(self._backward(vector)).reshape(self.in_shape), projections)


class _Entries(_Products):
    """A stored matrix, whose rows can be divided into subsets."""

    def __init__(self, matrix: Array | sparse.csr_array, in_shape: Shape, out_shape: Shape) -> None:
        super().__init__(matrix.dot, matrix.T.dot, in_shape, out_shape)
        self._matrix = matrix

    def subsets(self, count: int) -> list[Subset]:
        """Nothing says which axis holds the views, so the split that sees the voxels most evenly is taken."""
        count = min(count, self._matrix.shape[0])
        if count <= 1:
            return [Subset(self, to_numpy)]
        owners = min(_splits(self.out_shape, count), key=self._unevenness)
        subset_rows = [np.flatnonzero(owners == index) for index in range(count)]
        return [
            Subset(_Entries(self._matrix[rows], self.in_shape, rows.shape), partial(_take, rows))
            for rows in subset_rows
        ]

    def _unevenness(self, owners: Array) -> float:
        first = (owners == 0).astype(np.float32)
        return float(np.abs(self._backward(first / first.mean() - 1)).sum())


def _splits(shape: Shape, count: int) -> Iterator[Array]:
    """Each row's subset: interleaved along each axis in turn, and at last at random."""
    for index in np.indices(shape, sparse=True):
        if index.size >= count:
            yield np.broadcast_to(index % count, shape).ravel()
    yield np.random.default_rng(0).permutation(math.prod(shape)) % count


def _take(rows: Array, data: ArrayLike) -> Array:
    return np.asarray(to_numpy(data).flat[rows])


def _transposed_product(operator: LinearOperator, vector: Array) -> Array:
    try:
        return operator.rmatvec(vector)
    except NotImplementedError as error:
        raise InputError("the LinearOperator needs `rmatvec`, which is the back projection") from error
