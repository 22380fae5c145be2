"""How the patient lies in the scanner, and so how the scanner's axes run through the patient."""

import logging

import numpy as np

from mkrem_plugin.arrays import Array
from mkrem_plugin.errors import InputError

log = logging.getLogger(__name__)

DEFAULT_POSITION = "HFS"
RAS_SIGNS = {"HFS": (-1, -1, -1), "HFP": (1, 1, -1), "FFS": (1, -1, 1), "FFP": (-1, 1, 1)}
# The two halves of a position as DICOM and PETSIRD code them: SNOMED CT's value, and its meaning.
ENTRY_CODES = {"HF": ("102540008", "headfirst"), "FF": ("102541007", "feet-first")}
SIDE_CODES = {
    "S": ("40199007", "supine"),
    "P": ("1240000", "prone"),
    "DR": ("102535000", "right lateral decubitus"),
    "DL": ("102536004", "left lateral decubitus"),
}
_STRAIGHT = 1e-4  # the sine of the largest tilt that counts as rounding


def from_code(codes: dict[str, tuple[str, str]], value: str, meaning: str) -> str:
    """Half a position, or "". Older files have other values, so the meaning serves too."""

    def letters(text: str) -> str:
        return "".join(filter(str.isalpha, text.lower()))

    by_value = [half for half, code in codes.items() if value == code[0]]
    by_meaning = [half for half, code in codes.items() if letters(meaning).startswith(letters(code[1]))]
    return next(iter(by_value + by_meaning), "")


def known_position(position: str | None, source: object) -> str:
    """The position, or with a warning the default."""
    if position is None:
        log.warning("%s states no patient position: taking head first, supine, as STIR does.", source)
        return DEFAULT_POSITION
    if position not in RAS_SIGNS:
        raise InputError(
            f"the patient position {position} is not supported, only {', '.join(RAS_SIGNS)}. "
            "State one of these in the header, and rotate the guide to match."
        )
    return position


def scanner_affine(position: str, voxel_size: Array, first_voxel: Array) -> Array:
    """From indices along the scanner's axes to RAS. `first_voxel` is in STIR's physical coordinates."""
    affine = np.diag([*voxel_size, 1.0])
    affine[:3, 3] = first_voxel
    affine[:3] *= np.array(RAS_SIGNS[position])[:, None]
    return affine + 0.0  # no negative zeros


def along_scanner_axes(data: Array, affine: Array, position: str) -> tuple[Array, Array, Array]:
    """A view of `data` whose last three axes are the scanner's x, y and z; its voxel size; its first voxel."""
    physical = np.array(RAS_SIGNS[position])[:, None] * np.asarray(affine, float)[:3]
    sizes = np.linalg.norm(physical[:, :3], axis=0)
    if not (np.isfinite(physical).all() and sizes.all()):
        raise InputError("the image's position or voxel size is not valid. Check its header.")
    cosines = physical[:, :3] / sizes
    axes = np.abs(cosines).argmax(axis=1)
    if len(set(axes)) < 3 or np.abs(cosines - cosines.round()).max() > _STRAIGHT:
        raise InputError(
            "the image is oblique, but its axes must run along the scanner's. "
            "Resample it onto a straight grid first, or use another image."
        )
    leading = data.ndim - 3
    data = data.transpose(*range(leading), *(axes + leading))
    first_voxel = physical[:, 3].copy()
    for axis, stored in enumerate(axes):
        if cosines[axis, stored] < 0:
            first_voxel += physical[:, stored] * (data.shape[leading + axis] - 1)
            data = np.flip(data, leading + axis)
    return data, sizes[axes], first_voxel + 0.0
