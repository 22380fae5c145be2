"""Regions as weights on the voxels of an image, and their values: volume, mean, maximum, peak and ratio.

    mean[r] = sum(f[r, j] x[j]) / sum(f[r, j])

Here `x` is the image, and `f[r, j]` the fraction of its voxel `j` that lies in the region `r`.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import ndimage
from scipy.signal import fftconvolve
from scipy.sparse import csr_array

from mkrem_plugin.arrays import Array, ArrayLike, Shape, to_numpy
from mkrem_plugin.errors import InputError

MAX_REGIONS = 10_000
MM3_PER_ML = 1000.0
_MAX_LABEL = 2**24  # float32 holds every whole number up to here
_LABEL_ROUNDING = 0.01
_LEVELS_OF_8_BITS = 255  # of a file in 8 bits with a scale factor
RADIUS = (3 * MM3_PER_ML / (4 * math.pi)) ** (1 / 3)  # mm
_SAMPLES_ACROSS = 80
_LEVELS_OF_16_BITS = 2**15  # of a file in 16 bits, whose scale factor and offset may leave 0 a step off
_ROUNDING = 1e-4  # of a voxel; headers round their positions
_WIDEST_OBLIQUE_CELL = 0.55  # of an image's voxel
_FEWEST_OBLIQUE_CELLS = 8000  # errors cancel over many cells, so a small region is cut finer
_CELLS_AT_ONCE = 2**18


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


def filled_fractions(voxels: Array, to_image: Array, shape: Shape) -> tuple[Array, Array]:
    """The flat indices of the image's voxels that `voxels` meet, and the fraction of each that they fill.

    `voxels` has shape `(3, n)`, and the affine `to_image` takes its indices to those of the image. Each is cut into
    cells. A cell is taken as a box along the image's axes, with the cell's own centre and variance along each, and is
    shared between the up to eight voxels that this box meets. Where the grids are parallel, that is exact.
    """
    steps = to_image[:3, :3]
    cuts = _cuts(steps, voxels.shape[1])
    widths = np.linalg.norm(steps / cuts, axis=1)
    offsets = steps @ ((np.indices(tuple(cuts)).reshape(3, -1) + 0.5) / cuts[:, None] - 0.5)
    centres = steps @ voxels + to_image[:3, 3:]
    reach = np.abs(steps).sum(axis=1) / 2 + 1
    first = np.clip(np.floor(centres.min(axis=1) - reach), 0, shape).astype(int)
    size = np.clip(np.ceil(centres.max(axis=1) + reach) + 1, 0, shape).astype(int) - first
    totals = np.zeros(size + 2)  # the rim gathers what lies outside the image
    chunk = max(_CELLS_AT_ONCE // offsets.shape[1], 1)
    for start in range(0, centres.shape[1], chunk):
        cells = (centres[:, start : start + chunk, None] + offsets[:, None]).reshape(3, -1)
        _share_out(cells - first[:, None] + 1, widths, totals)
    inside = totals[1:-1, 1:-1, 1:-1]
    where = np.nonzero(inside)
    indices = np.ravel_multi_index(tuple(np.array(where) + first[:, None]), shape)
    return indices, inside[where] * abs(np.linalg.det(steps)) / offsets.shape[1]


def _cuts(steps: Array, count: int) -> Array:
    """Into how many cells a voxel is cut along each of its own axes."""
    lengths = np.linalg.norm(steps, axis=0)
    if np.count_nonzero(np.abs(steps) > _ROUNDING * lengths) == 3:
        return np.asarray(np.maximum(np.ceil(lengths - _ROUNDING), 1), int)
    width = min(_WIDEST_OBLIQUE_CELL, (count * math.prod(lengths) / _FEWEST_OBLIQUE_CELLS) ** (1 / 3))
    return np.asarray(np.ceil(lengths / width), int)


def _share_out(cells: Array, widths: Array, totals: Array) -> None:
    """Add 1 for each box to `totals`, split between the voxels that it meets."""
    sides = []
    for centres, width, length in zip(cells, widths, totals.shape, strict=True):
        lower = np.floor(centres)
        upper_share = np.clip((centres - lower - 0.5) / width + 0.5, 0, 1)
        is_sliver = np.abs(upper_share - 0.5) > 0.5 - _ROUNDING
        upper_share[is_sliver] = np.round(upper_share[is_sliver])
        below, above = (np.clip(lower + step, 0, length - 1).astype(np.intp) for step in (0, 1))
        sides.append([(below, 1 - upper_share), (above, upper_share)])
    _, rows, columns = totals.shape
    for (i, x), (j, y), (k, z) in product(*sides):
        np.add.at(totals.reshape(-1), (i * rows + j) * columns + k, x * y * z)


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
    whole, half_step = np.rint(levels), np.ptp(np.append(levels, 0)) / _LEVELS_OF_8_BITS / 2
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


@dataclass(frozen=True, kw_only=True)
class RegionalValues:
    """What `measure` gives. Each array has an entry for each region, after an axis of frames if the image has one.

    Values are in the image's units, and NaN for a region that lies outside it.

    Attributes:
        labels: The regions' numbers.
        volume: In ml, of the part of the region where the image has values.
        mean: Weighted by volume.
        maximum: Of the region's own voxels (`Regions.voxels`).
        peak: The highest mean in a sphere of 1 ml that is centred on one of those voxels.
        ratio: `mean` over that of the reference regions, if there are any.
        sd: The standard deviation of `mean` over the replicates, if there are any.
        ratio_sd: The same of `ratio`.

    Examples:
        >>> from mkrem_plugin import Regions, measure
        >>> values = measure(np.array([[5.0, 7.0, 2.0]]), Regions(np.array([[1, 1, 4]]), 10.0))
        >>> values.labels.tolist(), values.volume.tolist(), values.mean.tolist()
        ([1, 4], [2.0, 1.0], [6.0, 2.0])
    """

    labels: Array
    volume: Array
    mean: Array
    maximum: Array
    peak: Array
    ratio: Array | None = None
    sd: Array | None = None
    ratio_sd: Array | None = None


def measure(
    image: ArrayLike,
    regions: Regions,
    *,
    reference: Sequence[int] = (),
    replicates: Iterable[ArrayLike] | None = None,
) -> RegionalValues:
    """`mean[r] = sum(f[r, j] x[j]) / sum(f[r, j])`, over the voxels `j` that are not NaN.

    Args:
        image: `x`, on the grid that `regions` was made for. Frames, if any, come first.
        regions: Holds the fractions `f`.
        reference: The labels of the reference regions, which are pooled by volume.
        replicates: Images from resampled counts, such as `result.replicates`.

    Examples:
        >>> from mkrem_plugin import Regions, measure
        >>> regions = Regions(np.array([1, 1, 2]).reshape(3, 1, 1), 2.0)
        >>> measure(np.array([5.0, 7.0, 2.0]).reshape(3, 1, 1), regions, reference=[2]).ratio
        array([3., 1.])
    """
    if missing := sorted(set(reference) - set(regions.labels.tolist())):
        raise InputError(f"the reference region {missing[0]} is not among the labels")
    frames, is_reference = _frames(image, regions), np.isin(regions.labels, reference)
    mean, filled = _means(frames, regions)
    values = {"volume": filled * voxel_volume(regions.affine), "mean": mean, **_highest(frames, regions)}
    if is_reference.any():
        values["ratio"] = _ratios(mean, filled, is_reference)
    others = [_means(_frames(each, regions), regions) for each in (() if replicates is None else replicates)]
    if len(others) > 1:
        values["sd"] = np.std([other[0] for other in others], axis=0, ddof=1)
        if is_reference.any():
            values["ratio_sd"] = np.std([_ratios(*other, is_reference) for other in others], axis=0, ddof=1)
    has_frames = to_numpy(image).ndim == 4 or len(frames) > 1
    return RegionalValues(
        labels=regions.labels, **{name: each if has_frames else each[0] for name, each in values.items()}
    )


def without_data(image: Array) -> Array:
    """Where a 3-D image, or each of its frames, holds no measurement: NaN, and the zeros that pad it.

    Padding lies around a field of view or a mask, and so reaches an edge of the image's box. Other zeros are values:
    scattered ones are noise, enclosed ones are a cold region, and those of a nearly empty frame precede the tracer.
    """
    frames = image.reshape(-1, *image.shape[-3:])
    missing = np.array([_padding(frame) for frame in frames])
    never = missing.all(axis=0)
    is_empty = (~missing).sum(axis=(1, 2, 3)) < np.count_nonzero(~never) / 2
    missing[is_empty] = never
    return np.asarray(missing.reshape(image.shape) | ~np.isfinite(image))


def _padding(frame: Array) -> Array:
    sizes = np.abs(np.nan_to_num(frame, posinf=0, neginf=0))
    least = sizes.min(where=np.isfinite(frame), initial=np.inf)
    blank = sizes <= (least if least < sizes.max() / _LEVELS_OF_16_BITS else 0)
    if not blank.any():
        return np.asarray(blank)
    squares = np.minimum(np.where(np.eye(3), 1, 3), frame.shape)
    solid = np.logical_or.reduce(
        [ndimage.grey_opening(blank, size) for size in squares if size.prod() == squares.prod(1).max()]
    )
    parts = ndimage.label(solid)[0]
    edges = np.concatenate(
        [np.moveaxis(parts, axis, 0)[:, [0, 0, -1, -1], [0, -1, 0, -1]] for axis in range(3)]
    )
    return np.asarray(blank & ndimage.maximum_filter(np.isin(parts, edges[edges > 0]), 3))


def _frames(image: ArrayLike, regions: Regions) -> Array:
    values = np.atleast_3d(to_numpy(image))
    if values.shape != regions.shape == (*values.shape[1:], 1):  # frames of a 2-D image
        values = values[..., None]
    if values.shape[-3:] != regions.shape or values.ndim > 4:
        raise InputError(f"the image has shape {values.shape}, but the regions were made for {regions.shape}")
    return values.reshape(-1, *regions.shape)


def _means(frames: Array, regions: Regions) -> tuple[Array, Array]:
    """And how many voxels each is over."""
    sums, filled = np.zeros((2, len(frames), len(regions.labels)))
    for index, frame in enumerate(frames):
        is_known = np.isfinite(frame).reshape(-1)
        sums[index] = regions.fractions @ np.where(is_known, frame.reshape(-1), 0)
        filled[index] = regions.fractions @ is_known
    return _quotient(sums, filled), filled


def _highest(frames: Array, regions: Regions) -> dict[str, Array]:
    maxima, peaks = np.full((2, len(frames), len(regions.labels)), np.nan)
    if regions.fractions.nnz:
        voxels = [regions.voxels(row) for row in range(len(regions.labels))]
        sphere_means = SphereMeans(regions.affine, regions.shape, np.concatenate(voxels))
        for index, frame in enumerate(frames):
            known = np.where(np.isfinite(frame), frame, np.nan)
            for highest, values in ((maxima, known.reshape(-1)), (peaks, sphere_means(frame).reshape(-1))):
                highest[index] = [np.fmax.reduce(values[own], initial=np.nan) for own in voxels]
    return {"maximum": maxima, "peak": peaks}


def _ratios(means: Array, filled: Array, is_reference: Array) -> Array:
    total = np.nansum((means * filled)[:, is_reference], axis=1, keepdims=True)
    return _quotient(means, _quotient(total, filled[:, is_reference].sum(axis=1, keepdims=True)))


def _quotient(dividend: Array, divisor: Array) -> Array:
    return np.asarray(np.divide(dividend, divisor, out=np.full(dividend.shape, np.nan), where=divisor > 0))


class SphereMeans:
    """The mean in a sphere of 1 ml around each voxel, whose highest value in a region is its peak.

    Near the image's edge, or NaN, the mean is over the part of the sphere that has values.
    """

    def __init__(self, affine: Array, shape: tuple[int, ...], centres: Array) -> None:
        """`centres` are the flat indices of the voxels that will be asked for."""
        self._sphere = _sphere(affine[:3, :3], shape)
        where, reach = np.unravel_index(centres, shape), np.array(self._sphere.shape) // 2
        self._box = tuple(
            slice(max(along.min() - margin, 0), along.max() + margin + 1)
            for along, margin in zip(where, reach, strict=True)
        )

    def __call__(self, image: Array) -> Array:
        part = image[self._box].astype(np.float64)
        is_known = np.isfinite(part)
        sums, weights = (
            fftconvolve(values, self._sphere, mode="same")
            for values in (np.where(is_known, part, 0), is_known.astype(np.float64))
        )
        sums[np.abs(sums) < 1e-12 * np.abs(sums).max()] = 0  # the transform's rounding
        means = np.full(image.shape, np.nan)
        np.divide(sums, weights, out=means[self._box], where=is_known)
        return means


def _sphere(steps: Array, shape: tuple[int, ...]) -> Array:
    """The fraction of each voxel that lies in a sphere around the middle one."""
    radii = RADIUS * np.linalg.norm(np.linalg.inv(steps), axis=1)  # in voxels
    counts = 2 * np.minimum(np.ceil(radii - 0.5), np.subtract(shape, 1)).astype(int) + 1
    cuts = np.ceil(_SAMPLES_ACROSS / counts).astype(int)
    axes = [(np.arange(n * cut) + 0.5) / cut - n / 2 for n, cut in zip(counts, cuts, strict=True)]
    i, j, k = np.meshgrid(*axes, indexing="ij", sparse=True)
    squared = sum((row[0] * i + row[1] * j + row[2] * k) ** 2 for row in steps)
    is_inside = np.reshape(squared <= RADIUS**2, np.stack([counts, cuts], axis=1).reshape(-1))
    return np.asarray(is_inside.mean(axis=(1, 3, 5)))
