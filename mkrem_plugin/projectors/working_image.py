"""The image as the projectors' loops see it: cut to the support, blurred by the PSF, and resampled along z."""

import math
from typing import Any

import numpy as np

from mkrem_plugin.arrays import Array, ArrayLike, Shape, as_float32
from mkrem_plugin.geometry import ImageGrid, SinogramLayout
from mkrem_plugin.images import bounding_box
from mkrem_plugin.projectors.psf import GaussianBlur
from mkrem_plugin.projectors.vectors import aligned_zeros, outer_loop, read_only, whole_vectors
from mkrem_plugin.threads import in_spans

_NEGLIGIBLE = 1e-6
_THIN = 0.9  # of a level


class Window:
    """The part of a grid that a projector has to look at: the box that a support reaches through the PSF.

    A 2-D grid becomes one slice at z = 0, of the given `thickness`.
    """

    def __init__(
        self, grid: ImageGrid, fwhm: tuple[float, ...], support: Array | None, *, thickness: float = 1.0
    ) -> None:
        if len(grid.shape) == 2:
            grid = ImageGrid((*grid.shape, 1), (*grid.voxel_size, thickness), (*grid.origin, 0))
            fwhm = (*fwhm, 0.0)
        self.whole, self.fwhm = grid, fwhm
        self.reach = GaussianBlur(grid.shape, grid.voxel_size, fwhm).reach
        inside = np.ones(grid.shape, bool) if support is None else support.reshape(grid.shape)
        self.box = bounding_box(inside, self.reach)
        origin = [float(grid.centres(axis)[part.start]) for axis, part in enumerate(self.box)]
        self.grid = ImageGrid([part.stop - part.start for part in self.box], grid.voxel_size, origin)
        self.blur = GaussianBlur(self.grid.shape, grid.voxel_size, fwhm) if any(self.reach) else None

    def footprint(self, support: Array | None) -> Array:
        """The columns of the box that the blurred support touches."""
        if support is None:
            return np.ones(self.grid.shape[:2], bool)
        columns: Any = support.reshape(self.whole.shape).any(axis=2)
        for axis, reach in enumerate(self.reach[:2]):
            padded = np.pad(columns, [(reach * (axis == each),) * 2 for each in range(2)])
            columns = np.lib.stride_tricks.sliding_window_view(padded, 2 * reach + 1, axis).any(axis=-1)
        return np.asarray(columns[self.box[:2]])


