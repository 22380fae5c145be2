"""Regions as weights on the voxels of an image, and their values: volume, mean, maximum, peak and ratio.

    mean[r] = sum(f[r, j] x[j]) / sum(f[r, j])

Here `x` is the image, and `f[r, j]` the fraction of its voxel `j` that lies in the region `r`.
"""

import copy
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import compress, pairwise

import numpy as np
from scipy import fft, ndimage
from scipy.sparse import csr_array, vstack

from mkrem_plugin.arrays import Array, ArrayLike, Shape, to_numpy
from mkrem_plugin.errors import InputError
from mkrem_plugin.threads import elementwise, in_parallel

MAX_REGIONS = 10_000
MM3_PER_ML = 1000.0
_MAX_LABEL = 2**24  # float32 holds every whole number up to here
_LABEL_ROUNDING = 0.01
_LEVELS_OF_8_BITS = 255  # of a file in 8 bits with a scale factor
RADIUS = (3 * MM3_PER_ML / (4 * math.pi)) ** (1 / 3)  # mm
_SAMPLES_ACROSS = 80
_LEVELS_OF_16_BITS = 2**15  # of a file in 16 bits, whose scale factor and offset may leave 0 a step off
_LEAST_PADDING = 9  # voxels: a square of 3 by 3
_ROUNDING = 1e-4  # of a voxel; headers round their positions
_WIDEST_OBLIQUE_CELL = 0.55  # of an image's voxel
_FEWEST_OBLIQUE_CELLS = 8000  # errors cancel over many cells, so a small region is cut finer
_CELLS_AT_ONCE = 2**15


class Regions:
    """The fraction `f[r, j]` of each image voxel `j` that lies in each region `r`.

    The labels are never resampled: a voxel on a border is shared between its regions by volume.

    Args:
        labels: Whole numbers along three axes, where 0 is no region. Or, along four axes, a stack of masks or of
            probabilities from 0 to 1, which may overlap. These are numbered from 1.
        affine: Takes the labels' indices to mm. One number, or three, stand for the voxel size.
        image_shape: The grid of the images to measure. By default that of the labels.
        image_affine: Takes the images' indices to the same coordinates as `affine` does.

    Attributes:
        labels: The regions' numbers.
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
        given, affine = np.atleast_3d(to_numpy(labels)), as_affine(affine)
        grid = given.shape[-3:]
        self.shape: Shape = grid if image_shape is None else (*map(int, image_shape), 1)[:3]
        self.affine = affine if image_affine is None else as_affine(image_affine)
        self.labels, members = _of_masks(given) if given.ndim == 4 else _of_labels(whole_labels(given))
        self.volumes = np.array([weights.sum(dtype=float) for _, weights in members]) * voxel_volume(affine)
        to_image = np.linalg.solve(self.affine, affine)

        def row(voxels: Array, weights: Array) -> tuple[Array, Array]:
            return _filled_fractions(np.array(np.unravel_index(voxels, grid)), weights, to_image, self.shape)

        rows = in_parallel(lambda member: row(*member), members, steps=given.size)
        indices, fractions = (np.concatenate(parts) for parts in zip(*rows, strict=True))
        ends = np.cumsum([0, *(len(row[0]) for row in rows)])
        self.fractions = csr_array((fractions, indices, ends), shape=(len(rows), math.prod(self.shape)))

    def joined(self, other: "Regions", labels: Sequence[int]) -> "Regions":
        """These regions, and under new numbers those of `other`, which were made for the same image."""
        return self._with(labels, [other.fractions], other.volumes)

    def pooled(self, pools: Mapping[int, Sequence[int]]) -> "Regions":
        """These regions, and for each new number in `pools` the union of those that it lists."""
        unions = [self.union(members) for members in pools.values()]
        outside = self.volumes - self.fractions.sum(axis=1) * voxel_volume(self.affine)
        volumes = [
            union.sum() * voxel_volume(self.affine) + outside[np.isin(self.labels, members)].sum()
            for union, members in zip(unions, pools.values(), strict=True)
        ]
        return self._with(list(pools), unions, np.array(volumes))

    def union(self, labels: Sequence[int]) -> csr_array:
        """One row of fractions. Where masks overlap, a voxel still counts only once."""
        if missing := sorted(set(labels) - set(self.labels.tolist())):
            raise InputError(f"the region {missing[0]} is not among the labels")
        return (csr_array(np.isin(self.labels, labels)[None] * 1.0) @ self.fractions).minimum(1)

    def _with(self, labels: Sequence[int], fractions: Sequence[csr_array], volumes: Array) -> "Regions":
        more = copy.copy(self)
        more.labels, more.volumes = np.array([*self.labels, *labels], int), np.append(self.volumes, volumes)
        more.fractions = vstack([self.fractions, *fractions], format="csr")
        if len(set(more.labels)) != len(more.volumes):
            raise InputError("each new region needs a number of its own")
        return more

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


def _of_labels(labels: Array) -> tuple[Array, list[tuple[Array, Array]]]:
    """The regions' numbers, and for each the flat indices of its voxels, with their weights."""
    labelled = np.flatnonzero(labels)
    values = labels.reshape(-1)[labelled]
    order, numbers = np.argsort(values, kind="stable"), region_numbers(values)
    members = np.split(labelled[order], np.searchsorted(values[order], numbers[1:]))
    return numbers, [(voxels, np.ones(len(voxels))) for voxels in members]


