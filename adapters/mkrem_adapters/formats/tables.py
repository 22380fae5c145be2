"""Tidy tables as TSV or CSV, in which text stays text.

Text files as editors and spreadsheets save them: their encodings, comments and numbers.

The cells of an Excel workbook (.xlsx), as the text that they show.
"""

import codecs
import csv
import datetime
import io
import math
import numbers
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import chain, product
from pathlib import Path
from typing import Any

from mkrem_adapters.formats.output import check_writable, staged
from mkrem_adapters.formats.raw.scan import blaming
from mkrem_plugin.errors import InputError

Row = Mapping[str, Any]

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
    """One that `write_table` wrote. Its rows can be written again, and stay as they are."""
    suffix = path.suffix.lower()
    with blaming(path), path.open(encoding="utf-8-sig", errors="replace", newline="") as file:
        rows = csv.DictReader(file, delimiter=_SEPARATORS[suffix])
        return [
            {name: None if cell == _MISSING[suffix] else cell for name, cell in row.items()} for row in rows
        ]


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


_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
# What a spreadsheet shows in place of a value, in any language: #DIV/0!, #WERT!, #NAME?, #N/A, or ##### in a row.
_FAILED_CELL = re.compile(
    r'#(?:[^\W\da-z_]|[/0¡¿.]){2,16}[!?]|#(?:N/?[ADV]|#{2,}(?="?[\t,;]+"?[\d#]))(?![^\t,;" ])'
)
_LONGEST_TITLE = 1000  # lines
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}")
_DECIMAL = re.compile(r"[-+]?\d*([.,])\d+")


def read_text(path: Path, *, limit: int) -> str:
    """The text of a file of at most `limit` bytes, without a byte-order mark. Errors do not name the file."""
    if path.stat().st_size > limit:
        raise InputError(
            f"the file is over the limit of {limit:,} bytes. Check that it is the one you meant."
        )
    return decode(path.read_bytes()).lstrip("\ufeff")


def decode(raw: bytes) -> str:
    """Text in UTF-8, UTF-16, UTF-32 or Windows-1252. A wide encoding keeps its mark."""
    for mark, encoding in _MARKS.items():
        if raw.startswith(mark):
            return raw.decode(encoding, "replace")
    if 0 in raw[:2]:  # wide characters without a mark: the zero bytes of the first show which kind
        width = 32 if raw[:4].count(0) == 3 else 16
        return raw.decode(f"utf-{width}-{'le' if raw[0] else 'be'}", "replace")
    # Line by line, since an editor may add Windows-1252 to UTF-8, and binary data may follow the header.
    return "".join(map(_decode_line, raw.removeprefix(codecs.BOM_UTF8).splitlines(keepends=True)))


def _decode_line(line: bytes) -> str:
    try:
        return line.decode("utf-8")
    except UnicodeDecodeError:
        return line.decode("cp1252", "replace")


def without_comment(line: str) -> str:
    """The line up to its `#`. A spreadsheet's failed cell starts so too, and is kept for the reader to refuse."""
    start = line.find("#")
    return line if start < 0 or _FAILED_CELL.match(line, start) else line[:start]


def is_comment(line: str) -> bool:
    return not without_comment(line).strip()


def rows_from_header(text: str, is_header: Callable[[list[str]], bool]) -> tuple[dict[int, list[str]], str]:
    """The header and the rows below it, by their line, and their separator. Whatever is above it is a title."""
    lines = io.StringIO(text.replace("\ufeff", ""), newline=None).readlines()
    for number, line in enumerate(lines[:_LONGEST_TITLE]):
        for separator in ",;\t":
            if is_header(_rows([line], separator, number).get(number + 1, [])):
                return _rows(lines[number:], separator, number), separator
    return {}, ","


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


MAX_UNPACKED_BYTES, MAX_ROWS, MAX_COLUMNS = 2**25, 20_000, 1000
UNCALCULATED = "#UNCALCULATED!"  # stands for a formula whose value was never saved
_MERGED = re.compile(rb'mergeCell ref="([A-Z]{1,3}\d{1,7}:[A-Z]{1,3}\d{1,7})"')
_MOST_MERGED = 10**6  # cells

Cells = dict[int, list[str]]


def read_workbook(content: bytes) -> dict[str, Cells]:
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
