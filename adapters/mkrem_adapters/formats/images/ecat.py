"""ECAT 7 images, as the HR+ and the HRRT write them.

nibabel gives the layout of the headers, and reads the voxels. Its own `EcatImage` is not used: it keeps deleted
frames, takes signed values as unsigned, and applies a calibration factor that the values may hold already.
"""

import logging
import math
from dataclasses import replace
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np

from mkrem_adapters.data import (
    Frame,
    Gate,
    Patient,
    Timing,
    Tracer,
    Volume,
    corrected_to,
    dose_without_unit,
    unit_name,
)
from mkrem_adapters.formats.decay import Moment, checked_half_life, decay_factor, nuclide_name
from mkrem_adapters.formats.images.nifti import first_bytes, read_voxels, unpacked
from mkrem_adapters.refusals import MAX_FRAMES, check_image_size, refuse_unless_forced
from mkrem_plugin.arrays import Array
from mkrem_plugin.errors import InputError

log = logging.getLogger(__name__)

_BLOCK = 512
_VOLUMES = (6, 7)  # file types
_TYPES = {1: "u1", 2: "<i2", 3: "<i4", 5: "f4", 6: "i2", 7: "i4"}
# By the patient's orientation. 0 would be feet first and prone, but is what programs leave when they set none.
_POSITIONS = {1: "HFP", 2: "FFS", 3: "HFS", 4: "FFDR", 5: "HFDR", 6: "FFDL", 7: "HFDL"}
_HEAD_FIRST_AXES = {"S": "LPI", "P": "RAI", "DR": "PRI", "DL": "ALI"}  # where the scanner's x, y and z point
# The bits of the processing code.
_CORRECTIONS = {"NORM": 1, "ATTN": 2 | 4, "SCAT": 64 | 128, "RADL": 256, "RAN": 2048}
_DECAY = 512
_MOST_ACTIVITY = 1e9  # Bq/ml; no scanner counts as fast
_TRANSMISSION = (2, 6)  # acquisition types


def is_ecat(path: Path) -> bool:
    return first_bytes(path, 7) == b"MATRIX7"


def read_ecat(path: Path) -> Volume:
    """Every frame or gate, in the order of their numbers, with the grid's middle at the origin."""
    main, matrices = _read_headers(path)
    first = matrices[0][1]
    shape = [int(first[f"{axis}_dimension"]) for axis in "xyz"]
    check_image_size(path, [*shape, len(matrices)])
    geometry = [f"{axis}_{what}" for axis in "xyz" for what in ("dimension", "pixel_size")]
    if any(header[key] != first[key] for _, header in matrices for key in geometry):
        raise InputError(f"{path}: its frames have different grids. Save each in a file of its own.")
    frames = np.stack([_read_matrix(path, start, header, shape) for start, header in matrices])
    frames *= np.float32(_calibration(main, frames))
    position = _POSITIONS.get(int(main["patient_orientation"]))
    volume = Volume(
        frames if len(frames) > 1 else frames[0],
        _affine(first, shape, position, path),
        modality="PT",
        units=_units(main),
        patient_position=position,
    )
    return _with_exam(volume, main, [header for _, header in matrices], path)


def _read_headers(path: Path) -> tuple[Any, list[tuple[int, Any]]]:
    """The main header; and for each matrix, where its values start and its header."""
    from nibabel.ecat import hdr_dtype, subhdr_dtype

    order: Any = "<" if first_bytes(path, 51)[50:] != b"\0" else ">"  # by the file type's first byte
    with unpacked(path) as file:

        def block(number: int, layout: np.dtype[Any]) -> Any:
            file.seek(max(number - 1, 0) * _BLOCK)
            content = file.read(_BLOCK)
            if len(content) < _BLOCK:
                raise InputError(f"{path}: the file is cut short. Copy it again.")
            return np.frombuffer(content[: layout.itemsize], layout.newbyteorder(order))[0]

        main = block(1, hdr_dtype)
        if main["file_type"] not in _VOLUMES:
            raise InputError(
                f"{path}: this ECAT file holds sinograms or single planes. Give an image volume (.v)."
            )
        entries: dict[int, int] = {}
        visited: list[int] = []
        following = 2
        while following not in visited and following > 1 and len(visited) <= MAX_FRAMES // 31:
            visited.append(following)
            (_, following, _, used), *rows = block(following, np.dtype(("i4", (32, 4)))).tolist()
            entries |= {
                name: start for name, start, _, status in rows[: max(used, 0)] if name and status >= 0
            }
        if not entries or min(entries.values()) < 3:
            raise InputError(f"{path}: its list of frames is empty or damaged. Copy it again.")
        if len({name >> 12 & 0xF for name in entries}) > 1:
            raise InputError(f"{path}: it holds several bed positions. Assemble them into one image first.")
        by_frame_and_gate = sorted(entries, key=lambda name: (name & 0x1FF, name >> 24 & 0x3F))
        return main, [
            (entries[name] * _BLOCK, block(entries[name], subhdr_dtype)) for name in by_frame_and_gate
        ]


def _read_matrix(path: Path, start: int, header: Any, shape: list[int]) -> Array:
    kind, scale = _TYPES.get(int(header["data_type"])), float(header["scale_factor"])
    if kind is None or not math.isfinite(scale):
        raise InputError(f"{path}: its data type or scale factor is not supported. Convert it to NIfTI.")
    order = "" if kind.startswith("<") else header.dtype["data_type"].str[0]
    return read_voxels(path, start, np.dtype(order + kind), [*shape, 1]) * np.float32(scale)


