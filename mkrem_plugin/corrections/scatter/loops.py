"""The compiled loops of the single-scatter simulation. A leg is the way from a scatter point to a detector.

Each loop does the part of its work from `first` to `last`.
"""

import math

import numpy as np
from numba import njit

from mkrem_plugin.arrays import Array
from mkrem_plugin.projectors.compiled.vectors import float32, inner_loop, uint64

# What is known of each leg: its direction; the detector's solid angle times the share of photons that arrive;
# the integrals of mu and of the activity; and its length.
X, Y, Z, ARRIVING, DEPTH, EMITTED, LENGTH = range(7)
LEG_FIELDS = 7

# The nearest voxel to a point that is moved by these is, on average, trilinear interpolation, at an eighth of its cost.
_DITHER = (np.arange(64)[:, None] * np.array([19, 27, 45]) % 64 + 0.5) / 64 - 0.5


@njit(nogil=True, cache=True, fastmath=True, error_model="numpy")
def trace_legs(
    first: int,
    last: int,
    points: Array,
    detectors: Array,
    images: Array,
    corner: Array,
    size: Array,
    spacing: float,
    legs: Array,
    profiles: Array,
) -> None:
    """Fill `legs[detector, field, point]`. `images[x, y, z]` holds mu and the activity, in voxels from `corner`.
    Its outermost voxels are empty.

    `profiles[detector, point]`, unless it is empty, gets the activity in stretches of `spacing` mm from the point.
    """
    longest_step, stretches = size.min(), profiles.shape[2]
    for detector in range(first, last):
        dx, dy, dz = detectors[detector]
        radius = math.hypot(dx, dy)
        for point in range(len(points)):
            px, py, pz = points[point]
            length = math.sqrt((dx - px) ** 2 + (dy - py) ** 2 + (dz - pz) ** 2)
            ux, uy, uz = (dx - px) / length, (dy - py) / length, (dz - pz) / length
            i, j, k = (px - corner[0]) / size[0], (py - corner[1]) / size[1], (pz - corner[2]) / size[2]
            di, dj, dk = ux / size[0], uy / size[1], uz / size[2]
            inside = min(
                length,
                _way_out(i, di, images.shape[0]),
                _way_out(j, dj, images.shape[1]),
                _way_out(k, dk, images.shape[2]),
            )
            steps = int(inside / longest_step) + 1
            step, depth, emitted = inside / steps, 0.0, 0.0
            for count in range(steps):
                way = (count + 0.5) * step
                ox, oy, oz = _DITHER[uint64(7 * point + count) % uint64(len(_DITHER))]
                x, y = uint64(int(i + way * di + ox)), uint64(int(j + way * dj + oy))
                z = uint64(int(k + way * dk + oz))
                depth += images[x, y, z, 0]
                emitted += images[x, y, z, 1]
                if stretches:
                    stretch = min(int(way / spacing), stretches - 1)
                    profiles[detector, point, stretch] += images[x, y, z, 1] * step
            incidence = (ux * dx + uy * dy) / radius
            legs[detector, X, point], legs[detector, Y, point], legs[detector, Z, point] = ux, uy, uz
            legs[detector, ARRIVING, point] = incidence / length**2 * math.exp(-depth * step)
            legs[detector, DEPTH, point] = depth * step
            legs[detector, EMITTED, point] = emitted * step
            legs[detector, LENGTH, point] = length


@njit(nogil=True, cache=True, fastmath=True, error_model="numpy")
def add_scatter(
    first: int, last: int, legs: Array, matter: Array, pairs: Array, turns: Array, sums: Array
) -> None:
    """Add what the points scatter into each of the `pairs` of detectors to `sums[pair]`."""
    for pair in range(first, last):
        start, end, total = legs[pairs[pair, 0]], legs[pairs[pair, 1]], float32(0)
        for point in range(len(matter)):
            from_start, from_end = _chances(start, end, point, turns)
            total += matter[point] * (from_start * start[EMITTED, point] + from_end * end[EMITTED, point])
        sums[pair] += total


