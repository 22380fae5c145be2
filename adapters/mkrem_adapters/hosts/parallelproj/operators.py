"""Our kernels and projectors as parallelproj's operators."""

from typing import Any

import numpy as np

from mkrem_adapters.hosts.missing import require
from mkrem_adapters.hosts.pieces import require_linear
from mkrem_plugin.arrays import HostArray, Shape
from mkrem_plugin.projectors.protocol import Projector

LinearOperator: Any = require("parallelproj.operators").LinearOperator


def as_operator(operator: Projector) -> "Operator":
    """A kernel or a projector as a `LinearOperator`. A kernel goes last in a `CompositeLinearOperator`.

    With a projector `H`, the composite `H K` then maps coefficients to projections.

    Examples:
        >>> from mkrem_adapters.hosts.parallelproj import as_operator
        >>> from mkrem_plugin import GaussianKernel
        >>> as_operator(GaussianKernel(np.ones((1, 2))))(np.array([[1.0, 3.0]])).round(3)
        array([[2., 2.]])
    """
    require_linear(operator)
    return Operator(operator)


class Operator(LinearOperator):
    """Results are of the input's array library and on its device."""

    xp, dev = np, "cpu"  # where `adjointness_test` and `norm` make their arrays, unless they are told

    def __init__(self, operator: Projector) -> None:
        super().__init__()
        self.operator = operator

    @property
    def in_shape(self) -> Shape:
        return tuple(self.operator.in_shape)

    @property
    def out_shape(self) -> Shape:
        return tuple(self.operator.out_shape)

    def _apply(self, x: HostArray) -> HostArray:
        return self.operator(x)

    def _adjoint(self, y: HostArray) -> HostArray:
        return self.operator.adjoint(y)
