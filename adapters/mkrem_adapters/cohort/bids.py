"""`mkrem bids`: each PET scan of a data set becomes a row of a cohort, and the results a BIDS derivative.

Participants may be run apart. The group's tables join the scans whose records are current and were run alike.
The runs of one injection are enhanced one by one, and their curves are then fitted as one.
"""

import glob
import logging
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from mkrem_adapters.alignment.atlas import find_atlas
from mkrem_adapters.cohort import batch, workers
from mkrem_adapters.cohort.rows import Row, without_regions
from mkrem_adapters.cohort.subject import (
    has_read_all,
    refuse_other_versions,
    remove_leftovers,
    require_one_version,
)
from mkrem_adapters.formats.bids.dataset import (
    Derivative,
    PetScan,
    find_scans,
    kind_of,
    runs_of_one_injection,
)
from mkrem_adapters.formats.bids.sidecar import name_parts
from mkrem_adapters.formats.curves import read_curves
from mkrem_adapters.formats.output import without_absolute_paths
from mkrem_adapters.formats.tables import write_table
from mkrem_adapters.jobs.fit import run_fit
from mkrem_adapters.options.batch import BidsOptions
from mkrem_adapters.options.declaration import flag
from mkrem_adapters.options.guided import EnhanceOptions, GuidedOptions
from mkrem_adapters.options.regions import CurveOptions, FitOptions
from mkrem_adapters.report import Subject
from mkrem_adapters.runs import provenance
from mkrem_adapters.runs.inputs import sha256
from mkrem_adapters.runs.log import Progress, silent
from mkrem_adapters.runs.repeat import hashes_in_new_places
from mkrem_plugin.errors import InputError

log = logging.getLogger(__name__)

_IDS = {"sub": "participant_id", "ses": "session_id"}
_COLUMNS = {"trc": "tracer", "rec": "reconstruction", "acq": "acquisition"}
_ALIKE_IN_A_GROUP = ("iterations", "fwhm", "register", "motion", "suv")
_OF_THE_FIT = ("model", "window", "k2_prime", "t_star", "blood_volume")
_FAILED = ".failed.log"
_MOST_NAMED = 8


def run_bids(options: BidsOptions, progress: Progress = silent) -> list[Subject]:
    """The outcome of each scan that was asked for. The group's tables also hold those that were done before."""
    derivative = Derivative(options.output.resolve(), options.dataset.resolve())
    derivatives = None if options.atlas else options.derivatives
    scans = find_scans(derivative.source, derivatives, options.segmentation, options.bids_filter_file)
    derivative.check()
    chosen, injections = _chosen(scans, options), runs_of_one_injection(scans)
    batch.check_defaults(batch.for_every_row(options), [EnhanceOptions])
    joined = {run for runs in injections.values() for run in runs}
    rows = {scan: _row(scan, derivative, options, is_joined=scan in joined) for scan in scans}
    batch.check_overview(derivative.folder, list(rows.values()))
    if options.level == "group":
        rows, outcomes = {scan: rows[scan] for scan in chosen}, {}
    else:
        outcomes = _run_participants(
            {scan: rows[scan] for scan in chosen}, rows, derivative, options, progress
        )
        for name, runs in injections.items():
            outcomes |= _fit_runs(name, runs, rows, outcomes, derivative, options)
        for scan, subject in outcomes.items():
            _note_outcome(subject, derivative.path(scan, "pet.nii.gz"))
    _write_group(rows, outcomes, injections, derivative, is_group=options.level == "group")
    log.info("Open %s", options.output / "index.html")
    return list(outcomes.values())


def _run_participants(
    asked: Mapping[PetScan, Row],
    rows: Mapping[PetScan, Row],
    derivative: Derivative,
    options: BidsOptions,
    progress: Progress,
) -> dict[PetScan, Subject]:
    workers.require_dask()
    if options.atlas:
        find_atlas(options.atlas, options.template)  # it is fetched once, and not by every worker
    elif guided := [scan for scan in asked if scan.guide]:
        _check_segmentations(guided, options)
    if all(row.error for row in asked.values()):
        first = next(iter(asked.values()))
        raise InputError(f"{options.dataset}: no scan can be run. {first.id}: {first.error}")
    refuse_other_versions((row.options.output for row in rows.values() if row.options), "OUTPUT")
    derivative.describe([f"/{name}" for name in batch.FILES])
    subjects = batch.run_rows(list(asked.values()), options, progress, derivative.folder)
    for (scan, row), subject in zip(asked.items(), subjects, strict=True):
        if row.options:
            remove_leftovers(row.options.output.parent)
        if row.options and subject.image:
            derivative.complete_sidecar(scan, subject.image)
            _complete_tables(scan, row.options, derivative)
    return dict(zip(asked, subjects, strict=True))


