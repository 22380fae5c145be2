"""Our priors as parallelproj's functions, and its functions as our priors."""

from importlib.util import find_spec
from typing import Any

from mkrem_adapters.hosts import HostPenalty, MissingHostError, Priors, require
from mkrem_plugin.arrays import Array, HostArray, like
from mkrem_plugin.errors import InputError, non_negative
from mkrem_plugin.likelihood import Scan
from mkrem_plugin.projectors.protocol import Projector

require("parallelproj")
if find_spec("parallelproj.functions") is None:
    raise MissingHostError(
        "as_function needs parallelproj 2, and version 1 is installed. Call `prior.gradient(x)` in your loop, "
        'or upgrade with `conda install -c conda-forge "parallelproj>=2"`.'
    )
C2Function: Any = require("parallelproj.functions").C2Function


def as_function(prior: Priors, *, beta: float = 1.0, kernel: Projector | None = None) -> "Function":
    """A prior, or a list of them, as a `C2Function`. Functions made from one prior use the same tables.

    Its value is `beta * sum(prior(x))`, in counts like the log-likelihood.

    Args:
        beta: Multiplies the prior's own weight: `1 / num_subsets` for a subset's objective.
        kernel: Give it if the loop updates a kernel's coefficients, so that priors on the image see the image.

    Examples:
        >>> from mkrem_adapters.hosts.parallelproj import as_function
        >>> from mkrem_plugin import QuadraticPrior
        >>> print(as_function(QuadraticPrior(), beta=0.5)(np.array([[5.0, 1.0]])))
        4.0
    """
    return Function(HostPenalty(prior, kernel), beta)


class Function(C2Function):
    """Priors as a `C2Function`. `hessian_diag_vec_prod` is a diagonal times `v`, so a preconditioner stays positive."""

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

    def hessian_vec_prod(self, x: HostArray, v: HostArray) -> HostArray:
        """The whole Hessian at `x`, times `v`."""
        return self.beta * self._penalty.hessian_product(x, v)

    def _call(self, x: HostArray) -> float:
        return self._penalty.value(x)

    def _gradient(self, x: HostArray) -> HostArray:
        return self._penalty.gradient(x)

    def _hessian_diag_vec_prod(self, x: HostArray, v: HostArray) -> HostArray:
        return self._penalty.hessian_diagonal(x) * v


def adopt_prior(function: Any, scan: Scan) -> "_AdoptedFunction":
    """One of parallelproj's differentiable functions of the image, for `reconstruct` and `MKREM`."""
    if not hasattr(function, "gradient"):
        raise InputError(
            f"parallelproj's {type(function).__name__} has no gradient; give a C1Function as a prior"
        )
    return _AdoptedFunction(function, scan.array_kind)


class _AdoptedFunction:
    """A function that gets arrays of the prompts' library, as it would in parallelproj's own loops."""

    def __init__(self, function: Any, array_kind: HostArray) -> None:
        self._function, self._array_kind = function, array_kind

    def __call__(self, x: Array, /) -> float:
        return float(self._function(like(x, self._array_kind)))

    def gradient(self, x: Array, /) -> HostArray:
        return self._function.gradient(like(x, self._array_kind))
