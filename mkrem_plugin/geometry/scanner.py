"""A cylindrical scanner and its timing."""

import math
from dataclasses import dataclass

from mkrem_plugin.errors import InputError

MM_PER_PICOSECOND = 0.149896229
"""How far an annihilation moves along its line for one picosecond of time difference."""

FWHM_PER_SIGMA = 2 * math.sqrt(2 * math.log(2))


@dataclass(frozen=True, kw_only=True)
class Scanner:
    """Rings of detectors on a cylinder. Lengths are in mm.

    `radius` includes the mean depth of interaction. `view_offset` turns view 0, in radians.
    `gaps` lists the places in each ring that are counted as detectors but hold no crystal.

    Examples:
        >>> from mkrem_plugin import Scanner
        >>> scanner = Scanner(rings=64, detectors_per_ring=504, radius=335.0, ring_spacing=4.0625)
        >>> scanner.rings * scanner.ring_spacing  # the axial field of view
        260.0
    """

    rings: int
    detectors_per_ring: int
    radius: float
    ring_spacing: float
    view_offset: float = 0.0
    name: str = ""
    gaps: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        for field in ("rings", "detectors_per_ring", "radius", "ring_spacing"):
            if not 0 < getattr(self, field) < math.inf:
                words = field.replace("_", " ")
                raise InputError(f"the scanner's {words} must be positive, not {getattr(self, field)}")
        if not math.isfinite(self.view_offset):
            raise InputError(f"the scanner's view offset must be finite, not {self.view_offset}")
        if not all(0 <= gap < self.detectors_per_ring for gap in self.gaps):
            raise InputError(f"the scanner's gaps must be among its {self.detectors_per_ring} detectors")


@dataclass(frozen=True, kw_only=True)
class TimeOfFlight:
    """Timing bins along a line, in mm: they rise from its start to its end and are centred on its midpoint.

    `sigma` is the standard deviation of the timing blur, not its FWHM.

    Bin `k` has its centre at `(k - (bins - 1) / 2) * bin_width`. It gets the part of a Gaussian around the
    annihilation that falls within it.

    Examples:
        >>> from mkrem_plugin.geometry import FWHM_PER_SIGMA, MM_PER_PICOSECOND, TimeOfFlight
        >>> sigma = 400 * MM_PER_PICOSECOND / FWHM_PER_SIGMA  # a resolution of 400 ps
        >>> round(TimeOfFlight(bins=13, bin_width=47.0, sigma=sigma).sigma, 1)
        25.5
    """

    bins: int
    bin_width: float
    sigma: float

    def __post_init__(self) -> None:
        if not all(0 < value < math.inf for value in (self.bins, self.bin_width, self.sigma)):
            raise InputError(f"time of flight needs positive bins, bin width and resolution, not {self}")
