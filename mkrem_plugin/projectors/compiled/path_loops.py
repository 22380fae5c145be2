"""The sinogram projector's loops over paths: between the image's columns and a line's nodes.

In the projection each thread owns a run of lines, and in the back projection a slab of rows.
So no two threads write to the same place, and the result does not depend on their number.
"""

from typing import Any, NamedTuple

import numpy as np

from mkrem_plugin.arrays import Array
from mkrem_plugin.projectors.compiled.plane_loops import Scratch, bins_to_nodes, clear_nodes, nodes_to_bins
from mkrem_plugin.projectors.compiled.vectors import float32, gather, inner_loop, outer_loop, scatter, uint64
from mkrem_plugin.projectors.planes import Shifts


class Taps(NamedTuple):
    """The columns that one path meets. Those between node n and the next end at `stops[n]`."""

    offsets: Array
    to_lower: Array
    to_upper: Array
    stops: Array


class Lines(NamedTuple):
    """Paths, where each one's bins start, and each thread's lines and, for either axis, its rows."""

    paths: Array
    starts: Array
    runs: Array
    slabs: Array


def new_taps(most: int, shifts: Shifts) -> Taps:
    """One thread's scratch space, for paths that meet at `most` so many columns."""
    to_lower, to_upper = np.empty((2, most + 1), np.float32)
    return Taps(np.empty(most + 1, np.int64), to_lower, to_upper, np.empty(shifts.nodes, np.int64))


@inner_loop
def _find_taps(
    columns: Array, path: Any, first: int, last: int, shifts: Shifts, taps: Taps
) -> tuple[int, int]:
    """Fill `taps` for the rows `first <= row < last`. Returns the range of nodes that they touch."""
    row_pitch, column_pitch = columns.shape[1] * columns.shape[2], columns.shape[2]
    size = columns.shape[1]
    if path.axis == 1:
        row_pitch, column_pitch, size = column_pitch, row_pitch, columns.shape[0]
    row, direction = (first, 1) if path.along_step > 0 else (last - 1, -1)
    node_start = path.along * shifts.node_density + shifts.nodes // 2
    node_step = path.along_step * shifts.node_density
    for node in range(uint64(shifts.nodes)):
        taps.stops[node] = 0

    width, density = path.width, path.step_length / path.width
    widest = int(np.ceil(width)) + 1
    edge_start, edge_step = path.across + 0.5 - 0.5 * width, path.across_step
    count, low, node = uint64(0), shifts.nodes, 0
    for _ in range(last - first):
        position, edge = node_start + node_step * row, edge_start + edge_step * row
        node, left = int(position), np.floor(edge)
        low = min(low, node)
        upper = float32(position - node) * density
        lower = density - upper
        overlap, rest = float32(left + 1 - edge), width
        for column in range(int(left), int(left) + widest):
            taps.offsets[count] = row * row_pitch + column * column_pitch
            taps.to_lower[count], taps.to_upper[count] = overlap * lower, overlap * upper
            count += uint64((overlap > 0) & (uint64(column) < uint64(size)))
            rest -= overlap
            overlap = min(rest, float32(1))
        taps.stops[uint64(node)] = count
        row += direction
    return low, node + 2


@inner_loop
def _columns_to_nodes(columns: Array, nodes: Array, low: int, high: int, shifts: Shifts, taps: Taps) -> None:
    start, weights = 0, (taps.to_lower, taps.to_upper)
    for node in range(low, high - 1):
        stop = max(start, taps.stops[node])
        for phase in range(shifts.phases):
            place = shifts.node_margin + (node * shifts.phases + phase) * shifts.node_pitch
            places = (place, place + shifts.phases * shifts.node_pitch)
            terms = phase * shifts.depth, start, stop
            gather(nodes, places, columns, taps.offsets, weights, terms, shifts.depth)
        start = stop


@inner_loop
def _nodes_to_columns(columns: Array, nodes: Array, low: int, high: int, shifts: Shifts, taps: Taps) -> None:
    start, weights = 0, (taps.to_lower, taps.to_upper)
    for node in range(low, high - 1):
        stop = max(start, taps.stops[node])
        for phase in range(shifts.phases):
            place = shifts.node_margin + (node * shifts.phases + phase) * shifts.node_pitch
            places = (place, place + shifts.phases * shifts.node_pitch)
            terms = phase * shifts.depth, start, stop
            scatter(nodes, places, columns, taps.offsets, weights, terms, shifts.depth)
        start = stop


@outer_loop
def project(
    part: int,
    columns: Array,
    bins: Array,
    lines: Lines,
    wanted: Array | None,
    shifts: Shifts,
    timing: Any,
    taps: Taps,
    scratch: Scratch,
) -> None:
    for line in range(lines.runs[part], lines.runs[part + 1]):
        path = lines.paths[line]
        if path.first < path.last:
            low, high = _find_taps(columns, path, np.int64(path.first), np.int64(path.last), shifts, taps)
            clear_nodes(scratch.nodes, low, high, shifts)
            _columns_to_nodes(columns, scratch.nodes, low, high, shifts, taps)
            start, stop = lines.starts[line], lines.starts[line + 1]
            nodes_to_bins(bins, start, stop, wanted, path, low, high, shifts, timing, scratch)


@outer_loop
def back_project(
    part: int,
    axis: int,
    columns: Array,
    bins: Array,
    lines: Lines,
    wanted: Array | None,
    shifts: Shifts,
    timing: Any,
    taps: Taps,
    scratch: Scratch,
) -> None:
    """Add the lines that step along `axis`."""
    for line in range(len(lines.paths)):
        path = lines.paths[line]
        first, last = max(path.first, lines.slabs[axis, part]), min(path.last, lines.slabs[axis, part + 1])
        if path.axis == axis and first < last:
            low, high = _find_taps(columns, path, first, last, shifts, taps)
            clear_nodes(scratch.nodes, low, high, shifts)
            start, stop = lines.starts[line], lines.starts[line + 1]
            bins_to_nodes(bins, start, stop, wanted, path, low, high, shifts, timing, scratch)
            _nodes_to_columns(columns, scratch.nodes, low, high, shifts, taps)
