"""DICOM files: opening them, decoding their pixels, and taking values from headers that bend the standard.

A zip archive is read in place, so a name in it can lead nowhere. This module is also a pydicom decoder plugin on
imagecodecs, whose wheels serve every new Python and whose licences are permissive. mkrem's private attributes say
what DICOM has no place for, and which required values only stand in for unknown ones.
"""

import math
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime, timedelta
from pathlib import Path
from typing import IO, Any, BinaryIO, cast

import imagecodecs
import numpy as np
import pydicom
from pydicom import Dataset, uid
from pydicom.filereader import read_partial
from pydicom.multival import MultiValue
from pydicom.pixels import get_decoder, pixel_array
from pydicom.valuerep import format_number_as_ds

from mkrem_adapters.formats import file_start
from mkrem_adapters.refusals import MAX_FOLDER_FILES, MAX_UNPACKED_BYTES, MAX_UNPACKING_RATIO
from mkrem_plugin.arrays import Array
from mkrem_plugin.errors import InputError

_ALWAYS_SAFE = 2**29  # bytes; a small series that is mostly zeros packs a thousandfold
_ENCRYPTED = 1
_HIDDEN = re.compile(r"(^|[/\\])\.(?!\.?[/\\])")


File = Path | zipfile.Path


def size_of(file: File) -> int:
    return file.stat().st_size if isinstance(file, Path) else file.root.getinfo(file.at).file_size


def is_zip(path: Path) -> bool:
    return file_start(path, 4) in (b"PK\x03\x04", b"PK\x05\x06")


def members(path: Path) -> list[zipfile.Path]:
    """All but folders and hidden files. None gives more bytes than the archive's index states for it."""
    try:
        archive = zipfile.ZipFile(path)
    except (zipfile.BadZipFile, NotImplementedError, ValueError) as error:
        raise InputError(f"{path}: the archive is cut short or damaged ({error}). Copy it again.") from error
    entries = [entry for entry in archive.infolist() if not entry.is_dir()]
    total, most = sum(entry.file_size for entry in entries), MAX_UNPACKING_RATIO * path.stat().st_size
    most = min(max(most, _ALWAYS_SAFE), MAX_UNPACKED_BYTES)
    if total > most or len(entries) > MAX_FOLDER_FILES:
        raise InputError(
            f"{path}: it unpacks to {total:,} bytes in {len(entries):,} files, but the limit for it is {most:,} "
            f"bytes and {MAX_FOLDER_FILES:,} files. Unpack the series, and give its folder."
        )
    if any(entry.flag_bits & _ENCRYPTED for entry in entries):
        raise InputError(f"{path}: the archive needs a password. Unpack it, and give the folder.")
    # Other methods unpack without bound before the stated size is checked.
    if any(entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for entry in entries):
        raise InputError(
            f"{path}: only zip's usual compression, deflate, is read. Unpack it, and give the folder."
        )
    names = sorted(entry.filename for entry in entries)
    return [zipfile.Path(archive, name) for name in names if not _HIDDEN.search(name)]


_BULK_DATA = 0x7FE00008  # pixels start here; after them Siemens keeps raw data, up to gigabytes
NO_DATE = "19000101"


def is_dicom(path: File) -> bool:
    with path.open("rb") as file:
        start = file.read(132)
    has_no_preamble = start[:2] in (b"\x02\x00", b"\x08\x00") and start[3:4] == b"\x00" and start[2] <= 0x18
    return start[128:] == b"DICM" or (has_no_preamble and b"1.2.840.10008" in start)


@contextmanager
def lenient() -> Iterator[None]:
    """Keep pydicom quiet about overlong text and the like, which most scanners write."""
    with warnings.catch_warnings(), pydicom.config.disable_value_validation():
        warnings.simplefilter("ignore")
        yield


def read_dataset(file: File | IO[bytes], *, pixels: bool = False) -> Dataset:
    if isinstance(file, File):
        with file.open("rb") as opened:
            return read_dataset(opened, pixels=pixels)
    last = 0xFFFFFFFF if pixels else _BULK_DATA - 1
    dataset = read_partial(cast(BinaryIO, file), lambda tag, *_: tag > last, force=True)
    if "TransferSyntaxUID" not in dataset.file_meta:
        implicit, _ = dataset.original_encoding
        syntax = uid.ImplicitVRLittleEndian if implicit else uid.ExplicitVRLittleEndian
        dataset.file_meta.TransferSyntaxUID = syntax
    return dataset


def parts(header: Dataset, keyword: str) -> list[Any]:
    """An attribute's values; none if it is absent or empty."""
    try:
        value = header.get(keyword)
    except (ValueError, OverflowError):  # text in place of a number, which pydicom finds only now
        value = header.get_item(keyword).value.decode("latin-1").split("\\")  # type: ignore[union-attr]
    if value is None or value == "":
        return []
    return list(value) if isinstance(value, MultiValue | list | pydicom.Sequence) else [value]


def text(header: Dataset, keyword: str) -> str:
    return "\\".join(str(part).strip() for part in parts(header, keyword))


def numbers(header: Dataset, keyword: str, count: int) -> Array | None:
    """Exactly `count` finite numbers, or None. Some workstations write decimal commas."""
    try:
        values = [float(str(part).replace(",", ".")) for part in parts(header, keyword)]
    except ValueError:
        return None
    return np.array(values) if len(values) == count and all(map(math.isfinite, values)) else None


def number(header: Dataset, keyword: str, default: float = 0.0) -> float:
    values = numbers(header, keyword, 1)
    return default if values is None else float(values[0])


