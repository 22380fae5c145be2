"""What a DICOM header says of the scan: its times, tracer, patient and corrections. Time zero is the series time."""

import logging
import math
import re
from contextlib import suppress
from dataclasses import replace
from datetime import datetime, timedelta
from itertools import groupby, pairwise
from typing import Any

import numpy as np
from pydicom import Dataset

from mkrem_adapters.data import (
    CORRECTIONS,
    Bed,
    Frame,
    Gate,
    Patient,
    Scaling,
    Timing,
    Tracer,
    Volume,
    dose_in_becquerels,
    dose_without_unit,
    filled,
)
from mkrem_adapters.formats.decay import (
    DAY,
    HOUR,
    Moment,
    checked_half_life,
    find_nuclide,
    in_zone,
    is_unentered,
    nuclide_name,
    time_of_mean_activity,
    time_zero,
    zone_between,
)
from mkrem_adapters.formats.dicom import files
from mkrem_adapters.formats.dicom.files import (
    first_item,
    lenient,
    local_time,
    moment,
    number,
    parts,
    private_text,
    text,
    tracer_of,
)
from mkrem_adapters.formats.dicom.slices import Slice
from mkrem_adapters.refusals import refuse_unless_forced

log = logging.getLogger(__name__)

PHILIPS_TO_SUV, PHILIPS_TO_ACTIVITY = 0x70531000, 0x70531009
_SAME_MOMENT = 60.0  # s
_ENHANCED_CORRECTIONS = {
    "ATTN": "AttenuationCorrected",
    "SCAT": "ScatterCorrected",
    "DTIM": "DeadTimeCorrected",
    "MOTN": "GantryMotionCorrected",
    "PMOT": "PatientMotionCorrected",
    "CLN": "CountLossNormalizationCorrected",
    "RAN": "RandomsCorrected",
    "RADL": "NonUniformRadialSamplingCorrected",
    "DCAL": "SensitivityCalibrated",
    "NORM": "DetectorNormalizationCorrection",
}
METHOD_NAMES = {  # in a sidecar, and in DICOM
    "ReconMethodName": "ReconstructionMethod",
    "AttenuationCorrection": "AttenuationCorrectionMethod",
    "ScatterCorrectionMethod": "ScatterCorrectionMethod",
}
_BIDS_NAMES = {
    "Manufacturer": "Manufacturer",
    "ManufacturersModelName": "ManufacturerModelName",
    "BodyPart": "BodyPartExamined",
    **METHOD_NAMES,
}
# Where GE and Siemens keep the time that decay is corrected to, and how the names of these blocks start.
_PRIVATE_STARTS = {0x0009100D: "GEMS", 0x00711022: "SIEMENS"}


def scan_start(header: Dataset, half_life: float | None) -> datetime | None:
    """The series time, unless later processing has overwritten it with its own."""
    series = moment(header, "Series")
    acquired = moment(header, "FrameAcquisition") or moment(header, "Acquisition")
    if files.is_marked(header):
        return series
    is_overwritten, is_start = series and acquired and series > acquired, decay_correction(header) == "START"
    stated = moment(header, "DecayCorrection") if is_start else None  # by enhanced PET
    stated = stated or (_private_start(header) if is_start or is_overwritten else None)
    if stated and acquired:  # an anonymiser may have moved one date and not the other
        apart = Moment.of(acquired).seconds_to(Moment.of(stated), half_life=half_life, latest=12 * HOUR)
        return _later(acquired, apart)
    if stated or not (acquired and is_overwritten):
        return stated or series or acquired
    # The reference time counts from time zero: to the frame's start for GE, and else to its mean activity.
    is_ge = text(header, "Manufacturer").upper().startswith("GE")
    within = 0 if is_ge else time_of_mean_activity(number(header, "ActualFrameDuration") / 1000, half_life)
    return _later(acquired, -max(round(number(header, "FrameReferenceTime") / 1000 - within), 0))


