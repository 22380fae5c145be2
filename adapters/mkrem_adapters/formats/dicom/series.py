"""Sort the files of a folder into series, and pick one."""

import logging
import math
import os
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from pydicom import Dataset, uid

from mkrem_adapters.formats.dicom.archive import File, is_zip, members, size_of
from mkrem_adapters.formats.dicom.mosaic import tiles_of
from mkrem_adapters.formats.dicom.slices import Slice, slices_of
from mkrem_adapters.formats.dicom.stack import by_position
from mkrem_adapters.formats.dicom.values import is_dicom, lenient, number, read_dataset, text
from mkrem_adapters.formats.limits import MAX_FOLDER_FILES, check_image_size, check_stored
from mkrem_plugin.errors import InputError

log = logging.getLogger(__name__)


@dataclass
class Series:
    """Slices that make one volume. A DICOM series of several orientations or echoes gives several."""

    uid: str
    number: str
    modality: str
    description: str
    slices: list[Slice] = field(default_factory=list)
    faults: list[InputError] = field(default_factory=list)  # of damaged files that may belong to it

    def __str__(self) -> str:
        return f"{self.number} ({self.modality} {self.description!r}, {len(self.slices)} slices)"


def list_series(path: Path) -> list[dict[str, Any]]:
    """The series under `path`, fit for JSON."""
    return [
        {
            "number": series.number,
            "uid": series.uid,
            "modality": series.modality,
            "description": series.description,
            "slices": len(series.slices),
        }
        for series in find_series(path)
    ]


def dicom_files(path: Path, *, series: str | int | None = None) -> list[Path]:
    """The image files of every series under `path`, or of the one picked. Of an archive, the archive."""
    found = find_series(path) if series is None else [pick_series(path, series)]
    files = {piece.path for each in found for piece in each.slices}
    return sorted({file if isinstance(file, Path) else path for file in files})


def pick_series(path: Path, wanted: str | int | None) -> Series:
    """The only series, or the one with the number, UID, description or modality `wanted`."""
    found = matches = find_series(path)
    if wanted is not None:
        word = str(wanted).strip().casefold()
        matches = (
            [each for each in found if word in (each.number, each.uid)]
            or [each for each in found if word in (each.description.casefold(), each.modality.casefold())]
            or [each for each in found if word in each.description.casefold() and not word.isdigit()]
        )
    if len(matches) != 1:
        cause = (
            f"{len(found)} series are here" if wanted is None else f"{len(matches)} series match {wanted!r}"
        )
        raise InputError(f"{path}: {cause}. Pick one by its number: {'; '.join(map(str, matches or found))}.")
    if matches[0].faults:
        raise matches[0].faults[0]
    return matches[0]


def find_series(path: Path) -> list[Series]:
    by_uid: dict[str, Series] = {}
    unusable: list[tuple[str, InputError]] = []
    damaged: list[tuple[str, InputError]] = []
    seen = set()
    with lenient():
        for file in _files(path):
            series_uid, faults = "", damaged
            try:
                if (opened := _open_image(file)) is None:
                    continue
                header, stored = opened
                series_uid = text(header, "SeriesInstanceUID")
                _check_whole(header, stored, file)
                if "SECONDARY CAPTURE" in _storage_class(header) or "LOCALIZER" in text(header, "ImageType"):
                    faults = unusable
                pieces = tiles_of(header, file) or slices_of(header, file)
                identity = (series_uid, text(header, "SOPInstanceUID"), *pieces[0].position, *pieces[0].order)
                if identity not in seen or not identity[1]:  # a second copy of a file counts once
                    seen.add(identity)
                    by_uid.setdefault(series_uid, _new_series(header)).slices.extend(pieces)
            except InputError as error:
                faults.append((series_uid, error))
            except Exception as error:  # pydicom raises many kinds on a damaged file
                cause = (
                    f"{file}: this DICOM file cannot be read ({error!s:.100}). Copy it again, or remove it."
                )
                faults.append((series_uid, InputError(cause)))
    if not by_uid:
        none = InputError(f"{path}: there is no DICOM image here. Give the folder of an image series.")
        raise next((error for _, error in damaged + unusable), none)
    for series in by_uid.values():  # a file cut short may hold none of its series' UID, or only its start
        series.faults = [error for start, error in damaged if series.uid.startswith(start)]
    for start, fault in dict(damaged).items():
        if not any(known.startswith(start) for known in by_uid):
            log.warning("Left out a series. %s", fault)
    ordered = sorted(by_uid.values(), key=lambda series: (len(series.number), series.number, series.uid))
    return _numbered([part for series in ordered for part in _split(series)])


