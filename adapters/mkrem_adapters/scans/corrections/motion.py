"""Head motion. It moves the terms of the other steps, which `scans.motion` does; this step only describes it."""

from collections.abc import Mapping

from mkrem_adapters.scans.corrections.effects import Effect
from mkrem_adapters.scans.corrections.step import Correction, Stage
from mkrem_adapters.scans.measured import Measured

MOTION = Effect("head motion", "PMOT")


class MotionCorrection(Correction):
    stage = Stage.ACTIVITY
    sinograms_held = 3  # the moved efficiencies, hardware attenuation and randoms
    could_look = True

    @classmethod
    def applies_to(cls, scan: Measured) -> bool:
        return scan.options.corrects_motion

    def describe(self) -> Mapping[Effect, str | None]:
        if self.scan.options.motion_table:
            return {MOTION: "from the table of --motion"}
        return {MOTION: "as the counts show it" if self.could_look else None}
