"""`mkrem bids`: each PET scan of a data set becomes a row of a cohort, and the results a BIDS derivative.

Participants may be run apart. The group's tables join the scans whose records are current and were run alike.
"""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from mkrem_adapters.cohort import batch, workers
from mkrem_adapters.cohort.rows import Row
from mkrem_adapters.cohort.subject import refuse_other_versions, remove_leftovers, require_one_version
from mkrem_adapters.formats.bids.dataset import Derivative, PetScan, find_scans, kind_of
from mkrem_adapters.formats.output import without_absolute_paths
from mkrem_adapters.options.batch import BidsOptions
from mkrem_adapters.options.declaration import flag
from mkrem_adapters.options.guided import EnhanceOptions
from mkrem_adapters.report import Subject, write_index
from mkrem_adapters.runs import provenance
from mkrem_adapters.runs.inputs import sha256
from mkrem_adapters.runs.log import Progress, silent
from mkrem_adapters.runs.repeat import hashes_in_new_places
from mkrem_plugin.errors import InputError

log = logging.getLogger(__name__)

_IDS = {"sub": "participant_id", "ses": "session_id"}
_COLUMNS = {"trc": "tracer", "rec": "reconstruction", "acq": "acquisition"}
_ALIKE_IN_A_GROUP = ("iterations", "fwhm", "register", "motion", "suv")
_FAILED = ".failed.log"
_MOST_NAMED = 8


def run_bids(options: BidsOptions, progress: Progress = silent) -> list[Subject]:
    """The outcome of each scan that was asked for. The group's tables also hold those that were done before."""
    derivative = Derivative(options.output.resolve(), options.dataset.resolve())
    scans = find_scans(derivative.source, options.derivatives, options.segmentation)
    derivative.check()
    chosen, defaults = _chosen(scans, options), batch.for_every_row(options)
    batch.check_defaults(defaults, [EnhanceOptions])
    rows = {scan: _row(scan, derivative, defaults) for scan in scans}
    batch.check_overview(derivative.folder, list(rows.values()))
    if options.level == "group":
        rows, outcomes = {scan: rows[scan] for scan in chosen}, {}
    else:
        outcomes = _run_participants(chosen, rows, derivative, options, progress)
    left = {
        scan: (row, outcomes[scan]) if scan in outcomes else _earlier_outcome(row)
        for scan, row in rows.items()
    }
    rows, subjects = {scan: row for scan, (row, _) in left.items()}, [subject for _, subject in left.values()]
    require_one_version(subject.image for subject in subjects if subject.image)
    if options.level == "group":
        _check_group(subjects, derivative)
    subjects = _alike(subjects, list(outcomes.values()))
    done = {scan: subject.image for scan, subject in zip(rows, subjects, strict=True) if subject.image}
    for scan in chosen:
        if scan in done:
            derivative.complete_sidecar(scan, done[scan])
    batch.write_overview(derivative.folder, list(rows.values()), subjects)
    log.info("Open %s", options.output / "index.html")
    return list(outcomes.values())


def _run_participants(
    chosen: Sequence[PetScan],
    rows: Mapping[PetScan, Row],
    derivative: Derivative,
    options: BidsOptions,
    progress: Progress,
) -> dict[PetScan, Subject]:
    workers.require_dask()
    if all(rows[scan].error for scan in chosen):
        raise InputError(f"{options.dataset}: no scan can be run. {chosen[0].name}: {rows[chosen[0]].error}")
    _check_segmentations([scan for scan in chosen if scan.guide], options)
    refuse_other_versions((row.options.output for row in rows.values() if row.options), "OUTPUT")
    derivative.describe([f"/{name}" for name in batch.FILES])
    asked = [rows[scan] for scan in chosen]
    subjects = batch.run_rows(asked, options, progress, lambda so_far: write_index(derivative.folder, so_far))
    for folder in {row.options.output.parent for row in asked if row.options}:
        remove_leftovers(folder)
    for row, subject in zip(asked, subjects, strict=True):
        if row.options:
            _note_outcome(subject, row.options.output)
    return dict(zip(chosen, subjects, strict=True))


def _note_outcome(subject: Subject, image: Path) -> None:
    """A run that fails leaves the image of an earlier one, which the group must not take for its result."""
    note = provenance.beside(image, _FAILED)
    if subject.has_failed and image.exists():
        note.write_text(without_absolute_paths(subject.error, note.parent), "utf-8", "backslashreplace")
    else:
        note.unlink(missing_ok=True)


def _chosen(scans: Sequence[PetScan], options: BidsOptions) -> list[PetScan]:
    chosen = list(scans)
    for key, words in {"sub": options.participant_label, "ses": options.session_label}.items():
        labels = {part.removeprefix(f"{key}-") for word in words for part in word.replace(",", " ").split()}
        known = sorted({scan.entities[key] for scan in chosen if key in scan.entities})
        if unknown := sorted(labels.difference(known)):
            raise InputError(
                f"{options.dataset}: there is no PET image of {key}-{unknown[0][:80]}. "
                f"Those with one are: {_listed(known) or 'none'}."
            )
        chosen = [scan for scan in chosen if not labels or scan.entities.get(key) in labels]
    return chosen


