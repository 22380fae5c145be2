"""Single-scatter simulation (SSS): the pairs of which one photon is Compton scattered once, and still counted.

`simulate_scatter` has Watson's formula. A leg is the way from a scatter point to a detector. The line integrals
along each leg are traced once, and serve every pair of detectors that shares it. Multiple scatter is added as a
blurred copy of the single scatter.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numba import njit
from scipy.ndimage import gaussian_filter
from scipy.special import ndtr

from mkrem_plugin.arrays import Array, ArrayLike, as_float32, require_non_negative
from mkrem_plugin.corrections.scatter.table import (
    CoarseDetectors,
    ScatterTable,
    bins_per_node,
    tof_nodes,
    whole_turn,
)
from mkrem_plugin.errors import InputError
from mkrem_plugin.geometry import FWHM_PER_SIGMA, ImageGrid, SinogramLayout, TimeOfFlight
from mkrem_plugin.images import bounding_box, box_mean
from mkrem_plugin.projectors.vectors import float32, inner_loop, uint64
from mkrem_plugin.threads import in_spans

ANNIHILATION_KEV = 511.0
_LOWEST_KEV, _WORST_RESOLUTION = 100.0, 0.6
VOXELS_PER_RADIUS = 40
POINTS = 2500
_POINTS_AT_ONCE = 256  # their legs stay in the cache
_ANGLES = 2048
_BORE = 0.95  # of the radius; matter further out is among the detectors
_LIGHTEST = 0.02  # of the heaviest scatter point; lighter ones are left out
_INTERVALS_PER_RADIUS = 20

# What is known of each leg: its direction; the detector's solid angle times the share of photons that arrive;
# the integrals of mu and of the activity; and its length.
X, Y, Z, ARRIVING, DEPTH, EMITTED, LENGTH = range(7)
LEG_FIELDS = 7

# The nearest voxel to a point that is moved by these is, on average, trilinear interpolation, at an eighth of its cost.
_DITHER = (np.arange(64)[:, None] * np.array([19, 27, 45]) % 64 + 0.5) / 64 - 0.5


@dataclass(frozen=True)
class EnergyWindow:
    """A scanner's energy window: it counts the photons measured between `low` and `high`, in keV.

    `resolution` is the FWHM of the measured energy at 511 keV, as a share of it. The FWHM grows as the root of the
    energy. The defaults are typical of LSO and LYSO crystals; a Siemens mMR has `EnergyWindow(430, 610, 0.145)`.

    Examples:
        >>> from mkrem_plugin import EnergyWindow
        >>> print(EnergyWindow(430, 610, 0.145).acceptance(430.0).round(2))
        0.5
    """

    low: float = 425.0
    high: float = 650.0
    resolution: float = 0.12

    def __post_init__(self) -> None:
        if not _LOWEST_KEV <= self.low < ANNIHILATION_KEV < self.high < math.inf:
            raise InputError(
                f"an energy window must start at {_LOWEST_KEV:g} keV or more and hold 511 keV, but this one runs "
                f"from {self.low:g} to {self.high:g}. Give it in keV, such as 430 and 610."
            )
        if not 0 < self.resolution <= _WORST_RESOLUTION:
            raise InputError(
                f"the energy resolution must be above 0 and at most {_WORST_RESOLUTION:g}, not "
                f"{self.resolution:g}. Give the FWHM as a share of 511 keV, such as 0.145 for 14.5%."
            )

    def __str__(self) -> str:
        return f"{self.low:g} to {self.high:g} keV at a resolution of {100 * self.resolution:.3g}%"

    def acceptance(self, energy: Array | float) -> Array:
        """The chance that a photon of this energy in keV is counted."""
        sigma = self.resolution * np.sqrt(ANNIHILATION_KEV * np.asarray(energy)) / FWHM_PER_SIGMA
        return np.asarray(ndtr((self.high - energy) / sigma) - ndtr((self.low - energy) / sigma))


def counted_per_steradian(cosine: Array, window: EnergyWindow) -> Array:
    """The chance that a scattered photon is deflected by this angle and is counted, over that of an unscattered one."""
    kept = 1 / (2 - cosine)
    klein_nishina = kept**2 * (kept + 1 / kept - 1 + cosine**2) / 2
    counted = window.acceptance(ANNIHILATION_KEV * kept) / window.acceptance(ANNIHILATION_KEV)
    return np.asarray(klein_nishina / _cross_section(np.ones(1)) * counted)


def relative_attenuation(cosine: Array) -> Array:
    """The attenuation coefficient of a photon that was deflected by this angle, over that at 511 keV."""
    return np.asarray(_cross_section(1 / (2 - cosine)) / _cross_section(np.ones(1)))


def counted_scatter(window: EnergyWindow) -> tuple[float, float]:
    """The share of scattered photons that are still counted, and the mean square of their angle in radians."""
    cosines = np.linspace(-1, 1, 2001)
    chances = counted_per_steradian(cosines, window)
    share = 2 * math.pi * np.trapezoid(chances, cosines)
    return float(share), float(np.average(np.arccos(cosines) ** 2, weights=chances))


def _cross_section(energy: Array) -> Array:
    """Klein and Nishina's total, in squared electron radii, for an energy in units of 511 keV."""
    wide, logarithm = 1 + 2 * energy, np.log1p(2 * energy)
    first = (1 + energy) / energy**2 * (2 * (1 + energy) / wide - logarithm / energy)
    return np.asarray(2 * math.pi * (first + logarithm / (2 * energy) - (1 + 3 * energy) / wide**2))


