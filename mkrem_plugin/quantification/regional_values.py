"""Each region's volume, mean, maximum and peak, its ratio to a reference, and their noise."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from mkrem_plugin.arrays import Array, ArrayLike, to_numpy
from mkrem_plugin.errors import InputError
from mkrem_plugin.quantification.peak import SphereMeans
from mkrem_plugin.quantification.regions import Regions, voxel_volume

_STORED_LEVELS = 2**15  # of a file in 16 bits, whose scale factor and offset may leave 0 a step off


@dataclass(frozen=True, kw_only=True)
class RegionalValues:
    """Each array has an entry for each region, after an axis of frames if the image has one.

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
    blank = sizes <= (least if least < sizes.max() / _STORED_LEVELS else 0)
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
