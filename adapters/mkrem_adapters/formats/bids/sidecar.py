"""The PET-BIDS sidecar of an image: finding, reading and writing it.

Its times count from TimeZero, and so do the volume's. Files higher up in a data set describe an image too, by BIDS's
inheritance principle. Facts that BIDS has no key for go under DICOM's names, here and in an Interfile header.
"""

import json
import logging
import math
import os
import re
from collections.abc import Mapping
from dataclasses import astuple, replace
from importlib.metadata import version
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from mkrem_adapters.data import (
    CORRECTIONS,
    DEFAULT_POSITION,
    TIME_UNITS,
    Bed,
    Frame,
    Gate,
    Patient,
    Scaling,
    Timing,
    Tracer,
    Volume,
    becquerels,
    corrected_to,
    dose_without_unit,
    unit_name,
)
from mkrem_adapters.formats.decay import (
    Moment,
    checked_half_life,
    is_unentered,
    nuclide_name,
    parse_clock,
    parse_date,
)
from mkrem_adapters.formats.tables import read_text
from mkrem_adapters.refusals import blaming, refuse_unless_forced
from mkrem_plugin.errors import InputError

log = logging.getLogger(__name__)

DESCRIPTION = "dataset_description.json"
_DEEPEST = 4  # the data set, a subject, a session and a data type


def name_parts(path: Path) -> tuple[dict[str, str], str]:
    """The entities and the suffix: `sub-01_trc-FDG_pet.nii.gz` gives `{"sub": "01", "trc": "FDG"}` and "pet"."""
    *pairs, suffix = path.name.partition(".")[0].split("_")
    return {key: value for key, _, value in (pair.partition("-") for pair in pairs)}, suffix


def dataset_folders(image: Path) -> list[Path]:
    """From the top of the data set down to the image's folder. Empty if it lies in no data set."""
    parents = Path(os.path.abspath(image)).parents[:_DEEPEST]  # noqa: PTH100 (a link must not be followed)
    for depth, folder in enumerate(parents):
        if (folder / DESCRIPTION).is_file():
            return list(parents[depth::-1])
    return []


def inherited_files(image: Path, extension: str) -> list[Path]:
    """Those with the image's suffix and no entity that it lacks, from the most general to the most specific."""
    entities, suffix = name_parts(image)
    found = []
    for folder in dataset_folders(image):
        named = {path: name_parts(path) for path in sorted(folder.glob(f"*{extension}"))}
        fitting = [
            path for path, own in named.items() if own[1] == suffix and own[0].items() <= entities.items()
        ]
        found += sorted(fitting, key=lambda path: len(named[path][0]))
    return found


UNKNOWN = "n/a"


class Fields:
    """A sidecar's values, by their names in any letter case. One that is empty or "n/a" is `None`."""

    def __init__(self, values: Mapping[str, Any], path: Path) -> None:
        self.path = path
        named = {key.strip().lower(): value for key, value in values.items()}
        # Drafts of PET-BIDS had `Unit` and `InjectedRadioactivityUnit`, and published data sets still do.
        self._values = {f"{key}s": value for key, value in named.items() if key.endswith("unit")} | named

    @classmethod
    def load(cls, *paths: Path) -> "Fields":
        """A later file overrides an earlier one."""
        values: dict[str, Any] = {}
        for path in paths:
            with blaming(path):
                values |= cls.parse(read_text(path), path)._values
        return cls(values, paths[-1])

    @classmethod
    def parse(cls, text: str, path: Path) -> "Fields":
        try:
            values = json.loads(text, parse_constant=lambda _: None)
            if not isinstance(values, dict):
                raise ValueError("it holds no named fields")
        except (ValueError, RecursionError) as error:
            raise InputError(f"this sidecar is not readable JSON ({error}). Mend or remove it.") from error
        return cls(values, path)

    def value(self, key: str) -> Any:
        value = self._values.get(key.lower())
        is_blank = isinstance(value, str) and value.strip().lower() in ("", UNKNOWN)
        return None if is_blank or value == [] else value

    def text(self, *keys: str) -> str:
        """That of the first of `keys` that has one."""
        return next((value.strip() for value in map(self.value, keys) if isinstance(value, str)), "")

    def flag(self, key: str) -> bool | None:
        word = str(self.value(key)).strip().lower()
        return True if word in ("true", "yes", "1") else False if word in ("false", "no", "0") else None

    def numbers(self, key: str) -> list[float]:
        value = self.value(key)
        try:
            numbers = [] if value is None else list(map(float, value if isinstance(value, list) else [value]))
        except (TypeError, ValueError, OverflowError):
            numbers = [math.nan]
        if not all(map(math.isfinite, numbers)):
            raise InputError(f"{self.path}: {key} must hold numbers, not {value!r:.60}. Mend the sidecar.")
        return numbers

    def seconds(self, key: str) -> list[float]:
        """Drafts of PET-BIDS let each time state a unit of its own."""
        unit = self.text(f"{key}Units").lower()
        if unit not in TIME_UNITS:
            raise InputError(f"{self.path}: {key}Units is {unit!r:.40}. Give the times in seconds.")
        return [float(number * TIME_UNITS[unit]) for number in self.numbers(key)]

    def time(self, key: str) -> float | None:
        return next(iter(self.seconds(key)), None)

    def amount(self, *keys: str) -> float | None:
        """The first positive number under `keys`. The image can be had without it, so a slip only warns."""
        for key in keys:
            try:
                if (numbers := self.numbers(key)) and numbers[0] > 0:
                    return numbers[0]
            except InputError:
                log.warning("%s: %s is not a number, and is ignored.", self.path, key)
        return None


