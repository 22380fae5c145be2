"""The matter in the scanner, on coarse voxels: where it scatters, where it attenuates, and where activity can be."""

import math
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from scipy.ndimage import binary_dilation, binary_fill_holes, gaussian_filter

from mkrem_plugin.algorithms import MKREM
from mkrem_plugin.arrays import Array
from mkrem_plugin.corrections.scatter.images import averaged, checked_volume
from mkrem_plugin.corrections.scatter.rebinning import CoarseCounts, Rebinning
from mkrem_plugin.corrections.scatter.simulation import VOXELS_PER_RADIUS
from mkrem_plugin.errors import InputError
from mkrem_plugin.geometry import ImageGrid
from mkrem_plugin.projectors import SinogramProjector

Matter: TypeAlias = tuple[Any, ImageGrid]
"""A mu-map in 1/mm, and its grid."""

_TISSUE, _DENSEST_TISSUE = 0.002, 0.04  # 1/mm: less than lung, and more than any bone
_BEYOND = 0.3  # of the radius: how far past each end of the scanner the body is taken to go on
_END_SLICES = 3
_ACTIVE = 0.12  # of the body's mean activity; scatter alone puts half of that around a head or a trunk
_ITERATIONS, _SUBSETS, _COUNTS_PER_SUBSET = 2, 8, 5000


class Body:
    """The `patient`, who holds the activity, and the `hardware`, such as the table and coils, which holds none.

    `mu` holds both, on a `grid` that reaches past the scanner's ends. A map that stops at an end is continued.
    """

    def __init__(self, rebinning: Rebinning, patient: Matter, hardware: Sequence[Matter] = ()) -> None:
        self.rebinning, scanner = rebinning, rebinning.coarse.scanner
        sizes = (rebinning.bin_size, rebinning.bin_size, scanner.ring_spacing / 2)
        beyond, slices, width = (
            math.ceil(_BEYOND * scanner.radius / sizes[2]),
            2 * scanner.rings,
            2 * VOXELS_PER_RADIUS,
        )
        self.grid = ImageGrid((width, width, slices + 2 * beyond), sizes)
        self._in_view = slice(beyond, beyond + slices)
        own = self._coarsened(*patient, "the mu-map")
        self.mu = own + sum(self._coarsened(*each, "the hardware's mu-map") for each in hardware)
        self._projector = SinogramProjector(rebinning.coarse, ImageGrid((width, width, slices), sizes))
        self._field = self._projector.field_of_view().any(axis=2, keepdims=True).repeat(slices, axis=2)
        self.survival = np.exp(-self._projector(self.mu[:, :, self._in_view]))
        self._tissue = own > _TISSUE
        inside = self._tissue[:, :, self._in_view]
        if not (inside & self._field).any():
            raise InputError(
                "the mu-map has no tissue inside the scanner, so its scatter cannot be simulated. "
                "Check its position, and that it is in 1/mm."
            )
        if (typical := np.median(own[self._tissue])) > _DENSEST_TISSUE:
            raise InputError(f"the mu-map is typically {typical:.3g}, but water is 0.0096. Give it in 1/mm.")
        self._set_outline(binary_fill_holes(inside, np.ones((3, 3, 1), bool)))

    def add_active_parts(self, counts: CoarseCounts) -> None:
        """Take into the body whatever emits outside the mu-map, such as arms that it cuts off."""
        image = gaussian_filter(self._osem(counts, counts.smooth_randoms, self._field), 1.5)
        active = image > _ACTIVE * image[self._outline & self._field].mean()
        # The blur carries a hot surface out over the outline; only what lies clear of the outline is missing.
        missing = active & ~binary_dilation(self._outline, iterations=3)
        if missing.any():
            self._set_outline(self._outline | binary_dilation(missing, iterations=3, mask=active))

    def reconstruct(self, counts: CoarseCounts, background: Array) -> Array:
        """A quick image of the activity in the scanner's view."""
        return self._osem(counts, background, self._support)

    def trues(self, counts: CoarseCounts, image: Array) -> Array:
        return np.asarray(counts.efficiencies * self.survival * self._projector(image))

    def continued(self, image: Array) -> Array:
        """An image of the view, on `grid`: tissue beyond each end gets the mean activity of the tissue at that end."""
        activity = np.zeros(self.grid.shape, np.float32)
        activity[:, :, self._in_view] = image
        tissue, view = self._tissue[:, :, self._in_view], self._in_view
        for end, beyond in (
            (np.s_[:_END_SLICES], np.s_[: view.start]),
            (np.s_[-_END_SLICES:], np.s_[view.stop :]),
        ):
            if tissue[:, :, end].any():
                activity[:, :, beyond] = (
                    self._tissue[:, :, beyond] * image[:, :, end][tissue[:, :, end]].mean()
                )
        return activity

    def _set_outline(self, outline: Array) -> None:
        """The `tails` are the lines that pass the body at more than a voxel's distance."""
        self._outline, widened = outline, binary_dilation(outline)
        self._support = widened & self._field
        self.tails = self._projector(widened.astype(np.float32)) < self.rebinning.bin_size / 10

    def _osem(self, counts: CoarseCounts, background: Array, support: Array) -> Array:
        total, factors = float(counts.prompts.sum(dtype=float)), counts.efficiencies * self.survival
        if total <= background.sum(dtype=float):
            return np.zeros(support.shape, np.float32)
        subsets = int(np.clip(total // _COUNTS_PER_SUBSET, 1, _SUBSETS))
        algorithm = MKREM(
            self._projector,
            counts.prompts,
            multiplicative=factors,
            background=background,
            subsets=subsets,
            support=support,
        )
        algorithm.run(math.ceil(_ITERATIONS * _SUBSETS / subsets))
        return algorithm.activity

    def _coarsened(self, image: Any, grid: ImageGrid, name: str) -> Array:
        values = checked_volume(image, grid, name)
        mu = averaged(values, grid, self.grid)
        shares = averaged(
            np.ones((1, 1, grid.shape[2]), np.float32), _axis_of(grid), _axis_of(self.grid)
        ).ravel()
        covered = np.flatnonzero(shares > 0.5)
        if len(covered) and covered[0] <= self._in_view.start + 1:
            mu[:, :, : covered[0] + 1] = mu[:, :, covered[:1]] / shares[covered[0]]
        if len(covered) and covered[-1] >= self._in_view.stop - 2:
            mu[:, :, covered[-1] :] = mu[:, :, covered[-1:]] / shares[covered[-1]]
        return mu


def _axis_of(grid: ImageGrid) -> ImageGrid:
    return ImageGrid((1, 1, grid.shape[2]), (1, 1, grid.voxel_size[2]), (0, 0, grid.origin[2]))
