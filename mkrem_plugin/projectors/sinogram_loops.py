"""The sinogram projector's loops over planes: between a line's nodes and its bins.

There is a pair for all bins, a pair for all bins with time of flight, and a pair for chosen bins.
Nodes `low <= node < high` are in use, and the line's bins start at `bins[start]`.

The sinogram projector's loops over paths: between the image's columns and a line's nodes.

In the projection each thread owns a run of lines, and in the back projection a slab of rows.
So no two threads write to the same place, and the result does not depend on their number.

The sinogram projector's loops for one direct plane, where there is no z to fill a vector with.

The weights and the partition among threads are those of `path_loops`. All the bins of one line are the same bin.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from mkrem_plugin.arrays import Array
from mkrem_plugin.projectors.ray_loops import TimingKernel, timing_weight
from mkrem_plugin.projectors.sinogram_geometry import Shifts
from mkrem_plugin.projectors.vectors import (
    LANES,
    aligned_zeros,
    clear,
    copy_scaled,
    float32,
    gather,
    inner_loop,
    outer_loop,
    scatter,
    uint64,
)


class Scratch(NamedTuple):
    """Rows of nodes, rows of segments, and the terms of one sum."""

    nodes: Array
    rows: Array
    offsets: Array
    weights: Array


def new_scratch(shifts: Shifts, timing: TimingKernel | None) -> Scratch:
    """One thread's scratch space."""
    rows, terms = shifts.segment_space, LANES
    if timing is not None:
        rows = max(rows * (len(timing.centres) + 1), (shifts.nodes + 1) * shifts.node_margin)
        terms += max(shifts.nodes, len(timing.centres))
    return Scratch(
        aligned_zeros((shifts.node_space,)),
        aligned_zeros((rows,)),
        np.empty(terms, np.int64),
        np.empty(terms, np.float32),
    )


@inner_loop
def clear_nodes(nodes: Array, low: int, high: int, shifts: Shifts) -> None:
    for row in range(low * shifts.phases, high * shifts.phases):
        clear(nodes, shifts.node_margin + row * shifts.node_pitch, shifts.depth)


@inner_loop
def nodes_to_bins(
    bins: Array,
    start: int,
    stop: int,
    wanted: Array | None,
    path: Any,
    low: int,
    high: int,
    shifts: Shifts,
    timing: Any,
    scratch: Scratch,
) -> None:
    if wanted is not None:
        for index in range(start, stop):
            bins[index] = _visit_bin(
                float32(0), wanted[index], path, low, high, shifts, timing, scratch.nodes
            )
    if wanted is None:
        if timing is None:
            _to_planes(bins, start, path, low, high, shifts, scratch)
        if timing is not None:
            _to_timed_planes(bins, start, path, low, high, shifts, timing, scratch)


@inner_loop
def bins_to_nodes(
    bins: Array,
    start: int,
    stop: int,
    wanted: Array | None,
    path: Any,
    low: int,
    high: int,
    shifts: Shifts,
    timing: Any,
    scratch: Scratch,
) -> None:
    if wanted is not None:
        for index in range(start, stop):
            if bins[index] != 0:
                _visit_bin(bins[index], wanted[index], path, low, high, shifts, timing, scratch.nodes)
    if wanted is None:
        if timing is None:
            _from_planes(bins, start, path, low, high, shifts, scratch)
        if timing is not None:
            _from_timed_planes(bins, start, path, low, high, shifts, timing, scratch)


@inner_loop
def _obliquity(path: Any, segment: Any) -> float:
    """How much longer the line is than its shadow in the plane."""
    return float32(math.sqrt(1 + (segment.half_drop / path.half_length) ** 2))


@inner_loop
def _node_spacing(path: Any, segment: Any, shifts: Shifts) -> float:
    return path.half_length * _obliquity(path, segment) / shifts.node_density


