"""NIfTI-1 and NIfTI-2 images, found by their content."""

import gzip
import itertools
import logging
import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from mkrem_adapters.formats.bids.sidecar import is_our_sidecar, sidecar_path, sidecars_of, with_sidecar
from mkrem_adapters.formats.bids.sidecar_writing import needs_sidecar, sidecar_for, sidecar_text
from mkrem_adapters.formats.limits import check_image_size, check_stored
from mkrem_adapters.formats.output import staged
from mkrem_adapters.formats.volume import Volume, is_sheared, spans_space
from mkrem_adapters.formats.voxels import first_bytes, read_voxels
from mkrem_plugin.arrays import Array
from mkrem_plugin.errors import InputError

log = logging.getLogger(__name__)

MM_PER_UNIT = {1: 1000.0, 2: 1.0, 3: 0.001}  # by NIfTI's codes for m, mm and micron
_LONGEST_HEADER = 540
_FIRST_TEMPLATE = 3
DESCRIPTION = "mkrem modality="


def is_nifti(path: Path) -> bool:
    return _header_class(first_bytes(header_file(path), _LONGEST_HEADER)) is not None


def nifti_files(path: Path) -> list[Path]:
    """The header, the data file of a pair, and the sidecar, as far as they exist."""
    header = header_file(path)
    files = [header, _data_file(header, _read_header(header)), *sidecars_of(path)]
    return [file for file in dict.fromkeys(files) if file.is_file()]


def states_a_template(path: Path) -> bool:
    """By the codes for Talairach's, MNI's or another; or as SPM describes what it has normalised."""
    header = _read_header(header_file(path))
    is_warped = re.match(rb"Warped|spm - 3D normalized", header["descrip"].item())
    return bool(is_warped or (header["sform_code"] or header["qform_code"]) >= _FIRST_TEMPLATE)


def written_files(path: Path) -> list[Path]:
    """What `write_nifti` may write."""
    return [path, sidecar_for(path)]


def read_nifti(path: Path) -> Volume:
    header = _read_header(header_file(path))
    least_offset = header.single_vox_offset if b"+" in header["magic"].item() else 0
    scaling = float(header["scl_slope"]), float(header["scl_inter"])
    data = data_of(_data_file(header_file(path), header), header, least_offset, scaling)
    affine, has_position = _read_affine(header, path)
    description = header["descrip"].item().decode("latin-1")
    modality = description.removeprefix(DESCRIPTION) if description.startswith(DESCRIPTION) else None
    volume = Volume(data, affine, modality=modality, has_position=has_position)
    return with_sidecar(volume, *sidecars_of(path))


def write_nifti(volume: Volume, path: Path) -> None:
    """Write float32 NIfTI-1, and a PET-BIDS sidecar if there is more to state than it can hold."""
    import nibabel

    data = np.asarray(volume.data, dtype=np.float32)
    image = nibabel.Nifti1Image(np.moveaxis(data, 0, -1) if data.ndim == 4 else data, None)
    code = "scanner" if volume.has_position else "unknown"
    image.set_sform(volume.affine, code)
    image.set_qform(volume.affine, "unknown" if is_sheared(volume.affine) else code)  # it cannot hold a shear
    image.header.set_xyzt_units("mm", "sec")
    if volume.modality:
        image.header["descrip"] = (DESCRIPTION + volume.modality).encode("ascii", "replace")
    sidecar, usual = sidecar_for(path), sidecar_path(path)
    with staged(path) as scratch:
        with scratch.open("wb") as file:
            if path.suffix.lower() == ".gz":
                with gzip.GzipFile("", "wb", compresslevel=1, fileobj=file, mtime=0) as packed:
                    image.to_stream(packed)
            else:
                image.to_stream(file)
        if sidecar.exists() or sidecars_of(path) or needs_sidecar(volume):
            scratch.with_name(sidecar.name).write_text(sidecar_text(volume), encoding="utf-8")
            if sidecar != usual:
                whose = (
                    "another program's" if usual.exists() and not is_our_sidecar(usual) else "another image's"
                )
                log.warning(
                    "The name %s is %s, so the sidecar of %s is %s. Only mkrem looks for it there.",
                    *(usual.name, whose, path, sidecar.name),
                )


