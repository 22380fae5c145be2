"""Images in any format: inputs are known by their content, outputs by their suffix."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from mkrem_adapters.data import Volume, check_volume, exam_fields, is_sheared
from mkrem_adapters.formats.images import ecat, interfile, nifti, nrrd
from mkrem_adapters.formats.interfile import check_data_replaceable, data_file_for, is_interfile
from mkrem_adapters.formats.output import check_writable
from mkrem_adapters.formats.suv import missing_for_suv, warn_of_own_fields, warn_of_unlikely_facts
from mkrem_adapters.refusals import blaming, refuse_unsupported
from mkrem_plugin.errors import InputError

NIFTI, INTERFILE, DICOM = "NIfTI", "Interfile", "DICOM"
SUFFIXES = {".nii": NIFTI, ".nii.gz": NIFTI, ".hv": INTERFILE}


@dataclass(frozen=True)
class _Reader:
    """How an image format is known and read, and which files an image consists of."""

    recognises: Callable[[Path], bool]
    read: Callable[[Path], Volume]
    files: Callable[[Path], Sequence[Path]] = lambda path: [path]


# In the order in which they are asked. DICOM comes last: it has series, and its library is slow to import.
_READERS = {
    NIFTI: _Reader(nifti.is_nifti, nifti.read_nifti, nifti.nifti_files),
    INTERFILE: _Reader(is_interfile, interfile.read_interfile_image, interfile.image_files),
    "ECAT 7": _Reader(ecat.is_ecat, ecat.read_ecat),
    "NRRD": _Reader(nrrd.is_nrrd, nrrd.read_nrrd, nrrd.nrrd_files),
    "Analyze": _Reader(nifti.is_analyze, nifti.read_analyze, nifti.analyze_files),
    "MGH": _Reader(nifti.is_mgh, nifti.read_mgh),
}


def read_image(path: Path | str, *, series: str | int | None = None) -> Volume:
    """Read NIfTI, Interfile, ECAT 7, Analyze, MGZ or NRRD, or DICOM as a file, a folder or a zip archive.

    `series` picks one of several DICOM series, by its number, UID or description.

    Examples:
        >>> from mkrem_adapters import Volume, read_image, write_image
        >>> volume = Volume(np.ones((4, 4, 3), np.float32), np.diag([2.0, 2.0, 3.0, 1.0]))
        >>> write_image(volume, "pet.nii.gz")
        >>> read_image("pet.nii.gz").voxel_size
        (2.0, 2.0, 3.0)
    """
    path = _named(path)
    with _reading(path):
        kind = _input_format(path)
        if kind == DICOM:
            from mkrem_adapters.formats.dicom import read_dicom

            volume = read_dicom(path, series=series)
        else:
            volume = _READERS[kind].read(path)
    check_volume(volume, path)
    warn_of_unlikely_facts(volume, path)
    return volume


def write_image(volume: Volume, path: Path | str, *, source: Volume | None = None) -> None:
    """Write `volume` whole or not at all. A path with no suffix is a DICOM folder.

    A DICOM series takes its patient, study and frame of reference from `source`, or else from `volume`.
    In any format, `source` gives the patient position if `volume` has none.

    Examples:
        >>> from mkrem_adapters import Volume, write_image
        >>> volume = Volume(np.ones((4, 4, 3), np.float32), np.diag([2.0, 2.0, 3.0, 1.0]))
        >>> write_image(volume, "pet.nii.gz")
    """
    path = _named(path)
    check_volume(volume, path)
    check_image_output(path)
    if source and not volume.patient_position:
        volume = replace(volume, patient_position=source.patient_position)
    if volume.dicom_header is not None:
        from mkrem_adapters.formats.dicom.exam import with_own_header

        volume = with_own_header(volume)
    kind = _output_format(path)
    if kind != DICOM:
        warn_of_own_fields(volume, path, kind)
    if kind == NIFTI:
        nifti.write_nifti(volume, path)
    elif kind == INTERFILE:
        interfile.write_interfile_image(volume, path)
    else:
        from mkrem_adapters.formats.dicom.write import write_dicom

        write_dicom(volume, path, source=source)


def check_image_output(path: Path | str) -> None:
    """Raise if `write_image` would refuse `path`. Nothing is written."""
    path = Path(path)
    kind = _output_format(path)
    check_writable(path, folder=kind == DICOM)
    if kind == DICOM and path.exists():
        from mkrem_adapters.formats.dicom.write import check_replaceable

        check_replaceable(path)
    elif kind == INTERFILE:
        check_data_replaceable(path)


def input_files(path: Path | str, *, series: str | int | None = None) -> list[Path]:
    """Every file that an image consists of. For a DICOM folder: all its series, or the one picked."""
    path = Path(path)
    with _reading(path):
        kind = _input_format(path)
        if kind != DICOM:
            return list(_READERS[kind].files(path))
        from mkrem_adapters.formats.dicom import dicom_files

        return dicom_files(path, series=series)


def output_files(path: Path | str) -> list[Path]:
    """Every file, or the folder, that `write_image` may replace."""
    path = Path(path)
    kind = _output_format(path)
    if kind == INTERFILE:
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
        "decay_reference": volume.decay_reference,
        "half_life": volume.half_life,
        **exam_fields(volume.timing, volume.tracer, volume.patient),
        "corrections": None if volume.corrections is None else list(volume.corrections),
        "gates": len(volume.gates) or None,
        "tube_voltage": volume.tube_voltage,
        "missing_for_suv": missing_for_suv(volume) if volume.modality == "PT" else None,
        "patient_position": volume.patient_position,
        "frame_of_reference": volume.frame_of_reference,
        "min": float(values.min()) if values.size else None,
        "max": float(values.max()) if values.size else None,
        "sum": float(values.sum(dtype=np.float64)),
        "not_finite": volume.data.size - values.size,
    }


def _named(path: Path | str) -> Path:
    if not str(path).strip():  # it would stand for the current folder
        raise InputError("The image's path is empty. Name a file or a folder.")
    return Path(path)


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
    if kind := next((kind for kind, reader in _READERS.items() if reader.recognises(path)), None):
        return kind
    from mkrem_adapters.formats.dicom.files import is_dicom, is_zip

    if is_dicom(path) or is_zip(path):
        return DICOM
    with blaming(path):
        refuse_unsupported(path)
    raise InputError(
        f"{path}: this is not a NIfTI, Interfile or DICOM image, nor ECAT 7, Analyze, MGZ or NRRD, or its header "
        "is damaged. Of a header and its data, give the header."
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
