"""Motion correction by rebinning: each LOR is taken back to where it crossed the head in its reference pose.

`MovedLines` has the model. Its compiled loops move events and sinograms by the same weights.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numba import njit, uint64

from mkrem_plugin.arrays import Array, as_float32
from mkrem_plugin.corrections.normalisation import ring_pair_planes
from mkrem_plugin.geometry import FWHM_PER_SIGMA, RigidMove, SinogramLayout
from mkrem_plugin.threads import in_spans

_RUN = 8  # neighbouring bins that move as their middle one does, which spares most of the work
_BINS_AT_ONCE = 2**21
_STEEPER = 0.05  # the slope by which an LOR may pass the steepest plane at its height, and still join it


class Geometry(NamedTuple):
    """A layout as numbers. A level is a height along the bore, in half rings from the first ring."""

    radius: float
    ring_spacing: float
    arc_bin_size: float  # or 0
    bins_per_radian: float
    tof_bins: int
    tof_width: float
    distances: Array  # by bin
    cosines: Array  # by view
    sines: Array
    heights: Array  # by plane
    differences: Array
    spans: Array
    planes: Array  # by level, and by unit step of ring difference, with 0 in the middle
    tops: Array
    mirrors: Array  # each plane as seen from the LOR's other end, or -1


class MovedLines:
    """A rebinning of counts and their terms within `layout`, by which all poses fill one sinogram.

    While the head lies at `move`, LOR `l` crosses it as `move^-1 l` crosses its reference pose. That LOR falls
    between bins, and `W[b, l]` are its linear weights. A count goes to bin `b` with the chance `W[b, l]`, so counts
    stay whole and Poisson. With the share `w` of each pose, their mean is

        (sum w W factors) * attenuation * projection + sum w W background

    where the attenuation and the projection are those of the reference pose. Lines that leave the sinogram are
    lost from the counts and the factors alike, which biases nothing. The weights blur by a variance of a sixth of a
    bin squared. `MovedProjector` loses no LOR, but its work grows with the number of poses.

    Examples:
        >>> from mkrem_plugin.geometry import Scanner
        >>> ring = Scanner(rings=4, detectors_per_ring=8, radius=100.0, ring_spacing=4.0)
        >>> lines = MovedLines(SinogramLayout.from_span(ring, bins=1, views=1, max_ring_difference=0))
        >>> lines.events(np.arange(4), RigidMove(translation=(0, 0, 4)), np.random.default_rng(0)).tolist()
        [-1, 0, 1, 2]
    """

    def __init__(self, layout: SinogramLayout) -> None:
        self.layout = layout
        scanner, spans = layout.scanner, ring_difference_spans(layout)
        levels = np.rint(2 * layout.plane_positions() / scanner.ring_spacing).astype(int) + scanner.rings - 1
        differences = layout.plane_drops() / scanner.ring_spacing
        planes, tops = _planes_by_level(layout, levels, differences, spans)
        known = {key: plane for plane, key in enumerate(zip(levels, differences, strict=True))}
        angles = layout.view_angles()
        self._geometry = Geometry(
            radius=float(scanner.radius),
            ring_spacing=float(scanner.ring_spacing),
            arc_bin_size=float(layout.arc_bin_size or 0),
            bins_per_radian=scanner.detectors_per_ring / math.pi,
            tof_bins=layout.tof.bins if layout.tof else 1,
            tof_width=float(layout.tof.bin_width) if layout.tof else math.inf,
            distances=layout.bin_positions().astype(float),
            cosines=np.cos(angles),
            sines=np.sin(angles),
            heights=layout.plane_positions().astype(float),
            differences=differences,
            spans=spans,
            planes=planes,
            tops=tops,
            mirrors=np.array([known.get(key, -1) for key in zip(levels, -differences, strict=True)]),
        )

    def events(
        self, bins: Array, move: RigidMove, random: np.random.Generator, spans: Array | None = None
    ) -> Array:
        """The new flat index of each event in `bins`, or -1. An index of -1 stays.

        Events of a finer sinogram know their slope better: `spans` has the `ring_difference_spans` of each.
        """
        if _is_still(move):
            return bins
        if spans is None:
            spans = self._geometry.spans[bins // math.prod(self.layout.shape[-2:]) % self.layout.planes]
        draws = random.random((len(bins), 5), np.float32)
        terms = self._geometry, move.inverse().matrix, bins.astype(np.int64), spans, draws
        in_spans(_move_events, len(bins), *terms, moved := np.full(len(bins), -1), steps=16)
        return moved

    def sinogram(self, term: Any, moves: Sequence[RigidMove], shares: Sequence[float] | Array) -> Array:
        """`sum w W term`, with a share for each move. The term is read in pieces, and may lack the TOF bins."""
        moved = np.zeros((math.prod(term.shape[:-3]), *self.layout.shape[-3:]), np.float32)
        for planes in self._batches():
            piece = as_float32(term[..., planes, :, :], "a sinogram")
            for move, share in zip(moves, shares, strict=True):
                source = np.float32(share) * piece.reshape(-1, *piece.shape[-3:])
                if _is_still(move):
                    moved[:, planes] += source
                    continue
                back = move.inverse().matrix
                for values, target, mirrored in zip(source, moved, moved[::-1], strict=True):
                    terms = self._geometry, back, planes.start, values, target, mirrored
                    in_spans(_move_planes, self.layout.views, *terms, steps=values[:, 0].size)
        return moved.reshape(term.shape)

    def blur(self, moves: Sequence[RigidMove], shares: Sequence[float] | Array) -> float:
        """The FWHM in mm of what the weights blur, over all the poses."""
        moved = np.average([not _is_still(move) for move in moves], weights=shares)
        return FWHM_PER_SIGMA * self.layout.central_bin_width * math.sqrt(moved / 6)

    def _batches(self) -> Iterator[slice]:
        """Runs of planes, each within one segment."""
        size = max(_BINS_AT_ONCE // math.prod(self.layout.shape[-2:]), 1)
        for segment in self.layout.segment_planes():
            for first in range(segment.start, segment.stop, size):
                yield slice(first, min(first + size, segment.stop))


def ring_difference_spans(layout: SinogramLayout) -> Array:
    """`[plane, 2]`: from one below each plane's lowest ring difference to one above its highest.

    The ring differences at one height are 2 apart, so the spans of its planes join up.
    """
    table = ring_pair_planes(layout)
    first, second = np.nonzero(table >= 0)
    planes = table[first, second]
    spans = np.repeat(layout.plane_drops()[:, None] / layout.scanner.ring_spacing, 2, axis=1)
    spans[planes] = (np.inf, -np.inf)
    np.minimum.at(spans[:, 0], planes, second - first)
    np.maximum.at(spans[:, 1], planes, second - first)
    return spans + np.array([-1, 1])


def _planes_by_level(
    layout: SinogramLayout, levels: Array, differences: Array, spans: Array
) -> tuple[Array, Array]:
    """For each height and each unit step of ring difference: the plane or -1, and the step at which that ends."""
    scanner = layout.scanner
    slack = _STEEPER * 2 * scanner.radius / scanner.ring_spacing
    middle = scanner.rings + math.ceil(slack) + 1
    planes = np.full((2 * scanner.rings - 1, 2 * middle), -1)
    for level, row in enumerate(planes):
        own = np.flatnonzero(levels == level)
        own = own[np.argsort(differences[own])]
        edges = spans[own]
        if len(own):
            edges[0, 0] = min(edges[0, 0], differences[own[0]] - slack)
            edges[-1, 1] = max(edges[-1, 1], differences[own[-1]] + slack)
        for plane, (low, high) in zip(own, np.rint(edges).astype(int) + middle, strict=True):
            row[low:high] = plane
    ends = np.where(np.diff(planes, append=-2) != 0, np.arange(1, 2 * middle + 1), 2 * middle)
    return planes, np.ascontiguousarray(np.minimum.accumulate(ends[:, ::-1], axis=1)[:, ::-1])


def _is_still(move: RigidMove) -> bool:
    return np.allclose(move.matrix, np.eye(4), rtol=0, atol=1e-7)


@njit(cache=True, nogil=True)
def _move_events(
    first: int,
    last: int,
    geometry: Geometry,
    matrix: Array,
    bins: Array,
    spans: Array,
    draws: Array,
    moved: Array,
) -> None:
    views, width, planes = len(geometry.cosines), len(geometry.distances), len(geometry.heights)
    levels, steps = geometry.planes.shape
    for event in range(first, last):
        if bins[event] < 0:
            continue
        rest, radial = divmod(bins[event], width)
        rest, view = divmod(rest, views)
        tof_bin, plane = divmod(rest, planes)
        to_view, to_radial, to_level, steeper, along = _moved_lor(geometry, matrix, plane, view, radial)
        level = math.floor(to_level + draws[event, 0])
        difference = spans[event, 0] + draws[event, 1] * (spans[event, 1] - spans[event, 0]) + steeper
        step = math.floor(difference) + steps // 2
        if not (0 <= level < levels and 0 <= step < steps) or geometry.planes[level, step] < 0:
            continue
        plane, view = geometry.planes[level, step], math.floor(to_view + draws[event, 2])
        radial = math.floor(to_radial + draws[event, 3])
        tof_bin += math.floor(along / geometry.tof_width + draws[event, 4])
        tof_bin = min(max(tof_bin, 0), geometry.tof_bins - 1)
        if not 0 <= view < views:
            plane, view, radial = geometry.mirrors[plane], view % views, width // 2 * 2 - radial
            tof_bin = geometry.tof_bins - 1 - tof_bin
        if plane >= 0 and 0 <= radial < width:
            moved[event] = ((tof_bin * planes + plane) * views + view) * width + radial


@njit(cache=True, nogil=True, fastmath={"contract"}, error_model="numpy")
def _move_planes(
    start_view: int,
    stop_view: int,
    geometry: Geometry,
    matrix: Array,
    first: int,
    source: Array,
    target: Array,
    mirrored: Array,
) -> None:
    """Add `source[plane, view, bin]`, whose planes start at `first` and are of one segment, to `target`.

    Only the target's views from `start_view` to `stop_view` are written, so that threads can share it.
    Lines that pass the first or the last view come back reversed, and go to `mirrored`.
    """
    count, views, width = source.shape
    planes, tops, spans, mirrors = geometry.planes, geometry.tops, geometry.spans, geometry.mirrors
    levels, steps = planes.shape
    ends, row = np.empty((-(-width // _RUN), 2, 4)), np.empty(_RUN + 1, np.float32)
    is_own = np.empty((len(ends), 2), np.bool_)  # of the two views that a run falls between
    for view in range(views):
        for run, end in np.ndindex(ends.shape[:2]):
            lor = _moved_lor(geometry, matrix, first + end * (count - 1), view, run * _RUN)
            for axis in range(4):
                ends[run, end, axis] = lor[axis]
            is_own[run, end] = start_view <= (math.floor(ends[run, 0, 0]) + end) % views < stop_view
        for plane, run in np.ndindex(count if is_own.any() else 0, len(ends)):
            high = plane / max(count - 1, 1)  # the new places of parallel LORs are linear in their height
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
                        if not is_own[run, near - low_view]:
                            continue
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
def _moved_lor(
    geometry: Geometry, matrix: Array, plane: int, view: int, radial: int
) -> tuple[float, float, float, float, float]:
    """A moved LOR's view, bin and level; its gain in ring difference; and how far in mm it slid along itself."""
    middle = min(radial // _RUN * _RUN + _RUN // 2, len(geometry.distances) - 1)
    cos, sin, distance = geometry.cosines[view], geometry.sines[view], geometry.distances[middle]
    radius, spacing, difference = geometry.radius, geometry.ring_spacing, geometry.differences[plane]
    rise = -difference * spacing / (2 * math.sqrt(radius**2 - distance**2))
    x, y, z = _rotated(matrix, distance * cos, distance * sin, geometry.heights[plane])
    x, y, z = x + matrix[0, 3], y + matrix[1, 3], z + matrix[2, 3]
    dx, dy, dz = _rotated(matrix, sin, -cos, rise)
    flat = max(math.sqrt(dx**2 + dy**2), 1e-9)
    new_cos, new_sin, rise = -dy / flat, dx / flat, dz / flat
    angle = math.atan2(new_sin * cos - new_cos * sin, new_cos * cos + new_sin * sin)
    distance, along = x * new_cos + y * new_sin, x * new_sin - y * new_cos
    sine = min(max(distance / radius, -1.0), 1.0)
    arc_bin_size = geometry.arc_bin_size
    offset = distance / arc_bin_size if arc_bin_size else math.asin(sine) * geometry.bins_per_radian
    return (
        view + angle / math.pi * len(geometry.cosines),
        offset + len(geometry.distances) // 2 + radial - middle,
        2 * (z - along * rise) / spacing + len(geometry.planes) // 2,
        -2 * rise * radius * math.sqrt(1 - sine**2) / spacing - difference,
        along * math.sqrt(1 + rise**2),
    )


@njit(inline="always")
def _rotated(matrix: Array, x: float, y: float, z: float) -> tuple[float, float, float]:
    return (
        matrix[0, 0] * x + matrix[0, 1] * y + matrix[0, 2] * z,
        matrix[1, 0] * x + matrix[1, 1] * y + matrix[1, 2] * z,
        matrix[2, 0] * x + matrix[2, 1] * y + matrix[2, 2] * z,
    )
