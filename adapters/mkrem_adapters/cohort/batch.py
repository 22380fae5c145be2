"""`mkrem batch`: run every row of a cohort, and write its overview.

The overview is the index, which lists each subject's outcome, and the group's tables, which join those of all subjects.
`mkrem bids` makes its own rows, and shares the rest.
"""

import logging
import os
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from concurrent.futures import CancelledError
from pathlib import Path
from typing import Any

from mkrem_adapters.alignment.atlas import find_atlas
from mkrem_adapters.cohort import workers
from mkrem_adapters.cohort.rows import Row, read_rows
from mkrem_adapters.cohort.subject import method_of, refuse_other_versions, require_one_version
from mkrem_adapters.formats.output import check_writable, refuse_overwriting, remove, together
from mkrem_adapters.formats.tables import columns_of, is_our_table, read_table, write_table
from mkrem_adapters.options.batch import BatchOptions, CohortOptions
from mkrem_adapters.options.declaration import Scope, flag
from mkrem_adapters.options.guided import GuidedOptions
from mkrem_adapters.options.reconstruct import ReconstructOptions
from mkrem_adapters.options.settings import chosen_settings
from mkrem_adapters.refusals import is_strict
from mkrem_adapters.report import Subject, write_index
from mkrem_adapters.report.index import is_index
from mkrem_adapters.runs.inputs import Inputs
from mkrem_adapters.runs.kinetics import FIT_COLUMNS
from mkrem_adapters.runs.log import Progress, silent
from mkrem_adapters.runs.quantification import FINDING_COLUMNS, REGION_COLUMNS, output_paths
from mkrem_adapters.runs.repeat import paths_in, repeated
from mkrem_plugin.errors import InputError

log = logging.getLogger(__name__)

REGIONS, FINDINGS, FITS = "regions.tsv", "findings.tsv", "fits.tsv"
INDEX = ("index.html", "index.csv")
# For each of the group's tables: the order of its columns, and those by which it is told from a user's file.
_TABLES = {
    REGIONS: (REGION_COLUMNS, [{"label", "volume_ml"}]),
    FINDINGS: (FINDING_COLUMNS, [{"finding", "significance"}]),
    FITS: (FIT_COLUMNS, [{"name", "model", "status"}, {"name", "suvr", "reference"}]),
}
FILES = (*INDEX, *_TABLES)
_STAGE = "Subjects"
_INDEX_EVERY = 30.0  # s


def run_batch(options: BatchOptions, progress: Progress = silent) -> list[Subject]:
    """The outcome of each row, in the sheet's order. One that fails does not stop the others."""
    workers.require_dask()
    folder, defaults = options.output.resolve(), for_every_row(options)
    rows = read_rows(options.sheet, folder, defaults)
    check_overview(folder, rows, [options.sheet])
    check_defaults(defaults, {row.job for row in rows})
    refuse_other_versions(row.options.output for row in rows if row.options)
    if not any(row.options.has_regions for row in rows if row.options):
        for name in sorted(options.named & {"reference", "pool", "window", "model"}):
            log.warning(
                "%s has no effect, as no subject has regions. Give a column `labels`, or --atlas.", flag(name)
            )
    if options.atlas:
        find_atlas(options.atlas, options.template)  # it is fetched once, and not by every worker
    subjects = run_rows(rows, options, progress, folder)
    require_one_version(each.image for each in subjects if each.image)  # a cluster's workers have their own
    write_overview(folder, rows, subjects)
    log.info("Open %s", options.output / "index.html")
    return subjects


def for_every_row(options: CohortOptions) -> dict[str, Any]:
    names = ReconstructOptions.declared().keys() - {"output"}
    return {name: value for name, value in options.as_given().items() if name in names}


def check_defaults(defaults: Mapping[str, Any], jobs: Iterable[type[GuidedOptions]]) -> None:
    """Check the flags that hold for every row once, so that a fault is not reported for each."""
    for job in jobs:
        own = {name: value for name, value in defaults.items() if name in job.declared()}
        common, earlier = repeated(job.parse({"output": Path(), **own}), Inputs())
        if isinstance(common, ReconstructOptions):
            chosen_settings(common, earlier.settings)
        for name in sorted(defaults.keys() - own.keys()):
            log.warning("%s is for raw data. It has no effect on the rows with a finished image.", flag(name))


