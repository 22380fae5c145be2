"""Joseph's method for LORs in any direction, with or without time of flight (TOF).

A ray is an LOR in voxel coordinates. It steps along the axis that it follows most closely, and in each slice `k`
takes one bilinear sample of the image `x`:

    projection = step length * sum_k w(d_k) x(k, u_k, v_k)

Here `d_k` is the distance from the centre of the event's TOF bin, and `w` is the `TofKernel`, or else 1.
In the projection each thread owns a run of rays, and in the back projection a slab of slices. So no two threads
write to the same place, and the result does not depend on their number.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import njit
from scipy.special import erfc

from mkrem_plugin.arrays import Array
from mkrem_plugin.geometry import TimeOfFlight
from mkrem_plugin.projectors.plain_vectors import Samples
from mkrem_plugin.projectors.vectors import (
    LANES,
    add_to_corners,
    aligned_zeros,
    float32,
    inner_loop,
    int32,
    outer_loop,
    sum_corners,
    uint64,
    whole_vectors,
)

_SIGMAS = 3
_ENTRIES = 2048


class TofKernel(NamedTuple):
    """The share `w(d)` of a point's counts that falls in a TOF bin whose centre is `d` mm away.

    `weights` tabulates it, with `density` entries to a mm. It is 0 past `reach`. `centres` are those of the bins.
    """

    weights: Array
    density: float
    reach: float
    bin_width: float
    centres: Array


def tof_kernel(tof: TimeOfFlight, *, spent_variance: float = 0.0) -> TofKernel:
    """`w(d) = Phi((d + width / 2) / sigma) - Phi((d - width / 2) / sigma)`: a Gaussian, integrated over a bin.

    It is cut 3 sigma past the bin's edges, and scaled to lose no counts by that.
    `spent_variance` is blur that the caller's own interpolation adds already.
    """
    half_width = tof.bin_width / 2
    reach = half_width + _SIGMAS * tof.sigma
    spread = math.sqrt(2 * max(tof.sigma**2 - spent_variance, tof.sigma**2 / 4))
    density = (_ENTRIES - 1) / reach  # the table ends just inside the reach, so rounding cannot matter there
    distances = np.arange(_ENTRIES - 1) / density
    weights = np.append(erfc((distances - half_width) / spread) - erfc((distances + half_width) / spread), 0)
    weights *= tof.bin_width * density / (2 * weights.sum() - weights[0])
    centres = (np.arange(tof.bins) - (tof.bins - 1) / 2) * tof.bin_width
    return TofKernel(weights.astype(np.float32), density, reach, float(tof.bin_width), centres)


@inner_loop
def tof_weight(tof: TofKernel, distance: float) -> float:
    return tof.weights[uint64(int(min(abs(distance) * tof.density + 0.5, _ENTRIES - 1.0)))]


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


class Slices(NamedTuple):
    """The image as the rays of one axis see it, `[slice, u, v]`, with neighbours along v adjacent in memory.

    `values` are flat, `strides` are those of a slice and of u, and `corner` is the first voxel's index in the grid.
    """

    values: Array
    strides: tuple[int, int]
    corner: tuple[int, int, int]


def new_samples(slices: int, tof: TofKernel | None) -> Samples:
    """One thread's scratch space. Without TOF, every sample keeps the entry 0 of a table that holds 1."""
    size = whole_vectors(slices)
    places, entries = aligned_zeros((2, size)).view(np.int32)
    return Samples(
        places, aligned_zeros((4 * size,)), tof.weights if tof else np.ones(1, np.float32), entries
    )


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
    step, place = size[axis] / span[axis], (origin[axis] - start[axis]) / span[axis]  # as shares of the LOR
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
    """Fill zeroed `rays`. `centres` are the mm from each LOR's midpoint to the centre of its TOF bin."""
    for index in range(len(rays)):
        _trace(rays[index], start[index], end[index], centres[index], origin, size, shape)


