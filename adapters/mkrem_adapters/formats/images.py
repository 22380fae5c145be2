"""Images in any format: inputs are known by their content, outputs by their suffix."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mkrem_adapters.formats import nifti
from mkrem_adapters.formats.output import check_writable
from mkrem_adapters.formats.volume import Volume, check_volume, is_sheared
from mkrem_plugin.errors import InputError

NIFTI, INTERFILE, DICOM = "NIfTI", "Interfile", "DICOM"
SUFFIXES = {".nii": NIFTI, ".nii.gz": NIFTI, ".hv": INTERFILE}


def read_image(path: Path | str, *, series: str | int | None = None) -> Volume:
    """Read NIfTI, Interfile, or a DICOM file or folder.

    `series` picks one of several DICOM series, by its number, UID or description.
    """
    path = Path(path)
    with _reading(path):
        kind = _input_format(path)
        if kind == NIFTI:
            volume = nifti.read_nifti(path)
        elif kind == INTERFILE:
            from mkrem_adapters.formats.interfile import read_interfile_image

            volume = read_interfile_image(path)
        else:
            from mkrem_adapters.formats.dicom import read_dicom

            volume = read_dicom(path, series=series)
    check_volume(volume, path)
    return volume


def write_image(volume: Volume, path: Path | str, *, source: Volume | None = None) -> None:
    """Write `volume` whole or not at all. A path with no suffix is a DICOM folder.

    A DICOM series takes its patient, study and frame of reference from `source`, or else from `volume`.
    In any format, `source` gives the patient position if `volume` has none.
    """
    path = Path(path)
    check_volume(volume, path)
    check_image_output(path)
    if source and not volume.patient_position:
        volume = replace(volume, patient_position=source.patient_position)
    kind = _output_format(path)
    if kind == NIFTI:
        nifti.write_nifti(volume, path)
    elif kind == INTERFILE:
        from mkrem_adapters.formats.interfile import write_interfile_image

        write_interfile_image(volume, path)
    else:
        from mkrem_adapters.formats.dicom import write_dicom

        write_dicom(volume, path, source=source)


def check_image_output(path: Path | str) -> None:
    """Raise if `write_image` would refuse `path`. Nothing is written."""
    path = Path(path)
    kind = _output_format(path)
    check_writable(path, folder=kind == DICOM)
    if kind == DICOM and path.exists():
        from mkrem_adapters.formats.dicom import check_replaceable

        check_replaceable(path)


def input_files(path: Path | str, *, series: str | int | None = None) -> list[Path]:
    """Every file that an image consists of. For a DICOM folder: all its series, or the one picked."""
    path = Path(path)
    with _reading(path):
        kind = _input_format(path)
        if kind == NIFTI:
            return nifti.nifti_files(path)
        if kind == INTERFILE:
            from mkrem_adapters.formats.interfile import interfile_files

            return list(interfile_files(path))
        from mkrem_adapters.formats.dicom import dicom_files

        return dicom_files(path, series=series)


def output_files(path: Path | str) -> list[Path]:
    """Every file, or the folder, that `write_image` may replace."""
    path = Path(path)
    kind = _output_format(path)
    if kind == INTERFILE:
        from mkrem_adapters.formats.interfile import data_file_for

        return [path, data_file_for(path)]
    return nifti.written_files(path) if kind == NIFTI else [path]


def describe_image(path: Path | str, *, series: str | int | None = None) -> dict[str, Any]:
    """Facts about an image, fit for JSON. A folder of several series gives their list, under "series"."""
    from nibabel.orientations import aff2axcodes

    path = Path(path)
    with _reading(path):
        kind = _input_format(path)
        facts: dict[str, Any] = {"path": str(path), "kind": "image", "format": kind}
        if kind == DICOM and series is None:
            from mkrem_adapters.formats.dicom import list_series

            if len(found := list_series(path)) > 1:
                return facts | {"series": found}
    volume = read_image(path, series=series)
    finite = np.isfinite(volume.data)
    values = volume.data if finite.all() else volume.data[finite]
    return facts | {
        "shape": list(volume.data.shape),
        "voxel_size": list(volume.voxel_size),
        "orientation": "".join(aff2axcodes(volume.affine)) if volume.has_position else None,
        "affine": volume.affine.tolist() if volume.has_position else None,
        "sheared": is_sheared(volume.affine),
        "modality": volume.modality,
        "units": volume.units,
        "frames": [{"start": frame.start, "duration": frame.duration} for frame in volume.frames],
        "decay_correction": volume.decay_correction,
        "half_life": volume.half_life,
        "patient_position": volume.patient_position,
        "frame_of_reference": volume.frame_of_reference,
        "min": float(values.min()) if values.size else None,
        "max": float(values.max()) if values.size else None,
        "sum": float(values.sum(dtype=np.float64)),
        "not_finite": volume.data.size - values.size,
    }


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        cause = error.strerror or error
        raise InputError(f"{error.filename or path}: cannot be read ({cause}). Check the path.") from error
    except MemoryError as error:
        raise InputError(
            f"{path}: the image does not fit in memory. Crop it, or split its frames."
        ) from error


def _input_format(path: Path) -> str:
    if path.is_dir():
        return DICOM
    if not path.is_file():
        cause = "this is not a regular file" if path.exists() else "there is no such file or folder"
        raise InputError(f"{path}: {cause}. Check the path.")
    if path.stat().st_size == 0:
        raise InputError(f"{path}: the file is empty. Copy it again.")
    if nifti.is_nifti(path):
        return NIFTI
    from mkrem_adapters.formats.dicom import is_dicom
    from mkrem_adapters.formats.interfile import is_interfile

    if is_dicom(path):
        return DICOM
    if is_interfile(path):
        return INTERFILE
    raise InputError(
        f"{path}: this is not a NIfTI, Interfile or DICOM image, or its header is damaged. "
        "Give a .nii or .nii.gz file, an Interfile header or a DICOM folder."
    )


def _output_format(path: Path) -> str:
    for suffix, kind in SUFFIXES.items():
        if path.name.lower().endswith(suffix):
            return kind
    if not path.suffix or path.is_dir():
        return DICOM
    raise InputError(
        f"{path}: the suffix {path.suffix} names no image format. "
        f"Use {', '.join(SUFFIXES)}, or no suffix for a DICOM folder."
    )