def run_rows(rows: Sequence[Row], options: CohortOptions, progress: Progress, folder: Path) -> list[Subject]:
    """Run the rows on Dask. Meanwhile `folder` has an index of the outcomes so far, and no tables of the group."""
    subjects = [
        Subject(row.id, "failed" if row.error else "waiting", error=row.error, facts=row.facts)
        for row in rows
    ]
    requests = {index: workers.request_for(row.options) for index, row in enumerate(rows) if row.options}
    for row in rows:
        if row.error:
            log.warning("%s failed: %s", row.id, row.error)
    if not requests:
        return subjects
    count, shown = len(requests), time.monotonic()
    cluster = (
        workers.running_cluster(options.scheduler)
        if options.scheduler
        else workers.local_cluster(options.workers, count)
    )
    with cluster as client:
        write_index(folder, subjects)  # so that a run that is killed never leaves an earlier run's overview
        _remove_tables(folder)
        progress(_STAGE, 0, count)
        futures = {
            client.submit(workers.run_subject, request, options.threads, count, pure=False): index
            for index, request in requests.items()
        }
        try:
            for done, future in enumerate(workers.require_dask().as_completed(futures), 1):
                subjects[futures[future]] = _subject(rows[futures[future]], _outcome(future))
                progress(_STAGE, done, count)
                if time.monotonic() > shown + _INDEX_EVERY:
                    write_index(folder, subjects)
                    shown = time.monotonic()
        finally:
            write_index(folder, subjects)
    return subjects


def _outcome(future: Any) -> Mapping[str, Any]:
    try:
        return dict(future.result())
    except (Exception, CancelledError) as error:  # its workers died, lack mkrem, or lost their scheduler
        return {"error": f"The cluster could not run it: {type(error).__name__}: {error}"}


def _subject(row: Row, outcome: Mapping[str, Any]) -> Subject:
    if "error" in outcome or row.options is None:
        log.warning("%s failed: %s", row.id, outcome["error"])
        if "traceback" in outcome:
            log.info("%s", outcome["traceback"])
        return Subject(row.id, "failed", error=outcome["error"], facts=row.facts)
    how = "was done already" if outcome.get("was_finished") else f"is done (threads: {outcome['threads']})"
    log.info("%s %s.", row.id, how)
    for warning in outcome["warnings"]:
        log.warning("%s: %s", row.id, warning)
    return Subject(
        row.id, "done", row.options.output, row.options.report, outcome["warnings"], facts=row.facts
    )


def check_overview(folder: Path, rows: Sequence[Row], inputs: Sequence[Path] = ()) -> None:
    """Refuse a cohort whose overview, or one of whose subjects, would overwrite a file of the user's."""
    outputs = {os.path.realpath(path): path for row in rows for path in _paths(row, are_outputs=True)}
    for source in (*inputs, *(path for row in rows for path in _paths(row, are_outputs=False))):
        if output := outputs.get(os.path.realpath(source)):
            refuse_overwriting([output], [source])
    for path in (folder / name for name in {*INDEX, *(name for row in rows for name in _tables(row))}):
        check_writable(path)
        refuse_overwriting([path], inputs)
        if path.exists() and not _is_ours(path):
            raise InputError(
                f"{path}: this would overwrite a file that mkrem did not write. Rename it, or choose another output."
            )


def _paths(row: Row, *, are_outputs: bool) -> Iterator[Path]:
    if options := row.options:
        written = options.names_in(Scope.DESTINATION) - {"settings"}
        for name, value in options.to_dict().items():
            yield from paths_in(value) if (name in written) == are_outputs else ()
        yield from output_paths(options) if are_outputs else ()


def _tables(row: Row) -> Mapping[str, Path]:
    """The subject's tables, by the group's table that each joins."""
    if row.tables is not None or not row.options:
        return row.tables or {}
    paths = {
        REGIONS: row.options.regions_path,
        FINDINGS: row.options.findings_path,
        FITS: row.options.fits_path,
    }
    return {name: path for name, path in paths.items() if path}


