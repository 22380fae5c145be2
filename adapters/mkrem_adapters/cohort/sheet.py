"""A table of text, however a spreadsheet saved it."""

import logging
from dataclasses import dataclass
from itertools import dropwhile
from pathlib import Path

from mkrem_adapters.formats.scan import blaming
from mkrem_adapters.formats.text import decode, rows_from_header
from mkrem_adapters.formats.workbook import Cells, read_workbook
from mkrem_adapters.options.parsing import plain_name
from mkrem_plugin.errors import InputError

log = logging.getLogger(__name__)

MAX_SHEET_BYTES, MAX_SUBJECTS = 2**24, 10_000
_WORKBOOK, _OLD_WORKBOOK = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_SCANS = ("prompts", "pet")


@dataclass(frozen=True)
class Sheet:
    """`rows` are by their line in the file, and hold no empty ones. A row may be longer than `header`."""

    header: list[str]
    rows: Cells
    separator: str


def read_sheet(path: Path) -> Sheet:
    """The header is the first row with the cells `id`, and `prompts` or `pet`; whatever is above it is a title."""
    with blaming(path):
        if path.stat().st_size > MAX_SHEET_BYTES or not path.is_file():
            raise InputError(f"this is not a table of at most {MAX_SHEET_BYTES:,} bytes. Check the path.")
        content = path.read_bytes()
        if content.startswith(_OLD_WORKBOOK):
            raise InputError(
                "this is an .xls workbook, or one with a password. Save its sheet as CSV or .xlsx."
            )
        is_workbook = content.startswith(_WORKBOOK)
        rows, separator = (_from_workbook(content, path), ",") if is_workbook else _from_text(content, path)
        if not rows:
            raise InputError(
                "no row names the columns `id`, and `prompts` or `pet`. Add a header such as: id,prompts,guide"
            )
        return _sheet(rows, separator)


def _is_header(cells: list[str]) -> bool:
    names = set(map(plain_name, cells))
    return "id" in names and not names.isdisjoint(_SCANS)


def _from_text(content: bytes, path: Path) -> tuple[Cells, str]:
    if b"\0" not in content and "\ufffd" in content.decode(errors="replace"):
        log.warning(
            "%s is not UTF-8, so it is read as Windows-1252. If a name looks wrong, save it as UTF-8.", path
        )
    return rows_from_header(decode(content), _is_header)


def _from_workbook(content: bytes, path: Path) -> Cells:
    tables = {
        title: dict(rows)
        for title, cells in read_workbook(content).items()
        if (rows := list(dropwhile(lambda row: not _is_header(row[1]), cells.items())))
    }
    if len(tables) > 1:
        log.warning(
            "%s: %d sheets list subjects. Only the first, %r, is read.", path, len(tables), next(iter(tables))
        )
    return next(iter(tables.values()), {})


def _sheet(rows: Cells, separator: str) -> Sheet:
    header = rows.pop(min(rows))
    rows = {line: cells for line, cells in rows.items() if cells != header}  # tables joined end to end
    if not 0 < len(rows) <= MAX_SUBJECTS:
        raise InputError(f"it lists {len(rows):,} subjects, but must list from 1 to {MAX_SUBJECTS:,}.")
    return Sheet(header, rows, separator)