def _header_class(start: bytes) -> Any:
    if start[344:348] not in (b"n+1\0", b"ni1\0") and start[4:8] not in (b"n+2\0", b"ni2\0"):
        return None
    import nibabel

    return nibabel.Nifti1Header if start[344:348] in (b"n+1\0", b"ni1\0") else nibabel.Nifti2Header


def partner(path: Path, old: str, new: str) -> Path:
    """The other file of a .hdr and .img pair. Either may be packed, and both may be in capitals."""
    match = re.fullmatch(rf"(.*)({re.escape(old)})(\.gz)?", path.name, re.IGNORECASE | re.DOTALL)
    if not match:
        return path
    name = match[1] + (new.upper() if match[2].isupper() else new)
    candidates = [path.with_name(name + tail) for tail in (match[3] or "", "", ".gz")]
    return next(filter(Path.is_file, candidates), candidates[0])


def header_file(path: Path) -> Path:
    header = partner(path, ".img", ".hdr")
    return header if header.is_file() else path


def _data_file(path: Path, header: Any) -> Path:
    return path if b"+" in header["magic"].item() else partner(path, ".hdr", ".img")


def _read_header(path: Path) -> Any:
    start = first_bytes(path, _LONGEST_HEADER)
    kind = _header_class(start)
    if kind is None:
        raise InputError(f"{path}: this is not a NIfTI file. Check the path.")
    check_stored(path, needed=kind.sizeof_hdr, present=len(start))
    return kind(start[: kind.sizeof_hdr], check=False)


def _read_shape(header: Any, path: Path) -> list[int]:
    """Sizes along i, j, k and time."""
    rank, *sizes = header["dim"].tolist()
    if not 2 <= rank <= 7:
        raise InputError(f"{path}: the header gives {rank} axes, but an image has 2 to 4. Check the file.")
    sizes = sizes[:rank] + [1] * (4 - rank)
    check_image_size(path, sizes)
    if math.prod(sizes[4:]) > 1:
        raise InputError(f"{path}: each voxel holds a vector. Save one component as an image of its own.")
    return sizes[:4]


def data_of(path: Path, header: Any, least_offset: int, scaling: tuple[float, float]) -> Array:
    """The voxels that a header of NIfTI, or of Analyze before it, describes."""
    shape = _read_shape(header, path)
    try:
        stored = header.get_data_dtype()
    except KeyError:
        stored = np.dtype("V")
    offset = float(header["vox_offset"])
    if not 0 <= offset < math.inf:
        raise InputError(f"{path}: the header's data offset is {offset}. Check the file.")
    return read_voxels(path, max(int(offset), least_offset), stored, shape, scaling)


def _read_affine(header: Any, path: Path) -> tuple[Array, bool]:
    """The sform, or else the qform, in mm; and whether the file has either."""
    sizes = np.abs(header["pixdim"][1:4]).astype(float)
    sizes[(sizes == 0) & (header["dim"][1:4] <= 1)] = 1.0
    stated = []
    if header["sform_code"] > 0:
        stated.append(header.get_sform())
    if header["qform_code"] > 0:
        stated.append(_qform(header, sizes))
    forms = [form for form in stated if spans_space(form)]
    if stated and not forms:
        raise InputError(f"{path}: the header's orientation is zero or not a number. Export the image again.")
    if not forms:
        log.warning("%s gives no position in the patient: its sform and qform codes are 0.", path)
    to_mm = np.diag([MM_PER_UNIT.get(int(header["xyzt_units"]) & 7, 1.0)] * 3 + [1.0])
    if len(forms) == 2:
        corners = np.array(list(itertools.product(*[(0, size) for size in header["dim"][1:4]], [1])))
        if (gap := np.abs(to_mm @ (forms[0] - forms[1]) @ corners.T).max()) > 0.5:
            log.warning("%s: its sform and qform differ by up to %.1f mm. The sform is used.", path, gap)
    return to_mm @ (forms[0] if forms else np.diag([*sizes, 1.0])), bool(forms)


def _qform(header: Any, sizes: Array) -> Array:
    mended = header.copy()
    mended["pixdim"][:4] = [-1 if header["pixdim"][0] < 0 else 1, *sizes]
    try:
        return np.asarray(mended.get_qform())
    except ValueError:  # the quaternion is longer than 1
        return np.zeros((4, 4))
