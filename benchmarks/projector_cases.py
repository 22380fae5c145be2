"""The projector benchmark's scans, and the same work done by parallelproj 2."""

import importlib.util
import math
from dataclasses import dataclass, replace

import numpy as np
from measure import best_time

from mkrem_plugin.arrays import Array
from mkrem_plugin.geometry import ImageGrid, Scanner, SinogramLayout, TimeOfFlight

MMR = Scanner(rings=64, detectors_per_ring=504, radius=335.0, ring_spacing=4.0625)
TOF = TimeOfFlight(bins=27, bin_width=25.0, sigma=25.5)  # 400 ps
HEAD = np.array([80.0, 100.0, 90.0])  # half axes in mm

HAS_PEER = importlib.util.find_spec("parallelproj_core") is not None


@dataclass(frozen=True)
class Scan:
    """An mMR, given time of flight where `tof` is set, and a square image of 127 slices."""

    span: int = 11
    views: int = 252
    side: int = 172
    voxel_size: float = 2.09
    tof: bool = False

    @property
    def layout(self) -> SinogramLayout:
        layout = SinogramLayout.from_span(
            MMR, bins=344, span=self.span, max_ring_difference=60, views=self.views
        )
        return replace(layout, tof=TOF) if self.tof else layout

    @property
    def grid(self) -> ImageGrid:
        return ImageGrid(
            (self.side, self.side, 127), (self.voxel_size, self.voxel_size, MMR.ring_spacing / 2)
        )

    def image(self) -> Array:
        return np.random.default_rng(0).random(self.grid.shape, np.float32)

    def head(self) -> Array:
        x, y, z = (self.grid.centres(axis) / HEAD[axis] for axis in range(3))
        return np.asarray(x[:, None, None] ** 2 + y[:, None] ** 2 + z**2 < 1)

    def events(self, count: int) -> Array:
        """Flat sinogram bins, in no order, of lines from points in a head."""
        random, layout = np.random.default_rng(0), self.layout
        bins = np.empty(count, np.int64)
        for first in range(0, count, 2**16):
            size = len(bins[first : first + 2**16])
            points = random.standard_normal((5, size))  # a 4-sphere's shadow fills a ball evenly
            x, y, z = HEAD[:, None] * points[:3] / np.linalg.norm(points, axis=0)
            view, plane = random.integers(layout.views, size=size), random.integers(layout.planes, size=size)
            cos, sin = np.cos(layout.view_angles()[view]), np.sin(layout.view_angles()[view])
            along = x * sin - y * cos
            plane = _nearest_plane(layout, plane, z + along / MMR.radius * layout.plane_drops()[plane] / 2)
            index = [plane, view, np.searchsorted(layout.bin_positions(), x * cos + y * sin)]
            if self.tof:
                index.insert(0, (random.normal(along, TOF.sigma) / TOF.bin_width + TOF.bins / 2).astype(int))
            bins[first : first + size] = np.ravel_multi_index(index, layout.shape, mode="clip")
        return bins

    def lines(self, count: int) -> tuple[Array, Array, Array]:
        """The same events as start points, end points and timing bins."""
        layout, bins = self.layout, self.events(count)
        start, end = np.empty((2, count, 3), np.float32)
        for first in range(0, count, 2**16):
            run = slice(first, first + 2**16)
            start[run], end[run] = layout.endpoints(*np.unravel_index(bins[run], layout.shape)[-3:])
        return start, end, (bins // math.prod(layout.shape[-3:])).astype(np.int16)


def _nearest_plane(layout: SinogramLayout, plane: Array, height: Array) -> Array:
    """Within the segment of `plane`."""
    sizes = [each.planes for each in layout.segments]
    reach = np.repeat([(each.planes - 1) / 2 * each.plane_step for each in layout.segments], sizes)[plane]
    step = np.repeat([each.plane_step for each in layout.segments], sizes)[plane]
    half_ring = MMR.ring_spacing / 2
    shift = np.clip(height / half_ring, -reach, reach) - layout.plane_positions()[plane] / half_ring
    return np.asarray(plane + np.round(shift / step).astype(int))


def peer_sinogram(scan: Scan, views: int) -> float:
    """Seconds for forward plus back projection, scaled up from a few evenly spread `views`.

    The planes come last, which is its fastest order, and the end points are made beforehand.
    """
    layout = scan.layout
    chosen = ((np.arange(views) + 0.5) * layout.views / views).astype(int)
    start, end = layout.endpoints(
        np.arange(layout.planes), chosen[:, None], np.arange(layout.bins)[:, None, None]
    )
    shape = (*start.shape[:-1], TOF.bins) if scan.tof else start.shape[:-1]
    timing = (*_peer_timing(), TOF.bins) if scan.tof else ()
    return _peer_time(scan, "tof_sino_" if scan.tof else "", start, end, shape, timing) * layout.views / views


def peer_epoch(scan: Scan, subsets: int = 12) -> float:
    """Seconds for one forward and one back projection of every view. Nothing is scaled up."""
    layout, seconds = scan.layout, 0.0
    for first in range(subsets):
        views = np.arange(first, layout.views, subsets)
        start, end = layout.endpoints(
            np.arange(layout.planes), views[:, None], np.arange(layout.bins)[:, None, None]
        )
        seconds += _peer_time(scan, "", start, end, start.shape[:-1], ())
    return seconds


def peer_events(scan: Scan, count: int) -> float:
    """The same for events, on all of them."""
    start, end, timing_bins = scan.lines(count)
    timing = (*_peer_timing(), timing_bins, TOF.bins) if scan.tof else ()
    return _peer_time(scan, "tof_lm_" if scan.tof else "", start, end, (count,), timing)


def _peer_timing() -> tuple[float, Array, Array]:
    return TOF.bin_width, np.full(1, TOF.sigma, np.float32), np.zeros(1, np.float32)


def _peer_time(
    scan: Scan, kind: str, start: Array, end: Array, shape: tuple[int, ...], timing: tuple
) -> float:
    import parallelproj_core

    grid = (np.array(each, np.float32) for each in (scan.grid.origin, scan.grid.voxel_size))
    arguments = (start, end, scan.image(), *grid, np.zeros(shape, np.float32), *timing)
    loops = [getattr(parallelproj_core, f"joseph3d_{kind}{way}") for way in ("fwd", "back")]
    return best_time(lambda: [loop(*arguments) for loop in loops], repeats=1)
