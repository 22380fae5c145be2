"""Without a normalisation: what the scanner's geometry alone says of its efficiencies."""

from collections.abc import Mapping

from mkrem_adapters.runs.log import step
from mkrem_adapters.scans.corrections.effects import GAPS, Effect
from mkrem_adapters.scans.corrections.file_efficiencies import FileEfficiencies
from mkrem_adapters.scans.corrections.step import Correction, Model, Stage
from mkrem_adapters.scans.given import FACTORS
from mkrem_adapters.scans.measured import Measured
from mkrem_plugin.arrays import Array
from mkrem_plugin.corrections import detector_factors
from mkrem_plugin.reconstruction.monitor import Monitor


class Gaps(Correction):
    stage = Stage.DETECTORS
    sinograms_held = 1

    @classmethod
    def applies_to(cls, scan: Measured) -> bool:
        return not (scan.norm or scan.has(*FACTORS) or FileEfficiencies.applies_to(scan))

    def describe(self) -> Mapping[Effect, str | None]:
        return {GAPS: "from the scanner's description and the counts"}

    def prepare(self, earlier: Model, monitor: Monitor) -> None:
        with step(monitor.report, "Detector factors"):
            prompts = self.scan.sinograms.frame(self.scan.longest_frame)
            self._factors = detector_factors(prompts.layout, prompts.data, histogrammed=prompts.histogrammed)

    def factors(self, frame: int) -> Array | None:
        return self._factors
