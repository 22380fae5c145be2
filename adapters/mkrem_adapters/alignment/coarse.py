"""A scan's events in a sinogram of 4 mm, from which an image takes a fraction of a second."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
from numba import njit
from scipy import sparse

from mkrem_adapters.data import Frame
from mkrem_adapters.formats.listmode.base import Batch
from mkrem_plugin.arrays import Array
from mkrem_plugin.em import MKREM
from mkrem_plugin.geometry import ImageGrid, Scanner, Segment, SinogramLayout
from mkrem_plugin.projectors import SinogramProjector

SIZE = 4.0  # mm: of a voxel, a bin and a ring
_REACH = 170.0  # mm from the axis; a head lies within it
_VIEWS = 42
_SLOPE_STEP, _MOST_STEPS = 0.066, 5  # between segments, and to either side
_SUBSETS, _ITERATIONS = 7, 2
_PLANES_AT_ONCE = 32


class TimedEvents(Protocol):
    """What is needed of a `ListMode`."""

    @property
    def layout(self) -> SinogramLayout: ...

    @property
    def has_sinogram_addresses(self) -> bool: ...

    def binning(self, layout: SinogramLayout) -> Callable[[Array], Array]: ...

    def batches(self, frame: Frame, *, rate: float = math.inf) -> Iterator[Batch]: ...


class Histogram(NamedTuple):
    prompts: Array
    delayeds: int

    @property
    def trues(self) -> float:
        """Scatter included."""
        return max(float(self.prompts.sum(dtype=float)) - self.delayeds, 0.0)


class CoarseScan:
    """`efficiencies` gives the factors of `fine` that stay with the scanner. Only an image needs them.

    With a `rate`, about that many events are read of each second, and the others are skipped.
    """

    def __init__(
        self,
        listmode: TimedEvents,
        fine: SinogramLayout,
        efficiencies: Callable[[], Any],
        *,
        rate: float = math.inf,
    ) -> None:
        self.listmode, self._efficiencies, self._rate = listmode, efficiencies, rate
        self._fine = fine = replace(fine, tof=None)
        scanner = fine.scanner
        half = math.ceil(min(_REACH, 0.85 * scanner.radius, fine.field_radius) / SIZE - 1)
        rings = math.ceil(scanner.rings * scanner.ring_spacing / SIZE)
        step = max(round(_SLOPE_STEP * 2 * scanner.radius / SIZE), 1)
        steps = np.rint(fine.plane_drops() / SIZE / step).astype(int)
        most = min(int(np.abs(steps).max()), _MOST_STEPS, (rings - 1) // step)
        self.layout = SinogramLayout(
            scanner=Scanner(
                rings=rings, detectors_per_ring=2 * _VIEWS, radius=scanner.radius, ring_spacing=SIZE
            ),
            segments=tuple(Segment(n * step, n * step, rings) for n in range(-most, most + 1)),
            views=_VIEWS,
            bins=2 * half + 1,
            arc_bin_size=SIZE,
        )
        self.grid = ImageGrid((2 * half + 1, 2 * half + 1, rings), SIZE)
        levels = np.rint(fine.plane_positions() / SIZE + (rings - 1) / 2).astype(int).clip(0, rings - 1)
        self._planes = np.where(np.abs(steps) <= most, (steps + most) * rings + levels, -1)
        # The coarse views are turned to lie amid the fine ones, so that no line is reversed.
        angles = fine.view_angles()
        views = (np.arange(fine.views) + 0.5) * _VIEWS // fine.views
        turn = float(np.mean(angles - math.pi * views / _VIEWS))
        self.layout = replace(self.layout, scanner=replace(self.layout.scanner, view_offset=turn))
        bins = np.rint(fine.bin_positions() / SIZE)
        lines = views[:, None] * self.layout.bins + bins + half
        self._lines = np.where(np.abs(bins) <= half, lines, -1).astype(np.int32).ravel()
        self.projector = SinogramProjector(self.layout, self.grid)

    def events(self, frame: Frame) -> Iterator[Batch]:
        """Each event is a flat index in the coarse sinogram, or -1."""
        binning, planes, lines = self._binning
        width = self.layout.views * self.layout.bins
        for batch in self.listmode.batches(frame, rate=self._rate):
            yield batch._replace(events=_coarse_bins(binning(batch.events), planes, lines, width))

    def histogram(self, frame: Frame, is_wanted: Callable[[Array], Array] | None = None) -> Histogram:
        """`is_wanted` picks events by their time in seconds."""
        prompts, delayeds = np.zeros(self.layout.shape, np.float32), 0
        for bins, times, is_prompt in self.events(frame):
            wanted = bins if is_wanted is None else np.where(is_wanted(times / 1000), bins, np.int32(-1))
            delayeds += _add(wanted, is_prompt, prompts.reshape(-1))
        return Histogram(prompts, delayeds)

    def image(self, counts: Histogram) -> Array:
        """A short OSEM, in which the head attenuates nothing. So it is the same in every pose."""
        algorithm = MKREM(
            self.projector,
            counts.prompts,
            multiplicative=self.factors,
            background=self.randoms(counts),
            subsets=_SUBSETS,
        )
        algorithm.run(_ITERATIONS)
        return np.asarray(algorithm.activity)

    def randoms(self, counts: Histogram) -> Array:
        total = min(counts.delayeds, float(counts.prompts.sum(dtype=float)))
        return self.factors * np.float32(total / self.factors.sum(dtype=float))

    @cached_property
    def factors(self) -> Array:
        fine, kept = self._fine, np.flatnonzero(self._lines >= 0)
        width = self.layout.views * self.layout.bins
        to_lines = sparse.csr_array(
            (np.ones(len(kept), "f4"), (self._lines[kept], kept)), (width, len(self._lines))
        )
        if (values := self._efficiencies()) is None:
            values = np.broadcast_to(np.float32(1), fine.shape)
        factors = np.zeros((self.layout.planes + 1, width), np.float32)  # the last takes the planes at -1
        for first in range(0, fine.planes, _PLANES_AT_ONCE):
            planes = slice(first, first + _PLANES_AT_ONCE)
            piece = np.asarray(values[..., planes, :, :], np.float32)
            for plane, lines in zip(
                self._planes[planes], piece.reshape(-1, *piece.shape[-3:])[0], strict=True
            ):
                factors[plane] += to_lines @ lines.ravel()
        return factors[:-1].reshape(self.layout.shape)

    @cached_property
    def sensitivity(self) -> Array:
        """From 0 to 1. An image's variance goes as its inverse."""
        image = self.projector.adjoint(self.factors) * self.projector.field_of_view()
        return np.asarray(image / image.max())

    @cached_property
    def _binning(self) -> tuple[Callable[[Array], Array], Array, Array]:
        """From events to the bins of a sinogram, and from its planes and lines to the coarse ones."""
        binning, width = self.listmode.binning(self._fine), len(self._lines)
        if not self.listmode.has_sinogram_addresses:
            return binning, self._planes, self._lines
        # An address is a bin already, so the tables can start from it.
        own = self.listmode.layout
        starts = np.arange(0, math.prod(own.shape), own.views * own.bins)
        planes = binning(starts + own.bins // 2) // width
        lines = binning(starts[planes.argmax()] + np.arange(own.views * own.bins))
        return (
            np.asarray,
            np.where(planes < 0, -1, self._planes[planes]),
            np.where(lines < 0, np.int32(-1), self._lines[lines % width]),
        )


@njit(cache=True, nogil=True)
def _coarse_bins(fine: Array, planes: Array, lines: Array, width: int) -> Array:
    bins = np.full(len(fine), -1, np.int32)
    for event, index in enumerate(fine):
        if index >= 0:
            place, rest = divmod(np.uint32(index), np.uint32(len(lines)))
            if planes[place] >= 0 and lines[rest] >= 0:
                bins[event] = planes[place] * width + lines[rest]
    return bins


@njit(cache=True, nogil=True)
def _add(bins: Array, is_prompt: Array, prompts: Array) -> int:
    """Returns the number of delayeds."""
    delayeds = 0
    for event, index in enumerate(bins):
        if index >= 0:
            prompts[index] += is_prompt[event]
            delayeds += not is_prompt[event]
    return delayeds
