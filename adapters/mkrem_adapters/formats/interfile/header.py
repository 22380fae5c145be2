"""The text of an Interfile header: its encodings, keys and values."""

import logging
import math
import re
from collections.abc import Iterable
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

from mkrem_adapters.formats.scan import refuse_unsupported
from mkrem_adapters.formats.text import decode
from mkrem_plugin.errors import InputError

log = logging.getLogger(__name__)

MAX_HEADER_BYTES = 2**21

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.ASCII | re.IGNORECASE)
_INDEXED = re.compile(r"(.*)\[0*(\d{1,9})\]", re.ASCII)


@lru_cache(maxsize=256)
def plain(text: str) -> str:
    """A key or a word without what varies between writers: letter case, spacing, `!`, `%` and `_`."""
    return re.sub(r"[\s!%_\ufeff\u200b]", "", text).lower()


class Payload(NamedTuple):
    """The stretch of a file, in bytes, that holds the data of a header."""

    file: Path
    offset: int
    size: int


class Header:
    """Values by key and index. An absent or empty key gives `None`; `[1]` and no index mean the same.

    Errors do not name the file: use it inside `blaming(path)`.
    """

    def __init__(self, path: Path, text: bytes | None = None) -> None:
        """`text` is that of a header inside the file `path`."""
        self.path = path
        self.lines: list[tuple[str, str]] = []  # each plain key with its whole line
        self._values: dict[tuple[str, int], list[str]] = {}
        start = _start(path, MAX_HEADER_BYTES + 1) if text is None else text
        entries = _entries(start)
        if not entries or plain(entries[0][0]) != "interfile":
            refuse_unsupported(path)
            cause = "it does not start with '!INTERFILE :='" if start else "it is empty"
            raise InputError(f"this is not an Interfile header: {cause}. Name the header, not its data file.")
        for written, value in entries:
            indexed = _INDEXED.fullmatch(plain(written))
            key, index = (indexed[1], int(indexed[2])) if indexed else (plain(written), 1)
            if key == "endofinterfile":
                return
            self.lines.append((key, f"{written.strip()} := {value}".rstrip()))
            if value and not value.startswith(";"):
                self._values.setdefault((key, index), []).append(value)
        if len(start) > MAX_HEADER_BYTES:
            raise InputError(
                f"the header is longer than the limit of {MAX_HEADER_BYTES:,} bytes. Check the file."
            )

    def payload(self) -> Payload | None:
        """Where a container keeps the data. A plain header names their file instead."""
        return None

    @property
    def is_siemens(self) -> bool:
        return any(key.startswith("sms-mi") for key, _ in self.lines)

    def text(self, key: str, index: int = 1) -> str | None:
        """The value as written, with any comment."""
        values = self._values.get((plain(key), index))
        if values and len(set(values)) > 1:
            log.warning("%s gives '%s' more than once: taking the last, %s.", self.path, key, values[-1])
            del values[:-1]
        return values[-1] if values else None

    def value(self, key: str, index: int = 1) -> str:
        return (self.text(key, index) or "").partition(";")[0].strip().strip("\"'")

    def word(self, key: str, index: int = 1) -> str:
        return plain(self.value(key, index))

    def numbers(self, key: str, index: int = 1) -> list[float]:
        """One number, or a list in braces."""
        text = self.value(key, index).replace("\N{MINUS SIGN}", "-")
        listed = text.startswith("{") and text.endswith("}")
        items = re.split(r"\s*,\s*|\s+", text[1:-1].strip().removesuffix(",").strip()) if listed else [text]
        if items == [""]:
            return []
        if not all(
            len(item) < 99 and _NUMBER.fullmatch(item) and math.isfinite(float(item)) for item in items
        ):
            raise self.bad(key, index, "a number such as 2.5, or a list such as {1,2}")
        return [float(item) for item in items]

    def number(self, key: str, index: int = 1) -> float | None:
        values = self.numbers(key, index)
        if len(values) > 1:
            raise self.bad(key, index, "one number")
        return values[0] if values else None

    def positive(self, key: str, index: int = 1) -> float | None:
        """STIR writes 0 or -1 for what it does not know."""
        value = self.number(key, index)
        return value if value is not None and value > 0 else None

    def integers(self, key: str, index: int = 1) -> list[int]:
        values = self.numbers(key, index)
        if not all(value.is_integer() and abs(value) < 2**53 for value in values):
            raise self.bad(key, index, "a whole number of a sensible size")
        return [int(value) for value in values]

    def integer(self, key: str, index: int = 1, *, default: int | None = None, least: int = 1) -> int:
        """One whole number. Without a default the key is required."""
        values = self.integers(key, index)
        if not values and default is not None:
            return default
        if len(values) != 1 or values[0] < least:
            raise self.bad(key, index, f"a whole number of at least {least}")
        return values[0]

    def bad(self, key: str, index: int, wanted: str) -> InputError:
        name = f"{key} [{index}]" if index > 1 or (plain(key), 2) in self._values else key
        text = self.text(key, index)
        found = "is missing" if text is None else f"is {text[:60]!r}"
        return InputError(f"'{name}' {found}, but it must be {wanted}. Correct the header.")


def is_interfile(path: str | Path) -> bool:
    """Whether the file starts as an Interfile header does, whatever its name and encoding."""
    try:
        entries = _entries(_start(Path(path), 2**14))
    except (OSError, InputError):
        return False
    return bool(entries) and plain(entries[0][0]) == "interfile"


def write_header(path: Path, lines: Iterable[str]) -> None:
    lines = ["!INTERFILE :=", *lines, "!END OF INTERFILE :=", ""]
    single = (re.sub(r"[\x00-\x1f]", " ", line).rstrip("\\") for line in lines)
    path.write_bytes("\n".join(single).encode("utf-8", "surrogateescape"))


def _start(path: Path, size: int) -> bytes:
    if path.exists() and not path.is_file():
        raise InputError("this is not a regular file. Name an Interfile header.")
    with path.open("rb") as file:
        return file.read(size)


def _entries(raw: bytes) -> list[tuple[str, str]]:
    text = re.sub(r"\r\n?", "\n", decode(raw).replace("\0", "").replace("\x1a", ""))
    lines = text.replace("\\\n", "").split("\n")  # a backslash continues a line
    parts = (line.replace("\ufeff", "").partition(":=") for line in lines)
    return [
        (key, value.strip())
        for key, assigned, value in parts
        if not key.lstrip().startswith(";") and (assigned or plain(key) in ("interfile", "endofinterfile"))
    ]
