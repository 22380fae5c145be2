"""The keys that describe the patient, the tracer and the timing.

The keys that give a scan's time, its tracer and its patient. Time zero is the study's time.
"""

import datetime
import logging
import math
import re
from collections.abc import Sequence
from dataclasses import replace

from mkrem_adapters.data import BECQUERELS, Frame, Patient, Timing, Tracer, Volume, corrected_to
from mkrem_adapters.formats.decay import (
    HOUR,
    Moment,
    checked_half_life,
    find_nuclide,
    is_unentered,
    nuclide_name,
    parse_clock,
    parse_date,
    time_zero,
)
from mkrem_adapters.formats.interfile.header import Header, plain
from mkrem_adapters.formats.limits import MAX_FRAMES, require_at_most
from mkrem_adapters.formats.raw.scan import Acquisition, find_model
from mkrem_plugin.errors import InputError

log = logging.getLogger(__name__)

_INJECTION = "relative time of tracer injection (sec)"
_DOSE = "tracer activity at time of injection ({})"
# Keys of our own, which STIR skips. Given a nuclide under its key, it would prefer its table to our numbers.
_NUCLIDE, _SCAN_START = "tracer radionuclide", "relative time of scan start (sec)"
_UNSET = Moment(0, datetime.date(1970, 1, 1))  # Siemens' word for "unknown"
_REFERENCE = "relative time of decay correction (sec)"
_DECAY_CORRECTIONS = {
    **dict.fromkeys(("none", "n", "no", "false"), "NONE"),
    **dict.fromkeys(("start", "scanstart", "studystart"), "START"),
    **dict.fromkeys(("admin", "injection", "injectiontime"), "ADMIN"),
}


def read_timing(header: Header, half_life: float | None) -> Timing:
    zero, injected = _moment(header, "study"), _moment(header, "tracer injection")
    injection = _number(header, _INJECTION)
    if header.is_siemens and injection == 0:  # it writes 0, whatever the time
        injection = None
    if zero and injected:
        injection = zero.seconds_to(injected, half_life=half_life)
        # Siemens' times are in GMT, where any whole or half hour is some place's midnight.
        may_be_midnight = header.is_siemens and injected.clock % (HOUR / 2) == 0
        dose = read_tracer(header).dose
        if (header.is_siemens and _number(header, _DOSE.format("Bq")) == 0) or is_unentered(
            may_be_midnight, injection, dose, half_life
        ):
            injection = None
    timing = zero.after(_zone(header, "study")).as_time_zero() if zero else Timing()  # in local time
    return replace(timing, injection=injection, scan_start=_number(header, _SCAN_START) or 0.0)


def read_decay(header: Header, timing: Timing, half_life: float | None) -> tuple[str | None, Timing]:
    """An image's decay correction, and `timing` with the time that it is corrected to."""
    word = header.word("decay correction") or header.word("decay corrected")
    if not word or word in _DECAY_CORRECTIONS:
        return _DECAY_CORRECTIONS.get(word), timing
    zero, stated = _moment(header, "study"), _moment(header, "decay correction reference")
    reference = _number(header, "image relative start time (sec)" if word == "framestart" else _REFERENCE)
    if zero and stated:
        reference = zero.seconds_to(stated, half_life=half_life, latest=12 * HOUR)
    return corrected_to(reference, timing)


def read_tracer(header: Header) -> Tracer:
    doses = ((_number(header, _DOSE.format(unit)) or 0) * size for unit, size in BECQUERELS.items())
    nuclide = header.value("radionuclide name") or header.value("isotope name") or header.value(_NUCLIDE)
    return Tracer(
        name=_stated(header.text("radiopharmaceutical")),
        radionuclide=nuclide_name(_stated(nuclide)),
        dose=next((dose for dose in doses if dose > 0), None),
    )


def read_patient(header: Header) -> Patient:
    height = _number(header, "patient height (cm)")
    return Patient.stated(
        _number(header, "patient weight (kg)"), height and height / 100, header.value("patient sex")
    )


def exam_lines(timing: Timing, tracer: Tracer, patient: Patient) -> list[str]:
    zero = time_zero(timing)
    values = {
        "study date": timing.date and timing.date.isoformat().replace("-", ":"),
        "study time": zero and zero.time_text(),
        _SCAN_START: timing.scan_start or None,
        _INJECTION: timing.injection,
        "radiopharmaceutical": tracer.name,
        _NUCLIDE: tracer.radionuclide,
        _DOSE.format("Bq"): tracer.dose,
        "patient weight (kg)": patient.weight,
        "patient height (cm)": patient.height and 100 * patient.height,
        "patient sex": patient.sex,
    }
    return [
        f"{key} := {value if isinstance(value, str) else format(value, '.12g')}"
        for key, value in values.items()
        if value is not None
    ]


