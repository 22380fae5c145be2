"""A scan's raw data as every format reads it.

A sinogram that stays on disk.

Scanners that a header may give by name alone. The constants agree with STIR 6.5.
"""

import errno
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mkrem_adapters.data import Frame, Patient, Timing, Tracer, exam_fields
from mkrem_adapters.refusals import blaming as blaming
from mkrem_plugin.arrays import Array, Shape
from mkrem_plugin.errors import InputError
from mkrem_plugin.geometry import Scanner, SinogramLayout

PLANES_AT_ONCE = 64


@dataclass(frozen=True)
class Block:
    """Consecutive planes of one timing bin. `offset` and the `strides` of plane, view and bin are in bytes."""

    timing_bin: int
    planes: slice
    offset: int
    strides: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class MappedSinogram:
    """A read-only float32 array whose indexing reads only what is asked for, such as `data[..., 3::14, :]`.

    A few planes are mapped at a time, and unmapped again, so the file never stays in the process.
    """

    path: Path
    shape: Shape
    stored_type: np.dtype[Any]
    blocks: Sequence[Block]
    scale: float = 1.0
    intercept: float = 0.0

    dtype = np.dtype(np.float32)
    is_thread_safe = True

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))

    def __len__(self) -> int:
        return self.shape[0]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        if copy is False:
            raise ValueError("a sinogram on disk cannot become an array without a copy")
        return np.asarray(self[...], dtype=dtype)

    def __getitem__(self, key: Any) -> Array:
        parts = list(key) if isinstance(key, tuple) else [key]
        if not all(
            part is ... or type(part) in (int, slice) or isinstance(part, np.integer) for part in parts
        ):
            return self[...][key]
        rest = next((place for place, part in enumerate(parts) if part is ...), len(parts))
        given = parts[:rest] + parts[rest + 1 :]
        if len(given) > self.ndim:
            raise IndexError(f"too many indices for a sinogram of {self.ndim} dimensions")
        parts[rest : rest + 1] = [slice(None)] * (self.ndim - len(given))
        picked = [range(size)[part] for size, part in zip(self.shape, parts, strict=True)]
        slices = [
            slice(pick, pick + 1) if isinstance(pick, int) else part
            for pick, part in zip(picked, parts, strict=True)
        ]
        values = self._read(*[slice(None)] * (4 - self.ndim), *slices)
        return values.reshape([len(pick) for pick in picked if isinstance(pick, range)])[()]

    def _read(self, *slices: slice) -> Array:
        timing_bins, planes, views, bins = (
            range(size)[part] for size, part in zip((1, *self.shape)[-4:], slices, strict=True)
        )
        values = np.empty((len(timing_bins), len(planes), len(views), len(bins)), np.float32)
        wanted = np.asarray(planes)
        for block in self.blocks:
            if block.timing_bin not in timing_bins:
                continue
            rows = np.flatnonzero((wanted >= block.planes.start) & (wanted < block.planes.stop))
            for first in range(0, rows.size, PLANES_AT_ONCE):
                run = slice(rows[first], rows[first:][:PLANES_AT_ONCE][-1] + 1)
                source = self._map(block)[planes[run][0] - block.planes.start :: planes.step]
                with np.errstate(over="ignore", invalid="ignore"):
                    target = values[timing_bins.index(block.timing_bin), run]
                    target[...] = source[: len(target), slices[2], slices[3]]
                    if self.scale != 1:
                        target *= self.scale
                    if self.intercept:
                        target += self.intercept
        return values

    def _map(self, block: Block) -> Array:
        shape = (block.planes.stop - block.planes.start, *self.shape[-2:])
        last = sum((size - 1) * stride for size, stride in zip(shape, block.strides, strict=True))
        try:
            raw = np.memmap(self.path, np.uint8, "r", block.offset, (last + self.stored_type.itemsize,))
        except (OSError, ValueError) as error:
            if getattr(error, "errno", None) == errno.ENOMEM:
                raise MemoryError(f"{self.path} is too large to map") from error
            raise InputError(f"{self.path}: cannot be read ({error}). Was it moved or changed?") from error
        return np.ndarray(shape, self.stored_type, raw, strides=block.strides)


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


class TofBins(NamedTuple):
    """A scanner's unmashed time-of-flight bins. Times are in ps, and the resolution is a FWHM."""

    bins: int
    bin_width: float
    resolution: float


class Model(NamedTuple):
    """Lengths are in mm, and the view offset is in degrees. The first name is the one to write."""

    names: tuple[str, ...]
    rings: int
    detectors_per_ring: int
    inner_radius: float
    interaction_depth: float
    ring_spacing: float
    arc_bin_size: float
    view_offset: float = 0.0
    timing: TofBins | None = None
    gaps: tuple[int, ...] = ()
    energy_resolution: float | None = None  # the FWHM at 511 keV, over 511 keV
    energy_window: tuple[float, float] | None = None  # keV

    def scanner(self) -> Scanner:
        return Scanner(
            rings=self.rings,
            detectors_per_ring=self.detectors_per_ring,
            radius=self.inner_radius + self.interaction_depth,
            ring_spacing=self.ring_spacing,
            view_offset=math.radians(self.view_offset),
            name=self.names[0],
            gaps=self.gaps,
        )


