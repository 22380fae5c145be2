"""The crystals of a PETSIRD scanner: where they are, and how well each pair detects.

A PETSIRD scanner's timing bins.

Sinograms for crystals in any arrangement: each line goes to the nearest bin of a cylinder that fits them.
"""

import logging
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mkrem_adapters.formats.scanners import require_within_limits
from mkrem_adapters.refusals import MAX_LENGTH, MAX_TIMING_BINS, require_at_most
from mkrem_plugin.arrays import Array
from mkrem_plugin.errors import InputError
from mkrem_plugin.geometry import FWHM_PER_SIGMA, Scanner, SinogramLayout, TimeOfFlight

MAX_DETECTION_BINS = 2**22
MAX_MODULE_TYPES = 16
_LINES_AT_ONCE = 2**20
# PETSIRD's z runs into the bore, as in ACR-NEMA 300; ours runs out of it, as in STIR.
TO_SCANNER_AXES = np.array([1.0, 1.0, -1.0])


@dataclass(frozen=True, eq=False)
class PairFactors:
    """A table for each pair of modules. It starts at `values[starts[one, other]]`; a start of -1 means none."""

    starts: Array
    values: Array
    widths: Array  # the detection bins in each module


@dataclass(frozen=True, eq=False)
class Crystals:
    """Arrays over the detection bins of all module types, type after type. A bin is a crystal's energy window.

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


def read_crystals(scanner: Any) -> Crystals:
    """From PETSIRD's `ScannerInformation`."""
    kinds = scanner.scanner_geometry.replicated_modules
    windows = [max(len(each.edges) - 1, 1) for each in scanner.event_energy_bin_edges] or [1] * len(kinds)
    shapes = [
        (len(kind.transforms), len(kind.object.detecting_elements.transforms), count)
        for kind, count in zip(kinds, windows, strict=True)
    ]
    sizes = [math.prod(shape) for shape in shapes]
    if not sizes or min(sizes) == 0:
        raise InputError("its header describes no detectors. Check the program that wrote it.")
    require_at_most(len(kinds), MAX_MODULE_TYPES, "module types")
    require_at_most(sum(sizes), MAX_DETECTION_BINS, "detection bins")
    centres, crystal_widths = zip(*map(_geometry, kinds), strict=True)
    positions = np.concatenate(
        [np.repeat(each, count, axis=0) for each, count in zip(centres, windows, strict=True)]
    )
    if scanner.gantry_alignment is not None:
        positions = _moved([scanner.gantry_alignment], positions)[0]
    positions *= TO_SCANNER_AXES
    if not np.abs(positions).max() < MAX_LENGTH or not 0 < min(crystal_widths) < MAX_LENGTH:
        raise InputError(
            "its crystals have no sensible size or position in mm. Check the program that wrote it."
        )
    types = np.repeat(np.arange(len(kinds)), sizes)
    main = int(np.argmax([np.ptp(positions[types == kind, :2], axis=0).sum() for kind in range(len(kinds))]))
    middle = (positions[:, 2].min() + positions[:, 2].max()) / 2
    centre = np.append(_axis(positions[types == main]), middle).round(3)
    widths = np.repeat([elements * count for _, elements, count in shapes], [shape[0] for shape in shapes])
    given = scanner.detection_efficiencies
    singles = given.detection_bin_efficiencies or [[]] * len(kinds)
    return Crystals(
        positions=(positions - centre).astype(np.float32),
        centre=centre,
        types=types,
        main_type=main,
        modules=np.repeat(np.arange(len(widths)), widths),
        places=np.concatenate([np.arange(width) for width in widths]),
        windows=np.array(windows),
        efficiencies=np.concatenate(
            [_factors(each, (size,)) for each, size in zip(singles, sizes, strict=True)]
        ),
        calibration=float(_factors([given.calibration_factor or 1.0], (1,))[0]),
        pair_factors=_pair_factors(given, [shape[0] for shape in shapes], widths),
        width=crystal_widths[main],
    )


def _geometry(kind: Any) -> tuple[Array, float]:
    """The centres of a module type's crystals, and a crystal's shortest edge."""
    elements = kind.object.detecting_elements
    corners = np.array([corner.c for corner in elements.object.shape.corners], float)
    in_module = _moved(elements.transforms, corners.mean(axis=0)[None])[:, 0]
    edges = np.linalg.norm(corners - corners[0], axis=1)
    return _moved(kind.transforms, in_module).reshape(-1, 3), float(edges[edges > 0].min(initial=math.inf))


