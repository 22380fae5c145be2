"""Text files and tables, as editors and spreadsheets save them.

`Table.read` is the one reader: of CSV, TSV, columns parted by spaces, and Excel workbooks. `write_table` writes
tidy TSV or CSV, in which text stays text.
"""

import csv
import datetime
import io
import logging
import math
import numbers
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain, dropwhile, product
from pathlib import Path
from typing import Any

import numpy as np

from mkrem_adapters.formats.output import check_writable, staged
from mkrem_adapters.refusals import MAX_SIDECAR_BYTES, blaming
from mkrem_plugin.arrays import Array
from mkrem_plugin.errors import InputError

log = logging.getLogger(__name__)

Row = Mapping[str, Any]
Cells = dict[int, list[str]]  # the rows that hold something, by their line in the file

_SEPARATORS = {".tsv": "\t", ".csv": ","}
_MISSING = {".tsv": "n/a", ".csv": ""}  # BIDS's word for it, and a spreadsheet's
# Where a spreadsheet may begin a cell, whichever separator it assumes, before a sign that starts a formula.
_FORMULA_START = re.compile(r'(^|[,;\t\r\n])(?=[\s"]{0,256}[=+\-@\uff1d\uff0b\uff0d\uff20])')
_OUR_COLUMNS = (
    {"label", "volume_ml", "mean", "peak"},
    {"finding", "volume_ml", "significance"},
    {"id", "status", "image", "report", "warnings", "error"},
)
_NUMBER = re.compile(r"-?\d+(\.\d+)?(e[-+]\d+)?")


def as_text(text: str) -> str:
    """An apostrophe makes a spreadsheet take what follows as text, not as a formula."""
    return _FORMULA_START.sub(r"\1'", text)


def check_table_output(path: Path) -> None:
    if path.suffix.lower() not in _SEPARATORS:
        raise InputError(f"{path}: a table's name must end in .tsv or .csv. Choose another output.")
    check_writable(path)


def columns_of(rows: Iterable[Row], order: Sequence[str] = ()) -> list[str]:
    """Every column that a row has: first those that `order` lacks, then its own."""
    present = dict.fromkeys(name for row in rows for name in row)
    return [*(name for name in present if name not in order), *(name for name in order if name in present)]


def write_table(path: Path, rows: Iterable[Row], columns: Sequence[str] = ()) -> None:
    """Write it whole or not at all. A value that is absent, `None` or NaN is `n/a` in TSV, and empty in CSV."""
    check_table_output(path)
    if not columns:
        rows = list(rows)
        columns = columns_of(rows)
    suffix, text = path.suffix.lower(), io.StringIO()
    lines = chain([columns], ([row.get(name) for name in columns] for row in rows))
    writer = csv.writer(text, delimiter=_SEPARATORS[suffix], lineterminator="\n")
    writer.writerows([_cell(value) or _MISSING[suffix] for value in line] for line in lines)
    # Excel takes a CSV file as UTF-8 only if it has a byte-order mark, which other readers stumble over.
    encoding = "utf-8-sig" if suffix == ".csv" and not text.getvalue().isascii() else "utf-8"
    with staged(path) as scratch:
        scratch.write_bytes(text.getvalue().encode(encoding, "backslashreplace"))


def read_table(path: Path) -> list[dict[str, str | None]]:
    """The rows of a table that `write_table` wrote. They can be written again, and stay as they are."""
    table, missing = Table.read(path, comments=False), _MISSING[path.suffix.lower()]
    rows = table.records() if table else []
    return [{name: None if cell == missing else cell for name, cell in row.items()} for row in rows]


def is_our_table(path: Path) -> bool:
    """Whether it is a table of regions or findings, or a cohort's index, as mkrem writes them."""
    with blaming(path), path.open(encoding="utf-8-sig", errors="replace") as file:
        header = set(re.split(r"[\t,]", file.readline(2**16).strip()))
    return any(header >= columns for columns in _OUR_COLUMNS)


