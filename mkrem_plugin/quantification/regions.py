"""Labelled regions, as weights on the voxels of an image."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array

from mkrem_plugin.arrays import Array, ArrayLike, Shape, to_numpy
from mkrem_plugin.errors import InputError
from mkrem_plugin.quantification.overlap import filled_fractions

MAX_REGIONS = 10_000
MM3_PER_ML = 1000.0
_MAX_LABEL = 2**24  # float32 holds every whole number up to here
_LABEL_ROUNDING = 0.01
_STORED_LEVELS = 255  # of a file in 8 bits with a scale factor


class Regions:
    """The fraction `f[r, j]` of each image voxel `j` that lies in each region `r`.

    The labels are never resampled: a voxel on a border is shared between its regions by volume.

    Args:
        labels: Whole numbers along three axes. 0 is no region.
        affine: Takes the labels' indices to mm. One number, or three, stand for the voxel size.
        image_shape: The grid of the images to measure. By default that of the labels.
        image_affine: Takes the images' indices to the same coordinates as `affine` does.

    Attributes:
        labels: The numbers that occur, in rising order.
        volumes: Each region's whole volume in ml, of which a part may lie outside the image.
        fractions: `f`, as a sparse matrix.

    Examples:
        >>> from mkrem_plugin import Regions
        >>> regions = Regions(np.array([1, 1, 1, 2]).reshape(4, 1, 1), 10.0)
        >>> regions.volumes
        array([3., 1.])
    """

    def __init__(
        self,
        labels: ArrayLike,
        affine: ArrayLike,
        image_shape: Sequence[int] | None = None,
        image_affine: ArrayLike | None = None,
    ) -> None:
        numbers, affine = whole_labels(labels), as_affine(affine)
        self.shape: Shape = numbers.shape if image_shape is None else (*map(int, image_shape), 1)[:3]
        self.affine = affine if image_affine is None else as_affine(image_affine)
        self.labels, labelled = region_numbers(numbers), np.flatnonzero(numbers)
        labelled = labelled[np.argsort(numbers.reshape(-1)[labelled], kind="stable")]
        starts = np.searchsorted(numbers.reshape(-1)[labelled], self.labels)
        self.volumes = np.diff([*starts, len(labelled)]) * voxel_volume(affine)
        to_image = np.linalg.solve(self.affine, affine)
        rows = [
            filled_fractions(np.array(np.unravel_index(voxels, numbers.shape)), to_image, self.shape)
            for voxels in np.split(labelled, starts[1:])
        ]
        indices, fractions = (np.concatenate(parts) for parts in zip(*rows, strict=True))
        ends = np.cumsum([0, *(len(row[0]) for row in rows)])
        self.fractions = csr_array((fractions, indices, ends), shape=(len(rows), int(np.prod(self.shape))))

    def voxels(self, row: int) -> Array:
        """The flat indices of the voxels that count as a region's own, where a voxel cannot be shared.

        They are those of which it fills at least half as much as of its fullest.
        """
        span = slice(*self.fractions.indptr[row : row + 2])
        fractions = self.fractions.data[span]
        return np.asarray(self.fractions.indices[span][fractions >= 0.499 * fractions.max(initial=0)])

    def label_of(self, mask: Array) -> int | None:
        """The region that holds the most of a boolean image, if any holds some."""
        overlaps = self.fractions @ mask.reshape(-1).astype(np.float32)
        return int(self.labels[overlaps.argmax()]) if overlaps.any() else None


def whole_labels(labels: ArrayLike) -> Array:
    """As int32 along three axes. NaN is no region."""
    values = np.atleast_3d(to_numpy(labels))
    if values.ndim != 3 or values.dtype.kind not in "fiub":
        raise InputError(
            f"the labels must be numbers along 3 axes, not {values.dtype} of shape {values.shape}"
        )
    if values.dtype.kind == "f":
        given = np.nan_to_num(values)
        values = np.rint(given)
        if (is_off := np.abs(given - values) > _LABEL_ROUNDING).any() and not _are_quantised(given):
            raise InputError(
                f"the labels must be whole numbers, but one is {given[is_off][0]:.4g}. Give a segmentation, "
                "not a map of probabilities, and resample it only by nearest neighbour."
            )
    if values.size and max(int(values.max()), -int(values.min())) > _MAX_LABEL:
        raise InputError(f"a label is above {_MAX_LABEL:,}. Number the regions from 1.")
    return np.ascontiguousarray(values, np.int32)


def _are_quantised(labels: Array) -> bool:
    """Whether a file's scale factor has left whole numbers off: each by half a step at most, and always alike."""
    levels = np.unique(labels)
    whole, half_step = np.rint(levels), np.ptp(np.append(levels, 0)) / _STORED_LEVELS / 2
    return bool(np.diff(whole).all() and np.abs(levels - whole).max() < min(half_step + _LABEL_ROUNDING, 0.5))


def region_numbers(labels: Array) -> Array:
    """Those that occur in whole labels, in rising order."""
    numbers = np.unique(labels[labels != 0])
    if not 0 < len(numbers) <= MAX_REGIONS:
        raise InputError(
            f"the labels hold {len(numbers):,} regions, but must hold from 1 to {MAX_REGIONS:,}. "
            "Give a segmentation, in which each region's voxels hold its number."
        )
    return numbers


def as_affine(geometry: ArrayLike) -> Array:
    """A 4 x 4 affine, from one or from a voxel size."""
    affine = np.asarray(geometry, float)
    if affine.shape in ((), (3,)):
        affine = np.diag([*np.broadcast_to(affine, 3), 1.0])
    if affine.shape != (4, 4) or not np.isfinite(affine).all() or not voxel_volume(affine) > 0:
        raise InputError("a grid needs a 4 x 4 affine that spans space, or a voxel size of 1 or 3 numbers")
    return affine


def voxel_volume(affine: Array) -> float:
    """In ml."""
    first, second, third = affine[:3, :3]
    return abs(float(first @ np.cross(second, third))) / MM3_PER_ML
