"""Warnings about an image's exam: facts that are unlikely, and facts that a format has no place for."""

import logging
from collections.abc import Iterator
from pathlib import Path

from mkrem_adapters.formats.nuclides import nuclide_in_other_unit
from mkrem_adapters.formats.suv import is_suv
from mkrem_adapters.formats.volume import Volume

log = logging.getLogger(__name__)

_MOST_HALF_LIVES = 8  # between the injection and the scan
_MOST_DOSE = 2e10  # Bq


def warn_of_unlikely_facts(volume: Volume, path: Path) -> None:
    """Each is taken as it is stated, since the image is of use without an SUV."""
    for doubt in _doubts(volume):
        log.warning("%s: %s. An SUV from it may be wrong.", path, doubt)


def warn_of_own_fields(volume: Volume, path: Path, kind: str) -> None:
    """For NIfTI and Interfile, which `kind` names."""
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


def _doubts(volume: Volume) -> Iterator[str]:
    timing, half_life, dose = volume.timing, volume.half_life, volume.tracer.dose
    if half_life and (meant := nuclide_in_other_unit(half_life)):
        yield f"its half-life is taken as {half_life:g} seconds, but that is {meant[0].name}'s in {meant[1]}"
    elif timing.injection is not None:
        start = volume.frames[0].start if volume.frames else timing.scan_start
        end = max((frame.start + frame.duration for frame in volume.frames), default=None)
        if half_life and start - timing.injection > _MOST_HALF_LIVES * half_life:
            yield (
                f"the injection is {(start - timing.injection) / half_life:.0f} half-lives before the first frame. "
                "Check both times, and their time zones"
            )
        elif end is not None and timing.injection >= end:
            yield "the injection comes after the last frame. Check both times, and their time zones"
    if dose and dose > _MOST_DOSE:
        yield f"its dose is {dose / 1e6:.4g} MBq. Check the dose's unit"
