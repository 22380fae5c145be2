"""Raw data in any format: the one table of formats, and the search of a scanner's export for its pieces.

A new format is a module in this folder and a line in `FORMATS`. Its reader returns a `SinogramFile`, a `ListMode` or
a `Norm`. The constants of a scanner that headers give by name alone are in `formats/scanners.py`.
"""

import datetime
import os
import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol

from mkrem_adapters.data import Acquisition, Sinogram
from mkrem_adapters.formats import files_under
from mkrem_adapters.formats.bids.sidecar import Fields, sidecar_path
from mkrem_adapters.formats.interfile import find_payload, is_interfile, read_acquisition
from mkrem_adapters.formats.raw import mmr, petlink, petsird
from mkrem_adapters.formats.raw.containers import (
    UnusedContainerError,
    has_dicom_mark,
    header_kind,
    may_be_container,
    open_header,
    with_header,
)
from mkrem_adapters.formats.raw.interfile import InterfileSinogram
from mkrem_adapters.formats.raw.mmr import is_umap
from mkrem_adapters.formats.raw.numpy_sinogram import NumpySinogram, is_numpy
from mkrem_adapters.refusals import MAX_FOLDER_FILES as MAX_FOLDER_FILES
from mkrem_adapters.refusals import blaming
from mkrem_plugin.arrays import Array
from mkrem_plugin.errors import InputError
from mkrem_plugin.geometry import SinogramLayout

if TYPE_CHECKING:
    from mkrem_plugin.corrections import NormComponents


class Kind(StrEnum):
    LIST_MODE = "list mode"
    SINOGRAM = "sinogram"
    NORM = "normalisation"
    MU_MAP = "mu-map"
    HARDWARE = "hardware mu-map"
    IMAGE = "image"
    UNUSED = "unused raw data"
    DAMAGED = "damaged file"


class SinogramFile(Protocol):
    """An opened sinogram, of which only the header has been read. `read` counts the `frames` from 1."""

    format: str

    @property
    def frames(self) -> int: ...
    def layout(self) -> SinogramLayout: ...
    def acquisition(self) -> Acquisition: ...
    def read(self, frame: int) -> Sinogram: ...


class Norm(Protocol):
    """A scanner's normalisation by components, with its dead time and its calibration."""

    components: "NormComponents"
    buckets: int  # the groups of detectors whose singles rates give the dead time
    cross_calibration: float | None
    date: datetime.date | None
    files: tuple[Path, ...]

    def calibration(self, branching_fraction: float) -> float | None:
        """The Bq/ml that give one count a second for each mm of an LOR whose efficiency is 1."""

    def live_fractions(self, bucket_singles: Any) -> Array:
        """`[ring, detector]`, from each bucket's singles a second."""

    def require_fitting(self, layout: SinogramLayout, energy_window: tuple[float, float] | None) -> None:
        """Refuse data of another scanner or energy window."""

    def describe(self) -> dict[str, Any]:
        """Facts fit for JSON."""


@dataclass(frozen=True)
class RawFormat:
    """`note` tells a file from others of its kind. A format without one is not looked for in an export."""

    kind: Kind
    recognises: Callable[[Path], bool]
    read: Callable[..., Any]
    note: Callable[[Path], str] | None = None


def _scan_note(path: Path) -> str:
    scan = read_acquisition(header := open_header(path))
    facts = [scan.tracer.name, header.value("study time (hh:mm:ss GMT+00:00)")]
    return ", ".join(filter(None, [*facts, f"{scan.frame.duration:g} s" if scan.frame else None]))


# In the order in which they are asked. The last of a kind also gets what none recognises, and says what is wrong.
FORMATS = (
    RawFormat(Kind.NORM, mmr.is_norm, mmr.read_mmr_norm, mmr.calibration_time),
    RawFormat(Kind.HARDWARE, mmr.is_hardware_map, mmr.read_hardware_map, lambda _: ""),
    RawFormat(Kind.LIST_MODE, petsird.is_petsird, petsird.open_petsird),
    RawFormat(Kind.LIST_MODE, petlink.is_petlink, petlink.open_petlink, _scan_note),
    RawFormat(Kind.SINOGRAM, is_numpy, NumpySinogram),
    RawFormat(Kind.SINOGRAM, lambda path: header_kind(path) == "sinogram", InterfileSinogram, _scan_note),
)


def holds(path: Path, kind: Kind) -> bool:
    return any(each.recognises(path) for each in FORMATS if each.kind == kind)


def read_raw(path: Path, kind: Kind, **options: Any) -> Any:
    *others, last = (each for each in FORMATS if each.kind == kind)
    return next((each for each in others if each.recognises(path)), last).read(path, **options)


def read_norm(path: str | Path) -> Norm:
    """A normalisation, by its header, its data file or its container."""
    norm: Norm = read_raw(with_header(Path(path)), Kind.NORM)
    return norm


_RAW = (Kind.LIST_MODE, Kind.SINOGRAM, Kind.NORM, Kind.UNUSED)
_IMAGES = (".nii", ".nii.gz", ".mgz", ".nrrd")
# An image in these formats does not say what it shows. Its sidecar may, and else the words of its name do.
_HARDWARE_WORDS = {"table", "bed", "couch", "coil", "coils", "hardware", "hdw", "hmu", "hmumap"}
_MU_WORDS = {"mu", "mumap", "umap"}
# These also name the MR images behind a map, and the PET made with it. The second set tells those.
_SEQUENCE_WORDS = {"attenuation", "mrac"}
_CONTRAST_WORDS = {
    "dixon",
    "in",
    "opp",
    "out",
    "w",
    "f",
    "water",
    "fat",
    "ute",
    "zte",
    "e",
    "echo",
    "pet",
    "corrected",
}


