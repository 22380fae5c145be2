"""The projectors' innermost sums, in plain Numba.

They define what `numba_internals` does in vector registers, and stand in for it if Numba's private parts change.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import float32, njit

from mkrem_plugin.arrays import Array

LANES = 16
"""The float32 values in a cache line. The length of every row is a multiple of it."""
ROWS = 6
"""Of a product of matrices, so many are summed at a time, in the registers."""

INNER_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract", "nnan", "nsz"}}
OUTER_OPTIONS = INNER_OPTIONS | {"nogil": True}

Places = tuple[int, ...]
Weights = tuple[Array, ...]


class Samples(NamedTuple):
    """Bilinear samples along a ray.

    Sample `k` takes the two by two voxels from `places[k]`, with the weights `table[entries[k]] * corners[4 k :][:4]`.
    """

    places: Array
    corners: Array
    table: Array
    entries: Array


@njit(**INNER_OPTIONS)
def gather(
    few: Array, places: Places, many: Array, offsets: Array, weights: Weights, terms: Places, length: int
) -> None:
    """`few[places[k]:][:length] += weights[k][i] * many[base + offsets[i]:][:length]` for `first <= i < last`.

    `terms` is `(base, first, last)`. `places` and `weights` have one or two entries. Values and weights are
    contiguous float32, and arrays count as flat.
    """
    for k in range(len(places)):
        for i in range(terms[1], terms[2]):
            _add_row(few, places[k], many, terms[0] + offsets[i], weights[k][i], length)


@njit(**INNER_OPTIONS)
def scatter(
    few: Array, places: Places, many: Array, offsets: Array, weights: Weights, terms: Places, length: int
) -> None:
    """The transpose of `gather`: it adds the few rows to the many."""
    for k in range(len(places)):
        for i in range(terms[1], terms[2]):
            _add_row(many, terms[0] + offsets[i], few, places[k], weights[k][i], length)


@njit(**INNER_OPTIONS)
def multiply_rows(
    product: Array, place: int, left: Array, row: int, right: Array, first: int, last: int
) -> None:
    """`product[place:][:ROWS] = left[row:][:ROWS, first:last] @ right[first:last]`, for contiguous matrices.

    The last row of `left` stands in for any beyond it.
    """
    for k in range(ROWS):
        product[place + k] = 0
        for i in range(first, last):
            _add_row(product[place + k], 0, right[i], 0, left[min(row + k, len(left) - 1), i], right.shape[1])


@njit(**INNER_OPTIONS)
def clear(values: Array, start: int, length: int) -> None:
    values[start : start + length] = 0


@njit(**INNER_OPTIONS)
def copy_vector(target: Array, place: int, source: Array, start: int, scale: float) -> None:
    for i in range(LANES):
        target[place + i] = scale * source[start + i]


@njit(**INNER_OPTIONS)
def multiply_vectors(target: Array, place: int, source: Array, start: int, factors: Array, at: int) -> None:
    for i in range(LANES):
        target[place + i] = source[start + i] * factors[at + i]


@njit(**INNER_OPTIONS)
def sum_corners(values: Array, stride: int, samples: Samples, count: int) -> Any:
    """The weighted sum of `count` bilinear samples of `values`, whose rows lie `stride` apart."""
    places, corners, table, entries = samples
    total = float32(0)
    for k, corner in np.ndindex(count, 4):
        weight = table[entries[k]] * corners[4 * k + corner]
        total += weight * values[places[k] + corner // 2 * stride + corner % 2]
    return total


@njit(**INNER_OPTIONS)
def add_to_corners(values: Array, stride: int, samples: Samples, count: int) -> None:
    """The transpose of `sum_corners`: it adds the weights to the voxels."""
    places, corners, table, entries = samples
    for k, corner in np.ndindex(count, 4):
        values[places[k] + corner // 2 * stride + corner % 2] += table[entries[k]] * corners[4 * k + corner]


@njit(**INNER_OPTIONS)
def _add_row(target: Array, place: int, source: Array, start: int, weight: float, length: int) -> None:
    for i in range(length):
        target.flat[place + i] += weight * source.flat[start + i]
