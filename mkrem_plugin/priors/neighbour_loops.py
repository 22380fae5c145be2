"""The hot loop of the priors on adjacent voxels: a sum of one term over each voxel's neighbours."""

import numpy as np
from numba import njit, uint64

from mkrem_plugin.arrays import Array
from mkrem_plugin.kernels.neighbourhood import BLOCK
from mkrem_plugin.threads import in_spans

WEIGHT, DIFFERENCE, SQUARE, RELATIVE_VALUE, RELATIVE_SLOPE, RELATIVE_BOUND, RELATIVE_DIAGONAL = range(7)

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
    if kind == RELATIVE_SLOPE:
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
