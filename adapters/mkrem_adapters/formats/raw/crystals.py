"""Scanners that are described crystal by crystal, and list mode whose events name two crystals.

The crystals may lie in any arrangement. For a sinogram, each LOR goes to the nearest bin of a cylinder that fits them.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mkrem_adapters.formats.raw.events import ListMode, require_coarser
from mkrem_adapters.formats.scanners import require_within_limits
from mkrem_plugin.arrays import Array
from mkrem_plugin.errors import InputError
from mkrem_plugin.geometry import Scanner, SinogramLayout, TimeOfFlight

EVENT = np.dtype([("first", "u4"), ("second", "u4"), ("time", "u4"), ("tof_bin", "u2"), ("is_prompt", "?")])
_LINES_AT_ONCE = 2**20


@dataclass(frozen=True, eq=False)
class PairFactors:
    """The geometric efficiencies: a table for each pair of modules, from `values[starts[one, other]]`, or -1."""

    starts: Array
    values: Array
    widths: Array  # the detection bins in each module


@dataclass(frozen=True, eq=False)
class Crystals:
    """A scanner's crystals, as arrays over its detection bins, type after type. A bin is one energy window of one.

    `positions` are in mm along the scanner's axes, from `centre`, the scanner's middle.
    """

    positions: Array
    centre: Array
    types: Array
    main_type: int  # the one that spreads widest; others may be inserts
    modules: Array
    places: Array  # within the module
    windows: Array  # the number of energy windows of each type
    efficiencies: Array
    calibration: float
    pair_factors: PairFactors | None
    width: float  # of the main type's crystals

    @cached_property
    def type_starts(self) -> Array:
        """The first bin of each type, and the number of all bins."""
        return np.searchsorted(self.types, np.arange(len(self.windows) + 1))

    @cached_property
    def crystals(self) -> Array:
        """The bin of each crystal's first energy window."""
        return np.flatnonzero(self.places % self.windows[self.types] == 0)

    @property
    def radius(self) -> float:
        return float(np.hypot(*self.positions[:, :2].T).max())

    @property
    def half_length(self) -> float:
        return float(np.abs(self.positions[:, 2]).max() + self.width / 2)

    def per_ml(self, first: Array, second: Array) -> float | None:
        """What turns an image into annihilations per ml, if the efficiencies of these pairs are absolute.

        PETSIRD does not say whether they are per ml or per cubic mm, and some writers leave them relative. But two
        faces of area `A` at a distance `L` see `A^2 / (2 pi L^2)` per cubic mm, and crystals detect from a hundredth
        to all of that.
        """
        squares = np.square(self.positions[first] - self.positions[second]).sum(axis=1)
        detected = np.median(self.efficiency(first, second) * 2 * math.pi * squares) / self.width**4
        return next((size for size in (1.0, 1000.0) if 0.01 < detected * 1000 / size < 1), None)

    def efficiency(self, first: Array, second: Array) -> Array:
        """Of pairs of bins, with `first >= second`."""
        product = self.efficiencies[first] * self.efficiencies[second] * np.float32(self.calibration)
        if (tables := self.pair_factors) is None:
            return np.asarray(product)
        starts = tables.starts[self.modules[first], self.modules[second]]
        if not tables.values.size:
            return np.asarray(product * (starts >= 0))
        places = starts + self.places[first] * tables.widths[self.modules[second]] + self.places[second]
        return np.where(starts >= 0, product * tables.values[places * (starts >= 0)], np.float32(0))

    def lines(self) -> Iterator[tuple[Array, Array, Array]]:
        """All pairs of crystals that can detect, in batches, with their efficiency over all energy windows."""
        rows = max(_LINES_AT_ONCE // len(self.crystals), 1)
        for row in range(0, len(self.crystals), rows):
            ones, others = self.crystals[row : row + rows], self.crystals[: row + rows]
            possible = ones[:, None] > others
            if self.pair_factors is not None:
                possible &= self.pair_factors.starts[self.modules[ones]][:, self.modules[others]] >= 0
            one, other = np.nonzero(possible)
            first, second = ones[one], others[other]
            windows = self.windows[self.types[first]], self.windows[self.types[second]]
            total = np.zeros(len(first), np.float32)
            for a, b in np.ndindex(*[self.windows.max()] * 2):
                exists = (a < windows[0]) & (b < windows[1])
                total += exists * self.efficiency(first + a * exists, second + b * exists)
            if (kept := total > 0).any():
                yield first[kept], second[kept], total[kept]

    def partners(self, rates: Array) -> Array:
        """For each bin, the sum of `rates` over the bins that it is in coincidence with."""
        if self.pair_factors is None:
            return np.asarray(rates.sum() - rates)
        linked = (self.pair_factors.starts >= 0) | (self.pair_factors.starts >= 0).T
        return np.asarray((linked @ np.bincount(self.modules, rates))[self.modules])


class PairTiming(NamedTuple):
    """The timing of a pair of module types. The bins rise from the first crystal to the second.

    Their middle is `offset` mm past the line's midpoint. `tof` is `None` if they do not locate an event.
    """

    bins: int
    tof: TimeOfFlight | None = None
    offset: float = 0.0


def pair_number(one: Any, other: Any) -> Any:
    """Counts the pairs of module types, with `one >= other`."""
    return one * (one + 1) // 2 + other


@dataclass(frozen=True, kw_only=True, eq=False)
class CrystalListMode(ListMode):
    """List mode of a scanner of any shape. Its events are arrays of `EVENT`, whose ends index `crystals`."""

    has_sinogram_addresses = False
    has_patient_coordinates = True
    counts_from_scan_start = True

    scanner_name: str
    crystals: Crystals
    timings: tuple[PairTiming, ...]

    @cached_property
    def layout(self) -> SinogramLayout:
        main = self.crystals.main_type
        tof = self.timings[pair_number(main, main)].tof
        is_timed = all(each.tof for each in self.timings)
        return fit_cylinder(self.crystals, self.scanner_name, tof if is_timed else None)

    @property
    def crystal_width(self) -> float:
        return self.crystals.width

    @cached_property
    def per_ml(self) -> float | None:
        events = self.read(self.chunks[0]).events
        return self.crystals.per_ml(events["first"], events["second"])

    def describe_scanner(self) -> dict[str, Any]:
        return {
            "scanner": self.scanner_name or None,
            "module_types": len(self.crystals.windows),
            "crystals": len(self.crystals.crystals),
            "radius": self.crystals.radius,
            "length": 2 * self.crystals.half_length,
            "time_of_flight": [each.tof and dict(vars(each.tof)) for each in self.timings],
        }

    def pair_numbers(self, events: Array) -> Array:
        """Each event's index in `timings`."""
        return np.asarray(
            pair_number(self.crystals.types[events["first"]], self.crystals.types[events["second"]])
        )

    def line_binning(self, layout: SinogramLayout) -> Callable[..., Array]:
        """As `binning`, for pairs of crystals and, with TOF bins, distances from their midpoints."""
        require_coarser(self.layout, layout)
        if layout.tof and not self.layout.tof:
            raise InputError("its events have no time of flight. Use a sinogram without TOF bins.")
        binned, positions = cylinder_binning(layout), self.crystals.positions
        return lambda first, second, distances=None: binned(positions[first], positions[second], distances)

    def binning(self, layout: SinogramLayout) -> Callable[[Array], Array]:
        binned = self.line_binning(layout)
        widths = np.array([each.tof.bin_width if each.tof else 0 for each in self.timings])
        firsts = np.array([each.offset for each in self.timings]) - widths * [
            (each.bins - 1) / 2 for each in self.timings
        ]

        def bin_events(events: Array) -> Array:
            pairs = self.pair_numbers(events)
            return binned(
                events["first"], events["second"], firsts[pairs] + widths[pairs] * events["tof_bin"]
            )

        return bin_events


def fit_cylinder(crystals: Crystals, name: str, tof: TimeOfFlight | None) -> SinogramLayout:
    """Every pair of detectors, at span 1. Where the crystals are evenly spaced, they are its detectors."""
    x, y, z = crystals.positions[crystals.types == crystals.main_type].T.astype(float)
    radius = max(float(np.hypot(x, y).mean()), crystals.width)
    angles = np.arctan2(x, -y)
    around = _distinct(np.concatenate([angles, [angles.min() + 2 * math.pi]]) * radius, crystals.width)
    detectors = max(2 * round(_steps(around) / 2), 4)
    phase = np.angle(np.exp(1j * detectors * angles).mean())
    along = _distinct(
        np.concatenate([z, [crystals.positions[:, 2].min(), crystals.positions[:, 2].max()]]), crystals.width
    )
    rings = _steps(along) + 1
    scanner = Scanner(
        rings=rings,
        detectors_per_ring=detectors,
        radius=round(radius, 4),
        ring_spacing=round(float(np.ptp(along)) / (rings - 1), 5) if rings > 1 else crystals.width,
        view_offset=round(float(phase) / detectors, 7),
        name=f"Cylinder fitted to {name or 'PETSIRD'}",
    )
    require_within_limits(SinogramLayout.from_span(scanner, bins=1, max_ring_difference=0))
    return SinogramLayout.from_span(scanner, bins=detectors - 1, tof=tof)


def _distinct(values: Array, width: float) -> Array:
    """The means of the clusters among positions of crystals of this width."""
    ordered = np.sort(values)
    cluster = np.concatenate([[0], np.cumsum(np.diff(ordered) > width / 4)])
    return np.asarray(np.bincount(cluster, ordered) / np.bincount(cluster))


def _steps(places: Array) -> int:
    """How many equal steps lead from the first place to the last. A gap gets steps of its own."""
    if len(places) < 2:
        return 0
    steps, even = np.diff(places), np.linspace(places[0], places[-1], len(places))
    if np.abs(places - even).max() < steps.mean() / 2 and steps.max() < 1.5 * np.median(steps):
        return len(steps)
    return round(float(np.ptp(places) / np.median(steps)))


def cylinder_binning(layout: SinogramLayout) -> Callable[[Array, Array, Array | None], Array]:
    """A function from lines to their flat indices in `layout.shape`, or -1.

    It takes their starts and ends, and for TOF bins each event's distance past its line's midpoint.
    """
    from mkrem_plugin.corrections.normalisation import detector_pairs, ring_pair_planes

    scanner, count = layout.scanner, layout.scanner.detectors_per_ring
    planes = np.pad(ring_pair_planes(layout), 1, constant_values=-1)
    lines = np.full((count, count), -1, np.int32)
    lines[detector_pairs(layout)] = np.arange(layout.views * layout.bins).reshape(
        layout.views, layout.bins, 1
    )

    def nearest(points: Array) -> tuple[Array, Array]:
        angles = np.arctan2(points[:, 0], -points[:, 1]) - scanner.view_offset
        rings = np.rint(points[:, 2] / scanner.ring_spacing + (scanner.rings - 1) / 2)
        detectors = np.rint(angles * count / (2 * math.pi)).astype(int) % count
        return detectors, rings.clip(-1, scanner.rings).astype(int) + 1  # `planes` is padded by one

    def binned(start: Array, end: Array, distances: Array | None) -> Array:
        step, middle = (end - start).astype(float), (start + end) / 2
        across = np.maximum((step[:, :2] ** 2).sum(axis=1), 1e-6)
        shift = -(middle[:, :2] * step[:, :2]).sum(axis=1) / across  # to the point nearest the axis, in steps
        middle = middle + shift[:, None] * step
        # A line that misses the cylinder gets no length, and so no pair of detectors.
        half = (
            np.sqrt(np.maximum(scanner.radius**2 - (middle[:, :2] ** 2).sum(axis=1), 0) / across)[:, None]
            * step
        )
        (from_detector, from_ring), (to_detector, to_ring) = nearest(middle - half), nearest(middle + half)
        forward = lines[to_detector, from_detector] >= 0
        line = np.where(forward, lines[to_detector, from_detector], lines[from_detector, to_detector])
        plane = np.where(forward, planes[to_ring, from_ring], planes[from_ring, to_ring])
        inside = (line >= 0) & (plane >= 0)
        if layout.tof and distances is not None:
            along = (distances - shift * np.linalg.norm(step, axis=1)) * np.where(forward, 1, -1)
            timing = np.floor(along / layout.tof.bin_width + layout.tof.bins / 2).astype(int)
            inside &= (timing >= 0) & (timing < layout.tof.bins)
            plane = timing * layout.planes + plane
        return np.where(inside, plane * (layout.views * layout.bins) + line, -1)

    return binned
