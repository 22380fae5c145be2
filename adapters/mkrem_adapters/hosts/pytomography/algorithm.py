"""Our method as one of PyTomography's algorithms, our priors as its priors, and its priors as ours."""

from collections.abc import Callable, Sequence
from typing import Any

from mkrem_adapters.hosts.pieces import HostPenalty, Priors, require
from mkrem_adapters.hosts.pytomography.projectors import (
    SystemMatrix,
    Tensor,
    as_projector,
    fitted,
    own_kernel,
    require_same_image,
    tensor,
)
from mkrem_plugin import em
from mkrem_plugin.arrays import Array, ArrayLike, Shape, as_float32, to_numpy
from mkrem_plugin.em import Update
from mkrem_plugin.errors import InputError, non_negative
from mkrem_plugin.kernels.guided import KernelLike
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
    """Our priors as one of PyTomography's. It leaves out `FOV_scale`, so that it is the same penalty as in our loop."""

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
    """One of PyTomography's priors as ours. Only its gradient is used, as its value is on another scale."""

    def __init__(self, prior: Prior, system_matrix: SystemMatrix) -> None:
        self._prior, self._shape = prior, tuple(system_matrix.object_meta.shape)
        prior.set_object_meta(system_matrix.object_meta)
        prior.set_FOV_scale(system_matrix._get_prior_FOV_scale())

    def gradient(self, x: Array) -> Tensor:
        self._prior.set_beta_scale(1.0)
        self._prior.set_object(tensor(x).reshape(self._shape))
        return self._prior(derivative_order=1).reshape(x.shape)


Algorithm: Any = require("pytomography.algorithms").PreconditionedGradientAscentAlgorithm
PoissonLogLikelihood: Any = require("pytomography.likelihoods").PoissonLogLikelihood


