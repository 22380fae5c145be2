"""Write a volume as a folder of classic DICOM slices."""

import logging
from pathlib import Path

import numpy as np
from pydicom import Dataset
from pydicom.errors import InvalidDicomError
from pydicom.filereader import read_file_meta_info

from mkrem_adapters.formats.dicom.exam import with_own_header, with_source
from mkrem_adapters.formats.dicom.headers import (
    IMPLEMENTATION,
    STORAGE_CLASSES,
    new_uid,
    series_header,
)
from mkrem_adapters.formats.dicom.pet_header import in_dicom_terms, set_slice_time
from mkrem_adapters.formats.dicom.values import decimal, lenient
from mkrem_adapters.formats.output import staged_folder
from mkrem_adapters.formats.volume import AIR, RAS_TO_LPS, Volume, without_nan
from mkrem_plugin.arrays import Array
from mkrem_plugin.errors import InputError

log = logging.getLogger(__name__)

MOST_IMAGES = 2**16 - 1  # a PET image's index has 16 bits
SLOPE_SPREAD = 2.5e-7  # dcm2niix takes slopes that lie closer than this as equal, and scales slices wrongly


def write_dicom(volume: Volume, path: Path, *, source: Volume | None = None) -> None:
    """Write a PET series, unless `volume` says that it is MR or CT."""
    modality = volume.modality or ("CT" if volume.outside == AIR else "PT")
    if modality not in STORAGE_CLASSES:
        raise InputError(f"{path}: DICOM is written for PET, MR and CT, not for {modality}. Write NIfTI.")
    if volume.modality is None:
        log.info("%s: the image does not state its modality, and is written as %s.", path, modality)
    if source is None or source.dicom_header is None:
        source = volume
    missing = np.count_nonzero(np.isnan(volume.data))
    volume = without_nan(volume, f"{path}: DICOM needs finite values, but the image")
    if missing:
        log.warning("%s: DICOM cannot hold NaN, so %d voxels become %g.", path, missing, volume.outside)
    volume = with_source(with_own_header(volume), with_own_header(source))
    if modality == "PT":
        volume = in_dicom_terms(volume, path)
    data, affine = _as_slices(volume, path, axial=modality == "PT")
    if len(data) * data.shape[1] > MOST_IMAGES:
        raise InputError(
            f"{path}: a series holds at most {MOST_IMAGES:,} slices over all frames. Write NIfTI."
        )
    if len({volume.frame_of_reference, source.frame_of_reference} - {None}) > 1:
        log.warning(
            "%s: the image takes the frame of reference of another series, but is not moved. "
            "A viewer fuses the two rightly only if they are aligned already.",
            path,
        )
    with lenient(), staged_folder(path) as folder:
        header = series_header(volume, source, modality, path)
        _set_grid(header, data, affine)
        slopes = _slopes(data, each_slice=modality == "PT")
        for time, frame in enumerate(data):
            for height, plane in enumerate(frame):
                index = time * len(frame) + height + 1
                if modality == "PT":
                    middle = [(plane.shape[1] - 1) / 2, (plane.shape[0] - 1) / 2, height, 1]
                    set_slice_time(header, volume, time, affine[2] @ middle)
                else:
                    header.AcquisitionNumber = time + 1
                _set_slice(header, index, affine[:3] @ [0, 0, height, 1], plane, slopes[time, height])
                header.save_as(folder / f"{modality}{index:05}.dcm", enforce_file_format=True)


def check_replaceable(folder: Path) -> None:
    """Raise unless `folder` is absent, empty, or holds only a series that mkrem wrote."""
    for entry in sorted(folder.iterdir()) if folder.is_dir() else ():
        if not (entry.is_file() and _is_ours(entry)):
            raise InputError(f"{folder}: this folder is not empty: it holds {entry.name}. Name a new folder.")


def _is_ours(path: Path) -> bool:
    try:
        with lenient():
            return bool(read_file_meta_info(path).get("ImplementationClassUID") == IMPLEMENTATION)
    except (InvalidDicomError, OSError, ValueError, EOFError):
        return False


