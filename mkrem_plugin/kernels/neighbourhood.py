"""Sums over each voxel's window of neighbours, which the kernels and the neighbourhood priors share.

The image is padded and flattened, so that each neighbour is a constant shift and no loop checks bounds.
Weights are computed from the features as they are needed, and never stored. Only a choice of the most similar
neighbours is kept, as a sparse matrix.
"""

import itertools
import math
from collections.abc import Sequence

import numpy as np
from numba import njit, uint32, uint64
from scipy import sparse

from mkrem_plugin.arrays import Array, Shape
from mkrem_plugin.errors import InputError, whole_number
from mkrem_plugin.images import bounding_box
from mkrem_plugin.threads import in_spans

BLOCK = 64
"""The loops work on this many consecutive voxels at once."""

MAX_NEIGHBOURS = 41**3

FEATURE_SCALE = math.sqrt(0.5 / math.log(2))
"""Features over sigma, times this, make the Gaussian weight 2 to the minus squared distance."""

_FASTMATH = {"contract", "nnan", "ninf", "nsz"}  # no reassociation: it would undo the rounding trick below


def window_offsets(window: int | Sequence[int], shape: Shape, name: str = "window") -> Array:
    """The `[neighbour, axis]` offsets in a window that can stay inside the image, nearest first."""
    sides = [
        whole_number(side, name) for side in (np.ravel(window) if np.ndim(window) else [window] * len(shape))
    ]
    if len(sides) != len(shape) or any(side % 2 == 0 for side in sides):
        raise InputError(f"{name} must be an odd number, or one for each of {len(shape)} axes, not {window}")
    radii = [min(side // 2, length - 1) for side, length in zip(sides, shape, strict=True)]
    if np.prod([2 * radius + 1 for radius in radii]) > MAX_NEIGHBOURS:
        raise InputError(f"a {name} of {window} holds more than the limit of {MAX_NEIGHBOURS} neighbours")
    offsets = np.array(list(itertools.product(*(range(-radius, radius + 1) for radius in radii))))
    return offsets[np.argsort((offsets**2).sum(axis=1), kind="stable")]


def scattered(offsets: Array, count: int) -> Array:
    """The centre, and a fixed random choice of opposite pairs, which keep the weights symmetric."""
    count = whole_number(count, "samples")
    half = offsets[np.lexsort(offsets.T)][: len(offsets) // 2]
    chosen = half[np.sort(np.random.default_rng(0).permutation(len(half))[: count // 2])]
    return offsets if count >= len(offsets) else np.concatenate([offsets[:1], chosen, -chosen])


def runs(starts: Array, reach: int) -> Array:
    """Edges that cut the rising `starts` into runs, for work that writes less than `reach` past each start.

    Runs that are two apart cannot overlap, so threads need no locks and results repeat.
    """
    return np.searchsorted(starts, np.arange(0, starts.max(initial=0) + reach + 1, reach))


class Neighbourhood:
    """The support's bounding box, padded so that no neighbour needs a bounds check.

    `shifts` are the flat offsets of the neighbours. `blocks` are the starts of disjoint runs of
    `BLOCK` voxels that cover the support. `inside` marks the support in the flat array.
    """

    def __init__(self, support: Array, offsets: Array) -> None:
        self.shape: Shape = support.shape
        self._box = bounding_box(support)
        self._support = support[self._box]
        radii = np.abs(offsets).max(axis=0)
        # One pad between two rows serves the end of the first and the start of the second.
        self._padded = tuple(int(length) for length in self._support.shape + radii)
        strides = np.cumprod((1, *self._padded[:0:-1]))[::-1]
        self.shifts = offsets @ strides
        self._margin = int(radii @ strides) + BLOCK
        self.inside = self.flatten(support)
        self.blocks = _cover(self.inside)

    def flatten(self, image: Array) -> Array:
        """The flat copy of an image, zero outside the support."""
        flat = np.zeros(int(np.prod(self._padded)) + 2 * self._margin, image.dtype)
        np.copyto(self._interior(flat), image[self._box], where=self._support)
        return flat

    def unflatten(self, flat: Array) -> Array:
        image = np.zeros(self.shape, flat.dtype)
        np.copyto(image[self._box], self._interior(flat), where=self._support)
        return image

    def _interior(self, flat: Array) -> Array:
        padded = flat[self._margin : -self._margin].reshape(self._padded)
        return padded[tuple(slice(length) for length in self._support.shape)]


def _cover(inside: Array) -> Array:
    edges = np.flatnonzero(np.diff(inside)) + 1
    starts: list[int] = []
    covered = 0
    for first, end in edges.reshape(-1, 2).tolist():
        starts.extend(range(max(first, covered), end, BLOCK))
        covered = starts[-1] + BLOCK
    return np.array(starts, np.int64)


@njit(inline="always")
def _exp2_of_minus(x: np.float32) -> np.float32:
    """2 ** -x within 3e-6 of itself, in a form that vectorises. It stays above 2 ** -60: denormals are slow."""
    x = min(x, np.float32(60))
    # Subtracting from this rounds x, and leaves the biased exponent in the low bits.
    magic = np.float32(2**23 + 127)
    biased = magic - x
    rest = (magic - biased) - x
    series = np.float32(0.009582853) * rest + np.float32(0.055906425)
    series = (series * rest + np.float32(0.24024099)) * rest + np.float32(0.69312419)
    power = np.int32(np.float32(biased).view(np.int32) << 23).view(np.float32)
    return (series * rest + np.float32(1)) * power


def gaussian_sums(features: Array, values: Array, blocks: Array, shifts: Array, distances: Array) -> Array:
    """`sum_j 2 ** -(|f_i - f_j|^2 + distances_ij) * values_j` over each voxel and its neighbours.

    `shifts` are the positive ones alone: each weight is worked out once, and serves both voxels of its pair.
    """
    result, edges = values.copy(), runs(blocks, int(shifts.max(initial=0)) + BLOCK)
    steps = len(blocks) * BLOCK * len(shifts) // len(edges)
    for every_other in (edges, edges[1:]):
        arguments = features, values, blocks, every_other, shifts, distances, result
        in_spans(_add_pairs, len(every_other) // 2, *arguments, steps=steps)
    return result


@njit(nogil=True, fastmath=_FASTMATH, cache=True)
def _add_pairs(
    first_run: int,
    last_run: int,
    features: Array,
    values: Array,
    blocks: Array,
    edges: Array,
    shifts: Array,
    distances: Array,
    result: Array,
) -> None:
    last = features[-1]
    total, own_value = np.empty(BLOCK, values.dtype), np.empty(BLOCK, values.dtype)
    own, others = np.empty(BLOCK, np.float32), np.empty(BLOCK, np.float32)
    for run in range(first_run, last_run):
        for block in range(edges[2 * run], edges[2 * run + 1]):
            here = uint64(blocks[block])  # unsigned indices need no wrap-around check, so the loops vectorise
            for i in range(uint64(BLOCK)):
                total[i], others[i], own[i], own_value[i] = 0, 0, last[here + i], values[here + i]
            for neighbour in range(len(shifts)):
                there = uint64(blocks[block] + shifts[neighbour])
                distance = distances[neighbour]
                if len(features) > 1:
                    for i in range(uint64(BLOCK)):
                        others[i] = 0
                    for channel in range(len(features) - 1):
                        for i in range(uint64(BLOCK)):
                            step = features[channel, here + i] - features[channel, there + i]
                            others[i] += step * step
                for i in range(uint64(BLOCK)):
                    step = own[i] - last[there + i]
                    weight = _exp2_of_minus(step * step + distance + others[i])
                    total[i] += weight * values[there + i]
                    result[there + i] += weight * own_value[i]
            for i in range(uint64(BLOCK)):
                result[here + i] += total[i]


def polynomial_sums(features: Array, values: Array, blocks: Array, shifts: Array, degree: int) -> Array:
    """`sum_j (f_i . f_j) ** degree * values_j` over each voxel's window."""
    result = np.zeros_like(values)
    in_spans(
        _add_powers, len(blocks), features, values, blocks, shifts, degree, result, steps=BLOCK * len(shifts)
    )
    return result


@njit(nogil=True, fastmath=_FASTMATH, cache=True)
def _add_powers(
    first: int,
    last: int,
    features: Array,
    values: Array,
    blocks: Array,
    shifts: Array,
    degree: int,
    result: Array,
) -> None:
    products, terms = np.empty(BLOCK, np.float32), np.empty(BLOCK, values.dtype)
    for block in range(first, last):
        here = uint64(blocks[block])
        for shift in shifts:
            there = uint64(blocks[block] + shift)
            for i in range(uint64(BLOCK)):
                products[i] = 0
                terms[i] = values[there + i]
            for channel in range(len(features)):
                for i in range(uint64(BLOCK)):
                    products[i] += features[channel, here + i] * features[channel, there + i]
            for _ in range(degree):
                for i in range(uint64(BLOCK)):
                    terms[i] *= products[i]
            for i in range(uint64(BLOCK)):
                result[here + i] += terms[i]


def multiply(matrix: sparse.csr_array, vector: Array) -> Array:
    """`matrix @ vector`, in the vector's type. SciPy's own product uses one thread."""
    result = np.zeros(matrix.shape[0], vector.dtype)
    arrays = matrix.indptr, matrix.indices, matrix.data, vector, result
    in_spans(_multiply, len(result), *arrays, steps=matrix.nnz // max(len(result), 1))
    return result


@njit(nogil=True, fastmath=True, cache=True)
def _multiply(
    first: int, last: int, starts: Array, columns: Array, entries: Array, vector: Array, result: Array
) -> None:
    for row in range(first, last):
        total = result[row]
        for entry in range(uint32(starts[row]), uint32(starts[row + 1])):
            total += entries[entry] * vector[uint32(columns[entry])]
        result[row] = total


def similar_pairs(features: Array, support: Array, offsets: Array, count: int) -> tuple[Array, Array, Array]:
    """Each voxel paired with its `count` most similar neighbours among `offsets`; ties go to the earlier offset.

    Returns the voxels and their neighbours, as positions in `image[support]`, and each pair's row of `offsets`.
    """
    neighbourhood = Neighbourhood(support, offsets)
    flat = np.stack([neighbourhood.flatten(channel) for channel in features])
    inside, shifts = neighbourhood.inside, neighbourhood.shifts
    voxels = np.flatnonzero(inside).astype(np.int32)
    chosen = np.full((len(voxels), min(count, len(offsets))), -1, np.int32)
    in_spans(_choose_similar, len(voxels), flat, inside, voxels, shifts, chosen, steps=len(shifts))
    found = chosen >= 0
    rows = np.repeat(np.arange(len(chosen), dtype=np.int32), found.sum(axis=1))
    positions = np.cumsum(inside, dtype=np.int32) - 1
    return rows, positions[voxels[rows] + shifts.astype(np.int32)[chosen[found]]], chosen[found]


@njit(nogil=True, cache=True)
def _choose_similar(
    first: int, last: int, features: Array, inside: Array, voxels: Array, shifts: Array, chosen: Array
) -> None:
    """Fill each voxel's row of `chosen` with the positions in `shifts` of its most similar neighbours."""
    count = chosen.shape[1]
    best = np.empty(count, np.float32)
    for row in range(first, last):
        here = voxels[row]
        best[:] = np.inf
        for neighbour in range(len(shifts)):
            there = here + shifts[neighbour]
            if not inside[there]:
                continue
            distance = np.float32(0)
            for channel in range(len(features)):
                distance += (features[channel, here] - features[channel, there]) ** 2
            place = count
            while place > 0 and distance < best[place - 1]:
                if place < count:
                    best[place], chosen[row, place] = best[place - 1], chosen[row, place - 1]
                place -= 1
            if place < count:
                best[place], chosen[row, place] = distance, neighbour
