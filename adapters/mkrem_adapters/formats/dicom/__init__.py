"""DICOM series of PET, MR and CT images: sorting the files of a folder into series, and reading one as a volume.

pydicom, which is slow to load, is imported with this package.
"""

import logging
import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from pydicom import Dataset, uid

from mkrem_adapters.data import ENTRY_CODES, SIDE_CODES, Volume, from_code
from mkrem_adapters.formats import files_under
from mkrem_adapters.formats.dicom.exam import (
    bed_positions,
    earliest,
    frame_times,
    gates,
    over_midnight,
    read_exam,
    scan_start,
)
from mkrem_adapters.formats.dicom.files import (
    File,
    first_item,
    is_dicom,
    is_zip,
    lenient,
    members,
    number,
    parts,
    read_dataset,
    size_of,
    stored_values,
    text,
)
from mkrem_adapters.formats.dicom.slices import (
    Slice,
    as_frames,
    by_position,
    evened,
    flattened,
    place,
    slices_of,
    tiles_of,
)
from mkrem_adapters.refusals import MAX_FOLDER_FILES as MAX_FOLDER_FILES
from mkrem_adapters.refusals import check_image_size, check_stored
from mkrem_plugin.arrays import Array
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
    return sorted(files_under(path))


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


def read_dicom(path: Path, *, series: str | int | None = None) -> Volume:
    """The series in a folder or file, indexed by column, row and slice, with slopes applied."""
    chosen = pick_series(path, series)
    stacks = as_frames(over_midnight(chosen.slices), path)
    affine, uneven = place(stacks[0], path)
    if len({piece.units for piece in chosen.slices}) > 1:
        raise InputError(f"{path}: the slices of this series are in different units. Export it again.")
    with lenient():
        first = earliest(stacks[0])
        header = read_dataset(first.path)
        header = flattened(header, first_item(header, "SharedFunctionalGroupsSequence"))
        if groups := parts(header, "PerFrameFunctionalGroupsSequence"):
            header = flattened(header, groups[first.frame])
        _report_missing_ends(header, stacks, path)
        data = _read_pixels(stacks, path)
        data = (data if uneven is None else evened(data, uneven, path)).transpose(0, 3, 2, 1)
        volume = Volume(
            data if len(data) > 1 else data[0],
            affine,
            modality=chosen.modality or None,
            units=chosen.slices[0].units,
            patient_position=_patient_position(header),
            frame_of_reference=text(header, "FrameOfReferenceUID") or None,
            dicom_header=header,
            **read_exam(header, path),
        )
        return _with_times(volume, stacks, path) if chosen.modality == "PT" else volume


def _with_times(volume: Volume, stacks: list[tuple[Slice, ...]], path: Path) -> Volume:
    frames = frame_times(stacks, scan_start(volume.dicom_header, volume.half_life), volume.timing.scan_start)
    beds = bed_positions(stacks, frames)
    if beds and volume.decay_correction == "NONE":
        log.warning("%s: its slices were acquired at different times, and decay is not corrected.", path)
    return replace(volume, frames=frames, gates=gates(stacks), timing=replace(volume.timing, beds=beds))


def _report_missing_ends(header: Dataset, stacks: list[tuple[Slice, ...]], path: Path) -> None:
    """Slices lost at the end of a stack leave no gap, but PET headers count them."""
    if path.is_file() and len(stacks[0]) == 1:
        log.warning("%s is a single slice. To read its whole series, give the folder.", path)
        return
    for keyword, found, what in [
        ("NumberOfSlices", len(stacks[0]), "slices"),
        ("NumberOfTimeSlices", len(stacks), "frames"),
        ("NumberOfTimeSlots", len(stacks), "gates"),
    ]:
        if (stated := number(header, keyword)) > found:
            log.warning(
                "%s: %s may be missing: its header counts %d, but %d are here.", path, what, stated, found
            )


def _read_pixels(stacks: list[tuple[Slice, ...]], path: Path) -> Array:
    """Values indexed by frame, slice, row and column."""
    rows, columns = stacks[0][0].shape
    shape = (len(stacks), len(stacks[0]), rows, columns)
    check_image_size(path, shape)
    data = np.empty(shape, np.float32)
    by_file = defaultdict(list)
    for frame, stack in zip(data, stacks, strict=True):
        for plane, piece in zip(frame, stack, strict=True):
            by_file[piece.path].append((plane, piece))
    for file, contents in by_file.items():
        stored = _decode(file)
        for plane, piece in contents:
            top, left = piece.corner
            pixels = stored[piece.frame, top : top + rows, left : left + columns]
            plane[:] = pixels * np.float64(piece.slope) + piece.intercept
    return data


def _decode(path: File) -> Array:
    """A file's stored values, indexed by frame, row and column."""
    syntax = "unknown"
    try:
        dataset = read_dataset(path, pixels=True)
        syntax = dataset.file_meta.TransferSyntaxUID.name
        return stored_values(dataset).reshape(-1, dataset.Rows, dataset.Columns)
    except MemoryError:
        raise
    except Exception as error:  # each decoder raises its own kinds
        cause = " ".join(str(error).split())
        raise InputError(
            f"{path}: its pixels ({syntax}) cannot be decoded: {cause:.160}. "
            "Copy the file again, or export it without compression."
        ) from error


def _patient_position(header: Dataset) -> str | None:
    """PET images may give it in codes."""
    lying = first_item(
        first_item(header, "PatientOrientationCodeSequence"), "PatientOrientationModifierCodeSequence"
    )
    end = first_item(header, "PatientGantryRelationshipCodeSequence")
    entry = from_code(ENTRY_CODES, text(end, "CodeValue"), text(end, "CodeMeaning"))
    side = from_code(SIDE_CODES, text(lying, "CodeValue"), text(lying, "CodeMeaning"))
    return text(header, "PatientPosition").upper() or (entry + side if entry and side else None)