def decay_lines(volume: Volume) -> list[str]:
    if volume.decay_correction or not volume.is_decay_corrected:
        return [f"decay correction := {volume.decay_correction}"] if volume.decay_correction else []
    reference = volume.decay_reference
    return [
        "decay correction := reftime",
        *([] if reference is None else [f"{_REFERENCE} := {reference:.12g}"]),
    ]


def _stated(text: str | None) -> str | None:
    return None if plain(text or "") in ("", "unknown", "none", "n/a") else text


def _number(header: Header, key: str) -> float | None:
    """An image can be had without these keys, so a slip in one is no reason to refuse it."""
    try:
        return header.number(key)
    except InputError:
        log.warning("%s: '%s' is not a number, and is ignored.", header.path, key)
        return None


def _key(header: Header, start: str) -> str:
    """The key that is `start`, with or without a format in brackets."""
    return next((key for key, _ in header.lines if key.partition("(")[0] == plain(start)), start)


def _zone(header: Header, name: str) -> float:
    """Seconds ahead of UTC. Siemens puts them in the key, and STIR after the time."""
    key = _key(header, f"{name} time")
    match = re.search(r"([+-])(\d\d):?(\d\d)?\)?$", key) or re.search(
        r"([+-])(\d\d):?(\d\d)?$", header.value(key)
    )
    return float(f"{match[1]}1") * (HOUR * int(match[2]) + 60 * int(match[3] or 0)) if match else 0.0


def _moment(header: Header, name: str) -> Moment | None:
    """In UTC, as far as the header tells."""
    text = header.value(_key(header, f"{name} time"))
    if (clock := parse_clock(text)) is None:
        if text:
            log.warning("%s: '%s time' is not a time such as 09:30:00, and is ignored.", header.path, name)
        return None
    moment = Moment(clock, parse_date(header.value(_key(header, f"{name} date"))))
    return None if moment == _UNSET else moment.after(-_zone(header, name))


_ORIENTATIONS = {"HF": "head_in", "FF": "feet_in"}
_ROTATIONS = {"S": "supine", "P": "prone", "DR": "right", "DL": "left"}
# Keys of our own, which STIR skips.
_HISTOGRAMMED, _SINGLES, _HOLDS = "data are histogrammed", "bucket singles rates", "effects held"
_GANTRY_OFFSET = "gantry offset (mm)"
_MOST_BUCKETS = 4096


def read_position(header: Header) -> str | None:
    orientation, rotation = header.word("patient orientation"), header.word("patient rotation")
    if re.fullmatch("(hf|ff)(s|p|dr|dl)", orientation):  # Siemens
        return orientation.upper()
    entry = _code(header, "patient orientation", _ORIENTATIONS)
    side = _code(header, "patient rotation", _ROTATIONS)
    if entry and side:
        return entry + side
    if (entry or "HF") + (side or "S") != "HFS":  # half a position, and the default contradicts it
        key, words = ("patient rotation", _ROTATIONS) if entry else ("patient orientation", _ORIENTATIONS)
        raise header.bad(
            key, 1, f"one of {', '.join(words.values())}, to go with '{rotation or orientation}'"
        )
    return None


def _code(header: Header, key: str, words: dict[str, str]) -> str | None:
    word = header.word(key).replace("-", "")
    codes = {name.replace("_", ""): code for code, name in words.items()}
    if word not in (*codes, "", "other", "unknown"):
        raise header.bad(key, 1, f"one of {', '.join(words.values())} or unknown")
    return codes.get(word)


def count_frames(header: Header) -> int:
    count = max(header.integer("number of time frames", default=1, least=0), 1)
    require_at_most(count, MAX_FRAMES, "time frames")
    return count


def read_frame(header: Header, number: int = 1) -> Frame | None:
    duration = header.positive("image duration (sec)", number)
    start = header.number("image relative start time (sec)", number)
    recorded = (header.positive("image duration from timing tags (msec)", number) or 0) / 1000
    if recorded and abs(recorded - (duration or 0)) > 1:  # the scan was stopped before its preset time
        duration = recorded
    return Frame(start or 0.0, duration) if duration else None


