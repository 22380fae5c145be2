"""The cells of an Excel workbook (.xlsx), as the text that they show."""

import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from itertools import product
from typing import Any

from mkrem_plugin.errors import InputError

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