def _affine(header: Any, shape: list[int], position: str | None, path: Path) -> Array:
    """The voxels run along the scanner's axes, as STIR reads them."""
    from nibabel.orientations import axcodes2ornt

    if position is None:
        log.warning("%s states no patient position: taking head first, supine. Check its orientation.", path)
    elif position != "HFS":
        refuse_unless_forced(
            "%s is %s, which programs store with different orientations. Convert it to NIfTI.", path, position
        )
    if angle := float(header["z_rotation_angle"]):
        refuse_unless_forced(
            "%s was turned by %g degrees about the bore, and is not turned back. Export it unturned.",
            path,
            angle,
        )
    position = position or "HFS"
    sizes, offsets = (
        10 * np.array([header[f"{axis}_{key}"] for axis in "xyz"], float) for key in ("pixel_size", "offset")
    )
    directions = np.zeros((3, 3))
    for axis, (along, sign) in enumerate(axcodes2ornt(_HEAD_FIRST_AXES[position[2:]])):
        directions[int(along), axis] = -sign if position.startswith("FF") and axis != 1 else sign
    affine = np.eye(4)
    affine[:3, :3] = directions * sizes
    affine[:3, 3] = directions @ (offsets - (np.array(shape) - 1) / 2 * sizes)
    return affine + 0.0


def _text(header: Any, key: str) -> str:
    return str(header[key].partition(b"\0")[0].decode("latin-1").strip())


def _calibration(main: Any, values: Array) -> float:
    """Some programs apply the factor, of some ten million, and leave it in a header that then says "calibrated"."""
    factor = float(main["ecat_calibration_factor"])
    is_applied = main["calibration_unitS"] != 0 and float(np.nanmax(values)) * factor > _MOST_ACTIVITY
    is_emission = main["acquisition_type"] not in _TRANSMISSION
    return factor if 0 < factor < math.inf and is_emission and not is_applied else 1.0


def _units(main: Any) -> str | None:
    """The stated unit is that of the values before the calibration factor, or after it: writers differ."""
    stated = unit_name(_text(main, "data_units"))
    if main["acquisition_type"] in _TRANSMISSION:
        return stated if stated == "1/cm" else None
    if not main["ecat_calibration_factor"] > 0:
        return None if stated == "Bq/ml" else stated
    is_calibrated = main["ecat_calibration_factor"] != 1 or (main["calibration_unitS"] == 1 and not stated)
    is_counted = stated is None or "count" in stated.lower() or "cps" in stated.lower()
    return "Bq/ml" if is_calibrated and is_counted else stated


def _with_exam(volume: Volume, main: Any, headers: list[Any], path: Path) -> Volume:
    nuclide, dose = nuclide_name(_text(main, "isotope_name")), float(main["dosage"])
    half_life = checked_half_life(round(float(np.nan_to_num(main["isotope_halflife"])), 3), nuclide, path)
    frames = tuple(
        Frame(int(each["frame_start_time"]) / 1000, int(each["frame_duration"]) / 1000) for each in headers
    )
    gates = tuple(
        Gate(int(each["r_wave_offset"]) / 1000, int(each["gate_duration"]) / 1000 or None) for each in headers
    )
    code = int(headers[0]["corrections_applied"])
    volume = replace(
        volume,
        frames=frames if all(frame.duration for frame in frames) else (),
        gates=gates if main["num_gates"] > 1 else (),
        half_life=half_life,
        timing=_timing(main, half_life, path),
        tracer=Tracer(
            name=_text(main, "radiopharmaceutical") or None,
            radionuclide=nuclide,
            dose=dose_without_unit(dose, path),
        ),
        patient=Patient.stated(
            float(main["patient_weight"]), float(main["patient_height"]), _text(main, "patient_sex")
        ),
        corrections=tuple(term for term, bits in _CORRECTIONS.items() if code & bits) if code else None,
    )
    return _with_decay(volume, code, [float(each["decay_corr_fctr"]) for each in headers], path)


def _timing(main: Any, half_life: float | None, path: Path) -> Timing:
    """Both times are in seconds since 1970, or 0."""
    start, injected = int(main["scan_start_time"]), int(main["dose_start_time"])
    if not start:
        return Timing()
    zero = Moment.of(datetime(1970, 1, 1) + timedelta(seconds=start))
    is_plausible = zero.seconds_to(zero.after(injected - start), half_life=half_life) == injected - start
    if injected and not is_plausible:
        log.warning(
            "%s: its injection is %d s from the scan's start, and is ignored.", path, injected - start
        )
    return zero.as_time_zero(injection=float(injected - start) if injected and is_plausible else None)


def _with_decay(volume: Volume, code: int, factors: list[float], path: Path) -> Volume:
    """Scanners correct to the scan's start. Each frame's factor shows whether another program has changed that."""
    half_life, has_factors = volume.half_life, all(1 < factor < math.inf for factor in factors)
    if not (code & _DECAY or (has_factors and not code)):
        return replace(volume, decay_correction="NONE" if code else None)
    if not (has_factors and half_life and volume.frames):
        return replace(volume, decay_correction="START")
    references = [
        half_life * math.log2(decay_factor(frame, 0, half_life) / factor)
        for frame, factor in zip(volume.frames, factors, strict=True)
    ]
    slack, injection = 0.01 * half_life, volume.timing.injection  # 0.7% of the factor
    fitting = (
        time
        for time in (0.0, injection, references[0])
        if time is not None and np.allclose(references, time, 0, slack)
    )
    if (reference := next(fitting, None)) is None:
        refuse_unless_forced(
            "%s: its frames are corrected for decay to different times. Export it again.", path
        )
    decay_correction, timing = corrected_to(reference, volume.timing)
    return replace(volume, decay_correction=decay_correction, timing=timing)