def _complete_tables(scan: PetScan, options: GuidedOptions, derivative: Derivative) -> None:
    """Add the regions' volumes as PETPrep names them, and delete the tables of an earlier segmentation or model."""
    kept = {options.fits_path}
    if path := options.curves_output:
        curves, volumes = read_curves(path), path.with_name(path.name.replace("_tacs.", "_morph."))
        assert curves.labels is not None and curves.volumes is not None  # noqa: PT018
        regions = zip(curves.labels, curves.names, 1000 * curves.volumes, strict=True)
        write_table(
            volumes, [dict(zip(("index", "name", "volume-mm3"), each, strict=True)) for each in regions]
        )
        kept |= {path, path.with_suffix(".json"), volumes}
    for earlier in {
        *_written(derivative, scan, "_seg-"),
        *_written(derivative, scan, "_model-", "kinpar.tsv"),
    } - kept:
        earlier.unlink()


def _written(
    derivative: Derivative, scan: PetScan, entity: str, ending: str = "*", name: str | None = None
) -> list[Path]:
    """The files of a scan whose names have this entity, with any label."""
    path = derivative.path(scan, ending, f"{entity}*", name)
    return sorted(path.parent.glob(glob.escape(path.name).replace("[*]", "*")))


def _fit_runs(
    name: str,
    runs: Sequence[PetScan],
    rows: Mapping[PetScan, Row],
    outcomes: Mapping[PetScan, Subject],
    derivative: Derivative,
    options: BidsOptions,
) -> dict[PetScan, Subject]:
    """Fit the joined curves of one injection. If that cannot be done, its runs have failed, and are returned."""
    if runs[0] not in outcomes:
        return {}
    for earlier in _written(derivative, runs[0], "_model-", "kinpar.tsv*", name):
        earlier.unlink()
    curves = [getattr(rows[run].options, "curves_output", None) for run in runs]
    if not ((options.model or options.window) and any(curves)):
        return {}
    values = {key: value for key, value in options.as_given().items() if key in CurveOptions.declared()}
    values.pop("pool", None)  # the curves have the pools already
    output = derivative.path(runs[0], "kinpar.tsv", f"_model-{_as_label(options.model or 'suvr')}", name)
    try:
        if failed := [run.name for run in runs if outcomes[run].has_failed]:
            raise InputError(f"its curves cannot be fitted without those of {failed[0]}, which failed.")
        blood = _blood(runs) if options.needs_blood else ()
        run_fit(FitOptions.parse({**values, "curves": curves, "blood": blood, "output": output}))
    except InputError as error:
        log.warning("%s failed: %s", name, error)
        return {
            run: Subject(
                run.name, "failed", error=outcomes[run].error or str(error), facts=outcomes[run].facts
            )
            for run in runs
        }
    return {}


def _blood(runs: Sequence[PetScan]) -> list[Path]:
    """The tables of one injection, whose times count from the time zero of its first run."""
    tables = list(dict.fromkeys(path for run in runs for path in run.blood()))
    if not tables:
        raise InputError(
            f"the model needs blood, but there is no {runs[0].name}_recording-manual_blood.tsv. Add it."
        )
    if len({run.sidecar.time("InjectionStart") for run in runs}) > 1 and tables != runs[0].blood():
        raise InputError("its runs' blood counts from different times zero. Give all its runs one TimeZero.")
    return tables


