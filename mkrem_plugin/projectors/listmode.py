"""The built-in projector for list mode, in which each event has a line of response (LOR) of its own.

`ListModeProjector` keeps the user's order of events. Inside it a `RayProjector` takes them in the order that is
fastest, by Joseph's method (see `ray_loops`).
"""

import copy
import math
from bisect import bisect_left
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise

import numpy as np

from mkrem_plugin.arrays import Array, ArrayLike, HostArray, Shape, as_float32, like, require_finite, to_numpy
from mkrem_plugin.errors import InputError, whole_number
from mkrem_plugin.geometry import ImageGrid, SinogramLayout, TimeOfFlight
from mkrem_plugin.images import read_support
from mkrem_plugin.projectors import ray_loops
from mkrem_plugin.projectors.protocol import Subset
from mkrem_plugin.projectors.psf import Widths, checked_fwhm
from mkrem_plugin.projectors.ray_loops import (
    Slices,
    TofKernel,
    partition_lors,
    partition_rows,
    tof_kernel,
)
from mkrem_plugin.projectors.sinogram import LorProjector, SinogramProjector
from mkrem_plugin.projectors.vectors import read_only
from mkrem_plugin.projectors.working_image import Window
from mkrem_plugin.threads import between, elementwise, in_parallel, in_slabs, thread_count

_MARGIN = 2  # zero voxels around the window: one to interpolate with, and one against rounding
_INSIDE = (slice(_MARGIN, -_MARGIN),) * 3
_SLICE_U_V = ((0, 1, 2), (1, 0, 2), (2, 0, 1))  # the image's axes, for the rays that step along each
_CHUNK = 2**15  # rays that are traced at a time
_RUNS = 4  # of rays, for each further thread, so that a slow one holds up no other
_MISSED = 2**16 - 1
_FARTHEST = 1e6  # mm


@dataclass(frozen=True, eq=False, repr=False)
class RayProjector:
    """A projector whose bins are the `rays`, which come in order of their axis."""

    is_thread_safe = True

    in_shape: Shape
    window: Window
    rays: Array
    kernel: TofKernel | None
    _partitions: dict[int, list[tuple[int, slice, Array, Array]]] = field(default_factory=dict, init=False)

    def __call__(self, image: ArrayLike, /) -> Array:
        window = self.window
        values = as_float32(image, "the image", self.in_shape).reshape(window.whole.shape)[window.box]
        padded = np.pad(window.blur(values) if window.blur else values, _MARGIN)
        sums = np.empty(len(self.rays), np.float32)
        for axis, own, runs, _ in self._partition():
            self._run(ray_loops.project, runs, axis, _stored(padded, axis), sums[own], self.rays[own])
        return sums

    def adjoint(self, sums: Array, /) -> Array:
        window = self.window
        padded = np.zeros(np.add(window.grid.shape, 2 * _MARGIN), np.float32)
        for axis, own, _, slabs in self._partition():
            voxels = _stored(padded, axis)
            self._run(ray_loops.back_project, slabs, axis, voxels, sums[own], self.rays[own])
            padded = _stored(voxels, axis)
        image = np.zeros(window.whole.shape, np.float32)
        image[window.box] = window.blur(padded[_INSIDE]) if window.blur else padded[_INSIDE]
        return image.reshape(self.in_shape)

    def restricted(self, support: Array) -> "RayProjector":
        window = Window(self.window.whole, self.window.fwhm, support)
        return replace(self, window=window, rays=_shortened(self.rays.copy(), window, self.kernel))

    def only(self, bins: Array) -> "RayProjector":
        """A projector onto the bins of these rising numbers."""
        return replace(self, rays=self.rays.take(bins))

    def _run(
        self, loop: Callable[..., None], edges: Array, axis: int, voxels: Array, *arguments: Array
    ) -> None:
        """Call `loop` for the rays of one axis, with a thread from each of the `edges` to the next."""
        slices, u, v = (self.window.box[each].start - _MARGIN for each in _SLICE_U_V[axis])
        across, along = voxels[0].size, voxels.shape[2]
        image = Slices(voxels.reshape(-1), (across, along) if axis == 0 else (along, across), (slices, u, v))

        def run(first: int, last: int) -> None:
            loop(
                first,
                last,
                image,
                *arguments,
                self.kernel,
                ray_loops.new_samples(max(voxels.shape), self.kernel),
            )

        between(edges, run)

    def _partition(self) -> list[tuple[int, slice, Array, Array]]:
        """Each axis that has rays: its number, those rays, and the edges of each thread's rays and slices."""
        parts = thread_count(len(self.rays) * max(self.window.grid.shape))
        if parts not in self._partitions:
            slabs = partition_rows(self.rays, parts)
            ends = [bisect_left(self.rays["axis"], axis) for axis in range(4)]
            self._partitions[parts] = [
                (
                    axis,
                    slice(first, last),
                    partition_lors(self.rays[first:last], _RUNS * parts - _RUNS + 1),
                    slabs[axis],
                )
                for axis, (first, last) in enumerate(pairwise(ends))
                if first < last
            ]
        return self._partitions[parts]


def _stored(volume: Array, axis: int) -> Array:
    """With v as the last axis, or back again. It is z, except for the few rays that step along z."""
    return np.ascontiguousarray(volume.swapaxes(1, 2)) if axis == 2 else volume


