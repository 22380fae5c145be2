"""The terms that are added to the template: each is a fixed image times a smooth field with a prior."""

from collections.abc import Callable

import numpy as np

from mkrem_plugin.arrays import Array
from mkrem_plugin.reconstruction.pet_only.curvature import Curvature
from mkrem_plugin.reconstruction.pet_only.separable import Lattice, cosine_transform, frequencies

_LEAST_VARIANCE = 1e-6
_MOST_MEASURED = 0.99  # the preconditioner divides by what is left of 1
_ANCHOR = (
    0.1  # the precision of an edge field's values; it only keeps them from drifting where there are no counts
)
_STEP_MM = 2.0  # a step is the change over this distance


class Field:
    """`basis * lattice(c)`, with the penalty `sum(c ** 2 / variance) / 2`.

    `variance` is one number, or a function that gives an image of it from the change to the template so far.
    """

    def __init__(
        self, basis: Array, lattice: Lattice, curvature: Curvature, variance: float | Callable[[Array], Array]
    ) -> None:
        self._basis, self._lattice, self._variance = basis.astype(np.float32), lattice, variance
        self.shape, self._transform = lattice.shape, cosine_transform(lattice.shape)
        spectrum = curvature.spectrum_on(lattice, self._transform)
        self._diagonal = lattice.mean((self._basis * curvature.weights) ** 2) * spectrum.mean()
        self._spectrum = spectrum / max(spectrum.mean(), np.float32(1e-30))

    def __call__(self, values: Array) -> Array:
        return np.asarray(self._basis * self._lattice(values))

    def adjoint(self, image: Array) -> Array:
        return self._lattice.adjoint(self._basis * image)

    def adapt(self, values: Array, change: Array) -> None:
        """Set the prior for the next steps, from the field's `values` and the whole `change` to the template."""
        variance = self._lattice.mean(self._variance(change)) if callable(self._variance) else self._variance
        self._precision = 1 / np.maximum(variance, _LEAST_VARIANCE, dtype=np.float32)
        total = self._precision + self._diagonal
        measured = self._diagonal / total
        typical = min(float(np.sum(measured**2) / max(measured.sum(), 1e-30)), _MOST_MEASURED)
        self._scale, self._filter = total**-0.5, 1 / (1 - typical + typical * self._spectrum)

    def penalty_gradient(self, values: Array) -> Array:
        return np.asarray(self._precision * values)

    def preconditioned(self, gradient: Array) -> Array:
        """Roughly the inverse Hessian times the gradient."""
        filtered = self._transform.adjoint(self._filter * self._transform(self._scale * gradient))
        return np.asarray(self._scale * filtered)


class EdgeField(Field):
    """A field whose penalty is on its steps, and which gives way where they are large: so it keeps an outline.

    The steps `t` around a node have the variance `step ** 2 * (1 + (t / knee) ** 2) ** power`.
    """

    def __init__(
        self, basis: Array, lattice: Lattice, curvature: Curvature, step: float, knee: float, power: float
    ) -> None:
        super().__init__(basis, lattice, curvature, 1 / _ANCHOR)
        self._knee, self._power = knee, power
        spacing = [each / _STEP_MM for each in lattice.spacing]
        self._per_step = {axis: each**-2 for axis, each in enumerate(spacing) if self.shape[axis] > 1}
        self._stiffness = float(np.prod([spacing[axis] for axis in self._per_step])) / step**2
        along = frequencies(self.shape, np.ones(len(spacing)).tolist())
        laplacian = sum(weight * (2 - 2 * np.cos(along[axis])) for axis, weight in self._per_step.items())
        measured = self._diagonal[self._diagonal > 0]
        self._typical = float(np.median(measured)) if measured.size else 0.0
        self._filter = (1 / (self._typical * self._spectrum + self._stiffness * laplacian + _ANCHOR)).astype(
            np.float32
        )

    def adapt(self, values: Array, change: Array) -> None:
        squares = np.zeros_like(values)
        for axis, weight in self._per_step.items():
            steps = weight / 2 * np.diff(values, axis=axis) ** 2
            for side in _sides(squares, axis):
                side += steps
        stiffness = self._stiffness * (1 + squares / self._knee**2) ** -self._power
        self._links = {
            axis: weight / 2 * np.add(*_sides(stiffness, axis)) for axis, weight in self._per_step.items()
        }
        self._scale = np.sqrt((3 * self._typical + self._stiffness) / (3 * self._diagonal + stiffness))

    def penalty_gradient(self, values: Array) -> Array:
        gradient = _ANCHOR * values
        for axis, links in self._links.items():
            pull = links * np.diff(values, axis=axis)
            lower, upper = _sides(gradient, axis)
            lower -= pull
            upper += pull
        return gradient


def _sides(values: Array, axis: int) -> tuple[Array, Array]:
    """Views of the lower and the upper node of each link along an axis."""
    before = (slice(None),) * axis
    return values[(*before, slice(None, -1))], values[(*before, slice(1, None))]
