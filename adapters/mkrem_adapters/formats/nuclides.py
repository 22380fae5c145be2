"""Positron emitters, for headers that name one and give no half-life."""

import logging
import math
import re
from dataclasses import dataclass

from mkrem_adapters.formats.doubts import doubt

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Nuclide:
    symbol: str
    mass: int
    element: str
    half_life: float  # s
    positron_fraction: float
    code: str  # in SNOMED CT, as DICOM's context group 4020 lists it

    @property
    def name(self) -> str:
        """As BIDS writes it: "F18"."""
        return f"{self.symbol}{self.mass}"


NUCLIDES = (
    Nuclide("F", 18, "Fluorine", 6586.2, 0.9686, "77004003"),
    Nuclide("C", 11, "Carbon", 1221.66, 0.9975, "40565003"),
    Nuclide("N", 13, "Nitrogen", 597.9, 0.9982, "21576001"),
    Nuclide("O", 15, "Oxygen", 122.24, 0.999, "129504001"),
    Nuclide("Ga", 68, "Gallium", 4062.6, 0.889, "35337001"),
    Nuclide("Rb", 82, "Rubidium", 75.45, 0.954, "79197006"),
    Nuclide("Cu", 64, "Copper", 45_724.0, 0.175, "3932008"),
    Nuclide("Zr", 89, "Zirconium", 282_280.0, 0.227, "702767007"),
    Nuclide("I", 124, "Iodine", 360_806.0, 0.227, "40937006"),
    Nuclide("Ge", 68, "Germanium", 23_410_000.0, 0.889, "53315004"),
    Nuclide("Na", 22, "Sodium", 82_110_000.0, 0.903, "71633006"),
)
_OTHER_UNITS = {"minutes": 60, "hours": 3600, "days": 86_400, "milliseconds": 1e-3}
ROUNDING = 0.025  # of a half-life, as tables and headers give it


def find_nuclide(name: str | None, *, code: str = "") -> Nuclide | None:
    """From a name such as "F-18", "18F" or "F^18^[^18^Fluorine]", or from its code."""
    parts = set(re.findall(r"[0-9]+|[a-z]+", (name or "").lower()))
    for nuclide in NUCLIDES:
        mass, words = {str(nuclide.mass)}, {nuclide.symbol.lower(), nuclide.element.lower()}
        if mass < parts <= mass | words or code == nuclide.code:
            return nuclide
    return None


def nuclide_of(half_life: float | None) -> Nuclide | None:
    """The emitter that has this half-life in seconds, give or take its rounding."""
    return next(
        (each for each in NUCLIDES if math.isclose(each.half_life, half_life or 0, rel_tol=ROUNDING)), None
    )


def nuclide_in_other_unit(half_life: float) -> tuple[Nuclide, str] | None:
    """The emitter and the unit that a half-life fits, if it fits none in seconds."""
    for unit, seconds in _OTHER_UNITS.items():
        if not nuclide_of(half_life) and (meant := nuclide_of(half_life * seconds)):
            return meant, unit
    return None


def nuclide_name(name: str | None) -> str | None:
    """BIDS's spelling of a nuclide that is known, and otherwise `name` itself."""
    nuclide = find_nuclide(name)
    return nuclide.name if nuclide else name or None


def checked_half_life(stated: float | None, name: str | None, source: object) -> float | None:
    """A header's half-life in seconds, or else that of the nuclide it names. Warnings begin with `source`."""
    nuclide = find_nuclide(name)
    if stated is None or stated <= 0:
        return nuclide.half_life if nuclide else None
    if nuclide is None or math.isclose(stated, nuclide.half_life, rel_tol=0.03):
        return stated
    for unit, seconds in _OTHER_UNITS.items():
        if math.isclose(stated * seconds, nuclide.half_life, rel_tol=0.03):
            log.warning(
                "%s gives the half-life of %s in %s: taking %g s.", source, name, unit, stated * seconds
            )
            return stated * seconds
    doubt(
        "%s gives a half-life of %g s, but names %s, which has %g s. Correct the one that is wrong.",
        *(source, stated, name, nuclide.half_life),
    )
    return stated
