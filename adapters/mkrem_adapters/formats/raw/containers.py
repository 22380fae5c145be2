"""Siemens' raw data inside DICOM: `.dcm` with a `.bf` beside it, `.IMA`, and `.ptd`.

Each holds an Interfile header in a private element. The data are the whole `.bf`, the value of another private
element, or the start of a `.ptd`, which ends with a DICOM file, that file's length and a signature. The positions of
gantry and table are in the private CSA blocks.
"""

import io
import math
import warnings
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from mkrem_adapters.data import Acquisition, filled
from mkrem_adapters.formats import file_start
from mkrem_adapters.formats.decay import HOUR, Moment, in_zone, time_zero, zone_between
from mkrem_adapters.formats.interfile import (
    MAX_HEADER_BYTES,
    Header,
    Payload,
    is_interfile,
    kind_of,
    read_acquisition,
)
from mkrem_adapters.refusals import blaming
from mkrem_plugin.errors import InputError

_CSA_BLOCKS = (0x0029_1120, 0x0029_1020)


_HEADERS, _DATA = (0x0029_1010, 0x0029_1110), 0x7FE1_1010
# The third value of ImageType starts with one of these.
_KINDS = ("PET_LISTMODE", "PET_EM_SINO", "PET_SINO_DYNAMIC", "PET_NORM", "PET_CALIBRATION")
_UNUSED = {
    "PET_PHYSIO": "physiological signals",
    "PET_COUNTRATE": "count rates",
    "PET_REPLAY_PARAM": "a protocol",
    "PETCT_SPL": "a protocol",
}
_SIGNATURE, _WITHOUT_DATA = b"LARGE_PET_LM_RAWDATA", b"dummy data"  # how a .ptd ends, and a protocol starts
_LONGEST_TRAILER = 2**26
_AGAIN = "Copy or export it again."


class UnusedContainerError(InputError):
    """A sound part of an export that no reconstruction needs."""

    def __init__(self, path: Path, content: str) -> None:
        super().__init__(
            f"{path}: it holds {content}, which mkrem does not use. `mkrem info FOLDER` lists the rest."
        )
        self.content = content

    def __reduce__(self) -> tuple[Any, ...]:
        return InputError, self.args


class Container(Header):
    """The header inside a container. `dataset` is the DICOM around it."""

    def __init__(self, path: Path, text: bytes, dataset: Any, payload: Payload | None) -> None:
        super().__init__(path, text)
        self.dataset, self._payload = dataset, payload

    def payload(self) -> Payload:
        if self._payload is None:
            raise InputError(
                f"it holds no data, and {self.path.stem}.bf is missing. Put that beside it, or export it again."
            )
        return self._payload


def open_header(path: Path) -> Header:
    """The Interfile header that `path` is, or holds."""
    with blaming(path):
        return find_container(path) or Header(path)


def find_container(path: Path) -> Container | None:
    """`None` for a file of another kind. A `.bf` stands for the DICOM file of its name."""
    if not path.is_file():
        return None
    if path.suffix.lower() == ".bf":
        named = (find_container(each) for each in _beside(path, ".dcm", ".ima"))
        return next(filter(None, named), None)
    with blaming(path):
        trailer = _trailer(path)
        if trailer is None and not has_dicom_mark(path):
            if file_start(path, len(_WITHOUT_DATA)) == _WITHOUT_DATA:
                raise UnusedContainerError(path, _UNUSED["PETCT_SPL"])
            if path.suffix.lower() == ".ptd":
                raise InputError(f"it is cut short, for it does not end as a .ptd file does. {_AGAIN}")
            return None
        try:
            with warnings.catch_warnings(action="ignore"):
                return _opened(path, trailer)
        except InputError:
            raise
        except Exception as error:  # pydicom raises many kinds on a damaged file
            if trailer is None and not _names_raw_data(path):
                return None
            raise InputError(
                f"its DICOM header is damaged or cut short ({error!s:.100}). {_AGAIN}"
            ) from error


def header_kind(path: Path) -> str | None:
    """What the Interfile header that `path` is, or holds, describes. `None` for a file of another kind."""
    return kind_of(open_header(path)) if is_interfile(path) or find_container(path) else None


def with_header(path: Path) -> Path:
    """A data file stands for the header of its name."""
    beside = path.with_name(f"{path.name}.hdr") if path.name else path
    return beside if is_interfile(beside) and not header_kind(path) else path


def acquisition_of(header: Header, frame: int = 1) -> Acquisition:
    """What the header states, and what the DICOM around it knows better."""
    scan = read_acquisition(header, frame)
    if not isinstance(header, Container):
        return scan
    from mkrem_adapters.formats.dicom.exam import read_patient
    from mkrem_adapters.formats.dicom.files import lenient, moment

    with lenient():
        # The header counts in GMT, and the DICOM around it, like the study's images, in local time.
        local = moment(header.dataset, "Acquisition") or moment(header.dataset, "Series")
        zero = time_zero(scan.timing)
        ahead = zone_between(Moment.of(local), zero, HOUR) if local and zero else None
        patient, offset = filled(scan.patient, read_patient(header.dataset)), gantry_offset(header.dataset)
        return replace(scan, patient=patient, timing=in_zone(scan.timing, ahead), gantry_offset=offset)


