"""Interfile images. x is fastest in the file, and the axes are the scanner's."""

import json
import logging
import math
import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from mkrem_adapters.data import (
    DEFAULT_POSITION,
    RAS_SIGNS,
    RAS_TO_LPS,
    Volume,
    along_scanner_axes,
    known_position,
    known_unit,
    scanner_affine,
)
from mkrem_adapters.formats.bids.sidecar import Fields, extra_fields, with_extra_fields
from mkrem_adapters.formats.interfile import (
    Header,
    count_frames,
    data_file_for,
    decay_lines,
    exam_lines,
    frame_lines,
    interfile_files,
    kind_of,
    locate_data_sets,
    position_lines,
    read_acquisition,
    read_decay,
    read_frame,
    read_position,
    scale_factors,
    storage_lines,
    stored_type,
    write_header,
)
from mkrem_adapters.formats.output import staged
from mkrem_adapters.formats.tables import read_text
from mkrem_adapters.refusals import MAX_LENGTH, blaming, check_image_size
from mkrem_plugin.arrays import Array
from mkrem_plugin.errors import InputError

log = logging.getLogger(__name__)

_MODALITIES = {"pt": "PT", "pet": "PT", "mr": "MR", "ct": "CT", "nm": "NM", "nucmed": "NM"}
_FACTS = "further facts"  # a key of our own, with the JSON that a sidecar would hold
_CORRECTIONS = {  # by a word in Siemens' names for them
    "attenuation": "ATTN",
    "scatter": "SCAT",
    "deadtime": "DTIM",
    "random": "RAN",
    "normali": "NORM",
    "arccorrection": "RADL",
}


class InterfileImage(Volume):
    """An image from Interfile, where an offset along the bore moves it in the scanner too."""


def read_interfile_image(path: str | Path) -> Volume:
    """An image, or one for each time frame."""
    path = Path(path)
    with blaming(path):
        header = Header(path)
        if (kind := kind_of(header)) != "image":
            raise InputError(f"this header describes {kind} data, but an image is needed here.")
        shape, count = _shape(header), count_frames(header)
        stated = read_position(header)
        voxel_size, first_voxel = _geometry(header, shape)
        data = _read_frames(header, shape, count)
        if _is_converted_mu_map(header):
            return Volume(data[0], _affine_beside(path), units=_stated_units(header), patient_position=stated)
        frames = [read_frame(header, number) for number in range(1, count + 1)]
        if header.is_siemens:
            log.warning(
                "%s is Siemens' own image, read with STIR's axes. Check its orientation, or use DICOM.", path
            )
        scan = read_acquisition(header)
        decay_correction, timing = read_decay(header, scan.timing, scan.half_life)
        is_pet = header.is_siemens and header.word("imaging modality") == "" and scan.tracer.dose
        volume = InterfileImage(
            data=data if count > 1 else data[0],
            affine=scanner_affine(known_position(stated, path), voxel_size, first_voxel),
            modality="PT" if is_pet else _MODALITIES.get(header.word("imaging modality")),
            units=header.text("image units") or _stated_units(header),
            frames=tuple(filter(None, frames)) if all(frames) else (),
            decay_correction=decay_correction,
            patient_position=stated,
            half_life=scan.half_life,
            timing=timing,
            tracer=scan.tracer,
            patient=scan.patient,
            corrections=_corrections(header),
        )
        return with_extra_fields(volume, Fields.parse(header.text(_FACTS) or "{}", path))


def image_files(path: Path) -> list[Path]:
    """The header, the data, and any file that places them."""
    placing = [path.with_suffix(".mhd")] if _is_converted_mu_map(Header(path)) else []
    return [*interfile_files(path), *placing]


def _is_converted_mu_map(header: Header) -> bool:
    return any(key == "comment" and re.search(r"nm_\w+2mu", line) for key, line in header.lines)


def _affine_beside(path: Path) -> Array:
    """pet-rd-tools orders the voxels by its `--orient`, and states that only in a MetaImage header of the same data."""
    meta = path.with_suffix(".mhd")
    lines = read_text(meta).splitlines() if meta.is_file() else []
    fields = {key.strip(): value.split() for key, _, value in (line.partition("=") for line in lines)}
    affine = np.eye(4)
    try:
        axes, sizes, origin = (
            np.array(fields[key], float) for key in ("TransformMatrix", "ElementSpacing", "Offset")
        )
        affine[:3, :3], affine[:3, 3] = axes.reshape(3, 3).T * sizes, origin
    except (KeyError, ValueError) as error:
        raise InputError(
            f"nm_mrac2mu wrote it, and states its orientation only in {meta.name}, which is missing or damaged. Put "
            "that beside it, or give the scanner's DICOM series. If you know that its axes are STIR's (--orient "
            "RAS), delete the header's comment line."
        ) from error
    return RAS_TO_LPS @ affine


def _stated_units(header: Header) -> str | None:
    """Under 'quantification units' STIR gives a factor, and others a unit."""
    return known_unit(header.value("quantification units") or header.value("units"))


def _corrections(header: Header) -> tuple[str, ...] | None:
    listed = header.word("applied corrections")
    return tuple(term for word, term in _CORRECTIONS.items() if word in listed) if listed else None


def _shape(header: Header) -> tuple[int, ...]:
    if header.integer("number of dimensions", default=3) != 3:
        raise header.bad("number of dimensions", 1, "3, with any time frames under 'number of time frames'")
    if header.integer("number of image data types", default=1) > 1:
        raise InputError("parametric images of several data types are not supported. Save each on its own.")
    for axis, name in enumerate("xyz", 1):
        if header.word("matrix axis label", axis) not in ("", name):
            raise header.bad("matrix axis label", axis, f"'{name}': only the order x, y, z is supported")
    if header.word("slice orientation") in ("coronal", "sagittal"):
        raise header.bad("slice orientation", 1, "transverse; for any other use NIfTI or DICOM")
    if header.numbers("image orientation") not in ([], [1, 0, 0, 0, 1, 0]):
        raise header.bad("image orientation", 1, "{1,0,0,0,1,0}; for any other use the DICOM series")
    return tuple(header.integer("matrix size", axis) for axis in (1, 2, 3))