def read_timing(header: Dataset, half_life: float | None) -> Timing:
    start, injected = scan_start(header, half_life), injection_time(header)
    is_corrected = decay_correction(header) is None and (
        "DECY" in parts(header, "CorrectedImage") or text(header, "DecayCorrected") == "YES"
    )
    if start is None:
        return Timing(is_corrected=is_corrected)
    offset, started = files.scan_start(header), Moment.of(start)
    injection = None
    if injected:
        since = started.seconds_to(injected, half_life=half_life, latest=_latest(header))
        is_midnight = injected.clock == 0 and not files.is_marked(header)
        dose = number(tracer_of(header), "RadionuclideTotalDose")
        injection = None if is_unentered(is_midnight, since, dose, half_life) else offset + since
    timing = Timing() if files.is_unknown(header, files.CLOCK) else started.after(-offset).as_time_zero()
    return replace(timing, scan_start=offset, injection=injection, is_corrected=is_corrected)


def injection_time(header: Dataset) -> Moment | None:
    tracer = tracer_of(header)
    zone = text(header, "TimezoneOffsetFromUTC")
    if dated := local_time(text(tracer, "RadiopharmaceuticalStartDateTime"), zone):
        return Moment.of(dated)
    clock = moment(tracer, "RadiopharmaceuticalStart")
    return Moment(Moment.of(clock).clock) if clock else None


def decay_correction(header: Dataset) -> str | None:
    if files.is_unknown(header, files.DECAY):
        return None
    if (stated := text(header, "DecayCorrection").upper()) in ("NONE", "START", "ADMIN"):
        return stated
    if text(header, "DecayCorrected") == "NO":
        return "NONE"
    corrected, injected = moment(header, "DecayCorrection"), injection_time(header)
    if corrected is None:
        return None
    return "ADMIN" if injected and abs(Moment.of(corrected).clock - injected.clock) < 1 else "START"


def over_midnight(slices: list[Slice]) -> list[Slice]:
    """The slices, with those after midnight a day later if all were given one date, or none."""
    times = sorted({piece.acquired for piece in slices if piece.acquired})
    if len(times) < 2 or times[0].date() != times[-1].date():
        return slices
    morning, evening = max(pairwise(times), key=lambda pair: pair[1] - pair[0])
    references = {piece.acquired: piece.reference_time for piece in slices}
    if (evening - morning).total_seconds() < 12 * HOUR or references[evening] > references[morning]:
        return slices
    return [
        replace(piece, acquired=_later(piece.acquired, DAY))
        if piece.acquired and piece.acquired <= morning
        else piece
        for piece in slices
    ]


def frame_times(stacks: list[tuple[Slice, ...]], start: datetime | None, offset: float) -> tuple[Frame, ...]:
    """The scan starts at `start`, `offset` seconds after time zero. Of several bed positions the first counts."""
    firsts = [earliest(stack) for stack in stacks]
    durations = np.array([piece.duration for piece in firsts])
    if durations.min() <= 0:
        return ()
    acquired = [piece.acquired for piece in firsts if piece.acquired]
    references = np.array([piece.reference_time for piece in firsts])
    are_gates = all(piece.gate for piece in firsts) and len(acquired) == len(firsts)
    if len(set(acquired)) == len(firsts) or are_gates:
        starts = np.array([(time - (start or acquired[0])).total_seconds() for time in acquired])
        days = np.round((references - starts) / DAY)  # that a lost date hides
        starts += DAY * days * ((starts < -12 * HOUR) | (references > 12 * HOUR))
    elif len(set(references)) == len(firsts):
        # Vendors take a frame's start or its middle as its reference time: use the one that joins the frames.
        starts = min(
            (references, references - durations / 2),
            key=lambda starts: (round(np.abs(np.diff(starts) - durations[:-1]).sum()), abs(starts[0])),
        )
    else:
        return ()
    return tuple(map(Frame, (starts + offset).round(6).tolist(), durations.tolist()))


def gates(stacks: list[tuple[Slice, ...]]) -> tuple[Gate, ...]:
    found = tuple(stack[0].gate for stack in stacks if stack[0].gate)
    return found if len(found) == len(stacks) else ()


