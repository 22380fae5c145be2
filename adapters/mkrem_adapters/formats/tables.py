"""Tidy tables as TSV or CSV, in which text stays text."""

import csv
import io
import math
import numbers
import re
from collections.abc import Iterable, Mapping, Sequence
from itertools import chain
from pathlib import Path
from typing import Any

from mkrem_adapters.formats.output import check_writable, staged
from mkrem_adapters.formats.scan import blaming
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
