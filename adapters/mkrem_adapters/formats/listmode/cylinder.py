"""Sinograms for crystals in any arrangement: each line goes to the nearest bin of a cylinder that fits them."""

import math
from collections.abc import Callable

import numpy as np

from mkrem_adapters.formats.limits import require_within_limits
from mkrem_adapters.formats.listmode.crystals import Crystals
from mkrem_plugin.arrays import Array
from mkrem_plugin.geometry import Scanner, SinogramLayout, TimeOfFlight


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
    from mkrem_plugin.corrections.pairs import detector_pairs, ring_pair_planes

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
