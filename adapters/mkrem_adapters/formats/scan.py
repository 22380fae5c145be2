"""A scan's raw data as every format reads it."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from mkrem_adapters.formats.exam import Patient, Timing, Tracer, exam_fields
from mkrem_adapters.formats.mapped import MappedSinogram
from mkrem_adapters.formats.volume import Frame
from mkrem_plugin.arrays import Array
from mkrem_plugin.errors import InputError
from mkrem_plugin.geometry import SinogramLayout

_GE = "GE's own raw data", "Convert it to PETSIRD, or to an Interfile sinogram with STIR"
_GE_NAMES = re.compile(r".*\.(blf|rdf)|(list|sino)\d{4}|rdf\w*(\.\d+)*", re.IGNORECASE)
_UNSUPPORTED = {
    b"\x89HDF": (f"HDF5, such as {_GE[0]}", _GE[1]),
    b"root\0": ("ROOT, as GATE writes it", _GE[1]),
    b"MATRIX7": ("ECAT 7 raw data", "Convert it to Interfile with STIR"),
}


@dataclass(frozen=True, kw_only=True)
class Acquisition:
    """What a file states about a scan besides its counts. Whatever it does not state is `None`."""

    patient_position: str | None = None  # as in DICOM: "HFS", "HFP", "FFS", "FFP"
    frame: Frame | None = None
    half_life: float | None = None  # s
    branching_fraction: float | None = None
    calibration_factor: float | None = None
    bed_position: tuple[float, float] | None = None  # horizontal and vertical, in mm
    histogrammed: bool = False  # a bin adds up its pairs of detectors, whereas a projection is of one line
    energy_window: tuple[float, float] | None = None  # keV
    energy_resolution: float | None = None  # the FWHM at 511 keV, over 511 keV
    bucket_singles: tuple[float, ...] | None = None  # each bucket's singles a second, as a mean over `frame`
    gantry_offset: tuple[float, float, float] | None = (
        None  # of the PET from the MR, in mm along the scanner's axes
    )
    holds: tuple[str, ...] | None = None  # of factors or a background that mkrem wrote: the effects in them
    timing: Timing = field(default_factory=Timing)  # its time zero is that of `frame`
    tracer: Tracer = field(default_factory=Tracer)
    patient: Patient = field(default_factory=Patient)

    def acquisition(self) -> "Acquisition":
        """These fields alone, without those of a subclass."""
        return Acquisition(**{name: getattr(self, name) for name in Acquisition.__dataclass_fields__})

    def describe(self) -> dict[str, Any]:
        return {
            "patient_position": self.patient_position,
            "frame": self.frame and {"start": self.frame.start, "duration": self.frame.duration},
            "half_life": self.half_life,
            "branching_fraction": self.branching_fraction,
            "calibration_factor": self.calibration_factor,
            "bed_position": self.bed_position and list(self.bed_position),
            "histogrammed": self.histogrammed,
            "energy_window": self.energy_window and list(self.energy_window),
            "energy_resolution": self.energy_resolution,
            "singles_rate": self.bucket_singles and sum(self.bucket_singles),
            "gantry_offset": self.gantry_offset and list(self.gantry_offset),
            "holds": self.holds and list(self.holds),
            **exam_fields(self.timing, self.tracer, self.patient),
        }


@dataclass(frozen=True, kw_only=True, eq=False)
class Sinogram(Acquisition):
    """Values in the order of `layout.shape`. `delayeds` may lack the axis of the timing bins.

    `files` are all the files that it consists of, the one that was named first.
    """

    layout: SinogramLayout
    data: MappedSinogram | Array
    files: tuple[Path, ...]
    delayeds: MappedSinogram | Array | None = None

    __eq__ = object.__eq__
    __hash__ = object.__hash__


def refuse_unsupported(path: Path) -> None:
    """For a file that no reader knows: name its format, if it is one that users hold. Errors do not name the file."""
    with path.open("rb") as file:
        start = file.read(8)
    known = (each for mark, each in _UNSUPPORTED.items() if start.startswith(mark))
    if found := _GE if _GE_NAMES.fullmatch(path.name) else next(known, None):
        raise InputError(f"its format is not supported: it is {found[0]}. {found[1]}.")


@contextmanager
def blaming(path: Path) -> Iterator[None]:
    """Name the file in the errors of code that does not know it."""
    try:
        yield
    except InputError as error:
        if str(error).startswith(f"{path}:"):
            raise
        raise InputError(f"{path}: {error}") from error
    except OSError as error:
        raise InputError(f"{path}: {error.strerror or error}. Check the path and its permissions.") from error