class MKREM(Algorithm):
    """MKREM on a `PoissonLogLikelihood`. It is called like `OSEM`, and without kernel and priors it is `OSEM`.

    A callback's `run` gets the image after each subset. What it returns replaces the estimate, unless there
    is a kernel. A second call carries on.

    It minimises what `mkrem_plugin.MKREM` does, and its image is in the units that `OSEM` gives.

    Args:
        likelihood: On the plain system matrix: the kernel is given here, not wrapped around it.
        object_initial: The first coefficients. It is not overwritten.
        priors: One or a list, ours or PyTomography's.

    The other arguments are those of `mkrem_plugin.MKREM`.

    Attributes:
        object_prediction: The image.
        coefficients: The kernel's coefficients.

    Examples:
        >>> import torch
        >>> from mkrem_adapters.hosts.pytomography import MKREM, as_system_matrix
        >>> from mkrem_plugin import GaussianBlur
        >>> from pytomography.likelihoods import PoissonLogLikelihood
        >>> system_matrix = as_system_matrix(GaussianBlur((1, 2), 2.0, fwhm=0), multiplicative=2)
        >>> likelihood = PoissonLogLikelihood(system_matrix, torch.tensor([[6.0, 10.0]]))
        >>> print(MKREM(likelihood)(n_iters=2).ravel().numpy().round(3))
        [3. 5.]
    """

    object_prediction: Tensor
    n_subsets: int

    def __init__(
        self,
        likelihood: PoissonLogLikelihood,
        object_initial: Tensor | None = None,
        *,
        kernel: KernelLike | None = None,
        priors: Priors = (),
        update: Update = "convergent",
        momentum: bool = False,
        variance_reduction: bool | None = None,
    ) -> None:
        if not isinstance(likelihood, PoissonLogLikelihood):
            raise InputError(f"MKREM needs a PoissonLogLikelihood, not {type(likelihood).__name__}")
        super().__init__(likelihood, object_initial=object_initial)
        kernel, priors = own_kernel(kernel), own_priors(priors, likelihood.system_matrix)
        self._options: dict[str, Any] = {
            "kernel": kernel,
            "priors": priors,
            "update": update,
            "momentum": momentum,
            "variance_reduction": variance_reduction,
        }
        self._shape = _image_shape(kernel, priors, tuple(self.object_prediction.shape))
        self.coefficients = self.object_prediction.clone()
        if object_initial is None and priors:
            self.coefficients = None  # a prior would hold the image at the wrong scale of ones
        elif object_initial is None and kernel is not None:
            self.coefficients.fill_(1)  # coefficients outside the field of view reach into it
        self._loop: _ObservedLoop | None = None

    def __call__(
        self, n_iters: int, n_subsets: int = 1, n_subset_specific: int | None = None, callback: Any = None
    ) -> Tensor:
        if n_subset_specific is not None and n_subset_specific not in range(n_subsets):
            raise InputError(f"n_subset_specific must be from 0 to {n_subsets - 1}, not {n_subset_specific}")
        if self._loop is None or n_subsets != self.n_subsets:
            self._loop, self.n_subsets = self._build(n_subsets), n_subsets
        loop, self.callback, self.n_iters = self._loop, callback, n_iters
        self._first_iteration = loop.iteration
        loop.only, loop.observer = n_subset_specific, None if callback is None else self._serve
        self.object_prediction = self._tensor(loop.run(n_iters))
        self.coefficients = self._tensor(loop.coefficients)
        if callback is not None:
            callback.finalize(self.object_prediction)
        return self.object_prediction

    @property
    def history(self) -> list[float]:
        """The objective at each iteration since the number of subsets last changed."""
        return self._loop.history if self._loop else []

    def _build(self, n_subsets: int) -> "_ObservedLoop":
        likelihood = self.likelihood
        is_list_mode = tuple(likelihood.projections.shape) == (1,)
        additive = likelihood.additive_term if likelihood.exists_additive_term else None
        return _ObservedLoop(
            as_projector(likelihood.system_matrix, shape=self._shape, observer=self._note_projection),
            None if is_list_mode else likelihood.projections,
            additive=additive,
            subsets=n_subsets,
            initial=None if self.coefficients is None else self.coefficients.reshape(self._shape),
            **self._options,
        )

    def _note_projection(self, projection: Tensor, subset: int | None) -> None:
        """Callbacks read the expected counts from the likelihood."""
        if getattr(self, "callback", None) is not None:
            additive = self.likelihood._get_projection_subset(self.likelihood.additive_term, subset)
            self.likelihood.projections_predicted = projection + additive.to(projection.device)

    def _serve(self, iteration: int, subset: int, coefficients: Array, image: Array) -> Array:
        self.object_prediction = self._tensor(image)
        returned = self.callback.run(self.object_prediction, iteration - self._first_iteration, subset)
        if returned is None or self._options["kernel"] is not None:
            return coefficients
        return as_float32(fitted(returned, self._shape, "the callback"), "the callback's image").clip(0)

    def _tensor(self, values: ArrayLike) -> Tensor:
        return tensor(to_numpy(values)).reshape(tuple(self.likelihood.system_matrix.object_meta.shape))


class _ObservedLoop(em.MKREM):
    """The loop, open after each subset, and able to visit one subset alone."""

    only: int | None = None
    observer: Callable[[int, int, Array, Array], Array] | None = None

    def _order(self) -> Sequence[int]:
        return super()._order() if self.only is None else [self.only]

    def _updated(self, index: int, *arguments: Any, **options: Any) -> Array:
        coefficients = super()._updated(index, *arguments, **options)
        if self.observer is None:
            return coefficients
        return self.observer(self.iteration, int(index), coefficients, self._basis(coefficients))


def _image_shape(kernel: KernelLike | None, priors: Sequence[object], shape: Shape) -> Shape:
    """Pieces made from a 2-D guide lack the host's third axis."""
    known = (getattr(kernel, "out_shape", None), *(getattr(prior, "shape", None) for prior in priors))
    own = tuple(next((each for each in known if each), shape))
    require_same_image(shape, own, "the kernel or prior")
    return own
