"""The positions of gantry and table that Siemens keeps in the private CSA blocks of its DICOM files."""

import math
from contextlib import suppress
from typing import Any

_BLOCKS = (0x0029_1120, 0x0029_1020)

Point = tuple[float, float, float]


def csa_point(dataset: Any, name: str) -> Point | None:
    """The three numbers of the entry `name`, in mm, or `None` if no block has them."""
    from nibabel.nicom import csareader

    for tag in _BLOCKS:
        with suppress(Exception):  # a block may be absent, or of another form
            items = csareader.read(dataset[tag].value)["tags"][name]["items"]  # type: ignore[no-untyped-call]
            x, y, z = (float(item) for item in items if str(item).strip())
            if math.isfinite(x + y + z):
                return x, y, z
    return None


def gantry_offset(dataset: Any) -> Point | None:
    """Where the PET's centre lies from the MR's, along the scanner's axes. The signs are NiftyPET's."""
    offset = csa_point(dataset, "GantryOffset")
    if offset is None or not any(offset):
        return None
    sign = -1 if "B18P" in str(dataset.get("SoftwareVersions")) else 1
    return -sign * offset[0], sign * offset[1], sign * offset[2]