def _of_masks(masks: Array) -> tuple[Array, list[tuple[Array, Array]]]:
    members = [(voxels := np.flatnonzero(mask > 0), mask.reshape(-1)[voxels]) for mask in masks]
    if not 0 < max(weights.max(initial=0) for _, weights in members) <= 1 + _LABEL_ROUNDING:
        raise InputError("masks and probabilities must hold values from 0 to 1, and some above 0")
    return np.arange(1, len(masks) + 1), members


def _filled_fractions(voxels: Array, weights: Array, to_image: Array, shape: Shape) -> tuple[Array, Array]:
    """The flat indices of the image's voxels that `voxels` meet, and the fraction of each that they fill.

    `voxels` has shape `(3, n)`, and the affine `to_image` takes its indices to those of the image. Each is cut into
    cells. A cell is taken as a box along the image's axes, with the cell's own centre and variance along each, and is
    shared between the up to eight voxels that this box meets. Where the grids are parallel, that is exact.
    """
    if not len(weights):
        return np.zeros(0, int), np.zeros(0)
    steps = to_image[:3, :3]
    cuts = _cuts(steps, voxels.shape[1])
    widths = np.linalg.norm(steps / cuts, axis=1)
    offsets = steps @ ((np.indices(tuple(cuts)).reshape(3, -1) + 0.5) / cuts[:, None] - 0.5)
    centres = steps @ voxels + to_image[:3, 3:]
    reach = np.abs(steps).sum(axis=1) / 2 + 1
    first = np.clip(np.floor(centres.min(axis=1) - reach), 0, shape).astype(int)
    size = np.clip(np.ceil(centres.max(axis=1) + reach) + 1, 0, shape).astype(int) - first
    totals = np.zeros(size + 3)  # the rim gathers what lies outside the image
    centres -= first[:, None] - 1
    chunk = max(_CELLS_AT_ONCE // offsets.shape[1], 1)
    for start in range(0, centres.shape[1], chunk):
        cells = (centres[:, start : start + chunk, None] + offsets[:, None]).reshape(3, -1)
        _share_out(cells, np.repeat(weights[start : start + chunk], offsets.shape[1]), widths, totals)
    inside = totals[1:-2, 1:-2, 1:-2]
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


def _share_out(cells: Array, weights: Array, widths: Array, totals: Array) -> None:
    """Add the weight of each box to `totals`, split between the voxels that it meets."""
    index, shares = 0, {0: weights}  # by their offset from the lowest voxel
    for centres, width, length in zip(cells, widths, totals.shape, strict=True):
        lower = (centres := centres.clip(0, length - 2)).astype(np.intp)
        upper = (centres - lower - 0.5) / width + 0.5
        upper = np.maximum(upper.clip(0, 1) * (upper > _ROUNDING), upper > 1 - _ROUNDING)  # without slivers
        index = index * length + lower
        shares = {
            offset * length + step: share * side
            for offset, share in shares.items()
            for step, side in enumerate((1 - upper, upper))
        }
    for offset, share in shares.items():
        np.add.at(totals.reshape(-1)[offset:], index, share)


def whole_labels(labels: ArrayLike) -> Array:
    """As int32 along three axes. NaN is no region."""
    values = np.atleast_3d(to_numpy(labels))
    if values.ndim != 3 or values.dtype.kind not in "fiub":
        raise InputError(
            f"the labels must be numbers along 3 axes, not {values.dtype} of shape {values.shape}"
        )
    if values.dtype.kind == "f" and not elementwise(lambda part: part == np.rint(part), values.T).all():
        given = np.nan_to_num(values)
        values = np.rint(given)
        if (is_off := np.abs(given - values) > _LABEL_ROUNDING).any() and not _are_quantised(given):
            raise InputError(
                f"the labels must be whole numbers, but one is {given[is_off][0]:.4g}. Resample a segmentation only "
                "by nearest neighbour, and scale probabilities from 0 to 1."
            )
    if values.size and max(float(values.max()), -float(values.min())) > _MAX_LABEL:
        raise InputError(f"a label is above {_MAX_LABEL:,}. Number the regions from 1.")
    return elementwise(lambda part: part.astype(np.int32, order="C"), values)


def _are_quantised(labels: Array) -> bool:
    """Whether a file's scale factor has left whole numbers off: each by half a step at most, and always alike."""
    levels = np.unique(labels)
    whole, half_step = np.rint(levels), np.ptp(np.append(levels, 0)) / _LEVELS_OF_8_BITS / 2
    return bool(np.diff(whole).all() and np.abs(levels - whole).max() < min(half_step + _LABEL_ROUNDING, 0.5))


def region_numbers(labels: Array) -> Array:
    """Those that occur in whole labels, in rising order."""
    flat = labels.ravel("K")
    numbers = np.unique(np.append(flat[:1], flat[1:][flat[1:] != flat[:-1]]))  # one voxel of each run
    numbers = numbers[numbers != 0]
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
        reference: The mean of the reference regions, if there are any: one number for each frame.
        ratio: `mean` over `reference`.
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
    reference: Array | None = None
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
    frames, union = _frames(image, regions), regions.union(reference) if len(reference) else None
    fractions = vstack([regions.fractions, *[union] * bool(len(reference))], format="csr")
    count = len(regions.labels)
    means, filled = _means(frames, fractions)
    values = {"volume": filled[:, :count] * voxel_volume(regions.affine), "mean": means[:, :count]}
    values |= _highest(frames, regions)
    if union is not None:
        values |= {"reference": means[:, count], "ratio": _quotient(means[:, :count], means[:, count:])}
    others = np.array(
        [_means(_frames(each, regions), fractions)[0] for each in (() if replicates is None else replicates)]
    )
    if len(others) > 1:
        values["sd"] = others[..., :count].std(axis=0, ddof=1)
        if union is not None:
            values["ratio_sd"] = _quotient(others[..., :count], others[..., count:]).std(axis=0, ddof=1)
    has_frames = to_numpy(image).ndim == 4 or len(frames) > 1
    return RegionalValues(
        labels=regions.labels, **{name: each if has_frames else each[0] for name, each in values.items()}
    )


def mean_curves(frames: Array, fractions: csr_array) -> Array:
    """The means `[frame, row]` alone, for rows such as `Regions.fractions` and `Regions.union`."""
    return _means(frames, fractions)[0]


def without_data(image: Array) -> Array:
    """Where a 3-D image, or each of its frames, holds no measurement: NaN, and the zeros or the fill value that pad it.

    Padding lies around a field of view or a mask, and so reaches an edge of the image's box. Other zeros are values:
    scattered ones are noise, enclosed ones are a cold region, and those of a nearly empty frame precede the tracer.
    """
    frames = image.reshape(-1, *image.shape[-3:])
    blanks = in_parallel(_blank, frames, steps=frames.size)
    is_new = [True, *(not np.array_equal(*pair) for pair in pairwise(blanks))]
    paddings = in_parallel(_padding, compress(blanks, is_new), steps=frames.size)
    missing = np.array([paddings[index - 1] for index in np.cumsum(is_new)])
    never = missing.all(axis=0)
    is_empty = never.size - np.array(list(map(np.count_nonzero, missing))) < np.count_nonzero(~never) / 2
    missing[is_empty] = never
    return np.asarray(missing.reshape(image.shape) | ~np.isfinite(image))


def _blank(frame: Array) -> Array:
    """Zeros, and a negative value that a program may have filled in."""
    known = frame if (is_known := np.isfinite(frame)).all() else frame[is_known]
    if not known.size:
        return np.zeros(frame.shape, bool)
    lowest, highest, sizes = float(known.min()), float(known.max()), np.abs(frame)
    least = lowest if lowest >= 0 else float(np.abs(known).min())
    zeros = sizes <= (least if least < max(highest, -lowest) / _LEVELS_OF_16_BITS else 0)
    return np.asarray(zeros | (frame == lowest if lowest < 0 else False) | ~is_known)


def _padding(blank: Array) -> Array:
    if np.count_nonzero(blank) < min(_LEAST_PADDING, blank.size / 100):
        return np.zeros(blank.shape, bool)
    squares = np.minimum(np.where(np.eye(3), 1, 3), blank.shape)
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


def _means(frames: Array, fractions: csr_array) -> tuple[Array, Array]:
    """And how many voxels each is over."""
    sums, filled = np.zeros((2, len(frames), fractions.shape[0]))
    whole = fractions.sum(axis=1)
    for index, frame in enumerate(frames):
        if (is_known := np.isfinite(flat := frame.reshape(-1))).all():
            sums[index], filled[index] = fractions @ flat, whole
        else:
            sums[index], filled[index] = fractions @ np.where(is_known, flat, 0), fractions @ is_known
    return _quotient(sums, filled), filled


def _highest(frames: Array, regions: Regions) -> dict[str, Array]:
    maxima, peaks = np.full((2, len(frames), len(regions.labels)), np.nan)
    voxels = [regions.voxels(row) for row in range(len(regions.labels))]
    if len(every := np.concatenate(voxels)):
        counts = np.array(list(map(len, voxels)))
        firsts, sphere_means = (np.cumsum(counts) - counts)[counts > 0], SphereMeans(regions, every)

        def of_frame(index: int) -> None:
            own = frames[index].reshape(-1)[every]
            for highest, values in ((maxima, own), (peaks, sphere_means(frames[index]))):
                highest[index, counts > 0] = np.fmax.reduceat(
                    np.where(np.isfinite(own), values, np.nan), firsts
                )

        in_parallel(of_frame, range(len(frames)), steps=frames.size)
    return {"maximum": maxima, "peak": peaks}


def _quotient(dividend: Array, divisor: Array) -> Array:
    return np.asarray(np.divide(dividend, divisor, out=np.full(dividend.shape, np.nan), where=divisor > 0))


class SphereMeans:
    """The mean in a sphere of 1 ml around given voxels, whose highest value in a region is its peak.

    Near the image's edge, or NaN, the mean is over the part of the sphere that has values.
    """

    def __init__(self, regions: Regions, centres: Array) -> None:
        """`centres` are the flat indices of the voxels that will be asked for."""
        sphere = _sphere(regions.affine[:3, :3], regions.shape)
        where, reach = np.array(np.unravel_index(centres, regions.shape)), np.array(sphere.shape) // 2
        first, last = np.maximum(where.min(axis=1) - reach, 0), where.max(axis=1) + reach
        self._box = tuple(map(slice, first, last + 1))
        # The transform wraps around, which must not bring the far side within reach of a centre.
        self._shape = [
            fft.next_fast_len(int(size), real=True) for size in last + 1 - where.min(axis=1) + reach
        ]
        self._centres = np.ravel_multi_index(
            tuple(where + (reach - first)[:, None]), self._shape, mode="wrap"
        )
        self._transform = fft.rfftn(sphere, self._shape)
        self._last = np.zeros(0), np.zeros(0)  # which voxels had values, and their share of each sphere

    def __call__(self, image: Array) -> Array:
        part, (was_known, weights) = image[self._box], self._last
        if not np.array_equal(is_known := np.isfinite(part), was_known):
            self._last = is_known, (weights := self._sums(is_known))
        return _quotient(self._sums(np.where(is_known, part, 0)), weights)

    def _sums(self, part: Array) -> Array:
        spectrum = fft.rfftn(part.astype(np.float64), self._shape) * self._transform
        sums = fft.irfftn(spectrum, self._shape, overwrite_x=True).reshape(-1)[self._centres]
        return np.where(np.abs(sums) < 1e-12 * np.abs(sums).max(), 0, sums)  # the transform's rounding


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
