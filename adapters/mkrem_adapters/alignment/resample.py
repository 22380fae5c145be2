"""Bring an image onto another grid through patient coordinates.

Each new voxel is the mean of the image over that voxel's box. Along an axis where the new voxels are the
smaller, the box is as wide as an old voxel, which is linear interpolation.
"""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Self

import numba
import numpy as np

from mkrem_adapters.data import Volume, without_nan
from mkrem_plugin.arrays import Array, Shape, as_float32
from mkrem_plugin.errors import InputError
from mkrem_plugin.images import Box, bounding_box, box_mean, transformed
from mkrem_plugin.threads import in_spans

log = logging.getLogger(__name__)

EDGE_TOLERANCE = 1e-3  # in voxels; headers round their positions
SMALLEST_SHARE = 1e-4  # of the grid; a head in a total-body scanner covers a hundred times as much
MOST_SAMPLES = 16  # along each axis of an oblique box
FINEST_MM = 0.8  # smaller voxels cost memory, and show nothing that PET could
_COARSE_MM = 1.5  # in a finer guide, the blur of interpolation is far below the PET's
MOST_VOXELS = 2**27  # 512 MiB for each guide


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
    box, frames = bounding_box(covered), data.reshape(-1, *volume.shape)
    to_source = np.linalg.solve(volume.affine, affine)
    average = _average_parallel if _is_parallel(to_source, shape) else _average_oblique
    to_source[:, 3] = to_source @ [*(part.start for part in box), 1]
    result, inside = np.zeros((len(frames), *shape), np.float32), np.ascontiguousarray(covered[box])
    if volume.outside:
        result.fill(volume.outside)
    for frame, new in zip(frames, result, strict=True):
        np.copyto(new[box], average(frame, to_source, inside), where=inside)
    return result if data.ndim == 4 else result[0]


def coverage(volume: Volume, shape: Sequence[int], affine: Array) -> Array:
    """Which voxels of the grid have their centre inside the field of view of `volume`."""
    return _between(*_covered_planes(volume, shape, affine), shape[2])


def _covered_planes(volume: Volume, shape: Sequence[int], affine: Array) -> tuple[Array, Array]:
    """For each column of the grid, the places along it where it enters and leaves that field of view."""
    (i, j), lows, highs = np.ogrid[: shape[0], : shape[1]], [], []
    for row, size in zip(np.linalg.solve(volume.affine, affine)[:3], volume.shape, strict=True):
        ends = np.reshape([-0.5 - EDGE_TOLERANCE, size - 0.5 + EDGE_TOLERANCE], (2, 1, 1))
        places = (ends - (row[0] * i + row[1] * j + row[3])) / (row[2] if abs(row[2]) > 1e-20 else 1e-20)
        lows.append(places.min(axis=0))
        highs.append(places.max(axis=0))
    return np.max(lows, axis=0), np.min(highs, axis=0)


def _between(low: Array, high: Array, planes: int) -> Array:
    first, last = (
        each.clip(-1, planes).astype(np.int32)[..., None] for each in (np.ceil(low), np.floor(high))
    )
    return np.asarray((first <= (numbers := np.arange(planes, dtype=np.int32))) & (numbers <= last))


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
    """Exact box means."""
    old_axes = np.abs(to_source[:3, :3]).argmax(axis=0)
    first, step = to_source[old_axes, 3], to_source[old_axes, range(3)]
    width = np.maximum(np.abs(step), 1)
    return box_mean(
        data.transpose(old_axes), covered.shape, first=first, step=step, width=width, inside_only=True
    )


def _average_oblique(data: Array, to_source: Array, covered: Array) -> Array:
    """Box means from a lattice of linearly interpolated samples."""
    combs = [_comb(width) for width in np.linalg.norm(to_source[:3, :3], axis=0)]
    offsets = np.stack(np.meshgrid(*combs, indexing="ij"), axis=-1).reshape(-1, 3) @ to_source[:3, :3].T
    means, steps = np.zeros(covered.shape, np.float32), covered[0].size * len(offsets) * 8
    in_spans(_mean_of_samples, len(means), data, to_source, offsets, covered, means, steps=steps)
    return means


def _comb(width: float) -> Array:
    """Where to sample a new voxel that is `width` old ones wide, in new voxels from its centre.

    Each sample already spans one old voxel. The spacing gives the whole comb the variance of the box.
    """
    count = min(math.ceil(width - EDGE_TOLERANCE), MOST_SAMPLES)
    if count <= 1:
        return np.zeros(1)
    return (np.arange(count) - (count - 1) / 2) * math.sqrt((width**2 - 1) / (count**2 - 1)) / width


@numba.njit(cache=True, inline="always")
def _neighbours(position: float, size: int) -> tuple[int, int, float]:
    """The voxels on either side of a position, and the weight of the second. The edge value is held."""
    position = min(max(position, 0.0), size - 1.0)
    low = int(position)
    return low, min(low + 1, size - 1), position - low


