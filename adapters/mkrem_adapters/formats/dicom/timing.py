"""When a PET series was acquired, and to which time its decay is corrected."""

import logging
import math
from contextlib import suppress
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
from pydicom import Dataset

from mkrem_adapters.formats.dicom.slices import Slice
from mkrem_adapters.formats.dicom.values import first_item, local_time, moment, number, private_text, text
from mkrem_adapters.formats.volume import Frame

log = logging.getLogger(__name__)

GE_SCAN_START = 0x0009100D
HOUR, DAY = 3600, 86_400


def scan_start(header: Dataset) -> datetime | None:
    """Time zero: the series time, unless later processing has overwritten it with its own."""
    stated = (moment(header, name) for name in ("Series", "Acquisition", "DecayCorrection"))
    series, acquired, corrected = stated
    if corrected and decay_correction(header) == "START":  # enhanced PET states the time itself
        return corrected
    if not (series and acquired and series > acquired):
        return series or acquired
    is_ge = text(header, "Manufacturer").upper().startswith("GE")
    if is_ge and (kept := local_time(private_text(header, GE_SCAN_START))):
        return kept
    # The reference time counts from time zero: to the frame's start for GE, and else to its mean activity.
    elapsed = number(header, "FrameReferenceTime") / 1000 - (0 if is_ge else _time_of_mean_activity(header))
    with suppress(OverflowError):
        return acquired - timedelta(seconds=max(round(elapsed), 0))
    return acquired


def _time_of_mean_activity(header: Dataset) -> float:
    """Seconds into a frame, to second order in the decay."""
    duration = number(header, "ActualFrameDuration") / 1000
    half_life = number(tracer_of(header), "RadionuclideHalfLife") or math.inf
    return duration / 2 * (1 - math.log(2) * duration / half_life / 12)


def tracer_of(header: Dataset) -> Dataset:
    return first_item(header, "RadiopharmaceuticalInformationSequence")


def injection_start(header: Dataset) -> float | None:
    """Seconds from time zero. A date that an anonymiser has moved is ignored, and only the clock counts."""
    zero, tracer = scan_start(header), tracer_of(header)
    dated = local_time(text(tracer, "RadiopharmaceuticalStartDateTime"))
    injected = dated or moment(tracer, "RadiopharmaceuticalStart")
    if zero is None or injected is None:
        return None
    seconds = (injected - zero).total_seconds()
    if dated and -30 * DAY < seconds < HOUR:  # long-lived tracers are imaged days later
        return seconds
    return (seconds - HOUR) % DAY - DAY + HOUR


def decay_correction(header: Dataset) -> str | None:
    if stated := text(header, "DecayCorrection").upper():
        return stated
    corrected = moment(header, "DecayCorrection")
    if text(header, "DecayCorrected") == "NO":
        return "NONE"
    if corrected is None:
        return None
    injected = local_time(text(tracer_of(header), "RadiopharmaceuticalStartDateTime"))
    return "ADMIN" if corrected == injected else "START"


def frame_times(stacks: list[tuple[Slice, ...]], header: Dataset, path: Path) -> tuple[Frame, ...]:
    """A frame of several bed positions has the times of the first one acquired."""
    firsts = [earliest(stack) for stack in stacks]
    durations = np.array([piece.duration for piece in firsts])
    if durations.min() <= 0:
        return ()
    if decay_correction(header) == "NONE" and len({piece.acquired for piece in stacks[0]}) > 1:
        log.warning("%s: its slices were acquired at different times, and decay is not corrected.", path)
    acquired = [piece.acquired for piece in firsts if piece.acquired]
    references = np.array([piece.reference_time for piece in firsts])
    if len(set(acquired)) == len(firsts):
        zero = scan_start(header) or acquired[0]
        starts = np.array([(time - zero).total_seconds() for time in acquired])
    elif len(set(references)) == len(firsts):
        # Vendors take a frame's start or its middle as its reference time: use the one that joins the frames.
        starts = min(
            (references, references - durations / 2),
            key=lambda starts: (round(np.abs(np.diff(starts) - durations[:-1]).sum()), abs(starts[0])),
        )
    else:
        return ()
    return tuple(map(Frame, starts.tolist(), durations.tolist()))


def earliest(stack: tuple[Slice, ...]) -> Slice:
    return min(stack, key=lambda piece: piece.acquired or datetime.max)
