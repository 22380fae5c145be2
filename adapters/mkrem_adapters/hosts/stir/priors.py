"""Our priors as functions of `ImageData`, for loops written in SIRF or CIL.

Our kernels as operators between `ImageData`, for loops written in SIRF or CIL.
"""

from typing import Any

import numpy as np

from mkrem_adapters.hosts.pieces import HostPenalty, require_linear
from mkrem_adapters.hosts.stir.models import geometry_of, written
from mkrem_plugin.arrays import to_numpy
from mkrem_plugin.errors import InputError, non_negative


def as_operator(kernel: Any, template: Any) -> "KernelOperator":
    """A kernel `K` on the grid of the `ImageData` `template`: `direct` is `K a`, and `adjoint` is `K^T x`.

    Examples:
        >>> import sirf.STIR as pet
        >>> from mkrem_adapters.hosts.stir import as_operator
        >>> from mkrem_plugin import GaussianKernel
        >>> image = pet.ImageData()
        >>> image.initialise((3, 5, 7), vsize=(4, 2, 2))
        >>> operator = as_operator(GaussianKernel(image.allocate("random"), window=3), image)
        >>> round(float(operator.direct(image.fill(2)).max()), 3)
        2.0
    """
    require_linear(kernel)
    shape = geometry_of(template, "the template").shape
    if not tuple(kernel.in_shape) == tuple(kernel.out_shape) == shape:
        raise InputError(
            f"the kernel is for images of shape {tuple(kernel.out_shape)}, but the template has {shape}. "
            "Make it from an ImageData on the template's grid, which `as_image_data` gives."
        )
    return KernelOperator(kernel, template)


class KernelOperator:
    """It has the members by which SIRF's `AcquisitionModel` serves as one of CIL's operators."""

    def __init__(self, kernel: Any, template: Any) -> None:
        self.kernel, self._template = kernel, template.get_uniform_copy(0)
        self._geometry = geometry_of(template, "the template")

    def direct(self, x: Any, out: Any = None) -> Any:
        return written(self.kernel(self._read(x)), self._template, out)

    def adjoint(self, x: Any, out: Any = None) -> Any:
        return written(self.kernel.adjoint(self._read(x)), self._template, out)

    forward, backward = direct, adjoint

    def norm(self) -> float:
        """A bound from above, as step sizes need: the root of the largest row sum times the largest column sum."""
        ones = np.ones(self._geometry.shape, np.float32)
        return float(np.sqrt(self.kernel(ones).max() * self.kernel.adjoint(ones).max()))

    def is_linear(self) -> bool:
        return True

    def domain_geometry(self) -> Any:
        return self._template.clone()

    range_geometry = domain_geometry

    def _read(self, image: Any) -> Any:
        self._geometry.require_same(geometry_of(image, "the kernel's input"), "the kernel's input")
        return to_numpy(image)


def as_prior(prior: Any, *, beta: float = 1.0, kernel: Any = None) -> "PenaltyPrior":
    """A prior, or a list of them, called like SIRF's `Prior`: a penalty to subtract from the log-likelihood.

    Args:
        beta: Multiplies the prior's own weight. It is SIRF's penalisation factor.
        kernel: Give it if the loop updates a kernel's coefficients, so that priors on the image see the image.

    Examples:
        >>> import sirf.STIR as pet
        >>> from mkrem_adapters.hosts.stir import as_prior
        >>> from mkrem_plugin import QuadraticPrior
        >>> image = pet.ImageData()
        >>> image.initialise((3, 5, 7), vsize=(4, 2, 2))
        >>> prior = as_prior(QuadraticPrior(beta=0.1))
        >>> prior.value(image.fill(2)), prior.gradient(image).norm()
        (0.0, 0.0)
    """
    kernel = kernel.kernel if isinstance(kernel, KernelOperator) else kernel
    return PenaltyPrior(HostPenalty(prior, kernel), beta)


class PenaltyPrior:
    """It runs in Python, so STIR's compiled objective functions cannot take it by `set_prior`."""

    def __init__(self, penalty: HostPenalty, beta: float) -> None:
        self._penalty = penalty
        self.set_penalisation_factor(beta)

    def set_penalisation_factor(self, value: float) -> None:
        self._beta = non_negative(value, "the penalisation factor")

    def get_penalisation_factor(self) -> float:
        return self._beta

    def set_up(self, image: Any) -> None:
        """Scripts call it, but our priors are ready once they are made."""

    def value(self, image: Any) -> float:
        return self._beta * self._penalty.value(to_numpy(image))

    def gradient(self, image: Any, out: Any = None) -> Any:
        return written(self._beta * self._penalty.gradient(to_numpy(image)), image, out)

    __call__ = get_value = value
    get_gradient = gradient

    def multiply_with_Hessian(self, current_estimate: Any, input_: Any, out: Any = None) -> Any:
        product = self._penalty.hessian_product(to_numpy(current_estimate), to_numpy(input_))
        return written(self._beta * product, current_estimate, out)

    def compute_Hessian_diagonal(self, image: Any) -> Any:
        """Exact where the prior knows it, and else a bound from above."""
        return written(self._beta * self._penalty.hessian_diagonal(to_numpy(image)), image, None)