def _discovery_mi(blocks: int, *aliases: str) -> Model:
    names = (f"GE Discovery MI {blocks} rings", f"Discovery MI{blocks}", *aliases)
    timing = TofBins(377, 13.0, 375.4)
    return Model(names, 9 * blocks, 544, 371.1, 9.4, 5.52296, 2.206, -4.399, timing, energy_resolution=0.0944)


_VISION = (798, 410.0, 7.0, 3.29114, 1.6, math.degrees(0.0324), TofBins(264, 143.231 / 8, 214.0))

# fmt: off
MMR = Model(("Siemens mMR", "mMR", "2008"), 64, 504, 328.0, 7.0, 4.0625, 2.08626, gaps=tuple(range(0, 504, 9)),
            energy_resolution=0.145, energy_window=(430.0, 610.0))
MODELS = (
    MMR,
    Model(("Siemens mCT", "mCT", "2011", "1104", "1094"), 55, 672, 421.0, 7.0, 4.054, 2.005, 0.0,
          TofBins(13, 312.0, 555.0), energy_window=(435.0, 650.0)),
    Model(("Siemens Vision 600", "Vision 600", "1208"), 80, *_VISION),
    Model(("Siemens Quadra", "Quadra", "1232"), 323, *_VISION),
    Model(("ECAT 1080", "Biograph 16", "1080"), 41, 672, 412.0, 7.0, 4.0, 2.0),
    Model(("ECAT 931",), 8, 512, 510.0, 7.0, 13.5, 3.129),
    Model(("ECAT 951",), 16, 512, 510.0, 7.0, 6.75, 3.12932),
    Model(("ECAT 953",), 16, 384, 382.5, 7.0, 6.75, 3.12932, -15.0),
    Model(("ECAT 921", "ECAT EXACT", "EXACT"), 24, 384, 412.5, 7.0, 6.75, 3.375, -15.0),
    Model(("ECAT 925", "ECAT ART"), 24, 384, 412.5, 7.0, 6.75, 3.375, -15.0),
    Model(("ECAT 961", "ECAT HR"), 24, 784, 412.0, 7.0, 6.25, 1.65, -13.0),
    Model(("ECAT 962", "ECAT HR+"), 32, 576, 412.0, 7.0, 4.85, 2.25),
    Model(("ECAT EXACT 3D", "EXACT 3D", "ECAT HR++", "ECAT 966"), 48, 576, 412.0, 7.0, 4.85, 2.25),
    Model(("HRRT",), 104, 576, 234.765, 7.0, 2.4375, 1.21875),
    Model(("PRT-1", "RPT"), 16, 384, 373.0, 7.0, 6.75, 3.1088),
    Model(("GE Advance", "Advance"), 18, 672, 463.475, 8.4, 8.5, 1.970177),
    Model(("GE Discovery LS", "Discovery LS"), 18, 672, 463.475, 8.4, 8.5, 1.970177),
    Model(("GE Discovery ST", "Discovery ST"), 24, 420, 443.1, 8.4, 6.54, 3.195, -4.54224),
    Model(("GE Discovery STE", "Discovery STE"), 24, 560, 443.1, 8.4, 6.54, 2.397, -4.549, energy_resolution=0.22),
    Model(("GE Discovery RX", "Discovery RX"), 24, 630, 443.1, 9.4, 6.54, 2.13, -4.595),
    Model(("GE Discovery 600", "Discovery 600"), 24, 512, 404.95, 8.4, 6.54, 2.3974, -4.549),
    Model(("GE Discovery 690", "Discovery 690", "GE Discovery 710", "Discovery 710"),
          24, 576, 405.1, 9.4, 6.54, 2.1306, -5.021, TofBins(55, 89.0, 550.0)),
    Model(("GE Signa PET/MR", "PET/MR Signa", "Signa PET/MR"),
          45, 448, 311.8, 8.5, 5.56, 2.01565, -5.23, TofBins(351, 13.02, 390.0), energy_resolution=0.105),
    _discovery_mi(3, "Discovery MI"), _discovery_mi(4), _discovery_mi(5), _discovery_mi(6),
    Model(("GeminiTF", "Philips GeminiTF"), 44, 644, 450.17, 8.0, 4.0, 4.0),
)
# fmt: on


def find_model(name: str) -> Model | None:
    """The scanner of this name, in any letter case and spacing."""
    return next((model for model in MODELS if _plain(name) in map(_plain, model.names)), None)


def _plain(name: str) -> str:
    return re.sub(r"[\s_]", "", name).lower()
