"""Moved. Kept until its last user has followed."""

# ruff: noqa: I001
# fmt: off
from mkrem_adapters.refusals import MAX_IMAGE_VOXELS as MAX_IMAGE_VOXELS
from mkrem_adapters.refusals import MAX_IMAGE_AXIS as MAX_IMAGE_AXIS
from mkrem_adapters.refusals import MAX_FOLDER_FILES as MAX_FOLDER_FILES
from mkrem_adapters.refusals import MAX_UNPACKED_BYTES as MAX_UNPACKED_BYTES
from mkrem_adapters.refusals import MAX_UNPACKING_RATIO as MAX_UNPACKING_RATIO
from mkrem_adapters.refusals import MAX_SIDECAR_BYTES as MAX_SIDECAR_BYTES
from mkrem_adapters.refusals import MAX_GRID_VOXELS as MAX_GRID_VOXELS
from mkrem_adapters.refusals import MAX_RINGS as MAX_RINGS
from mkrem_adapters.refusals import MAX_DETECTORS_PER_RING as MAX_DETECTORS_PER_RING
from mkrem_adapters.refusals import MAX_TOF_BINS as MAX_TOF_BINS
from mkrem_adapters.refusals import MAX_PLANES as MAX_PLANES
from mkrem_adapters.refusals import MAX_SINOGRAM_BINS as MAX_SINOGRAM_BINS
from mkrem_adapters.refusals import MAX_FRAMES as MAX_FRAMES
from mkrem_adapters.refusals import MAX_LENGTH as MAX_LENGTH
from mkrem_adapters.refusals import require_at_most as require_at_most
from mkrem_adapters.formats.scanners import require_within_limits as require_within_limits
from mkrem_adapters.refusals import check_image_size as check_image_size
from mkrem_adapters.refusals import check_stored as check_stored
