"""Writing the PET-BIDS sidecar of an image."""

import json
from importlib.metadata import version
from pathlib import Path
from typing import Any

from mkrem_adapters.formats.bids.extras import extra_fields
from mkrem_adapters.formats.bids.fields import UNKNOWN
from mkrem_adapters.formats.bids.sidecar import SOFTWARE, is_our_sidecar, sidecar_path, spare_sidecar_path
from mkrem_adapters.formats.clock import Moment
from mkrem_adapters.formats.positions import DEFAULT_POSITION
from mkrem_adapters.formats.volume import Volume
from mkrem_plugin.errors import InputError

# BIDS requires these of PET. Where they are not known, they say so.
_REQUIRED_TEXTS = """
    Manufacturer ManufacturersModelName TracerName TracerRadionuclide InjectedMass InjectedMassUnits
    SpecificRadioactivity SpecificRadioactivityUnits ModeOfAdministration AcquisitionMode ReconMethodName
    ReconFilterType AttenuationCorrection
""".split()  # noqa: SIM905 (shorter than a list)
_REQUIRED_LISTS = (
    "ReconMethodParameterLabels",
    "ReconMethodParameterUnits",
    "ReconMethodParameterValues",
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