def _cell(value: Any) -> str:
    if value is None or isinstance(value, numbers.Integral):
        return "" if value is None else str(value)
    if isinstance(value, numbers.Real):
        return f"{float(value) + 0.0:.7g}" if math.isfinite(value) else ""
    text = re.sub(r"[\x00-\x1f\x7f\x85\u2028\u2029]+", " ", str(value))  # so that a row is always a line
    return text if _NUMBER.fullmatch(text) else as_text(text)


# What a spreadsheet shows in place of a value, in any language: #DIV/0!, #WERT!, #NAME?, #N/A, or ##### in a row.
_FAILED_CELL = re.compile(
    r'#(?:[^\W\da-z_]|[/0¡¿.]){2,16}[!?]|#(?:N/?[ADV]|#{2,}(?="?[\t,;]+"?[\d#]))(?![^\t,;" ])'
)
_HEX_COLOUR = re.compile(r"#[0-9a-fA-F]{6}[\t,;]")
_LONGEST_TITLE = 1000  # lines
_WORKBOOK, _OLD_WORKBOOK = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
MAX_TABLE_BYTES = 2**25
NO_VALUE = (
    "",
    "na",
    "n/a",
    "#n/a",
    "<na>",
    "nan",
    "null",
    "none",
)  # as R, pandas, BIDS, SQL and Excel write it
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}")
_DECIMAL = re.compile(r"[-+]?\d*([.,])\d+")


def read_text(path: Path, *, limit: int = MAX_SIDECAR_BYTES) -> str:
    """The text of a file of at most `limit` bytes. Errors do not name the file."""
    return decode(_read_bytes(path, limit))


def _read_bytes(path: Path, limit: int) -> bytes:
    if path.stat().st_size > limit or not path.is_file():
        raise InputError(
            f"this is not a file of at most {limit:,} bytes. Check that it is the one you meant."
        )
    return path.read_bytes()


def decode(raw: bytes) -> str:
    """Text in UTF-8 or Windows-1252, or in the encoding that its byte-order mark states."""
    if not raw:  # the library would log that it cannot be decoded
        return ""
    from bs4 import UnicodeDammit  # slow to import

    return UnicodeDammit(raw, user_encodings=["utf-8", "windows-1252", "latin-1"]).unicode_markup or ""


def without_comment(line: str) -> str:
    """The line up to its `#`, unless that starts a colour or a spreadsheet's failed cell."""
    start = line.find("#")
    is_cell = _FAILED_CELL.match(line.rstrip(), start) or _HEX_COLOUR.match(line, start)
    return line if start < 0 or is_cell else line[:start]


def is_comment(line: str) -> bool:
    return not without_comment(line).strip()


@dataclass(frozen=True)
class Table:
    """A header and the rows below it, as text, by their line in the file.

    No row is empty or shorter than the header. One may be longer, as when a comma stands in a cell without quotes.
    """

    path: Path
    header: list[str]
    rows: Cells
    separator: str

    @classmethod
    def read(
        cls,
        path: Path,
        is_header: Callable[[list[str]], bool] = any,
        *,
        spaces: bool = False,
        comments: bool = True,
    ) -> "Table | None":
        """The table under the first row whose cells pass `is_header`, or `None`. What stands above it is a title.

        Tabs, commas or semicolons part the cells, and failing those `spaces`, if allowed. With `comments`, a row
        that starts with `#` is left out.
        """
        with blaming(path):
            content = _read_bytes(path, MAX_TABLE_BYTES)
            if content.startswith(_OLD_WORKBOOK):
                raise InputError(
                    "this is an .xls workbook, or one with a password. Save its sheet as CSV or .xlsx."
                )
            if content.startswith(_WORKBOOK):
                rows, separator = _from_workbook(content, is_header, path), ","
            else:
                rows, separator = _from_text(decode(content), is_header, spaces=spaces, comments=comments)
        if not rows:
            return None
        header = rows.pop(min(rows))
        body = {
            line: cells + [""] * (len(header) - len(cells))
            for line, cells in rows.items()
            if cells != header and not (comments and cells[0] and is_comment(separator.join(cells)))
        }
        return cls(path, header, body, separator)

    def records(self) -> list[dict[str, str]]:
        """Each row's cells by their heading."""
        return [dict(zip(self.header, cells, strict=False)) for cells in self.rows.values()]

    def numbers(self, columns: Sequence[int]) -> Array:
        """The values `[row, column]` at these places of the header. An empty cell, or `n/a`, is NaN."""
        style = Numbers((cells[place] for cells in self.rows.values() for place in columns), self.separator)
        values = np.empty((len(self.rows), len(columns)))
        for row, (line, cells) in enumerate(self.rows.items()):
            try:
                if any(cells[len(self.header) :]):
                    raise InputError("it has more cells than the header. Check its separators.")
                values[row] = [style.value(cells[place], self.header[place]) for place in columns]
            except InputError as error:
                raise InputError(f"{self.path}: line {line}: {error}") from error
        return values


