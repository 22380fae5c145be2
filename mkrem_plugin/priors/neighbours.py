"""The quadratic and relative difference priors, on the 8 or 26 voxels around each voxel."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from mkrem_plugin.arrays import Array, ArrayLike, HostArray, Shape, like, to_numpy
from mkrem_plugin.errors import non_negative
from mkrem_plugin.geometry import ImageGrid
from mkrem_plugin.kernels.neighbourhood import Neighbourhood, window_offsets
from mkrem_plugin.masks import read_support
from mkrem_plugin.priors import neighbour_loops as loops
from mkrem_plugin.priors.protocol import Domain, WeightedPrior

VoxelSize = float | Sequence[float] | None

_LARGEST_CURVATURE = 1e34  # a kernel can still sum it in float32


class _Pairs:
    """The pairs of adjacent voxels in a support, and their weights."""

    def __init__(self, support: Array, voxel_size: VoxelSize) -> None:
        grid = ImageGrid(support.shape, 1.0 if voxel_size is None else to_numpy(voxel_size))
        sizes = np.array(grid.voxel_size)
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

    def __init__(
        self,
        *,
        beta: float = 1.0,
        voxel_size: VoxelSize = None,
        support: ArrayLike | None = None,
        acts_on: Domain = "image",
    ) -> None:
        super().__init__(beta, acts_on)
        self._voxel_size = voxel_size
        self._pairs = None if support is None else _Pairs(to_numpy(support).astype(bool), voxel_size)
        self.shape = self._pairs.shape if self._pairs else None

    def _sums(self, kind: int, x: ArrayLike, *constants: float) -> Array:
        image, pairs = self._read(x)
        return pairs.sums(kind, image, *constants)

    def _read(self, x: ArrayLike) -> tuple[Array, _Pairs]:
        image = self._values(x)
        if self._pairs is None or self._pairs.shape != image.shape:
            self._pairs = _Pairs(read_support(None, image.shape), self._voxel_size)
        return image, self._pairs


class QuadraticPrior(_NeighbourPrior):
    """`V(x) = beta / 2 * sum w_ij (x_i - x_j)^2`, over each pair of adjacent voxels once.

    A voxel has 8 neighbours in 2-D and 26 in 3-D. `w_ij` is a voxel's side along the first axis, over the
    distance between the two centres.

    `beta` is in counts over the square of the image's unit.

    Args:
        voxel_size: One size, or one for each axis. By default voxels are cubes.
        support: A boolean image. Only pairs inside it count.

    Examples:
        >>> from mkrem_plugin import QuadraticPrior
        >>> QuadraticPrior(beta=3)(np.array([[5.0, 1.0]]))  # 3 / 2 * (5 - 1)^2
        24.0
    """

    def __call__(self, x: ArrayLike, /) -> float:
        return 0.25 * self.beta * float(self._sums(loops.SQUARE, x).sum(dtype=np.float64))

    def gradient(self, x: ArrayLike, /) -> HostArray:
        return like(self.beta * self._sums(loops.DIFFERENCE, x), x)

    def hessian_diagonal(self, x: ArrayLike, /) -> HostArray:
        image, pairs = self._read(x)
        return like(np.multiply(self.beta, pairs.total_weights, dtype=image.dtype), x)

    def curvature(self, x: ArrayLike, /) -> HostArray:
        return 2 * self.hessian_diagonal(x)


class RelativeDifferencePrior(_NeighbourPrior):
    """`V(x) = beta * sum w_ij (x_i - x_j)^2 / (x_i + x_j + gamma |x_i - x_j| + epsilon)` (Nuyts et al., 2002).

    The pairs and weights are those of `QuadraticPrior`. In `x_i + x_j`, a negative value counts by its size.

    `beta` is in counts over the image's unit.

    Args:
        gamma: The larger, the less edges are smoothed.
        epsilon: In the image's units. About a hundredth of the mean activity lets cold regions converge faster.

    Examples:
        >>> from mkrem_plugin import RelativeDifferencePrior
        >>> RelativeDifferencePrior(beta=1, gamma=2)(np.array([[3.0, 1.0]]))  # 2^2 / (3 + 1 + 2 * 2)
        0.5
    """

    def __init__(
        self,
        *,
        beta: float = 1.0,
        gamma: float = 2.0,
        epsilon: float = 0.0,
        voxel_size: VoxelSize = None,
        support: ArrayLike | None = None,
        acts_on: Domain = "image",
    ) -> None:
        super().__init__(beta=beta, voxel_size=voxel_size, support=support, acts_on=acts_on)
        self.gamma, self.epsilon = non_negative(gamma, "gamma"), non_negative(epsilon, "epsilon")

    def __call__(self, x: ArrayLike, /) -> float:
        sums = self._sums(loops.RELATIVE_VALUE, x, self.gamma, self.epsilon)
        return 0.5 * self.beta * float(sums.sum(dtype=np.float64))

    def gradient(self, x: ArrayLike, /) -> HostArray:
        return like(self.beta * self._sums(loops.RELATIVE_SLOPE, x, self.gamma, self.epsilon), x)

    def hessian_diagonal(self, x: ArrayLike, /) -> HostArray:
        return self._second_order(loops.RELATIVE_DIAGONAL, x)

    def curvature(self, x: ArrayLike, /) -> HostArray:
        """It bounds the Hessian at `x`, and keeps a step from going past halfway to the neighbours."""
        return self._second_order(loops.RELATIVE_BOUND, x)

    def _second_order(self, kind: int, x: ArrayLike) -> HostArray:
        sums = self._sums(kind, x, self.gamma, self.epsilon)
        return like(self.beta * np.minimum(sums, _LARGEST_CURVATURE / max(self.beta, 1.0)), x)