def read_acquisition(header: Header, frame: int = 1) -> Acquisition:
    tracer = read_tracer(header)
    nuclide = find_nuclide(tracer.radionuclide)
    stated = (
        header.positive("radionuclide halflife (sec)")
        or header.positive("isotope gamma halflife (sec)")
        or header.positive("isotope beta halflife (sec)")
    )
    half_life = checked_half_life(stated, tracer.radionuclide, header.path)
    bed = [header.number(f"start {direction} bed position (mm)") for direction in ("horizontal", "vertical")]
    model = find_model(header.value("originating system"))
    resolution, offset = header.positive("energy resolution"), header.numbers(_GANTRY_OFFSET)
    if resolution and resolution < 1:  # STIR writes more for what it does not know
        resolution *= math.sqrt((header.positive("reference energy (in keV)") or 511) / 511)
    else:
        resolution = model.energy_resolution if model else None
    holds = header.value(_HOLDS)
    return Acquisition(
        patient_position=read_position(header),
        frame=read_frame(header, frame),
        half_life=half_life,
        branching_fraction=header.positive("radionuclide branching factor")
        or header.positive("isotope branching factor")
        or (nuclide.positron_fraction if nuclide else None),
        calibration_factor=header.positive("calibration factor"),
        bed_position=None if bed == [None, None] else (bed[0] or 0.0, bed[1] or 0.0),
        histogrammed=header.is_siemens or header.word(_HISTOGRAMMED) == "yes",
        energy_window=read_energy_window(header) or (model.energy_window if model else None),
        energy_resolution=resolution,
        bucket_singles=_bucket_singles(header),
        gantry_offset=(offset[0], offset[1], offset[2]) if len(offset) == 3 else None,
        holds=tuple(re.findall(r"[a-z][a-z ]*", holds.lower())) if holds else None,
        timing=read_timing(header, half_life),
        tracer=tracer,
        patient=read_patient(header),
    )


def read_energy_window(header: Header) -> tuple[float, float] | None:
    low, high = (
        header.positive(f"energy window {end} level (keV)") or header.positive(f"energy window {end} level")
        for end in ("lower", "upper")
    )
    return (low, high) if low and high and low < high else None


def _bucket_singles(header: Header) -> tuple[float, ...] | None:
    count = min(header.integer("number of buckets", default=0, least=0), _MOST_BUCKETS)
    rates = header.numbers(_SINGLES) or [
        header.number("bucket singles rate", n + 1) or 0 for n in range(count)
    ]
    return tuple(rates) if any(rates) and min(rates) >= 0 else None


def position_lines(position: str | None) -> list[str]:
    if position is None:
        return []
    return [
        f"patient orientation := {_ORIENTATIONS.get(position[:2], 'other')}",
        f"patient rotation := {_ROTATIONS.get(position[2:], 'other')}",
    ]


def frame_lines(frames: Sequence[Frame], count: int = 1) -> list[str]:
    lines = [f"number of time frames := {count}"]
    for number, frame in enumerate(frames, 1):
        lines.append(f"image duration (sec) [{number}] := {frame.duration:.12g}")
        lines.append(f"image relative start time (sec) [{number}] := {frame.start:.12g}")
    return lines


def acquisition_lines(acquisition: Acquisition) -> list[str]:
    """The nuclide gets no name, since STIR would prefer its own table to these numbers."""
    horizontal, vertical = acquisition.bed_position or (None, None)
    numbers = {
        "radionuclide halflife (sec) [1]": acquisition.half_life,
        "radionuclide branching factor [1]": acquisition.branching_fraction,
        "calibration factor": acquisition.calibration_factor,
        "start horizontal bed position (mm)": horizontal,
        "start vertical bed position (mm)": vertical,
    }
    if acquisition.energy_window:
        numbers["number of energy windows"] = 1
        numbers["energy window lower level [1]"], numbers["energy window upper level [1]"] = (
            acquisition.energy_window
        )
    lists = {_SINGLES: acquisition.bucket_singles, _GANTRY_OFFSET: acquisition.gantry_offset}
    return [
        *position_lines(acquisition.patient_position),
        *(f"{key} := {{{','.join(f'{each:.7g}' for each in row)}}}" for key, row in lists.items() if row),
        *([] if acquisition.holds is None else [f"{_HOLDS} := {{{', '.join(acquisition.holds)}}}"]),
        *(f"{key} := {value:.12g}" for key, value in numbers.items() if value is not None),
        *([f"{_HISTOGRAMMED} := yes"] if acquisition.histogrammed else []),
        *exam_lines(acquisition.timing, acquisition.tracer, acquisition.patient),
        *frame_lines([acquisition.frame] if acquisition.frame else []),
    ]