def _write_group(
    rows: Mapping[PetScan, Row],
    outcomes: Mapping[PetScan, Subject],
    injections: Mapping[str, Sequence[PetScan]],
    derivative: Derivative,
    *,
    is_group: bool,
) -> None:
    """Write the index and the tables, of the scans that were just run and of those that were run before."""
    left = {
        scan: (row, outcomes[scan]) if scan in outcomes else _earlier_outcome(row)
        for scan, row in rows.items()
    }
    subjects = [subject for _, subject in left.values()]
    require_one_version(subject.image for subject in subjects if subject.image)
    if is_group:
        _check_group(subjects, derivative)
    fits = {
        name: path
        for name, runs in injections.items()
        for path in _written(derivative, runs[0], "_model-", "kinpar.tsv", name)
        if _is_current(path)
    }
    fits_of_runs = {run.name: path for name, path in fits.items() for run in injections[name]}
    subjects = _alike(subjects, list(outcomes.values()), fits_of_runs)
    done, more_fits = {subject.id: subject for subject in subjects if subject.image}, []
    for name, path in fits.items():
        if all(run.name in done for run in injections[name]):
            first = done[injections[name][0].name]
            facts = {key: fact for key, fact in first.facts.items() if key != "run"}
            more_fits.append((replace(first, id=name, facts=facts), path))
    batch.write_overview(derivative.folder, [row for row, _ in left.values()], subjects, more_fits)


def _is_current(fits: Path) -> bool:
    """Whether the curves and the blood are still those that were fitted."""
    hashes = provenance.hashes_by_path(provenance.read(provenance.beside(fits))["inputs"])
    return not _has_changed(hashes)


def _has_changed(hashes: Mapping[str, str]) -> bool:
    return any(Path(path).is_file() and sha256(Path(path)) != digest for path, digest in hashes.items())


def _note_outcome(subject: Subject, image: Path) -> None:
    """A run that fails leaves the image of an earlier one, which the group must not take for its result."""
    note = provenance.beside(image, _FAILED)
    if subject.has_failed and image.exists():
        note.write_text(without_absolute_paths(subject.error, note.parent), "utf-8", "backslashreplace")
    else:
        note.unlink(missing_ok=True)


def _chosen(scans: Sequence[PetScan], options: BidsOptions) -> list[PetScan]:
    chosen = list(scans)
    flags = (options.participant_label, options.session_label, options.tracer_label, options.rec_label)
    for key, words in zip(("sub", "ses", "trc", "rec"), flags, strict=True):
        labels = {part.removeprefix(f"{key}-") for word in words for part in word.replace(",", " ").split()}
        known = sorted({scan.entities[key] for scan in chosen if key in scan.entities})
        if unknown := sorted(labels.difference(known)):
            raise InputError(
                f"{options.dataset}: there is no PET image of {key}-{unknown[0][:80]}. "
                f"Those with one are: {_listed(known) or 'none'}."
            )
        chosen = [scan for scan in chosen if not labels or scan.entities.get(key) in labels]
    return chosen


def _row(scan: PetScan, derivative: Derivative, options: BidsOptions, *, is_joined: bool) -> Row:
    """A run that `is_joined` to others gives only its curves, and is fitted with them afterwards."""
    kind = _kind(options.atlas, scan.segmentation.labels if scan.segmentation else None)
    facts = {
        _IDS.get(key) or _COLUMNS.get(key, key): f"{key}-{label}" if key in _IDS else label
        for key, label in scan.entities.items()
    }
    row = Row(scan.name, facts | ({"segmentation": kind} if kind else {}), job=EnhanceOptions)
    if scan.error:
        return replace(row, error=scan.error)
    values = batch.for_every_row(options) | {
        "pet": scan.pet,
        "guide": scan.guide,
        "body_weight": scan.weight,
        "output": derivative.path(scan, "pet.nii.gz"),
        "report": derivative.path(scan, "report.html"),
        "findings_output": derivative.path(scan, "findings.tsv"),
        "regions_output": derivative.path(scan, "regions.tsv"),
    }
    if options.motion == "auto":
        values["motion_output"] = derivative.path(scan, "motion.tsv")
    if scan.segmentation:
        values |= {"labels": scan.segmentation.labels, "labels_mr": scan.segmentation.drawn_on}
    if scan.sidecar.value("FrameDuration") is not None:
        values["curves_output"] = derivative.path(
            scan, "tacs.tsv", f"_seg-{_as_label(kind.removeprefix('atlas-'))}"
        )
    try:
        if is_joined:
            values |= dict.fromkeys(_OF_THE_FIT)
        elif options.model and kind:
            model = f"_model-{_as_label(options.model)}"
            values["fits_output"] = derivative.path(scan, "kinpar.tsv", model)
            values["maps_output"] = derivative.path(scan, "mimap.nii.gz", model + "_meas-{}")
            values["blood"] = _blood([scan]) if options.needs_blood else None
        return replace(row, options=EnhanceOptions.parse(values if kind else without_regions(values)))
    except InputError as error:
        return replace(row, error=str(error))


