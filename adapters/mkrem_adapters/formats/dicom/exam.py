"""What a header says of the tracer, the patient and the corrections."""

import logging
import math
import re
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from pydicom import Dataset

from mkrem_adapters.formats.bids.sidecar_writing import sidecar_fields
from mkrem_adapters.formats.clock import HOUR, in_zone, time_zero, zone_between
from mkrem_adapters.formats.dicom import marks
from mkrem_adapters.formats.dicom.timing import decay_correction, read_timing
from mkrem_adapters.formats.dicom.values import (
    first_item,
    lenient,
    number,
    parts,
    private_text,
    text,
    tracer_of,
)
from mkrem_adapters.formats.doubts import doubt
from mkrem_adapters.formats.exam import (
    CORRECTIONS,
    Patient,
    Scaling,
    Timing,
    Tracer,
    dose_in_becquerels,
    filled,
)
from mkrem_adapters.formats.nuclides import checked_half_life, find_nuclide, nuclide_name
from mkrem_adapters.formats.volume import Volume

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
_SUV_FIELDS = """
    Manufacturer ManufacturersModelName TracerName TracerRadionuclide InjectedRadioactivity
    InjectedRadioactivityUnits BodyWeight TimeZero InjectionStart
""".split()  # noqa: SIM905 (shorter than a list)


def read_exam(header: Dataset, name: object) -> dict[str, Any]:
    """Fields of a `Volume`. Warnings begin with `name`."""
    if text(header, "Modality") != "PT":
        return {"patient": read_patient(header), "tube_voltage": max(number(header, "KVP"), 0) or None}
    tracer = read_tracer(header)
    _warn_of_doubts(header, tracer, name)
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
    coded, isotope = (
        first_item(tracer, "RadiopharmaceuticalCodeSequence"),
        first_item(tracer, "RadionuclideCodeSequence"),
    )
    nuclide = find_nuclide(text(isotope, "CodeMeaning"), code=text(isotope, "CodeValue"))
    dose = number(tracer, "RadionuclideTotalDose")
    return Tracer(
        name=text(coded, "CodeMeaning") or text(tracer, "Radiopharmaceutical") or None,
        radionuclide=nuclide.name if nuclide else nuclide_name(text(isotope, "CodeMeaning")),
        dose=dose if dose > 0 and marks.is_marked(header) else dose_in_becquerels(dose),
    )


def read_patient(header: Dataset) -> Patient:
    return Patient.stated(
        number(header, "PatientWeight"), number(header, "PatientSize"), text(header, "PatientSex")
    )


def bids_fields(header: Dataset) -> dict[str, Any]:
    """Enough to compute an SUV, under the names of PET-BIDS. Unknown values are None."""
    with lenient():
        fields = sidecar_fields(Volume(np.zeros((1, 1, 1)), np.eye(4), **read_exam(header, "The header")))
    return {key: fields.get(key) for key in _SUV_FIELDS}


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


def _warn_of_doubts(header: Dataset, tracer: Tracer, name: object) -> None:
    stated = number(tracer_of(header), "RadionuclideTotalDose")
    if tracer.dose not in (None, stated) and "SharedFunctionalGroupsSequence" not in header:
        log.warning("%s gives a dose of %g, too little to be in Bq: taking MBq.", name, stated)
    if (count := len(parts(header, "RadiopharmaceuticalInformationSequence"))) > 1:
        doubt(
            "%s lists %d injections. Only the first is used, so an SUV would be wrong. Remove the others.",
            name,
            count,
        )
    if decay_correction(header) == "NONE" and "DECY" in parts(header, "CorrectedImage"):
        doubt(
            "%s says both that decay is corrected and that it is not: taking that it is not. Correct the header.",
            name,
        )


def _corrections(header: Dataset) -> tuple[str, ...] | None:
    flags = {term: text(header, keyword).upper() for term, keyword in _ENHANCED_CORRECTIONS.items()}
    listed = [str(term).strip().upper() for term in parts(header, "CorrectedImage")]
    if marks.is_unknown(header, marks.CORRECTIONS) or not (
        listed or any(flags.values()) or marks.is_marked(header)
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