# Those of BIDS's PET sidecar that name neither the patient nor the site. A time among them counts from TimeZero.
HANDED_ON = """
    Manufacturer ManufacturersModelName BodyPart TracerRadLex TracerSNOMED TracerMolecularWeight
    TracerMolecularWeightUnits InjectedMass InjectedMassUnits InjectedMassPerWeight InjectedMassPerWeightUnits
    SpecificRadioactivity SpecificRadioactivityUnits SpecificRadioactivityMeasTime MolarActivity
    MolarActivityUnits MolarActivityMeasTime ModeOfAdministration InfusionRadioactivity InfusionStart
    InfusionSpeed InfusionSpeedUnits InjectedVolume InjectionEnd Purity PharmaceuticalName
    PharmaceuticalDoseAmount PharmaceuticalDoseUnits PharmaceuticalDoseRegimen PharmaceuticalDoseTime Anaesthesia
    ScanDate AcquisitionMode ReconMethodName ReconMethodParameterLabels ReconMethodParameterUnits
    ReconMethodParameterValues ReconMethodImplementationVersion ReconFilterType ReconFilterSize
    AttenuationCorrection AttenuationCorrectionMethodReference ScatterFraction DecayCorrectionFactor
    DoseCalibrationFactor PromptRate SinglesRate RandomRate TaskName TaskDescription ImageType
    ScatterCorrectionMethod ScaleFactor
""".split()  # noqa: SIM905 (a list would take fifty lines)
_METHODS = {  # as BIDS and dcm2niix name them
    "ATTN": ("AttenuationCorrection", "AttenuationCorrectionMethod"),
    "SCAT": ("ScatterCorrectionMethod",),
    "RAN": ("RandomsCorrectionMethod",),
}
_NOT_APPLIED = re.compile(r"(no|none|non|not|false|off|nac|noac|uncorrected|without)\b")


def extra_fields(volume: Volume) -> dict[str, Any]:
    """Under DICOM's names, where it has one."""
    decay = ["DECY"] if volume.is_decay_corrected else []
    fields = {
        "CorrectedImage": None if volume.corrections is None else ([*decay, *volume.corrections] or ["NONE"]),
        "SUVType": volume.scaling.suv_type,
        "PhilipsSUVScaleFactor": volume.scaling.to_suv,
        "PhilipsActivityScaleFactor": volume.scaling.to_activity,
        "KVP": volume.tube_voltage,
        "GateDelay": [gate.delay for gate in volume.gates] or None,
        "GateDuration": [gate.duration or 0.0 for gate in volume.gates] or None,
        "BedPositions": [astuple(bed) for bed in volume.timing.beds] or None,
    }
    return {**volume.bids_fields, **{key: value for key, value in fields.items() if value is not None}}


