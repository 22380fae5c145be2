"""Where a header's numbers are, and how they are stored."""

import logging
import os
import unicodedata
from contextlib import suppress
from pathlib import Path, PureWindowsPath
from typing import Any, Literal

import numpy as np

from mkrem_adapters.formats.doubts import doubt
from mkrem_adapters.formats.interfile.header import Header, Payload
from mkrem_adapters.formats.scan import blaming
from mkrem_plugin.errors import InputError

log = logging.getLogger(__name__)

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