@njit(cache=True, nogil=True)
def shorten(rays: Array, low: Any, high: Any, reach: float) -> None:
    """Keep the samples between the voxel positions `low` and `high`, and within `reach` of the TOF bin."""
    for index in range(len(rays)):
        _shorten(rays[index], low, high, reach)


@inner_loop
def _sample(ray: Any, first: int, last: int, scale: float, image: Slices, tof: Any, samples: Samples) -> None:
    """Fill `samples` for the slices `first <= slice < last`, with weights in proportion to `scale`.

    No voxel is read here and the loop runs over whole vectors, so the compiler vectorises it.
    """
    places, corners, _, entries = samples
    stride, u_stride, skipped = int32(image.strides[0]), int32(image.strides[1]), int32(first - ray.first)
    u_start, v_start = ray.u - float32(image.corner[1]), ray.v - float32(image.corner[2])
    u_step, v_step, distance, distance_step = ray.u_step, ray.v_step, ray.distance, ray.distance_step
    start, count = int32((first - image.corner[0]) * stride), uint64(-(-(last - first) // LANES) * LANES)
    scale *= abs(distance_step)
    density = float32(0 if tof is None else tof.density)
    for k in range(count):
        step = float32(int32(skipped + int32(k)))
        u, v = u_start + step * u_step, v_start + step * v_step
        u_floor, v_floor = np.floor(u), np.floor(v)
        # Numba would widen the products to 64 bits, and so fill twice the vectors.
        places[k] = (
            start + int32(int32(int32(k) * stride) + int32(int32(u_floor) * u_stride)) + int32(v_floor)
        )
        if tof is not None:
            entry = abs(distance + step * distance_step) * density + float32(0.5)
            entries[k] = int32(min(entry, float32(_ENTRIES - 1)))
        far = scale * (u - u_floor)
        near, at = scale - far, uint64(4) * k
        corners[at], corners[at + uint64(1)] = near - near * (v - v_floor), near * (v - v_floor)
        corners[at + uint64(2)], corners[at + uint64(3)] = far - far * (v - v_floor), far * (v - v_floor)


@outer_loop
def project(
    start: int, stop: int, image: Slices, sums: Array, rays: Array, tof: Any, samples: Samples
) -> None:
    """Fill `sums[start:stop]`, for rays that all step along the same axis."""
    for index in range(start, stop):
        ray = rays[index]
        _sample(ray, np.int64(ray.first), np.int64(ray.last), float32(1), image, tof, samples)
        sums[index] = sum_corners(image.values, image.strides[1], samples, ray.last - ray.first)


@outer_loop
def back_project(
    low: int, high: int, image: Slices, sums: Array, rays: Array, tof: Any, samples: Samples
) -> None:
    """Add rays that all step along the same axis, in the slices `low <= slice < high`."""
    for index in range(len(rays)):
        ray = rays[index]
        first, last = max(ray.first, low), min(ray.last, high)
        if first < last and sums[index] != 0:
            _sample(ray, first, last, sums[index], image, tof, samples)
            add_to_corners(image.values, image.strides[1], samples, last - first)


def partition_lors(lors: Array, parts: int) -> Array:
    """`parts + 1` LOR numbers that cut the LORs' steps into equal parts."""
    return _equal_cuts(lors["last"] - lors["first"], parts)


def partition_rows(lors: Array, parts: int) -> Array:
    """For each axis, `parts + 1` row numbers that cut the steps along it into equal parts."""
    size = int(lors["last"].max(initial=0)) + 1
    cuts = np.zeros((3, parts + 1), np.int64)
    for axis in range(3):
        along = lors["axis"] == axis
        first, last = (np.bincount(lors[name][along], minlength=size) for name in ("first", "last"))
        cuts[axis] = _equal_cuts(np.cumsum(first - last), parts)
    return cuts


def _equal_cuts(costs: Array, parts: int) -> Array:
    totals = np.cumsum(costs, dtype=np.int64)
    cuts = np.searchsorted(totals, costs.sum(dtype=np.int64) * np.arange(1, parts) // parts, side="right")
    return np.array([0, *cuts, len(costs)])
