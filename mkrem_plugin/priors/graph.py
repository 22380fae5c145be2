"""The graph Laplacian prior. Its graph joins small groups of like voxels, so that it needs no search for neighbours."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
from scipy import ndimage

from mkrem_plugin.arrays import Array, ArrayLike, HostArray, Shape, is_volume, like
from mkrem_plugin.errors import InputError, whole_number
from mkrem_plugin.geometry import ImageGrid
from mkrem_plugin.guides import Guide, GuideLike, body_depth, read_guides
from mkrem_plugin.images import read_support
from mkrem_plugin.kernels.guided import patch_features
from mkrem_plugin.priors.protocol import Domain, WeightedPrior
from mkrem_plugin.projectors.vectors import outer_loop, uint64
from mkrem_plugin.threads import in_parallel, in_spans

_SURROUNDINGS = ((5.0, 0.15), (16.0, 0.3))  # the width of a Gaussian in mm, and the weight of its mean
_EDGE_WEIGHT = 0.8
_DEPTH_WEIGHT, _DEPTH_MM = 0.5, 20.0
_POSITION_PER_MM = 0.0003
_PATCH_COMPONENTS = 9  # each feature takes a share of a cell's 64-bit key


def context_features(guides: Sequence[Guide], voxel_size: Sequence[float], support: Array) -> Array:
    """`[voxel, feature]`: each guide's value, edge strength and surroundings; depth in the body; and position.

    Surroundings and depth keep apart tissues that look alike, such as scalp and grey matter.
    """
    features = []
    for guide in guides:
        features += [guide.image, _EDGE_WEIGHT * ndimage.gaussian_gradient_magnitude(guide.image, 0.6)]
        for width, weight in _SURROUNDINGS:
            features.append(
                weight * ndimage.gaussian_filter(guide.image, np.divide(width, voxel_size), truncate=3)
            )
    depth = body_depth(guides, voxel_size)
    if np.isfinite(depth).all():
        features.append(_DEPTH_WEIGHT * np.tanh(depth / _DEPTH_MM))
    position = _POSITION_PER_MM * np.argwhere(support) * voxel_size
    return np.column_stack([*(feature[support] for feature in features), position])


def patch_components(guides: Sequence[Guide], patch: int, support: Array) -> Array:
    """`[voxel, feature]`: the paper's patches. Large ones are reduced to their principal components."""
    patches = np.concatenate([patch_features(guide.image, patch)[:, support] for guide in guides]).T
    if patches.shape[1] <= _PATCH_COMPONENTS or len(patches) < 2:
        return patches
    _, axes = np.linalg.eigh(np.cov(patches[:: max(len(patches) // 50_000, 1)].T))
    return np.asarray(patches @ axes[:, -_PATCH_COMPONENTS:])


_NEIGHBOURS = (12, 32)  # in a slice, which has fewer voxels of each kind, and in a volume
_PARTITIONS = 6  # more gain nothing
_KEY_BITS = 64
_POWER_TOLERANCE, _HIGHEST_CHOSEN_POWER = 1e-4, 20


class GraphLaplacianPrior(WeightedPrior):
    """The graph Laplacian prior: voxels that look alike in the guide should be alike.

    `V(x) = beta / 2 * x . Q x`, with `Q = I - Z ** power`.

    The space of the voxels' features is halved again and again, until no cell holds more than `neighbors` voxels.
    That is done six times, each rotated and shifted at random. `Z` gives each voxel the mean of its six cells' means.
    It is symmetric, its rows sum to 1 and its eigenvalues lie from 0 to 1, so `Q x` is the exact gradient.

    `beta` is in counts over the square of the image's unit.

    Args:
        guide: One 2-D or 3-D image, or a list.
        power: The paper's `t`. `None` takes the first at which the features stop changing, as the paper does.
        neighbors: By default 12 in a slice and 32 in a volume.
        features: `"context"` is a voxel's value, edge strength, surroundings, depth and position.
            `"patch"` is the paper's patch of side `patch`.
        voxel_size: In mm, for the context.
        support: A boolean image. Voxels outside it are left out of the graph.

    Examples:
        >>> from mkrem_plugin import GraphLaplacianPrior
        >>> guide = np.repeat([[1.0, 2.0]], 16, axis=0).repeat(8, axis=1)
        >>> prior = GraphLaplacianPrior(guide)
        >>> prior(guide) < 0.01 * prior(guide.T)  # an edge costs little where the guide has it
        True
    """

    def __init__(
        self,
        guide: GuideLike,
        *,
        beta: float = 1.0,
        power: int | None = 1,
        neighbors: int | None = None,
        features: Literal["context", "patch"] = "context",
        patch: int = 3,
        voxel_size: float | Sequence[float] = 2.0,
        support: ArrayLike | None = None,
        acts_on: Domain = "image",
    ) -> None:
        super().__init__(beta, acts_on)
        power = None if power is None else whole_number(power, "power")
        guides = read_guides(guide)
        self.shape: Shape = guides[0].image.shape
        neighbors = (
            _NEIGHBOURS[is_volume(self.shape)] if neighbors is None else whole_number(neighbors, "neighbors")
        )
        mask = read_support(support, self.shape)
        if features == "context":
            points = context_features(guides, ImageGrid(self.shape, voxel_size).voxel_size, mask)
        elif features == "patch":
            points = patch_components(guides, patch, mask)
        else:
            raise InputError(f'features must be "context" or "patch", not {features!r}')
        self._voxels, self._cells = np.flatnonzero(mask), _Cells(points, neighbors)
        self.power = power or _settled_power(self._cells, points)

    def __call__(self, x: ArrayLike, /) -> float:
        values = self._values(x)
        return 0.5 * self.beta * float(np.sum(values * self._laplacian(values), dtype=np.float64))

    def gradient(self, x: ArrayLike, /) -> HostArray:
        return like(self.beta * self._laplacian(self._values(x)), x)

    def curvature(self, x: ArrayLike, /) -> float:
        return self.beta

    def _laplacian(self, image: Array) -> Array:
        diffused = values = image.reshape(-1)[self._voxels]
        for _ in range(self.power):
            diffused = self._cells.means(diffused)
        result = np.zeros(image.size, image.dtype)
        result[self._voxels] = values - diffused
        return result.reshape(self.shape)


class _Cells:
    """Several random partitions of `[point, feature]`, into cells of at most `most` points."""

    def __init__(self, points: Array, most: int) -> None:
        points, random = points.astype(np.float32), np.random.default_rng(0)
        features = points.shape[1]
        draws = [
            (random.standard_normal((features,) * 2), random.random((features, 1)))
            for _ in range(_PARTITIONS)
        ]
        self._cells = np.stack(in_parallel(lambda draw: _partition(points, most, *draw), draws))
        count = int(self._cells.max(initial=0)) + 1
        sizes = np.stack([np.bincount(each, minlength=count) for each in self._cells])
        self._shares = (1 / (_PARTITIONS * np.maximum(sizes, 1))).astype(np.float32)

    def means(self, values: Array) -> Array:
        """`Z values`."""
        sums, result = np.zeros(self._shares.shape, values.dtype), np.zeros_like(values)
        in_spans(_add_to_cells, _PARTITIONS, values, self._cells, sums, steps=len(values))
        sums *= self._shares
        in_spans(_add_from_cells, len(values), result, self._cells, sums, steps=_PARTITIONS)
        return result


def _settled_power(cells: _Cells, points: Array) -> int:
    features = np.ascontiguousarray(points.T)
    for power in range(1, _HIGHEST_CHOSEN_POWER):
        before, features = features, np.stack([cells.means(each) for each in features])
        if np.sum((features - before) ** 2) <= _POWER_TOLERANCE * np.sum(before**2):
            return power
    return _HIGHEST_CHOSEN_POWER


def _partition(points: Array, cell: int, matrix: Array, shift: Array) -> Array:
    """The number of each point's cell. `matrix` is any square one, and `shift` a column from 0 to 1."""
    axes = np.linalg.qr(matrix)[0]
    rotated = axes.astype(np.float32) @ points.T
    rotated -= rotated.min(axis=1, keepdims=True, initial=np.inf)
    side = max(float(rotated.max(initial=0)), 1e-30)
    bits = min(_KEY_BITS // len(axes), 16)
    rotated += (side * shift).astype(np.float32)
    keys = _interleaved(rotated * np.float32(0.4999 * 2**bits / side), bits)
    order = np.argsort(keys)
    cells = np.empty(len(keys), np.uint32)
    cells[order] = np.cumsum(_cuts(keys[order], cell), dtype=np.uint32)
    return cells


def _interleaved(places: Array, bits: int) -> Array:
    """Morton's keys: the points of any cell then follow one another, when they are sorted."""
    axes, count = places.shape
    every = np.arange(2**bits, dtype=np.uint64)
    spread = sum((every >> bit & 1) << bit * axes for bit in range(bits))
    keys = np.zeros(count, np.uint64)
    for axis, along in enumerate(places):
        keys |= np.take(spread << axis, along.astype(np.intp))
    return keys


def _cuts(keys: Array, most: int) -> Array:
    """Marks the first of each cell's sorted keys. Equal keys are parted in their order."""
    cuts, first, end = np.zeros(len(keys), np.uint8), np.array([0]), np.array([len(keys)])
    while (is_large := end - first > most).any():
        first, end = first[is_large], end[is_large]
        below = (keys[first] ^ keys[end - 1]) >> 1
        for reach in (1, 2, 4, 8, 16, 32):
            below |= below >> reach  # every bit below the highest that differs
        upper_half = np.searchsorted(keys, keys[end - 1] & ~below)
        middle = np.where(keys[first] == keys[end - 1], (first + end) // 2, upper_half)
        cuts[middle] = 1
        first, end = np.append(first, middle), np.append(middle, end)
    return cuts


@outer_loop
def _add_to_cells(first: int, last: int, values: Array, cells: Array, sums: Array) -> None:
    for partition in range(uint64(first), uint64(last)):
        for i in range(len(values)):
            sums[partition, cells[partition, i]] += values[i]


@outer_loop
def _add_from_cells(first: int, last: int, values: Array, cells: Array, means: Array) -> None:
    for partition in range(len(cells)):
        for i in range(uint64(first), uint64(last)):
            values[i] += means[partition, cells[partition, i]]
