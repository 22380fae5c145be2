"""What mkrem asks of a prior."""

import copy
from typing import Literal, Protocol, Self, TypeAlias, cast, runtime_checkable

from mkrem_plugin.arrays import Array, ArrayLike, HostArray, Shape, as_floats
from mkrem_plugin.errors import InputError, non_negative

Domain: TypeAlias = Literal["image", "coefficients"]


@runtime_checkable
class Prior(Protocol):
    """A penalty to minimise, in counts, its weight included. Only `gradient` is required.

    A prior may also have:

    - `__call__(x)`, its value, which then counts in the objective;
    - `curvature(x)`, a number or an image `c` such that `diag(c)` bounds its Hessian. Without it the
      bound is estimated from the gradient;
    - `acts_on`, either `"image"` (the default) or `"coefficients"`.

    Examples:
        >>> from mkrem_plugin import MKREM
        >>> class Ridge:
        ...     def gradient(self, x):
        ...         return x
        >>> image = MKREM(np.eye(2), np.array([2.0, 6.0]), priors=[Ridge()]).run(100)
        >>> print(image.round(3))  # the roots of 1 - y / x + x = 0
        [1. 2.]
    """

    def gradient(self, x: HostArray, /) -> ArrayLike: ...


class WeightedPrior:
    """What the built-in priors share."""

    shape: Shape | None

    def __init__(self, beta: float, acts_on: Domain) -> None:
        self.beta, self.acts_on = non_negative(beta, "beta"), checked_domain(acts_on)

    def _values(self, x: ArrayLike) -> Array:
        return as_floats(x, "the prior's input", self.shape)

    def with_beta(self, beta: float) -> Self:
        """Another weight on the same prior, whose graph, dictionary or neighbours are not built again."""
        other = copy.copy(self)
        other.beta = non_negative(beta, "beta")
        return other


def checked_domain(acts_on: str) -> Domain:
    if acts_on not in ("image", "coefficients"):
        raise InputError(f'acts_on must be "image" or "coefficients", not {acts_on!r}')
    return cast(Domain, acts_on)


def domain_of(prior: Prior) -> Domain:
    return checked_domain(getattr(prior, "acts_on", "image"))
