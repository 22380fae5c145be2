"""The text of an Interfile header: its encodings, keys and values.

Where a header's numbers are, and how they are stored.
"""

import logging
import math
import os
import re
import unicodedata
from collections.abc import Iterable
from contextlib import suppress
from functools import lru_cache
from pathlib import Path, PureWindowsPath
from typing import Any, Literal, NamedTuple

import numpy as np

from mkrem_adapters.formats.raw.scan import blaming, refuse_unsupported
from mkrem_adapters.formats.tables import decode
from mkrem_adapters.refusals import doubt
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


_MOST_PADDING = 4096  # bytes
_KINDS = {"float": "f", "shortfloat": "f", "longfloat": "f", "signedinteger": "i", "unsignedinteger": "u"}
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp850", "mac-roman", "cp932", "gbk")


def kind_of(header: Header) -> Literal["image", "sinogram", "listmode"]:
    if header.word("data format") == "coincidencelist" or header.text("LM event and tag words format (bits)"):
        return "listmode"
    labels = {header.word("matrix axis label", axis) for axis in range(1, 6)}
    projections = (
        labels & {"segment", "view", "projection", "sinogramviews", "bincoordinate"}
        or header.word("data format") in ("sinogram", "normalization")
        or header.word("process status") == "acquired"
        or header.text("minimum ring difference per segment")
        or header.text("number of normalization components")
    )
    return "sinogram" if projections else "image"


def interfile_kind(path: str | Path) -> Literal["image", "sinogram", "listmode"]:
    """What a header describes."""
    with blaming(Path(path)):
        return kind_of(Header(Path(path)))


def interfile_files(path: str | Path) -> tuple[Path, Path]:
    """A header and the data file that it names."""
    with blaming(Path(path)):
        return Path(path), find_data_file(Header(Path(path)))


def data_file_for(header: str | Path) -> Path:
    """The data file that is written beside a header."""
    path = Path(header)
    suffix = {".hs": ".s", ".hv": ".v"}.get(path.suffix.lower())
    return path.with_suffix(suffix) if suffix else path.with_name(path.name + ".raw")


def check_data_replaceable(header: Path) -> None:
    """Raise if the data of the output `header` would replace a file that is not the earlier output's.

    ECAT images end in .v too, and Siemens keeps its own data in .v and .s.
    """
    data = data_file_for(header)
    if not os.path.lexists(data):
        return
    with suppress(InputError, OSError):
        if find_data_file(Header(header)).samefile(data):
            return
    raise InputError(
        f"{header}: its data would replace {data}, which no header of this name describes. "
        "Choose another name, or remove that file."
    )


def storage_lines(header: Path) -> list[str]:
    name = data_file_for(header).name
    if name != name.strip() or any(character < " " for character in name):
        raise InputError("Interfile cannot hold a name with a line break or an outer space. Choose another.")
    return [
        f"name of data file := {name}",
        "imagedata byte order := LITTLEENDIAN",
        "!number format := float",
        "!number of bytes per pixel := 4",
    ]


def stored_type(header: Header) -> np.dtype[Any]:
    if header.word("compression") not in ("", "off", "none", "no", "false", "0"):
        raise InputError(
            "the data use Siemens' compression, which is not supported. Uncompress them with the vendor's "
            "e7 tools (intfcompr), or histogram the list-mode file with `mkrem histogram`."
        )
    for key in ("data compression", "data encode"):
        if header.word(key) not in ("", "none"):
            raise header.bad(key, 1, "'none': only uncompressed data are supported")
    kind = _KINDS.get(header.word("number format") or "unsignedinteger")
    if kind is None:
        raise header.bad("number format", 1, "float, signed integer or unsigned integer")
    size = header.integer("number of bytes per pixel")
    if size not in ((4, 8) if kind == "f" else (1, 2, 4, 8)):
        raise header.bad("number of bytes per pixel", 1, "4 or 8, or for integers also 1 or 2")
    default = "littleendian" if header.is_siemens or size == 1 else "bigendian"
    if size > 1 and not header.word("imagedata byte order"):
        log.warning("%s states no 'imagedata byte order': taking %s.", header.path, default.upper())
    if not header.word("number format"):
        log.warning(
            "%s states no 'number format': taking Interfile's default, unsigned integer.", header.path
        )
    return np.dtype(f"{byte_order(header, default)}{kind}{size}")


