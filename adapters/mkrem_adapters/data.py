"""The data that every format reads and writes: a `Volume`, a `Sinogram`, and the facts of their scan.

Lengths are in mm and times in seconds. An image lies in RAS coordinates, and the patient position says how the
scanner's axes run through them. Units have one spelling each.
"""

import datetime
import errno
import logging
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields, replace
from fractions import Fraction
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from mkrem_plugin.arrays import Array, Shape, require_finite
from mkrem_plugin.errors import InputError
from mkrem_plugin.geometry import SinogramLayout

log = logging.getLogger(__name__)

RAS_TO_LPS = np.diag([-1.0, -1.0, 1.0, 1.0])  # its own inverse
AIR = -1000.0  # HU
PLANES_AT_ONCE = 64
_MOST_MILLICURIES = 30
# The terms of DICOM's CorrectedImage (PS3.3 C.8.9.1), but for decay, which has a field of its own.
CORRECTIONS = {
    "ATTN": "attenuation",
    "SCAT": "scatter",
    "DTIM": "dead time",
    "MOTN": "gantry motion",
    "PMOT": "patient motion",
    "CLN": "count loss",
    "RAN": "randoms",
    "RADL": "non-uniform radial sampling",
    "DCAL": "calibration",
    "NORM": "normalisation",
}
_TEXTS = ("date", "name", "radionuclide", "sex")


@dataclass(frozen=True)
class Frame:
    """A stretch of a scan, in seconds from time zero. Unless a file says otherwise, the scan starts then.

    Examples:
        >>> from mkrem_adapters import Frame
        >>> Frame(start=40 * 60, duration=20 * 60)  # from 40 to 60 minutes
        Frame(start=2400, duration=1200)
    """

    start: float
    duration: float


@dataclass(frozen=True)
class Gate:
    """A phase of a heartbeat or a breath, in seconds from its trigger."""

    delay: float
    duration: float | None = None


@dataclass(frozen=True)
class Bed:
    """The slices of frame number `frame` from `lowest` to `highest` mm along S, and when they were acquired."""

    frame: int
    lowest: float
    highest: float
    start: float
    duration: float


@dataclass(frozen=True, kw_only=True)
class Timing:
    """The moments of a scan, in seconds from the time zero that its frames count from.

    A scan that began at 10:00, an hour after the injection, is `Timing(injection=-3600, clock=36_000)`.
    """

    scan_start: float = 0.0
    injection: float | None = None
    corrected_to: float | None = None  # the time that decay is corrected to, if neither of these two
    is_corrected: bool = False  # for decay, to a time that is neither of these two and may be unknown
    clock: float | None = None  # time zero, in seconds after midnight
    date: datetime.date | None = None  # of time zero
    beds: tuple[Bed, ...] = ()  # only where the slices of a frame differ in time


@dataclass(frozen=True, kw_only=True)
class Tracer:
    """What was injected."""

    name: str | None = None  # "Fluorodeoxyglucose"
    radionuclide: str | None = None  # "F18"
    dose: float | None = None  # Bq, at the injection


@dataclass(frozen=True, kw_only=True)
class Patient:
    """The facts about the patient that an SUV needs."""

    weight: float | None = None  # kg
    height: float | None = None  # m
    sex: str | None = None  # as in DICOM: "M", "F", "O"

    @classmethod
    def stated(cls, weight: float | None, height: float | None, sex: str = "") -> "Patient":
        """From a header, where 0 means unknown, and grams or centimetres may have been typed."""
        weight, height, letter = _positive(weight), _positive(height), sex.strip().upper()[:1]
        return cls(
            weight=weight and (weight / 1000 if weight >= 1000 else weight),
            height=height and (height / 100 if height > 3 else height),
            sex=letter if letter in ("M", "F", "O") else None,
        )


@dataclass(frozen=True, kw_only=True)
class Scaling:
    """What values that are not in Bq/ml mean."""

    suv_type: str | None = None  # of values that are SUV already, as in DICOM: "BW", "LBM", "BSA", ...
    to_suv: float | None = None  # Philips' factor from counts to SUV by body weight
    to_activity: float | None = None  # and from counts to Bq/ml


Facts = TypeVar("Facts", Tracer, Patient)


