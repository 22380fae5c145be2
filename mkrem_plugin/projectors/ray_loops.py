"""Joseph's method for lines in any direction: one bilinear sample in each slice that a line crosses.

In the projection each thread owns a run of rays, and in the back projection a slab of slices.
So no two threads write to the same place, and the result does not depend on their number.

The fraction of a point's counts that falls in a TOF bin.

How lines are divided among threads, so that no two write to the same place.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import njit

from mkrem_plugin.arrays import Array
from mkrem_plugin.geometry import TimeOfFlight
from mkrem_plugin.projectors.vectors import float32, inner_loop, outer_loop, uint64

_SIGMAS = 3
_ENTRIES = 2048


class TofKernel(NamedTuple):
    """A table of `weights`, `density` to a mm, for a point's distance from a bin's centre. It is 0 past `reach`."""

    weights: Array
    density: float
    reach: float
    bin_width: float
    centres: Array


def tof_kernel(tof: TimeOfFlight, *, spent_variance: float = 0.0) -> TofKernel:
    """A Gaussian integrated over a bin, cut 3 sigma past its edges and scaled to lose no counts by that.

    `spent_variance` is blur that the caller's own interpolation adds already.
    """
    half_width = tof.bin_width / 2
    reach = half_width + _SIGMAS * tof.sigma
    spread = math.sqrt(2 * max(tof.sigma**2 - spent_variance, tof.sigma**2 / 4))
    density = (_ENTRIES - 1) / reach  # the table ends just inside the reach, so rounding cannot matter there
    weights = np.zeros(_ENTRIES)
    weights[:-1] = [
        math.erfc((distance - half_width) / spread) - math.erfc((distance + half_width) / spread)
        for distance in np.arange(_ENTRIES - 1) / density
    ]
    weights *= tof.bin_width * density / (2 * weights.sum() - weights[0])
    centres = (np.arange(tof.bins) - (tof.bins - 1) / 2) * tof.bin_width
    return TofKernel(weights.astype(np.float32), density, reach, float(tof.bin_width), centres)


@inner_loop
def tof_weight(timing: TofKernel, distance: float) -> float:
    return timing.weights[uint64(int(min(abs(distance) * timing.density + 0.5, _ENTRIES - 1.0)))]


RAY = np.dtype(
    [
        ("axis", np.int32),  # the axis it steps along
        ("first", np.int32),  # it is sampled in the slices first <= slice < last
        ("last", np.int32),
        ("u", np.float32),  # where it crosses the first slice, in voxels along the other two axes
        ("v", np.float32),
        ("distance", np.float32),  # and how many mm that is from the centre of its TOF bin
        ("u_step", np.float32),
        ("v_step", np.float32),
        ("distance_step", np.float32),
    ]
)


class Volume(NamedTuple):
    """Flattened voxels, the `strides` of their axes, and the index in the whole grid of the first."""

    values: Array
    strides: Array
    corner: Array


@inner_loop
def _other_axes(axis: int) -> tuple[int, int]:
    return int(axis == 0), 2 - int(axis == 2)


@inner_loop
def _within(first: float, last: float, value: float, step: float, low: float, high: float) -> Any:
    """Those of the steps `first <= k < last` at which `low <= value + k * step <= high`."""
    if step == 0:
        return first, last if low <= value <= high else first
    one, other = (low - value) / step, (high - value) / step
    return max(first, np.ceil(min(one, other))), min(last, np.floor(max(one, other)) + 1)


@inner_loop
def _shorten(ray: Any, low: Any, high: Any, reach: float) -> None:
    second, third = _other_axes(ray.axis)
    first, last = _within(0.0, ray.last - ray.first, ray.first, 1.0, low[ray.axis], high[ray.axis])
    first, last = _within(first, last, ray.u, ray.u_step, low[second], high[second])
    first, last = _within(first, last, ray.v, ray.v_step, low[third], high[third])
    first, last = _within(first, last, ray.distance, ray.distance_step, -reach, reach)
    if first >= last:
        first = last = 0.0
    ray.first, ray.last = ray.first + first, ray.first + last
    ray.u += first * ray.u_step
    ray.v += first * ray.v_step
    ray.distance += first * ray.distance_step


@inner_loop
def _trace(ray: Any, start: Array, end: Array, centre: float, origin: Any, size: Any, shape: Any) -> None:
    span = (np.float64(end[0]) - start[0], np.float64(end[1]) - start[1], np.float64(end[2]) - start[2])
    longest = max(abs(span[0]), abs(span[1]), abs(span[2]))
    if longest == 0:
        return
    axis = 1 if abs(span[1]) == longest else 2 if abs(span[2]) == longest else 0
    second, third = _other_axes(axis)
    length = math.sqrt(span[0] ** 2 + span[1] ** 2 + span[2] ** 2)
    step, place = (
        size[axis] / span[axis],
        (origin[axis] - start[axis]) / span[axis],
    )  # as fractions of the line
    first, last = _within(0.0, shape[axis], place, step, 0.0, 1.0)
    if first >= last:
        return
    place += first * step
    ray.axis, ray.first, ray.last = axis, first, last
    ray.u = (start[second] + place * span[second] - origin[second]) / size[second]
    ray.v = (start[third] + place * span[third] - origin[third]) / size[third]
    ray.distance = (place - 0.5) * length - centre
    ray.u_step, ray.v_step = step * span[second] / size[second], step * span[third] / size[third]
    ray.distance_step = step * length


@njit(cache=True, nogil=True)
def trace(rays: Array, start: Array, end: Array, centres: Array, origin: Any, size: Any, shape: Any) -> None:
    """Fill zeroed `rays`. `centres` are the mm from each line's midpoint to the centre of its TOF bin."""
    for index in range(len(rays)):
        _trace(rays[index], start[index], end[index], centres[index], origin, size, shape)