def study_of(path: Path) -> Any:
    """The attributes of a container that name its patient, study and frame of reference, or `None`."""
    if (container := find_container(path)) is None:
        return None
    study = container.dataset[:0x0021_0000]
    study.pop("Modality", None)  # it describes no image, so its times and units are not an image's
    return study


def may_be_container(path: Path) -> bool:
    """A quick look, for a folder of many images. A `.bf` counts as part of its DICOM file."""
    suffix = path.suffix.lower()
    return suffix == ".ptd" or (suffix != ".bf" and bool(_beside(path, ".bf") or _names_raw_data(path)))


def _opened(path: Path, trailer: bytes | None) -> Container | None:
    import pydicom

    size = path.stat().st_size
    if trailer is None:
        dataset = pydicom.dcmread(path, defer_size=MAX_HEADER_BYTES)
    else:
        dataset = pydicom.dcmread(io.BytesIO(trailer), force=True)
    image_type = str(dataset.get("ImageType"))
    if unused := next((content for kind, content in _UNUSED.items() if kind in image_type), None):
        raise UnusedContainerError(path, unused)
    elements: list[Any] = [dataset.get_item(tag, keep_deferred=True) for tag in (*_HEADERS, _DATA)]
    values = [each.value for each in elements[:2] if each is not None and isinstance(each.value, bytes)]
    text = next((each for each in values if b"INTERFILE" in each[:99].upper() and b"SV10" not in each), None)
    is_raw = trailer is not None or any(kind in image_type for kind in _KINDS)
    if not is_raw and (text is None or "Rows" in dataset):
        return None
    if text is None:
        raise InputError(f"it lacks the Interfile header that Siemens keeps in (0029,1010). {_AGAIN}")
    if any(each is not None and each.value_tell + each.length > size for each in elements):
        raise InputError(f"it is cut short: its {size:,} bytes end before its data do. {_AGAIN}")
    if trailer is not None:
        return Container(path, text, dataset, Payload(path, 0, size - len(trailer) - 4 - len(_SIGNATURE)))
    places = [Payload(file, 0, file.stat().st_size) for file in _beside(path, ".bf")]
    if elements[-1] is not None and elements[-1].length:
        if dataset.file_meta.TransferSyntaxUID.is_deflated:
            raise InputError("it is deflated, so its data cannot be read in place. Save it uncompressed.")
        places.append(Payload(path, elements[-1].value_tell, elements[-1].length))
    return Container(path, text, dataset, max(places, key=lambda place: place.size, default=None))


def _trailer(path: Path) -> bytes | None:
    """The DICOM file at the end of a `.ptd`."""
    end = path.stat().st_size - 4 - len(_SIGNATURE)
    with path.open("rb") as file:
        file.seek(max(end, 0))
        length = int.from_bytes(file.read(4), "little")
        if file.read(len(_SIGNATURE)) != _SIGNATURE:
            return None
        if not 0 < length <= min(end, _LONGEST_TRAILER):
            raise InputError(f"it is damaged: its DICOM header cannot be {length:,} bytes long. {_AGAIN}")
        file.seek(end - length)
        return file.read(length)


def has_dicom_mark(path: Path) -> bool:
    return file_start(path, 132)[128:] == b"DICM"


def _names_raw_data(path: Path) -> bool:
    start = file_start(path, 2**12)
    return any(kind.encode() in start for kind in (*_KINDS, *_UNUSED))


def _beside(path: Path, *suffixes: str) -> list[Path]:
    names = (path.with_suffix(spelt) for suffix in suffixes for spelt in (suffix, suffix.upper()))
    return [each for each in names if each.is_file()]


def csa_point(dataset: Any, name: str) -> tuple[float, float, float] | None:
    """The three numbers of the entry `name`, in mm, or `None` if no block has them."""
    from nibabel.nicom import csareader

    for tag in _CSA_BLOCKS:
        with suppress(Exception):  # a block may be absent, or of another form
            items = csareader.read(dataset[tag].value)["tags"][name]["items"]  # type: ignore[no-untyped-call]
            x, y, z = (float(item) for item in items if str(item).strip())
            if math.isfinite(x + y + z):
                return x, y, z
    return None


def gantry_offset(dataset: Any) -> tuple[float, float, float] | None:
    """Where the PET's centre lies from the MR's, along the scanner's axes. The signs are NiftyPET's."""
    offset = csa_point(dataset, "GantryOffset")
    if offset is None or not any(offset):
        return None
    sign = -1 if "B18P" in str(dataset.get("SoftwareVersions")) else 1
    return -sign * offset[0], sign * offset[1], sign * offset[2]
