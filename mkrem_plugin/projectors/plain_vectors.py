"""Sums of rows with nothing but Numba's public interface. They say what `numba_internals` must do, and are slower."""

from typing import Any

from numba import njit

from mkrem_plugin.arrays import Array

LANES = 16
"""The float32 values in a cache line. The length of every row is a multiple of it."""

INNER_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract", "nnan", "nsz"}}
OUTER_OPTIONS = INNER_OPTIONS | {"nogil": True}

Places = tuple[int, ...]
Weights = tuple[Array, ...]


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
def clear(values: Array, start: int, length: int) -> None:
    values[start : start + length] = 0


@njit(**INNER_OPTIONS)
def copy_vector(target: Array, place: int, source: Array, start: int, scale: float) -> None:
    for i in range(LANES):
        target[place + i] = scale * source[start + i]


@njit(**INNER_OPTIONS)
def _add_row(target: Array, place: int, source: Array, start: int, weight: float, length: int) -> None:
    for i in range(length):
        target.flat[place + i] += weight * source.flat[start + i]