def _kind(atlas: str | None, labels: Path | str | None) -> str:
    """Where a scan's regions come from, such as `aparcaseg` or `atlas-CerebrA`. Empty if it has none."""
    if atlas:
        name = name_parts(Path(atlas))[0].get("atlas") if "." in atlas else None
        return f"atlas-{name or Path(atlas).name.partition('.')[0].removeprefix('atlas-')}"
    return kind_of(Path(labels)).rstrip("/") or "dseg" if labels else ""


def _as_label(text: str) -> str:
    """A label in a BIDS name has only letters and digits."""
    return re.sub(r"_[a-z]+-|[^A-Za-z0-9]", "", text) or "regions"


def _check_segmentations(scans: Sequence[PetScan], options: BidsOptions) -> None:
    lacking = [scan.name for scan in scans if not scan.segmentation]
    remedy = "Name the folder that holds them with --derivatives, or give all scans an atlas, as with --atlas CerebrA."
    if len(lacking) < len(scans):
        if lacking:
            log.warning(
                "These scans have no segmentation, and so no regional values: %s. %s",
                _listed(lacking),
                remedy,
            )
    elif options.named & {
        "derivatives",
        "segmentation",
        "reference",
        "label_names",
        "pool",
        "window",
        "model",
    }:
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
    was = record["options"]
    hashes = hashes_in_new_places(record, was | row.options.to_dict())
    scan = EnhanceOptions.parse({"output": image, "pet": row.options.image_source})
    if (
        _has_changed(hashes)
        or not has_read_all(scan, hashes)
        or was.get("body_weight") != row.options.body_weight
    ):
        return row, replace(waiting, warnings=["Its files have changed since it was run."])
    # This run need not know where the labels are, or which model was fitted.
    named = {batch.REGIONS: "regions_output", batch.FINDINGS: "findings_output", batch.FITS: "fits_output"}
    tables = {name: image.with_name(Path(was[key]).name) for name, key in named.items() if key in was}
    facts = {**row.facts, "segmentation": _kind(was.get("atlas"), was.get("labels"))}
    facts = {name: fact for name, fact in facts.items() if fact}
    return Row(row.id, facts, tables=tables), Subject(
        row.id, "done", image, report, record.get("warnings", []), facts=facts
    )


def _check_group(subjects: Sequence[Subject], derivative: Derivative) -> None:
    lacking = [subject.id for subject in subjects if subject.status != "done"]
    if len(lacking) == len(subjects):
        raise InputError(
            f"{derivative.folder}: it holds no finished scan. Run the level `participant` first."
        )
    if lacking:
        log.warning("These scans are not finished, and are left out of the tables: %s.", _listed(lacking))


def _alike(
    subjects: Sequence[Subject], just_run: Sequence[Subject], fits: Mapping[str, Path]
) -> list[Subject]:
    """Participants may have been run one by one, with other flags. Those unlike the latest must wait."""
    choices = {each.id: _choices(each.image, fits.get(each.id)) for each in subjects if each.image}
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


def _choices(image: Path, fits: Path | None) -> dict[str, Any]:
    """What a scan was run with, of all that a flag sets for the whole data set. `fits` are its injection's."""
    record = provenance.read(provenance.beside(image))
    options = record["options"]
    choices = {name: options.get(name) for name in _ALIKE_IN_A_GROUP}
    hashes = {
        role: [file["sha256"] for file in record["inputs"].get(role, [])]
        for role in ("settings", "atlas", "template")
    }
    choices["settings"] = hashes["settings"]
    if kind := _kind(options.get("atlas"), options.get("labels")):
        fitted = provenance.read(provenance.beside(fits))["options"] if fits else options
        choices |= {"atlas": hashes["atlas"], "template": hashes["template"], "segmentation": kind}
        choices |= {name: options.get(name) for name in ("reference", "pool", "label_prior")}
        choices |= {name: fitted.get(name) for name in (*_OF_THE_FIT, "weights")}
    return choices


def _listed(names: Sequence[str]) -> str:
    more = f", and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
    return ", ".join(names[:_MOST_NAMED]) + more