def checked_volume(image: Any, grid: ImageGrid, name: str) -> Array:
    if len(grid.shape) != 3:
        raise InputError(f"scatter is simulated in three dimensions, but {name} has a grid of {grid.shape}")
    values = as_float32(image, name, grid.shape)
    require_non_negative(values, name)
    return values


def averaged(image: Array, grid: ImageGrid, coarse: ImageGrid) -> Array:
    """The mean of `image` in each voxel of `coarse`. Outside its grid the image counts as 0."""
    to_old = np.linalg.solve(grid.affine, coarse.affine)[:3]
    return box_mean(image, coarse.shape, first=to_old[:, 3], step=to_old.diagonal())


def simulate_scatter(
    layout: SinogramLayout,
    activity: ArrayLike,
    mu: ArrayLike,
    grid: ImageGrid,
    *,
    energy: EnergyWindow | None = None,
) -> ScatterTable:
    """The pairs that scatter once, for a known `activity` and `mu` (1/mm), both on `grid`.

    For detectors A and B it is Watson's sum over scatter points S, divided by the efficiency of the LOR AB:

        R_AB^2 / (cos_A cos_B) * sum_S mu dV p(theta) cos_AS cos_BS / (R_AS^2 R_BS^2) * (X_A a_A a_B^k + X_B a_B a_A^k)

    On the way from S to a detector, `X` is the integral of the activity, `a` the share of photons that arrive,
    `R` the length and `cos` that of the angle of incidence. `p` is the chance per steradian that a photon is deflected
    by `theta` and is still counted, and `k` is the rise of its attenuation. So the result has the units of
    `SinogramProjector(layout, grid)(activity)`, with no free scale. It has the TOF bins of `layout`.

    Examples:
        >>> from mkrem_plugin import ImageGrid, Scanner, SinogramLayout, simulate_scatter
        >>> scanner = Scanner(rings=2, detectors_per_ring=96, radius=300, ring_spacing=40)
        >>> layout, grid = SinogramLayout.from_span(scanner, bins=49), ImageGrid((12, 12, 8), 10)
        >>> activity, mu = np.ones(grid.shape), np.full(grid.shape, 0.0096)
        >>> scatter = simulate_scatter(layout, activity, mu, grid).sinogram(layout)
        >>> scatter[0].shape
        (48, 49)
    """
    activity, mu = checked_volume(activity, grid, "the activity"), checked_volume(mu, grid, "the mu-map")
    sizes = np.maximum(grid.voxel_size, layout.scanner.radius / VOXELS_PER_RADIUS)
    extent = np.multiply(grid.shape, grid.voxel_size)
    shape = np.ceil(extent / sizes - 1e-6).astype(int)
    middle = np.add(grid.origin, (extent - grid.voxel_size) / 2)
    coarse = ImageGrid(shape.tolist(), extent / shape, middle - (extent - extent / shape) / 2)
    detectors = CoarseDetectors.spanning(layout)
    simulation = Simulation(detectors, averaged(mu, grid, coarse), coarse, energy or EnergyWindow())
    activity = averaged(activity, grid, coarse)
    table = simulation(activity)
    return simulation.timed(table, activity, layout.tof) if layout.tof else table


