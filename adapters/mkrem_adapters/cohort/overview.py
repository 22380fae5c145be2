"""What a cohort's folder says of all its subjects: the index, and their tables joined into one."""

import logging
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from mkrem_adapters.cohort.rows import Row
from mkrem_adapters.cohort.versions import method_of
from mkrem_adapters.formats.output import check_writable, refuse_overwriting
from mkrem_adapters.formats.tables import columns_of, read_table, write_table
from mkrem_adapters.report import Subject, write_index
from mkrem_adapters.runs.measurements import FINDING_COLUMNS, REGION_COLUMNS

log = logging.getLogger(__name__)

REGIONS, FINDINGS = "regions.tsv", "findings.tsv"
FILES = ("index.html", "index.csv", REGIONS, FINDINGS)
_TABLES = {REGIONS: ("regions_path", REGION_COLUMNS), FINDINGS: ("findings_path", FINDING_COLUMNS)}


def check_overview(folder: Path, inputs: Sequence[Path]) -> None:
    for name in FILES:
        check_writable(folder / name)
        refuse_overwriting([folder / name], inputs)


def write_overview(folder: Path, rows: Sequence[Row], subjects: Sequence[Subject]) -> None:
    """Only the subjects that are done count, so that a table of an earlier run never stands for a failed one."""
    written = []
    for name, (attribute, order) in _TABLES.items():
        asked = [
            (subject, path)
            for row, subject in zip(rows, subjects, strict=True)
            if (path := getattr(row.options, attribute, None))
        ]
        parts = [(subject, path) for subject, path in asked if subject.status == "done" and path.is_file()]
        if parts or (asked and (folder / name).exists()):
            columns = columns_of(_joined(parts, order), order) or ["id", *order]
            write_table(folder / name, _joined(parts, order), columns)
            log.info("Wrote %s, from %d of %d scans.", folder / name, len(parts), len(rows))
            written.append(folder / name)
    write_index(folder, subjects, tables=written)


def _joined(parts: Sequence[tuple[Subject, Path]], taken: Sequence[str]) -> Iterator[dict[str, Any]]:
    """Each row gains the subject's id and facts. A fact that is named as a column gets the prefix `subject_`.

    If the sheet asks for several methods, each row also names its own, so that they are never pooled unseen.
    """
    methods = [method_of(subject.image) if subject.image else "" for subject, _ in parts]
    for (subject, path), method in zip(parts, methods, strict=True):
        facts = {f"subject_{name}" if name in taken else name: fact for name, fact in subject.facts.items()}
        facts |= {"method": method} if len(set(methods)) > 1 else {}
        yield from ({"id": subject.id, **facts, **row} for row in read_table(path))