def _files(path: Path) -> Sequence[File]:
    if path.name.upper() == "DICOMDIR" and path.is_file():
        path = path.parent
    if not path.is_dir():
        return members(path) if is_zip(path) else [path]
    files: list[Path] = []
    for folder, folders, names in os.walk(path):
        folders[:] = [name for name in folders if not name.startswith(".")]
        files += [Path(folder, name) for name in names if not name.startswith(".")]
        if len(files) > MAX_FOLDER_FILES:
            raise InputError(
                f"{path}: it holds over {MAX_FOLDER_FILES:,} files. Give the folder of one series."
            )
    return sorted(file for file in files if file.is_file())


def _storage_class(header: Dataset) -> str:
    stated = text(header.file_meta, "MediaStorageSOPClassUID") or text(header, "SOPClassUID")
    return uid.UID(stated).name.upper()


def _open_image(path: File) -> tuple[Dataset, int] | None:
    """An image's header, and how many bytes follow it. None for any other file."""
    size = size_of(path)
    if not is_dicom(path):
        if path.suffix.lower() in (".dcm", ".ima"):
            log.warning("%s is empty or is not DICOM, and is left out.", path)
        return None
    with path.open("rb") as file:
        header = read_dataset(file)
        stored = size - file.tell()
    kind = _storage_class(header)
    if "SPECTROSCOPY" in kind or "DOSE" in kind or "SEGMENTATION" in kind:
        return None
    is_image = "Rows" in header or "IMAGE STORAGE" in kind or not len(header)
    return (header, stored) if is_image else None


def _check_whole(header: Dataset, stored: int, path: File) -> None:
    syntax = header.file_meta.TransferSyntaxUID
    is_deflated = syntax == uid.DeflatedExplicitVRLittleEndian
    if "Rows" not in header or not (stored or is_deflated):
        raise InputError(f"{path}: the file is cut short: it has no pixels. Copy it again, or remove it.")
    shape = [
        int(number(header, "NumberOfFrames")) or 1,
        int(number(header, "Rows")),
        int(number(header, "Columns")),
    ]
    check_image_size(path, shape)
    if syntax in uid.UncompressedTransferSyntaxes and not is_deflated:
        check_stored(
            path, needed=math.prod(shape) * int(number(header, "BitsAllocated")) // 8, present=stored
        )


def _new_series(header: Dataset) -> Series:
    return Series(
        uid=text(header, "SeriesInstanceUID"),
        number=str(int(number(header, "SeriesNumber"))),
        modality=text(header, "Modality"),
        description=text(header, "SeriesDescription") or text(header, "ProtocolName"),
    )


def _split(series: Series) -> list[Series]:
    """One part for each grid; and for each contrast, where several lie at the same positions."""
    stacks: list[list[Slice]] = []
    for piece in series.slices:
        if stack := next((stack for stack in stacks if _same_grid(stack[0], piece)), None):
            stack.append(piece)
        else:
            stacks.append([piece])
    large = [stack for stack in stacks if len(stack) > 1]
    if len(large) == 1 and len(stacks) == 2:
        (odd,) = next(stack for stack in stacks if len(stack) == 1)
        log.warning("%s does not lie on the grid of its series, and is left out as a localiser.", odd.path)
        stacks = large
    found = []
    for stack in stacks:
        repeats = len(by_position(stack)) < len(stack)
        contrasts = defaultdict(list)
        for piece in stack:
            contrasts[piece.contrast if repeats and series.modality == "MR" else ""].append(piece)
        for contrast, pieces in sorted(contrasts.items()):
            description = f"{series.description} {contrast if len(contrasts) > 1 else ''}".strip()
            found.append(replace(series, slices=pieces, description=description))
    return found


def _same_grid(one: Slice, other: Slice) -> bool:
    """Whether the far corners of two slices would lie within a fifth of a pixel."""
    drift = np.abs(one.steps - other.steps).max() * max(one.shape)
    return one.shape == other.shape and drift < 0.2 * np.abs(one.steps).max()


def _numbered(found: list[Series]) -> list[Series]:
    """Series that share the number 5 become 5.1, 5.2, ..."""
    sharing = defaultdict(list)
    for series in found:
        sharing[series.number].append(series)
    return [
        replace(series, number=f"{shared}.{index}") if len(group) > 1 else series
        for shared, group in sharing.items()
        for index, series in enumerate(group, 1)
    ]