@inner_loop
def _nodes_in_reach(
    centre: float, spacing: float, low: int, high: int, shifts: Shifts, timing: TimingKernel
) -> tuple[int, int]:
    first, last = math.ceil((centre - timing.reach) / spacing), math.floor((centre + timing.reach) / spacing)
    return max(low, first + shifts.nodes // 2), min(high, last + shifts.nodes // 2 + 1)


@inner_loop
def _write_planes(bins: Array, start: int, rows: Array, place: int, path: Any, segment: Any) -> None:
    scale = _obliquity(path, segment)
    if segment.stride == 1:
        copy_scaled(bins, start + segment.first, rows, place, segment.planes, scale)
    else:
        for plane in range(segment.planes):
            bins[start + segment.first + plane] = scale * rows[place + plane * segment.stride]


@inner_loop
def _read_planes(bins: Array, start: int, rows: Array, place: int, path: Any, segment: Any) -> None:
    scale = _obliquity(path, segment)
    if segment.stride == 1:
        copy_scaled(rows, place, bins, start + segment.first, segment.planes, scale)
    else:
        for plane in range(segment.planes):
            rows[place + plane * segment.stride] = scale * bins[start + segment.first + plane]


@inner_loop
def _sum_nodes(place: int, number: int, low: int, high: int, shifts: Shifts, scratch: Scratch) -> None:
    """The shifted sum of these nodes for one segment, into the row at `place`."""
    terms = 0, shifts.by_segment[number, low], shifts.by_segment[number, high]
    length = shifts.segments[number].length
    clear(scratch.rows, place, length)
    gather(scratch.rows, (place,), scratch.nodes, shifts.node_offsets, (shifts.node_weights,), terms, length)


@inner_loop
def _sum_segments(node: int, shifts: Shifts, scratch: Scratch) -> None:
    """Add every segment's row, shifted, to one node."""
    for row in range(node * shifts.phases, (node + 1) * shifts.phases):
        places, weights = (shifts.node_margin + row * shifts.node_pitch,), (shifts.segment_weights,)
        terms = 0, shifts.by_node[row], shifts.by_node[row + 1]
        gather(scratch.nodes, places, scratch.rows, shifts.segment_offsets, weights, terms, shifts.depth)


@inner_loop
def _to_planes(
    bins: Array, start: int, path: Any, low: int, high: int, shifts: Shifts, scratch: Scratch
) -> None:
    for number in range(len(shifts.segments)):
        _sum_nodes(np.int64(0), number, low, high, shifts, scratch)
        _write_planes(bins, start, scratch.rows, np.int64(0), path, shifts.segments[number])


@inner_loop
def _from_planes(
    bins: Array, start: int, path: Any, low: int, high: int, shifts: Shifts, scratch: Scratch
) -> None:
    for segment in shifts.segments:
        _read_planes(bins, start, scratch.rows, segment.place, path, segment)
    for node in range(low, high):
        _sum_segments(node, shifts, scratch)


@inner_loop
def _to_timed_planes(
    bins: Array,
    start: int,
    path: Any,
    low: int,
    high: int,
    shifts: Shifts,
    timing: TimingKernel,
    scratch: Scratch,
) -> None:
    rows, offsets, weights = scratch.rows, scratch.offsets, scratch.weights
    for number, segment in enumerate(shifts.segments):
        spacing = _node_spacing(path, segment, shifts)
        for node in range(low, high):
            offsets[node] = (1 + node - low) * segment.length
            _sum_nodes(offsets[node], number, node, node + 1, shifts, scratch)
        for timing_bin, centre in enumerate(timing.centres):
            first, last = _nodes_in_reach(centre, spacing, low, high, shifts, timing)
            for node in range(first, last):
                weights[uint64(node)] = timing_weight(timing, (node - shifts.nodes // 2) * spacing - centre)
            clear(rows, 0, segment.length)
            gather(rows, (0,), rows, offsets, (weights,), (0, first, last), segment.length)
            _write_planes(bins, start + timing_bin * shifts.planes, rows, np.int64(0), path, segment)


@inner_loop
def _from_timed_planes(
    bins: Array,
    start: int,
    path: Any,
    low: int,
    high: int,
    shifts: Shifts,
    timing: TimingKernel,
    scratch: Scratch,
) -> None:
    rows, offsets, weights, count = scratch.rows, scratch.offsets, scratch.weights, len(timing.centres)
    for timing_bin in range(count):
        offsets[timing_bin] = (1 + timing_bin) * shifts.segment_space
        for segment in shifts.segments:
            spacing = _node_spacing(path, segment, shifts)
            first, last = _nodes_in_reach(timing.centres[timing_bin], spacing, low, high, shifts, timing)
            if first < last:
                place = offsets[timing_bin] + segment.place
                _read_planes(bins, start + timing_bin * shifts.planes, rows, place, path, segment)
    for node in range(low, high):
        for segment in shifts.segments:
            distance = (node - shifts.nodes // 2) * _node_spacing(path, segment, shifts)
            first = max(math.ceil((distance - timing.reach - timing.centres[0]) / timing.bin_width), 0)
            last = min(
                math.floor((distance + timing.reach - timing.centres[0]) / timing.bin_width) + 1, count
            )
            for timing_bin in range(first, last):
                weights[uint64(timing_bin)] = timing_weight(
                    timing, distance - timing.centres[uint64(timing_bin)]
                )
            clear(rows, segment.place, segment.length)
            gather(
                rows,
                (segment.place,),
                rows,
                offsets,
                (weights,),
                (segment.place, first, last),
                segment.length,
            )
        _sum_segments(node, shifts, scratch)


@inner_loop
def _visit_bin(
    value: float, index: int, path: Any, low: int, high: int, shifts: Shifts, timing: Any, nodes: Array
) -> float:
    """Add one bin's `value` to the nodes or, if that is 0, take its value from them."""
    timing_bin, plane = divmod(index, shifts.planes)
    number = shifts.owners[plane]
    segment = shifts.segments[number]
    lane, scale = (plane - segment.first) * segment.stride, _obliquity(path, segment)
    if timing is not None:
        centre, spacing = timing.centres[timing_bin], _node_spacing(path, segment, shifts)
        low, high = _nodes_in_reach(centre, spacing, low, high, shifts, timing)
        if low >= high:
            return float32(0)
    total, scaled = float32(0), value * scale
    for term in range(uint64(shifts.by_segment[number, low]), uint64(shifts.by_segment[number, high])):
        place, weight = uint64(shifts.node_offsets[term] + lane), shifts.node_weights[term]
        if timing is not None:
            weight *= timing_weight(timing, (shifts.term_nodes[term] - shifts.nodes // 2) * spacing - centre)
        if value == 0:
            total += weight * nodes[place]
        else:
            nodes[place] += weight * scaled
    return total * scale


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


@inner_loop
def _walk(value: Any, path: Any, first: int, last: int, pixels: Array, rows: int) -> float:
    """Add `value` along the path in the rows `first <= row < last` or, without one, sum along it."""
    columns = len(pixels) // rows
    row_pitch, pitch, size = (columns, 1, columns) if path.axis == 0 else (1, columns, rows)
    width, density = path.width, path.step_length / path.width
    widest, total = int(np.ceil(width)) + 1, float32(0)
    edge, edge_step = path.across + 0.5 - 0.5 * width + path.across_step * first, path.across_step
    for row in range(first, last):
        left = np.floor(edge)
        column, overlap = int(left), float32(left + 1 - edge)
        place, rest = uint64(row * row_pitch + column * pitch), width - overlap
        if widest <= 3 and 0 <= column < size - 2:  # the usual case, unrolled
            middle = min(rest, float32(1))
            second, third = place + uint64(pitch), place + uint64(2 * pitch)
            if value is None:
                total += overlap * pixels[place] + middle * pixels[second] + (rest - middle) * pixels[third]
            else:
                pixels[place] += value * density * overlap
                pixels[second] += value * density * middle
                pixels[third] += value * density * (rest - middle)
        else:
            for each in range(column, column + widest):
                if 0 <= each < size:
                    if value is None:
                        total += overlap * pixels[place]
                    else:
                        pixels[place] += value * density * overlap
                place, overlap = place + uint64(pitch), min(rest, float32(1))
                rest -= overlap
        edge += edge_step
    return total * density


@outer_loop
def project_slice(part: int, pixels: Array, rows: int, bins: Array, lines: Lines) -> None:
    for line in range(lines.runs[part], lines.runs[part + 1]):
        path = lines.paths[line]
        total = _walk(None, path, path.first, path.last, pixels, rows)
        for index in range(lines.starts[line], lines.starts[line + 1]):
            bins[index] = total


@outer_loop
def back_project_slice(part: int, axis: int, pixels: Array, rows: int, bins: Array, lines: Lines) -> None:
    """Add the lines that step along `axis`."""
    for line in range(len(lines.paths)):
        path, value = lines.paths[line], float32(0)
        first, last = max(path.first, lines.slabs[axis, part]), min(path.last, lines.slabs[axis, part + 1])
        if path.axis == axis and first < last:
            for index in range(lines.starts[line], lines.starts[line + 1]):
                value += bins[index]
            _walk(value, path, first, last, pixels, rows)
