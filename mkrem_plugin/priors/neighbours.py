"""The quadratic and relative difference priors, on the 8 or 26 voxels around each voxel."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from mkrem_plugin.arrays import Array, Shape, as_floats, like, to_numpy
from mkrem_plugin.errors import non_negative
from mkrem_plugin.geometry import ImageGrid
from mkrem_plugin.kernels.neighbourhood import Neighbourhood, window_offsets
from mkrem_plugin.masks import read_support
from mkrem_plugin.priors import neighbour_loops as loops
from mkrem_plugin.priors.protocol import Domain, WeightedPrior, checked_domain

VoxelSize = float | Sequence[float] | None

_LARGEST_CURVATURE = 1e34  # a kernel can still sum it in float32


class _Pairs:
    """The pairs of adjacent voxels in a support, and their weights."""

    def __init__(self, support: Array, voxel_size: VoxelSize) -> None:
        sizes = np.array(
            ImageGrid(support.shape, 1.0 if voxel_size is None else to_numpy(voxel_size)).voxel_size
        )
        offsets = window_offsets(3, support.shape)
        self.shape: Shape = support.shape
        self._window = Neighbourhood(support, offsets)
        self._inside = self._window.inside.astype(np.float32)
        self._weights = sizes[0] / np.linalg.norm(offsets[1:] * sizes, axis=1)

    @cached_property
    def total_weights(self) -> Array:
        return self.sums(loops.WEIGHT, np.zeros(self.shape))

    def sums(self, kind: int, image: Array, gamma: float = 0.0, epsilon: float = 0.0) -> Array:
        window, number = self._window, image.dtype.type
        neighbours = window.blocks, window.shifts[1:], self._weights.astype(number)
        return window.unflatten(
            loops.neighbour_sums(
                kind, window.flatten(image), self._inside, *neighbours, number(gamma), number(epsilon)
            )
        )


class _NeighbourPrior(WeightedPrior):
    """Without a support, it serves images of any shape."""

    def __init__(self, beta: float, voxel_size: VoxelSize, support: Any, acts_on: Domain) -> None:
        self.beta, self.acts_on = non_negative(beta, "beta"), checked_domain(acts_on)
        self._voxel_size = voxel_size
        self._pairs = None if support is None else _Pairs(to_numpy(support).astype(bool), voxel_size)
        self.shape = self._pairs.shape if self._pairs else None

    def _sums(self, kind: int, x: Any, *constants: float) -> Array:
        image, pairs = self._read(x)
        return pairs.sums(kind, image, *constants)

    def _read(self, x: Any) -> tuple[Array, _Pairs]:
        image = as_floats(x, "the prior's input", self.shape)
        if self._pairs is None or self._pairs.shape != image.shape:
            self._pairs = _Pairs(read_support(None, image.shape), self._voxel_size)
        return image, self._pairs


class QuadraticPrior(_NeighbourPrior):
    """`V(x) = beta / 2 * sum w_ij (x_i - x_j)^2`, over each pair of adjacent voxels once.

    A voxel has 8 neighbours in 2-D and 26 in 3-D. `w_ij` is a voxel's side along the first axis, over the
    distance between the two centres.

    Args:
        voxel_size: One size, or one for each axis. By default voxels are cubes.
        support: A boolean image. Only pairs inside it count.
    """

    def __init__(
        self,
        *,
        beta: float = 1.0,
        voxel_size: VoxelSize = None,
        support: Any = None,
        acts_on: Domain = "image",
    ) -> None:
        super().__init__(beta, voxel_size, support, acts_on)

    def __call__(self, x: Any, /) -> float:
        return 0.25 * self.beta * float(self._sums(loops.SQUARE, x).sum(dtype=np.float64))

    def gradient(self, x: Any, /) -> Any:
        return like(self.beta * self._sums(loops.DIFFERENCE, x), x)

    def hessian_diagonal(self, x: Any, /) -> Any:
        image, pairs = self._read(x)
        return like(np.multiply(self.beta, pairs.total_weights, dtype=image.dtype), x)

    def curvature(self, x: Any, /) -> Any:
        return 2 * self.hessian_diagonal(x)


class RelativeDifferencePrior(_NeighbourPrior):
    """`V(x) = beta * sum w_ij (x_i - x_j)^2 / (x_i + x_j + gamma |x_i - x_j| + epsilon)` (Nuyts et al., 2002).

    The pairs and weights are those of `QuadraticPrior`. In `x_i + x_j`, a negative value counts by its size.

    Args:
        gamma: The larger, the less edges are smoothed.
        epsilon: In the image's units. About a hundredth of the mean activity lets cold regions converge faster.
    """

    def __init__(
        self,
        *,
        beta: float = 1.0,
        gamma: float = 2.0,
        epsilon: float = 0.0,
        voxel_size: VoxelSize = None,
        support: Any = None,
        acts_on: Domain = "image",
    ) -> None:
        super().__init__(beta, voxel_size, support, acts_on)
        self.gamma, self.epsilon = non_negative(gamma, "gamma"), non_negative(epsilon, "epsilon")

    def __call__(self, x: Any, /) -> float:
        sums = self._sums(loops.RELATIVE_VALUE, x, self.gamma, self.epsilon)
        return 0.5 * self.beta * float(sums.sum(dtype=np.float64))

    def gradient(self, x: Any, /) -> Any:
        return like(self.beta * self._sums(loops.RELATIVE_SLOPE, x, self.gamma, self.epsilon), x)

    def hessian_diagonal(self, x: Any, /) -> Any:
        return self._second_order(loops.RELATIVE_DIAGONAL, x)

    def curvature(self, x: Any, /) -> Any:
        """It bounds the Hessian at `x`, and keeps a step from going past halfway to the neighbours."""
        return self._second_order(loops.RELATIVE_BOUND, x)

    def _second_order(self, kind: int, x: Any) -> Any:
        sums = self._sums(kind, x, self.gamma, self.epsilon)
        return like(self.beta * np.minimum(sums, _LARGEST_CURVATURE / max(self.beta, 1.0)), x)
