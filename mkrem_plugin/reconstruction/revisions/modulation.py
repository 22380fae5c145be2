"""The second stage: the first's image times a smooth factor.

Strong priors give the first stage little noise, but even out uptake that differs between regions which look
alike. The factor gives those differences back, and has too few degrees of freedom to bring the noise with them.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mkrem_plugin.arrays import Array
from mkrem_plugin.errors import InputError
from mkrem_plugin.guides.guide import Guide
from mkrem_plugin.kernels import GaussianKernel, Kernel, KernelSum
from mkrem_plugin.projectors.protocol import Projector
from mkrem_plugin.reconstruction.problem import Problem
from mkrem_plugin.reconstruction.settings import Scale


class Modulated:
    """A fixed image times what a kernel makes."""

    def __init__(self, image: Array, kernel: Projector) -> None:
        self._image, self._kernel = image, kernel
        self.in_shape, self.out_shape = kernel.in_shape, kernel.out_shape

    def __call__(self, coefficients: Array) -> Array:
        return np.asarray(self._image * self._kernel(coefficients))

    def adjoint(self, image: Array) -> Array:
        return np.asarray(self._kernel.adjoint(self._image * image))


@dataclass(frozen=True)
class NearOne:
    """`beta / 2 * |a - 1|^2` over the support."""

    beta: float
    support: Array
    acts_on = "coefficients"

    def __call__(self, a: Array, /) -> float:
        return 0.5 * self.beta * float(np.sum(np.square(a[self.support] - 1), dtype=np.float64))

    def gradient(self, a: Array, /) -> Array:
        return np.asarray(self.beta * (a - 1) * self.support)

    def curvature(self, a: Array, /) -> float:
        return self.beta


def factor_kernel(scales: Sequence[Scale], problem: Problem) -> Kernel:
    return KernelSum([(scale.weight, _scale_kernel(scale, problem)) for scale in scales])


def _scale_kernel(scale: Scale, problem: Problem) -> Kernel:
    if len(scale.sigma) != len(problem.guides):
        raise InputError(f"a refinement scale has {len(scale.sigma)} widths for {len(problem.guides)} guides")
    used = [
        (guide, width) for guide, width in zip(problem.guides, scale.sigma, strict=True) if width is not None
    ]
    guides, sigma = zip(*used or [(Guide(np.zeros(problem.body.shape, np.float32), 0.0), 1.0)], strict=True)
    window = [2 * math.floor(scale.radius / size + 0.5) + 1 for size in problem.voxel_size]
    samples = problem.constants.most_refinement_neighbours
    return GaussianKernel(guides, window=window, sigma=sigma, samples=samples, support=problem.support)
