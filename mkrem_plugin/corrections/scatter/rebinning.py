"""A scan summed into a small sinogram, which is all that the estimate of its scatter needs."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter

from mkrem_plugin.arrays import Array, as_float32, require_non_negative
from mkrem_plugin.corrections.marginals import pieces
from mkrem_plugin.corrections.scatter.lines import cylinder_coordinates, event_batches
from mkrem_plugin.corrections.scatter.simulation import VOXELS_PER_RADIUS
from mkrem_plugin.errors import InputError
from mkrem_plugin.geometry import SinogramLayout

_VIEWS, _MOST_RINGS, _SPAN = 48, 32, 3
_TIE = 0.501  # lines that lie just between two coarse ones all go the same way


class Lines(NamedTuple):
    """Events, or pairs of crystals, by their `start` and `end` points `[line, 3]` in mm.

    Each counts once, or as much as its entry in `weights`.

    Examples:
        >>> from mkrem_plugin.corrections.scatter import Lines
        >>> events = Lines(np.array([[0, 335, 10]]), np.array([[20, -334, -40]]))
    """

    start: Any
    end: Any
    weights: Any = None


@dataclass(frozen=True, eq=False)
class CoarseCounts:
    """Sums over the lines, and timing bins, nearest to each bin of a coarse layout. `randoms` may be unknown."""

    prompts: Array
    efficiencies: Array
    randoms: Array | None

    @cached_property
    def smooth_randoms(self) -> Array:
        """Without the noise that delayed events have."""
        if self.randoms is None:
            return np.zeros_like(self.prompts)
        randoms, seen = (gaussian_filter(each, (0, 2, 2)) for each in (self.randoms, self.efficiencies))
        return np.asarray(self.efficiencies * randoms / np.where(seen > 0, seen, np.inf), np.float32)


class Rebinning:
    """From the lines of the layout `fine` to those of `coarse`: about 8 mm apart in a scanner for people."""

    def __init__(self, fine: SinogramLayout) -> None:
        scanner = fine.scanner
        size, length = scanner.radius / VOXELS_PER_RADIUS, scanner.rings * scanner.ring_spacing
        rings = min(max(round(length / (2 * size)), 1), scanner.rings, _MOST_RINGS)
        views, angles = min(_VIEWS, fine.views), fine.view_angles()
        # The coarse views tile the same half turn as the fine ones, so that none of those has to be reversed.
        first_view = angles[0] + math.pi / 2 * (1 / views - 1 / fine.views)
        coarse_scanner = replace(
            scanner,
            rings=rings,
            ring_spacing=length / rings,
            detectors_per_ring=2 * views,
            view_offset=first_view,
            gaps=(),
        )
        steepest = min(round(np.abs(fine.plane_drops()).max() * rings / length), rings - 1)
        spanned = SinogramLayout.from_span(
            coarse_scanner,
            bins=1,
            span=_SPAN if steepest else 1,
            max_ring_difference=steepest,
        )
        bins = 2 * min(round(fine.field_radius / size), VOXELS_PER_RADIUS - 1) + 1
        self.fine, self.coarse = fine, replace(spanned, bins=bins, arc_bin_size=size)

    def __call__(self, prompts: Any, efficiencies: Any = None, randoms: Any = None) -> CoarseCounts:
        """Each term is a sinogram, `Lines`, or an iterator over `Lines`. All but the prompts may be numbers.

        A sinogram of efficiencies or randoms that lacks the timing bins holds the value of each.
        """
        if not isinstance(prompts, Lines | Iterator) and tuple(np.shape(prompts)) != self.fine.shape:
            raise InputError(f"the prompts have shape {np.shape(prompts)}, but the layout {self.fine.shape}")
        return CoarseCounts(
            self.summed(prompts, "the prompts"),
            self.summed(1.0 if efficiencies is None else efficiencies, "the efficiencies", is_factor=True),
            None if randoms is None else self.summed(randoms, "the randoms"),
        )

    def summed(self, term: Any, name: str, *, is_factor: bool = False) -> Array:
        """One term on the coarse lines. Counts are added over the timing bins, and factors averaged."""
        if isinstance(term, Lines | Iterator):
            sums = np.zeros(self.coarse.shape)
            for lines in [term] if isinstance(term, Lines) else term:
                self._add_lines(sums.reshape(-1), lines, name)
        else:
            sums = self._of_sinogram(term, name)
            timing_bins = self.fine.tof.bins if self.fine.tof else 1
            sums *= (1 if np.ndim(term) == 4 else timing_bins) / (timing_bins if is_factor else 1)
        require_non_negative(sums, f"the sum of {name}")
        return sums.astype(np.float32)

    def _of_sinogram(self, term: Any, name: str) -> Array:
        fine, (_, views, bins) = self.fine, self.coarse.shape
        planes = self._planes(fine.plane_positions(), fine.plane_drops())
        by_view = np.eye(views, dtype=np.float32)[self._views(fine.view_angles())].T
        by_bin = np.eye(bins, dtype=np.float32)[self._bins(fine.bin_positions())]
        if np.ndim(term) == 0:
            counts = np.bincount(planes, minlength=self.coarse.planes)[:, None, None]
            return np.asarray(float(term) * counts * np.outer(by_view.sum(axis=1), by_bin.sum(axis=0)))
        if tuple(term.shape) not in (fine.shape, fine.shape[-3:]):
            raise InputError(f"{name} have shape {tuple(term.shape)}, but the layout {fine.shape}")
        sums = np.zeros(self.coarse.shape)
        for first, piece in pieces(fine, term):
            for plane, values in zip(planes[first:], by_view @ piece @ by_bin, strict=False):
                sums[plane] += values
        return sums

    def _add_lines(self, sums: Array, lines: Lines, name: str) -> None:
        weights = None if lines.weights is None else as_float32(lines.weights, name, (len(lines.start),))
        layout = self.coarse
        edge = layout.scanner.view_offset - math.pi / layout.views / 2
        for batch, start, end in event_batches(lines.start, lines.end):
            found = cylinder_coordinates(start, end, layout.scanner.radius, edge)
            planes = self._planes((found.start_z + found.end_z) / 2, found.start_z - found.end_z)
            bins = (planes * layout.views + self._views(found.angle)) * layout.bins + self._bins(
                found.distance
            )
            seen = np.abs(found.distance) < layout.field_radius + self.bin_size / 2
            sums += np.bincount(bins, seen if weights is None else seen * weights[batch], len(sums))

    @property
    def bin_size(self) -> float:
        return self.fine.scanner.radius / VOXELS_PER_RADIUS

    def _planes(self, middles: Array, drops: Array) -> Array:
        layout = self.coarse
        firsts = np.array([planes.start for planes in layout.segment_planes()])
        slopes = layout.plane_drops()[firsts]
        segment = np.searchsorted((slopes[1:] + slopes[:-1]) / 2, drops + 1e-3)
        counts, steps = np.array([(each.planes, each.plane_step) for each in layout.segments])[segment].T
        places = middles / (steps * layout.scanner.ring_spacing / 2) + (counts - 1) / 2
        return np.asarray(firsts[segment] + _nearest(places, counts))

    def _views(self, angles: Array) -> Array:
        layout = self.coarse
        return _nearest((angles - layout.scanner.view_offset) / math.pi * layout.views, layout.views)

    def _bins(self, distances: Array) -> Array:
        return _nearest(distances / self.bin_size + self.coarse.bins // 2, self.coarse.bins)


def _nearest(places: Array, count: Any) -> Array:
    return np.asarray(np.clip(np.floor(places + _TIE), 0, count - 1).astype(np.intp))
