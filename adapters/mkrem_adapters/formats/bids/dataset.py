"""A BIDS data set: finding its PET scans, and writing a derivative of it.

`find_scans` pairs each PET image with a T1, with its blood, with the patient's weight from the data set's tables, and
with a segmentation from its derivatives. `Derivative` names the results, and describes them as BIDS asks.
"""

import datetime
import json
import logging
import math
import os
import re
import warnings
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, cached_property
from importlib.metadata import version
from itertools import pairwise, product
from pathlib import Path, PureWindowsPath
from typing import Any
from urllib.parse import quote

from mkrem_adapters.formats.bids.sidecar import (
    DESCRIPTION,
    SOFTWARE,
    WEIGHTS,
    Fields,
    name_parts,
    sidecar_path,
    sidecars_of,
)
from mkrem_adapters.formats.decay import DAY, parse_clock, parse_date
from mkrem_adapters.formats.output import check_writable, staged
from mkrem_adapters.formats.tables import Table, read_text
from mkrem_plugin.errors import InputError

log = logging.getLogger(__name__)

Row = dict[str, str]
_QUERIES: dict[str, dict[str, Any]] = {
    "pet": {"datatype": "pet", "suffix": "pet"},
    "t1w": {"datatype": "anat", "suffix": ["T1w", "UNIT1"]},
}
_LONG_NAMES = {
    "sub": "subject",
    "ses": "session",
    "trc": "tracer",
    "rec": "reconstruction",
    "acq": "acquisition",
    "ce": "ceagent",
}
_SAME_TIME = 60.0  # s


@dataclass(frozen=True)
class Segmentation:
    """A label image, and the MR image that it was drawn on, which is None if that is the guide."""

    labels: Path
    drawn_on: Path | None = None


@dataclass(frozen=True)
class PetScan:
    """A PET image with all that its job needs, or with the `error` that says why not. `weight` is in kg."""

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

    @cached_property
    def sidecar(self) -> Fields:
        return _fields(self.pet, sidecars_of(self.pet))

    def blood(self) -> list[Path]:
        """Its most specific table of each recording. That of another reconstruction of the scan serves too."""
        own = self.entities
        tables = {path: name_parts(path)[0] for path in sorted(self.pet.parent.glob("sub-*_blood.tsv"))}
        fitting = [
            path
            for path, entities in tables.items()
            if all(
                own.get(key) == label for key, label in entities.items() if key not in ("recording", "rec")
            )
        ]
        fitting.sort(key=lambda path: len(tables[path].items() & own.items()))
        return list({tables[path].get("recording"): path for path in fitting}.values())


def find_scans(
    root: Path,
    derivatives: Sequence[Path] | None = (),
    pick: str | None = None,
    filter_file: Path | None = None,
) -> list[PetScan]:
    """Every PET image that the filter lets through.

    Segmentations are sought in `derivatives`, or else in the data set's own folder of them. `None` seeks none.
    """
    layout, participants = _layout(root), Participants(root)
    pets, guides = (_by_subject(layout, name, filter_file) for name in ("pet", "t1w"))
    t1s = _by_subject(layout, "t1w", None) if filter_file else guides  # labels may be drawn on any of them
    if not pets:
        raise InputError(
            f"{filter_file}: it selects no PET image of {root}. Check its labels."
            if filter_file
            else f"{root}: it holds no PET image, such as sub-01/pet/sub-01_pet.nii.gz. Check the path."
        )
    folders = [] if derivatives is None else derivatives or [root / "derivatives"]
    segmentations = find_segmentations(folders, pets, pick)

    def paired(pet: Path, subject: str) -> PetScan:
        if len(twins := [each for each in pets[subject] if name_parts(each) == name_parts(pet)]) > 1:
            raise InputError(f"{twins[0].name} and {twins[1].name} are one scan, by their names. Remove one.")
        guide = _nearest(guides.get(subject, []), pet, participants)
        candidates = segmentations.get(subject)
        labels = segmentation_for(guide, t1s.get(subject, []), candidates) if candidates else None
        return PetScan(pet, guide, labels, participants.weight(pet))

    scans = []
    for subject, images in pets.items():
        for pet in images:
            try:
                scans.append(paired(pet, subject))
            except InputError as error:
                scans.append(PetScan(pet, error=str(error)))
    return scans


