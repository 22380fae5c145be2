"""Single-scatter simulation."""

import math
from collections.abc import Iterator

import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.special import ndtr

from mkrem_plugin.arrays import Array, ArrayLike
from mkrem_plugin.corrections.scatter.compton import EnergyWindow, counted_per_steradian, relative_attenuation
from mkrem_plugin.corrections.scatter.images import averaged, checked_volume
from mkrem_plugin.corrections.scatter.lines import CoarseDetectors
from mkrem_plugin.corrections.scatter.loops import LEG_FIELDS, add_scatter, add_timed_scatter, trace_legs
from mkrem_plugin.corrections.scatter.table import ScatterTable, bins_per_node, timing_nodes
from mkrem_plugin.geometry import ImageGrid, SinogramLayout, TimeOfFlight
from mkrem_plugin.masks import bounding_box
from mkrem_plugin.threads import in_spans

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
