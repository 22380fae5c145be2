"""Our private attributes: what DICOM has no place for, and which required values only stand in for unknown ones."""

from pydicom import Dataset

from mkrem_adapters.formats.dicom.values import decimal, private_text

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
