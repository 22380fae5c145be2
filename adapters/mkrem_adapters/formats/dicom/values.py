"""Opening DICOM files, and taking values from headers that bend the standard."""

import math
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime, timedelta
from typing import IO, Any, BinaryIO, cast

import numpy as np
import pydicom
from pydicom import Dataset, uid
from pydicom.filereader import read_partial
from pydicom.multival import MultiValue
from pydicom.valuerep import format_number_as_ds

from mkrem_adapters.formats.dicom.archive import File
from mkrem_plugin.arrays import Array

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
