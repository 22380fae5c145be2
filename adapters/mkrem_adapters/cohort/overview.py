"""What a cohort's folder says of all its subjects: the index, and their tables joined into one."""

import logging
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from mkrem_adapters.cohort.rows import Row
from mkrem_adapters.cohort.versions import method_of
from mkrem_adapters.formats.output import check_writable, refuse_overwriting, remove
from mkrem_adapters.formats.tables import columns_of, is_our_table, read_table, write_table
from mkrem_adapters.options.declaration import Scope
from mkrem_adapters.report import Subject, write_index
from mkrem_adapters.report.index import is_index
from mkrem_adapters.runs.measurements import FINDING_COLUMNS, REGION_COLUMNS
from mkrem_adapters.runs.relocation import paths_in
from mkrem_plugin.errors import InputError

log = logging.getLogger(__name__)

REGIONS, FINDINGS = "regions.tsv", "findings.tsv"
FILES = ("index.html", "index.csv", REGIONS, FINDINGS)
_TABLES = {REGIONS: ("regions_path", REGION_COLUMNS), FINDINGS: ("findings_path", FINDING_COLUMNS)}


def check_overview(folder: Path, rows: Sequence[Row], inputs: Sequence[Path] = ()) -> None:
    """No file of the user's may be lost: neither to the cohort's own files, nor to another subject's."""
    outputs = {os.path.realpath(path): path for row in rows for path in _paths(row, are_outputs=True)}
    for source in (*inputs, *(path for row in rows for path in _paths(row, are_outputs=False))):
        if output := outputs.get(os.path.realpath(source)):
            refuse_overwriting([output], [source])
    for path in (folder / name for name in FILES):
        check_writable(path)
        refuse_overwriting([path], inputs)
        if path.exists() and not (is_index(path) if path.suffix == ".html" else is_our_table(path)):
            raise InputError(
                f"{path}: this would overwrite a file that mkrem did not write. Rename it, or choose another output."
            )


def _paths(row: Row, *, are_outputs: bool) -> Iterator[Path]:
    if options := row.options:
        written = options.names_in(Scope.DESTINATION) - {"settings"}
        for name, value in options.to_dict().items():
            yield from paths_in(value) if (name in written) == are_outputs else ()
        yield from filter(None, [options.regions_path, options.findings_path]) if are_outputs else ()


def write_overview(folder: Path, rows: Sequence[Row], subjects: Sequence[Subject]) -> None:
    """Only the subjects that are done count, so that a table of an earlier run never stands for a failed one."""
    written, conflict = [], None
    for name, (attribute, order) in _TABLES.items():
        asked = [
            (subject, path)
            for row, subject in zip(rows, subjects, strict=True)
            if (path := getattr(row.options, attribute, None))
        ]
        parts = [(subject, path) for subject, path in asked if subject.status == "done" and path.is_file()]
        conflict = conflict or (_unlike_regions(parts) if name == REGIONS else None)
        if conflict or not asked:
            remove(folder / name)
        elif parts or (folder / name).exists():
            columns = columns_of(_joined(parts, order), order) or ["id", *order]
            write_table(folder / name, _joined(parts, order), columns)
            log.info("Wrote %s, from %d of %d scans.", folder / name, len(parts), len(rows))
            written.append(folder / name)
    write_index(folder, subjects, tables=written)
    if conflict:
        raise InputError(
            f"{conflict}, so their tables are not joined. Give all subjects one kind of segmentation."
        )


def _unlike_regions(parts: Sequence[tuple[Subject, Path]]) -> str | None:
    """A region that no table names goes by its number."""
    first: dict[str | None, tuple[str, str]] = {}
    for subject, path in parts:
        for row in read_table(path):
            if (name := row.get("name")) and name != row["label"]:
                other, known = first.setdefault(row["label"], (subject.id, name))
                if known.casefold() != name.casefold():
                    return f"The region {row['label']} is {known!r} in {other}, but {name!r} in {subject.id}"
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
