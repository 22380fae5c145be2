"""The hot loops of `MovedLines`. Events and sinograms go by the same weights."""

import math
from typing import NamedTuple

import numpy as np
from numba import njit, uint64

from mkrem_plugin.arrays import Array

_RUN = 8  # neighbouring bins that move as their middle one does, which spares most of the work


class Geometry(NamedTuple):
    """A layout as numbers. A level is a height along the bore, in half rings from the first ring."""

    radius: float
    ring_spacing: float
    arc_bin_size: float  # or 0
    bins_per_radian: float
    timing_bins: int
    timing_width: float
    distances: Array  # by bin
    cosines: Array  # by view
    sines: Array
    heights: Array  # by plane
    differences: Array
    spans: Array
    planes: Array  # by level, and by unit step of ring difference, with 0 in the middle
    tops: Array
    mirrors: Array  # each plane as seen from the line's other end, or -1


@njit(cache=True, nogil=True)
def move_events(geometry: Geometry, matrix: Array, bins: Array, spans: Array, draws: Array) -> Array:
    views, width, planes = len(geometry.cosines), len(geometry.distances), len(geometry.heights)
    levels, steps = geometry.planes.shape
    moved = np.full(len(bins), -1)
    for event, index in enumerate(bins):
        if index < 0:
            continue
        rest, radial = divmod(index, width)
        rest, view = divmod(rest, views)
        timing, plane = divmod(rest, planes)
        to_view, to_radial, to_level, steeper, along = _line(geometry, matrix, plane, view, radial)
        level = math.floor(to_level + draws[event, 0])
        difference = spans[event, 0] + draws[event, 1] * (spans[event, 1] - spans[event, 0]) + steeper
        step = math.floor(difference) + steps // 2
        if not (0 <= level < levels and 0 <= step < steps) or geometry.planes[level, step] < 0:
            continue
        plane, view = geometry.planes[level, step], math.floor(to_view + draws[event, 2])
        radial = math.floor(to_radial + draws[event, 3])
        timing += math.floor(along / geometry.timing_width + draws[event, 4])
        timing = min(max(timing, 0), geometry.timing_bins - 1)
        if not 0 <= view < views:
            plane, view, radial = geometry.mirrors[plane], view % views, width // 2 * 2 - radial
            timing = geometry.timing_bins - 1 - timing
        if plane >= 0 and 0 <= radial < width:
            moved[event] = ((timing * planes + plane) * views + view) * width + radial
    return moved


@njit(cache=True, nogil=True, fastmath={"contract"}, error_model="numpy")
def move_planes(
    geometry: Geometry, matrix: Array, first: int, source: Array, target: Array, mirrored: Array
) -> None:
    """Add `source[plane, view, bin]`, whose planes start at `first` and are of one segment, to `target`.

    Lines that pass the first or the last view come back reversed, and go to `mirrored`.
    """
    count, views, width = source.shape
    planes, tops, spans, mirrors = geometry.planes, geometry.tops, geometry.spans, geometry.mirrors
    levels, steps = planes.shape
    ends, row = np.empty((-(-width // _RUN), 2, 4)), np.empty(_RUN + 1, np.float32)
    for view in range(views):
        for run, end in np.ndindex(ends.shape[:2]):
            line = _line(geometry, matrix, first + end * (count - 1), view, run * _RUN)
            for axis in range(4):
                ends[run, end, axis] = line[axis]
        for plane, run in np.ndindex(count, len(ends)):
            high = plane / max(count - 1, 1)  # the new places of parallel lines are linear in their height
            to_view = ends[run, 0, 0]
            to_radial = (1 - high) * ends[run, 0, 1] + high * ends[run, 1, 1]
            to_level = (1 - high) * ends[run, 0, 2] + high * ends[run, 1, 2]
            lowest = (
                (1 - high) * ends[run, 0, 3] + high * ends[run, 1, 3] + spans[first + plane, 0] + steps // 2
            )
            span = spans[first + plane, 1] - spans[first + plane, 0]
            highest = min(lowest + span, steps)
            low_view, low_radial, low_level = math.floor(to_view), math.floor(to_radial), math.floor(to_level)
            carried = 0.0
            for i in range(_RUN + 1):
                value = source[plane, view, run * _RUN + i] if i < min(_RUN, width - run * _RUN) else 0.0
                passed_on = value * (to_radial - low_radial)
                row[i], carried = value - passed_on + carried, passed_on
            for level in range(max(low_level, 0), min(low_level + 2, levels)):
                bottom = max(lowest, 0.0)
                while bottom < highest:
                    to_plane, top = planes[level, int(bottom)], min(tops[level, int(bottom)], highest)
                    share, bottom = (1 - abs(to_level - level)) * (top - bottom) / span, top
                    if to_plane < 0:
                        continue
                    for near in range(low_view, low_view + 2):
                        part = np.float32(share * (1 - abs(to_view - near)))
                        if 0 <= near < views:
                            for i in range(max(-low_radial, 0), min(width - low_radial, _RUN + 1)):
                                target[uint64(to_plane), uint64(near), uint64(low_radial + i)] += (
                                    part * row[uint64(i)]
                                )
                        elif mirrors[to_plane] >= 0:
                            start = width // 2 * 2 - low_radial
                            for i in range(max(start - width + 1, 0), min(start + 1, _RUN + 1)):
                                mirrored[mirrors[to_plane], near % views, start - i] += part * row[i]


@njit(inline="always")
def _line(
    geometry: Geometry, matrix: Array, plane: int, view: int, radial: int
) -> tuple[float, float, float, float, float]:
    """A moved line's view, bin and level; its gain in ring difference; and how far in mm it slid along itself."""
    middle = min(radial // _RUN * _RUN + _RUN // 2, len(geometry.distances) - 1)
    cos, sin, distance = geometry.cosines[view], geometry.sines[view], geometry.distances[middle]
    radius, spacing, difference = geometry.radius, geometry.ring_spacing, geometry.differences[plane]
    rise = -difference * spacing / (2 * math.sqrt(radius**2 - distance**2))
    x, y, z = _turned(matrix, distance * cos, distance * sin, geometry.heights[plane])
    x, y, z = x + matrix[0, 3], y + matrix[1, 3], z + matrix[2, 3]
    dx, dy, dz = _turned(matrix, sin, -cos, rise)
    flat = max(math.sqrt(dx**2 + dy**2), 1e-9)
    new_cos, new_sin, rise = -dy / flat, dx / flat, dz / flat
    turn = math.atan2(new_sin * cos - new_cos * sin, new_cos * cos + new_sin * sin)
    distance, along = x * new_cos + y * new_sin, x * new_sin - y * new_cos
    sine = min(max(distance / radius, -1.0), 1.0)
    offset = (
        distance / geometry.arc_bin_size
        if geometry.arc_bin_size
        else math.asin(sine) * geometry.bins_per_radian
    )
    return (
        view + turn / math.pi * len(geometry.cosines),
        offset + len(geometry.distances) // 2 + radial - middle,
        2 * (z - along * rise) / spacing + len(geometry.planes) // 2,
        -2 * rise * radius * math.sqrt(1 - sine**2) / spacing - difference,
        along * math.sqrt(1 + rise**2),
    )


@njit(inline="always")
def _turned(matrix: Array, x: float, y: float, z: float) -> tuple[float, float, float]:
    return (
        matrix[0, 0] * x + matrix[0, 1] * y + matrix[0, 2] * z,
        matrix[1, 0] * x + matrix[1, 1] * y + matrix[1, 2] * z,
        matrix[2, 0] * x + matrix[2, 1] * y + matrix[2, 2] * z,
    )