def _from_text(
    text: str, is_header: Callable[[list[str]], bool], *, spaces: bool, comments: bool
) -> tuple[Cells, str]:
    """The header and all rows below it, and their separator."""
    lines = io.StringIO(
        text.replace("\ufeff", ""), newline=None
    ).readlines()  # joined files hold several marks
    for separators in ("\t,;", " " if spaces else ""):
        for at, line in enumerate(lines[:_LONGEST_TITLE]):
            for separator in sorted(separators, key=line.count, reverse=True):
                if is_header(header := split_line(line, separator)):
                    # A quote in a comment opens no cell.
                    body = ["\n" if comments and is_comment(each) else each for each in lines[at + 1 :]]
                    return {at + 1: header} | _split_lines(body, separator, at + 2), separator
    return {}, ","


def split_line(line: str, separator: str) -> list[str]:
    """The cells of one line. The separator " " is any white space, except before a unit in brackets."""
    return _split_lines([line], separator, 1).get(1, [])


def _split_lines(lines: list[str], separator: str, first: int) -> Cells:
    if separator == " ":
        lines = [re.sub(r" (?=[(\[])", "", " ".join(line.split())) for line in lines]
    reader, rows, line = csv.reader(lines, delimiter=separator, skipinitialspace=True), {}, first
    try:
        for cells in reader:
            if any(cell.strip() for cell in cells):
                rows[line] = [cell.strip() for cell in cells]
            line = first + reader.line_num
    except csv.Error as error:
        raise InputError(
            f"this is not a table ({error}). Check the path, and the quotes in the file."
        ) from error
    return rows


def _from_workbook(content: bytes, is_header: Callable[[list[str]], bool], path: Path) -> Cells:
    sheets = {
        title: dict(rows)
        for title, cells in _read_workbook(content).items()
        if (rows := list(dropwhile(lambda row: not is_header(row[1]), cells.items())))
    }
    if len(sheets) > 1:
        log.warning(
            "%s: %d sheets hold such a table. Only the first, %r, is read.",
            path,
            len(sheets),
            next(iter(sheets)),
        )
    return next(iter(sheets.values()), {})


class Numbers:
    """Reads the numbers of one table, whose `cells` show whether it has decimal points or decimal commas."""

    def __init__(self, cells: Iterable[str], separator: str = "\t") -> None:
        clear = (_DECIMAL.fullmatch(cell) for cell in cells if not _GROUPED.fullmatch(cell))
        marks = {found[1] for found in clear if found}
        # Semicolons part the cells in the countries that write 1.110 for 1110.
        self._decimal = marks.pop() if len(marks) == 1 else None if marks or separator == ";" else "."

    def plain(self, cell: str) -> str:
        """`cell` with a decimal point. One whose mark may be that of the thousands is refused."""
        if (grouped := _GROUPED.fullmatch(cell)) and grouped[1] != self._decimal:
            whole, part = cell.split(grouped[1])
            raise InputError(
                f"{cell!r} may have a decimal mark or a mark of thousands. Write {whole}{part} or {whole}.{part}0."
            )
        return cell.replace(",", ".") if _DECIMAL.fullmatch(cell.lower().partition("e")[0]) else cell

    def value(self, cell: str, name: str) -> float:
        """The finite number in a cell of the column `name`, or NaN if it has no value."""
        text = self.plain(cell.replace("\N{MINUS SIGN}", "-"))
        if text.lower() in NO_VALUE:
            return math.nan
        with suppress(ValueError):
            if math.isfinite(value := float(text)):
                return value
        raise InputError(f"{name} is {cell[:40]!r}, which is no number. Mend the table.")


