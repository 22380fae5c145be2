"""The attributes of a written PET series: its units, corrections, tracer and times."""

import datetime
import logging
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
from pydicom import Dataset

from mkrem_adapters.formats.clock import DAY, HOUR, Moment
from mkrem_adapters.formats.decay import MOST_HALF_LIVES, decay_factor, frame_at, scaled
from mkrem_adapters.formats.dicom import marks
from mkrem_adapters.formats.dicom.exam import METHOD_NAMES, PHILIPS_TO_ACTIVITY, PHILIPS_TO_SUV, read_tracer
from mkrem_adapters.formats.dicom.timing import injection_time
from mkrem_adapters.formats.dicom.values import code, decimal, text, tracer_of
from mkrem_adapters.formats.doubts import doubt
from mkrem_adapters.formats.nuclides import find_nuclide
from mkrem_adapters.formats.positions import ENTRY_CODES, SIDE_CODES
from mkrem_adapters.formats.suv import is_suv
from mkrem_adapters.formats.units import DICOM_UNITS, becquerels_per_ml, unit_name
from mkrem_adapters.formats.volume import Volume

log = logging.getLogger(__name__)

PLACEHOLDER_DATE = datetime.date(1900, 1, 1)  # a PET series must have a date
_UNIT_CODES = {name.lower(): code for code, name in DICOM_UNITS.items() if name}
_RARE_UNITS = ("PCNT", "MGMINML", "UMOLMINML", "MLMING", "MLG", "UMOLML", "MLMINML", "MLML", "STDDEV")


def in_dicom_terms(volume: Volume, path: Path) -> Volume:
    """DICOM knows no kBq/ml, and corrects decay only to the scan's start or the injection. SUV stays the same."""
    factor, reference, timing = becquerels_per_ml(volume.units), volume.decay_reference, volume.timing
    if factor and factor != 1:
        log.info("%s: the values are turned from %s into Bq/ml.", path, volume.units)
        volume = replace(volume, data=scaled(volume.data, np.array(factor)), units="Bq/ml")
    if volume.decay_correction:
        return volume
    if reference is None:
        if volume.is_decay_corrected or (factor and volume.tracer.dose):
            doubt(
                "%s: DICOM cannot say that the decay correction is unknown, and says %s, so an SUV from it may be "
                "wrong. State ImageDecayCorrectionTime in the sidecar, or write NIfTI.",
                *(path, "START" if volume.is_decay_corrected else "NONE"),
            )
        return volume
    volume = replace(volume, decay_correction="START")
    if is_suv(volume):
        return volume
    half_lives = (reference - timing.scan_start) / volume.half_life if volume.half_life else np.inf
    if volume.scaling.to_suv or abs(half_lives) > MOST_HALF_LIVES:
        log.warning(
            "%s: decay is corrected to another time than the scan's start, which becomes the series time.",
            path,
        )
        return replace(volume, timing=replace(timing, scan_start=reference))
    log.info(
        "%s: decay is corrected to the scan's start, which scales the values by %.6g.", path, 2**half_lives
    )
    return replace(volume, data=scaled(volume.data, np.array(2**half_lives)))


def add_pet(header: Dataset, volume: Volume, acquisition: Dataset, path: Path) -> None:
    """`acquisition` is a header of the same scan, or empty."""
    kind = "DYNAMIC" if volume.data.ndim == 4 else "WHOLE BODY" if volume.timing.beds else "STATIC"
    header.ImageType = ["DERIVED", "PRIMARY"]
    header.SeriesType = ["GATED" if volume.gates else kind, "IMAGE"]
    header.CountsSource = "EMISSION"
    header.CollimatorType = text(acquisition, "CollimatorType") or None
    header.DecayCorrection = volume.decay_correction or ("START" if volume.is_decay_corrected else "NONE")
    header.CorrectedImage = ["DECY"] * (header.DecayCorrection != "NONE") + list(volume.corrections or ())
    for key, keyword in METHOD_NAMES.items():
        if method := volume.bids_fields.get(key):
            setattr(header, keyword, _short(str(method)))
    _add_units(header, volume, acquisition, path)

    timing = volume.timing
    header.SeriesDate, header.SeriesTime = date_and_time(_moment(volume, timing.scan_start))
    facts = {
        marks.CLOCK: timing.clock,
        marks.DECAY: volume.decay_correction,
        marks.CORRECTIONS: volume.corrections,
    }
    marks.mark(header, scan_start=timing.scan_start, unknown=[name for name in facts if facts[name] is None])
    tracer = _tracer_item(volume, acquisition)
    header.RadiopharmaceuticalInformationSequence = [tracer] if len(tracer) else []
    if volume.gates:
        header.BeatRejectionFlag = None

    # A PET image gives the patient's position in codes, and may not have PatientPosition beside them.
    header.PatientOrientationCodeSequence, header.PatientGantryRelationshipCodeSequence = [], []
    position = volume.patient_position or ""
    if position[:2] in ENTRY_CODES and position[2:] in SIDE_CODES:
        lying, end = code("102538003", "recumbent"), code(*ENTRY_CODES[position[:2]])
        lying.PatientOrientationModifierCodeSequence = [code(*SIDE_CODES[position[2:]])]
        header.PatientOrientationCodeSequence, header.PatientGantryRelationshipCodeSequence = [lying], [end]


