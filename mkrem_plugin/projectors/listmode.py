"""The built-in projector for lists of events.

A projector onto lines between any end points, in the order that is fastest.
"""

import copy
import math
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from mkrem_plugin.arrays import Array, ArrayLike, HostArray, Shape, as_float32, like, require_finite, to_numpy
from mkrem_plugin.errors import InputError, whole_number
from mkrem_plugin.geometry import ImageGrid, SinogramLayout, TimeOfFlight
from mkrem_plugin.images import read_support
from mkrem_plugin.projectors import ray_loops
from mkrem_plugin.projectors.protocol import Subset
from mkrem_plugin.projectors.psf import Widths, checked_fwhm
from mkrem_plugin.projectors.ray_loops import TofKernel, partition_lors, partition_rows, tof_kernel
from mkrem_plugin.projectors.sinogram import LorProjector, SinogramProjector
from mkrem_plugin.projectors.vectors import read_only
from mkrem_plugin.projectors.working_image import Window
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
    timing: TofKernel | None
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
            self._partitions[parts] = partition_lors(self.rays, parts), partition_rows(self.rays, parts)
        return self._partitions[parts]


def trace_rays(
    start: Array, end: Array, window: Window, timing: TofKernel | None, timing_bins: Array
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


def _shortened(rays: Array, window: Window, timing: TofKernel | None) -> Array:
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


_FARTHEST = 1e6  # mm


class ListModeProjector:
    """One line integral, in value x mm, for each event: from its `start` to its `end`, both `[event, axis]`.

    With `tof`, an event sees only its TOF bin: `tof_bins` count from 0, and rise from start to end.
    `fwhm` blurs the image first, by one width in mm or one for each axis.

    Positions are in mm from the scanner's centre. The integral is Joseph's: the image is interpolated in each slice
    that the line crosses, and weighted by the line's length in that slice.

    Examples:
        >>> from mkrem_plugin import ImageGrid, ListModeProjector
        >>> projector = ListModeProjector([[-100, 1]], [[100, 1]], ImageGrid((8, 8), 4.0))
        >>> print(projector(np.ones((8, 8))))  # the line crosses 8 voxels of 4 mm
        [32.]
    """

    is_list_mode = is_thread_safe = True

    def __init__(
        self,
        start: ArrayLike,
        end: ArrayLike,
        grid: ImageGrid,
        *,
        tof: TimeOfFlight | None = None,
        tof_bins: ArrayLike | None = None,
        fwhm: Widths = 0.0,
    ) -> None:
        start, end = _checked_points(start, "start", grid), _checked_points(end, "end", grid)
        if len(start) != len(end):
            raise InputError(f"there are {len(start)} start points, but {len(end)} end points")
        if (tof is None) != (tof_bins is None):
            raise InputError(
                "time of flight needs both `tof` and each event's `tof_bins`; give both or neither"
            )
        timing, timing_bins = None, np.zeros(len(start), np.uint8)
        if tof is not None and tof_bins is not None:
            timing, timing_bins = tof_kernel(tof), _checked_indices(tof_bins, tof.bins, "TOF bins")
            if len(timing_bins) != len(start):
                raise InputError(f"there are {len(start)} events, but {len(timing_bins)} TOF bins")
        self._set_image(grid, fwhm, None)
        window = Window(grid, self.fwhm, None)
        rays, order = trace_rays(start, end, window, timing, timing_bins)
        self._set_events(len(start), RayProjector(grid.shape, window, rays, timing), order)

    @classmethod
    def from_bins(
        cls, layout: SinogramLayout, grid: ImageGrid, bins: ArrayLike, *, fwhm: Widths = 0.0
    ) -> "ListModeProjector":
        """For events given as `bins` of a sinogram: flat indices into `layout.shape`, or a tuple, one an axis.

        Each event gets the very value that `SinogramProjector` gives its bin, so the two can be used together.
        """
        flat, sinogram = _flat_bins(bins, layout.shape), SinogramProjector(layout, grid, fwhm=fwhm)
        projector = cls.__new__(cls)
        projector._set_image(grid, fwhm, sinogram.field_of_view())
        projector._set_events(len(flat), *sinogram._on_bins(flat))
        return projector

    def __call__(self, image: ArrayLike, /) -> HostArray:
        values = np.zeros(self.out_shape, np.float32)
        values[self._events] = self._lors(to_numpy(image))
        return like(values, image)

    def adjoint(self, projections: ArrayLike, /) -> HostArray:
        values = as_float32(projections, "the list of values", self.out_shape)
        return like(self._lors.adjoint(values.take(self._events)), projections)

    def field_of_view(self) -> Array:
        """The voxels that are seen from all directions: a boolean image. End points alone exclude none."""
        return np.ones(self.in_shape, bool) if self._seen is None else self._seen.copy()

    def restricted(self, support: Array) -> "ListModeProjector":
        """The same projector, for images that are zero outside the boolean `support`."""
        narrowed = copy.copy(self)
        narrowed._lors = self._lors.restricted(read_support(support, self.in_shape))
        return narrowed

    def subsets(self, count: int) -> list[Subset]:
        """Subset `i` holds every `count`-th event from event `i`."""
        (events,) = self.out_shape
        count = min(whole_number(count, "subsets"), max(events, 1))
        owners = (self._events % count).astype(np.min_scalar_type(count))
        subsets = []
        for first in range(count):
            own, part = np.flatnonzero(owners == first), copy.copy(self)
            part._set_events(
                len(range(first, events, count)), self._lors.only(own), self._events[own] // count
            )
            subsets.append(Subset(part, partial(_select, slice(first, None, count), self.out_shape)))
        return subsets

    def _set_image(self, grid: ImageGrid, fwhm: Widths, seen: Array | None) -> None:
        self.grid, self.voxel_size, self._seen = grid, grid.voxel_size, seen
        self.fwhm = checked_fwhm(fwhm, len(grid.shape))
        self.in_shape: Shape = grid.shape

    def _set_events(self, count: int, lines: RayProjector | LorProjector, events: Array) -> None:
        """Bin `i` of `lines` is event `events[i]`. The other events miss the image."""
        self.out_shape: Shape = (count,)
        self._lors, self._events = lines, events


def _select(events: slice, shape: Shape, data: Array) -> Array:
    if tuple(data.shape) != shape:
        raise InputError(f"the list of values has shape {tuple(data.shape)}, but {shape} is needed")
    return as_float32(data[events], "the list of values")


def _checked_points(points: ArrayLike, which: str, grid: ImageGrid) -> Array:
    name, axes = f"the list of {which} points", len(grid.shape)
    values = as_float32(points, name)
    if values.ndim != 2 or values.shape[1] != axes:
        raise InputError(f"{name} has shape {values.shape}, but a {axes}-D grid needs (events, {axes})")
    require_finite(values, name)
    farthest = max(values.max(initial=0), -values.min(initial=0))
    if farthest > _FARTHEST:
        raise InputError(f"{name} reaches {farthest:.3g} mm from the scanner's centre; give positions in mm")
    return values if axes == 3 else np.pad(values, [(0, 0), (0, 1)])


def _checked_indices(indices: ArrayLike, count: int, name: str) -> Array:
    values = to_numpy(indices)
    if values.dtype.kind == "f" and np.array_equal(values, np.floor(values)):
        values = np.clip(values, -(2.0**62), 2.0**62).astype(np.int64)
    if values.ndim != 1 or values.dtype.kind not in "iu":
        raise InputError(
            f"the {name} must be one whole number for each event, not {values.dtype} {values.shape}"
        )
    if values.size and not 0 <= values.min() <= values.max() < count:
        raise InputError(
            f"the {name} run from {values.min()} to {values.max()}, but must lie from 0 to {count - 1}"
        )
    return values


def _flat_bins(bins: ArrayLike, shape: Shape) -> Array:
    if not isinstance(bins, tuple):
        return _checked_indices(bins, math.prod(shape), "sinogram bins")
    names: Sequence[str] = ("TOF bins", "planes", "views", "tangential bins")[-len(shape) :]
    if len(bins) != len(shape) or len({np.shape(each) for each in bins}) > 1:
        raise InputError(f"the events need {len(shape)} index arrays of one length: {', '.join(names)}")
    indices = tuple(_checked_indices(*each).astype(np.int64) for each in zip(bins, shape, names, strict=True))
    return np.asarray(np.ravel_multi_index(indices, shape))
