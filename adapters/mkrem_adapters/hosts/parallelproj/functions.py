"""Our priors as parallelproj's functions."""

from importlib.util import find_spec
from typing import Any

from mkrem_adapters.hosts.missing import MissingHostError, require
from mkrem_adapters.hosts.pieces import HostPenalty
from mkrem_plugin.errors import non_negative

require("parallelproj")
if find_spec("parallelproj.functions") is None:
    raise MissingHostError(
        "as_function needs parallelproj 2, and version 1 is installed. Call `prior.gradient(x)` in your loop, "
        'or upgrade with `conda install -c conda-forge "parallelproj>=2"`.'
    )
C2Function: Any = require("parallelproj.functions").C2Function


def as_function(prior: Any, *, beta: float = 1.0, kernel: Any = None) -> "Function":
    """A prior, or a list of them, as a `C2Function`. Functions made from one prior share its tables.

    Args:
        beta: Multiplies the prior's own weight: `1 / num_subsets` for a subset's objective.
        kernel: Give it if the loop updates a kernel's coefficients, so that priors on the image see the image.
    """
    return Function(HostPenalty(prior, kernel), beta)


class Function(C2Function):
    """`hessian_diag_vec_prod` is a diagonal times `v`, so a preconditioner that is built on it stays positive."""

    def __init__(self, penalty: HostPenalty, beta: float) -> None:
        super().__init__(non_negative(beta, "beta"))
        self._penalty = penalty

    @property
    def beta(self) -> float:
        return self._beta

    @beta.setter
    def beta(self, value: float) -> None:
        # A NumPy float64 would widen the gradient, which projectors refuse.
        self._beta = non_negative(value, "beta")

    def hessian_vec_prod(self, x: Any, v: Any) -> Any:
        """The whole Hessian at `x`, times `v`."""
        return self.beta * self._penalty.hessian_product(x, v)

    def _call(self, x: Any) -> float:
        return self._penalty.value(x)

    def _gradient(self, x: Any) -> Any:
        return self._penalty.gradient(x)

    def _hessian_diag_vec_prod(self, x: Any, v: Any) -> Any:
        return self._penalty.hessian_diagonal(x) * v
