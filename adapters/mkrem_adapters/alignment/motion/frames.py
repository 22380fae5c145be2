"""Motion between the frames of a reconstructed image. Moves are in RAS, about the image's centre."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product

import numpy as np
from scipy import ndimage

from mkrem_adapters.alignment.motion.coarse import SIZE
from mkrem_adapters.alignment.motion.course import Motion, frame_edges
from mkrem_adapters.alignment.motion.poses import Piece, aligned_sum, find_poses
from mkrem_adapters.alignment.motion.registration import Head, grid_affine
from mkrem_adapters.alignment.motion.search import Found, checked
from mkrem_adapters.alignment.resample import coverage, resample
from mkrem_adapters.formats.exam import Frame
from mkrem_adapters.formats.volume import Volume
from mkrem_plugin.arrays import Array
from mkrem_plugin.geometry import ImageGrid
from mkrem_plugin.quantification.regional_values import without_data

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
