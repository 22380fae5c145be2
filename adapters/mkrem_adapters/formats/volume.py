"""An image as every format reads and writes it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from mkrem_adapters.formats.exam import Frame as Frame
from mkrem_adapters.formats.exam import Gate, Patient, Scaling, Timing, Tracer
from mkrem_plugin.arrays import Array, require_finite
from mkrem_plugin.errors import InputError

RAS_TO_LPS = np.diag([-1.0, -1.0, 1.0, 1.0])  # its own inverse
AIR = -1000.0  # HU


@dataclass(frozen=True, eq=False)
class Volume:
    """Voxel values at patient coordinates.

    `data` is indexed `[i, j, k]`, or `[frame, i, j, k]`. `affine` takes `(i, j, k, 1)` to RAS in mm.
    Whatever a file does not state is `None` or empty, never guessed. All times are in seconds from one time
    zero: those of `frames`, and the injection and the scan's start in `timing`.

    Examples:
        >>> from mkrem_adapters import Volume
        >>> volume = Volume(np.ones((4, 4, 3), np.float32), np.diag([2.0, 2.0, 3.0, 1.0]))
        >>> volume.voxel_size
        (2.0, 2.0, 3.0)
    """

    data: Array
    affine: Array
    modality: str | None = None  # as in DICOM: "PT", "MR", "CT"
    units: str | None = None  # "Bq/ml", "HU", "1/cm", ...
    frames: tuple[Frame, ...] = ()
    decay_correction: str | None = None  # "NONE", "START" or "ADMIN" as in DICOM; see `decay_reference`
    patient_position: str | None = None  # as in DICOM: "HFS", "HFP", "FFS", "FFP"
    frame_of_reference: str | None = None
    dicom_header: Any = None  # a slice's pydicom Dataset, from which a derived series takes patient and study
    half_life: float | None = None  # of the radionuclide, in seconds
    has_position: bool = True  # False if the file gives none, so that `affine` holds only the voxel size
    timing: Timing = field(default_factory=Timing)
    tracer: Tracer = field(default_factory=Tracer)
    patient: Patient = field(default_factory=Patient)
    scaling: Scaling = field(default_factory=Scaling)
    corrections: tuple[str, ...] | None = None  # those applied, of `exam.CORRECTIONS`: "ATTN", "SCAT", ...
    gates: tuple[Gate, ...] = ()  # one for each frame, if these are phases of a cycle
    tube_voltage: float | None = None  # of a CT, in kV
    bids_fields: Mapping[str, Any] = field(default_factory=dict)  # further facts, such as "InjectedMass"

    @property
    def frame_count(self) -> int:
        return len(self.data) if self.data.ndim == 4 else 1

    @cached_property
    def outside(self) -> float:
        """The value of empty space: 0, but for a CT in Hounsfield units, where 0 is water."""
        if self.units is None and self.modality is None:
            return AIR if _holds_air(self.data) else 0.0
        return AIR if self.units == "HU" or (self.units is None and self.modality == "CT") else 0.0

    @property
    def decay_reference(self) -> float | None:
        """The time that decay is corrected to. None if it is not corrected, or the time is unknown."""
        timing = self.timing
        times: dict[str | None, float | None] = {
            "START": timing.scan_start,
            "ADMIN": timing.injection,
            None: timing.corrected_to,
        }
        return times.get(self.decay_correction)

    @property
    def is_decay_corrected(self) -> bool | None:
        """None if that is not stated."""
        if self.decay_correction:
            return self.decay_correction != "NONE"
        return True if self.timing.is_corrected or self.timing.corrected_to is not None else None

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one frame."""
        return self.data.shape[-3:]

    @property
    def voxel_size(self) -> tuple[float, ...]:
        return tuple(np.linalg.norm(self.affine[:3, :3], axis=0).tolist())


def _holds_air(data: Array) -> bool:
    """Whether the values pile up at -1000 and end there, as a CT's do and noise does not."""
    some = data[..., ::2, ::2, :]
    air, below = (int(np.sum(np.abs(some - np.float32(middle)) < 75)) for middle in (AIR, AIR - 200))
    return bool(air > max(0.01 * some.size, 10 * below))


def check_volume(volume: Volume, name: object) -> None:
    """Raise unless `volume` is a 3-D or 4-D array of real numbers on a grid that spans space."""
    data, affine = volume.data, np.asarray(volume.affine)
    if data.ndim not in (3, 4) or data.size == 0 or data.dtype.kind not in "fiub":
        raise InputError(
            f"{name}: an image needs real numbers along 3 or 4 axes, not {data.dtype} of shape {data.shape}."
        )
    if not spans_space(affine):
        raise InputError(f"{name}: the voxel size or orientation is zero or not a number. Check the header.")
    for times in (volume.frames, volume.gates):
        if times and len(times) != volume.frame_count:
            raise InputError(f"{name}: there are {volume.frame_count} frames, but times for {len(times)}.")


def without_nan(volume: Volume, name: object) -> Volume:
    """`volume` with empty space in place of NaN, which SPM writes outside a brain or a field of view.

    Infinite values, or nothing but NaN, are refused.
    """
    missing = np.isnan(volume.data)
    if missing.any() and not missing.all():
        volume = replace(volume, data=np.where(missing, np.float32(volume.outside), volume.data))
    require_finite(volume.data, str(name))
    return volume


def spans_space(affine: Array) -> bool:
    if affine.shape != (4, 4) or not np.isfinite(affine).all():
        return False
    axes = affine[:3, :3]
    return bool(abs(np.linalg.det(axes)) > 1e-3 * np.linalg.norm(axes, axis=0).prod())


def is_sheared(affine: Array) -> bool:
    """Whether the axes are not at right angles, as in a CT with a tilted gantry."""
    directions = affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0)
    return not np.allclose(directions.T @ directions, np.eye(3), atol=5e-4)
