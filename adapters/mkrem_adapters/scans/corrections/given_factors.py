"""Factors that the user made elsewhere: `--multiplicative`, or their inverse, `--normalisation`."""

from collections.abc import Mapping
from typing import Any

from mkrem_adapters.formats.doubts import doubt
from mkrem_adapters.options.parsing import flag
from mkrem_adapters.scans.corrections.effects import (
    ATTENUATION,
    DEAD_TIME,
    GAPS,
    HARDWARE,
    NORMALISATION,
    Effect,
)
from mkrem_adapters.scans.corrections.step import Correction, Stage
from mkrem_adapters.scans.given import FACTORS
from mkrem_adapters.scans.measured import Measured
from mkrem_adapters.scans.plausibility import are_flat, are_inverted
from mkrem_adapters.scans.terms import reciprocal


class GivenFactors(Correction):
    stage = Stage.DETECTORS

    def __init__(self, scan: Measured) -> None:
        super().__init__(scan)
        self._option, self._other = FACTORS if scan.has(FACTORS[0]) else FACTORS[::-1]
        frame = scan.longest_frame
        self._held = scan.given[self._option][0].holds
        self._may_attenuate = not (scan.mu or are_flat(self.factors(frame)))
        if self._held is None:
            is_inverse = are_inverted(self.factors(frame), scan.sinograms.frame(frame).data)
        else:  # mkrem wrote them, as factors
            is_inverse = self._option == "normalisation"
        if is_inverse:
            doubt(
                "%s: read as %s, it expects the most counts where there are the fewest, so it looks like the "
                "inverse of what is needed. If so, give it as %s.",
                scan.given[self._option][0].files[0], flag(self._option), flag(self._other),
            )  # fmt: skip

    @classmethod
    def applies_to(cls, scan: Measured) -> bool:
        return scan.has(*FACTORS)

    def describe(self) -> Mapping[Effect, str | None]:
        if self._held is not None:
            effects = (NORMALISATION, GAPS, DEAD_TIME, ATTENUATION, HARDWARE)
            return {effect: f"from {flag(self._option)}" for effect in effects if effect.name in self._held}
        how = f"as far as {flag(self._option)} holds it"
        return {
            NORMALISATION: how,
            GAPS: how,
            DEAD_TIME._replace(code=None): how,  # nothing in the factors shows whether they do
            ATTENUATION: how if self._may_attenuate else None,
        }

    def factors(self, frame: int) -> Any:
        values = self.scan.values(self._option, frame)
        return reciprocal(values) if self._option == "normalisation" else values
