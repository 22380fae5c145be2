"""Our kernels and projectors as parallelproj's operators."""

from typing import Any

import numpy as np

from mkrem_adapters.hosts.missing import require
from mkrem_adapters.hosts.pieces import require_linear
from mkrem_plugin.arrays import Shape

LinearOperator: Any = require("parallelproj.operators").LinearOperator


def as_operator(operator: Any) -> "Operator":
    """A kernel or a projector as a `LinearOperator`. A kernel goes last in a `CompositeLinearOperator`."""
    require_linear(operator)
    return Operator(operator)


class Operator(LinearOperator):
    """Results are of the input's array library and on its device."""

    xp, dev = np, "cpu"  # where `adjointness_test` and `norm` make their arrays, unless they are told

    def __init__(self, operator: Any) -> None:
        super().__init__()
        self.operator = operator

    @property
    def in_shape(self) -> Shape:
        return tuple(self.operator.in_shape)

    @property
    def out_shape(self) -> Shape:
        return tuple(self.operator.out_shape)

    def _apply(self, x: Any) -> Any:
        return self.operator(x)

    def _adjoint(self, y: Any) -> Any:
        return self.operator.adjoint(y)
