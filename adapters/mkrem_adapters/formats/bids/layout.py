"""A BIDS data set: its PET scans, each with a T1 and, if the derivatives hold one, a segmentation."""

import logging
import os
import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mkrem_adapters.formats.bids.inheritance import DESCRIPTION, name_parts
from mkrem_adapters.formats.bids.participants import Participants
from mkrem_adapters.formats.bids.segmentations import Segmentation, find_segmentation
from mkrem_plugin.errors import InputError

log = logging.getLogger(__name__)

_IMAGES = [".nii", ".nii.gz"]


@dataclass(frozen=True)
class PetScan:
    """`guide` is None if the subject has no T1. `weight` is in kg."""

    pet: Path
    guide: Path | None
    segmentation: Segmentation | None
    weight: float | None

    @property
    def entities(self) -> dict[str, str]:
        return name_parts(self.pet)[0]

    @property
    def name(self) -> str:
        """Such as `sub-01_ses-baseline_trc-FDG`."""
        return self.pet.name.rpartition("_")[0]


def find_scans(root: Path, derivatives: Sequence[Path] = (), pick: str | None = None) -> list[PetScan]:
    """Every PET image. Segmentations are sought in `derivatives`, or else in the data set's own folder of them."""
    layout, participants = _layout(root), Participants(root)
    pets, anatomies = (_by_subject(layout, *kind) for kind in (("pet", "pet"), ("anat", "T1w")))
    if not pets:
        raise InputError(
            f"{root}: it holds no PET image, such as sub-01/pet/sub-01_pet.nii.gz. Check the path."
        )
    scans = []
    for subject, images in pets.items():
        t1s = [path for path in anatomies.get(subject, []) if name_parts(path)[0].get("part", "mag") == "mag"]
        for pet in images:
            guide = _nearest(t1s, pet, participants)
            found = (
                find_segmentation(derivatives or [root / "derivatives"], guide, t1s, pick) if guide else None
            )
            scans.append(
                PetScan(pet, guide, found, participants.weight(subject, name_parts(pet)[0].get("ses")))
            )
    return scans


def _layout(root: Path) -> Any:
    try:
        from bids import BIDSLayout, BIDSLayoutIndexer
    except ImportError as error:
        raise InputError(
            "`mkrem bids` needs PyBIDS. In mkrem's checkout, run: pip install '.[bids]'"
        ) from error
    if not (root / DESCRIPTION).is_file():
        raise InputError(
            f"{root}: it has no {DESCRIPTION}, so it is not a BIDS data set. Name its top folder."
        )
    # PyBIDS's own check would drop a misnamed scan in silence. The images' readers see to the sidecars.
    ignored = [re.compile(r"^/(?!sub-)[^/]"), re.compile(r"/\.")]
    indexer = BIDSLayoutIndexer(validate=False, index_metadata=False, ignore=ignored)
    try:
        with warnings.catch_warnings(action="ignore"):
            return BIDSLayout(root, validate=False, indexer=indexer)
    except (OSError, ValueError) as error:
        raise InputError(
            f"{root}: the data set cannot be read ({error}). Run the BIDS validator on it."
        ) from error


def _by_subject(layout: Any, datatype: str, suffix: str) -> dict[str, list[Path]]:
    files = layout.get(datatype=datatype, suffix=suffix, extension=_IMAGES, return_type="filename")
    found: dict[str, list[Path]] = {}
    for path in map(Path, files):
        if subject := name_parts(path)[0].get("sub"):
            found.setdefault(subject, []).append(path)
        else:
            log.warning("%s is left out, as its name does not begin with sub-<label>.", path)
    return found


def _nearest(t1s: Sequence[Path], pet: Path, participants: Participants) -> Path | None:
    """Of the PET's session, or else the nearest in time; without contrast agent; of the same run; the first."""
    wanted = name_parts(pet)[0]

    def distance(t1: Path) -> tuple[Any, ...]:
        own = name_parts(t1)[0]
        sessions = wanted.get("ses"), own.get("ses")
        is_other_run = own.get("run", "").lstrip("0") != wanted.get("run", "").lstrip("0")
        days = participants.days_between(wanted["sub"], *sessions)
        return not os.path.exists(t1), sessions[0] != sessions[1], days, "ce" in own, is_other_run  # noqa: PTH110

    return min(t1s, key=distance, default=None)
