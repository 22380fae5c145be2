"""Trilinear interpolation through an affine map of voxel indices, and its transpose. Outside is zero."""

import math
from typing import Any

import numpy as np
from numba import njit

from mkrem_plugin.arrays import Array


@njit(nogil=True, cache=True)
def gather(first: int, last: int, source: Array, to_source: Array, target: Array) -> None:
    for i in range(first, last):
        for j, k in np.ndindex(target.shape[1:]):
            x, y, z = _mapped(to_source, i, j, k)
            total = 0.0
            for a in _around(x, source.shape[0]):
                for b in _around(y, source.shape[1]):
                    for c in _around(z, source.shape[2]):
                        total += _weight(x - a, y - b, z - c) * source[a, b, c]
            target[i, j, k] = total


@njit(cache=True, nogil=True)
def spread(target: Array, to_source: Array, source: Array) -> None:
    """Adds to `source`."""
    for (i, j, k), value in np.ndenumerate(target):
        if value == 0:
            continue
        x, y, z = _mapped(to_source, i, j, k)
        for a in _around(x, source.shape[0]):
            for b in _around(y, source.shape[1]):
                for c in _around(z, source.shape[2]):
                    source[a, b, c] += _weight(x - a, y - b, z - c) * value


@njit(inline="always")
def _mapped(matrix: Array, i: Any, j: Any, k: Any) -> tuple[float, float, float]:
    return (
        matrix[0, 0] * i + matrix[0, 1] * j + matrix[0, 2] * k + matrix[0, 3],
        matrix[1, 0] * i + matrix[1, 1] * j + matrix[1, 2] * k + matrix[1, 3],
        matrix[2, 0] * i + matrix[2, 1] * j + matrix[2, 2] * k + matrix[2, 3],
    )


@njit(inline="always")
def _around(place: float, size: int) -> range:
    low = math.floor(place)
    return range(max(low, 0), min(low + 2, size))


@njit(inline="always")
def _weight(x: float, y: float, z: float) -> float:
    return (1 - abs(x)) * (1 - abs(y)) * (1 - abs(z))
