"""Randoms, smoothed from the delayed coincidences."""

from collections.abc import Mapping
from typing import Any

from mkrem_adapters.scans.corrections.effects import RANDOMS, Effect
from mkrem_adapters.scans.corrections.step import Correction, Stage
from mkrem_adapters.scans.counts import keeping_last
from mkrem_adapters.scans.measured import Measured
from mkrem_plugin.corrections.randoms import fit_randoms


class Randoms(Correction):
    stage = Stage.RANDOMS
    sinograms_held = 1  # the delayeds, while they are fitted

    def __init__(self, scan: Measured) -> None:
        super().__init__(scan)
        self._randoms = keeping_last(self._estimate)

    @classmethod
    def applies_to(cls, scan: Measured) -> bool:
        recorded = scan.counts.delayeds if scan.counts else scan.listmode and scan.listmode.delayeds
        has_delayeds = bool(recorded) or scan.has("delayeds")
        return has_delayeds and scan.options.randoms and not scan.has("background", "additive")

    def describe(self) -> Mapping[Effect, str | None]:
        return {RANDOMS: "from the delayeds"}

    def background(self, frame: int) -> Any:
        return self.scan.events(frame).background if self.scan.events else self._randoms(frame)

    def _estimate(self, frame: int) -> Any:
        counts, delayeds = self.scan.sinograms, self.scan.values("delayeds", frame)
        if delayeds is None and counts.delayeds:
            delayeds = counts.delayeds(frame)
        return fit_randoms(counts.layout, delayeds)
