"""Analyze 7.5 pairs of .hdr and .img, with the scale, origin and .mat file that SPM adds."""

import logging
from pathlib import Path
from typing import Any

import numpy as np

from mkrem_adapters.formats.doubts import doubt
from mkrem_adapters.formats.limits import MAX_SIDECAR_BYTES
from mkrem_adapters.formats.nifti import data_of, header_file, partner
from mkrem_adapters.formats.units import DICOM_UNITS, becquerels_per_ml, unit_name
from mkrem_adapters.formats.volume import Volume
from mkrem_adapters.formats.voxels import first_bytes
from mkrem_plugin.arrays import Array
from mkrem_plugin.errors import InputError

log = logging.getLogger(__name__)

_SIZE = 348
_ORIENTATIONS = ("LAS", "LSA", "ASL", "LPS", "LIA", "AIL")  # where the axes point, by the field `orient`
_MM_PER_UNIT = {b"cm": 10.0, b"um": 1e-3}


def is_analyze(path: Path) -> bool:
    """A NIfTI header starts alike, so ask for that first."""
    header = header_file(path)
    start = first_bytes(header, _SIZE) if partner(header, ".hdr", ".img") != header else b""
    return len(start) == _SIZE and _SIZE in (int.from_bytes(start[:4], order) for order in ("little", "big"))


def analyze_files(path: Path) -> list[Path]:
    header = header_file(path)
    files = (header, partner(header, ".hdr", ".img"), _matrix_file(header))
    return [file for file in dict.fromkeys(files) if file.is_file()]


def read_analyze(path: Path) -> Volume:
    from nibabel import Spm2AnalyzeHeader

    path = header_file(path)
    header = Spm2AnalyzeHeader(first_bytes(path, _SIZE), check=False)
    data_file = partner(path, ".hdr", ".img")
    if not data_file.is_file():
        raise InputError(f"{path}: this Analyze header has no .img file beside it. Copy both files.")
    data = data_of(data_file, header, 0, _scaling(header))
    unit = unit_name(header["cal_units"].item().decode("latin-1"))
    is_known = becquerels_per_ml(unit) or unit in (*DICOM_UNITS.values(), "HU")
    return Volume(data, _affine(header, data.shape[-3:], path), units=unit if is_known else None)


def _scaling(header: Any) -> tuple[float, float]:
    """SPM's slope and intercept, or else those that take the stored range to the calibrated one."""
    with np.errstate(all="ignore"):
        slope, intercept = header.get_slope_inter()
    return float(slope or 1), float(intercept or 0)


def _matrix_file(header: Path) -> Path:
    return header.with_name(header.name.removesuffix(".gz")).with_suffix(".mat")


def _affine(header: Any, shape: tuple[int, ...], path: Path) -> Array:
    """As SPM and nibabel place it, unless the header names another orientation than the usual one."""
    from nibabel.orientations import axcodes2ornt

    if (matrix := _spm_matrix(_matrix_file(path))) is not None:
        log.warning("%s is Analyze, placed by SPM's .mat file. Check its orientation, left and right.", path)
        return matrix
    code = header["orient"].item() or b"\0"
    axes = _ORIENTATIONS[code[0] if code[0] < len(_ORIENTATIONS) else 0]
    doubt(
        "%s is Analyze, which has no sure orientation: taking its axes to point %s. Left and right may be "
        "swapped. Convert it to NIfTI with the program that wrote it.",
        *(path, axes),
    )
    sizes = np.abs(header["pixdim"][1:4]).astype(float) * _MM_PER_UNIT.get(header["vox_units"].item()[:2], 1)
    sizes[(sizes == 0) & (np.array(shape) == 1)] = 1.0
    affine = np.diag([0.0, 0.0, 0.0, 1.0])
    for axis, (along, sign) in enumerate(axcodes2ornt(axes)):
        affine[int(along), axis] = sign * sizes[axis]
    origin, counts = header["origin"][:3].astype(float), np.array(shape)
    is_stated = origin.any() and (-counts < origin).all() and (origin < 2 * counts).all()
    affine[:3, 3] = -affine[:3, :3] @ (origin - 1 if is_stated else (counts - 1) / 2)
    return affine + 0.0


def _spm_matrix(path: Path) -> Array | None:
    """SPM counts voxels from 1. Its older matrix, M, leaves out the flip of left and right."""
    from scipy.io import loadmat

    if not path.is_file():
        return None
    try:
        if path.stat().st_size > MAX_SIDECAR_BYTES:
            raise ValueError("it is too large")
        found = loadmat(path, variable_names=("mat", "M"))
        matrix = found["mat"] if "mat" in found else np.diag([-1, 1, 1, 1]) @ found["M"]
        from_one = np.eye(4)
        from_one[:3, 3] = 1
        return np.asarray(np.atleast_3d(matrix)[..., 0] @ from_one, float)
    except Exception as error:  # SciPy raises many kinds on a file that is not MATLAB's
        log.warning("%s holds no matrix of SPM's (%.80s), and is ignored.", path, error)
        return None
