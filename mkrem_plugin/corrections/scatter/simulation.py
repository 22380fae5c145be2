"""Single-scatter simulation.

Compton scattering of annihilation photons, and which of them a scanner counts.

Images moved to coarser voxels.

Pairs that scatter more than once.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.special import ndtr

from mkrem_plugin.arrays import Array, ArrayLike, as_float32, require_non_negative
from mkrem_plugin.corrections.scatter.table import (
    LEG_FIELDS,
    CoarseDetectors,
    ScatterTable,
    add_scatter,
    add_timed_scatter,
    bins_per_node,
    timing_nodes,
    trace_legs,
    whole_turn,
)
from mkrem_plugin.errors import InputError
from mkrem_plugin.geometry import FWHM_PER_SIGMA, ImageGrid, SinogramLayout, TimeOfFlight
from mkrem_plugin.images import bounding_box
from mkrem_plugin.threads import in_spans

ANNIHILATION_KEV = 511.0
_LOWEST_KEV, _WORST_RESOLUTION = 100.0, 0.6


@dataclass(frozen=True)
class EnergyWindow:
    """The photons that a scanner counts: those measured between `low` and `high`, in keV.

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
    """The chance that a scattered photon turns by this angle and is counted, over that of an unscattered one."""
    kept = 1 / (2 - cosine)
    klein_nishina = kept**2 * (kept + 1 / kept - 1 + cosine**2) / 2
    counted = window.acceptance(ANNIHILATION_KEV * kept) / window.acceptance(ANNIHILATION_KEV)
    return np.asarray(klein_nishina / _cross_section(np.ones(1)) * counted)


def relative_attenuation(cosine: Array) -> Array:
    """The attenuation coefficient of a photon that has turned by this angle, over that at 511 keV."""
    return np.asarray(_cross_section(1 / (2 - cosine)) / _cross_section(np.ones(1)))


def counted_turns(window: EnergyWindow) -> tuple[float, float]:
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
    for axis in range(3):
        (low, high), (old_low, old_high) = _edges(coarse, axis), _edges(grid, axis)
        overlaps = np.minimum(high[:, None], old_high) - np.maximum(low[:, None], old_low)
        weights = (np.maximum(overlaps, 0) / coarse.voxel_size[axis]).astype(np.float32)
        image = np.tensordot(image, weights, (0, 1))
    return image


def _edges(grid: ImageGrid, axis: int) -> tuple[Array, Array]:
    centres, half = grid.centres(axis), grid.voxel_size[axis] / 2
    return centres - half, centres + half


VOXELS_PER_RADIUS = 40
POINTS = 2500
_POINTS_AT_ONCE = 256  # their legs stay in the cache
_ANGLES = 2048
_BORE = 0.95  # of the radius; matter further out is among the detectors
_LIGHTEST = 0.02  # of the heaviest scatter point; lighter ones are left out
_STRETCHES_PER_RADIUS = 20


