"""Expectation maximisation with a kernel and priors: the one loop behind MLEM, OSEM, MAP-EM, KEM, HKEM and KREM.

For coefficients `a`, a kernel `K` and a projector `H`, let `s = K' H' m` be the sensitivity and
`b = K' H' (y / (H K a + r / m))` the back-projected ratio. With the priors' gradient `g`, and a diagonal `c` that
bounds their Hessian, the next coefficient is the non-negative root `t` of

    c t^2 + (s + g - c a) t - a b = 0

That minimises De Pierro's separable surrogate. Without priors it is the EM update `t = a b / s`.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Literal, Self

import numpy as np

from mkrem_plugin.arrays import (
    Array,
    ArrayLike,
    HostArray,
    Shape,
    as_float32,
    require_non_negative,
    to_numpy,
)
from mkrem_plugin.errors import InputError, whole_number
from mkrem_plugin.kernels.guided import HybridKernel, KernelLike
from mkrem_plugin.likelihood import DataSubset, Likelihood, Scan, weighted_sum
from mkrem_plugin.priors.protocol import Prior, domain_of
from mkrem_plugin.projectors.adoption import ProjectorLike, host_converter
from mkrem_plugin.projectors.protocol import Projector
from mkrem_plugin.projectors.vectors import outer_loop
from mkrem_plugin.threads import in_spans


class Basis:
    """A kernel that is confined to the support: `x = support * (K a)`, with its sensitivities `K' s`.

    `K` is any non-negative operator, and `None` is the identity.
    """

    def __init__(self, kernel: Projector | None, likelihood: Likelihood) -> None:
        if kernel is not None and tuple(kernel.out_shape) != likelihood.shape:
            raise InputError(
                f"the kernel makes images of shape {tuple(kernel.out_shape)}, but the projector takes "
                f"{likelihood.shape}. Resample the guide to the image's grid first."
            )
        self.kernel, self.likelihood = kernel, likelihood
        self.shape = likelihood.shape if kernel is None else tuple(kernel.in_shape)
        self._subset_sensitivities: dict[DataSubset, Array] = {}

    def __call__(self, coefficients: Array) -> Array:
        image = coefficients if self.kernel is None else self.kernel(coefficients)
        return np.asarray(as_float32(image, "the kernel's output") * self.likelihood.support)

    def adjoint(self, image: Array) -> Array:
        inside = np.multiply(image, self.likelihood.support, dtype=np.float32)
        return (
            inside if self.kernel is None else as_float32(self.kernel.adjoint(inside), "the kernel's adjoint")
        )

    def bound(self, curvature: Array | float) -> Array:
        """A diagonal that bounds `K^T diag(curvature) K`, by De Pierro's convexity argument."""
        if np.ndim(curvature) == 0:
            return np.asarray(np.float32(curvature) * self._unit_bound)
        return self.adjoint(curvature * self._row_sums)

    @cached_property
    def sensitivity(self) -> Array:
        return self.adjoint(self.likelihood.sensitivity)

    def subset_sensitivity(self, subset: DataSubset) -> Array:
        if self.kernel is None:
            return subset.sensitivity
        if subset not in self._subset_sensitivities:
            self._subset_sensitivities[subset] = self.adjoint(subset.sensitivity)
        return self._subset_sensitivities[subset]

    @cached_property
    def _row_sums(self) -> Array:
        return self(np.ones(self.shape, np.float32))

    @cached_property
    def _unit_bound(self) -> Array:
        return self.adjoint(self._row_sums)


def surrogate_minimum(
    coefficients: Array, back_projection: Array, sensitivity: Array, gradient: Array, curvature: Array
) -> Array:
    """The non-negative root `t` of `c t^2 + (s + g - c a) t - a b = 0`. Where no LOR passes, `a` stays."""
    arrays = (coefficients, back_projection, sensitivity, gradient, curvature)
    flat = (np.ascontiguousarray(each, np.float32).reshape(-1) for each in arrays)
    result = np.empty(coefficients.size, np.float32)
    in_spans(_surrogate_minimum, len(result), *flat, result, steps=4)
    return result.reshape(coefficients.shape)


@outer_loop(fastmath=False)
def _surrogate_minimum(
    first: int,
    last: int,
    coefficients: Array,
    back_projection: Array,
    sensitivity: Array,
    gradient: Array,
    curvature: Array,
    result: Array,
) -> None:
    for i in range(np.uint64(first), np.uint64(last)):
        a, c = np.float64(coefficients[i]), np.float64(curvature[i])
        constant = a * max(back_projection[i], 0.0)
        linear = np.float64(sensitivity[i]) + gradient[i] - c * a
        root = math.sqrt(linear * linear + 4 * c * constant)
        t = 2 * constant / (linear + root) if linear > 0 else (root - linear) / (2 * c)
        result[i] = t if sensitivity[i] > 0 and t < 3e38 else a