def runs_of_one_injection(scans: Sequence[PetScan]) -> dict[str, list[PetScan]]:
    """By their name without the run, the scans that differ only in that and follow one injection in turn."""
    named = defaultdict(list)
    for scan in scans:
        named[re.sub(r"_run-[^_]*", "", scan.name)].append(scan)
    return {name: runs for name, runs in named.items() if len(runs) > 1 and _follow_one_injection(runs)}


def _follow_one_injection(runs: Sequence[PetScan]) -> bool:
    """Whether their frames, counted from the injection, do not overlap, and no clock tells two injections."""
    spans, clocks = [], []
    try:
        for fields in (run.sidecar for run in runs):
            starts, injection = fields.seconds("FrameTimesStart"), fields.time("InjectionStart") or 0.0
            spans.append(
                (starts[0] - injection, starts[-1] + fields.seconds("FrameDuration")[-1] - injection)
            )
            if (clock := parse_clock(fields.text("TimeZero"))) is not None:
                clocks.append(clock + injection)
    except (InputError, IndexError):  # each run's own job says what is wrong with its times
        return False
    return all(one[1] - _SAME_TIME < other[0] for one, other in pairwise(sorted(spans))) and all(
        abs((other - one + DAY / 2) % DAY - DAY / 2) <= _SAME_TIME for one, other in pairwise(clocks)
    )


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


def _query(name: str, filter_file: Path | None) -> dict[str, Any]:
    """As in other BIDS Apps, null asks that an entity is absent, and "*" that it is present."""
    from bids.layout import Query

    def meant(label: Any) -> Any:
        if isinstance(label, list):
            return list(map(meant, label))
        return Query.NONE if label is None else Query.ANY if label == "*" else str(label).rpartition("-")[2]

    stated = Fields.load(filter_file) if filter_file else Fields({name: {}}, Path())
    queries = [stated.value(each) for each in _QUERIES if stated.value(each) is not None]
    if not (queries and all(isinstance(each, dict) for each in queries)):
        raise InputError(
            f'{filter_file}: it must hold a query for "pet" or "t1w", as in {{"pet": {{"tracer": "PIB"}}}}.'
        )
    own = {_LONG_NAMES.get(key, key): meant(label) for key, label in (stated.value(name) or {}).items()}
    return {"extension": [".nii", ".nii.gz"], **_QUERIES[name], **own}


def _by_subject(layout: Any, name: str, filter_file: Path | None) -> dict[str, list[Path]]:
    query = _query(name, filter_file)
    try:
        files = [
            path
            for path in layout.get(return_type="filename", **query)
            if not re.search("_part-(?!mag)", path)
        ]
    except (ValueError, TypeError) as error:
        raise InputError(f"{filter_file}: {str(error).partition(' If you')[0]} Mend the query.") from error
    found: dict[str, list[Path]] = {}
    for path in map(Path, files):
        if subject := name_parts(path)[0].get("sub"):
            found.setdefault(subject, []).append(path)
        else:
            log.warning("%s is left out, as its name does not begin with sub-<label>.", path)
    return found


# The tables of participants, sessions and scans

_KEYS = {"participants": "participant_id", "sessions": "session_id", "scans": "filename"}
_WEIGHTS = ("weight", "body_weight", "bodyweight", "weight_kg")
_HEAVIEST = 500.0  # kg; 999 stands for unknown
_KILOGRAMS = {"kg": 1.0, "kilogram": 1.0, "g": 1e-3, "gram": 1e-3, "lb": 0.45359237, "pound": 0.45359237}


