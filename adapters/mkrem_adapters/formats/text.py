"""Text files as editors and spreadsheets save them: their encodings, comments and numbers."""

import codecs
import csv
import io
import re
from collections.abc import Callable, Iterable
from pathlib import Path

from mkrem_plugin.errors import InputError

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