@njit(cache=True, nogil=True)
def shorten(rays: Array, low: Any, high: Any, reach: float) -> None:
    """Keep the samples between the voxel positions `low` and `high`, and within `reach` of the TOF bin."""
    for index in range(len(rays)):
        _shorten(rays[index], low, high, reach)


@inner_loop
def _walk(value: Any, ray: Any, first: int, last: int, volume: Volume, timing: Any) -> float:
    """Add `value` along the ray in the slices `first <= slice < last` or, without one, sum along it."""
    values, strides, corner = volume
    second, third = _other_axes(ray.axis)
    stride, u_stride, v_stride = uint64(strides[ray.axis]), uint64(strides[second]), uint64(strides[third])
    u_start, v_start = ray.u - float32(corner[second]), ray.v - float32(corner[third])
    u_step, v_step, distance, distance_step = ray.u_step, ray.v_step, ray.distance, ray.distance_step
    row, step, total = uint64(first - corner[ray.axis]) * stride, float32(first - ray.first), float32(0)
    for _ in range(last - first):
        u, v = u_start + step * u_step, v_start + step * v_step
        u_floor, v_floor = np.floor(u), np.floor(v)
        u_part, v_part, weight = u - u_floor, v - v_floor, abs(distance_step)
        if timing is not None:
            weight *= tof_weight(timing, distance + step * distance_step)
        near = row + uint64(np.int32(u_floor)) * u_stride + uint64(np.int32(v_floor)) * v_stride
        far = near + u_stride
        if value is None:
            lower = values[near] + u_part * (values[far] - values[near])
            upper = values[near + v_stride] + u_part * (values[far + v_stride] - values[near + v_stride])
            total += weight * (lower + v_part * (upper - lower))
        else:
            upper = value * weight * v_part
            lower = value * weight - upper
            values[near] += lower - u_part * lower
            values[near + v_stride] += upper - u_part * upper
            values[far] += u_part * lower
            values[far + v_stride] += u_part * upper
        row += stride
        step += float32(1)
    return total


@outer_loop
def project(start: int, stop: int, volume: Volume, sums: Array, rays: Array, timing: Any) -> None:
    for index in range(start, stop):
        ray = rays[index]
        sums[index] = _walk(None, ray, ray.first, ray.last, volume, timing)


@outer_loop
def back_project(low: int, high: int, volume: Volume, sums: Array, rays: Array, timing: Any) -> None:
    """Add rays that all step along the same axis, in the slices `low <= slice < high`."""
    for index in range(len(rays)):
        ray = rays[index]
        first, last = max(ray.first, low), min(ray.last, high)
        if first < last and sums[index] != 0:
            _walk(sums[index], ray, first, last, volume, timing)


def partition_lors(lines: Array, parts: int) -> Array:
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
