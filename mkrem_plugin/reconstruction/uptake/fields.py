"""The smooth fields `u`: the logarithm of each tissue class's uptake, at the knots of cubic B-splines."""

import math
from collections.abc import Sequence

import numpy as np

from mkrem_plugin.arrays import Array, Shape
from mkrem_plugin.parameters import Parameters
from mkrem_plugin.separable import Separable, cosine_transform, cubic_splines, gaussian_gains, wavenumbers

CLASSES = 4
CLASS_OF_SHADE = np.array([0, 1, 2, 3, 3, 3])
"""The brain's three shades have a field each, and all outside it share one."""


class Lattice:
    """Knots that span a grid. `splines` takes their values to its voxels, and `transform` to cosine coefficients."""

    def __init__(self, shape: Shape, voxel_size: Sequence[float]) -> None:
        self._grid, self._extent = shape, np.multiply(shape, voxel_size)
        self.spacing = tuple(max(Parameters.knot_spacing, size) for size in voxel_size)
        self.splines = self.splines_on(shape)
        self.shape = self.splines.transposed.out_shape
        self.transform, self.wavenumbers = cosine_transform(self.shape), wavenumbers(self.shape, self.spacing)

    def splines_on(self, shape: Shape) -> Separable:
        """For any grid that fills the same space."""
        return cubic_splines(shape, self._extent, self.spacing, self._grid)


class FieldPrior:
    """`u' C^-1 u / 2`. At each frequency `C = shared * b b' + diag(own)`, where `b` marks the brain's classes.

    A field has the same variance in every octave, and the shared one more at longer wavelengths.
    A class's mean is free. In the brain, next to nothing is finer than a FWHM of `finest` mm.
    """

    _IS_BRAIN = np.array([1, 1, 1, 0], np.float32)

    def __init__(self, lattice: Lattice, weight: float, finest: float = 0.0) -> None:
        self._finest = finest
        steps = [step for step, knots in zip(lattice.spacing, lattice.shape, strict=True) if knots > 1]
        self._dimensions = len(steps)
        self._density = math.prod(math.pi / step for step in steps) / (math.pi / 2 * math.log(2) * weight)
        deviations = (
            Parameters.field_deviation,
            Parameters.grey_deviation,
            Parameters.field_deviation,
            Parameters.outside_deviation,
        )
        self._variances = np.square(deviations, dtype=np.float32)
        own, shared = self._spectra(np.maximum(lattice.wavenumbers, 1e-3))
        self._precision = 1 / own
        self._along = self._IS_BRAIN[:, None, None, None] * self._precision
        self._gain = 1 / (1 / shared + self._along.sum(axis=0))

    def gradient(self, coefficients: Array) -> Array:
        """`C^-1 u`, by the formula of Sherman and Morrison."""
        shared = self._gain * np.einsum("k...,k...", self._along, coefficients)
        return np.asarray(self._precision * coefficients - self._along * shared)

    def precision_at(self, wavenumber: float) -> Array:
        """`C^-1` at one frequency."""
        own, shared = self._spectra(np.array(wavenumber))
        return np.linalg.inv(shared * np.outer(self._IS_BRAIN, self._IS_BRAIN) + np.diag(own))

    def _spectra(self, numbers: Array) -> tuple[Array, Array]:
        octave = self._density / numbers**self._dimensions
        growth = (Parameters.shared_wavenumber / numbers) ** Parameters.shared_slope
        in_brain = octave * np.maximum(gaussian_gains(numbers, self._finest) ** 2, 1e-3)
        own = np.stack([in_brain, in_brain, in_brain, octave]).T * self._variances
        return np.ascontiguousarray(own.T), Parameters.field_deviation**2 * in_brain * growth
