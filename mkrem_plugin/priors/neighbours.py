"""The priors on pairs of nearby voxels: the quadratic prior, the relative difference prior, and Bowsher's."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numba import njit, uint64
from scipy import sparse

from mkrem_plugin.arrays import Array, ArrayLike, HostArray, Shape, is_volume, like, to_numpy
from mkrem_plugin.errors import non_negative, whole_number
from mkrem_plugin.geometry import ImageGrid
from mkrem_plugin.guides import GuideLike, read_guides
from mkrem_plugin.images import read_support
from mkrem_plugin.kernels.neighbourhood import BLOCK, Neighbourhood, multiply, similar_pairs, window_offsets
from mkrem_plugin.priors.protocol import Domain, WeightedPrior
from mkrem_plugin.threads import in_spans

WEIGHT, DIFFERENCE, SQUARE, RELATIVE_VALUE, RELATIVE_GRADIENT, RELATIVE_BOUND, RELATIVE_DIAGONAL = range(7)

_ZERO, _ONE, _TWO = np.float32(0), np.float32(1), np.float32(2)  # Python's numbers would widen float32
_LEAST_DENOMINATOR = np.float32(1e-33)  # its inverse, summed over a window, still fits float32


@njit(inline="always", error_model="numpy")
def _term(
    kind: int, own: np.float32, other: np.float32, gamma: np.float32, epsilon: np.float32
) -> np.float32:
    step = own - other
    if kind == WEIGHT:
        return _ONE
    if kind == DIFFERENCE:
        return step
    if kind == SQUARE:
        return step * step
    # Only ratios are squared, so that neither tiny nor huge values leave the range of float32.
    inverse = _ONE / max(abs(own) + abs(other) + gamma * abs(step) + epsilon, _LEAST_DENOMINATOR)
    ratio = step * inverse
    if kind == RELATIVE_VALUE:
        return ratio * step
    outward = ratio if own >= _ZERO else -ratio
    stiffness = _TWO - outward - gamma * abs(ratio)
    if kind == RELATIVE_GRADIENT:
        return ratio * stiffness
    if kind == RELATIVE_BOUND:
        return _TWO * inverse * (stiffness + max(_ONE - gamma, _ZERO) * abs(ratio))
    return _TWO * inverse * (stiffness - _ONE) * (stiffness - _ONE)


def neighbour_sums(
    kind: int,
    values: Array,
    inside: Array,
    blocks: Array,
    shifts: Array,
    weights: Array,
    gamma: np.float32,
    epsilon: np.float32,
) -> Array:
    """`sum_j weights_j * term(values_i, values_j)` over the neighbours `j` that are `inside`."""
    result = np.zeros_like(values)
    arguments = kind, values, inside, blocks, shifts, weights, gamma, epsilon, result
    in_spans(_neighbour_sums, len(blocks), *arguments, steps=BLOCK * len(shifts))
    return result


@njit(nogil=True, fastmath={"contract", "nsz"}, error_model="numpy", cache=True)
def _neighbour_sums(
    first: int,
    last: int,
    kind: int,
    values: Array,
    inside: Array,
    blocks: Array,
    shifts: Array,
    weights: Array,
    gamma: np.float32,
    epsilon: np.float32,
    result: Array,
) -> None:
    total = np.empty(BLOCK, values.dtype)
    for block in range(first, last):
        here = uint64(blocks[block])
        total[:] = 0
        for neighbour in range(len(shifts)):
            there, weight = uint64(blocks[block] + shifts[neighbour]), weights[neighbour]
            for i in range(uint64(BLOCK)):
                term = _term(kind, values[here + i], values[there + i], gamma, epsilon)
                total[i] += weight * inside[there + i] * term
        for i in range(uint64(BLOCK)):
            result[here + i] = total[i]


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
        return self.sums(WEIGHT, np.zeros(self.shape))

    def sums(self, kind: int, image: Array, gamma: float = 0.0, epsilon: float = 0.0) -> Array:
        window, number = self._window, image.dtype.type
        neighbours = window.blocks, window.shifts[1:], self._weights.astype(number)
        return window.unflatten(
            neighbour_sums(
                kind, window.flatten(image), self._inside, *neighbours, number(gamma), number(epsilon)
            )
        )


class _NeighbourPrior(WeightedPrior):
    """A prior on adjacent voxels. Without a support, it serves images of any shape."""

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
    """The quadratic prior: `V(x) = beta / 2 * sum w_ij (x_i - x_j)^2`, over each pair of adjacent voxels once.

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
        return 0.25 * self.beta * float(self._sums(SQUARE, x).sum(dtype=np.float64))

    def gradient(self, x: ArrayLike, /) -> HostArray:
        return like(self.beta * self._sums(DIFFERENCE, x), x)

    def hessian_diagonal(self, x: ArrayLike, /) -> HostArray:
        image, pairs = self._read(x)
        return like(np.multiply(self.beta, pairs.total_weights, dtype=image.dtype), x)

    def curvature(self, x: ArrayLike, /) -> HostArray:
        return 2 * self.hessian_diagonal(x)


