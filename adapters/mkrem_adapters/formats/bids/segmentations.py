"""The segmentations among a data set's derivatives, and the MR image that each was drawn on."""

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from pathlib import Path

from mkrem_adapters.formats.bids.inheritance import name_parts
from mkrem_plugin.errors import InputError

_OWN_SPACES = ("T1w", "individual", "anat", "orig", "native", "fsnative")
_OF_THE_SCAN = ("ses", "task", "acq", "ce", "rec", "run")  # the entities that tell one T1 from another
_OF_THE_KIND = ("atlas", "seg", "desc", "scale", "label")
_FINEST_FIRST = ("aparcaseg", "aseg")
_FREESURFER = ("aparc+aseg.mgz", "aseg.mgz", "gtmseg.mgz", "wmparc.mgz", "aparc.*+aseg.mgz")
_FREESURFER_T1S = ("orig.mgz", "nu.mgz", "T1.mgz", "norm.mgz", "brain.mgz")


@dataclass(frozen=True)
class Segmentation:
    """`drawn_on` is None if the labels have the coordinates of the guide."""

    labels: Path
    drawn_on: Path | None = None


def find_segmentations(
    folders: Sequence[Path], subjects: Collection[str], pick: str | None
) -> dict[str, list[Path]]:
    """By subject, those whose path holds `pick`. All are of one kind, so that a number means one region."""
    found = {
        path: subject
        for folder in folders
        for path, subject in _candidates(folder)
        if subject in subjects and (pick or "").lower() in path.relative_to(folder.parent).as_posix().lower()
    }
    counts = Counter(kind for kind, _ in {(kind_of(path), subject) for path, subject in found.items()})
    best = min(map(kind_of, found), key=lambda kind: (_rank(kind), -counts[kind]), default=None)
    chosen = defaultdict(list)
    for path, subject in found.items():
        if kind_of(path) == best:
            chosen[subject].append(path)
    return chosen


def kind_of(labels: Path) -> str:
    """Such as `aparcaseg`. A bare `dseg` is known only by its pipeline's folder, as in `fmriprep/`."""
    if labels.suffix == ".mgz":
        return labels.stem.replace("+", "")
    entities = name_parts(labels)[0]
    pipeline = next((each.parent.name for each in labels.parents if each.name.startswith("sub-")), "")
    return (
        "_".join(entities[key].replace("+", "") for key in _OF_THE_KIND if key in entities) or f"{pipeline}/"
    )


def segmentation_for(guide: Path, t1s: Sequence[Path], candidates: Sequence[Path]) -> Segmentation:
    """The guide's own, if there is one. `t1s` are all the subject's."""
    labels = min(candidates, key=lambda path: (guide not in _sources(path, t1s), _is_longitudinal(path)))
    sources = t1s if len(t1s) == 1 else _sources(labels, t1s)
    named = sources[0] if len(sources) == 1 and not _is_longitudinal(labels) else None
    # A pipeline may have averaged several T1s, or have moved them to a template of the subject.
    drawn_on = (_pipelines_t1(labels) or named) if labels.suffix == ".mgz" else named or _pipelines_t1(labels)
    if drawn_on is None:
        kind = "longitudinal " * _is_longitudinal(labels)
        raise InputError(
            f"{labels}: nothing tells which image this {kind}segmentation was drawn on. Put that beside it, as "
            "orig.mgz or sub-..._T1w.nii.gz, or pick another with --segmentation."
        )
    return Segmentation(labels, None if drawn_on == guide else drawn_on)


def _candidates(folder: Path) -> Iterator[tuple[Path, str]]:
    """Each with its subject. `folder` holds the output of one pipeline, or a folder for each."""
    for pipeline in ("", "*/"):
        for session, kind in product(("", "ses-*/"), ("anat/", "")):
            for path in sorted(folder.glob(f"{pipeline}sub-*/{session}{kind}sub-*_*dseg.nii*")):
                entities = name_parts(path)[0]
                is_own = entities.get("space", "T1w") in _OWN_SPACES and "tpl" not in entities
                if is_own and path.suffix in (".nii", ".gz"):
                    yield path, entities["sub"]
        for home, run, name in product(("", "sourcedata/freesurfer/"), ("sub-*", "sub-*/ses-*"), _FREESURFER):
            for path in sorted(folder.glob(f"{pipeline}{home}{run}/mri/{name}")):
                own = path.parents[len(Path(run).parts)].name
                yield path, re.split(r"[_.]", own)[0].removeprefix("sub-")


def _rank(kind: str) -> int:
    """Parcels of the cortex come first, and a bare `dseg`, which holds classes of tissue, comes last."""
    known = [_FINEST_FIRST.index(word) for word in kind.split("_") if word in _FINEST_FIRST]
    return min(known, default=len(_FINEST_FIRST) + kind.endswith("/"))


def _is_longitudinal(labels: Path) -> bool:
    run = labels.parent.parent
    return labels.suffix == ".mgz" and (".long." in run.name or (run / "base-tps").exists())


def _sources(labels: Path, t1s: Sequence[Path]) -> list[Path]:
    """The T1s that the segmentation's name leaves possible. One that it names in full is the only one."""
    names = labels.parts[-4:-2] if labels.suffix == ".mgz" else [labels.name]
    entities = name_parts(Path("_".join(part.partition(".")[0] for part in names) + "_dseg"))[0]
    stated = _of_the_scan(entities)
    own = {t1: _of_the_scan(name_parts(t1)[0]) for t1 in t1s}
    return [t1 for t1 in t1s if stated and stated == own[t1]] or [t1 for t1 in t1s if stated <= own[t1]]


def _of_the_scan(entities: dict[str, str]) -> set[tuple[str, str]]:
    return {(key, value.lstrip("0")) for key, value in entities.items() if key in _OF_THE_SCAN}


def _pipelines_t1(labels: Path) -> Path | None:
    found = [
        path for name in (*_FREESURFER_T1S, "sub-*_T1w.nii*") for path in sorted(labels.parent.glob(name))
    ]
    return next((path for path in found if name_parts(path)[0].get("space", "T1w") in _OWN_SPACES), None)
