"""The images that nibabel reads: NIfTI-1 and NIfTI-2, Analyze 7.5 with SPM's additions, and FreeSurfer's MGH and MGZ.

A file is known by its content, not its name, so nibabel is handed the open file. Its header is checked against the
limits and the file's length before any voxel is read.
"""

import itertools
import logging
import math
import re
import struct
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from io import BufferedIOBase
from pathlib import Path
from typing import Any

import numpy as np
from isal import igzip, isal_zlib

from mkrem_adapters.data import Volume, is_sheared, known_unit, spans_space
from mkrem_adapters.formats import file_start
from mkrem_adapters.formats.bids.sidecar import (
    is_our_sidecar,
    needs_sidecar,
    sidecar_for,
    sidecar_path,
    sidecar_text,
    sidecars_of,
    with_sidecar,
)
from mkrem_adapters.formats.output import staged
from mkrem_adapters.refusals import (
    MAX_SIDECAR_BYTES,
    check_image_size,
    check_stored,
    refuse_unless_forced,
    require_at_most,
)
from mkrem_plugin.arrays import Array
from mkrem_plugin.errors import InputError

log = logging.getLogger(__name__)

BEST_GZIP_RATIO = 1032
MM_PER_UNIT = {1: 1000.0, 2: 1.0, 3: 0.001}  # by NIfTI's codes for m, mm and micron
_LONGEST_HEADER = 540
_FIRST_TEMPLATE = 3
DESCRIPTION = "mkrem modality="


def is_packed(path: Path) -> bool:
    return file_start(path, 2) == b"\x1f\x8b"


@contextmanager
def unpacked(path: Path) -> Iterator[BufferedIOBase]:
    try:
        with igzip.IGzipFile(path) if is_packed(path) else path.open("rb") as file:
            yield file
    except (EOFError, isal_zlib.error, igzip.BadGzipFile) as error:  # type: ignore[misc]
        raise InputError(f"{path}: the file is cut short or damaged ({error}). Copy it again.") from error


def first_bytes(path: Path, count: int) -> bytes:
    """By which a format is known. Empty if they cannot be unpacked."""
    try:
        with unpacked(path) as file:
            return file.read(count)
    except InputError:
        return b""


