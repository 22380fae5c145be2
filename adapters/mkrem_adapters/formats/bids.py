"""The PET-BIDS sidecar of a NIfTI image: frame times, units, decay correction and patient position."""

import json
import logging
import math
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

from mkrem_adapters.formats.limits import MAX_SIDECAR_BYTES
from mkrem_adapters.formats.positions import DEFAULT_POSITION
from mkrem_adapters.formats.scan import blaming
from mkrem_adapters.formats.text import read_text
from mkrem_adapters.formats.volume import Frame, Volume
from mkrem_plugin.errors import InputError

log = logging.getLogger(__name__)

SOFTWARE = "mkrem"
UNIT_SPELLINGS = {"bq/ml": "Bq/ml", "bqml": "Bq/ml", "g/ml": "g/ml", "gml": "g/ml", "unknown": None}


def sidecar_path(image: Path) -> Path:
    name = image.stem if image.suffix.lower() == ".gz" else image.name
    return image.with_name(name).with_suffix(".json")


def with_sidecar(volume: Volume, path: Path) -> Volume:
    """`volume` with what the sidecar at `path` says, if there is one."""
    if not path.is_file():
        return volume
    fields = _load(path)
    units, modality = _text(fields, "Units"), _text(fields, "Modality")
    half_life = _numbers(fields, "RadionuclideHalfLife", path)
    return replace(
        volume,
        modality={"PET": "PT"}.get(modality.upper(), modality.upper()) or volume.modality,
        units=UNIT_SPELLINGS.get(units.lower(), units) or None,
        frames=_frames(len(volume.data) if volume.data.ndim == 4 else 1, path),
        decay_correction=_decay_correction(fields, path),
        patient_position=_text(fields, "PatientPosition").upper() or None,
        half_life=half_life[0] if half_life and half_life[0] > 0 else None,
    )


def needs_sidecar(volume: Volume) -> bool:
    """Without its patient position, an image would go back into the scanner's axes the wrong way round."""
    is_turned = volume.patient_position not in (None, DEFAULT_POSITION)
    return bool(volume.data.ndim == 4 or volume.frames or volume.units or is_turned)


def sidecar_text(volume: Volume) -> str:
    fields: dict[str, Any] = {
        "Modality": volume.modality,
        "Units": (volume.units or "unknown").replace("/ml", "/mL"),
        "PatientPosition": volume.patient_position,
        "RadionuclideHalfLife": volume.half_life,
        "ConversionSoftware": SOFTWARE,
        "ConversionSoftwareVersion": version("mkrem"),
    }
    if volume.modality == "PT" and volume.dicom_header is not None:
        from mkrem_adapters.formats.dicom import bids_fields

        fields |= bids_fields(volume.dicom_header)
    if volume.frames:
        fields["ScanStart"] = 0
        fields["FrameTimesStart"] = [float(frame.start) for frame in volume.frames]
        fields["FrameDuration"] = [float(frame.duration) for frame in volume.frames]
    if volume.decay_correction:
        fields["DecayCorrection"] = volume.decay_correction
        fields["ImageDecayCorrected"] = volume.decay_correction != "NONE"
        references = {"START": 0, "ADMIN": fields.get("InjectionStart")}
        fields["ImageDecayCorrectionTime"] = references.get(volume.decay_correction)
    return json.dumps({key: value for key, value in fields.items() if value is not None}, indent=2) + "\n"


def is_our_sidecar(path: Path) -> bool:
    try:
        return _text(_load(path), "ConversionSoftware") == SOFTWARE
    except InputError:
        return False


def _load(path: Path) -> dict[str, Any]:
    """The fields by their names in lower case."""
    with blaming(path):
        text = read_text(path, limit=MAX_SIDECAR_BYTES)
        try:
            fields = json.loads(text)
            if not isinstance(fields, dict):
                raise ValueError("it holds no named fields")
        except (ValueError, RecursionError) as error:
            raise InputError(f"this sidecar is not readable JSON ({error}). Mend or remove it.") from error
    return {key.strip().lower(): value for key, value in fields.items()}


def sidecar_times(path: Path) -> tuple[list[float], list[float]]:
    """The frames' starts and durations, as far as the sidecar gives them."""
    fields = _load(path)
    return _numbers(fields, "FrameTimesStart", path), _numbers(fields, "FrameDuration", path)


def _text(fields: dict[str, Any], key: str) -> str:
    value = fields.get(key.lower())
    return value.strip() if isinstance(value, str) else ""


def _numbers(fields: dict[str, Any], key: str, path: Path) -> list[float]:
    value = fields.get(key.lower())
    if value in (None, "", "n/a"):
        return []
    try:
        numbers = [float(item) for item in (value if isinstance(value, list) else [value])]
    except (TypeError, ValueError, OverflowError):
        numbers = [math.nan]
    if not all(map(math.isfinite, numbers)):
        raise InputError(f"{path}: {key} must hold numbers of seconds, not {value!r:.60}. Mend the sidecar.")
    return numbers


def _frames(count: int, path: Path) -> tuple[Frame, ...]:
    starts, durations = sidecar_times(path)
    if count == 1 and not starts:
        starts = [0.0] * len(durations)
    if len(starts) == len(durations) == count and min(durations) > 0:
        return tuple(map(Frame, starts, durations))
    if starts or durations:
        log.warning("%s: the frame times do not fit the image's %d frames, and are ignored.", path, count)
    return ()


def _decay_correction(fields: dict[str, Any], path: Path) -> str | None:
    if (stated := _text(fields, "DecayCorrection").upper()) in ("NONE", "START", "ADMIN"):
        return stated
    corrected = str(fields.get("imagedecaycorrected")).strip().lower()
    reference = _numbers(fields, "ImageDecayCorrectionTime", path)
    if corrected == "false":
        return "NONE"
    if corrected == "true" and reference:
        if reference == (_numbers(fields, "ScanStart", path) or [0]):
            return "START"
        if reference == _numbers(fields, "InjectionStart", path):
            return "ADMIN"
    return None