class Simulation:
    """A single-scatter simulation of the matter `mu` (1/mm), on a coarse `grid`, for any activity on that grid.

    The matter is gathered into at most `points` scatter points, each at the centre of mass of a cube of voxels.
    """

    def __init__(
        self,
        detectors: CoarseDetectors,
        mu: Array,
        grid: ImageGrid,
        energy: EnergyWindow,
        points: int = POINTS,
    ) -> None:
        self.detectors, self.mu, self.grid = detectors, mu, grid
        self._points, self._matter, self._cube = _scatter_points(mu, grid, _BORE * detectors.radius, points)
        cosines = np.linspace(1, -1, _ANGLES)
        chances = counted_per_steradian(cosines, energy)
        chances[chances < 1e-6 * chances[0]] = 0
        self._by_angle = np.array([chances, relative_attenuation(cosines) - 1], np.float32)
        self._positions, self._pairs = detectors.positions(), detectors.pairs()

    def __call__(self, activity: Array) -> ScatterTable:
        pairs = self._pairs.reshape(-1, 2)
        sums = np.zeros(len(pairs))
        for legs, _, matter in self._legs(activity, None):
            in_spans(_add_scatter, len(pairs), legs, matter, pairs, self._by_angle, sums, steps=len(matter))
        return ScatterTable(self.detectors, self._per_efficiency(sums[:, None]))

    def timed(self, table: ScatterTable, activity: Array, tof: TimeOfFlight) -> ScatterTable:
        """`table`, shared out among the TOF bins as the single scatter of `activity` is."""
        pairs, spacing = self._pairs.reshape(-1, 2), self.detectors.radius / _INTERVALS_PER_RADIUS
        reach = math.ceil(1.25 * math.hypot(self.detectors.radius, self.detectors.half_length) / spacing)
        sums = np.zeros((len(pairs), 2 * reach), np.float32)
        for legs, profiles, matter in self._legs(activity, spacing):
            arguments = legs, profiles, matter, pairs, self._by_angle, spacing, sums
            in_spans(_add_tof_scatter, len(pairs), *arguments, steps=profiles[0].size)
        # Rounding the intervals and their shifts has blurred the places already.
        sigma = math.sqrt(max(tof.sigma**2 - spacing**2 / 6, spacing**2 / 4))
        distances = np.abs(spacing * (np.arange(-reach, reach) + 0.5)[:, None] - tof_nodes(tof))
        kernel = ndtr((tof.bin_width / 2 - distances) / sigma) - ndtr(
            (-tof.bin_width / 2 - distances) / sigma
        )
        shares = self._per_efficiency(sums @ kernel.astype(np.float32))
        shares += 1e-9 * shares.max() + 1e-30  # an LOR that no single scatter reaches gets even shares
        shares /= np.tensordot(bins_per_node(tof), shares, 1)
        return ScatterTable(self.detectors, shares * table.values, tof)

    def _legs(self, activity: Array, spacing: float | None) -> Iterator[tuple[Array, Array, Array]]:
        """For a few points at a time: their legs, the activity's profiles if they have a `spacing`, their matter."""
        if not len(self._points):
            return
        # A source that is narrower than the points' spacing would be hit or missed by chance.
        activity = gaussian_filter(activity, 0.4 * math.sqrt(self._cube**2 - 1), mode="nearest")
        box = bounding_box((self.mu > 0) | (activity > 1e-4 * activity.max()))
        images = np.stack([self.mu[box], activity[box]], axis=-1).astype(np.float32)
        images, size = np.pad(images, [(1, 1)] * 3 + [(0, 0)]), np.array(self.grid.voxel_size)
        corner = self.grid.origin + size * [part.start - 1.5 for part in box]
        intervals = 8 * math.ceil(np.linalg.norm(size * images.shape[:3]) / spacing / 8) if spacing else 0
        for first in range(0, len(self._points), _POINTS_AT_ONCE):
            points, matter = (each[first : first + _POINTS_AT_ONCE] for each in (self._points, self._matter))
            legs = np.empty((len(self._positions), LEG_FIELDS, len(points)), np.float32)
            profiles = np.zeros((len(self._positions), len(points), intervals), np.float32)
            arguments = points, self._positions, images, corner, size, spacing or 1.0, legs, profiles
            in_spans(_trace_legs, len(legs), *arguments, steps=len(points) * len(images))
            yield legs, profiles, matter

    def _per_efficiency(self, sums: Array) -> Array:
        """An LOR's efficiency is `cos_A cos_B / R_AB^2`, which on a cylinder depends on its slope alone."""
        start, end = np.moveaxis(self._positions[self._pairs.reshape(-1, 2)], 1, 0)
        slope = (end - start)[:, 2] / np.hypot(*(end - start)[:, :2].T)
        factors = ((2 * self.detectors.radius * (1 + slope**2)) ** 2).astype(np.float32)
        return self.detectors.arranged((sums * factors[:, None]).reshape(*self._pairs.shape[:-1], -1))


