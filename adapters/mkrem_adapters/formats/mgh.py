"""FreeSurfer's images: MGH, and MGZ, which is the same packed with gzip."""

import logging
import struct
from pathlib import Path

import numpy as np

from mkrem_adapters.formats.limits import check_image_size, check_stored
from mkrem_adapters.formats.volume import Volume
from mkrem_adapters.formats.voxels import first_bytes, read_voxels

log = logging.getLogger(__name__)

_DATA_START = 284
_TYPES = {0: "u1", 1: ">i4", 3: ">f4", 4: ">i2", 10: ">u2"}


def is_mgh(path: Path) -> bool:
    """It has no mark but its version, 1, which four sizes and a type follow."""
    version, *sizes, kind = struct.unpack(">6i", first_bytes(path, 24).ljust(24, b"\0"))
    return version & 0xFF == 1 and 0 < version < 2**24 and min(sizes) > 0 and kind in _TYPES


def read_mgh(path: Path) -> Volume:
    """In the scanner's RAS, as `mri_convert` gives it, and not in that of FreeSurfer's surfaces."""
    from nibabel.freesurfer.mghformat import MGHHeader, header_dtype

    start = first_bytes(path, _DATA_START)
    check_stored(path, needed=_DATA_START, present=len(start))
    block = start[: header_dtype.itemsize]
    fields = np.frombuffer(block, header_dtype)[0]
    shape, has_position = fields["dims"].tolist(), bool(fields["goodRASFlag"] > 0)
    check_image_size(path, shape)
    data = read_voxels(path, _DATA_START, np.dtype(_TYPES[int(fields["type"])]), shape)
    if not has_position:
        log.warning("%s gives no position in the patient, and no voxel size: taking 1 mm.", path)
    affine = MGHHeader(block, check=False).get_affine() if has_position else np.eye(4)
    return Volume(data, np.asarray(affine, float), has_position=has_position)
