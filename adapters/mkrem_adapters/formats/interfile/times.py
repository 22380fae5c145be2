"""The keys that give a scan's time, its tracer and its patient. Time zero is the study's time."""

import datetime
import logging
import re
from dataclasses import replace

from mkrem_adapters.formats.clock import HOUR, Moment, is_unentered, parse_clock, parse_date, time_zero
from mkrem_adapters.formats.exam import Patient, Timing, Tracer, corrected_to
from mkrem_adapters.formats.interfile.header import Header, plain
from mkrem_adapters.formats.nuclides import nuclide_name
from mkrem_adapters.formats.units import BECQUERELS
from mkrem_adapters.formats.volume import Volume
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
