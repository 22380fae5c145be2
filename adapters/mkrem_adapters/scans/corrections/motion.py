"""Head motion. It moves the terms of the other steps, which `scans.motion` does; this step only describes it."""

from collections.abc import Mapping

from mkrem_adapters.scans.corrections.effects import Effect
from mkrem_adapters.scans.corrections.step import Correction, Stage
from mkrem_adapters.scans.measured import Measured

MOTION = Effect("head motion", "PMOT")


class MotionCorrection(Correction):
    stage = Stage.ACTIVITY
    could_look = True

    def __init__(self, scan: Measured) -> None:
        super().__init__(scan)
        self.is_on = scan.options.corrects_motion  # by default it is turned on when the head is seen to move
        self.sinograms_held = 3 * self.is_on  # the moved efficiencies, hardware attenuation and randoms

    @classmethod
    def applies_to(cls, scan: Measured) -> bool:
        return not scan.options.ignores_motion

    def describe(self) -> Mapping[Effect, str | None]:
        if not self.is_on:
            return {}
        if self.scan.options.motion_table:
            return {MOTION: "from the table of --motion"}
        return {MOTION: "as the counts show it" if self.could_look else None}
