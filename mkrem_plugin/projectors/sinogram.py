"""The built-in projector for the sinograms of cylindrical scanners.

`SinogramProjector` keeps the sinogram's order of bins. Inside it a `LorProjector` takes the lines of response (LORs)
in the order that is fastest. `sinogram_geometry` has the model, and `sinogram_loops` the loops.
"""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np

from mkrem_plugin.arrays import Array, ArrayLike, HostArray, Shape, as_float32, like, to_numpy
from mkrem_plugin.errors import InputError, whole_number
from mkrem_plugin.geometry import ImageGrid, SinogramLayout
from mkrem_plugin.images import read_support
from mkrem_plugin.projectors import sinogram_loops
from mkrem_plugin.projectors.protocol import Subset
from mkrem_plugin.projectors.psf import Widths, checked_fwhm
from mkrem_plugin.projectors.ray_loops import partition_lors, partition_rows
from mkrem_plugin.projectors.sinogram_geometry import Planes, shorten_paths, trace_paths
from mkrem_plugin.projectors.sinogram_loops import Lors, new_scratch, new_taps
from mkrem_plugin.projectors.vectors import LANES, outer_loop, read_only
from mkrem_plugin.projectors.working_image import Window, WorkingImage, level_pitch
from mkrem_plugin.threads import in_parallel, in_spans, thread_count

_Result = TypeVar("_Result")

# With more of the bins than this, all of them in vectors are faster than these one by one.
_SPARSE_FRACTION = 0.08
_FLAT_SPARSE_FRACTION = 0.9  # a single plane has no vectors to lose
_BATCH = 2**22  # bins that are reordered at a time
_FANS = 30  # in half a turn. The LORs of one radial bin within a fan meet nearly the same columns.


@dataclass(frozen=True, eq=False, repr=False)
class LorProjector:
    """A projector onto the LORs of some paths, with bins `[path, plane]` or `[path, TOF bin, plane]`.

    A path is one view and radial bin. Once sparsified the bins are a list: path `i` has those from `starts[i]`, and
    `wanted` says which each is.
    """

    is_thread_safe = True

    in_shape: Shape
    working: WorkingImage
    planes: Planes
    paths: Array
    wanted: Array | None = None
    starts: Array | None = None
    _partitions: dict[int, Lors] = field(default_factory=dict, init=False)

    @property
    def out_shape(self) -> Shape:
        return (len(self.paths), *self.planes.shape) if self.wanted is None else self.wanted.shape

    @property
    def voxel_size(self) -> tuple[float, ...]:
        return self.working.window.whole.voxel_size[: len(self.in_shape)]

    def __call__(self, image: ArrayLike, /) -> HostArray:
        return like(self.from_columns(self.working.from_image(image, self.in_shape)), image)

    def adjoint(self, projections: ArrayLike, /) -> HostArray:
        return like(self.working.to_image(self.to_columns(projections), self.in_shape), projections)

    def from_columns(self, columns: Array) -> Array:
        """The projection of a working image, which all subsets of a sinogram can share."""
        bins = np.zeros(self.out_shape, np.float32)
        self.project(columns, bins)
        return bins

    def to_columns(self, projections: ArrayLike) -> Array:
        """The transpose of `from_columns`."""
        columns = self.working.zeros()
        self.back_project(as_float32(projections, "the projections", self.out_shape), columns)
        return columns

    def project(self, columns: Array, bins: Array) -> None:
        """From the working image's columns. The bins of LORs that miss the support are left as they are."""
        lors, values = self._lors(), bins.reshape(-1)

        def project_part(part: int) -> None:
            if self.working.is_flat:
                sinogram_loops.project_slice(part, columns.reshape(-1), len(columns), values, lors)
            else:
                sinogram_loops.project(part, columns, values, lors, *self._tables_and_scratch())

        in_parallel(project_part, range(len(lors.runs) - 1))

    def back_project(self, bins: Array, columns: Array) -> None:
        """Add to the working image's columns."""
        lors, values = self._lors(), read_only(bins.reshape(-1))

        def back_project_part(axis: int, part: int) -> None:
            if self.working.is_flat:
                sinogram_loops.back_project_slice(part, axis, columns.reshape(-1), len(columns), values, lors)
            else:
                sinogram_loops.back_project(part, axis, columns, values, lors, *self._tables_and_scratch())

        for axis in range(2):
            in_parallel(partial(back_project_part, axis), range(len(lors.runs) - 1))

    def restricted(self, support: Array) -> "LorProjector":
        footprint = self.working.window.footprint(read_support(support, self.in_shape))
        return replace(self, paths=shorten_paths(self.paths, footprint))

    def sparsified(self, wanted: Array) -> Subset | None:
        mask = to_numpy(wanted)
        if mask.shape != self.out_shape:
            raise InputError(f"the wanted bins have shape {mask.shape}, but {self.out_shape} is needed")
        most = (_FLAT_SPARSE_FRACTION if self.working.is_flat else _SPARSE_FRACTION) * mask.size
        if self.wanted is not None or not mask.size or np.count_nonzero(mask) > most:
            return None
        places, shape = np.flatnonzero(mask), self.out_shape

        def select(data: ArrayLike) -> Array:
            values = to_numpy(data)
            if values.shape != shape:
                raise InputError(f"the data have shape {values.shape}, but {shape} is needed")
            return as_float32(values.reshape(-1)[places], "the data")

        return Subset(self.only(places), select)

    def only(self, bins: Array) -> "LorProjector":
        """A projector onto the bins of these flat indices, which must not fall. They may repeat."""
        bounds = np.searchsorted(bins, self._path_starts())
        used = np.flatnonzero(np.diff(bounds))
        wanted = bins % max(math.prod(self.planes.shape), 1) if self.wanted is None else self.wanted[bins]
        starts = np.append(bounds[used], len(bins))
        return replace(self, paths=self.paths[used], wanted=wanted.astype(np.int32), starts=starts)

    def _path_starts(self) -> Array:
        if self.starts is None:
            return np.arange(len(self.paths) + 1) * math.prod(self.planes.shape)
        return self.starts

    def _lors(self) -> Lors:
        parts = thread_count(len(self.paths) * self._most_taps * self.working.depth)
        if parts not in self._partitions:
            cuts = partition_lors(self.paths, parts), partition_rows(self.paths, parts)
            self._partitions[parts] = Lors(self.paths, self._path_starts(), *cuts)
        return self._partitions[parts]

    @cached_property
    def _most_taps(self) -> int:
        paths = self.paths
        return int(((paths["last"] - paths["first"]) * (paths["width"] + 2)).max(initial=0))

    def _tables_and_scratch(self) -> tuple[Any, ...]:
        shifts, tof = self.planes.shifts, self.planes.tof
        return self.wanted, shifts, tof, new_taps(self._most_taps, shifts), new_scratch(shifts, tof)


