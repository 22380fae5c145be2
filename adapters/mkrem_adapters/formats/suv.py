"""Standardised uptake values, by body weight."""

from dataclasses import replace

import numpy as np

from mkrem_adapters.formats.decay import MOST_HALF_LIVES, decay_factors, scaled
from mkrem_adapters.formats.exam import Scaling
from mkrem_adapters.formats.units import becquerels_per_ml, unit_name
from mkrem_adapters.formats.volume import Volume
from mkrem_plugin.arrays import Array
from mkrem_plugin.errors import InputError

SUV_UNITS = "g/ml"
_SUV_TYPES = {"g/ml": "BW", "cm2/ml": "BSA"}  # unless the image states another
# For a man and for a woman, in kg, from the weight in kg and the height in cm (DICOM PS3.3 C.8.9.1).
_MASSES = {
    "LBM": lambda w, h: (1.10 * w - 120 * (w / h) ** 2, 1.07 * w - 148 * (w / h) ** 2),
    "LBMJAMES128": lambda w, h: (1.10 * w - 128 * (w / h) ** 2, 1.07 * w - 148 * (w / h) ** 2),
    "LBMJANMA": lambda w, h: (9270 * w / (6680 + 216e4 * w / h**2), 9270 * w / (8780 + 244e4 * w / h**2)),
    "IBW": lambda w, h: (48.0 + 1.06 * (h - 152), 45.5 + 0.91 * (h - 152)),
}


def suv_factors(volume: Volume) -> Array:
    """What turns the values of `volume` into SUV in g/ml. It broadcasts against `[frame, i, j, k]`.

    SUV = concentration x weight / dose, with both activities at the time of the injection. The shape is
    `(frames, 1, 1, 1)`, unless bed positions are left uncorrected for decay. An InputError names what is missing.
    For 70 kg and 350 MBq, an image in Bq/ml that is corrected to the injection has the factor 0.0002.
    """
    if missing := missing_for_suv(volume):
        raise InputError(f"SUV needs {', and '.join(missing)}, which the image does not state.")
    ones = np.ones((volume.frame_count, 1, 1, 1))
    if kind := _suv_type(volume):
        return ones * _to_body_weight(volume, kind)
    if volume.scaling.to_suv:
        return ones * volume.scaling.to_suv
    per_gram = _known(volume.tracer.dose) / (1000 * _known(volume.patient.weight))
    return ones * _to_injection(volume) * _known(activity_factor(volume)) / per_gram


def in_suv(volume: Volume) -> Volume:
    """`volume` in SUV by body weight. Such values are corrected for decay, whatever the image's were."""
    data = scaled(volume.data, suv_factors(volume))
    decay = volume.decay_correction if volume.is_decay_corrected else "ADMIN"
    timing, scaling = replace(volume.timing, beds=()), Scaling(suv_type="BW")
    return replace(volume, data=data, units=SUV_UNITS, decay_correction=decay, timing=timing, scaling=scaling)


def activity_factor(volume: Volume) -> float | None:
    """What turns the values into Bq/ml, if their unit tells: 1000 for kBq/ml."""
    return becquerels_per_ml(volume.units) or volume.scaling.to_activity


def is_suv(volume: Volume) -> bool:
    """Whether the values are SUV already, of whichever kind."""
    return _suv_type(volume) is not None


def missing_for_suv(volume: Volume) -> list[str]:
    """What `suv_factors` needs and `volume` lacks, in words that follow "SUV needs". Empty if nothing."""
    patient, kind, decay = volume.patient, _suv_type(volume), volume.decay_correction
    if kind == "BW" or (volume.scaling.to_suv and not kind):
        return []
    needs: dict[str, object] = {"the patient's weight": patient.weight}
    if kind:
        needs[f"a known kind of SUV in place of {kind}"] = kind in (*_MASSES, "BSA")
        needs["the patient's height"] = patient.height
        needs["the patient's sex"] = patient.sex or kind == "BSA"
    else:
        needs["values in Bq/ml"] = activity_factor(volume)
        needs["the injected dose"] = volume.tracer.dose
        needs["whether and to which time decay is corrected"] = (
            decay in ("NONE", "ADMIN") or volume.decay_reference is not None
        )
        needs["the frames' times"] = volume.frames or decay != "NONE"
        if decay != "ADMIN":
            needs["the time of the injection"] = volume.timing.injection is not None
            needs["the half-life"] = volume.half_life or _half_lives(volume) == 0
            needs["a time of injection that fits the half-life"] = abs(_half_lives(volume)) < MOST_HALF_LIVES
    return [what for what, known in needs.items() if not known]


def _known(value: float | None) -> float:
    assert value is not None  # missing_for_suv has seen to it
    return value


def _suv_type(volume: Volume) -> str | None:
    usual = _SUV_TYPES.get(unit_name(volume.units or "") or "")
    return (volume.scaling.suv_type or usual) if usual == "BW" else usual


def _half_lives(volume: Volume) -> float:
    """From the injection to the time that the values hold for. Without a half-life, only 0 means anything."""
    reference, injection = volume.decay_reference, volume.timing.injection
    if volume.decay_correction == "NONE" and volume.frames:
        reference = volume.frames[0].start + volume.frames[0].duration / 2
    if reference is None or injection is None:
        return 1.0
    return (reference - injection) / volume.half_life if volume.half_life else float(reference != injection)


def _to_injection(volume: Volume) -> Array | float:
    if volume.decay_correction == "ADMIN":
        return 1.0
    if volume.decay_correction != "NONE":
        return float(2 ** _half_lives(volume))
    return decay_factors(volume, _known(volume.timing.injection), _known(volume.half_life))


def _to_body_weight(volume: Volume, kind: str) -> float:
    """From another kind of SUV. For a sex of "O", the mean of a man's and a woman's mass is taken."""
    if kind == "BW":
        return 1.0
    weight, height = _known(volume.patient.weight), _known(volume.patient.height)
    if kind == "BSA":  # Du Bois's area, in square cm
        return float(1000 * weight / (71.84 * weight**0.425 * (100 * height) ** 0.725))
    man, woman = _MASSES[kind](weight, 100 * height)
    return float(weight / {"M": man, "F": woman}.get(volume.patient.sex or "", (man + woman) / 2))
