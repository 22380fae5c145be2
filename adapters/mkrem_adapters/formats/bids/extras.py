"""Facts that neither BIDS nor Interfile has a key for, and those of BIDS that we only hand on."""

import logging
import math
import re
from dataclasses import astuple, replace
from typing import Any

from mkrem_adapters.formats.bids.fields import Fields
from mkrem_adapters.formats.exam import CORRECTIONS, Bed, Gate, Scaling
from mkrem_adapters.formats.volume import Volume
from mkrem_plugin.errors import InputError

log = logging.getLogger(__name__)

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
