"""The image grid divided by a whole factor on each axis, so that a guide and its labels keep their own resolution."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Self

import numpy as np

from mkrem_adapters.alignment.resample import coverage, resample
from mkrem_adapters.formats.volume import Volume
from mkrem_plugin.arrays import Array, Shape
from mkrem_plugin.masks import Box

FINEST_MM = 0.8  # smaller voxels cost memory, and show nothing that PET could
MOST_VOXELS = 2**27  # 512 MiB for each guide


@dataclass(frozen=True, eq=False)
class DividedGrid:
    """Each voxel of the grid of `shape` and `affine` is cut into `factors` fine ones."""

    shape: Shape
    affine: Array
    factors: Shape

    @classmethod
    def for_guides(cls, guides: Sequence[Volume], shape: Shape, affine: Array) -> Self:
        """With voxels near those of the finest guide along each axis. A single slice stays one."""
        sizes = np.linalg.norm(affine[:3, :3], axis=0)
        ratios = [np.linalg.norm(np.linalg.solve(each.affine, affine)[:3, :3], axis=0) for each in guides]
        # Ratios of 1.5 and 2.5 are common, and a header's rounding must not decide them.
        nearest = np.minimum(np.max(ratios, axis=0) + 0.55, sizes / FINEST_MM + 0.01).astype(int)
        factors = np.where(np.array(shape) > 1, np.maximum(nearest, 1), 1)
        while factors.max() > 1 and math.prod(factors * shape) > MOST_VOXELS:
            factors[np.where(factors > 1, sizes / factors, np.inf).argmin()] -= 1
        return cls(tuple(shape), affine, tuple(factors.tolist()))

    @property
    def fine_shape(self) -> Shape:
        return tuple(np.multiply(self.shape, self.factors).tolist())

    @property
    def fine_affine(self) -> Array:
        steps = 1 / np.array(self.factors)
        to_coarse = np.diag([*steps, 1.0])
        to_coarse[:3, 3] = (steps - 1) / 2
        return np.asarray(self.affine @ to_coarse)

    def image(self, volume: Volume) -> Array:
        """As `resample` gives it on the fine grid. The caller has checked that `volume` belongs on this grid."""
        box, shape, affine = self._around(volume)
        image = np.zeros(self.fine_shape, np.float32)
        if volume.outside:
            image.fill(volume.outside)
        image[box] = resample(replace(volume, has_position=True), shape, affine, min_overlap=0)
        return image

    def labels(self, volume: Volume) -> Array:
        """By nearest neighbour, with 0 outside."""
        from scipy import ndimage

        box, _, affine = self._around(volume)
        labels = np.zeros(self.fine_shape, np.int16 if np.abs(volume.data).max() < 2**15 else np.int32)
        # The nudge settles centres that lie midway between two labels all the same way.
        to_source = np.linalg.solve(volume.affine, affine)
        offset = to_source[:3, 3] + 1e-3
        ndimage.affine_transform(
            volume.data, to_source[:3, :3], offset, output=labels[box], order=0, mode="grid-constant"
        )
        return labels

    def covered(self, volume: Volume) -> Array:
        """The coarse voxels whose fine ones all lie in the field of view of `volume`."""
        covered, affine = np.ones(self.shape, bool), self.affine.copy()
        for corner in product(*({0, factor - 1} for factor in self.factors)):
            affine[:, 3] = self.fine_affine @ [*corner, 1]
            covered &= coverage(volume, self.shape, affine)
        return covered

    def _around(self, volume: Volume) -> tuple[Box, Shape, Array]:
        """The part of the fine grid that holds `volume`. A head fills little of a scanner's field of view."""
        corners = np.array(list(product(*((-0.5, length - 0.5) for length in volume.shape), [1]))).T
        affine = self.fine_affine
        places = np.linalg.solve(affine, volume.affine @ corners)[:3] + 0.5
        first = np.clip(np.floor(places.min(axis=1)), 0, np.subtract(self.fine_shape, 1)).astype(int)
        end = np.clip(np.ceil(places.max(axis=1)), first + 1, self.fine_shape).astype(int)
        affine[:, 3] = affine @ [*first, 1]
        return tuple(map(slice, first, end)), tuple((end - first).tolist()), affine