def read_voxels(
    path: Path, start: int, stored: np.dtype[Any], shape: Sequence[int], scaling: tuple[float, float] = (1, 0)
) -> Array:
    """Values from byte `start` on, times a slope and plus an intercept.

    `shape` has the sizes along i, j, k and time. The result is indexed `[i, j, k]`, or `[frame, i, j, k]`.
    """
    from nibabel.arrayproxy import ArrayProxy

    if stored.kind not in "fiu":
        raise InputError(f"{path}: the voxels are colours, complex or of no known type. Save real numbers.")
    needed, present = start + math.prod(shape) * stored.itemsize, path.stat().st_size
    if needed > present * (BEST_GZIP_RATIO if is_packed(path) else 1):
        check_stored(path, needed=needed, present=present)
    slope, intercept = scaling if scaling[0] != 0 and math.isfinite(scaling[0]) else (1, 0)
    frames = np.empty(shape[::-1], np.float32).transpose(0, 3, 2, 1)
    with unpacked(path) as file, np.errstate(over="ignore", invalid="ignore"):
        voxels: Any = ArrayProxy(file, (shape, stored, start, slope, np.nan_to_num(intercept)), mmap=False)  # type: ignore[no-untyped-call]
        try:
            for number, frame in enumerate(frames):
                frame[:] = voxels[..., number]
        except (OSError, ValueError):
            check_stored(path, needed=needed, present=file.tell())
            raise
        file.read(1)  # gzip tests its checksum on reaching the end
    return frames if len(frames) > 1 else frames[0]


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
    """Write NIfTI-1, as float32 or for labels int32, and a PET-BIDS sidecar if there is more to state."""
    import nibabel

    is_whole = volume.data.dtype.kind in "iu" and -(2**31) <= volume.data.min() <= volume.data.max() < 2**31
    data = np.asarray(volume.data, np.int32 if is_whole else np.float32)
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
            is_gzip = path.suffix.lower() == ".gz"
            with igzip.IGzipFile("", "wb", 1, file, mtime=0) if is_gzip else file as stream:
                image.to_stream(stream)
        if sidecar.exists() or sidecars_of(path) or needs_sidecar(volume):
            scratch.with_name(sidecar.name).write_text(sidecar_text(volume), encoding="utf-8")
            if sidecar != usual:
                is_foreign = usual.exists() and not is_our_sidecar(usual)
                log.warning(
                    "The name %s is another %s's, so the sidecar of %s is %s. Only mkrem looks for it there.",
                    *(usual.name, "program" if is_foreign else "image", path, sidecar.name),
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


def is_mgh(path: Path) -> bool:
    """It has no mark but its version, 1, which four sizes and a type follow."""
    version, *sizes, kind = struct.unpack(">6i", first_bytes(path, 24).ljust(24, b"\0"))
    return version & 0xFF == 1 and 0 < version < 2**24 and min(sizes) > 0 and kind in (0, 1, 3, 4, 10)


def read_mgh(path: Path) -> Volume:
    """In the scanner's RAS, as `mri_convert` gives it, and not in that of FreeSurfer's surfaces."""
    from nibabel.freesurfer.mghformat import DATA_OFFSET, MGHHeader, header_dtype

    start = first_bytes(path, DATA_OFFSET)
    check_stored(path, needed=DATA_OFFSET, present=len(start))
    header: Any = MGHHeader(start[: header_dtype.itemsize], check=False)
    check_image_size(path, header["dims"])
    data = read_voxels(path, DATA_OFFSET, header.get_data_dtype(), header["dims"].tolist())
    if np.frombuffer(start, header_dtype, 1)["goodRASFlag"] > 0:  # nibabel sets it, and invents a position
        return Volume(data, np.asarray(header.get_affine(), float))
    log.warning("%s gives no position in the patient, and no voxel size: taking 1 mm.", path)
    return Volume(data, np.eye(4), has_position=False)


_ANALYZE_BYTES = 348
_ORIENTATIONS = ("LAS", "LSA", "ASL", "LPS", "LIA", "AIL")  # where the axes point, by the field `orient`
_ANALYZE_UNITS = {b"cm": 10.0, b"um": 1e-3}


def is_analyze(path: Path) -> bool:
    """A NIfTI header starts alike, so ask for that first."""
    header = header_file(path)
    start = first_bytes(header, _ANALYZE_BYTES) if partner(header, ".hdr", ".img") != header else b""
    return len(start) == _ANALYZE_BYTES and _ANALYZE_BYTES in (
        int.from_bytes(start[:4], order) for order in ("little", "big")
    )


def analyze_files(path: Path) -> list[Path]:
    header = header_file(path)
    files = (header, partner(header, ".hdr", ".img"), _matrix_file(header))
    return [file for file in dict.fromkeys(files) if file.is_file()]


def read_analyze(path: Path) -> Volume:
    from nibabel import Spm2AnalyzeHeader

    path = header_file(path)
    header = Spm2AnalyzeHeader(first_bytes(path, _ANALYZE_BYTES), check=False)
    data_file = partner(path, ".hdr", ".img")
    if not data_file.is_file():
        raise InputError(f"{path}: this Analyze header has no .img file beside it. Copy both files.")
    with np.errstate(all="ignore"):
        slope, intercept = header.get_slope_inter()
    data = data_of(data_file, header, 0, (float(slope or 1), float(intercept or 0)))
    units = known_unit(header["cal_units"].item().decode("latin-1"))
    return Volume(data, _analyze_affine(header, data.shape[-3:], path), units=units)


def _matrix_file(header: Path) -> Path:
    return header.with_name(header.name.removesuffix(".gz")).with_suffix(".mat")


def _analyze_affine(header: Any, shape: tuple[int, ...], path: Path) -> Array:
    """As SPM and nibabel place it, unless the header names another orientation than the usual one."""
    from nibabel.orientations import axcodes2ornt

    if (matrix := _spm_matrix(path)) is not None:
        log.warning("%s is Analyze, placed by SPM's .mat file. Check its orientation, left and right.", path)
        return matrix
    code = header["orient"].item() or b"\0"
    axes = _ORIENTATIONS[code[0] if code[0] < len(_ORIENTATIONS) else 0]
    refuse_unless_forced(
        "%s is Analyze, which has no sure orientation: taking its axes to point %s. Left and right may be "
        "swapped. Convert it to NIfTI with the program that wrote it.",
        *(path, axes),
    )
    sizes = np.abs(header["pixdim"][1:4]).astype(float) * _ANALYZE_UNITS.get(
        header["vox_units"].item()[:2], 1
    )
    sizes[(sizes == 0) & (np.array(shape) == 1)] = 1.0
    affine = np.diag([0.0, 0.0, 0.0, 1.0])
    for axis, (along, sign) in enumerate(axcodes2ornt(axes)):
        affine[int(along), axis] = sign * sizes[axis]
    origin, counts = header["origin"][:3].astype(float), np.array(shape)
    is_stated = origin.any() and (-counts < origin).all() and (origin < 2 * counts).all()
    affine[:3, 3] = -affine[:3, :3] @ (origin - 1 if is_stated else (counts - 1) / 2)
    return affine + 0.0


def _spm_matrix(path: Path) -> Array | None:
    """The affine in the .mat file beside the header `path`, if there is one."""
    from nibabel import FileHolder, Spm2AnalyzeImage

    if not (matrix := _matrix_file(path)).is_file():
        return None
    try:
        require_at_most(matrix.stat().st_size, MAX_SIDECAR_BYTES, "bytes")
        files = {"header": path, "image": partner(path, ".hdr", ".img"), "mat": matrix}
        holders = {role: FileHolder(str(file)) for role, file in files.items()}
        with warnings.catch_warnings(action="ignore"):  # of one matrix for each frame
            return np.asarray(Spm2AnalyzeImage.from_file_map(holders).affine, float)
    except Exception as error:  # SciPy raises many kinds on a file that is not MATLAB's
        log.warning("%s holds no matrix of SPM's (%.80s), and is ignored.", matrix, error)
        return None