def filled(own: Facts, other: Facts) -> Facts:
    """`own`, with the values of `other` where it has none."""
    lacking = [field.name for field in fields(own) if getattr(own, field.name) is None]
    return replace(own, **{name: getattr(other, name) for name in lacking})


def corrected_to(reference: float | None, timing: Timing) -> tuple[str | None, Timing]:
    """The `decay_correction` and `timing` of an image whose decay is corrected to the time `reference`."""
    for name, time in (("START", timing.scan_start), ("ADMIN", timing.injection)):
        if reference is not None and time is not None and abs(reference - time) < 1e-3:
            return name, timing
    return None, replace(timing, corrected_to=reference, is_corrected=True)


def exam_fields(timing: Timing, tracer: Tracer, patient: Patient) -> dict[str, Any]:
    """Fit for JSON, and without what is unknown."""
    times = {
        "scan_start": timing.scan_start or None,
        "injection": timing.injection,
        "clock": timing.clock,
        "date": timing.date and timing.date.isoformat(),
    }
    groups = {"timing": times, "tracer": vars(tracer), "patient": vars(patient)}
    known = {name: {k: v for k, v in group.items() if v is not None} for name, group in groups.items()}
    return {name: group for name, group in known.items() if group}


def parse_exam_fields(stated: Mapping[str, Any]) -> dict[str, Any]:
    """The reverse of `exam_fields`. What does not fit raises TypeError or ValueError."""
    groups = {name: dict(stated.get(name) or {}) for name in ("timing", "tracer", "patient")}
    for key, value in (item for group in groups.values() for item in group.items()):
        if not (isinstance(value, str) if key in _TEXTS else math.isfinite(value)):
            raise TypeError(f"{key} cannot be {value!r:.40}")
    if "date" in groups["timing"]:
        groups["timing"]["date"] = datetime.date.fromisoformat(groups["timing"]["date"])
    return {name: kind(**groups[name]) for name, kind in zip(groups, (Timing, Tracer, Patient), strict=True)}


def dose_in_becquerels(stated: float | None) -> float | None:
    """From Bq or MBq, whichever was meant: no dose is as small as 10 kBq, or as large as 10 GBq."""
    dose = _positive(stated)
    return dose and (dose if dose > 1e4 else 1e6 * dose)


def dose_without_unit(stated: float | None, source: object) -> float | None:
    """The same where it may have been typed in mCi too, so that a small number could mean either."""
    if stated and 0 < stated <= _MOST_MILLICURIES:
        log.warning("%s gives a dose of %g, which may be in MBq or mCi, and is ignored.", source, stated)
        return None
    return dose_in_becquerels(stated)


def _positive(value: float | None) -> float | None:
    return float(value) if value is not None and 0 < value < math.inf else None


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
    corrections: tuple[str, ...] | None = None  # those applied, of `CORRECTIONS`: "ATTN", "SCAT", ...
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
        times = {"START": timing.scan_start, "ADMIN": timing.injection, "": timing.corrected_to}
        return times.get(self.decay_correction or "")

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


DEFAULT_POSITION = "HFS"
RAS_SIGNS = {"HFS": (-1, -1, -1), "HFP": (1, 1, -1), "FFS": (1, -1, 1), "FFP": (-1, 1, 1)}
# The two halves of a position as DICOM and PETSIRD code them: SNOMED CT's value, and its meaning.
ENTRY_CODES = {"HF": ("102540008", "headfirst"), "FF": ("102541007", "feet-first")}
SIDE_CODES = {
    "S": ("40199007", "supine"),
    "P": ("1240000", "prone"),
    "DR": ("102535000", "right lateral decubitus"),
    "DL": ("102536004", "left lateral decubitus"),
}
_STRAIGHT = 1e-4  # the sine of the largest tilt that counts as rounding


def from_code(codes: dict[str, tuple[str, str]], value: str, meaning: str) -> str:
    """Half a position, or "". Older files have other values, so the meaning serves too."""

    def letters(text: str) -> str:
        return "".join(filter(str.isalpha, text.lower()))

    by_value = [half for half, code in codes.items() if value == code[0]]
    by_meaning = [half for half, code in codes.items() if letters(meaning).startswith(letters(code[1]))]
    return next(iter(by_value + by_meaning), "")