class WorkingImage:
    """The image for the sinogram projector: the window's columns, on levels as far apart as the planes.

    A step along an LOR then moves all of a segment's planes by the same fraction of a level.
    A level holds the mean of the voxels over its thickness. Thin voxels, which that would move to the
    level's middle, are shared between the two levels around them, unless there are only direct planes.
    Where every segment's planes are two levels apart, even and odd levels are stored as two `phases`.
    A working image `is_flat` if it is one level, in the sinogram's only plane.
    """

    def __init__(self, layout: SinogramLayout, window: Window) -> None:
        self.window = window
        grid, whole = window.grid, window.whole
        self.pitch = level_pitch(layout)
        plane_step = min(segment.plane_step for segment in layout.segments)
        self.phases = round(plane_step * layout.scanner.ring_spacing / 2 / self.pitch)
        edges = grid.origin[2] + grid.voxel_size[2] * (np.arange(grid.shape[2] + 1) - 0.5)
        if abs(whole.voxel_size[2] / self.pitch - 1) * whole.shape[2] < 0.01:  # the voxels are levels already
            anchor = whole.origin[2]
            edges = np.arange(window.box[2].start, window.box[2].stop + 1) - 0.5
        else:
            anchor = layout.plane_positions()[0]
            edges = (edges - anchor) / self.pitch
        is_thin = self.pitch < layout.scanner.ring_spacing and grid.voxel_size[2] < _THIN * self.pitch
        inset = _NEGLIGIBLE + (0 if is_thin else 0.5)
        seen = np.abs(layout.plane_positions()).max() + np.abs(layout.plane_drops()).max()
        lowest = math.floor(max(edges[0] + inset, (-seen - anchor) / self.pitch - 1))
        highest = math.ceil(min(edges[-1] - inset, (seen - anchor) / self.pitch + 1))
        self.levels = max(highest - lowest + 1, 1)
        self.bottom = anchor + lowest * self.pitch
        is_one_plane = layout.planes == 1 and layout.tof is None and not layout.plane_drops().any()
        self.is_flat = is_one_plane and self.levels == 1 and abs(self.bottom) < _NEGLIGIBLE * self.pitch
        self.depth = 1 if self.is_flat else whole_vectors(-(-self.levels // self.phases))
        self.shape = (*grid.shape[:2], self.phases * self.depth)

        overlaps = np.diff(_fraction_below(edges - lowest - np.arange(self.levels)[:, None], is_thin))
        levels, voxels = np.nonzero(overlaps > _NEGLIGIBLE)
        self._weights = overlaps[levels, voxels].astype(np.float32)
        self._places = (levels % self.phases * self.depth + levels // self.phases).astype(np.uint32)
        self._voxels = voxels.astype(np.uint32)

    def zeros(self) -> Array:
        return aligned_zeros(self.shape)

    def from_image(self, image: ArrayLike, shape: Shape) -> Array:
        window = self.window
        values = as_float32(image, "the image", shape).reshape(window.whole.shape)
        x, y, z = (part.start for part in window.box)
        if window.blur:
            values, x, y, z = window.blur(values[window.box]), 0, 0, 0
        columns = self.zeros()
        voxels = self._voxels + np.uint32(z)
        self._resample(read_only(values), x, y, voxels, columns, 0, 0, self._places)
        return columns

    def to_image(self, columns: Array, shape: Shape) -> Array:
        """The transpose of `from_image`."""
        window = self.window
        image = np.zeros(window.whole.shape, np.float32)
        values, (x, y, z) = image, (part.start for part in window.box)
        if window.blur:
            values, x, y, z = np.zeros(window.grid.shape, np.float32), 0, 0, 0
        voxels = self._voxels + np.uint32(z)
        self._resample(read_only(columns), 0, 0, self._places, values, x, y, voxels)
        if window.blur:
            image[window.box] = window.blur(values)
        return image.reshape(shape)

    def _resample(self, *source_and_target: Array | int) -> None:
        slabs, rows, _ = self.shape
        in_spans(_resample, slabs, *source_and_target, self._weights, rows, steps=rows * len(self._weights))


def level_pitch(layout: SinogramLayout) -> float:
    """Half a ring spacing, or a whole one if no plane lies between the rings."""
    rings_only = all(each.min_ring_difference == each.max_ring_difference == 0 for each in layout.segments)
    return layout.scanner.ring_spacing / (1 if rings_only else 2)


def _fraction_below(heights: Array, is_triangle: bool) -> Array:
    """The integral of a level's profile, a box or a triangle, up to these heights above its middle."""
    if not is_triangle:
        return np.asarray(np.clip(heights + 0.5, 0, 1))
    heights = np.clip(heights, -1, 1)
    return np.asarray(0.5 + heights * (1 - np.abs(heights) / 2))


@outer_loop(fastmath=False)
def _resample(
    first: int,
    last: int,
    source: Array,
    source_x: int,
    source_y: int,
    source_z: Array,
    target: Array,
    target_x: int,
    target_y: int,
    target_z: Array,
    weights: Array,
    rows: int,
) -> None:
    """Apply one sparse matrix to every column of a box."""
    for x in range(first, last):
        for y in range(rows):
            old, new = source[source_x + x, source_y + y], target[target_x + x, target_y + y]
            for i in range(len(weights)):
                new[target_z[i]] += weights[i] * old[source_z[i]]
