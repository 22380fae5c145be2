"""NRRD images, as 3D Slicer and ITK write them: one file, or a header and its data."""

import bz2
import gzip
import logging
import math
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from mkrem_adapters.data import Volume, unit_name
from mkrem_adapters.formats import file_start
from mkrem_adapters.refusals import MAX_SIDECAR_BYTES, check_image_size, refuse_unless_forced
from mkrem_plugin.arrays import Array
from mkrem_plugin.errors import InputError

log = logging.getLogger(__name__)

_TO_RAS = {
    **dict.fromkeys(("right-anterior-superior", "ras", "rast"), (1, 1, 1)),
    **dict.fromkeys(("left-anterior-superior", "las", "last"), (-1, 1, 1)),
    **dict.fromkeys(("left-posterior-superior", "lps", "lpst"), (-1, -1, 1)),
}
_MM_PER_UNIT = {"": 1.0, "mm": 1.0, "cm": 10.0, "m": 1000.0, "um": 1e-3, "micron": 1e-3, "microns": 1e-3}
_SPACE_KINDS, _FRAME_KINDS = ("domain", "space", "???", "none"), ("list", "time", "scalar", "stub")
_LONGEST_VALUE = 32  # bytes, even as text


def is_nrrd(path: Path) -> bool:
    return file_start(path, 7) == b"NRRD000"


def nrrd_files(path: Path) -> list[Path]:
    with _opened(path) as (header, _):
        return list(dict.fromkeys([path, _data_file(header, path)]))


def read_nrrd(path: Path) -> Volume:
    import nrrd

    with _opened(path) as (header, file):
        sizes = header["sizes"].tolist()
        check_image_size(path, sizes)
        axes = _space_axes(header, path)
        affine, has_position = _affine(header, axes, path)
        _check_length(header, path, file.tell())
        stored = nrrd.read_data(header, file, str(path))
    frames = np.moveaxis(stored, axes, range(-len(axes), 0)).astype(np.float32)
    frames = frames.reshape(-1, *(sizes[axis] for axis in axes), *[1] * (3 - len(axes)))
    if header.keys() & {"old min", "oldmin", "old max", "oldmax"}:
        refuse_unless_forced(
            "%s was quantised from 'old min' to 'old max', but its values are taken as stored. Save it as floats.",
            path,
        )
    units = unit_name(header.get("sample units", header.get("sampleunits", "")).strip('"'))
    return Volume(frames if len(frames) > 1 else frames[0], affine, units=units, has_position=has_position)


@contextmanager
def _opened(path: Path) -> Iterator[tuple[Any, BinaryIO]]:
    """The header, and the file at its end."""
    import nrrd

    try:
        with path.open("rb") as file:
            header = nrrd.read_header(file.read(MAX_SIDECAR_BYTES).splitlines(keepends=True))
            file.seek(0)
            while file.readline(MAX_SIDECAR_BYTES).strip() and file.tell() < MAX_SIDECAR_BYTES:
                pass
            yield header, file
    except InputError:
        raise
    except (nrrd.NRRDError, ValueError, LookupError, TypeError, EOFError, zlib.error) as error:
        raise InputError(f"{path}: this NRRD file is damaged ({error!s:.120}). Copy it again.") from error


def _data_file(header: Any, path: Path) -> Path:
    name = header.get("datafile", header.get("data file"))
    if name is not None and not (path.parent / name).is_file():
        raise InputError(
            f"{path}: its data file {name[:200]!r} is missing. Save the image as one .nrrd file."
        )
    return path if name is None else path.parent / name


def _check_length(header: Any, path: Path, header_end: int) -> None:
    """The library unpacks all there is, whatever the header says."""
    data_file, most = _data_file(header, path), 8 * math.prod(header["sizes"].tolist()) + MAX_SIDECAR_BYTES
    skipped = header.get("lineskip", header.get("line skip", 0))
    with data_file.open("rb") as file:
        file.seek(header_end if data_file == path else 0)
        if skipped > 2**16:
            raise ValueError(f"it skips {skipped} lines")
        for _ in range(skipped):
            file.readline(MAX_SIDECAR_BYTES)
        if header["encoding"] in ("gzip", "gz", "bzip2", "bz2"):
            stream = gzip.GzipFile(fileobj=file) if "g" in header["encoding"] else bz2.BZ2File(file)
            is_longer = stream.seek(most) == most
        else:
            is_longer = data_file.stat().st_size > _LONGEST_VALUE / 8 * most
    if is_longer:
        raise InputError(f"{path}: it holds far more data than its header describes. Check the file.")


def _space_axes(header: Any, path: Path) -> list[int]:
    """Those that run through the patient. One more may hold frames."""
    count = len(header["sizes"])
    kinds = [str(kind).lower() for kind in header.get("kinds") or ["domain"] * count]
    directions = header.get("space directions", np.ones((count, 3)))
    axes = [
        axis for axis in range(count) if kinds[axis] in _SPACE_KINDS and np.isfinite(directions[axis]).all()
    ][:3]
    others = [axis for axis in range(count) if axis not in axes and header["sizes"][axis] > 1]
    if (
        len(axes) < 2
        or len(others) > 1
        or any(kinds[axis] not in _SPACE_KINDS + _FRAME_KINDS for axis in others)
    ):
        raise InputError(
            f"{path}: its axes are {' '.join(kinds)[:80]}, not an image's. Save one component alone."
        )
    return axes


def _affine(header: Any, axes: list[int], path: Path) -> tuple[Array, bool]:
    unit = (
        header["space units"][0]
        if "space units" in header
        else header.get("units", [""] * len(header["sizes"]))[axes[0]]
    )
    if (to_mm := _MM_PER_UNIT.get(unit.strip('"').lower())) is None:
        raise InputError(f"{path}: its unit of length, {unit[:40]}, is not known. Save it in mm.")
    space = str(header.get("space", "")).lower().removesuffix("-time")
    if not space and header.get("space dimension") == 4:
        log.warning("%s names no space: taking LPS, in which ITK writes time frames.", path)
        space = "lps"
    affine, has_directions = np.eye(4), "space directions" in header
    if space in _TO_RAS and has_directions:
        affine[:3, : len(axes)] = header["space directions"][axes, :3].T * to_mm
        if len(axes) == 2:
            normal = np.cross(*affine[:3, :2].T)
            affine[:3, 2] = normal / max(np.linalg.norm(normal), 1e-30)
        affine[:3, 3] = header.get("space origin", np.zeros(3))[:3] * to_mm
        return np.diag([*_TO_RAS[space], 1]) @ affine + 0.0, True
    log.warning("%s gives no position in the patient.", path)
    spacings = header.get("spacings", np.ones(len(header["sizes"])))
    sizes = np.linalg.norm(header["space directions"], axis=1) if has_directions else np.abs(spacings)
    affine[range(len(axes)), range(len(axes))] = sizes[axes] * to_mm
    return affine, False
