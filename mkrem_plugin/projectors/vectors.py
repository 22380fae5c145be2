"""What the compiled loops are built from: their decorators, aligned arrays, and weighted sums of rows.

The sums come from `numba_internals`, or from `plain_vectors` if this version of Numba no longer supports those.
"""

import logging
import math
from functools import partial
from importlib import import_module
from typing import Any, TypeVar

import numba
import numpy as np

from mkrem_plugin.arrays import Array, Shape
from mkrem_plugin.projectors import plain_vectors
from mkrem_plugin.projectors.plain_vectors import LANES, ROWS, Samples

log = logging.getLogger(__name__)

_Length = TypeVar("_Length", int, Array)

NEWEST_TESTED_NUMBA = (0, 68)
"""With a newer one the internals are first tried out, which takes about a second."""


def try_out(loops: Any) -> None:
    """Compile and run each of a module's sums. It raises if one fails, or gives a wrong result."""

    @numba.njit(**loops.INNER_OPTIONS)
    def each_sum(few: Array, many: Array, offsets: Array, rows: Array) -> None:
        loops.clear(few, 0, LANES)
        loops.gather(few, (0,), many, offsets, (many,), (0, 0, 1), LANES)
        loops.scatter(few, (0,), many, offsets, (many,), (0, 0, 1), LANES)
        samples = Samples(offsets, few, few, offsets)
        loops.add_to_corners(many, 2, samples, 1)
        loops.copy_vector(few, 0, many, LANES, loops.sum_corners(many, 2, samples, 1))
        loops.multiply_rows(rows, 1, rows[:1], 0, rows[:1], 0, 1)
        loops.multiply_vectors(few, 0, few, 0, rows[ROWS], 0)

    few, many, rows = (np.full(shape, 2, np.float32) for shape in (LANES, 2 * LANES, (ROWS + 1, LANES)))
    numba.njit(**loops.OUTER_OPTIONS)(lambda few, many, at, rows: each_sum(few, many, at, rows))(
        few, many, np.zeros(1, np.int64), rows
    )
    # `gather` makes `few` 4, and `scatter` then makes `many` 10.
    if not (few == 2 * 4 * (10 + 16) * 16 * 4).all():
        raise ArithmeticError("the sums of rows are wrong")


def _fastest_that_works() -> Any:
    try:
        loops = import_module("mkrem_plugin.projectors.numba_internals")
        if numba.version_info[:2] > NEWEST_TESTED_NUMBA:
            try_out(loops)
    except Exception as error:  # a private part may change in any way
        log.warning(
            "Numba %s lacks what the fast projector needs (%.200r), so a slower one is used. Upgrade mkrem.",
            numba.__version__, error,
        )  # fmt: skip
        return plain_vectors
    return loops


_loops = _fastest_that_works()
gather, scatter, clear, _copy_vector = _loops.gather, _loops.scatter, _loops.clear, _loops.copy_vector
multiply_rows, _multiply_vectors = _loops.multiply_rows, _loops.multiply_vectors
sum_corners, add_to_corners = _loops.sum_corners, _loops.add_to_corners

# Numba's annotations describe these as the interpreter sees them, not as compiled code does.
float32: Any = numba.float32
int32: Any = numba.int32
uint64: Any = numba.uint64
inner_loop: Any = partial(numba.njit, **_loops.INNER_OPTIONS)
"""The decorator of functions that only compiled code calls. Like the next, it takes further options of Numba's."""
outer_loop: Any = partial(numba.njit, cache=True, **_loops.OUTER_OPTIONS)
"""That of the functions which Python calls, and which allocate nothing. Both compile faster than `njit`."""


def whole_vectors(length: _Length) -> _Length:
    """`length`, rounded up to a multiple of `LANES`."""
    return -(-length // LANES) * LANES


def aligned_zeros(shape: Shape) -> Array:
    """A float32 array that starts on a cache line."""
    size = math.prod(shape)
    memory = np.zeros(size + LANES, np.float32)
    start = -memory.ctypes.data // 4 % LANES
    return memory[start : start + size].reshape(shape)


def read_only(values: Array) -> Array:
    """A read-only view, so that a loop is compiled once for all of the user's arrays."""
    view = np.require(values, requirements=["C", "A"]).view()
    view.flags.writeable = False
    return view


@inner_loop
def copy_scaled(target: Array, place: int, source: Array, start: int, length: int, scale: float) -> None:
    """`target[place:][:length] = scale * source[start:][:length]`, for any length."""
    if length < LANES:
        for i in range(uint64(length)):
            target[uint64(place) + i] = scale * source[uint64(start) + i]
    else:
        for i in range(0, length, LANES):
            back = min(i, length - LANES)  # the last vector overlaps the one before
            _copy_vector(target, place + back, source, start + back, scale)


@inner_loop
def copy_product(
    target: Array, place: int, source: Array, start: int, factors: Array, at: int, length: int
) -> None:
    """The same with `factors[at:]` for the scale. If they are empty, it is 1."""
    if not len(factors):
        copy_scaled(target, place, source, start, length, float32(1))
    elif length < LANES:
        for i in range(uint64(length)):
            target[uint64(place) + i] = source[uint64(start) + i] * factors[uint64(at) + i]
    else:
        for i in range(0, length, LANES):
            back = min(i, length - LANES)
            _multiply_vectors(target, place + back, source, start + back, factors, at + back)
