"""The kernels' hot loops. Weights are worked out from the features on the fly and never stored."""

import math

import numpy as np
from numba import njit, uint64

from mkrem_plugin.arrays import Array
from mkrem_plugin.kernels.neighbourhood import BLOCK, runs
from mkrem_plugin.threads import in_spans

GAUSSIAN_FEATURE_SCALE = math.sqrt(0.5 / math.log(2))
"""Features over sigma, times this, make the Gaussian weight 2 to the minus squared distance."""

_FASTMATH = {"contract", "nnan", "ninf", "nsz"}  # no reassociation: it would undo the rounding trick below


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


def most_similar(features: Array, inside: Array, shifts: Array, count: int) -> Array:
    """For each voxel inside, the positions in `shifts` of its `count` most similar neighbours, or -1.

    Of equally similar neighbours the earlier is kept.
    """
    voxels = np.flatnonzero(inside)
    chosen = np.full((len(voxels), count), -1, np.int32)
    in_spans(_choose_similar, len(voxels), features, inside, voxels, shifts, chosen, steps=len(shifts))
    return chosen


@njit(nogil=True, cache=True)
def _choose_similar(
    first: int, last: int, features: Array, inside: Array, voxels: Array, shifts: Array, chosen: Array
) -> None:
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
