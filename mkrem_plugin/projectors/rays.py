"""A projector onto lines between any end points, in the order that is fastest."""

import math
from bisect import bisect_left
from dataclasses import dataclass, field, replace

import numpy as np

from mkrem_plugin.arrays import Array, ArrayLike, Shape, as_float32
from mkrem_plugin.projectors.compiled import ray_loops
from mkrem_plugin.projectors.compiled.thread_partition import partition_lines, partition_rows
from mkrem_plugin.projectors.compiled.tof_weights import TimingKernel
from mkrem_plugin.projectors.compiled.vectors import read_only
from mkrem_plugin.projectors.window import Window
from mkrem_plugin.threads import between, in_parallel, thread_count

_MARGIN = 2  # zero voxels around the window: one to interpolate with, and one against rounding
_INSIDE = (slice(_MARGIN, -_MARGIN),) * 3
_CHUNK = 2**15  # rays that are traced at a time
_MISSED = 2**16 - 1


@dataclass(frozen=True, eq=False, repr=False)
class RayProjector:
    """Its bins are the `rays`, which come in order of their axis."""

    is_thread_safe = True

    in_shape: Shape
    window: Window
    rays: Array
    timing: TimingKernel | None
    _partitions: dict[int, tuple[Array, Array]] = field(default_factory=dict, init=False)

    def __call__(self, image: ArrayLike, /) -> Array:
        window = self.window
        values = as_float32(image, "the image", self.in_shape).reshape(window.whole.shape)[window.box]
        padded = np.pad(window.blur(values) if window.blur else values, _MARGIN)
        sums = np.empty(len(self.rays), np.float32)
        between(self._partition()[0], ray_loops.project, self._volume(padded), sums, self.rays, self.timing)
        return sums

    def adjoint(self, sums: Array, /) -> Array:
        window = self.window
        padded = np.zeros(np.add(window.grid.shape, 2 * _MARGIN), np.float32)
        for axis, slabs in enumerate(self._partition()[1]):
            run = slice(*(bisect_left(self.rays["axis"], each) for each in (axis, axis + 1)))
            between(
                slabs, ray_loops.back_project, self._volume(padded), sums[run], self.rays[run], self.timing
            )
        image = np.zeros(window.whole.shape, np.float32)
        image[window.box] = window.blur(padded[_INSIDE]) if window.blur else padded[_INSIDE]
        return image.reshape(self.in_shape)

    def restricted(self, support: Array) -> "RayProjector":
        window = Window(self.window.whole, self.window.fwhm, support)
        return replace(self, window=window, rays=_shortened(self.rays.copy(), window, self.timing))

    def only(self, bins: Array) -> "RayProjector":
        """A projector onto the bins of these rising numbers."""
        return replace(self, rays=self.rays.take(bins))

    def _volume(self, padded: Array) -> ray_loops.Volume:
        _, rows, columns = padded.shape
        corner = np.array([part.start - _MARGIN for part in self.window.box])
        return ray_loops.Volume(padded.reshape(-1), np.array([rows * columns, columns, 1]), corner)

    def _partition(self) -> tuple[Array, Array]:
        parts = thread_count(len(self.rays) * max(self.window.grid.shape))
        if parts not in self._partitions:
            self._partitions[parts] = partition_lines(self.rays, parts), partition_rows(self.rays, parts)
        return self._partitions[parts]


def trace_rays(
    start: Array, end: Array, window: Window, timing: TimingKernel | None, timing_bins: Array
) -> tuple[Array, Array]:
    """The rays of the lines that meet the window, with like ones together, and each one's line number."""
    grid, centres = window.whole, np.zeros(1) if timing is None else timing.centres

    def traced(lines: Array) -> Array:
        rays = np.zeros(len(lines), ray_loops.RAY)
        starts, ends = (read_only(points.take(lines, axis=0)) for points in (start, end))
        ray_loops.trace(
            rays, starts, ends, centres[timing_bins[lines]], grid.origin, grid.voxel_size, grid.shape
        )
        return _shortened(rays, window, timing)

    # Tracing twice takes less memory than sorting the rays, and 16-bit keys sort in linear time.
    keys = np.empty(len(start), np.uint16)

    def find_keys(first: int) -> None:
        lines = np.arange(first, min(first + _CHUNK, len(keys)))
        keys[first : first + _CHUNK] = _bundles(traced(lines), grid.shape)

    in_parallel(find_keys, range(0, len(keys), _CHUNK))
    order = np.argsort(keys, kind="stable")[: np.count_nonzero(keys != _MISSED)]
    rays = np.empty(len(order), ray_loops.RAY)

    def trace_in_order(first: int) -> None:
        rays[first : first + _CHUNK] = traced(order[first : first + _CHUNK])

    in_parallel(trace_in_order, range(0, len(order), _CHUNK))
    return rays, order


def _shortened(rays: Array, window: Window, timing: TimingKernel | None) -> Array:
    """A ray ends at the faces of the grid, or where it can no longer touch the window."""
    low = tuple(max(part.start - 1.0, -0.5) for part in window.box)
    high = tuple(
        min(float(part.stop), n - 0.5) for part, n in zip(window.box, window.whole.shape, strict=True)
    )
    ray_loops.shorten(rays, low, high, math.inf if timing is None else timing.reach)
    return rays


def _bundles(rays: Array, shape: Shape) -> Array:
    """A number for each ray. Those that share one meet nearly the same voxels, which stay in the cache."""
    axis = rays["axis"]
    sizes = np.array([shape, np.take(shape, [1, 0, 0]), np.take(shape, [2, 2, 1])], np.float32)
    to_middle = sizes[0].take(axis) / 2 - rays["first"].astype(np.float32)
    u = (rays["u"] + to_middle * rays["u_step"]) / sizes[1].take(axis)
    v = (rays["v"] + to_middle * rays["v_step"]) / sizes[2].take(axis)
    keys = axis
    for fraction, cells in ((rays["u_step"] / 2 + 0.5, 16), (rays["v_step"] + 0.5, 4), (v, 8), (u, 32)):
        keys = keys * cells + np.clip(fraction * cells, 0, cells - 1).astype(np.int32)
    return np.where(rays["first"] < rays["last"], keys, _MISSED)
