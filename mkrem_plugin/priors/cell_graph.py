"""A graph Laplacian whose nodes are small groups of voxels, so that it needs no search for neighbours."""

import numpy as np

from mkrem_plugin.arrays import Array, ArrayLike, HostArray, Shape, like
from mkrem_plugin.priors.protocol import Domain, WeightedPrior
from mkrem_plugin.projectors.compiled.vectors import outer_loop, uint64
from mkrem_plugin.threads import in_parallel, in_spans

_KEY_BITS = 64


class CellGraphPrior(WeightedPrior):
    """`V(x) = beta / 2 * x . (I - Z) x`. The `points` are the features of each voxel in the `support`.

    Feature space is halved again and again, until no cell holds more than `cell` voxels. That is done in several
    `partitions`, each turned and shifted at random. `Z` gives each voxel the mean of its cells' means. It is
    symmetric, its rows sum to 1, and its eigenvalues lie from 0 to 1.
    """

    def __init__(
        self,
        points: Array,
        *,
        cell: int,
        partitions: int,
        support: Array,
        acts_on: Domain = "image",
    ) -> None:
        super().__init__(1.0, acts_on)
        self.shape: Shape = support.shape
        self._voxels = np.flatnonzero(support)
        points, random = points.astype(np.float32), np.random.default_rng(0)
        features = points.shape[1]
        draws = [
            (random.standard_normal((features,) * 2), random.random((features, 1))) for _ in range(partitions)
        ]
        self._cells = np.stack(in_parallel(lambda draw: _partition(points, cell, *draw), draws))
        count = int(self._cells.max(initial=0)) + 1
        sizes = np.stack([np.bincount(each, minlength=count) for each in self._cells])
        self._shares = (1 / (partitions * np.maximum(sizes, 1))).astype(np.float32)

    def __call__(self, x: ArrayLike, /) -> float:
        values = self._values(x)
        return 0.5 * self.beta * float(np.sum(values * self._laplacian(values), dtype=np.float64))

    def gradient(self, x: ArrayLike, /) -> HostArray:
        return like(self.beta * self._laplacian(self._values(x)), x)

    def curvature(self, x: ArrayLike, /) -> float:
        return self.beta

    def _laplacian(self, image: Array) -> Array:
        flat, (partitions, count) = image.reshape(-1), self._cells.shape
        means, result = np.zeros(self._shares.shape, image.dtype), np.zeros_like(flat)
        values = flat[self._voxels]
        in_spans(_add_to_cells, partitions, values, self._cells, means, steps=count)
        means *= self._shares
        in_spans(_take_off_means, count, values, self._cells, means, steps=partitions)
        result[self._voxels] = values
        return result.reshape(self.shape)


def _partition(points: Array, cell: int, turn: Array, shift: Array) -> Array:
    """The number of each point's cell. `turn` is any square matrix, and `shift` a column from 0 to 1."""
    axes = np.linalg.qr(turn)[0]
    turned = axes.astype(np.float32) @ points.T
    turned -= turned.min(axis=1, keepdims=True, initial=np.inf)
    side = max(float(turned.max(initial=0)), 1e-30)
    bits = min(_KEY_BITS // len(axes), 16)
    turned += (side * shift).astype(np.float32)
    keys = _interleaved(turned * np.float32(0.4999 * 2**bits / side), bits)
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
def _take_off_means(first: int, last: int, values: Array, cells: Array, means: Array) -> None:
    for partition in range(len(cells)):
        for i in range(uint64(first), uint64(last)):
            values[i] -= means[partition, cells[partition, i]]