def set_slice_time(header: Dataset, volume: Volume, index: int, height: float) -> None:
    """For the slice of frame `index` at `height` mm along S."""
    frame = frame_at(volume, index, height) if volume.frames else None
    middle = 1000 * (frame.start + frame.duration / 2 - volume.timing.scan_start) if frame else index
    header.FrameReferenceTime = decimal(round(middle, 3))
    header.ActualFrameDuration = round(1000 * frame.duration) if frame else None
    date, header.AcquisitionTime = date_and_time(_moment(volume, frame.start)) if frame else (None, None)
    header.AcquisitionDate = date if volume.timing.date else None
    if header.DecayCorrection != "NONE":
        reference, half_life = volume.decay_reference, volume.half_life
        factor = (
            decay_factor(frame, reference, half_life) if frame and half_life and reference is not None else 1
        )
        header.DecayFactor = decimal(factor)
    if volume.gates:
        gate = volume.gates[index]
        header.TriggerTime = decimal(round(1000 * gate.delay, 3))
        header.FrameTime = decimal(round(1000 * (gate.duration or 0), 3))


def _add_units(header: Dataset, volume: Volume, acquisition: Dataset, path: Path) -> None:
    unit, scaling = unit_name(volume.units or "") or "", volume.scaling
    is_code = unit in _RARE_UNITS or unit == text(acquisition, "Units") != ""
    header.Units = _UNIT_CODES.get(unit.lower()) or (unit if is_code else "NONE")
    if unit and header.Units == "NONE":
        log.warning("%s: DICOM cannot hold the unit %r, so the series has none.", path, unit[:40])
    if is_suv(volume) and (kind := scaling.suv_type or ("BSA" if header.Units == "CM2ML" else None)):
        header.SUVType = re.sub(r"[^A-Z0-9]", "", kind)[:16]
    for tag, factor in ((PHILIPS_TO_SUV, scaling.to_suv), (PHILIPS_TO_ACTIVITY, scaling.to_activity)):
        if factor and header.Units == "CNTS":
            block = header.private_block(tag >> 16, "Philips PET Private Group", create=True)
            block.add_new(tag & 0xFF, "DS", decimal(factor))


def _tracer_item(volume: Volume, acquisition: Dataset) -> Dataset:
    """The scan's own item, with its codes and route, as far as `volume` does not say otherwise."""
    item, own, tracer, timing = tracer_of(acquisition), read_tracer(acquisition), volume.tracer, volume.timing
    injected = None if timing.injection is None else _moment(volume, timing.injection)
    before = injection_time(acquisition)
    stale = [
        "RadiopharmaceuticalAgentNumber",
        "RadiopharmaceuticalStartTime",
        "RadiopharmaceuticalStartDateTime",
    ]
    if not (injected and before and abs(injected.clock - before.clock) < 1):
        stale += ["RadiopharmaceuticalStopTime", "RadiopharmaceuticalStopDateTime"]
    if tracer.name != own.name:
        stale += ["Radiopharmaceutical", "RadiopharmaceuticalCodeSequence"]
    if tracer.radionuclide != own.radionuclide:
        stale += ["RadionuclideCodeSequence", "RadionuclidePositronFraction"]
    for keyword in stale:
        item.pop(keyword, None)
    if tracer.name and "Radiopharmaceutical" not in item:
        item.Radiopharmaceutical = _short(tracer.name)
    if tracer.radionuclide and "RadionuclideCodeSequence" not in item:
        nuclide, name = find_nuclide(tracer.radionuclide), _short(tracer.radionuclide)
        known = nuclide and code(nuclide.code, f"^{nuclide.mass}^{nuclide.element}")
        item.RadionuclideCodeSequence = [known or code(name[:16], name, "99MKREM")]
    if tracer.dose:
        item.RadionuclideTotalDose = decimal(tracer.dose)
    if volume.half_life:
        item.RadionuclideHalfLife = decimal(volume.half_life)
    if injected and timing.injection is not None:
        date, item.RadiopharmaceuticalStartTime = date_and_time(injected)
        if timing.date or not HOUR - DAY < timing.injection - timing.scan_start < HOUR:
            item.RadiopharmaceuticalStartDateTime = date + item.RadiopharmaceuticalStartTime
    if len(item):
        item.setdefault("RadionuclideCodeSequence", [])
    return item


def _moment(volume: Volume, seconds: float) -> Moment:
    """Without a date, the first event falls on the placeholder date; without a clock, also at midnight."""
    timing = volume.timing
    first = min(timing.scan_start, timing.injection or 0, *(frame.start for frame in volume.frames[:1]))
    clock = -first if timing.clock is None else timing.clock
    if timing.date is None:
        clock -= (clock + first) // DAY * DAY
    return Moment(clock, timing.date or PLACEHOLDER_DATE).after(seconds)


def date_and_time(moment: Moment) -> tuple[str, str]:
    return (moment.date or PLACEHOLDER_DATE).isoformat().replace("-", ""), moment.time_text("")


def _short(words: str) -> str:
    """As one DICOM string can hold them."""
    return re.sub(r"[\x00-\x1f\\]", " ", words).encode("utf-8", "replace")[:64].decode("utf-8", "ignore")