def known_position(position: str | None, source: object) -> str:
    """The position, or with a warning the default."""
    if position is None:
        log.warning("%s states no patient position: taking head first, supine, as STIR does.", source)
        return DEFAULT_POSITION
    if position not in RAS_SIGNS:
        raise InputError(
            f"the patient position {position} is not supported, only {', '.join(RAS_SIGNS)}. "
            "State one of these in the header, and rotate the guide to match."
        )
    return position


def scanner_affine(position: str, voxel_size: Array, first_voxel: Array) -> Array:
    """From indices along the scanner's axes to RAS. `first_voxel` is in STIR's physical coordinates."""
    affine = np.diag([*voxel_size, 1.0])
    affine[:3, 3] = first_voxel
    affine[:3] *= np.array(RAS_SIGNS[position])[:, None]
    return affine + 0.0  # no negative zeros


def along_scanner_axes(data: Array, affine: Array, position: str) -> tuple[Array, Array, Array]:
    """A view of `data` whose last three axes are the scanner's x, y and z; its voxel size; its first voxel."""
    physical = np.array(RAS_SIGNS[position])[:, None] * np.asarray(affine, float)[:3]
    sizes = np.linalg.norm(physical[:, :3], axis=0)
    if not (np.isfinite(physical).all() and sizes.all()):
        raise InputError("the image's position or voxel size is not valid. Check its header.")
    cosines = physical[:, :3] / sizes
    axes = np.abs(cosines).argmax(axis=1)
    if len(set(axes)) < 3 or np.abs(cosines - cosines.round()).max() > _STRAIGHT:
        raise InputError(
            "the image is oblique, but its axes must run along the scanner's. "
            "Resample it onto a straight grid first, or use another image."
        )
    leading = data.ndim - 3
    data = data.transpose(*range(leading), *(axes + leading))
    first_voxel = physical[:, 3].copy()
    for axis, stored in enumerate(axes):
        if cosines[axis, stored] < 0:
            first_voxel += physical[:, stored] * (data.shape[leading + axis] - 1)
            data = np.flip(data, leading + axis)
    return data, sizes[axes], first_voxel + 0.0


BECQUERELS = {"bq": 1.0, "kbq": 1e3, "mbq": 1e6, "gbq": 1e9}
BECQUERELS |= {"nci": 37.0, "uci": 37e3, "mci": 37e6, "ci": 37e9}
TIME_UNITS: dict[str, int | Fraction] = {
    **dict.fromkeys(("ms", "msec", "milliseconds"), Fraction(1, 1000)),
    **dict.fromkeys(("", "s", "sec", "secs", "second", "seconds"), 1),
    **dict.fromkeys(("min", "mins", "minute", "minutes"), 60),
    **dict.fromkeys(("h", "hr", "hours"), 3600),
}
DICOM_UNITS = {
    "BQML": "Bq/ml",
    "GML": "g/ml",
    "CM2ML": "cm2/ml",
    "CNTS": "counts",
    "CPS": "counts/s",
    "PROPCNTS": "proportional to counts",
    "PROPCPS": "proportional to counts/s",
    "1CM": "1/cm",
    "NONE": None,
}
_SPELLINGS = {
    **{code.lower(): name for code, name in DICOM_UNITS.items()},
    **{name.lower(): name for name in ("Bq/ml", "kBq/ml", "g/ml", "cm2/ml", "1/cm", "1/mm", "HU")},
    **dict.fromkeys(("suv", "suvbw"), "g/ml"),
    **dict.fromkeys(("", "unknown", "n/a"), None),
}
_MILLILITRE = ("ml", "cc", "ccm", "cm3", "cm^3", "cm\N{SUPERSCRIPT THREE}")


def unit_name(text: str) -> str | None:
    """Our spelling of a unit: "Bq/ml" for "BQML" or "Bq/cc". One that is not known stays as it is."""
    return _SPELLINGS.get(_plain(text), text.strip())


def known_unit(text: str) -> str | None:
    """The same for a field that may hold anything else, which gives `None`."""
    unit = unit_name(text)
    return unit if becquerels_per_ml(unit) or unit in _SPELLINGS.values() else None


def becquerels(unit: str) -> float | None:
    """How many Bq a unit of activity is, such as "MBq" or "mCi"."""
    return BECQUERELS.get(_plain(unit))


def becquerels_per_ml(unit: str | None) -> float | None:
    """How many Bq/ml a unit of concentration is: 1000 for "kBq/cc"."""
    activity, _, per = _plain(unit_name(unit or "") or "").partition("/")
    return becquerels(activity) if per == "ml" else None


