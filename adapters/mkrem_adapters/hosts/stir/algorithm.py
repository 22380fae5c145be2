"""Our method as one of SIRF's reconstructors, and our kernels and priors on `ImageData`, for loops in SIRF or CIL."""

import logging
import math
from collections.abc import Iterator
from functools import partialmethod
from typing import Any

import numpy as np

from mkrem_adapters.hosts import HostPenalty, require_linear
from mkrem_adapters.hosts.stir.models import ModelProjector, engine, geometry_of, pet, written
from mkrem_plugin import Reconstruction, Settings
from mkrem_plugin.arrays import Array, to_numpy
from mkrem_plugin.errors import InputError, non_negative, whole_number
from mkrem_plugin.likelihood import Scan
from mkrem_plugin.method.monitor import Monitor
from mkrem_plugin.method.static import Run, prepare

log = logging.getLogger(__name__)


class MKREMReconstructor:
    """`reconstruct`, in the place of `KOSMAPOSLReconstructor` in a script.

    Its estimate is the image, not coefficients.

    The model and the first estimate come from the data. So do the numbers of subsets and subiterations, unless
    they are set. One update of the default method is a pass through all subsets.

    Args:
        options: Those of `reconstruct`, such as `guide`, `labels`, `method` and `settings`. `preview` is called
            with an `ImageData` after each update.

    Attributes:
        result: What `reconstruct` returned, with its settings and warnings. It is `None` until the end.

    Examples:
        >>> import sirf.STIR as pet
        >>> from mkrem_adapters.hosts.stir import MKREMReconstructor
        >>> prompts = pet.AcquisitionData("ECAT 931", max_ring_diff=0, view_mash_factor=16).fill(1)
        >>> image, model = prompts.create_uniform_image(1, xy=9), pet.AcquisitionModelUsingRayTracingMatrix()
        >>> recon = MKREMReconstructor(method="osem")
        >>> recon.set_objective_function(pet.make_Poisson_loglikelihood(prompts, acq_model=model))
        >>> recon.set_input(prompts)
        >>> recon.set_up(image)
        >>> recon.process()
        >>> recon.get_output().shape == image.shape
        True
    """

    def __init__(self, **options: Any) -> None:
        self.result: Reconstruction | None = None
        self._options, self._guide = options, options.pop("guide", None)
        self._objective: Any = None
        self._prompts: Any = None
        self._model: Any = None
        self._estimate: Any = None
        self._subsets: int | None = None
        self._subiterations: int | None = None
        self._run: tuple[Run, Iterator[None]] | None = None  # with its updates that are left
        self._updates = 0
        self._unused: set[str] = set()

    def set_objective_function(self, obj: Any) -> None:
        if not isinstance(obj, pet.PoissonLogLikelihoodWithLinearModelForMeanAndProjData):
            raise InputError(
                f"MKREM needs the Poisson log-likelihood of a sinogram, not {type(obj).__name__}"
            )
        self._objective = obj

    def get_objective_function(self) -> Any:
        return self._objective

    def set_input(self, input_data: Any) -> None:
        self._prompts = input_data

    def set_anatomical_prior(self, ap: Any) -> None:
        """An `ImageData` on the estimate's grid, or on that grid divided by whole factors; or a list of them."""
        self._guide = ap

    def set_num_subsets(self, n: int) -> None:
        self._subsets = whole_number(n, "the number of subsets")

    def get_num_subsets(self) -> int | None:
        return self.result.settings.subsets if self.result else self._subsets

    def set_num_subiterations(self, n: int) -> None:
        """They are rounded up to whole passes through the data."""
        self._subiterations = whole_number(n, "the number of subiterations")

    def get_num_subiterations(self) -> int | None:
        return self._subiterations

    def get_subiteration_num(self) -> int:
        """That of the next update, from 1."""
        return self._updates + 1

    def set_up(self, image: Any) -> None:
        """Start afresh, on the grid of `image`."""
        geometry_of(image, "the image")
        if self._objective is None or not isinstance(self._prompts, pet.AcquisitionData):
            raise InputError(
                "call `set_objective_function(objective)` and `set_input(prompts)` before `set_up`. "
                "SIRF's objective function does not give its AcquisitionData back."
            )
        model = pet.AcquisitionModel()
        with engine("Give the objective function one with `set_acquisition_model`."):
            model.handle = pet.parms.parameter_handle(
                self._objective.handle, self._objective.name, "acquisition_model"
            )
            model.set_up(self._prompts, image)
        self._model = model
        if hasattr(self._objective, "prior") and self._objective.prior.get_penalisation_factor():
            self._unused.add("the objective function's prior")
        self._restart(image)

    def set_current_estimate(self, image: Any) -> None:
        """Its values are not used. After the end, another image than the result starts afresh."""
        if self._updates and np.array_equal(image.as_array(), self._estimate.as_array()):
            return
        if self._run and not self.result:
            raise InputError(
                "MKREM cannot carry on from an estimate that was changed. Call `set_up` to start afresh, "
                "or write the loop with `as_operator` and `as_prior`."
            )
        self._restart(image)

    def update_current_estimate(self) -> None:
        """One subiteration. The last of `set_num_subiterations` also does all that is left."""
        if self.result and self._updates < (self._subiterations or 0):
            self._updates += 1  # the default takes all subsets at once, and so ends before a script's loop
        elif self.result:
            log.warning("MKREM has finished, so this update changes nothing.")
        elif self._updates + 1 == self._subiterations:
            self.process()
        else:
            if not (self._run or self._subiterations):
                log.warning("Call `process()` after the loop: MKREM gives its result only at its end.")
            self._advance()

    def process(self) -> None:
        """Run to the end, from wherever the updates have got to."""
        if not self.result:
            self._advance(to_end=True)

    def get_current_estimate(self) -> Any:
        if self._estimate is None:
            raise InputError("there is no estimate yet. Call `set_up(image)` first.")
        return self._estimate.clone()

    get_output = get_current_estimate

    def update(self, image: Any) -> Any:
        """`update_current_estimate`, with the estimate kept in `image`."""
        self.set_current_estimate(image)
        self.update_current_estimate()
        return image.fill(self._estimate)

    def reconstruct(self, image: Any) -> None:
        """`set_up` and `process`, with the result written to `image`."""
        self.set_up(image)
        self.process()
        image.fill(self._estimate)

    def compute_kernelised_image(self, image: Any, alpha: Any) -> Any:
        """A copy of `image`, as the estimate is an image already."""
        return image.clone()

    def _leave_unused(self, name: str, *_: Any) -> None:
        self._unused.add(name)

    set_num_neighbours = partialmethod(_leave_unused, "num_neighbours")
    set_num_non_zero_features = partialmethod(_leave_unused, "num_non_zero_features")
    set_sigma_m = partialmethod(_leave_unused, "sigma_m")
    set_sigma_p = partialmethod(_leave_unused, "sigma_p")
    set_sigma_dm = partialmethod(_leave_unused, "sigma_dm")
    set_sigma_dp = partialmethod(_leave_unused, "sigma_dp")
    set_only_2D = partialmethod(_leave_unused, "only_2D")
    set_hybrid = partialmethod(_leave_unused, "hybrid")
    set_save_interval = partialmethod(_leave_unused, "save_interval")
    set_output_filename_prefix = partialmethod(_leave_unused, "output_filename_prefix")
    enable_output = partialmethod(_leave_unused, "enable_output")

    def disable_output(self) -> None:
        """No files are written in any case."""

    def _restart(self, image: Any) -> None:
        self._estimate, self._run, self._updates, self.result = image.clone(), None, 0, None

    def _advance(self, *, to_end: bool = False) -> None:
        if not self._run:
            run = self._prepared()
            self._run, self._updates = (run, run.updates()), 0
        run, updates = self._run
        self._updates += 1
        for _ in updates:
            if preview := self._options.get("preview"):
                preview(run.image())
            if not to_end:
                self._estimate = run.image()
                return
        self.result = run.result()
        self._estimate = self.result.image

    def _prepared(self) -> Run:
        if self._model is None:
            raise InputError("call `set_up(image)` first")
        if self._unused:
            log.warning("MKREM makes its own choices, and does not use %s.", ", ".join(sorted(self._unused)))
        options = {name: value for name, value in self._options.items() if name != "preview"}
        chosen = {name: options.pop(name, None) for name in ("method", "iterations", "pet_only", "seed")}
        chosen["subsets"] = self._subsets
        if self._subiterations:
            chosen["subsets"] = self._subsets or 1  # as in STIR
            chosen["iterations"] = math.ceil(self._subiterations / chosen["subsets"])
        options["settings"] = Settings(**chosen).over(options.get("settings") or Settings())
        options["monitor"] = Monitor(options.pop("progress", None), options.pop("checkpoint", None))
        return prepare(self._model, self._prompts, self._guide, **options)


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
    """A kernel as an operator on `ImageData`, with the members that CIL asks of one."""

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
    """Priors as a function of `ImageData`. It runs in Python, so STIR's compiled `set_prior` cannot take it."""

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


def adopt_prior(prior: Any, scan: Scan) -> "_AdoptedPrior":
    """One of STIR's priors for `reconstruct` and `MKREM`. It takes its voxels' sizes from the model's image."""
    model = scan.projectors[0]
    if not isinstance(prior, pet.Prior):
        raise InputError(f"SIRF's {type(prior).__name__} is no prior; give a sirf.STIR.Prior")
    if not isinstance(model, ModelProjector):
        raise InputError("STIR's priors need an ImageData, so give an AcquisitionModel as the projector")
    return _AdoptedPrior(prior, model.host_image(np.ones(scan.image_shape, np.float32)))


class _AdoptedPrior:
    """One of STIR's priors, with its penalisation factor, on arrays."""

    def __init__(self, prior: Any, image: Any) -> None:
        self._prior, self._image = prior, image
        with engine("Check the prior's parameters, and that its images lie on the model's grid."):
            prior.set_up(image)

    def __call__(self, x: Array, /) -> float:
        return float(self._prior.value(self._image.fill(x)))

    def gradient(self, x: Array, /) -> Array:
        return to_numpy(self._prior.gradient(self._image.fill(x)))
