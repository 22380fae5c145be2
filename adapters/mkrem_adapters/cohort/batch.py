"""`mkrem batch`: reconstruct every row of a sheet, and list the outcomes."""

import logging
import time
from collections.abc import Mapping
from concurrent.futures import CancelledError
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

from mkrem_adapters.cohort import workers
from mkrem_adapters.cohort.rows import Row, read_rows
from mkrem_adapters.formats.output import check_writable, refuse_overwriting
from mkrem_adapters.jobs.choices import chosen_settings
from mkrem_adapters.jobs.inputs import Inputs
from mkrem_adapters.jobs.journal import Progress, silent
from mkrem_adapters.jobs.options import BatchOptions, ReconstructOptions
from mkrem_adapters.jobs.repeat import repeated
from mkrem_adapters.report import Subject, write_index

log = logging.getLogger(__name__)

_STAGE = "Subjects"
_FOR_EVERY_ROW = ("method", "iterations", "settings", "tune", "register")
_INDEX_EVERY = 30.0  # s


def run_batch(options: BatchOptions, progress: Progress = silent) -> list[Subject]:
    """The outcome of each row, in the sheet's order. One that fails does not stop the others."""
    distributed, folder = workers.require_dask(), options.output.resolve()
    for name in ("index.html", "index.csv"):
        check_writable(folder / name)
        refuse_overwriting([folder / name], [options.sheet])
    rows = read_rows(options.sheet, folder, _defaults(options))
    subjects = [
        Subject(row.id, "failed" if row.error else "waiting", error=row.error, facts=row.facts)
        for row in rows
    ]
    requests = {index: row.options.as_given() for index, row in enumerate(rows) if row.options}
    for row in rows:
        if row.error:
            log.warning("%s failed: %s", row.id, row.error)
    if not requests:
        write_index(folder, subjects)
        return subjects
    with _cluster(options, len(requests)) as client:
        progress(_STAGE, 0, len(requests))
        futures = {
            client.submit(workers.run_subject, request, options.threads, len(requests), pure=False): index
            for index, request in requests.items()
        }
        try:
            written = time.monotonic()
            for done, future in enumerate(distributed.as_completed(futures), 1):
                subjects[futures[future]] = _subject(rows[futures[future]], _outcome(future))
                progress(_STAGE, done, len(requests))
                if time.monotonic() > written + _INDEX_EVERY:
                    write_index(folder, subjects)
                    written = time.monotonic()
        finally:
            write_index(folder, subjects)
    log.info("Open %s", options.output / "index.html")
    return subjects


def _defaults(options: BatchOptions) -> dict[str, Any]:
    """Checked once here, and not for each row."""
    defaults = {name: value for name, value in options.as_given().items() if name in _FOR_EVERY_ROW}
    common, earlier = repeated(
        ReconstructOptions.parse({"output": Path(), **defaults}), "reconstruct", Inputs()
    )
    chosen_settings(common, earlier.settings)
    return defaults


def _cluster(options: BatchOptions, subjects: int) -> AbstractContextManager[Any]:
    if options.scheduler:
        return workers.running_cluster(options.scheduler)
    return workers.local_cluster(options.workers, subjects)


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
