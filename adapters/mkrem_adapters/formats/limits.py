"""The largest inputs that are accepted. Readers check a header against these before they allocate."""

import math
from collections.abc import Sequence
from pathlib import Path

from mkrem_plugin.errors import InputError

MAX_IMAGE_VOXELS = 2**30  # over all frames: 4 GiB as float32
MAX_IMAGE_AXIS = 16_384
MAX_FOLDER_FILES = 200_000
MAX_SIDECAR_BYTES = 2**24


def check_size(path: Path | str, shape: Sequence[int], *, limit: int, what: str) -> int:
    """The number of elements in `shape`, if it is positive and within `limit`. `what` names them: "bins"."""
    sizes = [int(size) for size in shape]  # Python's integers cannot overflow
    claim = f"{path}: the header gives {' x '.join(map(str, sizes))} {what}"
    if any(size < 1 for size in sizes):
        raise InputError(f"{claim}, but each size must be positive. Check the header.")
    if math.prod(sizes) > limit:
        raise InputError(f"{claim}, more than the limit of {limit:,}. Check the header, or split the data.")
    return math.prod(sizes)


def check_image_size(path: Path | str, shape: Sequence[int]) -> int:
    """The number of voxels in `shape`, frames included, if it is within the limits for an image."""
    count = check_size(path, shape, limit=MAX_IMAGE_VOXELS, what="voxels")
    if max(shape) > MAX_IMAGE_AXIS:
        raise InputError(
            f"{path}: the header gives {max(shape)} voxels along one axis, "
            f"more than the limit of {MAX_IMAGE_AXIS:,}. Check the header, or crop the image."
        )
    return count


def check_stored(path: Path | str, *, needed: int, present: int) -> None:
    """Raise if a file holds fewer bytes than its header needs."""
    if present < needed:
        raise InputError(
            f"{path}: the file is cut short: it holds {present:,} bytes, "
            f"but its header needs {needed:,}. Copy it again."
        )
