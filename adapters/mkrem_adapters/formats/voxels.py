"""Voxel values as most formats store them: one block, x fastest, perhaps packed with gzip."""

import gzip
import math
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from io import BufferedIOBase
from pathlib import Path
from typing import Any

import numpy as np

from mkrem_adapters.formats.limits import check_stored
from mkrem_plugin.arrays import Array
from mkrem_plugin.errors import InputError

BEST_GZIP_RATIO = 1032
CHUNK_VOXELS = 2**22


def is_packed(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(2) == b"\x1f\x8b"


@contextmanager
def unpacked(path: Path) -> Iterator[BufferedIOBase]:
    try:
        with gzip.GzipFile(path) if is_packed(path) else path.open("rb") as file:
            yield file
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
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
    if stored.kind not in "fiu":
        raise InputError(f"{path}: the voxels are colours, complex or of no known type. Save real numbers.")
    needed, present = start + math.prod(shape) * stored.itemsize, path.stat().st_size
    if needed > present * (BEST_GZIP_RATIO if is_packed(path) else 1):
        check_stored(path, needed=needed, present=present)
    slope, intercept = scaling if scaling[0] != 0 and math.isfinite(scaling[0]) else (1, 0)
    values = np.empty(math.prod(shape), np.float32)
    with unpacked(path) as file:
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
