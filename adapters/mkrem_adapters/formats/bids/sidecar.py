"""Reading the PET-BIDS sidecar of an image. Its times count from TimeZero, and so do the volume's."""

import logging
import re
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np

from mkrem_adapters.formats.bids.extras import with_extra_fields
from mkrem_adapters.formats.bids.fields import Fields
from mkrem_adapters.formats.bids.inheritance import inherited_files
from mkrem_adapters.formats.clock import Moment, is_unentered, parse_clock, parse_date
from mkrem_adapters.formats.doubts import doubt
from mkrem_adapters.formats.exam import Frame, Patient, Timing, Tracer, corrected_to, dose_in_becquerels
from mkrem_adapters.formats.nuclides import checked_half_life, nuclide_name
from mkrem_adapters.formats.units import becquerels, unit_name
from mkrem_adapters.formats.volume import Volume
from mkrem_plugin.errors import InputError

log = logging.getLogger(__name__)

SOFTWARE = "mkrem"
_KILOGRAMS = {"": 1.0, "kg": 1.0, "g": 1e-3, "lb": 0.45359237, "lbs": 0.45359237}
WEIGHTS = ("BodyWeight", "PatientWeight", "ParticipantWeight")
_ROUNDING = 1.0  # s; sidecars may give whole seconds


def sidecar_path(image: Path) -> Path:
    name = image.stem if image.suffix.lower() == ".gz" else image.name
    return image.with_name(name).with_suffix(".json")


def spare_sidecar_path(image: Path) -> Path:
    """Where we write an image's sidecar if the usual name is taken."""
    return image.with_name(image.name + ".json")


def is_our_sidecar(path: Path) -> bool:
    try:
        return path.is_file() and Fields.load(path).text("ConversionSoftware") == SOFTWARE
    except InputError:
        return False


def sidecars_of(image: Path) -> list[Path]:
    """The files that describe an image, the most general first. One that we wrote says all there is."""
    own = sidecar_path(image)
    if ours := next(filter(is_our_sidecar, (spare_sidecar_path(image), own)), None):
        return [ours]
    inherited = [
        path for path in inherited_files(image, ".json") if not (own.exists() and path.samefile(own))
    ]
    return [path for path in (*inherited, own) if path.is_file()]


def with_sidecar(volume: Volume, *paths: Path) -> Volume:
    """`volume` with what the sidecars at `paths` say. A later one overrides an earlier one."""
    if not paths:
        return volume
    fields = Fields.load(*paths)
    modality, tracer = fields.text("Modality").upper(), _tracer(fields)
    stated = fields.time("RadionuclideHalfLife")
    half_life = checked_half_life(stated, tracer.radionuclide, fields.path)
    decay_correction, timing = _decay_correction(fields, _timing(fields, half_life))
    volume = replace(
        volume,
        modality={"PET": "PT"}.get(modality, modality)
        or volume.modality
        or ("PT" if tracer != Tracer() else None),
        units=unit_name(fields.text("Units")),
        frames=_frames(fields, volume.frame_count, timing.scan_start),
        decay_correction=decay_correction,
        patient_position=fields.text("PatientPosition").upper() or None,
        half_life=half_life,
        timing=timing,
        tracer=tracer,
        patient=_patient(fields),
    )
    volume = with_extra_fields(volume, fields)
    if not volume.gates and _overlap(volume.frames):
        doubt("%s: its frames overlap. Check that FrameDuration holds lengths, not ends.", fields.path)
    if fields.value("ScaleFactor") not in (None, 1, [1] * volume.frame_count):
        log.warning(
            "%s: its ScaleFactor is not 1, and is taken to be in the image's values already. Check their size.",
            fields.path,
        )
    return volume


def _tracer(fields: Fields) -> Tracer:
    amount, unit = fields.amount("InjectedRadioactivity"), fields.text("InjectedRadioactivityUnits")
    dose = dose_in_becquerels(amount or fields.amount("RadionuclideTotalDose"))
    if amount and unit:
        size = becquerels(unit)
        dose = size and amount * size
        if not size:
            log.warning(
                "%s: the dose's unit %r is not known, so it is ignored. Use MBq.", fields.path, unit[:40]
            )
    return Tracer(
        name=fields.text("TracerName", "Radiopharmaceutical") or None,
        radionuclide=nuclide_name(fields.text("TracerRadionuclide")),
        dose=dose,
    )


