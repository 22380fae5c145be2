"""Our method as one of PyTomography's algorithms, our priors as its priors, and its priors as ours."""

import logging
from collections.abc import Callable, Sequence
from typing import Any

import mkrem_plugin
from mkrem_adapters.hosts import HostPenalty, Priors, require
from mkrem_adapters.hosts.pytomography.projectors import (
    Observer,
    Tensor,
    as_projector,
    fitted,
    metadata,
    own_kernel,
    require_same_image,
    tensor,
)
from mkrem_plugin import Reconstruction, Settings
from mkrem_plugin.arrays import Array, ArrayLike, Shape, as_float32, to_numpy
from mkrem_plugin.em import KernelEM, Update
from mkrem_plugin.errors import InputError, non_negative
from mkrem_plugin.guides import GuideLike, guide_images
from mkrem_plugin.kernels.guided import KernelLike
from mkrem_plugin.likelihood import Scan
from mkrem_plugin.method.methods import Constants
from mkrem_plugin.method.own_loop import require_one_method
from mkrem_plugin.method.problem import voxel_size_of
from mkrem_plugin.projectors.protocol import Projector

log = logging.getLogger(__name__)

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


def adopt_prior(prior: Prior, scan: Scan) -> "_AdoptedPrior":
    """One of PyTomography's priors for `reconstruct` and `MKREM`, on any projector."""
    if not isinstance(prior, Prior):
        raise InputError(f"PyTomography's {type(prior).__name__} is no prior; give a Prior")
    if matrix := getattr(scan.projectors[0], "matrix", None):
        return _AdoptedPrior(prior, matrix.object_meta, matrix._get_prior_FOV_scale())
    sizes = voxel_size_of(scan, None)
    meta = metadata.ObjectMeta((*sizes, sizes[0])[:3], (*scan.image_shape, 1)[:3])
    return _AdoptedPrior(prior, meta, tensor(1.0))


class _AdoptedPrior:
    """One of PyTomography's priors as ours. Only its gradient is used, as its value is on another scale."""

    def __init__(self, prior: Prior, object_meta: Any, scale: Tensor) -> None:
        self._prior, self._shape = prior, tuple(object_meta.shape)
        prior.set_object_meta(object_meta)
        prior.set_FOV_scale(scale)

    def gradient(self, x: Array) -> Tensor:
        self._prior.set_beta_scale(1.0)
        self._prior.set_object(tensor(x).reshape(self._shape))
        return self._prior(derivative_order=1).reshape(x.shape)


Algorithm: Any = require("pytomography.algorithms").PreconditionedGradientAscentAlgorithm
PoissonLogLikelihood: Any = require("pytomography.likelihoods").PoissonLogLikelihood


