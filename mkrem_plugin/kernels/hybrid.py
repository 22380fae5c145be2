"""The kernel of hybrid KEM, which also follows the PET estimate."""

import math
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from mkrem_plugin.arrays import Array, ArrayLike
from mkrem_plugin.errors import InputError
from mkrem_plugin.guides.guide import Guide, GuideLike, read_guides
from mkrem_plugin.kernels.guided import GaussianKernel
from mkrem_plugin.projectors.protocol import Projector

_COLD = 0.05  # of the typical coefficient; relative differences below it are noise


class HybridKernel:
    """A Gaussian kernel on the guide and on the logarithm of the coefficients (after Deidda et al., 2019).

    `MKREM` rebuilds it from its coefficients before each iteration but the first.

    `GaussianKernel`'s weights are multiplied by `exp(-(p_i - p_j)^2 / (2 pet_sigma^2))`, with `p = log(a / m + 0.05)`
    and the typical coefficient `m = sum(a^2) / sum(a)`.

    Args:
        pet_sigma: The width for relative differences between coefficients.
        freeze_after: The kernel of this iteration is kept for all later ones. By default it never freezes.

    The other arguments are `GaussianKernel`'s.

    Examples:
        >>> from mkrem_plugin import HybridKernel
        >>> coefficients = np.array([[1.0, 1.0, 50.0]])  # a hot voxel that the flat guide lacks
        >>> kernel = HybridKernel(np.ones((1, 3)), window=3).adapted(coefficients)
        >>> kernel(coefficients).round(2)
        array([[ 1.,  1., 50.]])
    """

    def __init__(
        self,
        guide: GuideLike,
        *,
        window: int | Sequence[int] | None = None,
        sigma: float | Sequence[float] | None = None,
        pet_sigma: float = 0.5,
        freeze_after: int | None = None,
        support: ArrayLike | None = None,
    ) -> None:
        if not 0 < pet_sigma < math.inf or (freeze_after is not None and freeze_after < 1):
            raise InputError(
                f"pet_sigma and freeze_after must be positive, not {pet_sigma} and {freeze_after}"
            )
        self._guides, self._window, self._support = read_guides(guide), window, support
        self.pet_sigma, self.freeze_after = pet_sigma, freeze_after
        self.guided = GaussianKernel(self._guides, window=window, sigma=sigma, support=support)
        self.in_shape = self.out_shape = self.guided.in_shape

    def is_frozen(self, finished_iterations: int) -> bool:
        return self.freeze_after is not None and finished_iterations >= self.freeze_after

    def adapted(self, coefficients: Array) -> GaussianKernel:
        values = coefficients.astype(np.float64)
        if not values.any():
            return self.guided
        typical = np.sum(values**2) / np.sum(values)
        feature = Guide(np.log(values / typical + _COLD).astype(np.float32), 0.0)
        sigma = (*self.guided.sigma, self.pet_sigma)
        return GaussianKernel(
            [*self._guides, feature], window=self._window, sigma=sigma, support=self._support
        )


KernelLike: TypeAlias = Projector | HybridKernel
"""What `MKREM` takes as its kernel: any non-negative operator with a projector's four members, or a hybrid one."""
