"""`mkrem bids`: each PET scan of a data set becomes a row of a cohort."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from mkrem_adapters.cohort import overview, workers
from mkrem_adapters.cohort.batch import check_defaults, for_every_row, run_rows
from mkrem_adapters.cohort.rows import Row
from mkrem_adapters.cohort.subject import remove_leftovers
from mkrem_adapters.cohort.versions import refuse_other_versions, require_one_version
from mkrem_adapters.formats.bids.derivative import Derivative
from mkrem_adapters.formats.bids.layout import PetScan, find_scans
from mkrem_adapters.options.batch import BidsOptions
from mkrem_adapters.options.declaration import flag
from mkrem_adapters.options.enhance import EnhanceOptions
from mkrem_adapters.report import Subject, write_index
from mkrem_adapters.runs import provenance
from mkrem_adapters.runs.log import Progress, silent
from mkrem_plugin.errors import InputError

log = logging.getLogger(__name__)

_IDS = {"sub": "participant_id", "ses": "session_id"}
_COLUMNS = {"trc": "tracer", "rec": "reconstruction", "acq": "acquisition"}
_ALIKE_IN_A_GROUP = ("iterations", "label_prior", "reference", "register")
_MOST_NAMED = 8


def run_bids(options: BidsOptions, progress: Progress = silent) -> list[Subject]:
    """The outcome of each scan that was asked for. The group's tables also hold those that were done before."""
    derivative = Derivative(options.output.resolve(), options.dataset.resolve())
    scans = find_scans(derivative.source, options.derivatives, options.segmentation)
    derivative.check()
    overview.check_overview(derivative.folder, [])
    chosen, defaults = _chosen(scans, options), {"register": options.register, **for_every_row(options)}
    check_defaults(defaults, [EnhanceOptions])
    rows = {scan: _row(scan, derivative, defaults) for scan in scans}
    if options.level == "group":
        rows, outcomes = {scan: rows[scan] for scan in chosen}, {}
    else:
        outcomes = _run_participants(chosen, rows, derivative, options, progress)
    subjects = [outcomes.get(scan) or _as_left(row) for scan, row in rows.items()]
    if options.level == "group":
        _check_group(subjects, derivative)
    done = {scan: subject.image for scan, subject in zip(rows, subjects, strict=True) if subject.image}
    require_one_version(done.values())
    _warn_of_unlike_options([subject for subject in subjects if subject.image])
    for scan in chosen:
        if scan in done:
            derivative.complete_sidecar(scan, done[scan])
    overview.write_overview(derivative.folder, list(rows.values()), subjects)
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
    derivative.describe([f"/{name}" for name in overview.FILES])
    asked = [rows[scan] for scan in chosen]
    subjects = run_rows(asked, options, progress, lambda so_far: write_index(derivative.folder, so_far))
    for folder in {row.options.output.parent for row in asked if row.options}:
        remove_leftovers(folder)
    return dict(zip(chosen, subjects, strict=True))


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
    if scan.guide is None:
        return replace(
            row, error=f"sub-{scan.entities['sub']} has no T1w image to guide its PET. Add one under anat/."
        )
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


def _as_left(row: Row) -> Subject:
    """As an earlier run left it."""
    if row.options is None:
        return Subject(row.id, "failed", error=row.error, facts=row.facts)
    if not (row.options.output.exists() and provenance.beside(row.options.output).exists()):
        return Subject(row.id, "waiting", facts=row.facts)
    warnings = provenance.FORMAT.read(provenance.beside(row.options.output)).get("warnings", [])
    return Subject(row.id, "done", row.options.output, row.options.report, warnings, facts=row.facts)


def _check_group(subjects: Sequence[Subject], derivative: Derivative) -> None:
    lacking = [subject.id for subject in subjects if subject.status != "done"]
    if len(lacking) == len(subjects):
        raise InputError(
            f"{derivative.folder}: it holds no finished scan. Run the level `participant` first."
        )
    if lacking:
        log.warning("These scans are not finished, and are left out of the tables: %s.", _listed(lacking))


def _warn_of_unlike_options(subjects: Sequence[Subject]) -> None:
    """Participants may have been run one by one, with other flags."""
    records = {
        each.id: provenance.FORMAT.read(provenance.beside(each.image)) for each in subjects if each.image
    }
    for name in _ALIKE_IN_A_GROUP:
        examples = {
            str(record["options"].get(name)): scan
            for scan, record in records.items()
            if name not in ("label_prior", "reference") or record["options"].get("labels")
        }
        if len(examples) > 1:
            log.warning(
                "%s and %s were run with a different %s, so their numbers do not compare. Run all again.",
                *list(examples.values())[:2],
                flag(name),
            )


def _listed(names: Sequence[str]) -> str:
    more = f", and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
    return ", ".join(names[:_MOST_NAMED]) + more
