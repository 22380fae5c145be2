"""A scan that stays a list of events, from a scanner of any shape."""

from dataclasses import replace

import numpy as np

from mkrem_adapters.formats.listmode import ListMode
from mkrem_adapters.formats.listmode.events import EventModel
from mkrem_adapters.scans.attenuation import summed
from mkrem_adapters.scans.corrections import Corrections, Model, open_corrections
from mkrem_adapters.scans.counts import keeping_last
from mkrem_adapters.scans.measured import Measured
from mkrem_adapters.scans.projectors import widths
from mkrem_adapters.scans.terms import Terms
from mkrem_plugin.reconstruction.monitor import Monitor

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
