"""The scanner's blur, which the projector models."""

from collections.abc import Mapping

from mkrem_adapters.scans.corrections.effects import RESOLUTION, Effect
from mkrem_adapters.scans.corrections.step import Correction, Stage
from mkrem_adapters.scans.measured import Measured


class Resolution(Correction):
    stage = Stage.ACTIVITY

    @classmethod
    def applies_to(cls, scan: Measured) -> bool:
        return any(scan.fwhm)

    def describe(self) -> Mapping[Effect, str | None]:
        widths = " x ".join(f"{width:g}" for width in self.scan.scanner_fwhm)
        origin = "" if self.scan.options.fwhm else ", from the spacing of the crystals"
        blur = self.scan.moving_blur
        moving = f", and {blur:.1f} mm in quadrature for moving the counts" if blur else ""
        return {RESOLUTION: f"Gaussian, of {widths} mm FWHM{origin}{moving}"}
