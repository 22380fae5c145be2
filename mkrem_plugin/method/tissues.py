"""Tissue fractions, found at the guide's own resolution and averaged over the image's voxels afterwards.

The brain is found, the coil's shading is taken off, and each voxel is a mixture of two of three intensity classes.
Nothing here knows a contrast or an atlas. The brain is the large, thick mass of about the body's inner intensity.
In another part of the body that is the largest mass of soft tissue, and it is treated alike.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from numba import njit
from numpy.polynomial import legendre
from scipy import ndimage, sparse

from mkrem_plugin.arrays import Array, Shape
from mkrem_plugin.guides import Anatomy, Guide, noise_in
from mkrem_plugin.images import box_mean, filled, repeated, tissue_mask
from mkrem_plugin.kernels import GaussianKernel
from mkrem_plugin.method.parameters import Parameters
from mkrem_plugin.projectors import GaussianBlur
from mkrem_plugin.projectors.vectors import inner_loop
from mkrem_plugin.separable import Separable, interpolation
from mkrem_plugin.threads import blas_on_one_thread, elementwise, in_parallel, in_slabs

_SAMPLES = 20_000
_ROUNDS = 10  # of k-means and of the shading's fit, by when both have settled


@dataclass(frozen=True)
class Shades:
    """A guide without shading, the `centres` of the brain's three shades, and a `typical` one of its tissue."""

    image: Array
    centres: Array
    typical: float

    def near_typical(self, factor: float) -> Array:
        typical = max(self.typical, 1e-6)
        return elementwise(lambda image: (image > typical / factor) & (image < typical * factor), self.image)


def find_brain(guide: Array, shape: Shape, voxel_size: Sequence[float]) -> Array:
    """A mask on the guide's grid. `shape` and `voxel_size` are of a grid that the guide's divides."""
    blur, finer = GaussianBlur(shape, voxel_size, Parameters.detail), interpolation(shape, guide.shape)
    body = tissue_mask(box_mean(guide, shape)).astype(np.float32)
    depth = GaussianBlur(shape, voxel_size, Parameters.region_width)(body)
    brain = repeated(depth >= np.median(depth[body > 0]), guide.shape)
    for _ in range(2):  # the shading is better known from the brain than from the body's inside
        shades = find_shades(guide, brain)
        typical, alike = (
            box_mean(shades.near_typical(Parameters.brain_range**power), shape) for power in (0.5, 1)
        )
        closed = blur(_thick_mass(typical, blur) * alike)
        inside = ndimage.binary_erosion(filled(closed > Parameters.brain_surface), border_value=1)
        brain = finer(np.maximum(closed, inside)) > Parameters.brain_surface
    head = shades.image > float(shades.centres[0] / 2)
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
    bounds = (
        float((design @ fit).min()),
        float((design @ fit).max()),
    )  # beyond the brain a polynomial runs away
    image = Separable(axes)(coefficients)
    in_slabs(lambda part: np.divide(guide[part], np.exp(image[part].clip(*bounds)), out=image[part]), image)
    centres, nearest = _three_means(values)
    fluid = min((0, 2), key=lambda end: np.count_nonzero(nearest == end))
    if (own := values[nearest == fluid]).size:  # it is thin, so most of its voxels are mixtures
        centres[fluid] = np.percentile(
            own, Parameters.fluid_percentile if fluid == 0 else 100 - Parameters.fluid_percentile
        )
    return Shades(image, centres, math.sqrt(np.prod(np.percentile(values, (25, 75)))))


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


SHADES = 6
"""Dark, middle and bright in the brain, which on a T1 are fluid, grey and white matter; then the same outside it."""