@njit(nogil=True, cache=True, fastmath=True, error_model="numpy")
def add_timed_scatter(
    first: int,
    last: int,
    legs: Array,
    profiles: Array,
    matter: Array,
    pairs: Array,
    turns: Array,
    spacing: float,
    sums: Array,
) -> None:
    """The same in `sums[pair, place]`, by where the times of flight put an event: in steps of `spacing` mm from
    the start to the end, with the midpoint in the middle.

    A decay at a distance `l` from the point, on the leg to the end, seems `l + (start's leg - end's leg) / 2` past
    the midpoint. So each point adds its two profiles, shifted.
    """
    places, stretches = sums.shape[1], profiles.shape[2]
    for pair in range(first, last):
        one, other = pairs[pair]
        start, end = legs[one], legs[other]
        shifted = np.zeros((2, places, stretches), np.float32)
        chances = np.empty((2, len(matter)), np.float32)
        for point in range(len(matter)):
            chances[0, point], chances[1, point] = _chances(start, end, point, turns)
        for point in range(len(matter)):
            if chances[0, point] == 0:
                continue
            shift = (end[LENGTH, point] - start[LENGTH, point]) / (2 * spacing)
            for side, detector, ahead in ((0, one, shift), (1, other, -shift)):
                place = uint64(int(min(max(ahead + places / 2 + 0.5, 0), places - 1)))
                weight = matter[point] * chances[side, point]
                for stretch in range(stretches):
                    shifted[side, place, stretch] += weight * profiles[detector, point, stretch]
        for nearest in range(places):
            for stretch in range(min(stretches, places - nearest)):
                sums[pair, places - 1 - nearest - stretch] += shifted[0, nearest, stretch]
                sums[pair, nearest + stretch] += shifted[1, nearest, stretch]


@inner_loop
def _way_out(position: float, direction: float, voxels: int) -> float:
    """How far a ray goes before it reaches the middle of the outermost voxel along one axis."""
    ahead = voxels - position if direction > 0 else position
    return max(ahead - 0.5, 0.0) / max(abs(direction), 1e-9)


@njit(inline="always", fastmath=True, error_model="numpy")
def _chances(start: Array, end: Array, point: int, turns: Array) -> tuple[float, float]:
    """For a decay on the leg to the start, and one on the leg to the end, the weight of a count through the point.

    `turns` tabulates the chance of a turn and the rise in attenuation after it, for cosines from 1 down to -1.
    """
    along = (
        start[X, point] * end[X, point] + start[Y, point] * end[Y, point] + start[Z, point] * end[Z, point]
    )
    row = np.uint32(np.int32((along + float32(1)) * float32((turns.shape[1] - 1) / 2) + float32(0.5)))
    both, rise = turns[0, row] * start[ARRIVING, point] * end[ARRIVING, point], turns[1, row]
    return both * _fading(rise * end[DEPTH, point]), both * _fading(rise * start[DEPTH, point])


@njit(inline="always", fastmath=True, error_model="numpy")
def _fading(depth: float) -> float:
    """`exp(-depth)`, within 3e-4 for any depth of 0 or more, in a form that the compiler vectorises."""
    quarter = depth * float32(0.25)
    root = float32(1) + quarter * (float32(1) + quarter * (float32(0.5) + quarter * float32(0.18)))
    return float32(1) / (root * root * root * root)


@njit(nogil=True, cache=True)
def interpolate(first: int, last: int, values: Array, places: Array, found: Array) -> None:
    """`values[timing, start, end, view, bin]`, linear between its nodes, at `places[line, axis]` within them."""
    for line in range(first, last):
        t, s, e, v, b = places[line]
        total = 0.0
        for timing, share in _neighbours(t, values.shape[0]):
            for start, second in _neighbours(s, values.shape[1]):
                for end, third in _neighbours(e, values.shape[2]):
                    for view, fourth in _neighbours(v, values.shape[3]):
                        for tangential, fifth in _neighbours(b, values.shape[4]):
                            weight = share * second * third * fourth * fifth
                            total += weight * values[timing, start, end, view, tangential]
        found[line] = total


@inner_loop
def _neighbours(place: float, nodes: int) -> tuple[tuple[int, float], tuple[int, float]]:
    below = int(place)
    return (below, 1.0 - (place - below)), (min(below + 1, nodes - 1), 1.0 * (place - below))
