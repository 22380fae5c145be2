"""Attenuation in the table and the coils, which stay where they are when the head moves."""

from collections.abc import Mapping
from itertools import combinations

from mkrem_adapters.formats.doubts import doubt
from mkrem_adapters.runs.log import step
from mkrem_adapters.scans.attenuation import share_within, summed
from mkrem_adapters.scans.corrections.effects import HARDWARE, Effect
from mkrem_adapters.scans.corrections.step import Correction, Model, Stage
from mkrem_adapters.scans.given import FACTORS
from mkrem_adapters.scans.measured import Measured
from mkrem_plugin.arrays import Array
from mkrem_plugin.reconstruction.monitor import Monitor

_MOST_SHARED = 0.5  # a coil may touch the head, and a coarse map then blends the two


class HardwareAttenuation(Correction):
    """Events get theirs with their efficiencies, so for them this step only describes it."""

    stage = Stage.HARDWARE
    sinograms_held = 1
    _factors: Array | None = None

    def __init__(self, scan: Measured) -> None:
        super().__init__(scan)
        maps = [
            (scan.options.mu_map, scan.mu),
            *zip(scan.options.hardware_mu_map, scan.hardware, strict=True),
        ]
        for (one, first), (other, second) in combinations(maps, 2):
            if (
                first
                and second
                and max(share_within(first, second), share_within(second, first)) > _MOST_SHARED
            ):
                doubt(
                    "%s and %s hold the same matter, so its attenuation is corrected twice and the image is too "
                    "high. Give each part once.", one, other,
                )  # fmt: skip
        factors = [scan.given[option][0] for option in filter(scan.has, FACTORS)]
        if scan.hardware and factors and HARDWARE.name in (factors[0].holds or ()):
            doubt(
                "%s already holds the %s, so it is corrected twice. Leave out --hardware-mu-map.",
                factors[0].files[0], HARDWARE.name,
            )  # fmt: skip

    @classmethod
    def applies_to(cls, scan: Measured) -> bool:
        return bool(scan.hardware or (scan.norm and scan.mu))

    def describe(self) -> Mapping[Effect, str | None]:
        return {HARDWARE: "from --hardware-mu-map" if self.scan.hardware else None}

    def prepare(self, earlier: Model, monitor: Monitor) -> None:
        if self.scan.counts and (mu := summed(self.scan.hardware)):
            with step(monitor.report, "Hardware attenuation"):
                self._factors = mu.factors(self.scan.counts.layout)

    def factors(self, frame: int) -> Array | None:
        return self._factors
