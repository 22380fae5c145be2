"""How input is refused: by the file's name, for being too large, or for signs that its result would be wrong.

Those signs stop a command, unless it has `--force`. In Python they are warnings. Readers check a header against the
limits before they allocate.
"""

import logging
import math
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

from mkrem_plugin.errors import InputError

log = logging.getLogger(__name__)

MAX_IMAGE_VOXELS = 2**30  # over all frames: 4 GiB as float32
MAX_IMAGE_AXIS = 16_384
MAX_FOLDER_FILES = 200_000
MAX_UNPACKED_BYTES = 2**34  # of a zip archive
MAX_UNPACKING_RATIO = 200
MAX_SIDECAR_BYTES = 2**24
MAX_GRID_VOXELS = 2**29
MAX_RINGS = 1024
MAX_DETECTORS_PER_RING = 8192
MAX_TOF_BINS = 1024
MAX_PLANES = 2**20
MAX_SINOGRAM_BINS = 2**35
MAX_FRAMES = 10_000
MAX_LENGTH = 10_000.0  # mm

_is_strict = ContextVar("is_strict", default=False)


class ImplausibleInputError(InputError):
    """The input can be read, but its result would be wrong."""


def refuse_unless_forced(message: str, *values: object) -> None:
    """`message` gives the cause and the remedy, and takes `values` as a message of the log does."""
    if is_strict():
        raise ImplausibleInputError(f"{message % values} To go on regardless, give --force.")
    log.warning(message, *values)


def is_strict() -> bool:
    return _is_strict.get()


@contextmanager
def strict_checks(is_on: bool) -> Iterator[None]:
    token = _is_strict.set(is_on)
    try:
        yield
    finally:
        _is_strict.reset(token)


@contextmanager
def blaming(path: Path) -> Iterator[None]:
    """Name the file in the errors of code that does not know it."""
    try:
        yield
    except InputError as error:
        if str(error).startswith(f"{path}:"):
            raise
        raise InputError(f"{path}: {error}") from error
    except OSError as error:
        raise InputError(f"{path}: {error.strerror or error}. Check the path and its permissions.") from error


_GE = "GE's own raw data", "Convert it to PETSIRD, or to an Interfile sinogram with STIR"
_GE_NAMES = re.compile(r".*\.(blf|rdf)|(list|sino)\d{4}|rdf\w*(\.\d+)*", re.IGNORECASE)
_UNSUPPORTED = {
    b"\x89HDF": (f"HDF5, such as {_GE[0]}", _GE[1]),
    b"root\0": ("ROOT, as GATE writes it", _GE[1]),
    b"MATRIX7": ("ECAT 7 raw data", "Convert it to Interfile with STIR"),
}


def refuse_unsupported(path: Path) -> None:
    """For a file that no reader knows: name its format, if it is one that users hold. Errors do not name the file."""
    with path.open("rb") as file:
        start = file.read(8)
    known = (each for mark, each in _UNSUPPORTED.items() if start.startswith(mark))
    if found := _GE if _GE_NAMES.fullmatch(path.name) else next(known, None):
        raise InputError(f"its format is not supported: it is {found[0]}. {found[1]}.")


def require_at_most(value: float, limit: float, what: str) -> None:
    if value > limit:
        raise InputError(f"{value:,} {what} are more than the limit of {limit:,}. Check the header.")


def check_image_size(path: object, shape: Sequence[int]) -> None:
    """Raise unless `shape`, frames included, is within the limits for an image."""
    sizes = [int(size) for size in shape]  # Python's integers cannot overflow
    claim = f"{path}: the header gives {' x '.join(map(str, sizes))} voxels"
    if min(sizes) < 1:
        raise InputError(f"{claim}, but each size must be positive. Check the header.")
    if math.prod(sizes) > MAX_IMAGE_VOXELS or max(sizes) > MAX_IMAGE_AXIS:
        raise InputError(
            f"{claim}, more than the limit of {MAX_IMAGE_VOXELS:,} in all, or {MAX_IMAGE_AXIS:,} along one axis. "
            "Check the header, or crop the image."
        )


def check_stored(path: object, *, needed: int, present: int) -> None:
    """Raise if a file holds fewer bytes than its header needs."""
    if present < needed:
        raise InputError(
            f"{path}: the file is cut short: it holds {present:,} bytes, "
            f"but its header needs {needed:,}. Copy it again."
        )