class Participants:
    """`participants.tsv`, and each subject's `sessions.tsv` and `scans.tsv`. All are optional."""

    def __init__(self, root: Path) -> None:
        self._root, self._rows = root, cache(_rows)

    def weight(self, image: Path) -> float | None:
        """In kg: the scan's, or else the session's, or else the subject's. None if its session's sidecars do."""
        of_the_session = [
            path for path in sidecars_of(image) if path == sidecar_path(image) or "ses-" in path.name
        ]
        if _fields(image, of_the_session).amount(*WEIGHTS):
            return None
        for table, rows in self._about(image):
            cells = {
                (column, cell)
                for row in rows
                for column, cell in row.items()
                if column in _WEIGHTS and cell.lower() not in ("", "n/a", "na")
            }
            weights = {self._in_kilograms(cell, column, table) for column, cell in cells}
            if len(weights) > 1:
                log.warning("%s gives several weights for %s, so none is used.", table, image.name)
                return None
            if weights:
                return weights.pop()
        return None

    def date(self, image: Path) -> datetime.date | None:
        stated = [row.get("acq_time", "") for _, rows in self._about(image) for row in rows]
        stated.append(
            _fields(image, [sidecar_path(image)]).text("AcquisitionDateTime", "AcquisitionDate", "ScanDate")
        )
        # BIDS asks for dates to be shifted to before 1925, which a header would mean as unknown.
        for text in stated:
            with suppress(ValueError):
                return datetime.date.fromisoformat(text[:10])
        return next(filter(None, map(parse_date, stated)), None)

    def _about(self, image: Path) -> Iterator[tuple[Path, list[Row]]]:
        """Each table with its rows that hold for the image, the most specific first."""
        entities = name_parts(image)[0]
        subject, session = entities["sub"], entities.get("ses", "")
        folder = self._root / f"sub-{subject}"
        own = f"ses-{session}/sub-{subject}_ses-{session}" if session else f"sub-{subject}"
        for table in dict.fromkeys(folder / f"{name}_scans.tsv" for name in (own, f"sub-{subject}")):
            yield table, self._rows(table).get(_label(image.name), [])
        table = folder / f"sub-{subject}_sessions.tsv"
        yield table, self._rows(table).get(_label(session), [])
        table = self._root / "participants.tsv"
        rows = self._rows(table).get(_label(subject), [])
        yield table, [row for row in rows if not session or _label(_row_session(row)) == _label(session)]
        yield table, [row for row in rows if _row_session(row) in ("", "n/a")]

    def _in_kilograms(self, cell: str, column: str, table: Path) -> float | None:
        sidecars = [table.with_suffix(".json"), self._root / f"{table.stem.rpartition('_')[2]}.json"]
        try:
            unit = _unit(column, [path for path in sidecars if path.is_file()]) or "kg"
            weight = float(cell.replace(",", ".")) * _KILOGRAMS[unit.lower().removesuffix("s")]
        except (KeyError, ValueError, AttributeError):
            weight = math.nan
        if 0 < weight < _HEAVIEST:
            return weight
        log.warning("%s: the weight %r is no patient's in kg, g or lb, and is not used.", table, cell[:40])
        return None


def _fields(image: Path, sidecars: Sequence[Path]) -> Fields:
    """A damaged sidecar is left for the scan's own run to refuse."""
    with suppress(InputError):
        if sidecars:
            return Fields.load(*sidecars)
    return Fields({}, image)


def _rows(table: Path) -> dict[str, list[Row]]:
    """By the subject's or session's label or the file's name, with the columns' names in lower case."""
    if not table.is_file():
        return {}
    key, found = _KEYS[table.stem.rpartition("_")[2]], defaultdict(list)
    if not (content := Table.read(table, lambda cells: key in map(str.lower, cells))):
        log.warning("%s has no column `%s`, so its weights and dates are not used.", table, key)
    for record in content.records() if content else ():
        row = {column.lower(): cell for column, cell in record.items()}
        found[_label(row.get(key, ""))].append(row)
    return found


def _label(cell: str) -> str:
    name = PureWindowsPath(cell).name  # it takes either separator
    label = name.partition(".")[0].removeprefix("sub-").removeprefix("ses-")
    return (label.lstrip("0") or "0") if label.isdecimal() else label  # spreadsheets drop leading zeros


def _row_session(row: Row) -> str:
    return (row.get("session_id") or row.get("session", "")).removeprefix("ses-")


def _unit(column: str, sidecars: list[Path]) -> str | None:
    for path in sidecars:
        for name, description in json.loads(read_text(path)).items():
            if name.lower() == column and description.get("Units"):
                return str(description["Units"])
    return None


# The T1 of a PET image


