"""An image as every format reads and writes it."""

from dataclasses import dataclass
from typing import Any

from mkrem_plugin.arrays import Array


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
