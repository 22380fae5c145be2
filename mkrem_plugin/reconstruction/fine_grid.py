"""Voxels that are finer than the scanner's lines.

The counts hold nothing at that scale. So the method runs on a working grid with the lines' spacing, and the guide
then says how each working voxel's activity is spread over the fine ones.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache, partial

import numpy as np
from scipy import interpolate

from mkrem_plugin.arrays import Array
from mkrem_plugin.geometry import ImageGrid
from mkrem_plugin.geometry.rigid import RigidMove
from mkrem_plugin.guides.anatomy import Anatomy
from mkrem_plugin.guides.guide import Guide, read_guides
from mkrem_plugin.guides.moving import moved
from mkrem_plugin.masks import Box, bounding_box
from mkrem_plugin.projectors import GaussianBlur, SinogramProjector
from mkrem_plugin.projectors.adoption import ProjectorLike
from mkrem_plugin.projectors.working_image import level_pitch
from mkrem_plugin.reconstruction.constants import Constants
from mkrem_plugin.reconstruction.monitor import log
from mkrem_plugin.reconstruction.pet_only.guidance import means_by_value
from mkrem_plugin.reconstruction.pet_only.separable import Separable

_NEGLIGIBLE = 1e-5
_RIDGE = 0.02  # of the mean square detail; where the guide is flat, it gets no say


class Grids:
    """Takes results from the working grid to the user's. Here the two are the same."""

    working_sizes: tuple[float, ...] | None = None

    def fine_move(self, move: RigidMove | None) -> RigidMove | None:
        return move

    def interpolated(self, image: Array, *, signed: bool = True) -> Array:
        return image

    def sharpener(self, image: Array, moves: Sequence[RigidMove | None]) -> Callable[[Array], Array]:
        return lambda other: other


def on_working_grid(
    projector: ProjectorLike, anatomy: Anatomy, voxel_size: float | Sequence[float] | None
) -> tuple[Grids, ProjectorLike, list[Guide]]:
    """The guides are those of the working grid, if there is one. Only the built-in sinogram projector can have one."""
    if type(projector) is not SinogramProjector or not (working := _working_grid(projector)):
        return Grids(), projector, []
    if (
        voxel_size is not None
        and ImageGrid(projector.in_shape, voxel_size).voxel_size != projector.voxel_size
    ):
        return Grids(), projector, []
    sizes = " x ".join(f"{size:.3g}" for size in working.voxel_size)
    log.info("The counts are fitted on voxels of %s mm, and the guide gives the detail within those.", sizes)
    grids = FineGrid(projector.grid, working, anatomy.guides(projector.in_shape))
    return grids, SinogramProjector(projector.layout, working, fwhm=projector.fwhm), grids.working_guides()


def _working_grid(projector: SinogramProjector) -> ImageGrid | None:
    """One that covers the projector's grid, if that is too fine along any axis."""
    grid, layout = projector.grid, projector.layout
    across = layout.central_bin_width
    spacing = np.minimum(
        [across, across, level_pitch(layout)][: len(grid.shape)], Constants.coarsest_working_voxel
    )
    sizes, extent = np.array(grid.voxel_size), np.multiply(grid.shape, grid.voxel_size)
    shape = np.where(sizes < Constants.finest_working_voxel * spacing, np.round(extent / spacing), grid.shape)
    if shape.min() < 2 or tuple(shape) == grid.shape:
        return None
    return ImageGrid(shape.astype(int).tolist(), extent / shape, grid.origin + (extent / shape - sizes) / 2)


