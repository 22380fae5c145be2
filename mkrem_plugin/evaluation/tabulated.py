"""The built-in projector for one slice, with its weights stored.

A study projects one small slice many thousands of times, and stored weights save a quarter of its time.
"""

import math
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from mkrem_plugin.arrays import Array, Shape
from mkrem_plugin.geometry import ImageGrid, SinogramLayout
from mkrem_plugin.kernels.sparse import multiply
from mkrem_plugin.projectors.paths import trace_paths
from mkrem_plugin.projectors.protocol import Subset


class TabulatedProjector:
    def __init__(self, matrix: sparse.csr_array, grid: ImageGrid, out_shape: Shape) -> None:
        self._matrix, self._transpose, self._grid = matrix, matrix.T.tocsr(), grid
        self.in_shape, self.out_shape, self.voxel_size = grid.shape, out_shape, grid.voxel_size
        self._subsets = {1: [Subset(self, np.asarray)]}

    def __call__(self, image: Any, /) -> Array:
        return multiply(self._matrix, image.ravel()).reshape(self.out_shape)

    def adjoint(self, projections: Any, /) -> Array:
        return multiply(self._transpose, projections.ravel()).reshape(self.in_shape)

    def subsets(self, count: int) -> list[Subset]:
        """Every `count`-th view, as in the built-in projector."""
        if count not in self._subsets:
            bins = np.arange(math.prod(self.out_shape)).reshape(self.out_shape)
            shares = [bins[:, first::count].ravel() for first in range(min(count, bins.shape[1]))]
            self._subsets[count] = [
                Subset(
                    TabulatedProjector(self._matrix[rows], self._grid, rows.shape),
                    partial(np.take, indices=rows),
                )
                for rows in shares
            ]
        return self._subsets[count]


def tabulated(layout: SinogramLayout, grid: ImageGrid) -> TabulatedProjector:
    """For a 2-D grid and a layout of one plane."""
    paths = trace_paths(layout, grid, np.ones(grid.shape, bool))[:, None]
    steps = np.arange(max(grid.shape))
    is_upright, width = paths["axis"] == 0, paths["width"]
    edges = paths["across"] + paths["across_step"] * steps + (1 - width) / 2
    entries = []
    for tap in range(math.ceil(width.max()) + 1):
        across = np.floor(edges).astype(np.int32) + tap
        overlap = np.minimum(edges + width, across + 1) - np.maximum(edges, across)
        x, y = np.where(is_upright, steps, across), np.where(is_upright, across, steps)
        met = (overlap > 0) & (paths["first"] <= steps) & (steps < paths["last"])
        met &= (across >= 0) & (x < grid.shape[0]) & (y < grid.shape[1])
        bins = np.broadcast_to(paths["view"] * layout.bins + paths["bin"], met.shape)
        entries.append(
            ((overlap * paths["step_length"] / width)[met], bins[met], (x * grid.shape[1] + y)[met])
        )
    weights, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    places = rows.astype(np.int32), columns.astype(np.int32)
    matrix = sparse.csr_array(
        (weights.astype(np.float32), places), (math.prod(layout.shape), math.prod(grid.shape))
    )
    return TabulatedProjector(matrix, grid, layout.shape)
