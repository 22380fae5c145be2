"""What mkrem asks of a prior."""

from typing import Any, Literal, Protocol, TypeAlias, runtime_checkable

Domain: TypeAlias = Literal["image", "coefficients"]


@runtime_checkable
class Prior(Protocol):
    """A penalty to minimise, its weight included. Only `gradient` is required.

    A prior may also have:

    - `__call__(x)`, its value, which then counts in the objective;
    - `curvature(x)`, a number or an image `c` such that `diag(c)` bounds its Hessian. Without it the
      bound is estimated from the gradient;
    - `acts_on`, either `"image"` (the default) or `"coefficients"`.
    """

    def gradient(self, x: Any, /) -> Any: ...
