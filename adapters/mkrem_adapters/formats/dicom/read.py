"""Read a DICOM series as a volume."""

import logging
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import numpy as np
from pydicom import Dataset

from mkrem_adapters.formats.dicom.archive import File
from mkrem_adapters.formats.dicom.compression import stored_values
from mkrem_adapters.formats.dicom.exam import read_exam
from mkrem_adapters.formats.dicom.series import pick_series
from mkrem_adapters.formats.dicom.slices import Slice, flattened
from mkrem_adapters.formats.dicom.stack import as_frames, evened, place
from mkrem_adapters.formats.dicom.timing import (
    bed_positions,
    earliest,
    frame_times,
    gates,
    over_midnight,
    scan_start,
)
from mkrem_adapters.formats.dicom.values import first_item, lenient, number, parts, read_dataset, text
from mkrem_adapters.formats.limits import check_image_size
from mkrem_adapters.formats.positions import ENTRY_CODES, SIDE_CODES, from_code
from mkrem_adapters.formats.volume import Volume
from mkrem_plugin.arrays import Array
from mkrem_plugin.errors import InputError

log = logging.getLogger(__name__)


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
