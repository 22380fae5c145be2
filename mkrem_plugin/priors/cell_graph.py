"""A graph Laplacian whose nodes are small groups of voxels, so that it needs no search for neighbours."""

import numpy as np
from numba import njit, prange, uint32

from mkrem_plugin.arrays import Array, ArrayLike, HostArray, Shape, like
from mkrem_plugin.priors.protocol import Domain, WeightedPrior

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
        self._voxels = np.flatnonzero(support).astype(np.uint32)
        points, random = points.astype(np.float32), np.random.default_rng(0)
        self._cells = np.stack([_partition(points, cell, random) for _ in range(partitions)])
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
        return _less_cell_means(image.reshape(-1), self._voxels, self._cells, self._shares).reshape(
            self.shape
        )


def _partition(points: Array, cell: int, random: np.random.Generator) -> Array:
    """The number of each point's cell."""
    axes = np.linalg.qr(random.standard_normal((points.shape[1],) * 2))[0]
    turned = axes.astype(np.float32) @ points.T
    turned -= turned.min(axis=1, keepdims=True, initial=np.inf)
    side = max(float(turned.max(initial=0)), 1e-30)
    bits = min(_KEY_BITS // len(axes), 16)
    turned += (side * random.random((len(axes), 1))).astype(np.float32)
    keys = _interleaved(turned * np.float32(0.4999 * 2**bits / side), bits)
    order = np.argsort(keys)
    cells = np.empty(len(keys), np.uint32)
    cells[order] = np.cumsum(_cuts(keys[order], cell), dtype=np.uint32)
    return cells


@njit(parallel=True, cache=True)
def _interleaved(places: Array, bits: int) -> Array:
    """Morton's keys: the points of any cell then follow one another, when they are sorted."""
    axes, count = places.shape
    spread = np.zeros(2**bits, np.uint64)
    for place in range(len(spread)):
        for bit in range(bits):
            spread[place] |= np.uint64((place >> bit) & 1) << np.uint64(bit * axes)
    keys = np.zeros(count, np.uint64)
    for i in prange(count):
        for axis in range(axes):
            keys[i] |= spread[uint32(places[axis, i])] << np.uint64(axis)
    return keys


@njit(cache=True)
def _cuts(keys: Array, most: int) -> Array:
    """Marks the first of each cell's sorted keys. Equal keys are parted in their order."""
    cuts, ranges = np.zeros(len(keys), np.uint8), [(0, len(keys))]
    while ranges:
        first, end = ranges.pop()
        if end - first > most:
            differing, middle = keys[first] ^ keys[end - 1], (first + end) // 2
            if differing:
                low = np.uint64(0)
                while differing >> low > 1:
                    low += np.uint64(1)
                middle = first + np.searchsorted(keys[first:end], keys[end - 1] >> low << low)
            cuts[middle] = 1
            ranges += [(first, middle), (middle, end)]
    return cuts


@njit(parallel=True, cache=True)
def _less_cell_means(image: Array, voxels: Array, cells: Array, shares: Array) -> Array:
    means = np.zeros(shares.shape, image.dtype)
    for partition in prange(len(cells)):
        own, sums = cells[partition], means[partition]
        for i in range(len(voxels)):
            sums[own[i]] += image[voxels[i]]
        for cell in range(len(sums)):
            sums[cell] *= shares[partition, cell]
    result = np.zeros(len(image), image.dtype)
    for i in prange(len(voxels)):
        left = image[voxels[i]]
        for partition in range(len(cells)):
            left -= means[partition, cells[partition, i]]
        result[voxels[i]] = left
    return result
