"""The sinogram projector's compiled loops, which apply the tables of `sinogram_geometry`.

For each path, `project` goes from the image's columns to the path's nodes, and from those to its bins.
`back_project` is the transpose of each step. Nodes `low <= node < high` are in use, and the path's bins start at
`bins[start]`. One direct plane has no z to fill a vector with, and so has a pair of loops of its own.

In the projection each thread owns a run of paths, and in the back projection a slab of rows.
So no two threads write to the same place, and the result does not depend on their number.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from mkrem_plugin.arrays import Array
from mkrem_plugin.projectors.ray_loops import TofKernel, tof_weight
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


def new_scratch(shifts: Shifts, tof: TofKernel | None) -> Scratch:
    """One thread's scratch space."""
    rows, terms = shifts.segment_space, LANES
    if tof is not None:
        rows = max(rows * (len(tof.centres) + 1), (shifts.nodes + 1) * shifts.node_margin)
        terms += max(shifts.nodes, len(tof.centres))
    return Scratch(
        aligned_zeros((shifts.node_space,)),
        aligned_zeros((rows,)),
        np.empty(terms, np.int64),
        np.empty(terms, np.float32),
    )


@inner_loop
def _clear_nodes(nodes: Array, low: int, high: int, shifts: Shifts) -> None:
    for row in range(low * shifts.phases, high * shifts.phases):
        clear(nodes, shifts.node_margin + row * shifts.node_pitch, shifts.depth)


@inner_loop
def _obliquity(path: Any, segment: Any) -> float:
    """How much longer the LOR is than its shadow in the plane."""
    return float32(math.sqrt(1 + (segment.half_drop / path.half_length) ** 2))


@inner_loop
def _node_spacing(path: Any, segment: Any, shifts: Shifts) -> float:
    return path.half_length * _obliquity(path, segment) / shifts.node_density


@inner_loop
def _nodes_in_reach(
    centre: float, spacing: float, low: int, high: int, shifts: Shifts, tof: TofKernel
) -> tuple[int, int]:
    """The range of nodes that count towards the TOF bin at `centre`."""
    first, last = math.ceil((centre - tof.reach) / spacing), math.floor((centre + tof.reach) / spacing)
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
    """From the nodes to all of the path's planes."""
    for number in range(len(shifts.segments)):
        _sum_nodes(np.int64(0), number, low, high, shifts, scratch)
        _write_planes(bins, start, scratch.rows, np.int64(0), path, shifts.segments[number])


@inner_loop
def _from_planes(
    bins: Array, start: int, path: Any, low: int, high: int, shifts: Shifts, scratch: Scratch
) -> None:
    """The transpose of `_to_planes`."""
    for segment in shifts.segments:
        _read_planes(bins, start, scratch.rows, segment.place, path, segment)
    for node in range(low, high):
        _sum_segments(node, shifts, scratch)