@dataclass(frozen=True, eq=False)
class Tissues:
    """Volumes on the guide's grid. Compartment `SHADES * region + shade` is one shade of one region.

    Attributes:
        shade: A voxel of 1.25 is three quarters shade 1, and one quarter shade 2.
        region: Numbered from 0. Voxels share a region if they share their label and their shades in further guides.
    """

    shade: Array
    region: Array
    regions: int

    def fractions(self, offsets: Array, support: Array) -> sparse.csc_array:
        """`[voxel, compartment]`. `offsets` is `[axis, *shape]`: how many voxels further along the guide is read."""
        slabs = in_parallel(partial(self._slab, offsets, support), range(len(support)), steps=self.shade.size)
        return sparse.vstack(slabs, format="csr").tocsc()

    def by_shade(self, offsets: Array, support: Array) -> Array:
        """The same as `[shade, *shape]`, with all regions together."""
        result = np.empty((SHADES, *support.shape), np.float32)
        shades = np.tile(np.eye(SHADES, dtype=np.float32), (self.regions, 1))

        def fill(slab: int) -> None:
            result[:, slab] = (self._slab(offsets, support, slab) @ shades).T.reshape(
                SHADES, *support.shape[1:]
            )

        in_parallel(fill, range(len(support)), steps=self.shade.size)
        return result

    def _slab(self, offsets: Array, support: Array, slab: int) -> sparse.csr_array:
        factors, voxels = np.floor_divide(self.shade.shape, support.shape), support[slab].size
        room = 2 * voxels * min(np.prod(factors + 1), SHADES * self.regions)
        values, columns, ends = (
            np.empty(room, np.float32),
            np.empty(room, np.int32),
            np.zeros(voxels + 1, np.int32),
        )
        _average(self.shade, self.region, factors, offsets, support, slab, values, columns, ends)
        rows = values[: ends[-1]].copy(), columns[: ends[-1]].copy(), ends
        return sparse.csr_array(rows, shape=(voxels, SHADES * self.regions))