def bed_positions(stacks: list[tuple[Slice, ...]], frames: tuple[Frame, ...]) -> tuple[Bed, ...]:
    """Each run of slices that were acquired together. Empty if each frame has one time."""
    beds: list[Bed] = []
    for index, (stack, frame) in enumerate(zip(stacks, frames, strict=False)):
        first = earliest(stack).acquired
        for (acquired, duration), run in groupby(stack, lambda piece: (piece.acquired, piece.duration)):
            delay = (acquired - first).total_seconds() if acquired and first else 0.0
            heights = [round(piece.height, 3) for piece in run]
            beds.append(
                Bed(index, min(heights), max(heights), frame.start + delay, duration or frame.duration)
            )
    return () if len(beds) == len(frames) else tuple(beds)


def earliest(stack: tuple[Slice, ...]) -> Slice:
    return min(stack, key=lambda piece: piece.acquired or datetime.max)


def _latest(header: Dataset) -> float:
    """How long after the scan's start the injection can be. We write its date if the clock would mislead."""
    is_dated = files.is_marked(header) and text(tracer_of(header), "RadiopharmaceuticalStartDateTime")
    return 30 * DAY if is_dated else HOUR


def _private_start(header: Dataset) -> datetime | None:
    for tag, owner in _PRIVATE_STARTS.items():
        creator = private_text(header, tag & 0xFFFF0000 | 0x10).upper()
        if (not creator or creator.startswith(owner)) and (stated := local_time(private_text(header, tag))):
            return stated
    return None


def _later(time: datetime, seconds: float) -> datetime:
    try:
        return time + timedelta(seconds=seconds)
    except OverflowError:
        return time


def read_exam(header: Dataset, name: object) -> dict[str, Any]:
    """Fields of a `Volume`. Warnings begin with `name`."""
    if text(header, "Modality") != "PT":
        return {"patient": read_patient(header), "tube_voltage": max(number(header, "KVP"), 0) or None}
    tracer = _checked_tracer(header, name)
    half_life = checked_half_life(
        number(tracer_of(header), "RadionuclideHalfLife"), tracer.radionuclide, name
    )
    return {
        "decay_correction": decay_correction(header),
        "half_life": half_life,
        "timing": read_timing(header, half_life),
        "tracer": tracer,
        "patient": read_patient(header),
        "scaling": _scaling(header),
        "corrections": _corrections(header),
        "bids_fields": {key: text(header, name) for key, name in _BIDS_NAMES.items() if text(header, name)},
    }


def read_tracer(header: Dataset) -> Tracer:
    """The dose is in Bq in classic PET and in MBq in enhanced PET, but scanners mix the two up."""
    tracer = tracer_of(header)
    coded = first_item(tracer, "RadiopharmaceuticalCodeSequence")
    isotope = first_item(tracer, "RadionuclideCodeSequence")
    nuclide = find_nuclide(text(isotope, "CodeMeaning"), code=text(isotope, "CodeValue"))
    dose = number(tracer, "RadionuclideTotalDose")
    return Tracer(
        name=text(coded, "CodeMeaning") or text(tracer, "Radiopharmaceutical") or None,
        radionuclide=nuclide.name if nuclide else nuclide_name(text(isotope, "CodeMeaning")),
        dose=dose if dose > 0 and files.is_marked(header) else dose_in_becquerels(dose),
    )


def read_patient(header: Dataset) -> Patient:
    return Patient.stated(
        number(header, "PatientWeight"), number(header, "PatientSize"), text(header, "PatientSex")
    )


def with_own_header(volume: Volume) -> Volume:
    """A volume that was put together from values and a `dicom_header`, with what that header says."""
    is_bare = (volume.timing, volume.tracer, volume.patient) == (Timing(), Tracer(), Patient())
    if volume.dicom_header is None or not is_bare:
        return volume
    with lenient():
        facts = read_exam(volume.dicom_header, "The header")
    bare = Volume(volume.data, volume.affine)
    facts.pop("decay_correction", None)  # it describes the values, which may be new
    return replace(
        volume, **{key: fact for key, fact in facts.items() if getattr(volume, key) == getattr(bare, key)}
    )