MAX_UNPACKED_BYTES, MAX_ROWS, MAX_COLUMNS = 2**25, 20_000, 1000
UNCALCULATED = "#UNCALCULATED!"  # stands for a formula whose value was never saved
_MERGED = re.compile(rb'mergeCell ref="([A-Z]{1,3}\d{1,7}:[A-Z]{1,3}\d{1,7})"')
_MOST_MERGED = 10**6  # cells


def _read_workbook(content: bytes) -> dict[str, Cells]:
    """For each visible sheet, the rows that hold something, by their numbers."""
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
                raise InputError(
                    f"it unpacks to over {MAX_UNPACKED_BYTES:,} bytes. Save the sheet alone, or as CSV."
                )
        with warnings.catch_warnings(
            action="ignore"
        ):  # of styles and extensions that openpyxl would not save
            pairs = zip(_sheets(content, as_values=True), _sheets(content, as_values=False), strict=True)
            return {
                values.title: _with_merged(_cells(values, formulas), values) for values, formulas in pairs
            }
    except (InputError, MemoryError):
        raise
    except Exception as error:  # openpyxl hands on whatever its parsers raise
        raise InputError(
            f"this is not a readable .xlsx workbook ({error!s:.120}). Save its sheet as CSV or .xlsx."
        ) from error


def _sheets(content: bytes, *, as_values: bool) -> Iterator[Any]:
    import openpyxl

    book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=as_values, keep_links=False)
    for sheet in book.worksheets:
        if sheet.sheet_state == "visible":
            sheet.reset_dimensions()  # some programs state a wrong size
            yield sheet


def _cells(values: Any, formulas: Any) -> Cells:
    rows = {}
    for number, (row, written) in enumerate(zip(values.rows, formulas.rows, strict=True), 1):
        texts = list(map(_text, row[: MAX_COLUMNS + 1], written))
        while texts and not texts[-1]:
            texts.pop()
        if texts and (number > MAX_ROWS or len(texts) > MAX_COLUMNS):
            raise InputError(
                f"the sheet {values.title!r} has over {MAX_ROWS:,} rows or {MAX_COLUMNS:,} columns. "
                "Save the table alone."
            )
        if texts:
            rows[number] = texts
    return rows


def _text(cell: Any, written: Any) -> str:
    value = cell.value
    if value is None:
        return UNCALCULATED if written.data_type == "f" and cell.data_type != "str" else ""
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, int | float):
        digits = len(cell.number_format) if re.fullmatch("0+", cell.number_format) else 0  # the id 007
        return f"{value:.15g}".zfill(digits)
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    return str(value).strip()


def _with_merged(rows: Cells, sheet: Any) -> Cells:
    """A cell that is merged down a column holds for each of its rows."""
    from openpyxl.utils import range_boundaries

    with sheet._get_source() as source:  # a sheet that is only read does not list them
        ranges = [range_boundaries(found.decode()) for found in _MERGED.findall(source.read())]
    spans = [(left - 1, top, range(top + 1, min(bottom, MAX_ROWS) + 1)) for left, top, _, bottom in ranges]
    if sum(len(below) for *_, below in spans) > _MOST_MERGED:
        raise InputError(f"the sheet {sheet.title!r} has too many merged cells. Save it as CSV.")
    for column, top, below in spans:
        for text, row in product(rows.get(top, [])[column : column + 1], filter(None, map(rows.get, below))):
            row.extend([""] * (column + 1 - len(row)))
            row[column] = text
    return rows
