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
from mkrem_adapters.formats.bids.segmentations import Segmentation, find_segmentations, segmentation_for
from mkrem_plugin.errors import InputError

log = logging.getLogger(__name__)

_IMAGES = [".nii", ".nii.gz"]


@dataclass(frozen=True)
class PetScan:
    """A scan that cannot be run has an `error`. `weight` is in kg."""

    pet: Path
    guide: Path | None = None
    segmentation: Segmentation | None = None
    weight: float | None = None
    error: str = ""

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
    segmentations, scans = find_segmentations(derivatives or [root / "derivatives"], pets, pick), []
    for subject, images in pets.items():
        t1s = [path for path in anatomies.get(subject, []) if name_parts(path)[0].get("part", "mag") == "mag"]
        for pet in images:
            try:
                guide = _nearest(t1s, pet, participants)
                found = (
                    segmentation_for(guide, t1s, segmentations[subject]) if subject in segmentations else None
                )
                scans.append(PetScan(pet, guide, found, participants.weight(pet)))
            except InputError as error:
                scans.append(PetScan(pet, error=str(error)))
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


def _nearest(t1s: Sequence[Path], pet: Path, participants: Participants) -> Path:
    """Of the PET's session, or else the nearest in time; without contrast agent; of the same run; the first."""
    wanted = name_parts(pet)[0]
    if not t1s:
        raise InputError(f"sub-{wanted['sub']} has no T1w image to guide its PET. Add one under anat/.")
    t1s = list(filter(os.path.exists, t1s)) or t1s
    t1s = [t1 for t1 in t1s if _session(t1) == _session(pet)] or t1s
    if len(set(map(_session, t1s))) > 1:
        t1s = _nearest_in_time(t1s, pet, participants)

    def unlikeness(t1: Path) -> tuple[bool, bool]:
        own = name_parts(t1)[0]
        return "ce" in own, own.get("run", "").lstrip("0") != wanted.get("run", "").lstrip("0")

    return min(t1s, key=unlikeness)


def _nearest_in_time(t1s: Sequence[Path], pet: Path, participants: Participants) -> list[Path]:
    """By their dates, or else by the numbers in labels that are otherwise alike, such as M00 and M48."""
    times = {path: date.toordinal() for path in (pet, *t1s) if (date := participants.date(path))}
    labels = {path: re.fullmatch(r"(\D*)(\d+)(\D*)", _session(path)) for path in (pet, *t1s)}
    is_dated = {_session(path) for path in times} >= set(map(_session, t1s)) and pet in times
    if not is_dated:
        is_numbered = len({each and each.group(1, 3) for each in labels.values()}) == 1
        times = {path: int(each[2]) for path, each in labels.items() if each and is_numbered}
    gaps = {t1: abs(times[t1] - times[pet]) for t1 in t1s if t1 in times}
    nearest = [t1 for t1, gap in gaps.items() if gap == min(gaps.values())]
    if not (is_dated or len(set(map(_session, nearest))) == 1):
        raise InputError(
            f"{pet.name}: its session has no T1, and nothing tells which T1 is the nearest in time. "
            "Add `acq_time` to the subject's sessions.tsv, or to each scans.tsv."
        )
    return nearest


def _session(image: Path) -> str:
    return name_parts(image)[0].get("ses", "")