def _is_ours(path: Path) -> bool:
    """Whether a cohort wrote this file. A table that `measure` or `fit` wrote has no column `id`."""
    if path.name in INDEX:
        return is_index(path) if path.suffix == ".html" else is_our_table(path)
    with path.open(encoding="utf-8", errors="replace") as file:
        header = file.readline(2**16).rstrip("\n").split("\t")
    return header[0] == "id" and any(marks <= set(header) for marks in _TABLES[path.name][1])


def _remove_tables(folder: Path) -> None:
    for path in (folder / name for name in _TABLES):
        if path.is_file() and _is_ours(path):
            remove(path)


def write_overview(
    folder: Path,
    rows: Sequence[Row],
    subjects: Sequence[Subject],
    more_fits: Sequence[tuple[Subject, Path]] = (),
) -> None:
    """Write the index and the group's tables. An earlier run's table never stands for a subject that failed."""
    done = [(row, subject) for row, subject in zip(rows, subjects, strict=True) if subject.status == "done"]
    parts = {
        name: [
            (subject, path) for row, subject in done if (path := _tables(row).get(name)) and path.is_file()
        ]
        for name in _TABLES
    }
    parts[FITS] += more_fits
    conflict = _mixed_kinds(done) or _unlike_regions(parts[REGIONS])
    written = [] if conflict else [folder / name for name in _TABLES if parts[name]]
    with together():
        _remove_tables(folder)
        for path in written:
            order = _TABLES[path.name][0]
            joined = list(_joined(parts[path.name], order))
            write_table(path, joined, columns_of(joined, order) or ["id", *order])
            log.info("Wrote %s, from %d of %d scans.", path, len(parts[path.name]), len(rows))
    write_index(folder, subjects, tables=written)
    if conflict:
        raise InputError(
            f"{conflict}, so their tables are not joined. Give all subjects one kind of segmentation."
        )


def _mixed_kinds(done: Sequence[tuple[Row, Subject]]) -> str | None:
    """An atlas's regions differ from a segmentation's, even where their numbers and names agree."""
    kinds = {bool(row.options.atlas): row.id for row, _ in done if row.options and row.options.has_regions}
    return (
        f"{kinds[True]} has the regions of an atlas, but {kinds[False]} its own" if len(kinds) > 1 else None
    )


def _unlike_regions(parts: Sequence[tuple[Subject, Path]]) -> str | None:
    """The sign, if any, that one number means different regions in two subjects' tables."""
    named: dict[str | None, tuple[str, str]] = {}
    first: set[str | None] = set()
    for subject, path in parts:
        names = {row["label"]: row.get("name") for row in read_table(path)}
        for label, name in names.items():
            if name and name != label:
                other, known = named.setdefault(label, (subject.id, name))
                if known.casefold() != name.casefold():
                    return f"The region {label} is {known!r} in {other}, but {name!r} in {subject.id}"
        # Without names, only the numbers tell. Those of lesions are nested, and an atlas's mostly agree.
        first = first or set(names)
        shared, counts = first & set(names), (len(first), len(names))
        is_unnamed = any(names[label] in (None, label) or label not in named for label in shared)
        if is_strict() and is_unnamed and min(counts) > len(shared) <= max(counts) / 2:
            return f"Most regions' numbers differ between {parts[0][0].id} and {subject.id} (see --force)"
    return None


def _joined(parts: Sequence[tuple[Subject, Path]], taken: Sequence[str]) -> Iterator[dict[str, Any]]:
    """Each row gains the subject's id and facts. A fact that is named as a column gets the prefix `subject_`.

    If the sheet asks for several methods, each row also names its own, so that they are never pooled unseen.
    """
    methods = [method_of(subject.image) if subject.image else "" for subject, _ in parts]
    for (subject, path), method in zip(parts, methods, strict=True):
        facts = {f"subject_{name}" if name in taken else name: fact for name, fact in subject.facts.items()}
        facts |= {"method": method} if len(set(methods)) > 1 else {}
        yield from ({"id": subject.id, **facts, **row} for row in read_table(path))
