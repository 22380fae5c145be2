"""The efficiencies that a PETSIRD file holds."""

from collections.abc import Mapping

from mkrem_adapters.formats.listmode import efficiency_sinogram
from mkrem_adapters.runs.log import step
from mkrem_adapters.scans.corrections.effects import GAPS, NORMALISATION, Effect
from mkrem_adapters.scans.corrections.step import Correction, Model, Stage
from mkrem_adapters.scans.given import FACTORS
from mkrem_adapters.scans.measured import Measured
from mkrem_plugin.arrays import Array
from mkrem_plugin.reconstruction.monitor import Monitor


class FileEfficiencies(Correction):
    """The factors of events hold their attenuation too, as the sensitivity image does."""

    stage = Stage.DETECTORS
    sinograms_held = 1

    @classmethod
    def applies_to(cls, scan: Measured) -> bool:
        return bool(scan.listmode and not scan.listmode.has_sinogram_addresses) and not scan.has(*FACTORS)

    def describe(self) -> Mapping[Effect, str | None]:
        return {NORMALISATION: "from the file's efficiencies", GAPS: "from the positions of the crystals"}

    def prepare(self, earlier: Model, monitor: Monitor) -> None:
        if self.scan.counts and self.scan.listmode:
            with step(monitor.report, "Detector factors"):
                self._sinogram = efficiency_sinogram(self.scan.listmode, self.scan.counts.layout)

    def factors(self, frame: int) -> Array | None:
        return self.scan.events(frame).multiplicative if self.scan.events else self._sinogram