def _plain(unit: str) -> str:
    letters = "".join(unit.lower().split()).replace("\N{MICRO SIGN}", "u").replace("\u03bc", "u")
    activity, _, per = letters.partition("/")
    return f"{activity}/ml" if per in _MILLILITRE else letters


@dataclass(frozen=True)
class Block:
    """Consecutive planes of one TOF bin. `offset` and the `strides` of plane, view and bin are in bytes."""

    tof_bin: int
    planes: slice
    offset: int
    strides: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class MappedSinogram:
    """A sinogram on disk, as a float32 array that reads only what is indexed, such as `data[..., 3::14, :]`.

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
        tof_bins, planes, views, bins = (
            range(size)[part] for size, part in zip((1, *self.shape)[-4:], slices, strict=True)
        )
        values = np.empty((len(tof_bins), len(planes), len(views), len(bins)), np.float32)
        wanted = np.asarray(planes)
        for block in self.blocks:
            if block.tof_bin not in tof_bins:
                continue
            rows = np.flatnonzero((wanted >= block.planes.start) & (wanted < block.planes.stop))
            for first in range(0, rows.size, PLANES_AT_ONCE):
                run = slice(rows[first], rows[first:][:PLANES_AT_ONCE][-1] + 1)
                source = self._map(block)[planes[run][0] - block.planes.start :: planes.step]
                with np.errstate(over="ignore", invalid="ignore"):
                    target = values[tof_bins.index(block.tof_bin), run]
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


@dataclass(frozen=True, kw_only=True)
class Acquisition:
    """What a file states about a scan besides its counts. Whatever it does not state is `None`."""

    patient_position: str | None = None  # as in DICOM: "HFS", "HFP", "FFS", "FFP"
    frame: Frame | None = None
    half_life: float | None = None  # s
    branching_fraction: float | None = None
    calibration_factor: float | None = None
    bed_position: tuple[float, float] | None = None  # horizontal and vertical, in mm
    histogrammed: bool = False  # a bin adds up its pairs of detectors, whereas a projection is of one LOR
    energy_window: tuple[float, float] | None = None  # keV
    energy_resolution: float | None = None  # the FWHM at 511 keV, over 511 keV
    bucket_singles: tuple[float, ...] | None = None  # each bucket's singles a second, as a mean over `frame`
    gantry_offset: tuple[float, float, float] | None = None  # of the PET from the MR, in the scanner's axes
    holds: tuple[str, ...] | None = None  # of factors or a background that mkrem wrote: the effects in them
    timing: Timing = field(default_factory=Timing)  # its time zero is that of `frame`
    tracer: Tracer = field(default_factory=Tracer)
    patient: Patient = field(default_factory=Patient)

    def acquisition(self) -> "Acquisition":
        """These fields alone, without those of a subclass."""
        return Acquisition(**{name: getattr(self, name) for name in Acquisition.__dataclass_fields__})

    def describe(self) -> dict[str, Any]:
        """Facts fit for JSON."""
        facts = {
            name: list(each) if type(each) is tuple else each
            for name, each in asdict(self.acquisition()).items()
        }
        facts["singles_rate"] = sum(facts.pop("bucket_singles") or ()) or None
        del facts["timing"], facts["tracer"], facts["patient"]
        return facts | exam_fields(self.timing, self.tracer, self.patient)


@dataclass(frozen=True, kw_only=True, eq=False)
class Sinogram(Acquisition):
    """A sinogram's values, in the order of `layout.shape`, and the facts of its scan.

    `delayeds` may lack the TOF axis. `files` are all that it consists of, the one that was named first.
    """

    layout: SinogramLayout
    data: MappedSinogram | Array
    files: tuple[Path, ...]
    delayeds: MappedSinogram | Array | None = None

    __eq__ = object.__eq__
    __hash__ = object.__hash__


_Result = TypeVar("_Result")


def keeping_last(compute: Callable[[int], _Result]) -> Callable[[int], _Result]:
    """Unlike `lru_cache`, this lets go of one frame's result before it computes the next."""
    kept: dict[int, _Result] = {}

    def result(frame: int) -> _Result:
        if frame not in kept:
            kept.clear()
            kept[frame] = compute(frame)
        return kept[frame]

    return result
