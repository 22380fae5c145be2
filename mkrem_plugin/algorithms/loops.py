"""The update's element-wise work, in one pass over its arrays."""

import math

import numpy as np
from numba import njit, prange

from mkrem_plugin.arrays import Array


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