def _patient(fields: Fields) -> Patient:
    weight, unit = fields.amount(*WEIGHTS), fields.text(*(f"{key}Units" for key in WEIGHTS)).lower()
    if weight and unit not in _KILOGRAMS:
        log.warning(
            "%s: the weight's unit %r is not known, so it is ignored. Use kg.", fields.path, unit[:40]
        )
    height = fields.amount("PatientSize", "BodyHeight")
    return Patient.stated(weight and weight * _KILOGRAMS.get(unit, 0), height, fields.text("PatientSex"))


def _clock(fields: Fields, key: str) -> float | None:
    text = re.sub(r"^(\d\d)(\d\d)(\d\d(\.\d*)?)$", r"\1:\2:\3", fields.text(key))  # as in DICOM
    if (clock := parse_clock(text)) is None and text:
        log.warning("%s: %s is not a time such as 09:30:00, and is ignored.", fields.path, key)
    return clock


def _timing(fields: Fields, half_life: float | None) -> Timing:
    """dcm2niix gives DICOM's times of day in place of BIDS's."""
    scan_start, injection = fields.time("ScanStart") or 0.0, fields.time("InjectionStart")
    clock = _clock(fields, "TimeZero")
    if clock is None and (series := _clock(fields, "SeriesTime")) is not None:
        clock = Moment(series).after(-scan_start).clock
    if clock is None:
        return Timing(scan_start=scan_start, injection=injection)
    zero = Moment(clock + (fields.amount("TimeZeroFraction") or 0) % 1, parse_date(fields.text("ScanDate")))
    if injection is None and (injected := _clock(fields, "RadiopharmaceuticalStartTime")) is not None:
        since = zero.after(scan_start).seconds_to(Moment(injected))
        dose = fields.amount("InjectedRadioactivity", "RadionuclideTotalDose")
        injection = None if is_unentered(injected == 0, since, dose, half_life) else scan_start + since
    return replace(zero.as_time_zero(injection=injection), scan_start=scan_start)


def _frames(fields: Fields, count: int, scan_start: float) -> tuple[Frame, ...]:
    starts, durations = fields.seconds("FrameTimesStart"), fields.seconds("FrameDuration")
    if count == 1 and not starts:
        starts = [scan_start] * len(durations)
    if not (len(starts) == len(durations) == count and min(durations) > 0):
        if starts or durations:
            log.warning(
                "%s: the frame times do not fit the image's %d frames, and are ignored.", fields.path, count
            )
        return ()
    if starts[0] < scan_start - _ROUNDING:
        log.warning(
            "%s: the first frame starts at %g s, before ScanStart at %g s. Check that both count from TimeZero.",
            *(fields.path, starts[0], scan_start),
        )
    if count > 2 and np.allclose(durations[:-1], starts[1:]) and durations[-1] > starts[-1]:
        log.warning("%s: its FrameDuration holds the frames' ends, and is taken as those.", fields.path)
        durations = np.subtract(durations, starts).tolist()
    return tuple(map(Frame, starts, durations))


def _overlap(frames: tuple[Frame, ...]) -> bool:
    return any(after.start < before.start + before.duration - _ROUNDING for before, after in pairwise(frames))


def _decay_correction(fields: Fields, timing: Timing) -> tuple[str | None, Timing]:
    """BIDS's own fields come before DICOM's word, which dcm2niix and we add."""
    is_corrected, reference = fields.flag("ImageDecayCorrected"), fields.time("ImageDecayCorrectionTime")
    word = fields.text("DecayCorrection").upper()
    named = {"START": timing.scan_start, "ADMIN": timing.injection}
    if not is_corrected:
        return "NONE" if is_corrected is False or word == "NONE" else word if word in named else None, timing
    if word in named:
        meant = named[word]
        if reference is None or meant is None or abs(reference - meant) < 1e-3:
            return word, timing
        log.warning(
            "%s: ImageDecayCorrectionTime is %g s, but DecayCorrection %s means %g s. For an SUV, remove one.",
            *(fields.path, reference, word, meant),
        )
        return corrected_to(None, timing)
    return corrected_to(reference, timing)
