"""Read a DICOM series as a volume."""

import logging
from collections import defaultdict
from pathlib import Path

import numpy as np
from pydicom import Dataset

from mkrem_adapters.formats.dicom.compression import stored_values
from mkrem_adapters.formats.dicom.series import pick_series
from mkrem_adapters.formats.dicom.slices import Slice, flattened
from mkrem_adapters.formats.dicom.stack import as_frames, evened, place
from mkrem_adapters.formats.dicom.timing import decay_correction, earliest, frame_times, tracer_of
from mkrem_adapters.formats.dicom.values import first_item, lenient, number, read_dataset, text
from mkrem_adapters.formats.limits import check_image_size
from mkrem_adapters.formats.positions import ENTRY_CODES, SIDE_CODES, from_code
from mkrem_adapters.formats.volume import Volume
from mkrem_plugin.arrays import Array
from mkrem_plugin.errors import InputError

log = logging.getLogger(__name__)


def read_dicom(path: Path, *, series: str | int | None = None) -> Volume:
    """The series in a folder or file, indexed by column, row and slice, with slopes applied."""
    chosen = pick_series(path, series)
    stacks = as_frames(chosen.slices, path)
    affine, uneven = place(stacks[0], path)
    if len({piece.units for piece in chosen.slices}) > 1:
        raise InputError(f"{path}: the slices of this series are in different units. Export it again.")
    with lenient():
        header = read_dataset(earliest(stacks[0]).path)
        header = flattened(header, first_item(header, "SharedFunctionalGroupsSequence"))
        _report_missing_ends(header, stacks, path)
        data = _read_pixels(stacks, path)
        data = (data if uneven is None else evened(data, uneven, path)).transpose(0, 3, 2, 1)
        return Volume(
            data if len(data) > 1 else data[0],
            affine,
            modality=chosen.modality or None,
            units=chosen.slices[0].units,
            frames=frame_times(stacks, header, path) if chosen.modality == "PT" else (),
            decay_correction=decay_correction(header),
            patient_position=_patient_position(header),
            frame_of_reference=text(header, "FrameOfReferenceUID") or None,
            dicom_header=header,
            half_life=number(tracer_of(header), "RadionuclideHalfLife") or None,
        )


def _report_missing_ends(header: Dataset, stacks: list[tuple[Slice, ...]], path: Path) -> None:
    """Slices lost at the end of a stack leave no gap, but PET headers count them."""
    if path.is_file() and len(stacks[0]) == 1:
        log.warning("%s is a single slice. To read its whole series, give the folder.", path)
        return
    for keyword, found, what in [
        ("NumberOfSlices", len(stacks[0]), "slices"),
        ("NumberOfTimeSlices", len(stacks), "frames"),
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


def _decode(path: Path) -> Array:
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
