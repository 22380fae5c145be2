"""A sinogram of sums over pairs of crystals, computed when it is sliced."""

from typing import Any

import numpy as np
from numba import njit

from mkrem_plugin.arrays import Array, ComputedArray, Shape
from mkrem_plugin.corrections.pairs import detector_pairs, ring_pairs_by_plane
from mkrem_plugin.geometry import SinogramLayout


class PairSums(ComputedArray):
    """A read-only float32 array `[plane, view, bin]` that takes no memory until it is sliced.

    A bin holds the sum, over its pairs of crystals (r1, d1) and (r2, d2), of

        crystals[r1, d1] * crystals[r2, d2] * axial[r1, r2] * radial[r1 + r2, bin] * lines[view, bin]

    where `view` counts the scanner's unmashed views. `sums[:, ::7]` computes every seventh view, and
    `np.asarray(sums)` all of them.
    """

    def __init__(
        self,
        layout: SinogramLayout,
        crystals: Array,
        *,
        axial: Array | float = 1.0,
        radial: Array | float = 1.0,
        lines: Array | float = 1.0,
    ) -> None:
        self._shape = layout.shape[-3:]
        rings, views = layout.scanner.rings, layout.scanner.detectors_per_ring // 2
        self._ring_pairs, self._starts = ring_pairs_by_plane(layout)
        self._axial = np.broadcast_to(axial, (rings, rings)).astype(np.float32, order="C")
        self._radial = np.broadcast_to(radial, (2 * rings - 1, layout.bins)).astype(np.float32, order="C")
        # Each end's values are laid out as `[view, ring, bin]`, so that the inner loop runs on vectors.
        values = np.asarray(crystals, np.float32)
        self._first, self._second = (
            np.stack([values[:, detectors] for detectors in end.swapaxes(1, 2).reshape(views, -1)])
            .astype(np.float32, order="C")
            for end in detector_pairs(layout)
        )  # fmt: skip
        self._second *= np.broadcast_to(lines, (views, layout.bins))[:, None]

    @property
    def shape(self) -> Shape:
        return self._shape

    def __len__(self) -> int:
        return self.shape[0]

    def _part(self, keys: list[Any]) -> Array:
        planes, views = (np.arange(size)[each] for size, each in zip(self.shape[:2], keys, strict=False))
        sums = np.zeros((planes.size, views.size, self.shape[2]), np.float32)
        _add_pairs(
            sums,
            planes.flatten(),
            views.flatten(),
            len(self._first) // self.shape[1],
            self._ring_pairs,
            self._starts,
            self._first,
            self._second,
            self._axial,
            self._radial,
        )
        return np.asarray(sums.reshape(*planes.shape, *views.shape, self.shape[2])[(..., *keys[2:])])


@njit(cache=True, nogil=True)
def _add_pairs(
    sums: Array,
    planes: Array,
    views: Array,
    mashing: int,
    ring_pairs: Array,
    starts: Array,
    first: Array,
    second: Array,
    axial: Array,
    radial: Array,
) -> None:
    for column in range(len(views)):
        for view in range(views[column] * mashing, (views[column] + 1) * mashing):
            for row in range(len(planes)):
                line = sums[row, column]
                for pair in range(starts[planes[row]], starts[planes[row] + 1]):
                    r1, r2 = ring_pairs[pair, 0], ring_pairs[pair, 1]
                    one, other, profile = first[view, r1], second[view, r2], radial[r1 + r2]
                    weight = axial[r1, r2]
                    for place in range(len(line)):
                        line[place] += weight * profile[place] * one[place] * other[place]