class SinogramProjector:
    """The projector for a sinogram: line integrals, in value x mm, of an image on `grid` along the LORs of `layout`.

    `fwhm` is that of a Gaussian PSF, which blurs the image first: one width in mm, or one for each axis.
    A 2-D grid needs a layout of one plane.

    A bin is `sum_j l_j x_j`, where `l_j` is the length in mm of its LOR in voxel `j`, averaged over the bin's width.

    Examples:
        >>> from mkrem_plugin import ImageGrid, Scanner, SinogramLayout, SinogramProjector
        >>> scanner = Scanner(rings=1, detectors_per_ring=32, radius=100.0, ring_spacing=4.0)
        >>> layout = SinogramLayout.from_span(scanner, bins=9)
        >>> sinogram = SinogramProjector(layout, ImageGrid((8, 8), 4.0))(np.ones((8, 8)))
        >>> print(f"{sinogram[0, 0, 4]:.1f}")  # the central LOR crosses 8 voxels of 4 mm
        32.0
    """

    is_thread_safe = True

    def __init__(self, layout: SinogramLayout, grid: ImageGrid, *, fwhm: Widths = 0.0) -> None:
        if len(grid.shape) == 2 and (layout.planes > 1 or layout.plane_drops().any()):
            raise InputError(
                f"a 2-D image needs a sinogram of one direct plane, not {layout.planes}; give a 3-D grid"
            )
        self.layout, self.grid = layout, grid
        self.fwhm = checked_fwhm(fwhm, len(grid.shape))
        self.voxel_size = grid.voxel_size
        self.in_shape: Shape = grid.shape
        self.out_shape: Shape = layout.shape
        self._support: Array | None = None

    def __call__(self, image: ArrayLike, /) -> HostArray:
        columns = self._lors.working.from_image(image, self.in_shape)
        sinogram = np.zeros(self.out_shape, np.float32)
        for _, batch in self._all_batches:
            bins = np.empty(batch.out_shape, np.float32)
            batch.project(columns, bins)
            self._reorder(_to_sinogram, read_only(bins), sinogram, batch.paths["view"], batch.paths["bin"])
        return like(sinogram, image)

    def map_views(self, image: ArrayLike, work: Callable[[slice, Array], _Result]) -> list[_Result]:
        """`work(views, sinogram)` on the projection, some views at a time, so that all of it is never held."""
        columns = self._lors.working.from_image(image, self.in_shape)

        def of_batch(views: range, batch: LorProjector) -> _Result:
            part = np.zeros((*self.out_shape[:-2], len(views), self.layout.bins), np.float32)
            view, tangential_bin = batch.paths["view"] - views.start, batch.paths["bin"]
            self._reorder(_to_sinogram, read_only(batch.from_columns(columns)), part, view, tangential_bin)
            return work(slice(views.start, views.stop), part)

        return in_parallel(lambda each: of_batch(*each), self._all_batches)

    def adjoint(self, projections: ArrayLike, /) -> HostArray:
        sinogram = to_numpy(projections)
        if sinogram.shape != self.out_shape:
            raise InputError(f"the projections have shape {sinogram.shape}, but {self.out_shape} is needed")
        columns = self._lors.working.zeros()
        for views, batch in self._all_batches:
            bins = np.empty(batch.out_shape, np.float32)
            self._read(sinogram, views, batch.paths, bins)
            batch.back_project(bins, columns)
        return like(self._lors.working.to_image(columns, self.in_shape), projections)

    def field_of_view(self) -> Array:
        """The voxels whose centres are seen from all directions: a boolean image."""
        layout, grid = self.layout, self.grid
        # An even number of bins reaches one bin further on one side. The nearer side counts, to its outer edge.
        edge = (layout.bins - 1) // 2 + 0.5
        radius = layout.scanner.radius * math.sin(math.pi * edge / layout.scanner.detectors_per_ring)
        if layout.arc_bin_size is not None:
            radius = edge * layout.arc_bin_size
        disc = np.hypot(grid.centres(0)[:, None], grid.centres(1)) <= radius
        if len(grid.shape) == 2:
            return disc
        half_length = np.abs(layout.plane_positions()).max() + level_pitch(layout) / 2
        return np.asarray(disc[:, :, None] & (np.abs(grid.centres(2)) <= half_length * (1 + 1e-6)))

    def restricted(self, support: Array) -> "SinogramProjector":
        """The same projector, for images that are zero outside the boolean `support`."""
        narrowed = copy.copy(self)
        narrowed._support = read_support(support, self.in_shape)
        for cached in ("_lors", "_all_batches"):
            vars(narrowed).pop(cached, None)
        return narrowed

    def subsets(self, count: int) -> list[Subset]:
        """Subset `i` holds every `count`-th view from view `i`, less the bins that cannot meet the support."""
        count = min(whole_number(count, "subsets"), self.layout.views)
        interleaved = [range(first, self.layout.views, count) for first in range(count)]
        return [Subset(self._on_views(views), partial(self._select, views)) for views in interleaved]

    def sparsified(self, wanted: Array) -> Subset | None:
        """A projector onto the `wanted` bins alone, if they are few."""
        views = range(self.layout.views)
        select = partial(self._select, views)
        sparse = self._on_views(views).sparsified(select(wanted))
        return sparse and Subset(sparse.projector, lambda data: sparse.select(select(data)))

    @cached_property
    def _lors(self) -> LorProjector:
        window = Window(self.grid, self.fwhm, self._support, thickness=level_pitch(self.layout))
        working = WorkingImage(self.layout, window)
        paths = trace_paths(self.layout, window.grid, window.footprint(self._support))
        return LorProjector(self.in_shape, working, Planes(self.layout, working, paths), paths)

    @cached_property
    def _all_batches(self) -> list[tuple[range, LorProjector]]:
        return self._batches(range(self.layout.views))

    def _on_views(self, views: range) -> LorProjector:
        """The views come in fans, and each fan bin by bin, so that the columns stay in the cache."""
        whole = self._lors
        bounds = np.searchsorted(whole.paths["view"], [(view, view + 1) for view in views])
        paths = whole.paths.take(np.concatenate([np.arange(first, last) for first, last in bounds]))
        fans = (paths["view"] - views.start) // views.step // self._view_counts(views.step)[0]
        paths = paths.take(np.lexsort((paths["bin"], fans)))
        return LorProjector(self.in_shape, whole.working, whole.planes, paths)

    def _view_counts(self, step: int) -> tuple[int, int]:
        """How many of every `step`-th view make a fan, and how many a batch of whole fans."""
        most = max(_BATCH * self.layout.views // math.prod(self.out_shape), 1)
        fan = min(max(self.layout.views // (_FANS * step), 1), most)
        return fan, most - most % fan

    def _on_bins(self, bins: Array) -> tuple[LorProjector, Array]:
        """A projector onto those of these flat `bins` that can meet the image, and their places in the list."""
        whole, layout = self._on_views(range(self.layout.views)), self.layout
        rows, size = self._rows(has_tof=True), math.prod(whole.out_shape)
        # A bin's place among the whole's is the sum of a part for its row and a part for its LOR.
        by_row = np.full(math.prod(layout.shape[:-2]), size)
        by_path = np.full(layout.views * layout.bins, size)
        by_row[rows] = np.arange(len(rows))
        paths = whole.paths
        by_path[paths["view"] * layout.bins + paths["bin"]] = np.arange(len(paths)) * len(rows)
        bins = bins.astype(np.int64, copy=False)
        places = by_row[bins // len(by_path)]
        places += by_path[bins % len(by_path)]
        order = np.argsort(places)[: np.count_nonzero(places < size)]
        return whole.only(places[order]), order

    def _rows(self, *, has_tof: bool) -> Array:
        """The rows of a sinogram that an LOR's bins lie in. Without a TOF axis, all TOF bins read the same."""
        planes, layout = self._lors.planes, self.layout
        tof_bins = np.arange(layout.tof.bins if layout.tof else 1)[planes.tof_bins] * has_tof
        return np.ravel(tof_bins[:, None] * layout.planes + planes.kept)

    def _batches(self, views: range) -> list[tuple[range, LorProjector]]:
        size = self._view_counts(views.step)[1]
        runs = [views[first : first + size] for first in range(0, len(views), size)]
        return [(run, self._on_views(run)) for run in runs]

    def _select(self, views: range, data: Array) -> Array:
        if tuple(data.shape) not in (self.out_shape, self.out_shape[-3:]):
            raise InputError(f"the sinogram has shape {tuple(data.shape)}, but {self.out_shape} is needed")
        batches, done = self._batches(views), 0
        bins = np.empty((sum(len(batch.paths) for _, batch in batches), *self._lors.planes.shape), np.float32)
        for some, batch in batches:
            self._read(data, some, batch.paths, bins[done : done + len(batch.paths)])
            done += len(batch.paths)
        return bins

    def _read(self, data: Array, views: range, paths: Array, bins: Array) -> None:
        if not bins.size:
            return
        low, high = paths["bin"].min(), paths["bin"].max() + 1
        if isinstance(data, np.ndarray) and data.dtype == np.float32 and data.flags.c_contiguous:
            views, low, high = range(self.layout.views), 0, self.layout.bins  # it can be read where it is
        values = as_float32(
            data[..., views.start : views.stop : views.step, int(low) : int(high)], "the sinogram"
        )
        view = (paths["view"] - views.start) // views.step
        self._reorder(_from_sinogram, bins, read_only(values), view, paths["bin"] - low)

    def _reorder(
        self, loop: Callable[..., None], bins: Array, sinogram: Array, view: Array, tangential_bin: Array
    ) -> None:
        """`bins[paths[k], i]` is `sinogram[rows[i], places[k]]`. The places rise, as memory is read fastest."""
        rows = self._rows(has_tof=sinogram.ndim == 4)
        places = view.astype(np.int64) * sinogram.shape[-1] + tangential_bin
        flat = sinogram.reshape(-1, math.prod(sinogram.shape[-2:]))
        paths = np.argsort(places)
        indices = (each.astype(np.uint64) for each in (paths, rows, places[paths]))
        by_path = bins.reshape(len(places), len(rows))
        in_spans(loop, -(-len(rows) // LANES), by_path, flat, *indices, steps=LANES * len(places))


@outer_loop
def _from_sinogram(
    first: int, last: int, bins: Array, sinogram: Array, paths: Array, rows: Array, places: Array
) -> None:
    for block in range(first, last):
        for k in range(len(places)):
            for i in range(np.uint64(block * LANES), np.uint64(min((block + 1) * LANES, len(rows)))):
                bins[paths[k], i] = sinogram[rows[i], places[k]]


@outer_loop
def _to_sinogram(
    first: int, last: int, bins: Array, sinogram: Array, paths: Array, rows: Array, places: Array
) -> None:
    for block in range(first, last):
        for k in range(len(places)):
            for i in range(np.uint64(block * LANES), np.uint64(min((block + 1) * LANES, len(rows)))):
                sinogram[rows[i], places[k]] = bins[paths[k], i]
