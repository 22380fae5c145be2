"""A quick test of whether a guide lies where the PET image has the same anatomy.

Prepare a PET image and a guide so that mutual information can compare them.

Whether a segmentation lies where a PET image has its regions.
"""

import logging
from collections.abc import Sequence

import numpy as np
from scipy import ndimage, optimize
from scipy.spatial.transform import Rotation

from mkrem_adapters.data import Volume
from mkrem_plugin.arrays import Array, as_float32, require_finite
from mkrem_plugin.geometry import FWHM_PER_SIGMA, RigidMove
from mkrem_plugin.images import bounding_box

PET_SMOOTHING = 5.0  # FWHM in mm: enough to calm a quick OSEM
GUIDE_SMOOTHING = 6.0  # brings the guide near the resolution of the smoothed PET
MARGIN = 8.0  # mm of air kept around the body, so that its outline counts
BINS = 24


def smoothed(image: Array, voxel_size: Sequence[float], fwhm: float) -> Array:
    sigmas = fwhm / FWHM_PER_SIGMA / np.asarray(voxel_size)
    return np.asarray(ndimage.gaussian_filter(image, sigmas, output=np.float32, mode="nearest"))


def scaled(image: Array, mask: Array) -> Array:
    """Values from 0 to 1, clipped so that a hot spot does not take most of the histogram's bins."""
    low, high = np.percentile(image[mask], [0.5, 99.5])
    return np.asarray(np.clip((image - low) / ((high - low) or 1), 0, 1), dtype=np.float32)


def body_mask(pet: Array, voxel_size: Sequence[float]) -> Array:
    """Where a smoothed PET image has activity, with its holes and a margin. Empty for an empty image."""
    active = pet[pet > pet.mean()]
    if active.size == 0:
        return np.zeros(pet.shape, bool)
    mask = pet > 0.2 * np.median(active)
    widths = [2 * round(MARGIN / size) + 1 for size in voxel_size]
    return np.asarray(ndimage.maximum_filter(mask, widths))


def mutual_information(first: Array, second: Array) -> float:
    """Of paired values from 0 to 1. Each is shared between two bins, which makes the result smooth."""
    joint = np.zeros((BINS + 1) ** 2)
    (row, down), (column, right) = (np.divmod(values * (BINS - 1), 1) for values in (first, second))
    cells = (row * (BINS + 1) + column).astype(np.intp)
    for row_offset, row_weight in ((0, 1 - down), (BINS + 1, down)):
        for column_offset, column_weight in ((0, 1 - right), (1, right)):
            joint += np.bincount(cells + row_offset + column_offset, row_weight * column_weight, joint.size)
    joint = joint.reshape(BINS + 1, -1) / max(len(cells), 1)
    return _entropy(joint.sum(axis=0)) + _entropy(joint.sum(axis=1)) - _entropy(joint)


def _entropy(probabilities: Array) -> float:
    probabilities = probabilities[probabilities > 0]
    return float(-(probabilities * np.log(probabilities)).sum())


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


_LEAST_DISTANCE = 4.0  # mm, about a scanner's resolution
_LEAST_GAIN = 0.1  # of the image's variance
_RIM = 10.0  # mm around the regions, which count as one more, so that their outline does
_ORGAN, _LEAST_SHARE = 400e3, 0.3  # mm^3; and of the volume that has activity
_LEAST_KEPT = 0.85  # of the samples in the image
_SAMPLES = 10_000


def misfit(labels: Volume, pet: Volume) -> float | None:
    """The length in mm of a rigid move after which the regions explain far more of the image, if there is one.

    Only labels that cover an organ are judged. A few small regions would fit any hot spot better.
    """
    distance, gain = _best_label_move(labels, pet)
    return distance if distance > max(_LEAST_DISTANCE, *pet.voxel_size) and gain > _LEAST_GAIN else None


def _best_label_move(labels: Volume, pet: Volume) -> tuple[float, float]:
    """And by how much it raises the correlation ratio: the share of the variance that lies between the regions."""
    is_known = np.isfinite(pet.data)
    image = smoothed(np.where(is_known, pet.data, 0), pet.voxel_size, PET_SMOOTHING)
    image /= np.maximum(smoothed(is_known.astype(np.float32), pet.voxel_size, PET_SMOOTHING), 1e-6)
    is_active = is_known & (image > image.mean())
    covered, active = (
        np.count_nonzero(mask) * abs(np.linalg.det(each.affine))
        for mask, each in ((labels.data, labels), (is_active, pet))
    )
    if not active or covered < min(_ORGAN, _LEAST_SHARE * active):
        return 0.0, 0.0
    image = np.where(is_known, scaled(image, is_known), np.nan)
    points, regions = _samples(labels)
    centre = points[regions > 0].mean(axis=0)
    radius = np.linalg.norm(points - centre, axis=1).mean()

    def move_of(steps: Array) -> RigidMove:
        """Three turns, as arcs at the typical radius, and three shifts: all in mm."""
        return RigidMove(np.degrees(steps[:3] / radius), steps[3:], centre)

    def activity(steps: Array) -> Array:
        to_image = np.linalg.solve(pet.affine, move_of(steps).matrix)
        places = to_image[:3, :3] @ points.T + to_image[:3, 3:]
        return np.asarray(ndimage.map_coordinates(image, places, order=1, cval=np.nan))

    def explained(steps: Array, among: Array | bool = True) -> float:
        values = activity(steps)
        seen = np.isfinite(values) & among
        if seen.sum() < least_seen or not np.ptp(values[seen]):
            return 0.0
        values = values[seen] - values[seen].mean()
        sums, counts = np.bincount(regions[seen], values), np.bincount(regions[seen])
        return float((sums**2 / np.maximum(counts, 1)).sum() / (values @ values))

    still = np.zeros(6)
    least_seen = max(np.isfinite(activity(still)).sum() * _LEAST_KEPT, _SAMPLES / 10)
    middle = pet.affine[:3] @ [*ndimage.center_of_mass(is_active), 1]
    start = max(still, np.concatenate([np.zeros(3), middle - centre]), key=explained)
    options = {"initial_simplex": start + 6 * np.eye(7, 6), "xatol": 0.3, "fatol": 1e-3, "maxfev": 400}
    best = optimize.minimize(lambda steps: -explained(steps), start, method="Nelder-Mead", options=options)
    both = np.isfinite(activity(best.x) + activity(still))  # nothing is gained by leaving the image
    return move_of(best.x).mean_displacement(points), explained(best.x, both) - explained(still, both)


def _samples(labels: Volume) -> tuple[Array, Array]:
    """Places in mm, in and around the regions, and the index of the region at each."""
    reach = np.ceil(_RIM / np.array(labels.voxel_size)).astype(int)
    box = bounding_box(labels.data != 0, tuple(reach.tolist()))
    numbers, random = labels.data[box], np.random.default_rng(0)
    near = np.flatnonzero(ndimage.maximum_filter(numbers != 0, 2 * reach + 1))
    voxels = np.unravel_index(np.sort(random.choice(near, _SAMPLES)), numbers.shape)
    places = np.transpose(voxels) + [each.start for each in box] + random.uniform(-0.5, 0.5, (_SAMPLES, 3))
    regions = np.unique(np.append(0, np.abs(numbers[voxels])), return_inverse=True)[1][1:]
    return places @ labels.affine[:3, :3].T + labels.affine[:3, 3], regions
