"""How much of each voxel of an image a set of voxels on another grid fills.

Each voxel of the set is cut into cells. A cell is taken as a box along the image's axes, with the cell's own
centre and variance along each, and is shared between the up to eight voxels that this box meets. Where the grids
are parallel the box is the cell, and the result is exact.
"""

import math
from itertools import product

import numpy as np

from mkrem_plugin.arrays import Array, Shape

_ROUNDING = 1e-4  # of a voxel; headers round their positions
_WIDEST_OBLIQUE_CELL = 0.55  # of an image's voxel
_FEWEST_OBLIQUE_CELLS = 8000  # errors cancel over many cells, so a small region is cut finer
_CELLS_AT_ONCE = 2**18


def filled_fractions(voxels: Array, to_image: Array, shape: Shape) -> tuple[Array, Array]:
    """The flat indices of the image's voxels that `voxels` meet, and the fraction of each that they fill.

    `voxels` has shape `(3, n)`, and the affine `to_image` takes its indices to those of the image.
    """
    steps = to_image[:3, :3]
    cuts = _cuts(steps, voxels.shape[1])
    widths = np.linalg.norm(steps / cuts, axis=1)
    offsets = steps @ ((np.indices(tuple(cuts)).reshape(3, -1) + 0.5) / cuts[:, None] - 0.5)
    centres = steps @ voxels + to_image[:3, 3:]
    reach = np.abs(steps).sum(axis=1) / 2 + 1
    first = np.clip(np.floor(centres.min(axis=1) - reach), 0, shape).astype(int)
    size = np.clip(np.ceil(centres.max(axis=1) + reach) + 1, 0, shape).astype(int) - first
    totals = np.zeros(size + 2)  # the rim gathers what lies outside the image
    chunk = max(_CELLS_AT_ONCE // offsets.shape[1], 1)
    for start in range(0, centres.shape[1], chunk):
        cells = (centres[:, start : start + chunk, None] + offsets[:, None]).reshape(3, -1)
        _share_out(cells - first[:, None] + 1, widths, totals)
    inside = totals[1:-1, 1:-1, 1:-1]
    where = np.nonzero(inside)
    indices = np.ravel_multi_index(tuple(np.array(where) + first[:, None]), shape)
    return indices, inside[where] * abs(np.linalg.det(steps)) / offsets.shape[1]


def _cuts(steps: Array, count: int) -> Array:
    """Into how many cells a voxel is cut along each of its own axes."""
    lengths = np.linalg.norm(steps, axis=0)
    if np.count_nonzero(np.abs(steps) > _ROUNDING * lengths) == 3:
        return np.asarray(np.maximum(np.ceil(lengths - _ROUNDING), 1), int)
    width = min(_WIDEST_OBLIQUE_CELL, (count * math.prod(lengths) / _FEWEST_OBLIQUE_CELLS) ** (1 / 3))
    return np.asarray(np.ceil(lengths / width), int)


def _share_out(cells: Array, widths: Array, totals: Array) -> None:
    """Add 1 for each box to `totals`, split between the voxels that it meets."""
    sides = []
    for centres, width, length in zip(cells, widths, totals.shape, strict=True):
        lower = np.floor(centres)
        upper_share = np.clip((centres - lower - 0.5) / width + 0.5, 0, 1)
        is_sliver = np.abs(upper_share - 0.5) > 0.5 - _ROUNDING
        upper_share[is_sliver] = np.round(upper_share[is_sliver])
        below, above = (np.clip(lower + step, 0, length - 1).astype(np.intp) for step in (0, 1))
        sides.append([(below, 1 - upper_share), (above, upper_share)])
    _, rows, columns = totals.shape
    for (i, x), (j, y), (k, z) in product(*sides):
        np.add.at(totals.reshape(-1), (i * rows + j) * columns + k, x * y * z)