def _row(scan: PetScan, derivative: Derivative, defaults: Mapping[str, Any]) -> Row:
    facts = {
        _IDS.get(key) or _COLUMNS.get(key, key): f"{key}-{label}" if key in _IDS else label
        for key, label in scan.entities.items()
    }
    row = Row(scan.name, facts, job=EnhanceOptions)
    if scan.error:
        return replace(row, error=scan.error)
    values = {
        **defaults,
        "pet": scan.pet,
        "guide": scan.guide,
        "body_weight": scan.weight,
        "output": derivative.path(scan, "pet.nii.gz"),
        "report": derivative.path(scan, "report.html"),
        "findings_output": derivative.path(scan, "findings.tsv"),
    }
    if values.get("motion") == "auto":
        values |= {"motion_output": derivative.path(scan, "motion.tsv")}
    if scan.segmentation:
        values |= {"labels": scan.segmentation.labels, "labels_mr": scan.segmentation.drawn_on}
        values |= {"regions_output": derivative.path(scan, "regions.tsv")}
    else:
        values |= {"reference": None, "label_names": None}
    try:
        return replace(row, options=EnhanceOptions.parse(values))
    except InputError as error:
        return replace(row, error=str(error))


def _check_segmentations(scans: Sequence[PetScan], options: BidsOptions) -> None:
    lacking = [scan.name for scan in scans if not scan.segmentation]
    remedy = "Name the folder that holds them with --derivatives."
    if len(lacking) < len(scans):
        if lacking:
            log.warning("These scans have no segmentation, and so no regional values: %s.", _listed(lacking))
    elif options.named & {"derivatives", "segmentation", "reference", "label_names"}:
        named = f" with {options.segmentation!r} in its path" if options.segmentation else ""
        raise InputError(
            f"{options.dataset}: no segmentation{named} was found in the T1's coordinates. {remedy}"
        )
    else:
        log.warning("No segmentations were found, so there are no regional values. %s", remedy)


def _earlier_outcome(row: Row) -> tuple[Row, Subject]:
    """The outcome that an earlier run left, and the row with the tables of that run."""
    if row.options is None:
        return row, Subject(row.id, "failed", error=row.error, facts=row.facts)
    image, report = row.options.output, row.options.report
    waiting = Subject(row.id, "waiting", facts=row.facts)
    if (note := provenance.beside(image, _FAILED)).exists():
        return row, replace(waiting, status="failed", error=note.read_text("utf-8"))
    if not (image.exists() and provenance.beside(image).exists()):
        return row, waiting
    record = provenance.read(provenance.beside(image))
    # The data set may have been moved since, and the results with it or without it.
    hashes = hashes_in_new_places(record, record["options"] | row.options.to_dict())
    if any(Path(path).is_file() and sha256(Path(path)) != digest for path, digest in hashes.items()):
        return row, replace(waiting, warnings=["Its files have changed since it was run."])
    if table := record["options"].get("regions_output"):  # this run need not know where the labels are
        row = replace(row, options=replace(row.options, regions_output=image.with_name(Path(table).name)))
    return row, Subject(row.id, "done", image, report, record.get("warnings", []), facts=row.facts)


def _check_group(subjects: Sequence[Subject], derivative: Derivative) -> None:
    lacking = [subject.id for subject in subjects if subject.status != "done"]
    if len(lacking) == len(subjects):
        raise InputError(
            f"{derivative.folder}: it holds no finished scan. Run the level `participant` first."
        )
    if lacking:
        log.warning("These scans are not finished, and are left out of the tables: %s.", _listed(lacking))


def _alike(subjects: Sequence[Subject], just_run: Sequence[Subject]) -> list[Subject]:
    """Participants may have been run one by one, with other flags. Those unlike the latest must wait."""
    choices = {each.id: _choices(each.image) for each in subjects if each.image}
    firsts: dict[str, tuple[str, Any]] = {}
    unlike = {}
    for scan in dict.fromkeys([*(each.id for each in just_run if each.image), *choices]):
        for name, value in choices[scan].items():
            other, usual = firsts.setdefault(name, (scan, value))
            if value != usual:
                unlike[scan] = (
                    f"{scan} and {other} were run with a different {flag(name)}, and do not compare."
                )
    for cause in unlike.values():
        if not just_run:
            raise InputError(f"{cause} Run all with the same flags, or join some with --participant-label.")
        log.warning("%s The first is left out of the tables until it is run again.", cause)
    return [
        Subject(each.id, "waiting", warnings=[unlike[each.id]], facts=each.facts)
        if each.id in unlike
        else each
        for each in subjects
    ]


def _choices(image: Path) -> dict[str, Any]:
    """What a scan was run with, of all that a flag sets for the whole data set."""
    record = provenance.read(provenance.beside(image))
    options = record["options"]
    choices = {name: options.get(name) for name in _ALIKE_IN_A_GROUP}
    choices["settings"] = [file["sha256"] for file in record["inputs"].get("settings", [])]
    if labels := options.get("labels"):
        choices["segmentation"] = kind_of(Path(labels))
        choices |= {name: options.get(name) for name in ("reference", "label_prior")}
    return choices


def _listed(names: Sequence[str]) -> str:
    more = f", and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
    return ", ".join(names[:_MOST_NAMED]) + more