def _scatter_points(mu: Array, grid: ImageGrid, radius: float, most: int) -> tuple[Array, Array, float]:
    """The points, the `mu dV` of each, and the edge in voxels of the cubes that they stand for."""
    in_bore = np.hypot(grid.centres(0)[:, None], grid.centres(1)) < radius
    voxels = np.argwhere((mu > 0) & in_bore[:, :, None])
    if not len(voxels):
        return np.zeros((0, 3)), np.zeros(0, np.float32), 1.0
    matter, cube = mu[tuple(voxels.T)] * math.prod(grid.voxel_size), 1.0
    while True:
        cubes = np.ravel_multi_index(tuple((voxels / cube).astype(int).T), mu.shape)
        totals = np.bincount(cubes, matter)
        kept = totals > _LIGHTEST * np.quantile(totals[totals > 0], 0.99)
        if kept.sum() <= most:
            break
        cube *= max(float(kept.sum() / most) ** (1 / 3), 1.03)
    centres = (
        np.stack([np.bincount(cubes, matter * index)[kept] for index in voxels.T], axis=1)
        / totals[kept, None]
    )
    return grid.origin + centres * grid.voxel_size, totals[kept].astype(np.float32), cube


def with_multiple_scatter(single: ScatterTable, depth: float, energy: EnergyWindow) -> ScatterTable:
    """Single scatter plus a blurred copy of it. `depth` is the mean integral of mu along the true counts' LORs.

    If a share `p` of scattered photons is counted, a pair is counted after `n` scatters about `(p depth)^n / n!`
    times as often as after none. So the copy weighs `p depth / 2`.

    The window bounds the sum of the squared angles. So one deflection fills a disc, two fill a ball in four
    dimensions, and their sum has 4/3 of the mean square of one. The blur at the detectors adds that third.
    """
    share, mean_square = counted_scatter(energy)
    detectors = single.detectors
    angle = math.sqrt(mean_square / 3 / 2)  # radians, along each of two directions
    ring_step = 2 * detectors.half_length / (detectors.rings - 1) if detectors.rings > 1 else math.inf
    # Either end may move. That moves the view and the fan angle by half as much.
    along = angle * detectors.radius / math.sqrt(2) / ring_step
    across = angle / 2 / (math.pi / detectors.per_ring)
    blurred = gaussian_filter(
        whole_turn(single.values[:, :, :, :-1]),
        (0, along, along, across / 2, across),
        mode=["nearest", "nearest", "nearest", "wrap", "nearest"],
    )
    views = single.values.shape[3]
    return replace(single, values=single.values + np.float32(share * depth / 2) * blurred[:, :, :, :views])


@njit(nogil=True, cache=True, fastmath=True, error_model="numpy")
def _trace_legs(
    first: int,
    last: int,
    points: Array,
    detectors: Array,
    images: Array,
    corner: Array,
    size: Array,
    spacing: float,
    legs: Array,
    profiles: Array,
) -> None:
    """Fill `legs[detector, field, point]`. `images[x, y, z]` holds mu and the activity, in voxels from `corner`.
    Its outermost voxels are empty.

    `profiles[detector, point]`, unless it is empty, gets the activity in intervals of `spacing` mm from the point.
    """
    longest_step, intervals = size.min(), profiles.shape[2]
    for detector in range(first, last):
        dx, dy, dz = detectors[detector]
        radius = math.hypot(dx, dy)
        for point in range(len(points)):
            px, py, pz = points[point]
            length = math.sqrt((dx - px) ** 2 + (dy - py) ** 2 + (dz - pz) ** 2)
            ux, uy, uz = (dx - px) / length, (dy - py) / length, (dz - pz) / length
            i, j, k = (px - corner[0]) / size[0], (py - corner[1]) / size[1], (pz - corner[2]) / size[2]
            di, dj, dk = ux / size[0], uy / size[1], uz / size[2]
            inside = min(
                length,
                _exit_distance(i, di, images.shape[0]),
                _exit_distance(j, dj, images.shape[1]),
                _exit_distance(k, dk, images.shape[2]),
            )
            steps = int(inside / longest_step) + 1
            step, depth, emitted = inside / steps, 0.0, 0.0
            for count in range(steps):
                travelled = (count + 0.5) * step
                ox, oy, oz = _DITHER[uint64(7 * point + count) % uint64(len(_DITHER))]
                x, y = uint64(int(i + travelled * di + ox)), uint64(int(j + travelled * dj + oy))
                z = uint64(int(k + travelled * dk + oz))
                depth += images[x, y, z, 0]
                emitted += images[x, y, z, 1]
                if intervals:
                    interval = min(int(travelled / spacing), intervals - 1)
                    profiles[detector, point, interval] += images[x, y, z, 1] * step
            incidence = (ux * dx + uy * dy) / radius
            legs[detector, X, point], legs[detector, Y, point], legs[detector, Z, point] = ux, uy, uz
            legs[detector, ARRIVING, point] = incidence / length**2 * math.exp(-depth * step)
            legs[detector, DEPTH, point] = depth * step
            legs[detector, EMITTED, point] = emitted * step
            legs[detector, LENGTH, point] = length


