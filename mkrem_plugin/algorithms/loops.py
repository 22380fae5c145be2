"""The update's element-wise work, in one pass over its arrays."""

import math

import numpy as np

from mkrem_plugin.arrays import Array
from mkrem_plugin.projectors.compiled.vectors import outer_loop
from mkrem_plugin.threads import in_spans


def surrogate_minimum(
    coefficients: Array, back_projection: Array, sensitivity: Array, gradient: Array, curvature: Array
) -> Array:
    """The non-negative root `t` of `c t^2 + (s + g - c a) t - a b = 0`. What no line meets stays as it is."""
    arrays = (coefficients, back_projection, sensitivity, gradient, curvature)
    flat = (np.ascontiguousarray(each, np.float32).reshape(-1) for each in arrays)
    result = np.empty(coefficients.size, np.float32)
    in_spans(_surrogate_minimum, len(result), *flat, result, steps=4)
    return result.reshape(coefficients.shape)


@outer_loop(fastmath=False)
def _surrogate_minimum(
    first: int,
    last: int,
    coefficients: Array,
    back_projection: Array,
    sensitivity: Array,
    gradient: Array,
    curvature: Array,
    result: Array,
) -> None:
    for i in range(np.uint64(first), np.uint64(last)):
        old, square = np.float64(coefficients[i]), np.float64(curvature[i])
        constant = old * max(back_projection[i], 0.0)
        linear = np.float64(sensitivity[i]) + gradient[i] - square * old
        root = math.sqrt(linear * linear + 4 * square * constant)
        new = 2 * constant / (linear + root) if linear > 0 else (root - linear) / (2 * square)
        result[i] = new if sensitivity[i] > 0 and new < 3e38 else old
