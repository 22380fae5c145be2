"""A projector onto some of a sinogram's lines, in the order that is fastest."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from mkrem_plugin.arrays import Array, ArrayLike, HostArray, Shape, as_float32, like, to_numpy
from mkrem_plugin.errors import InputError
from mkrem_plugin.masks import read_support
from mkrem_plugin.projectors.compiled import path_loops, slice_loops
from mkrem_plugin.projectors.compiled.plane_loops import new_scratch
from mkrem_plugin.projectors.compiled.thread_partition import partition_lines, partition_rows
from mkrem_plugin.projectors.compiled.vectors import read_only
from mkrem_plugin.projectors.paths import shorten_paths
from mkrem_plugin.projectors.planes import Planes
from mkrem_plugin.projectors.protocol import Subset
from mkrem_plugin.projectors.working_image import WorkingImage
from mkrem_plugin.threads import in_parallel, thread_count

# With more of the bins than this, all of them in vectors are faster than these one by one.
_SPARSE_FRACTION = 0.08
_FLAT_SPARSE_FRACTION = 0.9  # a single plane has no vectors to lose


@dataclass(frozen=True, eq=False, repr=False)
class LineProjector:
    """Its bins are `[line, plane]` or `[line, timing bin, plane]`.

    Once sparsified they are a list: line `i` has those from `starts[i]`, and `wanted` says which each is.
    """

    is_thread_safe = True

    in_shape: Shape
    working: WorkingImage
    planes: Planes
    paths: Array
    wanted: Array | None = None
    starts: Array | None = None
    _partitions: dict[int, path_loops.Lines] = field(default_factory=dict, init=False)

    @property
    def out_shape(self) -> Shape:
        return (len(self.paths), *self.planes.shape) if self.wanted is None else self.wanted.shape

    @property
    def voxel_size(self) -> tuple[float, ...]:
        return self.working.window.whole.voxel_size[: len(self.in_shape)]

    def __call__(self, image: ArrayLike, /) -> HostArray:
        bins = np.zeros(self.out_shape, np.float32)
        self.project(self.working.from_image(image, self.in_shape), bins)
        return like(bins, image)

    def adjoint(self, projections: ArrayLike, /) -> HostArray:
        columns = self.working.zeros()
        self.back_project(as_float32(projections, "the projections", self.out_shape), columns)
        return like(self.working.to_image(columns, self.in_shape), projections)

    def project(self, columns: Array, bins: Array) -> None:
        """From the working image's columns. The bins of lines that miss the support are left as they are."""
        lines, values = self._lines(), bins.reshape(-1)

        def project_part(part: int) -> None:
            if self.working.is_flat:
                slice_loops.project(part, columns.reshape(-1), len(columns), values, lines)
            else:
                path_loops.project(part, columns, values, lines, *self._tables_and_scratch())

        in_parallel(project_part, range(len(lines.runs) - 1))

    def back_project(self, bins: Array, columns: Array) -> None:
        """Add to the working image's columns."""
        lines, values = self._lines(), read_only(bins.reshape(-1))

        def back_project_part(axis: int, part: int) -> None:
            if self.working.is_flat:
                slice_loops.back_project(part, axis, columns.reshape(-1), len(columns), values, lines)
            else:
                path_loops.back_project(part, axis, columns, values, lines, *self._tables_and_scratch())

        for axis in range(2):
            in_parallel(partial(back_project_part, axis), range(len(lines.runs) - 1))

    def restricted(self, support: Array) -> "LineProjector":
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

    def only(self, bins: Array) -> "LineProjector":
        """A projector onto the bins of these flat indices, which must not fall. They may repeat."""
        bounds = np.searchsorted(bins, self._line_starts())
        used = np.flatnonzero(np.diff(bounds))
        wanted = bins % max(math.prod(self.planes.shape), 1) if self.wanted is None else self.wanted[bins]
        starts = np.append(bounds[used], len(bins))
        return replace(self, paths=self.paths[used], wanted=wanted.astype(np.int32), starts=starts)

    def _line_starts(self) -> Array:
        if self.starts is None:
            return np.arange(len(self.paths) + 1) * math.prod(self.planes.shape)
        return self.starts

    def _lines(self) -> path_loops.Lines:
        parts = thread_count(len(self.paths) * self._most_taps * self.working.depth)
        if parts not in self._partitions:
            cuts = partition_lines(self.paths, parts), partition_rows(self.paths, parts)
            self._partitions[parts] = path_loops.Lines(self.paths, self._line_starts(), *cuts)
        return self._partitions[parts]

    @cached_property
    def _most_taps(self) -> int:
        paths = self.paths
        return int(((paths["last"] - paths["first"]) * (paths["width"] + 2)).max(initial=0))

    def _tables_and_scratch(self) -> tuple[Any, ...]:
        shifts, timing = self.planes.shifts, self.planes.timing
        return (
            self.wanted,
            shifts,
            timing,
            path_loops.new_taps(self._most_taps, shifts),
            new_scratch(shifts, timing),
        )