def with_extra_fields(volume: Volume, fields: Fields) -> Volume:
    scaling = Scaling(
        suv_type=fields.text("SUVType").upper() or None,
        to_suv=fields.amount("PhilipsSUVScaleFactor"),
        to_activity=fields.amount("PhilipsActivityScaleFactor"),
    )
    handed_on = {key: fields.value(key) for key in HANDED_ON if fields.value(key) is not None}
    corrections = _corrections(fields)
    return replace(
        volume,
        corrections=volume.corrections if corrections is None else corrections,
        scaling=scaling,
        tube_voltage=fields.amount("KVP", "XRayTubeVoltage", "TubeVoltage"),
        gates=_gates(fields, volume.frame_count),
        timing=replace(volume.timing, beds=_beds(fields)),
        bids_fields={**volume.bids_fields, **handed_on},
    )


def _corrections(fields: Fields) -> tuple[str, ...] | None:
    if listed := fields.value("CorrectedImage"):
        terms = listed if isinstance(listed, list) else str(listed).split("\\")
        return tuple(term for term in (str(each).strip().upper() for each in terms) if term in CORRECTIONS)
    methods = {term: fields.text(*keys).lower().removeprefix("unknown") for term, keys in _METHODS.items()}
    applied = tuple(term for term, method in methods.items() if method and not _NOT_APPLIED.match(method))
    return applied if any(methods.values()) else None


def _gates(fields: Fields, count: int) -> tuple[Gate, ...]:
    delays = fields.numbers("GateDelay")
    durations = fields.numbers("GateDuration") or [0.0] * len(delays)
    if len(delays) == len(durations) == count:
        return tuple(Gate(delay, duration or None) for delay, duration in zip(delays, durations, strict=True))
    if delays:
        log.warning("%s: the gates do not fit the image's %d frames, and are ignored.", fields.path, count)
    return ()


def _beds(fields: Fields) -> tuple[Bed, ...]:
    try:
        beds = tuple(
            Bed(int(frame), *map(float, rest)) for frame, *rest in fields.value("BedPositions") or ()
        )
        if all(math.isfinite(number) for bed in beds for number in astuple(bed)):
            return beds
    except (TypeError, ValueError, OverflowError):
        pass
    raise InputError(f"{fields.path}: BedPositions must hold five numbers for each bed. Mend the sidecar.")


SOFTWARE = "mkrem"
_KILOGRAMS = {
    "": 1.0,
    "kg": 1.0,
    "kilogram": 1.0,
    "g": 1e-3,
    "gram": 1e-3,
    "lb": 0.45359237,
    "pound": 0.45359237,
}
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
        refuse_unless_forced(
            "%s: its frames overlap. Check that FrameDuration holds lengths, not ends.", fields.path
        )
    if fields.value("ScaleFactor") not in (None, 1, [1] * volume.frame_count):
        log.warning(
            "%s: its ScaleFactor is not 1, and is taken to be in the image's values already. Check their size.",
            fields.path,
        )
    return volume


def _tracer(fields: Fields) -> Tracer:
    amount, unit = fields.amount("InjectedRadioactivity"), fields.text("InjectedRadioactivityUnits")
    if not (amount and unit):
        dose = dose_without_unit(amount or fields.amount("RadionuclideTotalDose"), fields.path)
    elif not (dose := amount * (becquerels(unit) or 0) or None):
        log.warning("%s: the dose's unit %r is not known, so it is ignored. Use MBq.", fields.path, unit[:40])
    return Tracer(
        name=fields.text("TracerName", "Radiopharmaceutical") or None,
        radionuclide=nuclide_name(fields.text("TracerRadionuclide")),
        dose=dose,
    )


