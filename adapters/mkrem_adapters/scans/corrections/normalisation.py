"""The detectors' efficiencies, from the components of `--norm`."""

import logging
from collections.abc import Mapping
from typing import Any

import numpy as np

from mkrem_adapters.scans.corrections.effects import GAPS, NORMALISATION, Effect
from mkrem_adapters.scans.corrections.step import Correction, Model, Stage
from mkrem_adapters.scans.counts import keeping_last
from mkrem_adapters.scans.measured import Measured
from mkrem_plugin.corrections import normalisation_factors
from mkrem_plugin.reconstruction.monitor import Monitor

log = logging.getLogger(__name__)

_OLDEST = 31  # days; the scanner's daily check makes a new one


class Normalisation(Correction):
    stage = Stage.DETECTORS

    def __init__(self, scan: Measured) -> None:
        super().__init__(scan)
        assert scan.norm
        self._norm, self._factors = scan.norm, keeping_last(self._of_frame)
        self._norm.require_fitting(scan.sinograms.layout, scan.acquisition.energy_window)
        made, scanned = self._norm.date, scan.acquisition.timing.date
        if made and scanned and abs((scanned - made).days) > _OLDEST:
            log.warning(
                "%s was measured on %s, %d days from the scan. Efficiencies and calibration drift, so give the "
                "normalisation that was exported with the scan.",
                self._norm.files[0], made, abs((scanned - made).days),
            )  # fmt: skip

    @classmethod
    def applies_to(cls, scan: Measured) -> bool:
        return scan.norm is not None

    def describe(self) -> Mapping[Effect, str | None]:
        return dict.fromkeys((NORMALISATION, GAPS), "from the components of --norm")

    def prepare(self, earlier: Model, monitor: Monitor) -> None:
        self._crystals = earlier.of(Stage.CRYSTALS)

    def factors(self, frame: int) -> Any:
        return self._factors(frame)

    def _of_frame(self, frame: int) -> Any:
        live = self._crystals.crystal_factors(frame)
        layout = self.scan.sinograms.layout
        return normalisation_factors(layout, self._norm.components, 1.0 if live is None else np.asarray(live))