def _nearest(t1s: Sequence[Path], pet: Path, participants: Participants) -> Path:
    """Of the PET's session, or else the nearest in time; without contrast agent; a T1w; of the same run."""
    wanted = name_parts(pet)[0]
    if not t1s:
        raise InputError(
            f"sub-{wanted['sub']} has no T1w or UNIT1 image for its PET. Add one, or check the filter."
        )
    t1s = list(filter(os.path.exists, t1s)) or t1s
    t1s = [t1 for t1 in t1s if _session(t1) == _session(pet)] or t1s
    if len(set(map(_session, t1s))) > 1:
        t1s = _nearest_in_time(t1s, pet, participants)

    def mismatch(t1: Path) -> tuple[bool, ...]:
        own, suffix = name_parts(t1)
        return (
            "ce" in own,
            suffix != "T1w",
            own.get("run", "").lstrip("0") != wanted.get("run", "").lstrip("0"),
        )

    return min(t1s, key=mismatch)


def _nearest_in_time(t1s: Sequence[Path], pet: Path, participants: Participants) -> list[Path]:
    """By their dates, or else by the numbers in labels that are otherwise alike, such as M00 and M48."""
    times = {path: date.toordinal() for path in (pet, *t1s) if (date := participants.date(path))}
    labels = {path: re.fullmatch(r"(\D*)(\d+)(\D*)", _session(path)) for path in (pet, *t1s)}
    is_dated = {_session(path) for path in times} >= set(map(_session, t1s)) and pet in times
    # BIDS shifts the dates of its tables to before 1925, and those of a sidecar may have been left.
    is_dated &= len({day > datetime.date(1926, 1, 1).toordinal() for day in times.values()}) == 1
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


# Segmentations among the derivatives

_NATIVE_SPACES = ("T1w", "individual", "anat", "orig", "native", "fsnative")
_SCAN_ENTITIES = ("ses", "task", "acq", "ce", "rec", "run")  # the entities that tell one T1 from another
_KIND_ENTITIES = ("atlas", "seg", "desc", "scale", "label")
_FINEST_FIRST = ("aparcaseg", "aseg")
_FREESURFER = ("aparc+aseg.mgz", "aseg.mgz", "gtmseg.mgz", "wmparc.mgz", "aparc.*+aseg.mgz")
_FREESURFER_T1S = ("orig.mgz", "nu.mgz", "T1.mgz", "norm.mgz", "brain.mgz")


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
        "_".join(entities[key].replace("+", "") for key in _KIND_ENTITIES if key in entities)
        or f"{pipeline}/"
    )


def segmentation_for(guide: Path, t1s: Sequence[Path], candidates: Sequence[Path]) -> Segmentation:
    """The guide's own, if there is one. `t1s` are all the subject's."""
    labels = min(candidates, key=lambda path: (guide not in _sources(path, t1s), _is_longitudinal(path)))
    sources = t1s if len(t1s) == 1 else _sources(labels, t1s)
    named = sources[0] if len(sources) == 1 and not _is_longitudinal(labels) else None
    # A pipeline may have averaged several T1s, or have moved them, as to the AC-PC line.
    drawn_on = _pipelines_t1(labels) or named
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
                is_own = entities.get("space", "T1w") in _NATIVE_SPACES and "tpl" not in entities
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
    stated = _scan_entities(entities)
    own = {t1: _scan_entities(name_parts(t1)[0]) for t1 in t1s}
    return [t1 for t1 in t1s if stated and stated == own[t1]] or [t1 for t1 in t1s if stated <= own[t1]]


def _scan_entities(entities: dict[str, str]) -> set[tuple[str, str]]:
    return {(key, value.lstrip("0")) for key, value in entities.items() if key in _SCAN_ENTITIES}


def _pipelines_t1(labels: Path) -> Path | None:
    found = [
        path for name in (*_FREESURFER_T1S, "sub-*_T1w.nii*") for path in sorted(labels.parent.glob(name))
    ]
    own = _scan_entities(name_parts(labels)[0])
    native = [path for path in found if name_parts(path)[0].get("space", "T1w") in _NATIVE_SPACES]
    return min(native, key=lambda path: _scan_entities(name_parts(path)[0]) != own, default=None)


# The derivative that mkrem writes

