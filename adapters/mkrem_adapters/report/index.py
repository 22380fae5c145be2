"""The index of a cohort: a page to look through, and a table for a spreadsheet."""

import csv
import numbers
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from mkrem_adapters.formats.output import staged, without_absolute_paths
from mkrem_adapters.formats.tables import as_text
from mkrem_adapters.report.page import relative_path, shown, write_page

COLUMNS = ("id", "status", "image", "report", "warnings", "error")
OVERVIEW = re.compile(rb'<img id="overview" src="data:image/png;base64,([A-Za-z0-9+/=]+)"')
OVERVIEW_WITHIN = 2**21  # bytes from a report's start; the viewer's images come last
_DEEPEST = 4  # folders from a report up to its index: pet, ses-1, sub-1 and the cohort's own


@dataclass(frozen=True)
class Subject:
    """One row of the index. Each of `facts` is a further column.

    Examples:
        >>> from mkrem_adapters.report import Subject
        >>> Subject("sub-01", facts={"site": "A"}).status
        'done'
    """

    id: str
    status: str = "done"
    image: Path | None = None
    report: Path | None = None
    warnings: Sequence[str] = ()
    error: str = ""
    facts: Mapping[str, Any] = field(default_factory=dict)

    @property
    def has_failed(self) -> bool:
        return bool(self.error) or self.status == "failed"

    @property
    def has_ended(self) -> bool:
        return self.has_failed or self.status == "done"


def write_index(folder: Path | str, subjects: Sequence[Subject], *, tables: Sequence[Path] = ()) -> None:
    """Write index.csv, in the order given, and index.html, with the subjects in trouble first.

    The page links to each of `tables`. It calls the cohort unfinished while a subject is neither done nor failed.

    Examples:
        >>> from mkrem_adapters.report import Subject, write_index
        >>> write_index("results", [Subject("sub-01"), Subject("sub-02", "failed", error="no guide")])
    """
    folder = Path(folder)
    subjects = [_as_listed(subject, folder) for subject in subjects]
    columns = list(dict.fromkeys(name for subject in subjects for name in subject.facts))
    _write_table(folder, subjects, columns)
    write_page(
        folder / "index.html",
        "index.html",
        scripts=["tables.js"],
        title="Cohort",
        columns=columns,
        tables=list(map(Path, tables)),
        subjects=sorted(subjects, key=lambda each: (not each.has_failed, each.has_ended, not each.warnings)),
        overview=_overview,
    )


def is_index(path: Path) -> bool:
    return b"mkrem-format-version" in _start(path, 4096)


def index_above(report: Path) -> Path | None:
    """The index of the cohort in whose folder a report lies."""
    pages = (folder / "index.html" for folder in report.absolute().parents[:_DEEPEST])
    return next((page for page in pages if page != report.absolute() and is_index(page)), None)


def _as_listed(subject: Subject, folder: Path) -> Subject:
    """A fact that is named as one of the index's own columns gets the prefix `subject_`."""
    return replace(
        subject,
        warnings=[without_absolute_paths(each, folder) for each in subject.warnings],
        error=without_absolute_paths(subject.error, folder),
        facts={f"subject_{name}" if name in COLUMNS else name: fact for name, fact in subject.facts.items()},
    )


def _write_table(folder: Path, subjects: Sequence[Subject], columns: list[str]) -> None:
    rows: list[Sequence[Any]] = [[*COLUMNS, *columns]]
    for subject in subjects:
        files = [relative_path(path, folder) if path else "" for path in (subject.image, subject.report)]
        facts = [subject.facts.get(name, "") for name in columns]
        rows.append([subject.id, subject.status, *files, " | ".join(subject.warnings), subject.error, *facts])
    with (
        staged(folder / "index.csv") as scratch,
        # Excel takes a file as UTF-8 only if it has a byte-order mark.
        scratch.open("w", encoding="utf-8-sig", errors="backslashreplace", newline="") as file,
    ):
        csv.writer(file).writerows([_cell(value) for value in row] for row in rows)


def _cell(value: Any) -> str:
    if value is None:
        return ""
    return shown(value) if isinstance(value, numbers.Real) else as_text(shown(value))


def _overview(report: Path) -> str | None:
    found = OVERVIEW.search(_start(Path(report), OVERVIEW_WITHIN))
    return found[1].decode("ascii") if found else None


def _start(path: Path, length: int) -> bytes:
    """The first bytes of a file, or none if it cannot be read."""
    try:
        with path.open("rb") as file:
            return file.read(length)
    except OSError:
        return b""
