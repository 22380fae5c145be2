"""The largest inputs that are accepted. Readers check a header against these before they allocate."""

import math
from collections.abc import Sequence

from mkrem_plugin.errors import InputError
from mkrem_plugin.geometry import SinogramLayout

MAX_IMAGE_VOXELS = 2**30  # over all frames: 4 GiB as float32
MAX_IMAGE_AXIS = 16_384
MAX_FOLDER_FILES = 200_000
MAX_UNPACKED_BYTES = 2**34  # of a zip archive
MAX_UNPACKING_RATIO = 200
MAX_SIDECAR_BYTES = 2**24
MAX_GRID_VOXELS = 2**29
MAX_RINGS = 1024
MAX_DETECTORS_PER_RING = 8192
MAX_TIMING_BINS = 1024
MAX_PLANES = 2**20
MAX_SINOGRAM_BINS = 2**35
MAX_FRAMES = 10_000
MAX_LENGTH = 10_000.0  # mm


def require_at_most(value: float, limit: float, what: str) -> None:
    if value > limit:
        raise InputError(f"{value:,} {what} are more than the limit of {limit:,}. Check the header.")


def require_within_limits(layout: SinogramLayout) -> SinogramLayout:
    scanner = layout.scanner
    require_at_most(scanner.rings, MAX_RINGS, "rings")
    require_at_most(scanner.detectors_per_ring, MAX_DETECTORS_PER_RING, "detectors in a ring")
    require_at_most(max(scanner.radius, scanner.ring_spacing), MAX_LENGTH, "mm of radius or ring spacing")
    require_at_most(max(layout.views, layout.bins), MAX_DETECTORS_PER_RING, "views or tangential bins")
    require_at_most(layout.planes, MAX_PLANES, "planes")
    require_at_most(layout.tof.bins if layout.tof else 1, MAX_TIMING_BINS, "timing bins")
    require_at_most(math.prod(layout.shape), MAX_SINOGRAM_BINS, "sinogram bins")
    for segment in layout.segments:
        if (segment.planes - 1) * segment.plane_step > 2 * scanner.rings:
            raise InputError(
                f"a segment of {segment.planes} planes does not fit a scanner of {scanner.rings} rings. "
                "Check the sizes and the axis labels."
            )
    return layout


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
