"""How lines are divided among threads, so that no two write to the same place."""

import numpy as np

from mkrem_plugin.arrays import Array


def partition_lines(lines: Array, parts: int) -> Array:
    """`parts + 1` line numbers that cut the lines' steps into equal parts."""
    return _equal_cuts(lines["last"] - lines["first"], parts)


def partition_rows(lines: Array, parts: int) -> Array:
    """For each axis, `parts + 1` row numbers that cut the steps along it into equal parts."""
    size = int(lines["last"].max(initial=0)) + 1
    cuts = np.zeros((3, parts + 1), np.int64)
    for axis in range(3):
        along = lines["axis"] == axis
        first, last = (np.bincount(lines[name][along], minlength=size) for name in ("first", "last"))
        cuts[axis] = _equal_cuts(np.cumsum(first - last), parts)
    return cuts


def _equal_cuts(costs: Array, parts: int) -> Array:
    totals = np.cumsum(costs, dtype=np.int64)
    cuts = np.searchsorted(totals, costs.sum(dtype=np.int64) * np.arange(1, parts) // parts, side="right")
    return np.array([0, *cuts, len(costs)])