def trace_rays(
    start: Array, end: Array, window: Window, kernel: TofKernel | None, tof_bins: Array
) -> tuple[Array, Array]:
    """The rays of the LORs that meet the window, with like ones together, and each one's place in the list."""
    grid, centres = window.whole, np.zeros(1) if kernel is None else kernel.centres

    def traced(lors: Array) -> Array:
        rays = np.zeros(len(lors), ray_loops.RAY)
        starts, ends = (read_only(points.take(lors, axis=0)) for points in (start, end))
        ray_loops.trace(rays, starts, ends, centres[tof_bins[lors]], grid.origin, grid.voxel_size, grid.shape)
        return _shortened(rays, window, kernel)

    # Tracing twice takes less memory than sorting the rays, and 16-bit keys sort in linear time.
    keys = np.empty(len(start), np.uint16)

    def find_keys(first: int) -> None:
        lors = np.arange(first, min(first + _CHUNK, len(keys)))
        keys[first : first + _CHUNK] = _bundles(traced(lors), grid.shape, kernel is not None)

    in_parallel(find_keys, range(0, len(keys), _CHUNK))
    order = np.argsort(keys, kind="stable")[: np.count_nonzero(keys != _MISSED)]
    rays = np.empty(len(order), ray_loops.RAY)

    def trace_in_order(first: int) -> None:
        rays[first : first + _CHUNK] = traced(order[first : first + _CHUNK])

    in_parallel(trace_in_order, range(0, len(order), _CHUNK))
    return rays, order


def _shortened(rays: Array, window: Window, kernel: TofKernel | None) -> Array:
    """A ray ends at the faces of the grid, or where it can no longer touch the window."""
    low = tuple(max(part.start - 1.0, -0.5) for part in window.box)
    high = tuple(
        min(float(part.stop), n - 0.5) for part, n in zip(window.box, window.whole.shape, strict=True)
    )
    ray_loops.shorten(rays, low, high, math.inf if kernel is None else kernel.reach)
    return rays


def _bundles(rays: Array, shape: Shape, has_tof: bool) -> Array:
    """A 16-bit number for each ray, from its middle and its direction.

    Rays that share one meet nearly the same voxels, which stay in the cache. With TOF a ray is short, so its
    place along the LOR matters more than its slope.
    """
    keys, half = rays["axis"], (rays["last"] - rays["first"]).astype(np.float32) / 2
    slices, rows, columns = (sizes.take(keys) for sizes in np.take(np.array(shape, np.float32), _SLICE_U_V).T)
    u, v = (rays["u"] + half * rays["u_step"]) / rows, (rays["v"] + half * rays["v_step"]) / columns
    third = (rays["first"] + half) / slices if has_tof else rays["v_step"] + 0.5
    for fraction, cells in ((v, 8), (rays["u_step"] / 2 + 0.5, 16), (third, 4), (u, 42)):
        keys = keys * cells + np.clip(fraction * cells, 0, cells - 1).astype(np.int32)
    return np.where(half > 0, keys, _MISSED)


class ListModeProjector:
    """The projector for a list of events: one line integral, in value x mm, along each event's LOR.

    An LOR runs from its `start` to its `end`, both `[event, axis]`.
    With `tof`, an event sees only its TOF bin: `tof_bins` count from 0, and rise from start to end.
    `fwhm` is that of a Gaussian PSF, which blurs the image first: one width in mm, or one for each axis.

    Positions are in mm from the scanner's centre. The integral is Joseph's: the image is interpolated in each slice
    that the LOR crosses, and weighted by the LOR's length in that slice.

    Examples:
        >>> from mkrem_plugin import ImageGrid, ListModeProjector
        >>> projector = ListModeProjector([[-100, 1]], [[100, 1]], ImageGrid((8, 8), 4.0))
        >>> print(projector(np.ones((8, 8))))  # the LOR crosses 8 voxels of 4 mm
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
        if np.prod(np.add((*grid.shape, 1)[:3], 2.0 * _MARGIN)) >= 2**31:  # the loops count voxels in 32 bits
            raise InputError(f"a grid of {grid.shape} has too many voxels for list mode; give larger ones")
        if (tof is None) != (tof_bins is None):
            raise InputError(
                "time of flight needs both `tof` and each event's `tof_bins`; give both or neither"
            )
        kernel, indices = None, np.zeros(len(start), np.uint8)
        if tof is not None and tof_bins is not None:
            kernel, indices = tof_kernel(tof), _checked_indices(tof_bins, tof.bins, "TOF bins")
            if len(indices) != len(start):
                raise InputError(f"there are {len(start)} events, but {len(indices)} TOF bins")
        self._set_image(grid, fwhm, None)
        window = Window(grid, self.fwhm, None)
        rays, order = trace_rays(start, end, window, kernel, indices)
        self._set_events(len(start), RayProjector(grid.shape, window, rays, kernel), order)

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
        values, sums = np.zeros(self.out_shape, np.float32), self._lors(to_numpy(image))
        in_slabs(lambda part: values.put(self._events[part], sums[part]), sums)
        return like(values, image)

    def adjoint(self, projections: ArrayLike, /) -> HostArray:
        values = as_float32(projections, "the list of values", self.out_shape)
        return like(self._lors.adjoint(elementwise(values.take, self._events)), projections)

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

    def _set_events(self, count: int, lors: RayProjector | LorProjector, events: Array) -> None:
        """Bin `i` of `lors` is event `events[i]`. The other events miss the image."""
        self.out_shape: Shape = (count,)
        self._lors, self._events = lors, events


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
