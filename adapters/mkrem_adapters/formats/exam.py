"""What is known of a scan besides its values: when it happened, what was injected, and into whom."""

import datetime
import math
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, TypeVar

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
    name: str | None = None  # "Fluorodeoxyglucose"
    radionuclide: str | None = None  # "F18"
    dose: float | None = None  # Bq, at the injection


@dataclass(frozen=True, kw_only=True)
class Patient:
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


def _positive(value: float | None) -> float | None:
    return float(value) if value is not None and 0 < value < math.inf else None
