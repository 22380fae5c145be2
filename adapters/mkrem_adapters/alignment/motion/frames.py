"""Motion between the frames of a reconstructed image. Moves are in RAS, about the image's centre.

The pose in which the head lies where the mu-map and the guide show it.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from mkrem_adapters.alignment.checks import mutual_information, scaled, smoothed
from mkrem_adapters.alignment.coarse import SIZE
from mkrem_adapters.motion.poses import Motion, frame_edges
from mkrem_adapters.alignment.motion.registration import Head, grid_affine
from mkrem_adapters.motion.search import Found, Piece, aligned_sum, checked, find_poses
from mkrem_adapters.alignment.resample import coverage, resample
from mkrem_adapters.data import Frame, Volume
from mkrem_plugin.arrays import Array
from mkrem_plugin.geometry import ImageGrid, RigidMove
from mkrem_plugin.quantification.regions import without_data

_NOISY_EDGE = 12.0  # mm
_MOST_PADDING = 0.1  # of a moved voxel


def centred_affine(pet: Volume) -> Array:
    """From the image's indices to the coordinates of its motion."""
    affine = np.array(pet.affine, float)
    affine[:3, 3] = -affine[:3, :3] @ (np.subtract(pet.shape, 1) / 2)
    return affine


def frame_times(pet: Volume) -> Sequence[Frame]:
    """Frames whose times are unknown last a second each."""
    return pet.frames or [Frame(float(number), 1.0) for number in range(pet.frame_count)]


def find_frame_motion(pet: Volume) -> Found:
    """A frame that shows no clear move, as an early one may not, shares the pose of a neighbour."""
    frames = frame_times(pet)
    pieces, moves = find_poses([Piece(number, head) for number, head in enumerate(_heads(pet))])
    poses = np.searchsorted([piece.start for piece in pieces], np.arange(len(frames)), side="right") - 1
    motion = Motion(frame_edges(frames), poses, tuple(moves))
    return Found(motion, aligned_sum([piece.head for piece in pieces], moves))


def check_frame_motion(pet: Volume, motion: Motion) -> Found:
    """Here and below, `motion` has a stretch of time for each frame."""
    heads = _heads(pet)
    order = np.argsort([-head.image.sum() for head in heads], kind="stable")
    return checked(motion, [heads[n] for n in order], [motion.moves[motion.poses[n]] for n in order])


def aligned_frames(pet: Volume, motion: Motion) -> Volume:
    """Each frame in the reference pose. Cubic splines blur least; a frame that did not move is left as it is."""
    affine, data = centred_affine(pet), pet.data.astype(np.float32)
    for frame, missing, pose in zip(data, without_data(data), motion.poses, strict=True):
        if (move := motion.moves[pose]).angle + move.shift > 1e-6:
            indices = np.linalg.solve(affine, move.matrix @ affine)
            moved = np.maximum(ndimage.affine_transform(frame, indices, mode="nearest"), frame.min())
            # Padding stays exactly 0, and takes in the voxels that it would have darkened.
            padding = ndimage.affine_transform(np.float32(missing), indices, order=1, mode="nearest")
            frame[...] = moved * (padding < _MOST_PADDING)
    corrections = pet.corrections and tuple(dict.fromkeys([*pet.corrections, "PMOT"]))
    return replace(pet, data=data, corrections=corrections)


def _heads(pet: Volume) -> list[Head]:
    centred = replace(pet, affine=centred_affine(pet))
    corners = np.array(list(product(*((-size / 2, size / 2) for size in pet.shape)))) @ pet.affine[:3, :3].T
    grid = ImageGrid(np.ceil(2 * corners.max(axis=0) / SIZE).astype(int).tolist(), SIZE)
    covered = np.pad(coverage(centred, grid.shape, grid_affine(grid)), 1)
    depth = ndimage.distance_transform_edt(covered, SIZE)[1:-1, 1:-1, 1:-1] - SIZE
    reliability = (depth / _NOISY_EDGE).clip(0, 1).astype(np.float32)
    images = (
        resample(Volume(data, centred.affine), grid.shape, grid_affine(grid), min_overlap=0)
        for data in pet.data
    )
    return [
        Head(image * np.float32(frame.duration), grid, reliability)
        for image, frame in zip(images, frame_times(pet), strict=True)
    ]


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
