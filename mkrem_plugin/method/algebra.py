"""Sums and inner products of long float32 vectors, on all threads.

Memory limits their speed, so a sum is made in place and gives on its way the inner product that is needed next.
"""

import numpy as np

from mkrem_plugin.arrays import Array
from mkrem_plugin.projectors.vectors import outer_loop, read_only
from mkrem_plugin.threads import in_slabs, in_spans

_PIECE = 4096  # one long sum would round badly, and would depend on the number of threads
_NONE = np.empty(0, np.float32)


def dot(first: Array, second: Array) -> float:
    return _sum(_NONE, first, 1, 0, first, second)


def added(first: Array, factor: float, second: Array, along: Array | None = None) -> tuple[Array, float]:
    """`first + factor * second`, and its inner product with `along`."""
    total = np.empty(first.shape, np.float32)
    return total, _sum(total, first, 1, factor, second, first if along is None else along)


def add(total: Array, factor: float, term: Array, along: Array | None = None, *, scale: float = 1) -> float:
    """Makes `total` into `scale * total + factor * term`, and gives its inner product with `along`."""
    return _sum(total, total, scale, factor, term, term if along is None else along)


def normal_equations(columns: Array, data: Array) -> tuple[Array, Array]:
    """`A' A` and `A' y`, in double precision."""

    def of_rows(part: slice) -> Array:
        both = np.vstack([columns[part].T, data[part]], dtype=float)
        return np.asarray(both[:-1] @ both.T)

    sums = np.sum(in_slabs(of_rows, columns), axis=0)
    return sums[:, :-1], sums[:, -1]


def _sum(total: Array, first: Array, scale: float, factor: float, second: Array, along: Array) -> float:
    if not first.size == second.size == along.size:
        raise ValueError("the vectors differ in length")
    a, b, c = (read_only(np.asarray(each, np.float32)).reshape(-1) for each in (first, second, along))
    sums, factors = np.empty(-(-len(a) // _PIECE)), np.array([scale, factor], np.float32)
    in_spans(_sum_pieces, len(sums), total.reshape(-1), factors, a, b, c, sums, steps=_PIECE)
    return float(sums.sum())


@outer_loop(fastmath={"reassoc", "contract"})
def _sum_pieces(
    first: int, last: int, total: Array, factors: Array, a: Array, b: Array, along: Array, sums: Array
) -> None:
    scale, factor = factors
    for piece in range(first, last):
        start, stop = np.uint64(piece * _PIECE), np.uint64(min((piece + 1) * _PIECE, len(a)))
        product = np.float32(0)
        if not len(total):
            for i in range(start, stop):
                product += a[i] * along[i]
        elif total.ctypes.data == a.ctypes.data:  # the compiler takes no vectors to arrays that may overlap
            for i in range(start, stop):
                total[i] = scale * total[i] + factor * b[i]
                product += total[i] * along[i]
        else:
            for i in range(start, stop):
                total[i] = a[i] + factor * b[i]
                product += total[i] * along[i]
        sums[piece] = product
