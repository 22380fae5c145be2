"""A kernel confined to the support, with the products that the loop needs again and again."""

from functools import cached_property

import numpy as np

from mkrem_plugin.arrays import Array, as_float32
from mkrem_plugin.errors import InputError
from mkrem_plugin.model.likelihood import DataSubset, Likelihood
from mkrem_plugin.projectors.protocol import Projector


class Basis:
    """`x = support * (K a)`, for any non-negative operator `K`. `None` is the identity."""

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
