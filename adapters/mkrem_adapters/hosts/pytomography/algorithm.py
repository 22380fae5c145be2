"""Our loop as one of PyTomography's algorithms."""

from collections.abc import Callable, Sequence
from typing import Any

from mkrem_adapters.hosts.missing import require
from mkrem_adapters.hosts.pieces import Priors
from mkrem_adapters.hosts.pytomography.priors import own_priors
from mkrem_adapters.hosts.pytomography.projectors import as_projector
from mkrem_adapters.hosts.pytomography.tensors import Tensor, fitted, require_same_image, tensor
from mkrem_adapters.hosts.pytomography.transforms import own_kernel
from mkrem_plugin import algorithms
from mkrem_plugin.algorithms.mkrem import Update
from mkrem_plugin.arrays import Array, ArrayLike, Shape, as_float32, to_numpy
from mkrem_plugin.errors import InputError
from mkrem_plugin.kernels.hybrid import KernelLike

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


class _ObservedLoop(algorithms.MKREM):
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