@blas_on_one_thread()
def find_tissues(anatomy: Anatomy, shape: Shape, voxel_size: Sequence[float]) -> Tissues:
    """The first guide gives the brain and its shades. `shape` and `voxel_size` are the image's, in 3-D."""
    guides = [np.atleast_3d(np.subtract(image, image.min(), dtype=np.float32)) for image in anatomy.images]
    keys = np.zeros(guides[0].shape, np.int32) if anatomy.labels is None else np.atleast_3d(anatomy.labels)
    guides = [_denoised(guide / guide.max()) for guide in guides if guide.any()]
    # A voxel that mixes fluid and white matter would pass for grey. Halves of it tell them apart a little.
    halved = np.greater(
        np.divide(np.multiply(shape, voxel_size), keys.shape), Parameters.knot_spacing / 3
    ) & np.greater(keys.shape, 1)
    if guides and halved.any():
        fine = tuple(np.multiply(keys.shape, 1 + halved).tolist())
        guides, keys = (
            [_without_negatives(interpolation(keys.shape, fine, 3)(each)) for each in guides],
            repeated(keys, fine) if keys.any() else np.zeros(fine, np.int32),
        )
    if not guides:
        return Tissues(np.ones(keys.shape, np.float32), *_numbered(keys))
    brain = find_brain(guides[0], shape, voxel_size)
    first, *others = (find_shades(guide, brain) for guide in guides)
    shade = elementwise(
        lambda image, inside: _shade(first.centres, image) + np.float32(SHADES // 2) * ~inside,
        first.image,
        brain,
    )
    further = [elementwise(partial(_shade, each.centres), each.image) for each in others]
    for each in [*further, shade] if further else []:
        keys = SHADES * _numbered(keys)[0] + np.rint(each).astype(np.int32)
    return Tissues(shade, *_numbered(keys))


def _denoised(guide: Array) -> Array:
    """Within its edges. The noise is measured in the middle, where there is the least air."""
    middle = guide[*(slice(length // 4, length - length // 4) for length in guide.shape)]
    noise = noise_in(middle, tissue_mask(middle)) if middle.any() else 0.0
    if noise < 1e-6:
        return guide
    kernel = GaussianKernel(
        Guide(guide, noise), window=3, sigma=Parameters.denoising * noise, spatial_sigma=1.2
    )
    return np.asarray(kernel(guide))


def _without_negatives(image: Array) -> Array:
    in_slabs(lambda part: np.maximum(image[part], 0, out=image[part]), image)
    return image


def _shade(centres: Array, image: Array) -> Array:
    """From 0 to 2: flat around each centre, and rising between two."""
    low, middle, high = centres
    flat = (1 - Parameters.mixing) / 2
    shade = np.zeros_like(image)
    for darker, brighter in ((low, middle), (middle, high)):
        step = max(float(brighter - darker), 1e-6)
        ramp = (image - float(darker + flat * step)) / (Parameters.mixing * step)
        shade += np.clip(ramp, 0, 1, out=ramp)
    return shade


def _numbered(keys: Array) -> tuple[Array, int]:
    """From 0, without gaps, and how many there are."""
    if not (flat := keys.ravel()).any():
        return np.zeros(keys.shape, np.int32), 1
    names = np.unique(
        np.append(flat[1:][flat[1:] != flat[:-1]], flat[0])
    )  # one of each run is far fewer to sort
    return elementwise(lambda part: np.ascontiguousarray(names.searchsorted(part), np.int32), keys), len(
        names
    )


@njit(cache=True, nogil=True, error_model="numpy")
def _average(
    shade: Array,
    region: Array,
    factors: Array,
    offsets: Array,
    support: Array,
    slab: int,
    values: Array,
    columns: Array,
    ends: Array,
) -> None:
    """One slab's rows. A moved voxel overlaps one more of the guide's along each axis, and the outer two in part."""
    most = max(factors[0], factors[1], factors[2]) + 1
    overlaps, indices = np.empty((3, most), np.float32), np.empty((3, most), np.uint64)
    counts, sums, end = np.empty(3, np.int64), np.zeros(SHADES + 1, np.float32), 0
    for row, (j, k) in enumerate(np.ndindex(support.shape[1:])):
        if support[slab, j, k]:
            for axis, index in enumerate((slab, j, k)):
                factor = factors[axis]
                corner = factor * (index + np.float64(offsets[axis, slab, j, k]))
                first = int(np.floor(corner))
                counts[axis] = factor + (corner > first)
                for step in range(counts[axis]):
                    overlaps[axis, step] = (
                        min(first + step + 1, corner + factor) - max(first + step, corner)
                    ) / factor
                    indices[axis, step] = min(max(first + step, 0), shade.shape[axis] - 1)
            own = region[indices[0, 0], indices[1, 0], indices[2, 0]]
            for a in range(counts[0]):
                for b in range(counts[1]):
                    for c in range(counts[2]):
                        place = indices[0, a], indices[1, b], indices[2, c]
                        if region[place] != own:
                            end, own = _entered(sums, own, values, columns, ends[row], end), region[place]
                        overlap, darker = (
                            overlaps[0, a] * overlaps[1, b] * overlaps[2, c],
                            np.uint32(shade[place]),
                        )
                        brighter = overlap * (shade[place] - np.float32(darker))
                        sums[darker] += overlap - brighter
                        sums[darker + np.uint32(1)] += brighter
            end = _entered(sums, own, values, columns, ends[row], end)
        ends[row + 1] = end


@inner_loop
def _entered(sums: Array, region: int, values: Array, columns: Array, start: int, end: int) -> int:
    """Moves one region's `sums` into the row from `start` to `end`, and gives its new end."""
    for shade in range(SHADES):
        if sums[shade] > 0:
            compartment, entry = SHADES * region + shade, start
            while entry < end and columns[entry] != compartment:
                entry += 1
            if entry == end:
                columns[end], values[end], end = compartment, 0, end + 1
            values[entry] += sums[shade]
            sums[shade] = 0
    return end
