"""The mean in a sphere of 1 ml around each voxel, whose highest value in a region is its peak."""

import math

import numpy as np
from scipy.signal import fftconvolve

from mkrem_plugin.arrays import Array
from mkrem_plugin.quantification.regions import MM3_PER_ML

RADIUS = (3 * MM3_PER_ML / (4 * math.pi)) ** (1 / 3)  # mm
_SAMPLES_ACROSS = 80


class SphereMeans:
    """Near the image's edge, or NaN, the mean is over the part of the sphere that has values."""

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
