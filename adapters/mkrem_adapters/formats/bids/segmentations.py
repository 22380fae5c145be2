"""A subject's segmentation among a data set's derivatives, and the MR image that it was drawn on."""

import glob
import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from mkrem_adapters.formats.bids.inheritance import name_parts

log = logging.getLogger(__name__)

_OWN_SPACES = ("T1w", "individual", "anat", "orig", "native", "fsnative")
_OF_THE_SCAN = ("ses", "task", "acq", "ce", "rec", "run")  # the entities that tell one T1 from another
_FINEST_FIRST = ("aparcaseg", "aparc+aseg", "aseg")
_FREESURFER = ("aparc+aseg.mgz", "aseg.mgz", "gtmseg.mgz", "wmparc.mgz", "aparc.*+aseg.mgz")


@dataclass(frozen=True)
class Segmentation:
    """`drawn_on` is None if the labels have the coordinates of the guide."""

    labels: Path
    drawn_on: Path | None = None


def find_segmentation(
    folders: Sequence[Path], guide: Path, t1s: Sequence[Path], pick: str | None
) -> Segmentation | None:
    """The finest kind whose path holds `pick`, and of that kind the guide's own. `t1s` are all the subject's."""
    found = [
        path
        for folder in folders
        for path in _candidates(folder, name_parts(guide)[0]["sub"])
        if (pick or "").lower() in path.relative_to(folder.parent).as_posix().lower()
    ]
    if not found:
        return None
    labels = min(found, key=lambda path: (_rank(path), guide not in _sources(path, t1s)))
    if len(t1s) == 1:
        return Segmentation(labels)
    sources = _sources(labels, t1s)
    # A pipeline that was given several T1s segments an average of them, in coordinates of its own.
    drawn_on = sources[0] if len(sources) == 1 else _pipelines_t1(labels)
    if drawn_on is None:
        drawn_on = guide if guide in sources or not sources else sources[0]
        log.warning("%s does not say which T1 it was drawn on. It is taken to fit %s.", labels, drawn_on.name)
    return Segmentation(labels, None if drawn_on == guide else drawn_on)


def _candidates(folder: Path, subject: str) -> Iterator[Path]:
    """`folder` holds the output of one pipeline, or a folder for each."""
    own = f"sub-{glob.escape(subject)}"
    for pipeline in ("", "*/"):
        for session in ("", "ses-*/"):
            for kind in ("anat/", ""):
                for path in sorted(folder.glob(f"{pipeline}{own}/{session}{kind}{own}_*dseg.nii*")):
                    if name_parts(path)[0].get("space", "T1w") in _OWN_SPACES and path.suffix in (
                        ".nii",
                        ".gz",
                    ):
                        yield path
        for home in ("", "sourcedata/freesurfer/"):
            for run in (own, f"{own}_*", f"{own}/ses-*"):
                for name in _FREESURFER:
                    yield from sorted(folder.glob(f"{pipeline}{home}{run}/mri/{name}"))


def _rank(labels: Path) -> int:
    """Parcels of the cortex come first, and a bare `dseg`, which holds classes of tissue, comes last."""
    entities = name_parts(labels)[0]
    kinds = (
        [labels.stem] if labels.suffix == ".mgz" else [entities.get(key) for key in ("atlas", "seg", "desc")]
    )
    known = [_FINEST_FIRST.index(kind) for kind in kinds if kind in _FINEST_FIRST]
    return min(known, default=len(_FINEST_FIRST) + (not any(kinds)))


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
    found = [*labels.parent.glob("orig.mgz"), *sorted(labels.parent.glob("sub-*_T1w.nii*"))]
    return next((path for path in found if name_parts(path)[0].get("space", "T1w") in _OWN_SPACES), None)