def with_source(volume: Volume, source: Volume) -> Volume:
    """`volume`, with what it lacks from `source`: the patient, and the tracer and times of the same PET scan."""
    volume = replace(volume, patient=filled(volume.patient, source.patient))
    if source.modality != "PT" or volume.modality not in (None, "PT"):
        return volume
    own, other = _in_zone_of(volume.timing, source.timing), source.timing
    shift, zero, known = own.scan_start - other.scan_start, time_zero(other), time_zero(own)
    if zero and known:
        shift = own.scan_start + known.after(own.scan_start).seconds_to(zero, latest=12 * HOUR)
    if zero and own.date is None:
        moved = zero.after(-shift).as_time_zero()
        own = replace(own, clock=moved.clock, date=moved.date)
    if own.injection is None and other.injection is not None:
        own = replace(own, injection=other.injection + shift)
    half_life = volume.half_life or source.half_life
    return replace(volume, timing=own, tracer=filled(volume.tracer, source.tracer), half_life=half_life)


def _in_zone_of(own: Timing, other: Timing) -> Timing:
    """Raw data count in GMT, and a series of the same scan in local time. The injection or the start shows the zone."""
    zero, local = time_zero(own), time_zero(other)
    if not (zero and local):
        return own
    if own.injection is not None and other.injection is not None:
        return in_zone(
            own, zone_between(local.after(other.injection), zero.after(own.injection), _SAME_MOMENT)
        )
    return in_zone(own, zone_between(local.after(other.scan_start), zero.after(own.scan_start), _SAME_MOMENT))


def _checked_tracer(header: Dataset, name: object) -> Tracer:
    tracer = read_tracer(header)
    stated = number(tracer_of(header), "RadionuclideTotalDose")
    if tracer.dose not in (None, stated) and "SharedFunctionalGroupsSequence" not in header:
        tracer = replace(tracer, dose=dose_without_unit(stated, name))
        if tracer.dose:
            log.warning("%s gives a dose of %g, too little to be in Bq: taking MBq.", name, stated)
    if (count := len(parts(header, "RadiopharmaceuticalInformationSequence"))) > 1:
        refuse_unless_forced(
            "%s lists %d injections. Only the first is used, so an SUV would be wrong. Remove the others.",
            name,
            count,
        )
    if decay_correction(header) == "NONE" and "DECY" in parts(header, "CorrectedImage"):
        refuse_unless_forced(
            "%s says both that decay is corrected and that it is not: taking that it is not. Correct the header.",
            name,
        )
    return tracer


def _corrections(header: Dataset) -> tuple[str, ...] | None:
    flags = {term: text(header, keyword).upper() for term, keyword in _ENHANCED_CORRECTIONS.items()}
    listed = [str(term).strip().upper() for term in parts(header, "CorrectedImage")]
    if files.is_unknown(header, files.CORRECTIONS) or not (
        listed or any(flags.values()) or files.is_marked(header)
    ):
        return None
    applied = [*listed, *(term for term, flag in flags.items() if flag == "YES")]
    return tuple(term for term in dict.fromkeys(applied) if term in CORRECTIONS)


def _scaling(header: Dataset) -> Scaling:
    """Philips stores counts, and private factors that turn them into SUV and Bq/ml."""
    if text(header, "Units").upper() == "CNTS":
        return Scaling(
            to_suv=_factor(header, PHILIPS_TO_SUV), to_activity=_factor(header, PHILIPS_TO_ACTIVITY)
        )
    unit = first_item(first_item(header, "RealWorldValueMappingSequence"), "MeasurementUnitsCodeSequence")
    coded = re.search(r"\{SUV(.+)\}", text(unit, "CodeValue") or text(unit, "LongCodeValue"))
    stated = text(header, "SUVType") or (re.sub(r"\W", "", coded[1]) if coded else "")
    return Scaling(suv_type=stated.upper() or None)


def _factor(header: Dataset, tag: int) -> float | None:
    with suppress(ValueError):
        if 0 < (factor := float(private_text(header, tag))) < math.inf:
            return factor
    return None