class FineGrid(Grids):
    def __init__(self, fine: ImageGrid, working: ImageGrid, guides: Sequence[Guide]) -> None:
        self._fine, self._working, self._guides = fine, working, guides
        self.working_sizes = working.voxel_size
        self._shift = np.array([*np.subtract(working.origin, fine.origin), 0][:3])
        self._moved = cache(lambda guide, move: moved(guide, self.fine_move(move), fine.voxel_size))
        self._means = [_means(*lengths) for lengths in zip(working.shape, fine.shape, strict=True)]
        self._splines = [_splines(*lengths) for lengths in zip(working.shape, fine.shape, strict=True)]

    def working_guides(self) -> list[Guide]:
        def resampled(guide: Guide, move: RigidMove | None) -> Array:
            return Separable(self._means)(self._moved(guide, move).image)

        scaled = read_guides([resampled(guide, None) for guide in self._guides])
        pairs = zip(scaled, self._guides, strict=True)
        return [Guide(own.image, own.noise, partial(resampled, guide)) for own, guide in pairs]

    def fine_move(self, move: RigidMove | None) -> RigidMove | None:
        """The same move, from the first fine voxel."""
        return move and RigidMove(move.rotation, move.translation, move.centre + self._shift)

    def interpolated(self, image: Array, *, signed: bool = True) -> Array:
        """Smooth, with each working voxel's mean kept."""
        coarse, fine = self._boxes(image != 0)
        whole = np.zeros(self._fine.shape, np.float32)
        inside = (
            _cut([each.T > 0 for each in self._means], fine, coarse)((image != 0)[coarse].astype(np.float32))
            > 0
        )
        whole[fine] = _cut(self._splines, fine, coarse)(image[coarse]) * inside
        return whole if signed else np.maximum(whole, 0, out=whole)

    def sharpener(self, image: Array, moves: Sequence[RigidMove | None]) -> Callable[[Array], Array]:
        """`interpolated`, plus the guides' detail, at the contrast that `image` has against each on its own grid."""
        coarse, fine = self._boxes(image > 0)
        down, up = _cut(self._means, coarse, fine), _cut(self._splines, fine, coarse)
        level = self.interpolated(image, signed=False)[fine]
        blur, window = (
            GaussianBlur(image[coarse].shape, self._working.voxel_size, fwhm)
            for fwhm in (2 * max(self._working.voxel_size), Constants.detail_gain_fwhm)
        )
        left, detail = image[coarse] - blur(image[coarse]), np.zeros_like(level)
        for guide, move in zip(self._guides, moves, strict=True):
            shades = self._moved(guide, move).image[fine]
            for feature in (means_by_value(level, shades, level > 0, smooth=True), shades):
                seen = down(feature)
                own = seen - blur(seen)
                gain = window(own * left) / (window(own**2) + _RIDGE * np.mean(own**2) + 1e-30)
                detail += up(gain) * (feature - up(seen))
                left = left - gain * own

        def sharpened(other: Array) -> Array:
            whole = self.interpolated(other)
            whole[fine] += detail * (level > 0)
            np.maximum(whole, 0, out=whole)
            total = other.mean(dtype=np.float64) / max(
                whole.mean(dtype=np.float64), 1e-300
            )  # clipping added some
            return np.asarray(whole * np.float32(total))

        return sharpened

    def _boxes(self, mask: Array) -> tuple[Box, Box]:
        """Around a mask on the working grid, and the same part of the fine grid."""
        coarse, ratios = bounding_box(mask, 3), np.divide(self._fine.shape, self._working.shape)
        pairs = zip(coarse, ratios, strict=True)
        return coarse, tuple(
            slice(int(part.start * r + 1e-6), math.ceil(part.stop * r - 1e-6)) for part, r in pairs
        )


def _cut(matrices: Sequence[Array], rows: Box, columns: Box) -> Separable:
    return Separable(
        [matrix[own] for matrix, own in zip(matrices, zip(rows, columns, strict=True), strict=True)]
    )


def _means(coarse: int, fine: int) -> Array:
    """`[working voxel, fine voxel]`: the share of the first that the second fills."""
    edges = np.linspace(0, coarse, fine + 1)
    return np.asarray(np.diff(np.clip(edges - np.arange(coarse)[:, None], 0, 1)))


def _splines(coarse: int, fine: int) -> Array:
    """`[fine voxel, working voxel]`. The running sum is interpolated, so that sums are kept."""
    sums = interpolate.CubicSpline(np.arange(coarse + 1), np.tri(coarse + 1, coarse, -1), bc_type="natural")
    weights = np.diff(sums(np.linspace(0, coarse, fine + 1)), axis=0) * fine / coarse
    return np.asarray(weights * (np.abs(weights) > _NEGLIGIBLE))