def simulate_scatter(
    layout: SinogramLayout,
    activity: ArrayLike,
    mu: ArrayLike,
    grid: ImageGrid,
    *,
    energy: EnergyWindow | None = None,
) -> ScatterTable:
    """The pairs that scatter once, for a known `activity` and `mu` (1/mm), both on `grid`.

    For detectors A and B it is Watson's sum over scatter points S, divided by the efficiency of the line AB:

        R_AB^2 / (cos_A cos_B) * sum_S mu dV p(theta) cos_AS cos_BS / (R_AS^2 R_BS^2) * (X_A a_A a_B^k + X_B a_B a_A^k)

    On the way from S to a detector, `X` is the integral of the activity, `a` the share of photons that arrive,
    `R` the length and `cos` that of the angle of incidence. `p` is the chance per steradian that a photon turns by
    `theta` and is still counted, and `k` is the rise of its attenuation. So the result has the units of
    `SinogramProjector(layout, grid)(activity)`, with no free scale. It has the timing bins of `layout`.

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
    """Single scatter in the matter `mu` (1/mm), on a coarse `grid`, for any activity on that grid.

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
        self._turns = np.array([chances, relative_attenuation(cosines) - 1], np.float32)
        self._positions, self._pairs = detectors.positions(), detectors.pairs()

    def __call__(self, activity: Array) -> ScatterTable:
        pairs = self._pairs.reshape(-1, 2)
        sums = np.zeros(len(pairs))
        for legs, _, matter in self._legs(activity, None):
            in_spans(add_scatter, len(pairs), legs, matter, pairs, self._turns, sums, steps=len(matter))
        return ScatterTable(self.detectors, self._per_efficiency(sums[:, None]))

    def timed(self, table: ScatterTable, activity: Array, tof: TimeOfFlight) -> ScatterTable:
        """`table`, shared out among the timing bins as the single scatter of `activity` is."""
        pairs, spacing = self._pairs.reshape(-1, 2), self.detectors.radius / _STRETCHES_PER_RADIUS
        reach = math.ceil(1.25 * math.hypot(self.detectors.radius, self.detectors.half_length) / spacing)
        sums = np.zeros((len(pairs), 2 * reach), np.float32)
        for legs, profiles, matter in self._legs(activity, spacing):
            arguments = legs, profiles, matter, pairs, self._turns, spacing, sums
            in_spans(add_timed_scatter, len(pairs), *arguments, steps=profiles[0].size)
        # Rounding the stretches and their shifts has blurred the places already.
        sigma = math.sqrt(max(tof.sigma**2 - spacing**2 / 6, spacing**2 / 4))
        distances = np.abs(spacing * (np.arange(-reach, reach) + 0.5)[:, None] - timing_nodes(tof))
        kernel = ndtr((tof.bin_width / 2 - distances) / sigma) - ndtr(
            (-tof.bin_width / 2 - distances) / sigma
        )
        shares = self._per_efficiency(sums @ kernel.astype(np.float32))
        shares += 1e-9 * shares.max() + 1e-30  # a line that no single scatter reaches gets even shares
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
        stretches = 8 * math.ceil(np.linalg.norm(size * images.shape[:3]) / spacing / 8) if spacing else 0
        for first in range(0, len(self._points), _POINTS_AT_ONCE):
            points, matter = (each[first : first + _POINTS_AT_ONCE] for each in (self._points, self._matter))
            legs = np.empty((len(self._positions), LEG_FIELDS, len(points)), np.float32)
            profiles = np.zeros((len(self._positions), len(points), stretches), np.float32)
            arguments = points, self._positions, images, corner, size, spacing or 1.0, legs, profiles
            in_spans(trace_legs, len(legs), *arguments, steps=len(points) * len(images))
            yield legs, profiles, matter

    def _per_efficiency(self, sums: Array) -> Array:
        """A line's efficiency is `cos_A cos_B / R_AB^2`, which on a cylinder depends on its slope alone."""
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
    """Single scatter plus a blurred copy of it. `depth` is the mean integral of mu along the true counts' lines.

    If a share `p` of scattered photons is counted, a pair is counted after `n` scatters about `(p depth)^n / n!`
    times as often as after none. So the copy weighs `p depth / 2`.

    The window bounds the sum of the squared angles. So one turn fills a disc, two turns fill a ball in four
    dimensions, and their sum has 4/3 of the mean square of one. The blur at the detectors adds that third.
    """
    share, mean_square = counted_turns(energy)
    detectors = single.detectors
    turn = math.sqrt(mean_square / 3 / 2)  # radians, along each of two directions
    ring_step = 2 * detectors.half_length / (detectors.rings - 1) if detectors.rings > 1 else math.inf
    # Either end may move. That moves the view and the fan angle by half as much.
    along, across = (
        turn * detectors.radius / math.sqrt(2) / ring_step,
        turn / 2 / (math.pi / detectors.per_ring),
    )
    blurred = gaussian_filter(
        whole_turn(single.values[:, :, :, :-1]),
        (0, along, along, across / 2, across),
        mode=["nearest", "nearest", "nearest", "wrap", "nearest"],
    )
    views = single.values.shape[3]
    return replace(single, values=single.values + np.float32(share * depth / 2) * blurred[:, :, :, :views])