@dataclass(frozen=True)
class Piece:
    """A file of an export, or the DICOM series with the UID `series` in the folder `path`."""

    kind: Kind
    path: Path
    note: str = ""
    series: str | None = None

    def __str__(self) -> str:
        return f"{self.path} ({self.note})" if self.note else str(self.path)

    def describe(self) -> dict[str, str]:
        facts = {"path": str(self.path), "note": self.note, "series": self.series}
        return {name: value for name, value in facts.items() if value}


def describe_export(folder: Path) -> dict[str, Any] | None:
    """Facts fit for JSON: the pieces of each kind, with none for what is lacking. `None` if it holds no raw data."""
    pieces = find_pieces(folder)
    if not any(
        piece.kind in _RAW or (piece.kind == Kind.DAMAGED and _is_raw(piece.path)) for piece in pieces
    ):
        return None
    by_kind = {kind: [piece.describe() for piece in pieces if piece.kind == kind] for kind in Kind}
    return {"path": str(folder), "kind": "export"} | {
        re.sub("[ -]", "_", kind): found
        for kind, found in by_kind.items()
        if found or kind not in (Kind.UNUSED, Kind.DAMAGED)
    }


def find_pieces(folder: Path) -> list[Piece]:
    """Raw data, mu-maps and images in `folder` and below it, by their kind. mkrem's own outputs are left out."""
    pieces, slices = [], defaultdict(list)
    with blaming(folder):
        for file in files_under(folder, _our_outputs):
            try:
                if piece := _piece(file):
                    pieces.append(piece)
                elif header := _slice_header(file):
                    slices[str(header.get("SeriesInstanceUID"))].append((file, header))
            except UnusedContainerError as error:
                pieces.append(Piece(Kind.UNUSED, file, error.content))
            except InputError as error:
                pieces.append(Piece(Kind.DAMAGED, file, str(error).removeprefix(f"{file}: ")))
    for uid, files in slices.items():
        header, place = files[0][1], Path(os.path.commonpath([file.parent for file, _ in files]))
        note = f"number {header['SeriesNumber']}, {header['Modality']} {header['SeriesDescription']!r}"
        pieces.append(Piece(Kind.MU_MAP if is_umap(header) else Kind.IMAGE, place, note, uid))
    return sorted(pieces, key=lambda piece: list(Kind).index(piece.kind))


def without_extracted(pieces: Sequence[Piece]) -> list[Piece]:
    """Leaves out `NAME.l.hdr` and its like beside the container `NAME.dcm` that it was extracted from."""

    def is_source_of(container: Piece, header: Piece) -> bool:
        is_named_so = container.path.with_suffix("") == header.path.with_suffix("").with_suffix("")
        if container is header or container.kind != header.kind or not is_named_so:
            return False
        with suppress(InputError):
            return len({find_payload(open_header(each.path)).size for each in (container, header)}) == 1
        return False

    raw = [piece for piece in pieces if piece.kind in _RAW]
    return [
        piece for piece in pieces if not (piece in raw and any(is_source_of(each, piece) for each in raw))
    ]


def _is_raw(file: Path) -> bool:
    with suppress(OSError):
        return may_be_container(file)
    return False


def _our_outputs(names: list[str]) -> list[str]:
    return [name.removesuffix(".mkrem.json") for name in names if name.endswith(".mkrem.json")]


def _piece(file: Path) -> Piece | None:
    if file.name.lower().endswith(_IMAGES):
        return _image(file)
    if file.suffix.lower() == ".bf" or (has_dicom_mark(file) and not may_be_container(file)):
        return None
    for each in FORMATS:
        if each.note and each.recognises(file):
            return Piece(each.kind, file, each.note(file))
    return _image(file) if is_interfile(file) else None


def _image(file: Path) -> Piece:
    words = set(re.findall("[a-z]+", file.name.lower()))
    sidecar = Fields.load(path) if (path := sidecar_path(file)).is_file() else Fields({}, path)
    said = {key: sidecar.value(key) for key in ("ImageType", "ImageComments")}
    if is_umap(said):
        return Piece(Kind.MU_MAP, file)
    is_scanned = said["ImageType"] is not None
    if words & _HARDWARE_WORDS and not is_scanned:
        return Piece(Kind.HARDWARE, file)
    is_dixon = re.search("PHASE|WATER|FAT", str(said["ImageType"]).upper())
    may_be_map = words & _SEQUENCE_WORDS and not (is_scanned or words & _CONTRAST_WORDS)
    return Piece(Kind.MU_MAP if (words & _MU_WORDS and not is_dixon) or may_be_map else Kind.IMAGE, file)


def _slice_header(file: Path) -> dict[str, str] | None:
    from mkrem_adapters.formats.dicom.files import is_dicom, lenient, read_dataset, text

    if not is_dicom(file):
        return None
    keywords = (
        "SeriesInstanceUID",
        "SeriesNumber",
        "SeriesDescription",
        "Modality",
        "ImageType",
        "ImageComments",
    )
    try:
        with lenient():
            dataset = read_dataset(file)
            return {keyword: text(dataset, keyword) for keyword in keywords} if "Rows" in dataset else None
    except Exception as error:  # pydicom raises many kinds on a damaged file
        raise InputError(f"this DICOM file cannot be read ({error!s:.100}). Copy it again.") from error