def byte_order(header: Header, default: str) -> str:
    """NumPy's sign for it."""
    order = header.word("imagedata byte order").replace("-", "") or default
    if order not in ("littleendian", "bigendian"):
        raise header.bad("imagedata byte order", 1, "LITTLEENDIAN or BIGENDIAN")
    return "<" if order == "littleendian" else ">"


def scale_factors(header: Header, data_set: int) -> list[float]:
    """One factor, or one for each plane."""
    factors = header.numbers("image scaling factor", data_set)
    if set(factors) <= {1.0}:
        with suppress(InputError):  # Siemens gives a unit's name here, and STIR a factor
            factors = header.numbers("quantification units")
    return factors or [1.0]


def locate_data_sets(header: Header, sizes: list[int]) -> tuple[Path, list[int]]:
    """The data file, and the offset of each data set of these sizes in bytes. All must be there in full."""
    offsets: list[int] = []
    following = 2048 * header.integer("data starting block", default=0, least=0)
    for number, size in enumerate(sizes, 1):
        offsets.append(header.integer("data offset in bytes", number, default=following, least=0))
        following = offsets[-1] + size
    end = 0
    for offset, size in sorted(zip(offsets, sizes, strict=True)):
        if offset < end:
            raise InputError("the data sets overlap. Check 'data offset in bytes' and the matrix sizes.")
        end = offset + size
    path, start, length = find_payload(header)
    if length < end:
        raise InputError(
            f"the data file {path} has {length:,} bytes, but the header describes {end:,}. "
            "Copy the file again, or correct the header."
        )
    if length > end:
        (doubt if length - end > max(_MOST_PADDING, end / 100) else log.warning)(
            "%s has %d bytes more than %s describes: ignoring them. Check the header's sizes and number format.",
            *(path, length - end, header.path),
        )
    return path, [start + offset for offset in offsets]


def find_payload(header: Header) -> Payload:
    if payload := header.payload():
        return payload
    file = find_data_file(header)
    return Payload(file, 0, file.stat().st_size)


def find_data_file(header: Header) -> Path:
    """The file as named or, after a move from another system, the one beside the header that is meant."""
    written = header.text("name of data file")
    if not written:
        raise header.bad("name of data file", 1, "the name of the file that holds the numbers")
    names = [written, written.strip("\"'"), header.value("name of data file")]
    for code_page in _CODE_PAGES:
        with suppress(UnicodeError):
            names.append(written.encode("latin-1").decode(code_page))
    with suppress(UnicodeError):
        names.append(os.fsdecode(written.encode("latin-1")))
    folders = dict.fromkeys([header.path.parent, header.path.resolve().parent])
    for path in (
        folder / each for folder in folders for name in names for each in (name, name.replace("\\", "/"))
    ):
        if os.path.isfile(path):  # noqa: PTH113 (unlike Path.is_file, it takes any name)
            return _readable(path)
    wanted = {_folded(PureWindowsPath(name).name) for name in names}
    alike = [path for path in header.path.parent.iterdir() if _folded(path.name) in wanted and path.is_file()]
    if len(alike) != 1:
        raise InputError(
            f"its data file {written[:200]!r} is missing. Put it beside the header, or correct 'name of data file'."
        )
    log.warning("%s names the data file %r, which is not there: taking %s.", header.path, written, alike[0])
    return _readable(alike[0])


def _folded(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()


def _readable(path: Path) -> Path:
    if not os.access(path, os.R_OK):
        raise InputError(f"its data file {path} cannot be read. Check its permissions.")
    return path