@inner_loop
def _to_tof_planes(
    bins: Array, start: int, path: Any, low: int, high: int, shifts: Shifts, tof: TofKernel, scratch: Scratch
) -> None:
    """From the nodes to all planes and TOF bins: each TOF bin is a weighted sum of the shifted nodes."""
    rows, offsets, weights = scratch.rows, scratch.offsets, scratch.weights
    for number, segment in enumerate(shifts.segments):
        spacing = _node_spacing(path, segment, shifts)
        for node in range(low, high):
            offsets[node] = (1 + node - low) * segment.length
            _sum_nodes(offsets[node], number, node, node + 1, shifts, scratch)
        for tof_bin, centre in enumerate(tof.centres):
            first, last = _nodes_in_reach(centre, spacing, low, high, shifts, tof)
            for node in range(first, last):
                weights[uint64(node)] = tof_weight(tof, (node - shifts.nodes // 2) * spacing - centre)
            clear(rows, 0, segment.length)
            gather(rows, (0,), rows, offsets, (weights,), (0, first, last), segment.length)
            _write_planes(bins, start + tof_bin * shifts.planes, rows, np.int64(0), path, segment)


@inner_loop
def _from_tof_planes(
    bins: Array, start: int, path: Any, low: int, high: int, shifts: Shifts, tof: TofKernel, scratch: Scratch
) -> None:
    """The transpose of `_to_tof_planes`."""
    rows, offsets, weights, count = scratch.rows, scratch.offsets, scratch.weights, len(tof.centres)
    for tof_bin in range(count):
        offsets[tof_bin] = (1 + tof_bin) * shifts.segment_space
        for segment in shifts.segments:
            spacing = _node_spacing(path, segment, shifts)
            first, last = _nodes_in_reach(tof.centres[tof_bin], spacing, low, high, shifts, tof)
            if first < last:
                place = offsets[tof_bin] + segment.place
                _read_planes(bins, start + tof_bin * shifts.planes, rows, place, path, segment)
    for node in range(low, high):
        for segment in shifts.segments:
            distance = (node - shifts.nodes // 2) * _node_spacing(path, segment, shifts)
            first = max(math.ceil((distance - tof.reach - tof.centres[0]) / tof.bin_width), 0)
            last = min(math.floor((distance + tof.reach - tof.centres[0]) / tof.bin_width) + 1, count)
            for tof_bin in range(first, last):
                weights[uint64(tof_bin)] = tof_weight(tof, distance - tof.centres[uint64(tof_bin)])
            clear(rows, segment.place, segment.length)
            terms = segment.place, first, last
            gather(rows, (segment.place,), rows, offsets, (weights,), terms, segment.length)
        _sum_segments(node, shifts, scratch)


@inner_loop
def _visit_bin(
    value: float, index: int, path: Any, low: int, high: int, shifts: Shifts, tof: Any, nodes: Array
) -> float:
    """Add one bin's `value` to the nodes or, if that is 0, take its value from them."""
    tof_bin, plane = divmod(index, shifts.planes)
    number = shifts.owners[plane]
    segment = shifts.segments[number]
    lane, scale = (plane - segment.first) * segment.stride, _obliquity(path, segment)
    if tof is not None:
        centre, spacing = tof.centres[tof_bin], _node_spacing(path, segment, shifts)
        low, high = _nodes_in_reach(centre, spacing, low, high, shifts, tof)
        if low >= high:
            return float32(0)
    total, scaled = float32(0), value * scale
    for term in range(uint64(shifts.by_segment[number, low]), uint64(shifts.by_segment[number, high])):
        place, weight = uint64(shifts.node_offsets[term] + lane), shifts.node_weights[term]
        if tof is not None:
            weight *= tof_weight(tof, (shifts.term_nodes[term] - shifts.nodes // 2) * spacing - centre)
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


class Lors(NamedTuple):
    """Paths, where each one's bins start, and each thread's LORs and, for either axis, its rows."""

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
def _exchange(
    columns: Array, nodes: Array, low: int, high: int, shifts: Shifts, taps: Taps, back: Any
) -> None:
    """Add the path's columns to its nodes or, unless `back` is None, its nodes to the columns."""
    start, weights = 0, (taps.to_lower, taps.to_upper)
    for node in range(low, high - 1):
        stop = max(start, taps.stops[node])
        for phase in range(shifts.phases):
            place = shifts.node_margin + (node * shifts.phases + phase) * shifts.node_pitch
            places = (place, place + shifts.phases * shifts.node_pitch)
            terms = phase * shifts.depth, start, stop
            if back is None:
                gather(nodes, places, columns, taps.offsets, weights, terms, shifts.depth)
            else:
                scatter(nodes, places, columns, taps.offsets, weights, terms, shifts.depth)
        start = stop


@outer_loop
def project(
    part: int,
    columns: Array,
    bins: Array,
    lors: Lors,
    wanted: Array | None,
    shifts: Shifts,
    tof: Any,
    taps: Taps,
    scratch: Scratch,
) -> None:
    """Fill the bins of one thread's paths: all of them, or the `wanted` ones."""
    for lor in range(lors.runs[part], lors.runs[part + 1]):
        path = lors.paths[lor]
        if path.first < path.last:
            low, high = _find_taps(columns, path, np.int64(path.first), np.int64(path.last), shifts, taps)
            _clear_nodes(scratch.nodes, low, high, shifts)
            _exchange(columns, scratch.nodes, low, high, shifts, taps, None)
            start, stop = lors.starts[lor], lors.starts[lor + 1]
            if wanted is not None:
                for i in range(start, stop):
                    bins[i] = _visit_bin(float32(0), wanted[i], path, low, high, shifts, tof, scratch.nodes)
            if wanted is None:  # Numba drops a dead branch only if it tests one argument against None
                if tof is None:
                    _to_planes(bins, start, path, low, high, shifts, scratch)
                if tof is not None:
                    _to_tof_planes(bins, start, path, low, high, shifts, tof, scratch)


@outer_loop
def back_project(
    part: int,
    axis: int,
    columns: Array,
    bins: Array,
    lors: Lors,
    wanted: Array | None,
    shifts: Shifts,
    tof: Any,
    taps: Taps,
    scratch: Scratch,
) -> None:
    """Add the LORs that step along `axis`."""
    for lor in range(len(lors.paths)):
        path = lors.paths[lor]
        first, last = max(path.first, lors.slabs[axis, part]), min(path.last, lors.slabs[axis, part + 1])
        if path.axis == axis and first < last:
            low, high = _find_taps(columns, path, first, last, shifts, taps)
            _clear_nodes(scratch.nodes, low, high, shifts)
            start, stop = lors.starts[lor], lors.starts[lor + 1]
            if wanted is not None:
                for i in range(start, stop):
                    if bins[i] != 0:
                        _visit_bin(bins[i], wanted[i], path, low, high, shifts, tof, scratch.nodes)
            if wanted is None:
                if tof is None:
                    _from_planes(bins, start, path, low, high, shifts, scratch)
                if tof is not None:
                    _from_tof_planes(bins, start, path, low, high, shifts, tof, scratch)
            _exchange(columns, scratch.nodes, low, high, shifts, taps, True)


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
def project_slice(part: int, pixels: Array, rows: int, bins: Array, lors: Lors) -> None:
    """As `project`, for one direct plane. All the bins of a path are then the same bin."""
    for lor in range(lors.runs[part], lors.runs[part + 1]):
        path = lors.paths[lor]
        total = _walk(None, path, path.first, path.last, pixels, rows)
        for index in range(lors.starts[lor], lors.starts[lor + 1]):
            bins[index] = total


@outer_loop
def back_project_slice(part: int, axis: int, pixels: Array, rows: int, bins: Array, lors: Lors) -> None:
    """Add the LORs that step along `axis`."""
    for lor in range(len(lors.paths)):
        path, value = lors.paths[lor], float32(0)
        first, last = max(path.first, lors.slabs[axis, part]), min(path.last, lors.slabs[axis, part + 1])
        if path.axis == axis and first < last:
            for index in range(lors.starts[lor], lors.starts[lor + 1]):
                value += bins[index]
            _walk(value, path, first, last, pixels, rows)
