"""A half-life, held against those of the positron emitters."""

import logging
import math
from pathlib import Path

from mkrem_adapters.formats.doubts import doubt
from mkrem_adapters.formats.nuclides import NUCLIDES, Nuclide

log = logging.getLogger(__name__)

_OTHER_UNITS = {"minutes": 60, "hours": 3600, "days": 86_400, "milliseconds": 1e-3}
_ROUNDING = 0.025


def nuclide_of(half_life: float | None) -> Nuclide | None:
    """The emitter that has this half-life in seconds, give or take its rounding."""
    return next(
        (each for each in NUCLIDES if math.isclose(each.half_life, half_life or 0, rel_tol=_ROUNDING)), None
    )


def checked_half_life(given: float | None, stated: float | None, scan: Path) -> float | None:
    """`given` by the user, or else `stated` by the header. One that seems not to be in seconds is a doubt."""
    half_life, source = (given, "--half-life") if given else (stated, f"The half-life in {scan}")
    if not half_life:
        return None
    for unit, seconds in _OTHER_UNITS.items():
        if not nuclide_of(half_life) and (meant := nuclide_of(half_life * seconds)):
            doubt(
                "%s is taken as %g seconds, but that is the half-life of %s in %s. If that was meant, the values "
                "are wrong: give it in seconds, as --half-life %g.",
                source, half_life, meant.name, unit, meant.half_life,
            )  # fmt: skip
            return half_life
    if stated and not math.isclose(half_life, stated, rel_tol=_ROUNDING):
        log.warning(
            "--half-life is %g s, but %s states a half-life of %g s. Check both.", half_life, scan, stated
        )
    return half_life
