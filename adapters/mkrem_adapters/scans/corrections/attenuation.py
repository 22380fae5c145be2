"""Attenuation in the patient."""

from collections.abc import Mapping

from mkrem_adapters.formats.doubts import doubt
from mkrem_adapters.options.parsing import flag
from mkrem_adapters.runs.log import step
from mkrem_adapters.scans.corrections.effects import ATTENUATION, SCATTER, Effect
from mkrem_adapters.scans.corrections.step import Correction, Model, Stage
from mkrem_adapters.scans.given import FACTORS
from mkrem_adapters.scans.measured import Measured
from mkrem_adapters.scans.plausibility import hold_attenuation, share_outside
from mkrem_plugin.arrays import Array
from mkrem_plugin.reconstruction.monitor import Monitor

_MOST_OUTSIDE = 0.02  # of the counts


class Attenuation(Correction):
    """Events get theirs with their efficiencies, so for them this step only describes it."""

    stage = Stage.HEAD
    sinograms_held = 1
    _factors: Array | None = None

    @classmethod
    def applies_to(cls, scan: Measured) -> bool:
        return scan.mu is not None

    def describe(self) -> Mapping[Effect, str | None]:
        remedy = "Values are too high, by some 15% in a brain. Give --scatter, or --estimate-scatter."
        return {ATTENUATION: "from --mu-map", SCATTER._replace(if_missing=remedy): None}

    def prepare(self, earlier: Model, monitor: Monitor) -> None:
        if self.scan.counts and self.scan.mu:
            with step(monitor.report, "Attenuation factors"):
                self._factors = self.scan.mu.factors(self.scan.counts.layout)
                self._check_overlap(self._factors)
                self._check_given(self._factors, earlier)

    def factors(self, frame: int) -> Array | None:
        return self._factors

    def _check_overlap(self, survival: Array) -> None:
        prompts = self.scan.sinograms.frame(self.scan.longest_frame)
        if (share := share_outside(prompts.layout, prompts.data, survival)) > _MOST_OUTSIDE:
            doubt(
                "%s and the body do not overlap fully: at least %.0f%% of the counts come from where the mu-map has "
                "air. Check that it is of this scan, that it covers the body, and that it is aligned with it.",
                self.scan.options.mu_map, 100 * share,
            )  # fmt: skip

    def _check_given(self, survival: Array, earlier: Model) -> None:
        for option in filter(self.scan.has, FACTORS):
            if hold_attenuation(earlier.of(Stage.DETECTORS).factors(0), survival):
                doubt(
                    "%s already holds the attenuation of --mu-map, so it is corrected twice and the image is "
                    "too high. Leave out --mu-map, or give %s the efficiencies alone.",
                    self.scan.given[option][0].files[0], flag(option),
                )  # fmt: skip
