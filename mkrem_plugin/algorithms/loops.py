"""The algorithm's element-wise work, each piece in one pass over its arrays."""

import math

import numpy as np
from numba import njit, prange

from mkrem_plugin.arrays import Array

_CHUNK = 2**14  # fixed, so that sums do not depend on the number of threads
_NEGLIGIBLE = 1e-12
"""Of the largest expectation. Bins that expect less can tell nothing, and dividing by them overflows."""


def count_ratios(
    projection: Array, counts: Array, additive: Array | None, scored: bool
) -> tuple[Array, float]:
    """`counts / (projection + additive)`, and if `scored` the sum of `counts * log(projection + additive)`."""
    floor = np.float32(max(_NEGLIGIBLE * float(projection.max(initial=0)), 1e-36))
    flat = None if additive is None else additive.reshape(-1)
    ratios, score = _count_ratios(projection.reshape(-1), counts.reshape(-1), flat, floor, scored)
    return ratios.reshape(counts.shape), float(score.sum())


@njit(parallel=True, cache=True, error_model="numpy")
def _count_ratios(
    projection: Array, counts: Array, additive: Array | None, floor: np.float32, scored: bool
) -> tuple[Array, Array]:
    ratios = np.empty(len(counts), np.float32)
    scores = np.empty(-(-len(counts) // _CHUNK))
    for chunk in prange(len(scores)):
        first, last = np.uint64(chunk * _CHUNK), np.uint64(min((chunk + 1) * _CHUNK, len(counts)))
        for i in range(first, last):
            mean = projection[i] if additive is None else projection[i] + additive[i]
            ratios[i] = counts[i] / mean if mean > floor else np.float32(0)
        score = 0.0
        if scored:
            for i in range(first, last):
                if ratios[i] > 0:
                    score += counts[i] * math.log(np.float64(counts[i]) / ratios[i])
        scores[chunk] = score
    return ratios, scores


def surrogate_minimum(
    coefficients: Array, back_projection: Array, sensitivity: Array, gradient: Array, curvature: Array
) -> Array:
    """The non-negative root `t` of `c t^2 + (s + g - c a) t - a b = 0`. What no line meets stays as it is."""
    arrays = (coefficients, back_projection, sensitivity, gradient, curvature)
    flat = (np.ascontiguousarray(each, np.float32).reshape(-1) for each in arrays)
    return _surrogate_minimum(*flat).reshape(coefficients.shape)


@njit(parallel=True, cache=True, error_model="numpy")
def _surrogate_minimum(
    coefficients: Array, back_projection: Array, sensitivity: Array, gradient: Array, curvature: Array
) -> Array:
    result = np.empty(len(coefficients), np.float32)
    for i in prange(len(result)):
        old, square = np.float64(coefficients[i]), np.float64(curvature[i])
        constant = old * max(back_projection[i], 0.0)
        linear = np.float64(sensitivity[i]) + gradient[i] - square * old
        root = math.sqrt(linear * linear + 4 * square * constant)
        new = 2 * constant / (linear + root) if linear > 0 else (root - linear) / (2 * square)
        result[i] = new if sensitivity[i] > 0 and new < 3e38 else old
    return result