class RelativeDifferencePrior(_NeighbourPrior):
    """The relative difference prior (Nuyts et al., 2002).

    `V(x) = beta * sum w_ij (x_i - x_j)^2 / (x_i + x_j + gamma |x_i - x_j| + epsilon)`.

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
        sums = self._sums(RELATIVE_VALUE, x, self.gamma, self.epsilon)
        return 0.5 * self.beta * float(sums.sum(dtype=np.float64))

    def gradient(self, x: ArrayLike, /) -> HostArray:
        return like(self.beta * self._sums(RELATIVE_GRADIENT, x, self.gamma, self.epsilon), x)

    def hessian_diagonal(self, x: ArrayLike, /) -> HostArray:
        return self._second_order(RELATIVE_DIAGONAL, x)

    def curvature(self, x: ArrayLike, /) -> HostArray:
        """It bounds the Hessian at `x`, and keeps a step from going past halfway to the neighbours."""
        return self._second_order(RELATIVE_BOUND, x)

    def _second_order(self, kind: int, x: ArrayLike) -> HostArray:
        sums = self._sums(kind, x, self.gamma, self.epsilon)
        return like(self.beta * np.minimum(sums, _LARGEST_CURVATURE / max(self.beta, 1.0)), x)


class BowsherPrior(WeightedPrior):
    """Bowsher's prior: each voxel `i` is pulled toward the neighbours `B_i` that are most like it in the guide.

    Its value is `V(x) = beta / 4 * sum_i sum_{j in B_i} (x_i - x_j)^2`.

    The default, asymmetric form (Vunckx and Nuyts, 2010) takes `beta * sum_{j in B_i} (x_i - x_j)` as its
    `gradient`: a voxel is not pulled by those that chose it. That keeps edges better, but it is the gradient of
    no function unless all choices are mutual. An algorithm then seeks a fixed point, and `V` need not fall.
    With `symmetric=True` the gradient is exactly that of `V`.

    `beta` is in counts over the square of the image's unit.

    Args:
        guide: One 2-D or 3-D image, or a list.
        neighbors: The size of `B_i`: by default 4 in 2-D and 6 in 3-D. Of equally similar voxels the nearest win.
        window: The side of the neighbourhood to choose from: by default 5 in 2-D and 3 in 3-D.
        support: A boolean image. Voxels outside it neither choose nor are chosen.

    Examples:
        >>> from mkrem_plugin import BowsherPrior
        >>> guide = np.array([[1.0, 1.0, 2.0, 2.0]])
        >>> prior = BowsherPrior(guide, neighbors=1)
        >>> prior.gradient(np.array([[1.0, 2.0, 9.0, 9.0]]))  # the step at the guide's edge is free
        array([[-1.,  1.,  0.,  0.]])
    """

    def __init__(
        self,
        guide: GuideLike,
        *,
        beta: float = 1.0,
        neighbors: int | None = None,
        window: int | Sequence[int] | None = None,
        symmetric: bool = False,
        support: ArrayLike | None = None,
        acts_on: Domain = "image",
    ) -> None:
        super().__init__(beta, acts_on)
        features = np.stack([each.image for each in read_guides(guide)])
        self.shape: Shape = features.shape[1:]
        self.symmetric = symmetric
        usual_neighbors, usual_window = (6, 3) if is_volume(self.shape) else (4, 5)
        count = whole_number(usual_neighbors if neighbors is None else neighbors, "neighbors")
        offsets = window_offsets(usual_window if window is None else window, self.shape)
        self._support = read_support(support, self.shape)
        choices = _choices(features, self._support, _in_opposite_pairs(offsets), count)
        self._weights = (choices + choices.T) * np.float32(0.5) if symmetric else choices
        self._totals = multiply(self._weights, np.ones(choices.shape[0], np.float32))

    def __call__(self, x: ArrayLike, /) -> float:
        values = self._inside(x).astype(np.float64)
        squares = values**2
        cross = multiply(self._weights, squares) - 2 * values * multiply(self._weights, values)
        return 0.25 * self.beta * max(float(np.sum(self._totals * squares + cross)), 0.0)

    def gradient(self, x: ArrayLike, /) -> HostArray:
        values = self._inside(x)
        return self._image(self._totals * values - multiply(self._weights, values), x)

    def hessian_diagonal(self, x: ArrayLike, /) -> HostArray:
        return self._image(self._totals.astype(self._values(x).dtype), x)

    def curvature(self, x: ArrayLike, /) -> HostArray:
        return 2 * self.hessian_diagonal(x)

    def _inside(self, x: ArrayLike) -> Array:
        return np.asarray(self._values(x)[self._support])

    def _image(self, values: Array, template: ArrayLike) -> HostArray:
        image = np.zeros(self.shape, values.dtype)
        image[self._support] = self.beta * values
        return like(image, template)


def _in_opposite_pairs(offsets: Array) -> Array:
    """Ties go to the earlier offset. Where the guide is flat, a one-sided choice would make the image drift."""
    rows = offsets.tolist()
    return np.array(sorted(rows, key=lambda row: (np.dot(row, row), max(row, [-step for step in row]))))


def _choices(features: Array, support: Array, offsets: Array, count: int) -> sparse.csr_array:
    """A 1 for each voxel's chosen neighbours. The voxel itself always comes first, and is dropped."""
    rows, columns, _ = similar_pairs(features, support, offsets, count + 1)
    others = rows != columns
    ones = np.ones(int(others.sum()), np.float32)
    return sparse.csr_array((ones, (rows[others], columns[others])), shape=(int(support.sum()),) * 2)