BIDS_VERSION = "1.10.0"
# BIDS has no names yet for these.
_IGNORED = (
    *("*.html", "*.log", "*.mkrem.json", "*.tfm", "*_regions.tsv", "*_findings.tsv", "*_motion.tsv*"),
    *("*_tacs.*", "*_morph.tsv", "*_kinpar.tsv", "*_mimap.*"),
)
_README = """PET images that mkrem has sharpened and denoised with each subject's T1.

Each image has the voxels of its source. Beside it are its report, its regional values and curves (if
there were regions), its fits and maps (if there was a model), its findings, the T1's registration, and a record of
how it was made. index.html lists every scan with its warnings. regions.tsv and fits.tsv hold the values of all.

This is the work of research software, and is not for diagnosis.
"""


@dataclass(frozen=True)
class Derivative:
    """The BIDS derivative in `folder`, which is made from the data set at `source`. Both are absolute."""

    folder: Path
    source: Path

    def check(self) -> None:
        """Refuse a folder in which it would spoil another data set."""
        inside = (
            self.folder.relative_to(self.source).parts if self.folder.is_relative_to(self.source) else None
        )
        if (
            self.source.is_relative_to(self.folder)
            or inside == ("derivatives",)
            or "".join(inside or ()).startswith("sub-")
        ):
            raise InputError(
                f"{self.folder}: the results need a folder of their own, such as {self.source}/derivatives/mkrem."
            )
        description = self.folder / DESCRIPTION
        check_writable(description)
        if description.exists() and not _is_ours(description):
            raise InputError(
                f"{self.folder}: it holds a data set that mkrem did not make. Name a new folder."
            )

    def path(self, scan: PetScan, ending: str, entities: str = "", name: str | None = None) -> Path:
        """`sub-01/pet/sub-01_pet.nii` gives `sub-01/pet/sub-01`, the `entities`, `_desc-mkrem_` and the `ending`."""
        name, _, earlier = (name or scan.name).partition("_desc-")
        label = earlier + SOFTWARE.capitalize() if earlier else SOFTWARE
        return (
            self.folder / scan.pet.parent.relative_to(self.source) / f"{name}{entities}_desc-{label}_{ending}"
        )

    def describe(self, also_ignored: Sequence[str]) -> None:
        """Write the description, the README and .bidsignore. What a user has added to them is kept."""
        source, path = Fields.load(self.source / DESCRIPTION), self.folder / DESCRIPTION
        link = quote(os.fsencode(Path(os.path.relpath(self.source, self.folder)).as_posix()))
        origin = {"URL": "bids:raw:", "DOI": source.text("DatasetDOI")}
        _update(
            path,
            {
                "Name": (path.exists() and Fields.load(path).text("Name")) or "MR-guided PET, by mkrem",
                "BIDSVersion": BIDS_VERSION,
                "DatasetType": "derivative",
                "DatasetLinks": {"raw": link},
                "SourceDatasets": [{key: value for key, value in origin.items() if value}],
                "GeneratedBy": [{"Name": SOFTWARE, "Version": version("mkrem")}],
            },
        )
        readme, ignore = self.folder / "README", self.folder / ".bidsignore"
        if not readme.exists():
            _write(readme, _README)
        lines = read_text(ignore).splitlines() if ignore.exists() else []
        if lacking := [each for each in (*_IGNORED, *also_ignored) if each not in lines]:
            _write(ignore, "\n".join([*lines, *lacking, ""]))

    def complete_sidecar(self, scan: PetScan, image: Path) -> None:
        sources = [path.relative_to(self.source).as_posix() for path in (scan.pet, scan.guide) if path]
        _update(
            sidecar_path(image),
            {
                "Description": "Sharpened and denoised by MKREM, with the T1 as its guide.",
                "Sources": [f"bids:raw:{source}" for source in sources],
                "SkullStripped": False,
            },
        )


def _is_ours(description: Path) -> bool:
    makers = Fields.load(description).value("GeneratedBy")
    first = makers[0] if isinstance(makers, list) else None
    return isinstance(first, dict) and first.get("Name") == SOFTWARE


def _update(path: Path, fields: Mapping[str, Any]) -> None:
    present = json.loads(path.read_bytes()) if path.exists() else {}
    if (updated := {**present, **fields}) != present:
        _write(path, json.dumps(updated, indent=2) + "\n")


def _write(path: Path, text: str) -> None:
    with staged(path) as scratch:
        scratch.write_text(text, encoding="utf-8")
