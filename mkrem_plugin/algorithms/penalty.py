"""The sum of the priors, as a function of the coefficients."""

from collections.abc import Sequence

import numpy as np

from mkrem_plugin.algorithms.basis import Basis
from mkrem_plugin.arrays import Array, as_float32, to_numpy
from mkrem_plugin.errors import InputError
from mkrem_plugin.priors.protocol import Prior, domain_of

_POWER_STEPS = 5
_SAFETY = 1.5  # so few steps fall short of the largest eigenvalue


class Penalty:
    """Priors on the image reach the coefficients through the kernel's transpose."""

    def __init__(self, priors: Sequence[Prior]) -> None:
        self.priors = list(priors)
        for prior in self.priors:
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
    size = 0.01 * float(np.sqrt(np.mean(np.square(point, dtype=np.float64))))
    direction = np.random.default_rng(0).choice([-1.0, 1.0], point.shape)
    largest = 0.0
    for _ in range(_POWER_STEPS):
        length = float(np.sqrt(np.mean(direction**2)))
        if not 0 < length < np.inf:
            break
        moved = np.maximum(point + size / length * direction, 0).astype(np.float32)
        distance = float(np.linalg.norm((moved - point).astype(np.float64)))
        direction = checked_gradient(prior, moved).astype(np.float64) - gradient
        if distance > 0:
            largest = max(largest, float(np.linalg.norm(direction)) / distance)
    return _SAFETY * largest
