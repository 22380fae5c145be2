"""Bring an image onto another grid through patient coordinates.

Each new voxel is the mean of the image over that voxel's box. Along an axis where the new voxels are the
smaller, the box is as wide as an old voxel, which is linear interpolation.
"""

import logging
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mkrem_adapters.formats.volume import Volume, without_nan
from mkrem_plugin.arrays import Array, as_float32
from mkrem_plugin.errors import InputError

log = logging.getLogger(__name__)

EDGE_TOLERANCE = 1e-3  # in voxels; headers round their positions
SMALLEST_SHARE = 1e-4  # of the grid; a head in a total-body scanner covers a hundred times as much
MOST_SAMPLES = 16  # along each axis of an oblique box


class MisplacedError(InputError):
    """By its header an image does not lie on the grid, which registration may mend."""


def resample(
    volume: Volume, shape: Sequence[int], affine: Array, *, name: str = "guide", min_overlap: float = 0.2
) -> Array:
    """`volume` on the grid of `shape` and `affine`, as float32, and empty outside its `coverage`.

    Empty space is 0, or air for a CT in Hounsfield units. NaN counts as empty.

    It is refused if the two share less than `min_overlap` of the smaller one's field of view.
    Messages begin with `name`. Frames, if any, stay first.

    Examples:
        >>> from mkrem_adapters import Volume, resample
        >>> fine = Volume(np.array([1.0, 3.0, 5.0, 9.0]).reshape(4, 1, 1), np.eye(4))
        >>> coarse = np.diag([2.0, 1.0, 1.0, 1.0])
        >>> coarse[0, 3] = 0.5  # mm
        >>> resample(fine, (2, 1, 1), coarse).ravel().tolist()  # each new voxel is the mean over its box
        [2.0, 7.0]
    """
    data = without_nan(replace(volume, data=as_float32(volume.data, name)), name).data
    if volume.shape == tuple(shape) and np.allclose(volume.affine, affine, rtol=0, atol=1e-4):
        return data.copy()
    if not volume.has_position:
        raise MisplacedError(
            f"{name}: the file gives no position in the patient, so it cannot be put on the image grid. "
            "Export it with its position."
        )
    covered = coverage(volume, shape, affine)
    _check_overlap(volume, covered, affine, name, min_overlap)
    to_source = np.linalg.solve(volume.affine, affine)
    average = _average_parallel if _is_parallel(to_source, shape) else _average_oblique
    frames = [average(frame, to_source, covered) for frame in data.reshape(-1, *volume.shape)]
    for frame in frames if volume.outside else ():
        frame[~covered] = volume.outside
    return np.stack(frames) if data.ndim == 4 else frames[0]


def coverage(volume: Volume, shape: Sequence[int], affine: Array) -> Array:
    """Which voxels of the grid have their centre inside the field of view of `volume`."""
    to_source = np.linalg.solve(volume.affine, affine)
    i, j, k = np.ogrid[: shape[0], : shape[1], : shape[2]]
    covered = np.ones(tuple(shape), bool)
    for row, size in zip(to_source[:3], volume.shape, strict=True):
        across, along = row[0] * i + row[1] * j + row[3], row[2] * k
        covered &= across >= -0.5 - EDGE_TOLERANCE - along
        covered &= across <= size - 0.5 + EDGE_TOLERANCE - along
    return covered


def check_frames_of_reference(pet: Volume, guide: Volume) -> bool:
    """Warn, and return False, if the two images state different frames of reference."""
    if len({pet.frame_of_reference, guide.frame_of_reference} - {None, ""}) < 2:
        return True
    log.warning(
        "The PET and the guide are in different frames of reference, so their coordinates may not agree. "
        "Unless they are aligned already, they need registration: leave out --no-register."
    )
    return False


def _check_overlap(volume: Volume, covered: Array, affine: Array, name: str, min_overlap: float) -> None:
    count = np.count_nonzero(covered)
    own_count = math.prod(volume.shape) * abs(np.linalg.det(volume.affine) / np.linalg.det(affine))
    overlap = count / min(own_count, covered.size)
    if min_overlap > 0 and own_count < SMALLEST_SHARE * covered.size:
        extent = " x ".join(f"{size:.3g}" for size in np.multiply(volume.shape, volume.voxel_size))
        raise InputError(f"{name}: it spans only {extent} mm. Check the voxel size and its unit.")
    if count == 0 or overlap < min_overlap:
        cause = f"barely overlaps the field of view ({overlap:.0%})" if count else "misses the field of view"
        raise MisplacedError(
            f"{name}: it {cause}. Its centre is at RAS {_centre(volume.shape, volume.affine)} mm and the "
            f"image's at {_centre(covered.shape, affine)}. Check the file and the patient position."
        )
    if overlap < 2 * min_overlap:
        log.warning("%s: it overlaps the field of view by only %.0f%%.", name, 100 * overlap)


def _centre(shape: Sequence[int], affine: Array) -> tuple[int, ...]:
    return tuple(round(position) for position in affine[:3] @ [*((size - 1) / 2 for size in shape), 1])


def _is_parallel(to_source: Array, shape: Sequence[int]) -> bool:
    """Whether each new axis runs along an old axis of its own, over the whole grid."""
    steps = np.abs(to_source[:3, :3])
    drift = (steps.sum(axis=0) - steps.max(axis=0)) * shape
    return len(set(steps.argmax(axis=0))) == 3 and bool(drift.max() < EDGE_TOLERANCE)


def _average_parallel(data: Array, to_source: Array, covered: Array) -> Array:
    """Exact box means, one axis at a time."""
    from scipy.sparse import csr_array

    old_axes = np.abs(to_source[:3, :3]).argmax(axis=0)
    data = data.transpose(old_axes)
    for axis, old_axis in enumerate(old_axes):
        step, first = to_source[old_axis, axis], to_source[old_axis, 3]
        centres = first + step * np.arange(covered.shape[axis])
        distances = np.abs(centres[:, None] - np.arange(len(data)))
        shares = np.clip((max(abs(step), 1) + 1) / 2 - distances, 0, 1)
        shares /= np.maximum(shares.sum(axis=1, keepdims=True), 1e-12)  # so the edge is not darkened
        means = csr_array(shares.astype(np.float32)) @ data.reshape(len(data), -1)
        data = np.moveaxis(means.reshape(-1, *data.shape[1:]), 0, -1)
    return np.ascontiguousarray(data * covered)


def _average_oblique(data: Array, to_source: Array, covered: Array) -> Array:
    """Box means from a lattice of linearly interpolated samples."""
    from mkrem_adapters.alignment.sampling import mean_of_samples

    combs = [_comb(width) for width in np.linalg.norm(to_source[:3, :3], axis=0)]
    offsets = np.stack(np.meshgrid(*combs, indexing="ij"), axis=-1).reshape(-1, 3) @ to_source[:3, :3].T
    return mean_of_samples(data, to_source, offsets, covered)


def _comb(width: float) -> Array:
    """Where to sample a new voxel that is `width` old ones wide, in new voxels from its centre.

    Each sample already spans one old voxel. The spacing gives the whole comb the variance of the box.
    """
    count = min(math.ceil(width - EDGE_TOLERANCE), MOST_SAMPLES)
    if count <= 1:
        return np.zeros(1)
    return (np.arange(count) - (count - 1) / 2) * math.sqrt((width**2 - 1) / (count**2 - 1)) / width
