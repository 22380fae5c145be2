"""The brain in a guide, and the guide without its coil's shading.

Nothing here knows a contrast or an atlas. The brain is the large, thick mass of about the body's inner intensity.
In another part of the body that is the largest mass of soft tissue, and it is treated alike.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre
from scipy import ndimage

from mkrem_plugin.arrays import Array, Shape
from mkrem_plugin.guides.guide import filled, tissue_mask
from mkrem_plugin.images import box_mean, repeated
from mkrem_plugin.parameters import Parameters
from mkrem_plugin.projectors import GaussianBlur
from mkrem_plugin.separable import Separable, interpolation

_SAMPLES = 20_000
_ROUNDS = 10  # of k-means and of the shading's fit, by when both have settled


@dataclass(frozen=True)
class Shades:
    """A guide without shading, the `centres` of the brain's three shades, and a `typical` one of its tissue."""

    image: Array
    centres: Array
    typical: float


def find_brain(guide: Array, shape: Shape, voxel_size: Sequence[float]) -> Array:
    """A mask on the guide's grid. `shape` and `voxel_size` are of a grid that the guide's divides."""
    blur, finer = GaussianBlur(shape, voxel_size, Parameters.detail), interpolation(shape, guide.shape)
    body = tissue_mask(box_mean(guide, shape)).astype(np.float32)
    depth = GaussianBlur(shape, voxel_size, Parameters.region_width)(body)
    brain = repeated(depth >= np.median(depth[body > 0]), guide.shape)
    for _ in range(2):  # the shading is better known from the brain than from the body's inside
        shades = find_shades(guide, brain)
        ratio = np.abs(np.log(np.maximum(shades.image, 1e-6) / max(shades.typical, 1e-6))) / math.log(
            Parameters.brain_range
        )
        typical, alike = box_mean(ratio < 0.5, shape), box_mean(ratio < 1, shape)
        closed = blur(_thick_mass(typical, blur) * alike)
        inside = ndimage.binary_erosion(filled(closed > Parameters.brain_surface), border_value=1)
        brain = finer(np.maximum(closed, inside)) > Parameters.brain_surface
    head = shades.image > shades.centres[0] / 2
    is_stripped = np.count_nonzero(head & brain) > Parameters.stripped_share * np.count_nonzero(head)
    return brain | head if is_stripped else brain


def find_shades(guide: Array, brain: Array) -> Shades:
    """Fits in turn three intensities by k-means, and a polynomial to the logarithm of what they leave."""
    where = np.flatnonzero(brain)
    where = np.random.default_rng(0).choice(where, _SAMPLES) if len(where) > _SAMPLES else where
    places, degree = np.unravel_index(where, brain.shape), Parameters.shading_degree
    values = raw = guide[places].astype(np.float64)
    axes = [
        legendre.legvander(np.interp(np.arange(length), (own.min(), own.max()), (-1, 1)), degree)
        * (np.arange(degree + 1) <= np.ptp(own))
        for length, own in zip(brain.shape, places, strict=True)
    ]
    powers = np.array(
        [each for each in itertools.product(range(degree + 1), repeat=3) if sum(each) <= degree]
    ).T
    design = np.prod(
        [axis[own][:, power] for axis, own, power in zip(axes, places, powers, strict=True)], axis=0
    )
    for _ in range(_ROUNDS):
        centres, nearest = _three_means(values)
        # Dark voxels hold the most noise, and the darkest class is mostly mixtures.
        weights = np.where((centres[nearest] > centres[0]) & (raw > 0), centres[nearest] ** 2, 0)
        left = np.log(np.divide(raw, centres[nearest], out=np.ones_like(raw), where=weights > 0))
        fit = np.linalg.lstsq((design.T * weights) @ design, (design.T * weights) @ left, rcond=1e-4)[0]
        values = raw / np.exp(design @ fit)
    coefficients = np.zeros((degree + 1,) * 3, np.float32)
    coefficients[*powers] = fit
    # Beyond the brain a polynomial runs away.
    shading = np.clip(Separable(axes)(coefficients), float((design @ fit).min()), float((design @ fit).max()))
    centres, nearest = _three_means(values)
    fluid = min((0, 2), key=lambda end: np.count_nonzero(nearest == end))
    if (own := values[nearest == fluid]).size:  # it is thin, so most of its voxels are mixtures
        centres[fluid] = np.percentile(
            own, Parameters.fluid_percentile if fluid == 0 else 100 - Parameters.fluid_percentile
        )
    return Shades(
        guide / np.exp(shading, out=shading), centres, math.sqrt(np.prod(np.percentile(values, (25, 75))))
    )


def _three_means(values: Array) -> tuple[Array, Array]:
    """The centres in rising order, and each value's nearest. Fluid is rare, and may be the darkest or the brightest."""
    ordered, fits = np.sort(values), []
    sums = np.append(0, np.cumsum(ordered))
    for centres in np.percentile(ordered, [(1, 30, 85), (15, 70, 99)]):
        for _ in range(_ROUNDS):
            ends = np.r_[0, np.searchsorted(ordered, (centres[1:] + centres[:-1]) / 2), len(ordered)]
            np.divide(np.diff(sums[ends]), np.diff(ends), out=centres, where=np.diff(ends) > 0)
        fits.append((np.diff(ends) @ centres**2, centres))
    best = max(fits, key=lambda fit: fit[0])[1]
    return best, np.digitize(values, (best[1:] + best[:-1]) / 2)


def _thick_mass(typical: Array, blur: GaussianBlur) -> Array:
    """An opening: the scalp is too thin to have a core, and the skull keeps the brain's from growing into it."""
    share = blur(typical)
    pieces, _ = ndimage.label(share >= Parameters.brain_core * share.max())
    sizes = np.bincount(pieces[pieces > 0])
    core = (sizes > sizes.max() / 10)[pieces]
    reach, rim = (
        max(round(mm / min(blur.voxel_size)), 1) for mm in (Parameters.brain_reach, Parameters.knot_spacing)
    )
    grown = ndimage.binary_dilation(core, iterations=reach, mask=typical > 0.5)
    return np.asarray(ndimage.binary_dilation(grown, iterations=rim))
