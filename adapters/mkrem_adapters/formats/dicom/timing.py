"""When a PET series was acquired, and to which time its decay is corrected. Time zero is the series time."""

from dataclasses import replace
from datetime import datetime, timedelta
from itertools import groupby, pairwise

import numpy as np
from pydicom import Dataset

from mkrem_adapters.formats.clock import DAY, HOUR, Moment, is_unentered
from mkrem_adapters.formats.decay import time_of_mean_activity
from mkrem_adapters.formats.dicom import marks
from mkrem_adapters.formats.dicom.slices import Slice
from mkrem_adapters.formats.dicom.values import (
    local_time,
    moment,
    number,
    parts,
    private_text,
    text,
    tracer_of,
)
from mkrem_adapters.formats.exam import Bed, Frame, Gate, Timing

# Where GE and Siemens keep the time that decay is corrected to, and how the names of these blocks start.
_PRIVATE_STARTS = {0x0009100D: "GEMS", 0x00711022: "SIEMENS"}


def scan_start(header: Dataset, half_life: float | None) -> datetime | None:
    """The series time, unless later processing has overwritten it with its own."""
    series, acquired = (
        moment(header, "Series"),
        moment(header, "FrameAcquisition") or moment(header, "Acquisition"),
    )
    if marks.is_marked(header):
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
    offset, started = marks.scan_start(header), Moment.of(start)
    injection = None
    if injected:
        since = started.seconds_to(injected, half_life=half_life, latest=_latest(header))
        is_midnight = injected.clock == 0 and not marks.is_marked(header)
        dose = number(tracer_of(header), "RadionuclideTotalDose")
        injection = None if is_unentered(is_midnight, since, dose, half_life) else offset + since
    timing = Timing() if marks.is_unknown(header, marks.CLOCK) else started.after(-offset).as_time_zero()
    return replace(timing, scan_start=offset, injection=injection, is_corrected=is_corrected)


def injection_time(header: Dataset) -> Moment | None:
    tracer = tracer_of(header)
    zone = text(header, "TimezoneOffsetFromUTC")
    if dated := local_time(text(tracer, "RadiopharmaceuticalStartDateTime"), zone):
        return Moment.of(dated)
    clock = moment(tracer, "RadiopharmaceuticalStart")
    return Moment(Moment.of(clock).clock) if clock else None


def decay_correction(header: Dataset) -> str | None:
    if marks.is_unknown(header, marks.DECAY):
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
    is_dated = marks.is_marked(header) and text(tracer_of(header), "RadiopharmaceuticalStartDateTime")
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
