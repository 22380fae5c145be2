"""Our priors as PyTomography's, and theirs as ours."""

from collections.abc import Sequence
from typing import Any

from mkrem_adapters.hosts.missing import require
from mkrem_adapters.hosts.pieces import HostPenalty, Priors
from mkrem_adapters.hosts.pytomography.projectors import SystemMatrix
from mkrem_adapters.hosts.pytomography.tensors import Tensor, fitted, tensor
from mkrem_adapters.hosts.pytomography.transforms import own_kernel
from mkrem_plugin.arrays import Array
from mkrem_plugin.errors import InputError, non_negative
from mkrem_plugin.projectors.protocol import Projector

Prior: Any = require("pytomography.priors").Prior


def as_prior(prior: Priors, *, beta: float = 1.0, kernel: Projector | None = None) -> "PenaltyPrior":
    """A prior, or a list of them, for `OSMAPOSL` and `BSREM`.

    Its value is `beta * sum(prior(x))`, in counts like the log-likelihood.

    Args:
        beta: Multiplies the prior's own weight.
        kernel: Give it if the loop updates a kernel's coefficients, so that priors on the image see the image.

    Examples:
        >>> import torch
        >>> from mkrem_adapters.hosts.pytomography import as_prior
        >>> from mkrem_plugin import QuadraticPrior
        >>> prior = as_prior(QuadraticPrior(), beta=0.5)
        >>> prior.set_object(torch.tensor([[[5.0], [1.0]]]))
        >>> prior(derivative_order=0)
        4.0
    """
    return PenaltyPrior(prior, beta, own_kernel(kernel))


class PenaltyPrior(Prior):
    """It leaves out the system matrix's `FOV_scale`, so that it is the same penalty as in our loop."""

    def __init__(self, prior: Priors, beta: float, kernel: Projector | None) -> None:
        super().__init__(non_negative(beta, "beta"))
        self.beta_scale_factor = 1.0
        self._penalty = HostPenalty(prior, kernel)
        shapes = (
            getattr(kernel, "in_shape", None),
            *(getattr(p, "shape", None) for p in self._penalty.priors),
        )
        self._shape = next((shape for shape in shapes if shape), None)

    def __call__(self, derivative_order: int = 0) -> Any:
        """The value, the gradient, or the function that multiplies by the Hessian."""
        weight, point = float(self.beta) * float(self.beta_scale_factor), self._fitted(self.object)
        if derivative_order == 0:
            return weight * self._penalty.value(point)
        if derivative_order == 1:
            return weight * self._penalty.gradient(point).reshape(self.object.shape)
        if derivative_order == 2:
            return lambda v: weight * self._penalty.hessian_product(point, self._fitted(v)).reshape(v.shape)
        raise InputError(f"derivative_order must be 0, 1 or 2, not {derivative_order}")

    def _fitted(self, image: Tensor) -> Tensor:
        return fitted(image, self._shape, "the prior")


def own_priors(priors: Priors | Prior, system_matrix: SystemMatrix) -> list[Any]:
    """One prior or a list, ours or PyTomography's, for our loop."""
    listed = priors if isinstance(priors, Sequence) else [priors]
    return [_Borrowed(each, system_matrix) if isinstance(each, Prior) else each for each in listed]


class _Borrowed:
    """Only the gradient is used: the values of PyTomography's priors are on another scale."""

    def __init__(self, prior: Prior, system_matrix: SystemMatrix) -> None:
        self._prior, self._shape = prior, tuple(system_matrix.object_meta.shape)
        prior.set_object_meta(system_matrix.object_meta)
        prior.set_FOV_scale(system_matrix._get_prior_FOV_scale())

    def gradient(self, x: Array) -> Tensor:
        self._prior.set_beta_scale(1.0)
        self._prior.set_object(tensor(x).reshape(self._shape))
        return self._prior(derivative_order=1).reshape(x.shape)