def private(header: Dataset, tag: int) -> Any:
    """A vendor's attribute, or None. Anonymisers often drop the name of its owner, so only the tag counts."""
    return header[tag].value if tag in header else None


def private_text(header: Dataset, tag: int) -> str:
    value = private(header, tag)
    return (value.decode("latin-1") if isinstance(value, bytes) else str(value or "")).strip(" \0")


def first_item(header: Dataset, keyword: str) -> Dataset:
    """The first item of a sequence; an empty one if there is none."""
    return next((item for item in parts(header, keyword) if isinstance(item, Dataset)), Dataset())


def tracer_of(header: Dataset) -> Dataset:
    return first_item(header, "RadiopharmaceuticalInformationSequence")


def decimal(value: float) -> str:
    """A number in the 16 characters that DICOM allows."""
    return format_number_as_ds(float(value) + 0.0)


def code(value: str, meaning: str, scheme: str = "SCT") -> Dataset:
    item = Dataset()
    item.CodeValue, item.CodingSchemeDesignator, item.CodeMeaning = value, scheme, meaning
    return item


def moment(header: Dataset, prefix: str) -> datetime | None:
    """The local time that `prefix` + Date and Time give, or else `prefix` + DateTime."""
    if clock := text(header, prefix + "Time").replace(":", ""):
        day = text(header, prefix + "Date") or text(header, "SeriesDate") or text(header, "StudyDate")
        return local_time((day.replace(".", "").replace("-", "") or NO_DATE) + clock) or local_time(
            NO_DATE + clock
        )
    return local_time(text(header, prefix + "DateTime"), text(header, "TimezoneOffsetFromUTC"))


def local_time(stamp: str, zone: str = "") -> datetime | None:
    """A DICOM date and time. One with an offset from UTC is taken to `zone`, that of the header's other times."""
    local = re.split("[+-]", stamp)[0]
    offsets = [_ahead_of_utc(each) for each in (stamp[len(local) :], zone)]
    day, clock = local[:8], local[8:]
    try:
        hours, minutes, seconds = int(clock[:2]), int(clock[2:4] or 0), float(clock[4:] or 0)
        if offsets[0] is not None and offsets[1] is not None:
            minutes += offsets[1] - offsets[0]
        return datetime.strptime(day, "%Y%m%d") + timedelta(hours=hours, minutes=minutes, seconds=seconds)
    except (ValueError, OverflowError):
        return None


def _ahead_of_utc(zone: str) -> int | None:
    """In minutes."""
    match = re.fullmatch(r"([+-])(\d\d)(\d\d)", zone)
    return int(f"{match[1]}1") * (60 * int(match[2]) + int(match[3])) if match else None


_PLUGIN = "mkrem"
_CODECS = {
    **dict.fromkeys(uid.JPEGTransferSyntaxes, "jpeg"),
    **dict.fromkeys(uid.JPEGLSTransferSyntaxes, "jpegls"),
    **dict.fromkeys(uid.JPEG2000TransferSyntaxes, "jpeg2k"),
}
_END_OF_IMAGE = b"\xff\xd9"  # in all three


def stored_values(dataset: Dataset) -> Array:
    """The pixels, however they are compressed. No other plugin is tried, so they depend on nothing else installed."""
    syntax = dataset.file_meta.TransferSyntaxUID
    if syntax not in _CODECS:
        return pixel_array(dataset)
    decoder = get_decoder(syntax)
    if _PLUGIN not in decoder.available_plugins:
        decoder.add_plugin(_PLUGIN, (__name__, "_decode_frame"))
    # JPEG holds no sign, so a negative value must be read from the bits that are stored.
    return pixel_array(dataset, decoding_plugin=_PLUGIN, correct_unused_bits=_CODECS[syntax] == "jpeg")


def is_available(syntax: str) -> bool:
    """pydicom asks this of a plugin's module."""
    return syntax in _CODECS


def _decode_frame(frame: bytes, runner: Any) -> bytes:
    if _END_OF_IMAGE not in frame:  # a decoder would fill in what is missing
        raise ValueError("a frame is cut short")
    values = getattr(imagecodecs, f"{_CODECS[runner.transfer_syntax]}_decode")(frame)
    if values.shape != (runner.rows, runner.columns):
        raise ValueError(
            f"a frame has {values.shape} pixels, but the header states {runner.rows, runner.columns}"
        )
    return bytes(values.astype(runner.pixel_dtype))


CLOCK, DECAY, CORRECTIONS = "CLOCK", "DECAY", "CORRECTIONS"
_GROUP, _CREATOR = 0x0011, "MKREM 1"
_SCAN_START, _UNKNOWN = 0x01, 0x02


def mark(header: Dataset, *, scan_start: float, unknown: list[str]) -> None:
    block = header.private_block(_GROUP, _CREATOR, create=True)
    block.add_new(_SCAN_START, "DS", decimal(scan_start))
    block.add_new(_UNKNOWN, "LO", " ".join(unknown))


def is_marked(header: Dataset) -> bool:
    return private_text(header, _GROUP << 16 | 0x10) == _CREATOR


def scan_start(header: Dataset) -> float:
    """Seconds to the series time from the time zero of the image that the series was made from."""
    try:
        return float(_marked(header, _SCAN_START))
    except ValueError:
        return 0.0


def is_unknown(header: Dataset, what: str) -> bool:
    return what in _marked(header, _UNKNOWN).split()


def _marked(header: Dataset, element: int) -> str:
    return private_text(header, _GROUP << 16 | 0x1000 | element) if is_marked(header) else ""
