"""A scan in sinograms, read from files or histogrammed a frame at a time.

A scan that stays a list of events, from a scanner of any shape.
"""

import math
from dataclasses import replace

import numpy as np

from mkrem_adapters.formats.listmode import ListMode
from mkrem_adapters.formats.listmode.events import EventModel
from mkrem_adapters.pipeline.placement import summed
from mkrem_adapters.pipeline.corrections import open_corrections
from mkrem_adapters.pipeline.counts import keeping_last, make_projector, widths
from mkrem_adapters.pipeline.effects import Corrections, Model, Stage, Terms
from mkrem_adapters.pipeline.raw import Measured
from mkrem_plugin.method.monitor import Monitor


class BinnedScan:
    def __init__(self, measured: Measured) -> None:
        self.placement, self.timeline, self.layout = (
            measured.placement,
            measured.timeline,
            measured.sinograms.layout,
        )
        self.take(measured)
        self.model = Model(open_corrections(measured))
        self.memory = self._estimate_memory()

    @property
    def corrections(self) -> Corrections:
        return self.model.corrections

    def prepare(self, monitor: Monitor) -> None:
        self.model.prepare(monitor)

    def take(self, measured: Measured) -> None:
        """Counts in the scan's layout, with the projector that suits their blur."""
        self.measured = measured
        self._projector = make_projector(
            measured.options.projector, self.layout, self.placement.grid, measured.fwhm
        )

    def terms(self, frame: int) -> Terms:
        background = self.model.background(
            frame
        )  # first, so that the delayeds are gone before the prompts come
        return Terms(
            self._projector,
            self.measured.sinograms.frame(frame).data,
            multiplicative=self.model.factors(frame),
            background=background,
            additive=self.model.additive(frame),
        )

    def _estimate_memory(self) -> float:
        """The plugin keeps counts and background; what the corrections hold comes on top."""
        bins, lines = math.prod(self.layout.shape), math.prod(self.layout.shape[-3:])
        has_background = bool(self.model.of(Stage.RANDOMS, Stage.SCATTER).steps)
        timed = 1 + has_background + bool(self.measured.listmode)
        timed += 3 * (len(self.timeline) > 1)  # frames are summed into composites
        return 4.0 * (timed * bins + sum(step.sinograms_held for step in self.model.steps) * lines)


_BYTES_PER_EVENT = 120
_STAGE = "Sensitivity image"


class EventScan:
    def __init__(self, measured: Measured, listmode: ListMode) -> None:
        self.placement, self.timeline = measured.placement, measured.timeline
        mu = summed([measured.mu, *measured.hardware])
        self._system = EventModel(
            listmode,
            self.placement.grid,
            mu=mu.values if mu else None,
            mu_grid=mu.grid if mu else None,
            fwhm=widths(measured.fwhm) or 0.0,
        )
        self._events = keeping_last(lambda frame: self._system.events(self.timeline.frames[frame]))
        self.measured = replace(measured, events=self._events)
        self.model = Model(open_corrections(self.measured))
        self._last_terms = keeping_last(self._terms)
        longest = max(frame.duration for frame in self.timeline.frames) / listmode.frame.duration
        self.memory = _BYTES_PER_EVENT * listmode.prompts * longest

    @property
    def corrections(self) -> Corrections:
        return self.model.corrections

    def prepare(self, monitor: Monitor) -> None:
        def report(share: float) -> None:
            monitor.report(_STAGE, min(int(100 * share), 99), 100)

        report(0)
        saved = monitor.remember(_STAGE, lambda: {"image": self._system.sensitivity(report)})
        self._sensitivity = saved["image"]
        monitor.report(_STAGE, 100, 100)
        self.model.prepare(monitor)

    def terms(self, frame: int) -> Terms:
        return self._last_terms(frame)

    def _terms(self, frame: int) -> Terms:
        background = self.model.background(frame)
        return Terms(
            self._events(frame).projector,
            multiplicative=np.asarray(self.model.factors(frame)),
            background=None if background is None else np.asarray(background),
            sensitivity=self._sensitivity * np.float32(self.timeline.scales[frame]),
        )
