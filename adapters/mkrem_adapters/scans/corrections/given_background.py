"""Randoms and scatter that the user estimated elsewhere: `--background`, `--additive` or `--scatter`."""

from collections.abc import Mapping
from typing import Any

from mkrem_adapters.options.parsing import flag
from mkrem_adapters.scans.corrections.effects import RANDOMS, SCATTER, Effect
from mkrem_adapters.scans.corrections.step import Correction, Stage
from mkrem_adapters.scans.measured import Measured
from mkrem_adapters.scans.terms import product, total


class GivenBackground(Correction):
    stage = Stage.RANDOMS

    @classmethod
    def applies_to(cls, scan: Measured) -> bool:
        return scan.has("background", "additive", "scatter")

    def describe(self) -> Mapping[Effect, str | None]:
        if self.scan.has("scatter"):
            return {SCATTER: "from --scatter"}
        option = "background" if self.scan.has("background") else "additive"
        if (held := self.scan.given[option][0].holds) is not None:
            return {effect: f"from {flag(option)}" for effect in (RANDOMS, SCATTER) if effect.name in held}
        return dict.fromkeys((RANDOMS, SCATTER), f"as far as {flag(option)} holds it")

    def background(self, frame: int) -> Any:
        return total(self.scan.values("background", frame), self.scan.values("scatter", frame))

    def additive(self, frame: int) -> Any:
        """The user's term goes with factors that hold neither duration, decay nor calibration."""
        values = self.scan.values("additive", frame)
        return None if values is None else product(values, 1 / self.scan.timeline.scales[frame])
