"""From activity to counts: a frame's duration, decay and the calibration."""

from collections.abc import Mapping

from mkrem_adapters.scans.corrections.effects import CALIBRATION, DECAY, Effect
from mkrem_adapters.scans.corrections.step import Correction, Stage


class DecayAndCalibration(Correction):
    stage = Stage.ACTIVITY

    def describe(self) -> Mapping[Effect, str | None]:
        said = self.scan.timeline.corrections
        return {DECAY: said["decay"], CALIBRATION: said["calibration"]}

    def factors(self, frame: int) -> float:
        return self.scan.timeline.scales[frame]
