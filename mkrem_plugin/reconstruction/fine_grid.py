"""Voxels that are finer than the scanner's lines.

The counts hold nothing at that scale. So the model is fitted on a working grid of whole blocks of voxels, where
projection is cheaper, and is then read out on the fine grid.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mkrem_plugin.arrays import Array, Shape
from mkrem_plugin.geometry import ImageGrid
from mkrem_plugin.geometry.rigid import RigidMove
from mkrem_plugin.guides.anatomy import Anatomy
from mkrem_plugin.masks import Box
from mkrem_plugin.parameters import Parameters
from mkrem_plugin.projectors import SinogramProjector
from mkrem_plugin.projectors.adoption import ProjectorLike
from mkrem_plugin.projectors.working_image import level_pitch
from mkrem_plugin.reconstruction.monitor import log
from mkrem_plugin.separable import interpolation


@dataclass(frozen=True)
class Output:
    """The user's grid. Each working voxel holds `factors` of its voxels, and the last may reach beyond it."""

    shape: Shape
    voxel_size: tuple[float, ...]
    factors: Shape

    def whole(self, part: Array, box: Box) -> Array:
        """`part` fills a box of the working grid, with the voxels of either grid."""
        fine = [
            slice(own.start * factor, own.stop * factor)
            for own, factor in zip(box, self.factors, strict=True)
        ]
        if part.shape != (shape := tuple(own.stop - own.start for own in fine)):
            volume = np.atleast_3d(part)
            part = interpolation(volume.shape, (*shape, 1)[:3])(volume).reshape(shape)
        whole = np.zeros(self.shape, np.float32)
        whole[*fine] = part[*map(slice, whole[*fine].shape)]
        return whole

    def move(self, move: RigidMove | None) -> RigidMove | None:
        """One from the first working voxel, told from the first of this grid."""
        shift = np.multiply(self.voxel_size, np.subtract(self.factors, 1)) / 2
        return move and RigidMove(move.rotation, move.translation, np.add(move.centre, (*shift, 0)[:3]))


def on_working_grid(
    projector: ProjectorLike, anatomy: Anatomy, voxel_size: float | Sequence[float] | None
) -> tuple[SinogramProjector, Anatomy, Output] | None:
    """`None` if the voxels are coarse enough. Only the built-in sinogram projector can be given another grid."""
    if type(projector) is not SinogramProjector:
        return None
    grid, layout = projector.grid, projector.layout
    if voxel_size is not None and ImageGrid(grid.shape, voxel_size).voxel_size != grid.voxel_size:
        return None
    lines = [layout.central_bin_width, layout.central_bin_width, level_pitch(layout)][: len(grid.shape)]
    coarsest = np.minimum(np.multiply(lines, 1.25), Parameters.knot_spacing / 2)
    factors = np.clip(coarsest // grid.voxel_size, 1, np.maximum(np.floor_divide(grid.shape, 2), 1)).astype(
        int
    )
    if factors.max() == 1:
        return None
    shape, sizes = -(-np.array(grid.shape) // factors), factors * grid.voxel_size
    working = ImageGrid(shape.tolist(), sizes, grid.origin + (sizes - grid.voxel_size) / 2)
    beyond = [(0, length) for length in (shape * factors - grid.shape) * anatomy.factors(grid.shape)]
    images = [np.pad(image, beyond, "edge") for image in anatomy.images]
    anatomy = Anatomy(images, None if anatomy.labels is None else np.pad(anatomy.labels, beyond, "edge"))
    listed = " x ".join(f"{size:.3g}" for size in sizes)
    log.info("The counts are fitted on voxels of %s mm, and the guide gives the detail within those.", listed)
    output = Output(grid.shape, grid.voxel_size, tuple(factors.tolist()))
    return SinogramProjector(layout, working, fwhm=projector.fwhm), anatomy, output
