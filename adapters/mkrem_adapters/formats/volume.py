"""An image as every format reads and writes it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mkrem_plugin.arrays import Array
from mkrem_plugin.errors import InputError

RAS_TO_LPS = np.diag([-1.0, -1.0, 1.0, 1.0])  # its own inverse


@dataclass(frozen=True)
class Frame:
    """A stretch of a scan, in seconds from its start."""

    start: float
    duration: float


@dataclass(frozen=True, eq=False)
class Volume:
    """Voxel values at patient coordinates.

    `data` is indexed `[i, j, k]`, or `[frame, i, j, k]`. `affine` takes `(i, j, k, 1)` to RAS in mm.
    Whatever a file does not state is `None` or empty, never guessed.
    """

    data: Array
    affine: Array
    modality: str | None = None  # as in DICOM: "PT", "MR", "CT"
    units: str | None = None  # "Bq/ml", "HU", "1/cm", ...
    frames: tuple[Frame, ...] = ()
    decay_correction: str | None = None  # as in DICOM: "NONE", "START", "ADMIN"
    patient_position: str | None = None  # as in DICOM: "HFS", "HFP", "FFS", "FFP"
    frame_of_reference: str | None = None
    dicom_header: Any = None  # a slice's pydicom Dataset, from which a derived series takes patient and study
    half_life: float | None = None  # of the radionuclide, in seconds
    has_position: bool = True  # False if the file gives none, so that `affine` holds only the voxel size

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one frame."""
        return self.data.shape[-3:]

    @property
    def voxel_size(self) -> tuple[float, ...]:
        return tuple(np.linalg.norm(self.affine[:3, :3], axis=0).tolist())


def check_volume(volume: Volume, name: object) -> None:
    """Raise unless `volume` is a 3-D or 4-D array of real numbers on a grid that spans space."""
    data, affine = volume.data, np.asarray(volume.affine)
    if data.ndim not in (3, 4) or data.size == 0 or data.dtype.kind not in "fiub":
        raise InputError(
            f"{name}: an image needs real numbers along 3 or 4 axes, not {data.dtype} of shape {data.shape}."
        )
    if not spans_space(affine):
        raise InputError(f"{name}: the voxel size or orientation is zero or not a number. Check the header.")
    count = len(data) if data.ndim == 4 else 1
    if volume.frames and len(volume.frames) != count:
        raise InputError(f"{name}: there are {count} frames, but times for {len(volume.frames)}.")


def spans_space(affine: Array) -> bool:
    if affine.shape != (4, 4) or not np.isfinite(affine).all():
        return False
    axes = affine[:3, :3]
    return bool(abs(np.linalg.det(axes)) > 1e-3 * np.linalg.norm(axes, axis=0).prod())


def is_sheared(affine: Array) -> bool:
    """Whether the axes are not at right angles, as in a CT with a tilted gantry."""
    directions = affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0)
    return not np.allclose(directions.T @ directions, np.eye(3), atol=5e-4)
