"""Warnings about an image's exam: facts that are unlikely, and facts that a format has no place for."""

import logging
from pathlib import Path

from mkrem_adapters.formats.suv import implausible_facts, is_suv
from mkrem_adapters.formats.volume import Volume

log = logging.getLogger(__name__)


def warn_of_unlikely_facts(volume: Volume, path: Path) -> None:
    """The image is of use without an SUV, so it is not refused."""
    for need in implausible_facts(volume):
        log.warning("%s: an SUV cannot be computed from its header. That needs %s.", path, need)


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
