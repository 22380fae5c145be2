"""When a PET series was acquired, and to which time its decay is corrected."""

import logging
from datetime import datetime
from pathlib import Path

import numpy as np
from pydicom import Dataset

from mkrem_adapters.formats.dicom.slices import Slice
from mkrem_adapters.formats.dicom.values import first_item, moment, text
from mkrem_adapters.formats.volume import Frame

log = logging.getLogger(__name__)


def scan_start(header: Dataset) -> datetime | None:
    """Time zero: the series time, unless later processing has overwritten it with its own."""
    stated = (moment(header, name) for name in ("Series", "Acquisition", "DecayCorrection"))
    series, acquired, corrected = stated
    if corrected and decay_correction(header) == "START":  # enhanced PET states the time itself
        return corrected
    return min(filter(None, (series, acquired)), default=None)


def decay_correction(header: Dataset) -> str | None:
    if stated := text(header, "DecayCorrection").upper():
        return stated
    corrected = moment(header, "DecayCorrection")
    if text(header, "DecayCorrected") == "NO":
        return "NONE"
    if corrected is None:
        return None
    tracer = first_item(header, "RadiopharmaceuticalInformationSequence")
    return "ADMIN" if corrected == moment(tracer, "RadiopharmaceuticalStart") else "START"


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
