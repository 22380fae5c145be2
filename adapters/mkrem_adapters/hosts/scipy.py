"""Our kernels and projectors as SciPy's `LinearOperator`. SciPy's matrices need no adapter to be projectors."""

import math

import numpy as np
from numpy.typing import DTypeLike
from scipy.sparse.linalg import LinearOperator

from mkrem_adapters.hosts import require_linear
from mkrem_plugin.arrays import Array, to_numpy
from mkrem_plugin.projectors.protocol import Projector

__all__ = ["as_linear_operator"]


def as_linear_operator(operator: Projector, *, dtype: DTypeLike = np.float32) -> LinearOperator:
    """A kernel or a projector, on vectors in C order. A kernel keeps float64 vectors in float64.

    `matvec` is the operator itself and `rmatvec` its adjoint, in the operator's own units.

    Examples:
        >>> from mkrem_adapters.hosts.scipy import as_linear_operator
        >>> from mkrem_plugin import GaussianKernel
        >>> matrix = as_linear_operator(GaussianKernel(np.ones((1, 2))))
        >>> (matrix @ np.array([1.0, 3.0])).round(3)
        array([2., 2.])
    """
    require_linear(operator)
    in_shape, out_shape = tuple(operator.in_shape), tuple(operator.out_shape)

    def forward(vector: Array) -> Array:
        return to_numpy(operator(np.asarray(vector).reshape(in_shape))).ravel()

    def backward(vector: Array) -> Array:
        return to_numpy(operator.adjoint(np.asarray(vector).reshape(out_shape))).ravel()

    return LinearOperator((math.prod(out_shape), math.prod(in_shape)), forward, backward, dtype=dtype)