def _as_slices(volume: Volume, path: Path, *, axial: bool) -> tuple[Array, Array]:
    """Values by frame, slice, row and column, and the affine from column, row and slice to LPS.

    Axes are only swapped and reversed. Rows and columns must be at right angles, and slices rise along
    their normal. Viewers expect PET in axial slices.
    """
    from nibabel.orientations import apply_orientation, inv_ornt_aff, io_orientation

    lps = RAS_TO_LPS @ volume.affine
    choices = [np.column_stack([np.roll([0, 1, 2], turn), np.ones(3)]) for turn in range(3)]
    if axial and volume.shape[2] > 1:
        choices.insert(0, io_orientation(lps))
    for choice in choices:
        if np.linalg.det(lps @ inv_ornt_aff(choice, volume.shape)) < 0:
            choice[choice[:, 0] == 2, 1] *= -1
        affine = lps @ inv_ornt_aff(choice, volume.shape)
        along_row, along_column = (axis / np.linalg.norm(axis) for axis in affine[:3, :2].T)
        if abs(along_row @ along_column) < 5e-4:
            frames_last = np.moveaxis(volume.data.reshape(-1, *volume.shape), 0, -1)
            return apply_orientation(frames_last, choice).T, affine
    raise InputError(f"{path}: DICOM cannot hold a grid that is sheared in every plane. Write NIfTI.")


def _slopes(data: Array, *, each_slice: bool) -> Array:
    """The slope of each slice: one that fills 16 bits, or 1 for whole numbers that fit them."""
    lows, highs = data.min(axis=(2, 3)).astype(float), data.max(axis=(2, 3)).astype(float)
    slopes = np.maximum(highs, -lows) / (2**15 - 1 if lows.min() < 0 else 2**16 - 1)
    if slopes.max() <= 1 and all(np.all(plane % 1 == 0) for frame in data for plane in frame):
        return np.ones_like(slopes)
    slopes[slopes == 0] = slopes.max()
    return slopes if each_slice and np.ptp(slopes) > SLOPE_SPREAD else np.full_like(slopes, slopes.max())


def _set_grid(header: Dataset, data: Array, affine: Array) -> None:
    sizes = np.linalg.norm(affine[:3, :2], axis=0)
    along_row, along_column = (affine[:3, :2] / sizes).T
    normal = np.cross(along_row, along_column)
    normal /= np.linalg.norm(normal)
    directions = np.round([*along_row, *np.cross(normal, along_row)], 10)
    header.ImageOrientationPatient = [decimal(value) for value in directions]
    header.PixelSpacing = [decimal(size) for size in sizes[::-1]]
    header.SliceThickness = decimal(float(affine[:3, 2] @ normal))
    header.Rows, header.Columns = data.shape[2:]
    header.PixelRepresentation = int(data.min() < 0)
    header.RescaleIntercept = 0
    if header.Modality == "PT":
        header.NumberOfSlices = data.shape[1]
        if header.SeriesType[0] == "DYNAMIC":
            header.NumberOfTimeSlices = len(data)
        elif header.SeriesType[0] == "GATED":
            header.NumberOfRRIntervals, header.NumberOfTimeSlots = 1, len(data)


def _set_slice(header: Dataset, index: int, position: Array, plane: Array, slope: float) -> None:
    header.SOPInstanceUID = header.file_meta.MediaStorageSOPInstanceUID = new_uid()
    header.InstanceNumber = index
    if header.Modality == "PT":
        header.ImageIndex = index
    header.ImagePositionPatient = [decimal(value) for value in position.round(6)]
    header.SliceLocation = decimal(
        round(position @ np.cross(*np.reshape(header.ImageOrientationPatient, (2, 3))), 6)
    )
    header.RescaleSlope = f"{slope:.9g}"
    stored = np.rint(plane / np.float64(header.RescaleSlope)).astype(
        "<i2" if header.PixelRepresentation else "<u2"
    )
    header.add_new("PixelData", "OW", stored.tobytes())