_POWER_STEPS = 5
_SAFETY = 1.5  # so few steps fall short of the largest eigenvalue


def adopt_priors(priors: Sequence[Prior], scan: Scan) -> list[Prior]:
    """A host's priors become ours, by the function that the entry-point group `mkrem.priors` names for the host."""
    adopted = []
    for prior in priors:
        convert = host_converter(type(prior), "mkrem.priors")
        adopted.append(convert(prior, scan) if convert else prior)
    return Penalty(adopted).priors


class Penalty:
    """The sum of the priors, as a function of the coefficients: `R(a) = sum R_i(a) + sum R_j(K a)`."""

    def __init__(self, priors: Sequence[Prior]) -> None:
        self.priors = list(priors)
        for prior in self.priors:
            if isinstance(prior, str):
                raise InputError(f"here a prior must be an object, such as `Pieces(...).prior({prior!r})`")
            if not isinstance(prior, Prior):
                raise InputError(f"a prior needs a `gradient` method, which {type(prior).__name__} lacks")

    def value(self, coefficients: Array, image: Array) -> float:
        """Priors that have only a gradient add nothing."""
        points = {"image": image, "coefficients": coefficients}
        return sum(float(prior(points[domain_of(prior)])) for prior in self.priors if callable(prior))

    def gradient_and_curvature(self, coefficients: Array, image: Array, basis: Basis) -> tuple[Array, Array]:
        gradient, curvature = self._sums("coefficients", coefficients)
        if any(domain_of(prior) == "image" for prior in self.priors):
            image_gradient, image_curvature = self._sums("image", image)
            gradient = gradient + basis.adjoint(image_gradient)
            curvature = curvature + basis.bound(image_curvature)
        return gradient, np.broadcast_to(np.asarray(curvature, np.float32), gradient.shape)

    def _sums(self, domain: str, point: Array) -> tuple[Array, Array | float]:
        gradient: Array = np.zeros(point.shape, np.float32)
        curvature: Array | float = 0.0
        for prior in self.priors:
            if domain_of(prior) == domain:
                own = checked_gradient(prior, point)
                gradient += own
                known = getattr(prior, "curvature", None)
                curvature = curvature + (
                    to_numpy(known(point)) if known else estimated_curvature(prior, point, own)
                )
        return gradient, curvature


def checked_gradient(prior: Prior, point: Array) -> Array:
    name = f"the gradient of {type(prior).__name__}"
    gradient = as_float32(prior.gradient(point.copy()), name, point.shape)
    if np.isnan(gradient).any():
        raise InputError(f"{name} holds NaN")
    return gradient


def estimated_curvature(prior: Prior, point: Array, gradient: Array) -> float:
    """The Hessian's largest eigenvalue, by power iteration on differences of the gradient."""
    step = 0.01 * float(np.sqrt(np.mean(np.square(point, dtype=np.float64))))
    v, eigenvalue = np.random.default_rng(0).choice([-1.0, 1.0], point.shape), 0.0
    for _ in range(_POWER_STEPS):
        if not 0 < (norm := float(np.sqrt(np.mean(v**2)))) < np.inf:
            break
        moved = np.maximum(point + step / norm * v, 0).astype(np.float32)
        v = checked_gradient(prior, moved).astype(np.float64) - gradient
        if distance := float(np.linalg.norm((moved - point).astype(np.float64))):
            eigenvalue = max(eigenvalue, float(np.linalg.norm(v)) / distance)
    return _SAFETY * eigenvalue


Update = Literal["convergent", "paper"]

_LEAST_FRACTION = 0.3
"""A guess (momentum, a subset's estimate, the paper's denominator) keeps this much of what it corrects."""
_SNAPSHOT_INTERVAL = 2  # iterations between the full passes of SVRG
_MOST_SUBSET_MOMENTUM = 0.85  # more would pile up the subsets' errors


class Algorithm(ABC):
    """An iterative reconstruction that the user may step, or run."""

    @property
    @abstractmethod
    def activity(self) -> Array: ...

    @property
    @abstractmethod
    def image(self) -> HostArray: ...

    @abstractmethod
    def subiterations(self) -> Iterator[None]: ...

    def step(self) -> None:
        """One iteration: a pass through the data."""
        for _ in self.subiterations():
            pass

    def run(
        self, iterations: int, *, callback: Callable[[Self], object] | None = None, tolerance: float = 0.0
    ) -> HostArray:
        """Do up to `iterations` more, and return the image.

        `callback(algorithm)` is called after each, and stops the run by returning `True`. The run also stops
        once an iteration changes the image by less than `tolerance` times its norm.
        """
        iterations = whole_number(iterations, "iterations", 0)
        before = self.activity.astype(np.float64) if tolerance > 0 else None
        for _ in range(iterations):
            self.step()
            if callback and callback(self) is True:
                break
            if before is not None:
                after = self.activity.astype(np.float64)
                if np.linalg.norm(after - before) <= tolerance * np.linalg.norm(after):
                    break
                before = after
        return self.image