def _geometry(header: Header, shape: tuple[int, ...]) -> tuple[Array, Array]:
    key = "scale factor (mm/pixel)" if header.text("scale factor (mm/pixel)") else "scaling factor (mm/pixel)"
    voxel_size, first_voxel = np.empty(3), np.empty(3)
    for axis, count in enumerate(shape):
        size = header.number(key, axis + 1)
        if size is None or not 1 / MAX_LENGTH <= size <= MAX_LENGTH:
            raise header.bad(key, axis + 1, "the voxel's size in mm")
        offset = header.number("first pixel offset (mm)", axis + 1)
        if offset is not None and abs(offset) > 100 * MAX_LENGTH:
            raise header.bad("first pixel offset (mm)", axis + 1, "a position in mm")
        default = 0.0 if axis == 2 else -(count // 2) * size
        voxel_size[axis], first_voxel[axis] = size, default if offset is None else offset
    return voxel_size, first_voxel


def _read_frames(header: Header, shape: tuple[int, ...], count: int) -> Array:
    voxels, stored = math.prod(shape), stored_type(header)
    check_image_size(header.path, (count, *shape))
    path, offsets = locate_data_sets(header, [voxels * stored.itemsize] * count)
    data = np.empty((count, *shape), np.float32)
    for number, offset in enumerate(offsets, 1):
        factors = scale_factors(header, number)
        if len(factors) not in (1, shape[2]):
            raise header.bad("image scaling factor", number, f"one factor, or {shape[2]}: one for each plane")
        slope, intercept = _rescaling(header, number)
        with np.errstate(over="ignore", invalid="ignore"):
            data[number - 1] = np.memmap(path, stored, "r", offset, shape[::-1]).T
            data[number - 1] *= np.array(factors, np.float32)
            if (slope, intercept) != (1, 0):
                data[number - 1] = data[number - 1] * slope + intercept
    return data


def _rescaling(header: Header, frame: int) -> tuple[float, float]:
    """The slope and the intercept, under the keys of Siemens, PMOD or XMedCon. One of each serves all frames."""

    def stated(*keys: str) -> float | None:
        values = (header.number(key, index) for key in keys for index in (frame, 1))
        return next((value for value in values if value is not None), None)

    slope = stated("image slope", "data rescale slope")
    intercept = stated("image intercept", "data rescale offset", "NUD/rescale intercept")
    if slope is None and scale_factors(header, frame) == [1]:  # else XMedCon gives the factor twice
        slope = stated("NUD/rescale slope")
    return slope or 1.0, intercept or 0.0


def write_interfile_image(volume: Volume, path: str | Path) -> None:
    """Write a header and its float32 data file, with the voxels in the order that STIR expects."""
    path = Path(path)
    position = volume.patient_position or ""
    if position not in RAS_SIGNS:
        lost = f"Interfile cannot hold the patient position {position}, so " if position else ""
        log.log(
            logging.WARNING if position else logging.INFO,
            "%s: %sits voxels are ordered for a patient who lies head first, supine.",
            *(path, lost),
        )
        position = DEFAULT_POSITION
    with blaming(path):
        try:
            data, voxel_size, first_voxel = along_scanner_axes(volume.data, volume.affine, position)
        except InputError as error:
            raise InputError(
                f"{error} NIfTI and DICOM can hold any orientation; Interfile cannot."
            ) from error
        frames = data if data.ndim == 4 else data[None]
        lines = _header_lines(
            replace(volume, patient_position=position), frames.shape, voxel_size, first_voxel, path
        )
        with staged(path) as scratch:
            with data_file_for(scratch).open("wb") as file:
                for frame in frames:
                    file.write(np.ascontiguousarray(frame.T, "<f4").data)
            write_header(scratch, lines)


def _header_lines(
    volume: Volume, shape: tuple[int, ...], voxel_size: Array, first_voxel: Array, path: Path
) -> list[str]:
    lines = [
        *([f"!imaging modality := {volume.modality}"] if volume.modality else []),
        "!version of keys := STIR6.0",
        "!type of data := PET",
        "!PET data type := Image",
        "process status := Reconstructed",
        *storage_lines(path),
        *position_lines(volume.patient_position),
        "number of dimensions := 3",
    ]
    for axis, name in enumerate("xyz"):
        lines += [
            f"matrix axis label [{axis + 1}] := {name}",
            f"!matrix size [{axis + 1}] := {shape[axis + 1]}",
            f"scaling factor (mm/pixel) [{axis + 1}] := {voxel_size[axis]:.9g}",
            f"first pixel offset (mm) [{axis + 1}] := {first_voxel[axis]:.9g}",
        ]
    lines += frame_lines(volume.frames, shape[0])
    lines += [f"data offset in bytes [{n + 1}] := {n * math.prod(shape[1:]) * 4}" for n in range(1, shape[0])]
    lines += [f"radionuclide halflife (sec) [1] := {volume.half_life:.12g}"] if volume.half_life else []
    lines += [f"image units := {volume.units}"] if volume.units else []
    lines += decay_lines(volume) + exam_lines(volume.timing, volume.tracer, volume.patient)
    if facts := extra_fields(volume):
        lines.append(f"{_FACTS} := {json.dumps(facts, default=lambda number: number.item())}")
    return lines
