"""Whether a segmentation lies where a PET image has its regions."""

import numpy as np
from scipy import ndimage, optimize

from mkrem_adapters.alignment.similarity import PET_SMOOTHING, scaled, smoothed
from mkrem_adapters.formats.volume import Volume
from mkrem_plugin.arrays import Array
from mkrem_plugin.geometry.rigid import RigidMove
from mkrem_plugin.masks import bounding_box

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
    distance, gain = _best_move(labels, pet)
    return distance if distance > max(_LEAST_DISTANCE, *pet.voxel_size) and gain > _LEAST_GAIN else None


def _best_move(labels: Volume, pet: Volume) -> tuple[float, float]:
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