class KernelEM(Algorithm):
    """Kernel EM with priors. It minimises `L(K a) + R(a)` over `a >= 0`, for the negative log-likelihood `L`.

    It is what the public `MKREM` runs without a guide, and that class describes the arguments.
    """

    def __init__(
        self,
        projector: ProjectorLike | Likelihood,
        prompts: ArrayLike | None = None,
        *,
        background: ArrayLike | None = None,
        additive: ArrayLike | None = None,
        multiplicative: ArrayLike | None = None,
        sensitivity: ArrayLike | None = None,
        kernel: KernelLike | None = None,
        priors: Sequence[Prior] = (),
        subsets: int = 1,
        update: Update = "convergent",
        momentum: bool = False,
        variance_reduction: bool | None = None,
        initial: ArrayLike | None = None,
        support: ArrayLike | None = None,
        post_filter: Callable[[Array], ArrayLike] | None = None,
    ) -> None:
        if update not in ("convergent", "paper"):
            raise InputError(f'update must be "convergent" or "paper", not {update!r}')
        if not isinstance(projector, Likelihood):
            scan = Scan(
                projector,
                prompts,
                background=background,
                additive=additive,
                multiplicative=multiplicative,
                sensitivity=sensitivity,
                image_shape=_image_shape(kernel, initial, support, sensitivity, *priors),
            )
            scan.require_on_grid(initial, "the initial image")
            scan.require_on_grid(support, "the support")
            projector = Likelihood(scan, subsets=subsets, support=support)
        self._likelihood, self._penalty = projector, Penalty(adopt_priors(priors, projector.scan))
        self._hybrid = kernel if isinstance(kernel, HybridKernel) else None
        self._basis = Basis(kernel.guided if isinstance(kernel, HybridKernel) else kernel, self._likelihood)
        self._update, self._momentum, self._post_filter = update, momentum, post_filter
        wanted = bool(priors) or momentum if variance_reduction is None else variance_reduction
        self._uses_svrg = wanted and len(self._likelihood.subsets) > 1
        self._coefficients = self._previous = self._first_coefficients(initial)
        self._zeros = np.zeros(self._basis.shape, np.float32)
        self._snapshot: Array | None = None  # the image of the last full pass
        self._control_variates: list[Array] = []
        self._adapted_to: Array | None = None
        self.iteration = 0
        self.history: list[float] = []

    @property
    def activity(self) -> Array:
        """`K a`: the image before any filter, always as a NumPy array."""
        return self._basis(self._coefficients)

    @property
    def image(self) -> HostArray:
        image = self.activity
        if self._post_filter:
            image = as_float32(self._post_filter(image), "the filtered image") * self._likelihood.support
        return self._likelihood.scan.host_image(image)

    @property
    def coefficients(self) -> HostArray:
        return self._likelihood.scan.host_image(self._coefficients.copy())

    def objective(self) -> float:
        """The objective now, up to a constant. It costs a projection."""
        image = self.activity
        return self._likelihood(image) + self._penalty.value(self._coefficients, image)

    def subiterations(self) -> Iterator[None]:
        """`step`, with a pause after each subset."""
        if self._hybrid and self.iteration > 0 and not self._hybrid.is_frozen(self.iteration):
            self._adapt(self._coefficients)
        if self._uses_svrg and self.iteration % _SNAPSHOT_INTERVAL == 0:
            self._take_snapshot(self.activity)
        subsets, objective = self._likelihood.subsets, 0.0
        for visited, index in enumerate(self._order()):
            point = self._extrapolated(self.iteration * len(subsets) + visited)
            image = self._basis(point)
            back_projection, log_likelihood = self._likelihood.back_projected_ratio(
                subsets[index], image, scored=True
            )
            objective += weighted_sum(subsets[index].sensitivity, image) - log_likelihood
            if visited == 0:
                objective += self._penalty.value(point, image)
            self._previous = self._coefficients
            self._coefficients = self._updated(index, point, image, back_projection)
            yield
        self.iteration += 1
        self.history.append(objective)

    def state(self) -> dict[str, Array]:
        """Plain arrays from which `restore` carries on, on an algorithm built from the same input."""
        arrays = {
            "coefficients": self._coefficients,
            "previous": self._previous,
            "history": np.array(self.history),
            "anchor": self._snapshot,
            "adapted_to": self._adapted_to,
        }
        return {name: array.copy() for name, array in arrays.items() if array is not None}

    def restore(self, state: Mapping[str, Array]) -> None:
        self._coefficients, self._previous = (
            as_float32(state[name], "the saved coefficients", self._basis.shape).copy()
            for name in ("coefficients", "previous")
        )
        self.history = [float(value) for value in state["history"]]
        self.iteration = len(self.history)
        self._snapshot, self._control_variates = state.get("anchor"), []
        if "adapted_to" in state:
            self._adapt(state["adapted_to"])

    def _first_coefficients(self, initial: ArrayLike | None) -> Array:
        seen = self._basis.sensitivity > 0
        if initial is None:
            total = float(self._basis.sensitivity.sum(dtype=np.float64))
            return np.asarray(seen * np.float32(self._likelihood.trues / total if total > 0 else 0))
        shape = self._basis.shape if to_numpy(initial).ndim else None
        coefficients = as_float32(initial, "the initial image", shape)
        require_non_negative(coefficients, "the initial image")
        return np.asarray(coefficients * seen)

    def _order(self) -> Sequence[int]:
        """The subsets of this iteration. A host's algorithm overrides it, to visit one alone."""
        count = len(self._likelihood.subsets)
        if self._uses_svrg:  # a fixed order would make a fixed error
            return list(np.random.default_rng(self.iteration).permutation(count))
        return range(count)

    def _extrapolated(self, updates: int) -> Array:
        if not self._momentum:
            return self._coefficients
        weight = min(
            updates / (updates + 3), _MOST_SUBSET_MOMENTUM if len(self._likelihood.subsets) > 1 else 1
        )
        extrapolated = self._coefficients + np.float32(weight) * (self._coefficients - self._previous)
        return np.maximum(extrapolated, np.float32(_LEAST_FRACTION) * self._coefficients, out=extrapolated)

    def _updated(self, index: int, point: Array, image: Array, back_projection: Array) -> Array:
        """The coefficients after subset `index`. A host's algorithm wraps it, to serve its callbacks."""
        subsets = self._likelihood.subsets
        if self._uses_svrg:
            back_projection = self._svrg_estimate(index, image, back_projection)
            sensitivity, weight = self._basis.sensitivity, 1.0
        elif len(subsets) > 1 and not subsets[index].counts.any():
            return point  # an empty subset would wipe the image
        else:
            back_projection = self._basis.adjoint(back_projection)
            sensitivity, weight = self._basis.subset_sensitivity(subsets[index]), 1 / len(subsets)
        if not self._penalty.priors:
            return surrogate_minimum(point, back_projection, sensitivity, self._zeros, self._zeros)
        gradient, curvature = self._penalty.gradient_and_curvature(point, image, self._basis)
        gradient, curvature = np.float32(weight) * gradient, np.float32(weight) * curvature
        if self._update == "paper":
            gradient = np.maximum(
                self._basis.adjoint(gradient), np.float32(_LEAST_FRACTION - 1) * sensitivity
            )
            curvature = np.zeros_like(gradient)
        return surrogate_minimum(point, back_projection, sensitivity, gradient, curvature)

    def _svrg_estimate(self, index: int, image: Array, back_projection: Array) -> Array:
        """The back-projected ratio of all the data, from that of one subset and its control variate."""
        if not self._control_variates and self._snapshot is not None:
            self._take_snapshot(self._snapshot)
        # Ratios fall as the image grows. Control variates that did not would make it grow without bound.
        trues = max(self._likelihood.expected_trues(image), self._snapshot_trues, 1e-300)
        control = np.float32(self._snapshot_trues / trues) * self._control_variates[index]
        estimate = self._basis.adjoint(len(self._control_variates) * back_projection + control)
        least = np.minimum(self._snapshot_back_projection, self._basis.sensitivity)
        return np.asarray(np.maximum(estimate, np.float32(_LEAST_FRACTION) * least))

    def _take_snapshot(self, image: Array) -> None:
        """The full pass of SVRG. A control variate is what a subset's back projection lacks of the whole's."""
        self._snapshot, self._control_variates = image, []
        parts = self._likelihood.map(lambda subset: self._likelihood.back_projected_ratio(subset, image)[0])
        total = np.asarray(sum(parts))
        self._snapshot_back_projection = self._basis.adjoint(total)
        self._snapshot_trues = self._likelihood.expected_trues(image)
        self._control_variates = [np.subtract(total, len(parts) * part, out=part) for part in parts]

    def _adapt(self, coefficients: Array) -> None:
        assert self._hybrid
        self._adapted_to = coefficients
        self._basis = Basis(self._hybrid.adapted(coefficients), self._likelihood)


def _image_shape(kernel: KernelLike | None, *pieces: object) -> Shape | None:
    """From whichever piece knows it, for a matrix as the projector."""
    images = (getattr(each, "shape", None) for each in pieces)
    return next((tuple(shape) for shape in (getattr(kernel, "out_shape", None), *images) if shape), None)
