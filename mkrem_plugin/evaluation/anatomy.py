"""A head drawn by formulas: x points right, y forward and z up, in mm from between the deep nuclei.

Each shape is a depth: the distance to its surface, positive inside. Sulci are where a random wave crosses zero.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from mkrem_plugin.arrays import Array
from mkrem_plugin.errors import InputError
from mkrem_plugin.geometry import ImageGrid

_BRAIN_RADII = (68.0, 86.0, 66.0)
_CORTEX_MM, _SULCUS_MM, _FLUID_MM, _SKULL_MM, _SCALP_MM = 3.1, 0.7, 1.5, 6.5, 5.5
_FOLD_WAVELENGTH_MM = 29.0
_FIELD_SIDE, _FIELD_STEP_MM = 64, 3.0
_SAMPLE_MM = {2: 0.6, 3: 2.1}
_MOST_SAMPLES = 20_000_000

# Centre, radii and turn about z in degrees, on the right side. The left is the mirror image.
_Blob = tuple[tuple[float, float, float], tuple[float, float, float], float]
_VENTRICLES: tuple[_Blob, ...] = (
    ((7, 27, 3), (3.6, 12, 11), -30),  # frontal horn
    ((9, -2, 19), (6, 30, 7), 6),  # body
    ((21, -36, 3), (4.2, 12, 15), 18),  # atrium
    ((0, -5, -3), (1.6, 13, 9), 0),  # third ventricle
)
_NUCLEI: tuple[_Blob, ...] = (
    ((13, 21, 2), (5.5, 10, 11), -18),  # caudate
    ((25, 6, -1), (5.2, 15.5, 12), 14),  # putamen
    ((10.5, -13, 1), (8.5, 14.5, 10), 16),  # thalamus
)


@dataclass(frozen=True, eq=False, kw_only=True)
class Tissues:
    """The fraction of each voxel that each tissue fills. The rest is air."""

    grey: Array
    white: Array
    fluid: Array
    skull: Array
    scalp: Array


class RandomField:
    """A smooth random function of position, with unit variance and waves of about one length."""

    def __init__(self, wavelength: float, random: np.random.Generator) -> None:
        along = fft.fftfreq(_FIELD_SIDE, _FIELD_STEP_MM) ** 2
        frequency = np.sqrt(along[:, None, None] + along[:, None] + along[: _FIELD_SIDE // 2 + 1])
        band = np.exp(-0.5 * ((frequency * wavelength - 1) / 0.25) ** 2) * (frequency > 0)
        values = fft.irfftn(fft.rfftn(random.standard_normal((_FIELD_SIDE,) * 3)) * band)
        self._values = (values / values.std()).astype(np.float32)

    def __call__(self, points: Array) -> Array:
        return _interpolate(self._values, points)

    def distance_to_zero(self, points: Array) -> Array:
        squares = sum(
            (np.roll(self._values, 1, axis) - np.roll(self._values, -1, axis)) ** 2 for axis in range(3)
        )
        slopes = np.sqrt(squares) / (2 * _FIELD_STEP_MM)
        return np.asarray(np.abs(self(points)) / _interpolate(slopes + 0.1 * slopes.mean(), points))


def _interpolate(values: Array, points: Array) -> Array:
    closed = np.pad(values, (0, 1), mode="wrap")
    return np.asarray(ndimage.map_coordinates(closed, points / _FIELD_STEP_MM % _FIELD_SIDE, order=1))


def voxel_points(grid: ImageGrid, splits: Sequence[int] = (1, 1, 1)) -> Array:
    """`[xyz, ...]`: the centres of the voxels, each cut into `splits` parts. A 2-D grid lies at z = 0."""
    axes = [
        (grid.centres(axis)[:, None] + size * ((np.arange(parts) + 0.5) / parts - 0.5)).ravel()
        for axis, (size, parts) in enumerate(zip(grid.voxel_size, splits, strict=False))
    ]
    points = np.meshgrid(*(axis.astype(np.float32) for axis in axes), indexing="ij")
    return np.stack([*points, np.zeros_like(points[0])][:3])


def draw_head(grid: ImageGrid, seed: int) -> Tissues:
    """The same seed gives the same head on any grid."""
    splits = [math.ceil(size / _SAMPLE_MM[len(grid.shape)]) for size in grid.voxel_size]
    if math.prod(grid.shape) * math.prod(splits) > _MOST_SAMPLES:
        raise InputError(
            f"a grid of {grid.shape} voxels of {grid.voxel_size} mm is too large for the phantom"
        )
    edge = float(np.mean(np.divide(grid.voxel_size, splits)))
    paired = [length for pair in zip(grid.shape, splits, strict=True) for length in pair]

    def fraction(depth: Array) -> Array:
        inside = np.clip(0.5 + depth / edge, 0, 1)
        return np.asarray(inside.reshape(paired).mean(axis=tuple(range(1, len(paired), 2))), np.float32)

    hull, brain, white = _depths(voxel_points(grid, splits), np.random.default_rng(seed))
    reaches = np.cumsum([_FLUID_MM, _SKULL_MM, _SCALP_MM], dtype=np.float32)
    nested = [fraction(depth) for depth in (white, brain, *(hull + reach for reach in reaches))]
    shells = np.diff(nested, axis=0, prepend=np.float32(0))
    return Tissues(white=shells[0], grey=shells[1], fluid=shells[2], skull=shells[3], scalp=shells[4])


def _depths(points: Array, random: np.random.Generator) -> tuple[Array, Array, Array]:
    """Into the brain's smooth hull, into the brain itself, and into its white matter."""
    x, y, z = points
    hull = _ellipsoid((x * (1 + 0.0011 * y), y, z), _BRAIN_RADII)  # narrower at the front
    bends = RandomField(28.0, random)
    bent = points + 1.5 * np.stack([bends(points + shift) for shift in (0, 50, 100)])
    folds = _sulci(bent, hull, random)
    x, y, z = 0.6 * points + 0.4 * bent
    midline = np.hypot(x, np.maximum(_ellipsoid((x, y - 1, z), (60, 43, 33)), 0))  # ends at the callosum
    insula = _sheet(np.abs(bent[0]) - 42 + 0.012 * (y - 3) ** 2, np.hypot(y - 3, z) - 21)
    lateral_fissure = _sheet(bent[1] - 12 + 0.8 * z, np.maximum(42 - np.abs(bent[0]), np.abs(z) - 30))
    cortex = _rounded_minimum(
        [hull, *(gap - _SULCUS_MM / 2 for gap in (folds, midline, insula, lateral_fissure))]
    )
    mirrored = np.stack([np.abs(x), y, z])
    outside_ventricles = -_union(mirrored, _VENTRICLES)
    white = np.minimum.reduce([cortex - _CORTEX_MM, -_union(mirrored, _NUCLEI), outside_ventricles])
    return hull, np.minimum(cortex, outside_ventricles), white


