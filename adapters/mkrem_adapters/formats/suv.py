"""Standardised uptake values by body weight, and the checks of the facts behind them.

SUV = concentration x weight / dose, with both activities at the time of the injection.
"""

import logging
import math
from dataclasses import replace
from pathlib import Path

import numpy as np

from mkrem_adapters.data import Scaling, Volume, becquerels_per_ml, corrected_to, unit_name
from mkrem_adapters.formats.decay import HOUR, decay_factors, nuclide_in_other_unit, scaled
from mkrem_adapters.refusals import refuse_unless_forced
from mkrem_plugin.arrays import Array
from mkrem_plugin.errors import InputError

log = logging.getLogger(__name__)

SUV_UNITS = "g/ml"
_LEAST_DOSE, _MOST_DOSE = 1e4, 2e10  # Bq
_MOST_OVER_DOSE = 2.0  # leaves room for a poor calibration, and for noise at the edge of the view
_HEAVIEST, _LONGEST_FRAME = 400.0, 12 * HOUR  # kg; s
_CLOCKS_APART = 60.0  # s
_MOST_HALF_LIVES = 8  # between the injection and the scan
# A tracer with a shorter half-life than the first is scanned within a working day.
_SHORT_LIVED, _SAME_DAY = 3 * HOUR, 8 * HOUR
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

    The shape is `(frames, 1, 1, 1)`, unless bed positions are uncorrected for decay. An error names what is missing.
    For 70 kg and 350 MBq, an image in Bq/ml that is corrected to the injection has the factor 0.0002.
    """
    if missing := missing_for_suv(volume):
        raise InputError(f"SUV needs {', and '.join(missing)}. Check the image's header.")
    ones = np.ones((volume.frame_count, 1, 1, 1))
    if kind := _suv_type(volume):
        return ones * _to_body_weight(volume, kind)
    if volume.scaling.to_suv:
        return ones * volume.scaling.to_suv
    per_gram = _known(volume.tracer.dose) / (1000 * _known(volume.patient.weight))
    to_activity = ones * _to_injection(volume) * _known(activity_factor(volume))
    _require_within_dose(volume, to_activity)
    return to_activity / per_gram


def _require_within_dose(volume: Volume, to_activity: Array) -> None:
    """No image holds more than was injected. This finds a wrong unit of the dose or of the values."""
    sums = np.nansum(volume.data.reshape(-1, *volume.shape), axis=(1, 2, 3), dtype=float)
    held = (sums * to_activity.min(axis=(1, 2, 3))).max() * math.prod(volume.voxel_size) / 1000
    if held > _MOST_OVER_DOSE * _known(volume.tracer.dose):
        refuse_unless_forced(
            "The image holds %.4g MBq, but the injected dose is %.4g MBq, so an SUV would be wrong. Check the units "
            "of the dose and of the image, and the time of the injection.",
            *(held / 1e6, _known(volume.tracer.dose) / 1e6),
        )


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
        needs |= dict.fromkeys(implausible_facts(volume))
    return [what for what, known in needs.items() if not known]


def implausible_facts(volume: Volume) -> list[str]:
    """What is stated but cannot be true, in words that follow "SUV needs"."""
    timing, half_life, dose = volume.timing, volume.half_life, volume.tracer.dose
    needs = []
    if dose and not _LEAST_DOSE <= dose <= _MOST_DOSE:
        needs.append(f"a dose that can be injected, not {dose / 1e6:.4g} MBq")
    if (weight := volume.patient.weight) and weight > _HEAVIEST:
        needs.append(f"a weight in kg, not {weight:g}")
    longest = max((frame.duration for frame in volume.frames), default=0)
    if volume.decay_correction == "NONE" and longest > _LONGEST_FRAME:
        needs.append(f"the frames' durations in seconds, not {longest:g}")
    if half_life and (meant := nuclide_in_other_unit(half_life)):
        return [*needs, f"a half-life in seconds, but {half_life:g} is {meant[0].name}'s in {meant[1]}"]
    if timing.injection is None:
        return needs
    end = max((frame.start + frame.duration for frame in volume.frames), default=timing.scan_start)
    reference = timing.corrected_to if volume.decay_correction is None else None
    if fault := injection_fault(volume):
        needs.append(f"a time of injection that fits the scan, but {fault}")
    elif reference is not None and not timing.injection - HOUR <= reference <= end + HOUR:
        needs.append(f"decay corrected to a time near the injection or the scan, not to {reference:g} s")
    return needs


def injection_fault(volume: Volume) -> str | None:
    """Why the time of the injection cannot be right, as when it is in another unit or zone."""
    injection, half_life, frames = volume.timing.injection, volume.half_life, volume.frames
    if injection is None:
        return None
    uptake = (frames[0].start if frames else volume.timing.scan_start) - injection
    if half_life and uptake > _longest_uptake(half_life):
        return f"the injection is {uptake / HOUR:.3g} hours, or {uptake / half_life:.3g} half-lives, before the scan"
    if frames and injection > max(frame.start + frame.duration for frame in frames) + _CLOCKS_APART:
        return "the injection comes after the last frame"
    return None


def with_facts(volume: Volume, weight: float | None, dose: float | None, injection: float | None) -> Volume:
    """`volume` with another weight in kg, dose in Bq or time of injection; `None` leaves one as it is.

    Values that rest on the old facts, such as those in SUV, are brought to the new ones.
    """
    old, timing = volume, volume.timing
    volume = replace(
        old,
        patient=replace(old.patient, weight=weight or old.patient.weight),
        tracer=replace(old.tracer, dose=dose or old.tracer.dose),
        timing=timing if injection is None else replace(timing, injection=injection),
    )
    if old.decay_correction == "ADMIN" and timing.injection is not None and not is_suv(old):
        decay_correction, timing = corrected_to(timing.injection, volume.timing)
        volume = replace(
            volume, decay_correction="ADMIN" if injection is None else decay_correction, timing=timing
        )
    if not (is_suv(old) or old.scaling.to_suv):
        return volume
    ratio, is_by_weight = 1.0, _suv_type(old) in ("BW", None)
    if weight and (old.patient.weight or is_by_weight):
        ratio *= weight / _behind_suv(old.patient.weight, "weight")
    if dose:
        ratio *= _behind_suv(old.tracer.dose, "dose") / dose
    if injection is not None and (earlier := _behind_suv(old.timing.injection, "uptake time") - injection):
        ratio *= 2 ** min(earlier / _behind_suv(old.half_life, "half-life"), _MOST_HALF_LIVES)
    if not is_suv(old):
        return replace(volume, scaling=replace(old.scaling, to_suv=_known(old.scaling.to_suv) * ratio))
    if not (is_by_weight or missing_for_suv(old)):
        ratio *= float(suv_factors(old).flat[0] / suv_factors(volume).flat[0])
    return volume if ratio == 1 else replace(volume, data=scaled(old.data, np.array(ratio)))


def _behind_suv(fact: float | None, name: str) -> float:
    if fact is None:
        raise InputError(
            f"The image is in SUV already and does not state the {name} behind that, so another cannot be applied. "
            "Leave out --body-weight, --injected-dose and --uptake-time, or give the image in Bq/ml."
        )
    return fact


def _longest_uptake(half_life: float | None) -> float:
    longest = _MOST_HALF_LIVES * (half_life or math.inf)
    return min(longest, _SAME_DAY) if half_life and half_life < _SHORT_LIVED else longest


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


def warn_of_unlikely_facts(volume: Volume, path: Path) -> None:
    """The image is of use without an SUV, so it is not refused."""
    for need in implausible_facts(volume):
        log.warning("%s: an SUV cannot be computed from its header. That needs %s.", path, need)


def warn_of_own_fields(volume: Volume, path: Path, kind: str) -> None:
    """Name the facts that NIfTI or Interfile, as `kind` says, has no place for."""
    scaling = volume.scaling
    facts = {
        "a time for each bed position, whose decay is not corrected": volume.timing.beds
        and not volume.is_decay_corrected,
        "that the frames are gates": volume.gates,
        "Philips' scale factors, which an SUV needs": scaling.to_suv or scaling.to_activity,
        f"that the SUV is of the type {scaling.suv_type}": is_suv(volume)
        and scaling.suv_type not in (None, "BW", "BSA"),
    }
    for fact in filter(facts.get, facts):
        log.warning(
            "%s: %s cannot hold %s. mkrem keeps this in a field of its own, which other programs do not read.",
            *(path, kind, fact),
        )
