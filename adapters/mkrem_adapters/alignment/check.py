"""A quick test of whether a guide lies where the PET image has the same anatomy."""

import logging
from collections.abc import Sequence

import numpy as np
from scipy import ndimage, optimize
from scipy.spatial.transform import Rotation

from mkrem_adapters.alignment.similarity import (
    GUIDE_SMOOTHING,
    PET_SMOOTHING,
    body_mask,
    mutual_information,
    scaled,
    smoothed,
)
from mkrem_plugin.arrays import Array, as_float32, require_finite
from mkrem_plugin.masks import bounding_box

log = logging.getLogger(__name__)

LEAST_DISTANCE = 2.0  # mm; below it a move is within the error of the test
# A move must raise mutual information by this many nats. Noise, and uptake that does not
# follow the anatomy, give smaller gains to images that are aligned.
LEAST_GAIN = 0.03
SAMPLES = 15_000
LEAST_SAMPLES = 500
REACH = 25.0  # mm, for each shift and turn


def misalignment(
    guide: Array, pet: Array, voxel_size: Sequence[float], *, covered: Array | None = None
) -> float | None:
    """Warn if a shift or turn of the guide fits the PET image clearly better, and return its size in mm.

    Both are 3-D images on one grid. `covered` marks the guide's field of view; by default that is the box
    around its non-zero voxels. The result is None if the two look aligned, or show too little to tell.
    """
    distance, gain = _best_move(guide, pet, voxel_size, covered)
    if distance < LEAST_DISTANCE or gain < LEAST_GAIN:
        return None
    log.warning(
        "The guide looks misaligned: it fits the PET better when moved by about %.0f mm. "
        "A misaligned guide puts false edges into the image. Leave out --no-register.",
        distance,
    )
    return distance


def _best_move(
    guide: Array, pet: Array, voxel_size: Sequence[float], covered: Array | None
) -> tuple[float, float]:
    """The RMS length of the rigid move that fits best, and how much it raises the fit."""
    pet = as_float32(pet, "the PET image")
    guide = as_float32(guide, "the guide", pet.shape)
    require_finite(pet, "the PET image")
    require_finite(guide, "the guide")
    inside = guide != 0 if covered is None else covered
    if not inside.any():
        return 0.0, 0.0
    box = bounding_box(inside)
    pet, guide = (
        smoothed(pet[box], voxel_size, PET_SMOOTHING),
        smoothed(guide[box], voxel_size, GUIDE_SMOOTHING),
    )
    mask = body_mask(pet, voxel_size)
    if covered is not None:
        mask &= ndimage.minimum_filter(covered[box], 5)
    if np.count_nonzero(mask) < LEAST_SAMPLES:
        return 0.0, 0.0
    pet, guide = scaled(pet, mask), scaled(guide, mask)

    # Points off the voxel centres keep interpolation from favouring moves by whole or half voxels.
    random = np.random.default_rng(0)
    centres = np.argwhere(mask)
    centres = centres[np.sort(random.integers(len(centres), size=SAMPLES))]
    voxels = centres + random.uniform(-0.5, 0.5, centres.shape)
    activity = ndimage.map_coordinates(pet, voxels.T, order=1, mode="nearest")
    arms = (voxels - voxels.mean(axis=0)) * voxel_size
    radius = np.sqrt(np.mean(arms**2) * 3)

    def displacements(move: Array) -> Array:
        """A move is a turn, as the arc at the typical radius, and a shift: all in mm."""
        return np.asarray(
            arms @ (Rotation.from_rotvec(move[:3] / radius).as_matrix().T - np.eye(3)) + move[3:]
        )

    def fit(move: Array) -> float:
        places = voxels + displacements(move) / voxel_size
        return mutual_information(activity, ndimage.map_coordinates(guide, places.T, order=1, mode="nearest"))

    best = optimize.minimize(
        lambda move: -fit(move),
        np.zeros(6),
        method="Nelder-Mead",
        bounds=[(-REACH, REACH)] * 6,
        options={"initial_simplex": 4 * np.eye(7, 6), "xatol": 0.2, "fatol": 1e-3, "maxfev": 400},
    )
    distance = np.sqrt(np.mean(displacements(best.x) ** 2) * 3)
    return float(distance), float(-best.fun - fit(np.zeros(6)))