def _sulci(points: Array, hull: Array, random: np.random.Generator) -> Array:
    """The distance to the nearest. They run inward from the hull, and sideways from the midline."""
    waves, depths = RandomField(_FOLD_WAVELENGTH_MM, random), RandomField(45.0, random)
    x, y, z = points
    outward = 1 + 0.6 * np.clip(hull, 0, 30) / np.maximum(np.linalg.norm(points, axis=0), 30)
    reach = np.clip(19 + 4 * depths(points * outward), 9, 26)
    reach *= 1 - 0.4 * np.exp(-((y / 30) ** 2) - (z / 30) ** 2)  # shallow over the insula
    on_hull = np.stack([x, y, 0.5 * z]) * outward  # folds run more up and down than around
    lateral = _sheet(waves.distance_to_zero(on_hull) / outward, hull - reach)
    on_midline = np.stack([0.3 * x + 20 * np.sign(x), y, 0.5 * z])
    callosum = _ellipsoid((x, y - 1, z), (200, 48, 38))
    beyond = np.maximum.reduce([np.abs(x) - 0.7 * reach, callosum, reach + 2 - hull])
    return np.minimum(lateral, _sheet(waves.distance_to_zero(on_midline), beyond))


def _sheet(across: Array, beyond: Array) -> Array:
    """The distance to a sheet that ends where `beyond` turns positive."""
    return np.asarray(np.hypot(across, np.maximum(beyond, 0)))


def _rounded_minimum(depths: Sequence[Array], radius: float = 1.0) -> Array:
    return np.asarray(-radius * np.logaddexp.reduce(np.stack(depths) / -radius))


def _union(points: Array, blobs: Sequence[_Blob]) -> Array:
    depths = []
    for centre, radii, degrees in blobs:
        x, y, z = (along - start for along, start in zip(points, centre, strict=True))
        cos, sin = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
        depths.append(_ellipsoid((cos * x + sin * y, cos * y - sin * x, z), radii))
    return np.asarray(np.maximum.reduce(depths))


def _ellipsoid(offsets: Sequence[Array], radii: Sequence[float]) -> Array:
    """Exact at the surface, and close to the distance elsewhere."""
    squares = [(offset / radius) ** 2 + 1e-9 for offset, radius in zip(offsets, radii, strict=True)]
    level = np.sqrt(sum(squares))
    slope = np.sqrt(sum(square / radius**2 for square, radius in zip(squares, radii, strict=True))) / level
    return np.asarray((1 - level) / slope)
