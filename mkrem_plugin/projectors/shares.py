"""How lines are shared out among threads, so that no two write to the same place."""

import numpy as np

from mkrem_plugin.arrays import Array


def share_lines(lines: Array, parts: int) -> Array:
    """`parts + 1` line numbers that cut the lines' steps into equal shares."""
    return _equal_shares(lines["last"] - lines["first"], parts)


def share_rows(lines: Array, parts: int) -> Array:
    """For each axis, `parts + 1` row numbers that cut the steps along it into equal shares."""
    size = int(lines["last"].max(initial=0)) + 1
    cuts = np.zeros((3, parts + 1), np.int64)
    for axis in range(3):
        along = lines["axis"] == axis
        first, last = (np.bincount(lines[name][along], minlength=size) for name in ("first", "last"))
        cuts[axis] = _equal_shares(np.cumsum(first - last), parts)
    return cuts


def _equal_shares(costs: Array, parts: int) -> Array:
    totals = np.cumsum(costs, dtype=np.int64)
    cuts = np.searchsorted(totals, costs.sum(dtype=np.int64) * np.arange(1, parts) // parts, side="right")
    return np.array([0, *cuts, len(costs)])
