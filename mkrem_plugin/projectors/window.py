"""The part of an image that a projector has to look at."""

from typing import Any

import numpy as np

from mkrem_plugin.arrays import Array
from mkrem_plugin.geometry import ImageGrid
from mkrem_plugin.masks import bounding_box
from mkrem_plugin.projectors.blur import GaussianBlur


class Window:
    """The box of a grid that a support can reach through the resolution model.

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
