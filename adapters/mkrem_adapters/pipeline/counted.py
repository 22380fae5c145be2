"""The sinograms of a dynamic scan, read as if they were list mode; and a coarse image of any sinograms."""

import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from mkrem_adapters.alignment.coarse import CoarseScan, TimedEvents
from mkrem_adapters.motion.poses import frame_edges
from mkrem_adapters.alignment.motion.registration import Head
from mkrem_adapters.data import Frame
from mkrem_adapters.formats.listmode.base import Batch, milliseconds
from mkrem_adapters.pipeline.effects import Stage
from mkrem_adapters.pipeline.raw import Measured
from mkrem_adapters.pipeline.terms import BinnedScan
from mkrem_plugin.arrays import Array
from mkrem_plugin.errors import InputError
from mkrem_plugin.geometry import SinogramLayout

_BINS_AT_ONCE = 2**20
_FEWEST_TRUES = 50_000


class CountedEvents:
    """Each count is a prompt at the middle of its frame, and is known by the flat index of its bin."""

    has_sinogram_addresses = False

    def __init__(self, scan: Measured) -> None:
        self._counts, self._frames = scan.sinograms, scan.frames
        self.layout = self._counts.layout

    def binning(self, layout: SinogramLayout) -> Callable[[Array], Array]:
        """`layout` is the scan's own, with or without its timing bins."""
        return lambda events: events % math.prod(layout.shape)

    def batches(self, frame: Frame, *, rate: float = math.inf) -> Iterator[Batch]:
        start, stop = milliseconds(frame)
        for number, own in enumerate(self._frames):
            if start <= (time := sum(milliseconds(own)) // 2) < stop:
                for events in self._events(number):
                    yield Batch(events, np.full(len(events), time), np.ones(len(events), bool))

    def _events(self, frame: int) -> Iterator[Array]:
        sinogram, shape, done = self._counts.frame(frame), self.layout.shape, 0
        step = max(_BINS_AT_ONCE // math.prod(shape[-2:]), 1)
        for timing_bin in np.ndindex(shape[:-3]):
            for first in range(0, shape[-3], step):
                counts = np.ravel(sinogram.data[(*timing_bin, slice(first, first + step))])
                bins = np.flatnonzero(counts)
                whole = counts[bins].astype(int)
                if (whole != counts[bins]).any():
                    raise InputError(
                        f"{sinogram.files[0]}: its counts are not whole, so they cannot follow the head. Give the "
                        "prompts as they were measured, or leave out --motion."
                    )
                yield np.repeat(done + bins, whole)
                done += len(counts)


def coarse_image(scan: BinnedScan, *stages: Stage) -> Head | None:
    """Of all counts, with the factors of these stages alone. `None` if the counts are too few, or are not whole."""
    measured = scan.measured
    events: TimedEvents = (None if measured.moving_blur else measured.listmode) or CountedEvents(measured)
    factors = partial(scan.model.of(*stages).factors, measured.longest_frame)
    coarse, edges = CoarseScan(events, scan.layout, factors), frame_edges(measured.frames)
    try:
        counts = coarse.histogram(Frame(edges[0], edges[-1] - edges[0]))
    except InputError:
        return None
    return (
        Head(coarse.image(counts), coarse.grid, coarse.sensitivity) if counts.trues > _FEWEST_TRUES else None
    )
