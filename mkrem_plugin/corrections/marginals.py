"""Sums over a sinogram that may be on disk."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from mkrem_plugin.arrays import Array, as_float32, require_non_negative
from mkrem_plugin.errors import InputError
from mkrem_plugin.geometry import SinogramLayout

_PLANES_AT_ONCE = 64


def pieces(layout: SinogramLayout, counts: Any) -> Iterator[tuple[int, Array]]:
    """Runs of planes, each with the number of its first plane. Timing bins come one after another."""
    if tuple(counts.shape) not in (layout.shape, layout.shape[-3:]):
        raise InputError(f"the counts have shape {tuple(counts.shape)}, but the layout {layout.shape}")
    for timing_bin in np.ndindex(*counts.shape[:-3]):
        for first in range(0, layout.planes, _PLANES_AT_ONCE):
            yield (
                first,
                as_float32(counts[(*timing_bin, slice(first, first + _PLANES_AT_ONCE))], "the counts"),
            )


def marginals(layout: SinogramLayout, counts: Any, name: str) -> tuple[Array, Array]:
    """The total of each plane, and of each `[view, bin]`."""
    by_plane, by_line = np.zeros(layout.planes), np.zeros((layout.views, layout.bins))
    for first, piece in pieces(layout, counts):
        require_non_negative(piece, name)
        by_plane[first : first + len(piece)] += piece.sum(axis=(1, 2), dtype=float)
        by_line += piece.sum(axis=0, dtype=float)
    return by_plane, by_line