@numba.njit(cache=True, fastmath=True, nogil=True)
def _mean_of_samples(
    first: int, last: int, data: Array, to_source: Array, offsets: Array, covered: Array, means: Array
) -> None:
    """For each covered voxel, the mean of `data` interpolated at `offsets` from that voxel's centre."""
    for slab, j, k in np.ndindex((last - first, *covered.shape[1:])):
        i = first + slab
        if not covered[i, j, k]:
            continue
        x = to_source[0, 0] * i + to_source[0, 1] * j + to_source[0, 2] * k + to_source[0, 3]
        y = to_source[1, 0] * i + to_source[1, 1] * j + to_source[1, 2] * k + to_source[1, 3]
        z = to_source[2, 0] * i + to_source[2, 1] * j + to_source[2, 2] * k + to_source[2, 3]
        total = 0.0
        for sample in range(len(offsets)):
            x0, x1, u = _neighbours(x + offsets[sample, 0], data.shape[0])
            y0, y1, v = _neighbours(y + offsets[sample, 1], data.shape[1])
            z0, z1, w = _neighbours(z + offsets[sample, 2], data.shape[2])
            near = (1 - v) * ((1 - w) * data[x0, y0, z0] + w * data[x0, y0, z1])
            near += v * ((1 - w) * data[x0, y1, z0] + w * data[x0, y1, z1])
            far = (1 - v) * ((1 - w) * data[x1, y0, z0] + w * data[x1, y0, z1])
            far += v * ((1 - w) * data[x1, y1, z0] + w * data[x1, y1, z1])
            total += (1 - u) * near + u * far
        means[i, j, k] = total / len(offsets)


@dataclass(frozen=True, eq=False)
class DividedGrid:
    """The image grid with each voxel cut into `factors` fine ones, so that a guide keeps its own resolution."""

    shape: Shape
    affine: Array
    factors: Shape

    @classmethod
    def for_guides(cls, guides: Sequence[Volume], shape: Shape, affine: Array) -> Self:
        """With voxels near those of the finest guide along each axis. A single slice stays one."""
        sizes = np.linalg.norm(affine[:3, :3], axis=0)
        ratios = [np.linalg.norm(np.linalg.solve(each.affine, affine)[:3, :3], axis=0) for each in guides]
        # Ratios of 1.5 and 2.5 are common, and a header's rounding must not decide them.
        nearest = np.minimum(np.max(ratios, axis=0) + 0.55, sizes / FINEST_MM + 0.01).astype(int)
        factors = np.where(np.array(shape) > 1, np.maximum(nearest, 1), 1)
        while factors.max() > 1 and math.prod(factors * shape) > MOST_VOXELS:
            factors[np.where(factors > 1, sizes / factors, np.inf).argmin()] -= 1
        return cls(tuple(shape), affine, tuple(factors.tolist()))

    @property
    def fine_shape(self) -> Shape:
        return tuple(np.multiply(self.shape, self.factors).tolist())

    @property
    def fine_affine(self) -> Array:
        steps = 1 / np.array(self.factors)
        to_coarse = np.diag([*steps, 1.0])
        to_coarse[:3, 3] = (steps - 1) / 2
        return np.asarray(self.affine @ to_coarse)

    def image(self, volume: Volume, *, was_moved: bool = False) -> Array:
        """As `resample` gives it on the fine grid. The caller has checked that `volume` belongs on this grid.

        Linear interpolation would blur a coarse guide that `was_moved` off the grid's lattice, so that gets splines.
        """
        box, shape, affine = self._around(volume)
        image = np.zeros(self.fine_shape, np.float32)
        if volume.outside:
            image.fill(volume.outside)
        widths = np.linalg.norm(
            np.linalg.solve(volume.affine, affine)[:3, :3], axis=0
        )  # in the guide's voxels
        if was_moved and max(volume.voxel_size) > _COARSE_MM and widths.max() < 1.2:
            values = transformed(volume.data.astype(np.float32), volume.affine, onto=(shape, affine), order=3)
            image[box] = np.where(coverage(volume, shape, affine), values.clip(volume.data.min()), image[box])
        else:
            image[box] = resample(replace(volume, has_position=True), shape, affine, min_overlap=0)
        return image

    def labels(self, volume: Volume) -> Array:
        """By nearest neighbour, with 0 outside."""
        box, shape, affine = self._around(volume)
        labels = np.zeros(self.fine_shape, np.int16 if np.abs(volume.data).max() < 2**15 else np.int32)
        nudged = volume.affine.copy()  # so that centres midway between two labels all go the same way
        nudged[:3, 3] -= 1e-3 * nudged[:3, :3].sum(axis=1)
        labels[box] = transformed(volume.data, nudged, onto=(shape, affine), order=0, outside=0)
        return labels

    def covered(self, volume: Volume) -> Array:
        """The coarse voxels whose fine ones all lie in the field of view of `volume`."""
        ends, affine = [], self.affine.copy()
        for corner in product(*({0, factor - 1} for factor in self.factors)):
            affine[:, 3] = self.fine_affine @ [*corner, 1]
            ends.append(_covered_planes(volume, self.shape, affine))
        return _between(np.max(ends, axis=0)[0], np.min(ends, axis=0)[1], self.shape[2])

    def _around(self, volume: Volume) -> tuple[Box, Shape, Array]:
        """The part of the fine grid that holds `volume`. A head fills little of a scanner's field of view."""
        corners = np.array(list(product(*((-0.5, length - 0.5) for length in volume.shape), [1]))).T
        affine = self.fine_affine
        places = np.linalg.solve(affine, volume.affine @ corners)[:3] + 0.5
        first = np.clip(np.floor(places.min(axis=1)), 0, np.subtract(self.fine_shape, 1)).astype(int)
        end = np.clip(np.ceil(places.max(axis=1)), first + 1, self.fine_shape).astype(int)
        affine[:, 3] = affine @ [*first, 1]
        return tuple(map(slice, first, end)), tuple((end - first).tolist()), affine
