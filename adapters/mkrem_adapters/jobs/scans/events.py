"""A scan that stays a list of events, from a scanner of any shape."""

from collections.abc import Mapping
from functools import lru_cache

import numpy as np

from mkrem_adapters.formats.listmode import ListMode
from mkrem_adapters.formats.listmode.events import EventModel
from mkrem_adapters.formats.placement import Placement
from mkrem_adapters.jobs.options import ReconstructOptions
from mkrem_adapters.jobs.projectors import widths
from mkrem_adapters.jobs.scans.attenuation import MuMap
from mkrem_adapters.jobs.scans.terms import Terms
from mkrem_adapters.jobs.scans.timeline import Timeline
from mkrem_plugin.reconstruction.monitor import Monitor

_BYTES_PER_EVENT = 120
_STAGE = "Sensitivity image"


class EventScan:
    def __init__(
        self,
        listmode: ListMode,
        mu: MuMap | None,
        placement: Placement,
        timeline: Timeline,
        options: ReconstructOptions,
    ) -> None:
        self.placement, self.timeline = placement, timeline
        self._model = EventModel(
            listmode,
            placement.grid,
            mu=mu.values if mu else None,
            mu_grid=mu.grid if mu else None,
            fwhm=widths(options.fwhm) or 0.0,
        )
        self._has_randoms = options.randoms and listmode.delayeds > 0
        self.terms = lru_cache(maxsize=1)(self._terms)
        self.corrections: Mapping[str, str | None] = {
            "normalisation": "from the file's efficiencies",
            "detector gaps": "from the positions of the crystals",
            "attenuation": "from --mu-map" if mu else None,
            "randoms": "from the delayeds" if self._has_randoms else None,
            "scatter": None,
        }
        longest = max(frame.duration for frame in timeline.frames) / listmode.frame.duration
        self.memory = _BYTES_PER_EVENT * listmode.prompts * longest

    def prepare(self, monitor: Monitor) -> None:
        def report(share: float) -> None:
            monitor.report(_STAGE, min(int(100 * share), 99), 100)

        report(0)
        self._sensitivity = monitor.remember(_STAGE, lambda: {"image": self._model.sensitivity(report)})[
            "image"
        ]
        monitor.report(_STAGE, 100, 100)

    def _terms(self, frame: int) -> Terms:
        events, scale = (
            self._model.events(self.timeline.frames[frame]),
            np.float32(self.timeline.scales[frame]),
        )
        return Terms(
            events.projector,
            multiplicative=events.multiplicative * scale,
            background=events.background if self._has_randoms else None,
            sensitivity=self._sensitivity * scale,
        )