class MKREM(Algorithm):
    """`mkrem_plugin.MKREM` on a `PoissonLogLikelihood`, called like `OSEM` and in its units.

    With a `guide` it is the default method, and a call without arguments runs it to its end. A callback's `run` then
    gets the image after each pass through the data. Without a guide it is kernel EM, and without kernel and priors
    `OSEM`. A callback's `run` then gets the image after each subset, and what it returns replaces the estimate, unless
    there is a kernel. A second call carries on.

    Args:
        likelihood: On the plain system matrix: the kernel is given here, not wrapped around it.
        object_initial: The first coefficients of kernel EM. It is not overwritten.
        priors: One or a list, ours or PyTomography's.

    The other arguments are those of `mkrem_plugin.MKREM`.

    Attributes:
        object_prediction: The image.
        coefficients: The kernel's coefficients. With a guide it is `None`.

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
        guide: GuideLike | None = None,
        labels: ArrayLike | None = None,
        settings: Settings | None = None,
        kernel: KernelLike | None = None,
        priors: Priors = (),
        update: Update = "convergent",
        momentum: bool = False,
        variance_reduction: bool | None = None,
    ) -> None:
        if not isinstance(likelihood, PoissonLogLikelihood):
            raise InputError(f"MKREM needs a PoissonLogLikelihood, not {type(likelihood).__name__}")
        super().__init__(likelihood, object_initial=object_initial)
        self._guide, self._priors = guide, list(priors) if isinstance(priors, Sequence) else [priors]
        self._of_guide: dict[str, Any] = {"labels": labels, "settings": settings}
        self._of_em: dict[str, Any] = {"kernel": own_kernel(kernel), "update": update, "momentum": momentum}
        self._of_em["variance_reduction"] = variance_reduction
        require_one_method(guide, self._of_guide, {**self._of_em, "object_initial": object_initial})
        self._shape = _image_shape(
            tuple(self.object_prediction.shape), guide, self._of_em["kernel"], self._priors
        )
        self.coefficients = self.object_prediction.clone()
        if object_initial is None and (self._priors or guide is not None):
            self.coefficients = None  # a prior would hold the image at the wrong scale of ones
        elif object_initial is None and kernel is not None:
            self.coefficients.fill_(1)  # coefficients outside the field of view reach into it
        self._loop: _ObservedLoop | None = None
        self._default: mkrem_plugin.MKREM | None = None

    def __call__(
        self,
        n_iters: int | None = None,
        n_subsets: int | None = None,
        n_subset_specific: int | None = None,
        callback: Any = None,
    ) -> Tensor:
        self.callback, self.n_iters = callback, n_iters
        if self._guide is None:
            image = self._run_em(n_iters, 1 if n_subsets is None else n_subsets, n_subset_specific)
        elif n_subset_specific is None:
            image = self._run_default(n_iters, n_subsets)
        else:
            raise InputError("the default method takes all subsets at once, so leave out n_subset_specific")
        self.object_prediction = self._tensor(image)
        if callback is not None:
            callback.finalize(self.object_prediction)
        return self.object_prediction

    @property
    def history(self) -> list[float]:
        """The objective at each iteration. For kernel EM, since the number of subsets last changed."""
        algorithm = self._default or self._loop
        return algorithm.history if algorithm else []

    def result(self) -> Reconstruction:
        """With a guide: all that `reconstruct` would return, the findings included."""
        if self._default is None:
            raise InputError("there is a `result` only with a guide, and after the algorithm has been called")
        return self._default.result()

    def _run_default(self, n_iters: int | None, n_subsets: int | None) -> ArrayLike:
        """Subsets only speed up its first, unguided image, so a later call cannot change them."""
        if self._default is None:
            if n_iters is not None and n_iters < Constants.model_passes:  # as a call of OSEM would have it
                log.warning(
                    "The default method needs about %d iterations, whatever the subsets. Call it without n_iters.",
                    Constants.model_passes,
                )
            self._default = mkrem_plugin.MKREM(
                **self._scan(None),
                **self._of_guide,
                guide=self._guide,
                priors=self._priors,
                subsets=n_subsets,
            )
        self._first_iteration = self._default.iteration
        return self._default.run(n_iters, callback=None if self.callback is None else self._serve_pass)

    def _run_em(self, n_iters: int | None, n_subsets: int, only: int | None) -> ArrayLike:
        if n_iters is None:
            raise InputError("without a guide, MKREM needs n_iters")
        if only is not None and only not in range(n_subsets):
            raise InputError(f"n_subset_specific must be from 0 to {n_subsets - 1}, not {only}")
        if self._loop is None or n_subsets != self.n_subsets:
            initial = None if self.coefficients is None else self.coefficients.reshape(self._shape)
            scan = self._scan(self._note_projection)
            self._loop = _ObservedLoop(
                **scan, **self._of_em, priors=self._priors, subsets=n_subsets, initial=initial
            )
            self.n_subsets = n_subsets
        loop, self._first_iteration = self._loop, self._loop.iteration
        loop.only, loop.observer = only, None if self.callback is None else self._serve
        image = loop.run(n_iters)
        self.coefficients = self._tensor(loop.coefficients)
        return image

    def _scan(self, observer: Observer | None) -> dict[str, Any]:
        likelihood = self.likelihood
        is_list_mode = tuple(likelihood.projections.shape) == (1,)
        return {
            "projector": as_projector(likelihood.system_matrix, shape=self._shape, observer=observer),
            "prompts": None if is_list_mode else likelihood.projections,
            "additive": likelihood.additive_term if likelihood.exists_additive_term else None,
        }

    def _serve_pass(self, algorithm: mkrem_plugin.MKREM) -> None:
        """To a callback, a pass is an iteration of one subset."""
        self.object_prediction = self._tensor(algorithm.activity)
        self._note_projection(self.likelihood.system_matrix.forward(self.object_prediction), None)
        self.callback.run(self.object_prediction, algorithm.iteration - self._first_iteration - 1, 0)

    def _note_projection(self, projection: Tensor, subset: int | None) -> None:
        """Callbacks read the expected counts from the likelihood."""
        if self.callback is not None:
            additive = self.likelihood._get_projection_subset(self.likelihood.additive_term, subset)
            self.likelihood.projections_predicted = projection + additive.to(projection.device)

    def _serve(self, iteration: int, subset: int, coefficients: Array, image: Array) -> Array:
        self.object_prediction = self._tensor(image)
        returned = self.callback.run(self.object_prediction, iteration - self._first_iteration, subset)
        if returned is None or self._of_em["kernel"] is not None:
            return coefficients
        return as_float32(fitted(returned, self._shape, "the callback"), "the callback's image").clip(0)

    def _tensor(self, values: ArrayLike) -> Tensor:
        return tensor(to_numpy(values)).reshape(tuple(self.likelihood.system_matrix.object_meta.shape))


class _ObservedLoop(KernelEM):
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


def _image_shape(
    shape: Shape, guide: GuideLike | None, kernel: KernelLike | None, priors: Sequence[object]
) -> Shape:
    """A 2-D guide, and pieces that are made from one, lack the host's third axis."""
    if guide is not None and guide_images(guide)[0].ndim == 2:
        return tuple(length for length in shape if length > 1)
    known = (getattr(kernel, "out_shape", None), *(getattr(prior, "shape", None) for prior in priors))
    own = tuple(next((each for each in known if each), shape))
    require_same_image(shape, own, "the kernel or prior")
    return own
