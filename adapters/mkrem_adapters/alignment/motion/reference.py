"""The pose in which the head lies where the mu-map and the guide show it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from mkrem_adapters.alignment.motion.course import Motion
from mkrem_adapters.alignment.motion.registration import Head
from mkrem_adapters.alignment.similarity import mutual_information, scaled, smoothed
from mkrem_plugin.arrays import Array
from mkrem_plugin.geometry.rigid import RigidMove

_PET_SIGMA, _ANATOMY_FWHM = 2.5, 8.0  # mm
_SAMPLES = 200_000
_CLEARLY_BETTER = 1.01  # in mutual information; a move of 1 mm costs about as much


class Anatomy(NamedTuple):
    """An image that shows the head in one pose. `affine` takes its indices to the coordinates of the motion."""

    name: str
    image: Array
    affine: Array


def in_reference_pose(
    motion: Motion, head: Head | None, anatomy: Sequence[Anatomy], *, has_zero: bool
) -> tuple[Motion, str]:
    """The same motion, from the pose that shares the most information with `anatomy`; else from the longest.

    The words say which that is. A table `has_zero`: a pose that its author chose, though the head may never
    have held it. That is kept unless another fits clearly better.
    """
    if motion.is_still:
        return motion, ""
    fits = None
    if head is not None and anatomy:
        fits = fit_to_anatomy(head, anatomy, [*motion.moves, *[RigidMove()] * has_zero])
    if has_zero and (fits is None or fits.max() <= _CLEARLY_BETTER * fits[-1]):
        return motion, "the table's zero"
    pose = int(np.argmax(motion.durations() if fits is None else fits))
    held = max(motion.frames(pose), key=lambda frame: frame.duration)
    names = " and ".join(dict.fromkeys(each.name for each in anatomy))
    why = "was held longest" if fits is None else f"fits {names} best"
    words = f"that from {held.start:g} to {held.start + held.duration:g} s, which {why}"
    return motion.relative_to(motion.moves[pose]), words


def fit_to_anatomy(head: Head, anatomy: Sequence[Anatomy], moves: Sequence[RigidMove]) -> Array:
    """For each move of the head, its mutual information with each of the images, summed."""
    pet = head.evened(_PET_SIGMA)
    # Points off the voxel centres keep interpolation from favouring a move by whole voxels.
    random, inside = np.random.default_rng(0), np.argwhere(head.inside & (head.reliability > 0.2))
    fits = np.zeros(len(moves))
    if not len(inside):
        return fits
    voxels = inside[np.sort(random.integers(len(inside), size=_SAMPLES))] + random.uniform(
        -0.5, 0.5, (_SAMPLES, 3)
    )
    activity = ndimage.map_coordinates(scaled(pet, head.inside), voxels.T, order=1, mode="nearest")
    points = voxels * head.grid.voxel_size + head.grid.origin
    for _, image, affine in anatomy:
        blurred = smoothed(image, np.linalg.norm(affine[:3, :3], axis=0).tolist(), _ANATOMY_FWHM)
        blurred = scaled(blurred, blurred >= blurred.mean() / 100)
        for number, move in enumerate(moves):
            to_image = np.linalg.solve(affine, move.matrix)
            places = to_image[:3, :3] @ points.T + to_image[:3, 3:]
            fits[number] += mutual_information(
                activity, ndimage.map_coordinates(blurred, places, order=1, mode="nearest")
            )
    return fits
