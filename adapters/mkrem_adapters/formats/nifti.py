"""NIfTI-1 and NIfTI-2 images, found by their content."""

import gzip
import itertools
import logging
import math
import zlib
from io import BufferedIOBase
from pathlib import Path
from typing import Any

import numpy as np

from mkrem_adapters.formats.bids import (
    is_our_sidecar,
    needs_sidecar,
    sidecar_path,
    sidecar_text,
    with_sidecar,
)
from mkrem_adapters.formats.limits import check_image_size, check_stored
from mkrem_adapters.formats.output import staged
from mkrem_adapters.formats.volume import Volume, is_sheared, spans_space
from mkrem_plugin.arrays import Array
from mkrem_plugin.errors import InputError

log = logging.getLogger(__name__)

MM_PER_UNIT = {1: 1000.0, 2: 1.0, 3: 0.001}  # by NIfTI's codes for m, mm and micron
BEST_GZIP_RATIO = 1032
CHUNK_VOXELS = 2**22
DESCRIPTION = "mkrem modality="


def is_nifti(path: Path) -> bool:
    try:
        return _header_class(_start(_header_file(path))) is not None
    except (OSError, EOFError, zlib.error):
        return False


def nifti_files(path: Path) -> list[Path]:
    """The header, the data file of a pair, and the sidecar, as far as they exist."""
    header = _header_file(path)
    files = [header, _data_file(header, _read_header(header)), sidecar_path(path)]
    return [file for file in dict.fromkeys(files) if file.is_file()]


def written_files(path: Path) -> list[Path]:
    """What `write_nifti` may write."""
    sidecar = sidecar_path(path)
    return [path] if sidecar.exists() and not is_our_sidecar(sidecar) else [path, sidecar]


def read_nifti(path: Path) -> Volume:
    try:
        header = _read_header(_header_file(path))
        data = _read_data(_data_file(_header_file(path), header), header)
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(f"{path}: the file is cut short or damaged ({error}). Copy it again.") from error
    affine, has_position = _read_affine(header, path)
    description = header["descrip"].item().decode("latin-1")
    modality = description.removeprefix(DESCRIPTION) if description.startswith(DESCRIPTION) else None
    volume = Volume(data, affine, modality=modality, has_position=has_position)
    return with_sidecar(volume, sidecar_path(path))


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
    sidecar = sidecar_path(path)
    with staged(path) as scratch:
        with scratch.open("wb") as file:
            if path.suffix.lower() == ".gz":
                with gzip.GzipFile("", "wb", compresslevel=1, fileobj=file, mtime=0) as packed:
                    image.to_stream(packed)
            else:
                image.to_stream(file)
        if sidecar not in written_files(path):
            log.warning(
                "%s is another program's, and is left as it is. It may not fit the new image.", sidecar
            )
        elif sidecar.exists() or needs_sidecar(volume):
            sidecar_path(scratch).write_text(sidecar_text(volume), encoding="utf-8")


def _is_packed(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(2) == b"\x1f\x8b"


def _open(path: Path) -> BufferedIOBase:
    return gzip.GzipFile(path) if _is_packed(path) else path.open("rb")


def _start(path: Path) -> bytes:
    with _open(path) as file:
        return file.read(540)


def _header_class(start: bytes) -> Any:
    if start[344:348] not in (b"n+1\0", b"ni1\0") and start[4:8] not in (b"n+2\0", b"ni2\0"):
        return None
    import nibabel

    return nibabel.Nifti1Header if start[344:348] in (b"n+1\0", b"ni1\0") else nibabel.Nifti2Header


def _partner(path: Path, old: str, new: str) -> Path:
    """The other file of a .hdr and .img pair."""
    stem, found, tail = path.name.rpartition(old)
    return path.with_name(stem + new + tail) if found and tail in ("", ".gz") else path


def _header_file(path: Path) -> Path:
    header = _partner(path, ".img", ".hdr")
    return header if header.is_file() else path


def _data_file(path: Path, header: Any) -> Path:
    return path if b"+" in header["magic"].item() else _partner(path, ".hdr", ".img")


def _read_header(path: Path) -> Any:
    start = _start(path)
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


def _read_data(path: Path, header: Any) -> Array:
    shape = _read_shape(header, path)
    try:
        stored = header.get_data_dtype()
    except KeyError:
        stored = np.dtype("V")
    if stored.kind not in "fiu":
        raise InputError(f"{path}: the voxels are colours, complex or of no known type. Save real numbers.")
    offset = float(header["vox_offset"])
    if not 0 <= offset < math.inf:
        raise InputError(f"{path}: the header's data offset is {offset}. Check the file.")
    start = max(int(offset), header.single_vox_offset if b"+" in header["magic"].item() else 0)
    needed, present = start + math.prod(shape) * stored.itemsize, path.stat().st_size
    if needed > present * (BEST_GZIP_RATIO if _is_packed(path) else 1):
        check_stored(path, needed=needed, present=present)
    slope, intercept = float(header["scl_slope"]), float(header["scl_inter"])
    if slope == 0 or not math.isfinite(slope):
        slope, intercept = 1.0, 0.0
    values = np.empty(math.prod(shape), np.float32)
    with _open(path) as file:
        file.seek(start)
        for first in range(0, values.size, CHUNK_VOXELS):
            part = values[first : first + CHUNK_VOXELS]
            content = file.read(part.size * stored.itemsize)
            if len(content) < part.size * stored.itemsize:
                check_stored(path, needed=needed, present=file.tell())
            with np.errstate(over="ignore", invalid="ignore"):
                part[:] = np.frombuffer(content, stored) * np.float64(slope) + np.nan_to_num(intercept)
        file.read(1)  # gzip tests its checksum on reaching the end
    frames = values.reshape(shape[::-1]).transpose(0, 3, 2, 1)
    return frames if len(frames) > 1 else frames[0]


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