def _moved(transforms: Any, points: Array) -> Array:
    matrices = np.array([each.matrix for each in transforms], float)
    return np.asarray(points @ matrices[:, :, :3].swapaxes(1, 2) + matrices[:, None, :, 3])


def _axis(points: Array) -> Array:
    """The x and y that crystals surround: the gantry's origin, unless their mean is more nearly their centre."""
    candidates = (np.zeros(2), points[:, :2].mean(axis=0))
    return min(candidates, key=lambda axis: round(np.hypot(*(points[:, :2] - axis).T).std(), 2))


def _factors(values: Any, shape: tuple[int, ...]) -> Array:
    """PETSIRD leaves out factors that are 1."""
    factors = np.array(values, np.float32) if len(values) else np.ones(shape, np.float32)
    if factors.shape != shape or not (np.isfinite(factors) & (factors >= 0)).all():
        raise InputError(
            f"its efficiencies must be {shape} finite values, none negative, but they have shape {factors.shape} "
            f"and run from {factors.min():g} to {factors.max():g}. Check the program that wrote it."
        )
    return factors


def _pair_factors(given: Any, module_counts: list[int], widths: Array) -> PairFactors | None:
    lookups, vectors = given.module_pair_sgidlut, given.module_pair_efficiencies_vectors
    if not any(len(lookup) for row in lookups for lookup in row):
        return None
    has_tables = any(len(table.values) for row in vectors for vector in row for table in vector)
    firsts = np.cumsum([0, *module_counts])
    starts, tables, size = np.full((len(widths), len(widths)), -1), [np.zeros(0, np.float32)], 0
    for one, other in zip(*np.tril_indices(len(module_counts)), strict=True):
        groups = np.zeros((module_counts[one], module_counts[other]), int)
        for module, row in enumerate(lookups[one][other]):
            groups[module, : len(row)] = row
        if one == other:
            groups[np.triu_indices(len(groups), 1)] = -1
        shape = (int(widths[firsts[one]]), int(widths[firsts[other]]))
        starts[firsts[one] : firsts[one + 1], firsts[other] : firsts[other + 1]] = np.where(
            groups < 0, -1, size + groups * math.prod(shape)
        )
        for group in range(groups.max() + 1 if has_tables else 0):
            vector = vectors[one][other]
            tables.append(_factors(vector[group].values if vector else [], shape).ravel())
            size += math.prod(shape)
    return PairFactors(starts, np.concatenate(tables), widths)


log = logging.getLogger(__name__)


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


def read_timings(scanner: Any, types: int) -> tuple[PairTiming, ...]:
    """By `pair_number`."""
    pairs = [(one, other) for one in range(types) for other in range(one + 1)]
    if not scanner.tof_bin_edges:
        return (PairTiming(1),) * len(pairs)
    resolutions = scanner.tof_resolution or np.zeros((types, types))
    return tuple(_timing(scanner.tof_bin_edges[a][b].edges, resolutions[a][b]) for a, b in pairs)


def _timing(edges: Any, fwhm: float) -> PairTiming:
    widths = np.diff(np.asarray(edges, float))
    require_at_most(len(widths), 64 * MAX_TIMING_BINS, "timing bins")
    if len(widths) < 2:
        return PairTiming(1)
    width = float(widths.mean())
    if not (0 < fwhm < np.inf and 0 < width < np.inf and np.allclose(widths, width, rtol=1e-2)):
        log.warning("The timing bins differ in width or have no resolution, so time of flight is not used.")
        return PairTiming(len(widths))
    tof = TimeOfFlight(bins=len(widths), bin_width=width, sigma=float(fwhm) / FWHM_PER_SIGMA)
    return PairTiming(len(widths), tof, float(edges[0] + edges[-1]) / 2)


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


def line_binning(layout: SinogramLayout) -> Callable[[Array, Array, Array | None], Array]:
    """A function from lines to their flat indices in `layout.shape`, or -1.

    It takes their starts and ends, and for timing bins each event's distance past its line's midpoint.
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