def _patient(fields: Fields) -> Patient:
    weight, unit = fields.amount(*WEIGHTS), fields.text(*(f"{key}Units" for key in WEIGHTS))
    unit = unit.lower().removesuffix("s")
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
        refuse_unless_forced(
            "%s: the first frame starts at %g s, before ScanStart at %g s. Let both count from TimeZero.",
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


# BIDS requires these of PET. Where they are not known, they say so.
_REQUIRED_TEXTS = """
    Manufacturer ManufacturersModelName TracerName TracerRadionuclide InjectedMass InjectedMassUnits
    SpecificRadioactivity SpecificRadioactivityUnits ModeOfAdministration AcquisitionMode ReconMethodName
    ReconFilterType AttenuationCorrection
""".split()  # noqa: SIM905 (shorter than a list)
_REQUIRED_LISTS = (
    *(f"ReconMethodParameter{each}" for each in ("Labels", "Units", "Values")),
    "ReconFilterSize",
)
_SAY_NOTHING = {  # that is worth a file of its own
    *("Modality", "Units", "PatientPosition", "Manufacturer", "ManufacturersModelName", "ImageType"),
    *("ConversionSoftware", "ConversionSoftwareVersion"),
}


def sidecar_for(image: Path) -> Path:
    """Where an output's sidecar goes: never over another program's file, or over that of another image."""
    usual, spare = sidecar_path(image), spare_sidecar_path(image)
    twins = (usual.with_suffix(suffix) for suffix in (".nii", ".nii.gz"))
    is_shared = any(twin.exists() and twin.name.lower() != image.name.lower() for twin in twins)
    if not (is_shared or is_our_sidecar(spare)) and (is_our_sidecar(usual) or not usual.exists()):
        return usual
    if spare.exists() and not is_our_sidecar(spare):
        raise InputError(f"{image}: {usual.name} and {spare.name} are other files'. Choose another name.")
    return spare


def needs_sidecar(volume: Volume) -> bool:
    """Without its patient position, an image would go back into the scanner's axes the wrong way round."""
    is_turned = volume.patient_position not in (None, DEFAULT_POSITION)
    facts = set(_known_fields(volume)) - _SAY_NOTHING
    if volume.decay_correction == "NONE":
        facts -= {"DecayCorrection", "ImageDecayCorrected", "ImageDecayCorrectionTime"}
    return bool(volume.data.ndim == 4 or volume.units or is_turned or facts)


def sidecar_fields(volume: Volume) -> dict[str, Any]:
    """Enough to compute an SUV, and nothing that names the patient: no date either."""
    fields = _known_fields(volume)
    if volume.modality == "PT":
        if volume.corrections is not None:
            is_corrected = "ATTN" in volume.corrections
            fields.setdefault("AttenuationCorrection", "applied" if is_corrected else "none")
        lacking = {**dict.fromkeys(_REQUIRED_TEXTS, UNKNOWN), **{key: [] for key in _REQUIRED_LISTS}}
        fields |= {key: value for key, value in lacking.items() if key not in fields}
    return fields


def sidecar_text(volume: Volume) -> str:
    return json.dumps(sidecar_fields(volume), indent=2, default=lambda number: number.item()) + "\n"


def _known_fields(volume: Volume) -> dict[str, Any]:
    tracer, patient = volume.tracer, volume.patient
    fields = {
        "Modality": volume.modality,
        "Units": (volume.units or "unknown").replace("/ml", "/mL"),
        "PatientPosition": volume.patient_position,
        "TracerName": tracer.name,
        "TracerRadionuclide": tracer.radionuclide,
        "RadionuclideHalfLife": volume.half_life,
        "InjectedRadioactivity": tracer.dose and tracer.dose / 1e6,
        "InjectedRadioactivityUnits": tracer.dose and "MBq",
        "BodyWeight": patient.weight,
        "PatientSize": patient.height,
        "PatientSex": patient.sex,
        **_times(volume),
        "ConversionSoftware": SOFTWARE,
        "ConversionSoftwareVersion": version("mkrem"),
    }
    known = {key: value for key, value in fields.items() if value is not None}
    return known | {key: value for key, value in extra_fields(volume).items() if key not in known}


def _times(volume: Volume) -> dict[str, Any]:
    timing, is_corrected = volume.timing, volume.is_decay_corrected
    is_timed = volume.frames or is_corrected or timing.injection is not None or timing.clock is not None
    fields: dict[str, Any] = {}
    if timing.clock is not None:  # BIDS allows only whole seconds
        whole, fraction = divmod(round(timing.clock, 6), 1)
        fields = {"TimeZero": Moment(whole).time_text(), "TimeZeroFraction": round(fraction, 6) or None}
    return fields | {
        "ScanStart": timing.scan_start if is_timed else None,
        "InjectionStart": timing.injection,
        "FrameTimesStart": [float(frame.start) for frame in volume.frames] or None,
        "FrameDuration": [float(frame.duration) for frame in volume.frames] or None,
        "DecayCorrection": volume.decay_correction,
        "ImageDecayCorrected": is_corrected,
        # BIDS requires a time even of an image that is not corrected.
        "ImageDecayCorrectionTime": timing.scan_start if is_corrected is False else volume.decay_reference,
    }
