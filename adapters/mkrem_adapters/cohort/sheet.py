"""A table of text, however a spreadsheet saved it."""

import csv
import io
import logging
import re
from dataclasses import dataclass
from pathlib import Path

from mkrem_adapters.formats.interfile.header import decode
from mkrem_adapters.formats.scan import blaming
from mkrem_plugin.errors import InputError

log = logging.getLogger(__name__)

MAX_SHEET_BYTES, MAX_SUBJECTS = 2**24, 10_000
_SEPARATORS = ",;\t"
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


@dataclass(frozen=True)
class Sheet:
    """`rows` are by their line in the file, and hold no empty ones. A row may be longer than `header`."""

    header: list[str]
    rows: dict[int, list[str]]


def column_name(cell: str) -> str:
    """`Mu-map`, `mu map` and `--mu-map` are all `mu_map`."""
    return re.sub(r"[\s_-]+", "_", cell.lower()).strip("_")


def read_sheet(path: Path) -> Sheet:
    """The header is the first row with the cells `id` and `prompts`; whatever is above it is a title."""
    with blaming(path):
        if path.stat().st_size > MAX_SHEET_BYTES or not path.is_file():
            raise InputError(f"this is not a table of at most {MAX_SHEET_BYTES:,} bytes. Check the path.")
        content = path.read_bytes()
        if content.startswith(_WORKBOOKS):
            raise InputError("this is a workbook. Save its sheet as CSV.")
        if b"\0" not in content and "\ufffd" in content.decode(errors="replace"):
            log.warning(
                "%s is not UTF-8, so it is read as Latin-1. If a name looks wrong, save it as UTF-8.", path
            )
        lines = io.StringIO(decode(content).replace("\ufeff", ""), newline=None).readlines()
        for number, line in enumerate(lines):
            for separator in _SEPARATORS if "prompts" in line.lower() else "":
                if {"id", "prompts"} <= set(map(column_name, _rows([line], separator, 0).get(1, []))):
                    return _sheet(_rows(lines[number:], separator, number))
        raise InputError(
            "no row names the columns `id` and `prompts`. Add a header such as: id,prompts,guide"
        )


def _sheet(rows: dict[int, list[str]]) -> Sheet:
    header = rows.pop(min(rows))
    rows = {line: cells for line, cells in rows.items() if cells != header}  # tables joined end to end
    if not 0 < len(rows) <= MAX_SUBJECTS:
        raise InputError(f"it lists {len(rows):,} subjects, but must list from 1 to {MAX_SUBJECTS:,}.")
    return Sheet(header, rows)


def _rows(lines: list[str], separator: str, skipped: int) -> dict[int, list[str]]:
    reader, rows = csv.reader(lines, delimiter=separator, skipinitialspace=True), {}
    line = skipped + 1
    try:
        for cells in reader:
            if any(cell.strip() for cell in cells):
                rows[line] = [cell.strip() for cell in cells]
            line = skipped + reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"line {line} is not CSV ({error}). Check its quotes.") from error
    return rows
