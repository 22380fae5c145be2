"""SIRF's axes, coordinates and factors, on plain arrays, so that they are tested without SIRF."""

import re
from dataclasses import dataclass

import numpy as np

from mkrem_adapters.alignment.resample import DividedGrid, resample
from mkrem_adapters.data import RAS_TO_LPS, Volume
from mkrem_plugin.arrays import Array, Shape
from mkrem_plugin.errors import InputError

_SAME_MM = 1e-2
_DEAD_EFFICIENCY = 1.01e-20  # SIRF keeps 1 / efficiency, and so raises an efficiency of 0 to 1e-20


@dataclass(frozen=True, eq=False)
class Geometry:
    """An `ImageData`'s voxels. `shape` is `(z, y, x)`, but `index_to_lps` takes `(x, y, z, 1)`, to mm."""

    shape: Shape
    index_to_lps: Array

    @property
    def voxel_size(self) -> tuple[float, ...]:
        """In mm, in the order of `shape`."""
        return tuple(np.linalg.norm(self.index_to_lps[:3, :3], axis=0)[::-1].tolist())

    @property
    def affine(self) -> Array:
        """From `(x, y, z, 1)` to RAS."""
        return np.asarray(RAS_TO_LPS @ self.index_to_lps + 0.0)

    def volume(self, values: Array, patient_position: str | None = None) -> Volume:
        return Volume(np.ascontiguousarray(values.T), self.affine, patient_position=patient_position)

    def resampled(self, volume: Volume) -> Array:
        if volume.data.ndim != 3:
            raise InputError(f"an ImageData holds one frame, not {len(volume.data)}. Convert each by itself.")
        return np.ascontiguousarray(resample(volume, self.shape[::-1], self.affine, name="the image").T)

    def require_same(self, other: "Geometry", name: str) -> None:
        """`other` may be finer by whole factors. Shapes are not enough: head first and feet first are mirror images."""
        factors = np.maximum(np.floor_divide(other.shape, self.shape), 1)
        grid = DividedGrid(self.shape[::-1], self.index_to_lps, tuple(factors[::-1].tolist()))
        own = Geometry(grid.fine_shape[::-1], grid.fine_affine)
        if other.shape != own.shape or np.abs(other._corners() - own._corners()).max() > _SAME_MM:
            raise InputError(
                f"{name} has {other}, but the template image has {self}. Resample it with "
                "`as_image_data(as_volume(image), template)`. If only its header is wrong, use "
                "`template.clone().fill(image.as_array())`."
            )

    def _corners(self) -> Array:
        """The first voxel, and the last along each axis, in LPS."""
        indices = np.vstack([np.column_stack([np.zeros(3), np.diag(self.shape[::-1])]), np.ones(4)])
        return np.asarray(self.index_to_lps @ indices)

    def __str__(self) -> str:
        steps, first = (
            ", ".join(f"{value + 0:.5g}" for value in values[:3])
            for values in (np.diag(self.index_to_lps), self.index_to_lps[:, 3])
        )
        return f"shape {self.shape}, with steps of ({steps}) mm from ({first}) in LPS"


def stated_position(info: str) -> str | None:
    """The patient position in the text of a container's `get_info()`."""
    found = re.search(r"patient position: *([HF]F(?:S|P|DL|DR))\b", info, re.IGNORECASE)
    return found[1].upper() if found else None


def live_factors(efficiencies: Array) -> Array:
    """A sensitivity model's factors, with 0 again in the gaps between detectors."""
    return np.where(efficiencies > _DEAD_EFFICIENCY, efficiencies, np.float32(0))


def filled_rows(projections: Array) -> Array:
    """Which pairs of plane and view a subset's projection has written."""
    return np.asarray(projections.any(axis=(0, 3)))