@njit(nogil=True, cache=True, fastmath=True, error_model="numpy")
def _add_scatter(
    first: int, last: int, legs: Array, matter: Array, pairs: Array, by_angle: Array, sums: Array
) -> None:
    """Add what the points scatter into each of the `pairs` of detectors to `sums[pair]`."""
    for pair in range(first, last):
        start, end, total = legs[pairs[pair, 0]], legs[pairs[pair, 1]], float32(0)
        for point in range(len(matter)):
            from_start, from_end = _chances(start, end, point, by_angle)
            total += matter[point] * (from_start * start[EMITTED, point] + from_end * end[EMITTED, point])
        sums[pair] += total


@njit(nogil=True, cache=True, fastmath=True, error_model="numpy")
def _add_tof_scatter(
    first: int,
    last: int,
    legs: Array,
    profiles: Array,
    matter: Array,
    pairs: Array,
    by_angle: Array,
    spacing: float,
    sums: Array,
) -> None:
    """The same in `sums[pair, place]`, by where the times of flight put an event: in steps of `spacing` mm from
    the start to the end, with the midpoint in the middle.

    A decay at a distance `l` from the point, on the leg to the end, seems `l + (start's leg - end's leg) / 2` past
    the midpoint. So each point adds its two profiles, shifted.
    """
    places, intervals = sums.shape[1], profiles.shape[2]
    for pair in range(first, last):
        one, other = pairs[pair]
        start, end = legs[one], legs[other]
        shifted = np.zeros((2, places, intervals), np.float32)
        chances = np.empty((2, len(matter)), np.float32)
        for point in range(len(matter)):
            chances[0, point], chances[1, point] = _chances(start, end, point, by_angle)
        for point in range(len(matter)):
            if chances[0, point] == 0:
                continue
            shift = (end[LENGTH, point] - start[LENGTH, point]) / (2 * spacing)
            for side, detector, ahead in ((0, one, shift), (1, other, -shift)):
                place = uint64(int(min(max(ahead + places / 2 + 0.5, 0), places - 1)))
                weight = matter[point] * chances[side, point]
                for interval in range(intervals):
                    shifted[side, place, interval] += weight * profiles[detector, point, interval]
        for nearest in range(places):
            for interval in range(min(intervals, places - nearest)):
                sums[pair, places - 1 - nearest - interval] += shifted[0, nearest, interval]
                sums[pair, nearest + interval] += shifted[1, nearest, interval]


@inner_loop
def _exit_distance(position: float, direction: float, voxels: int) -> float:
    """How far a ray goes before it reaches the middle of the outermost voxel along one axis."""
    ahead = voxels - position if direction > 0 else position
    return max(ahead - 0.5, 0.0) / max(abs(direction), 1e-9)


@njit(inline="always", fastmath=True, error_model="numpy")
def _chances(start: Array, end: Array, point: int, by_angle: Array) -> tuple[float, float]:
    """For a decay on the leg to the start, and one on the leg to the end, the weight of a count through the point.

    `by_angle` tabulates the chance of a deflection and the rise in attenuation after it, for cosines from 1 down to -1.
    """
    along = (
        start[X, point] * end[X, point] + start[Y, point] * end[Y, point] + start[Z, point] * end[Z, point]
    )
    row = np.uint32(np.int32((along + float32(1)) * float32((by_angle.shape[1] - 1) / 2) + float32(0.5)))
    both, rise = by_angle[0, row] * start[ARRIVING, point] * end[ARRIVING, point], by_angle[1, row]
    return both * _transmission(rise * end[DEPTH, point]), both * _transmission(rise * start[DEPTH, point])


@njit(inline="always", fastmath=True, error_model="numpy")
def _transmission(depth: float) -> float:
    """`exp(-depth)`, within 3e-4 for any depth of 0 or more, in a form that the compiler vectorises."""
    quarter = depth * float32(0.25)
    root = float32(1) + quarter * (float32(1) + quarter * (float32(0.5) + quarter * float32(0.18)))
    return float32(1) / (root * root * root * root)
