"""Compton scattering of annihilation photons, and which of them a scanner counts."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from mkrem_plugin.arrays import Array
from mkrem_plugin.errors import InputError
from mkrem_plugin.geometry import FWHM_PER_SIGMA

ANNIHILATION_KEV = 511.0
_LOWEST_KEV, _WORST_RESOLUTION = 100.0, 0.6


@dataclass(frozen=True)
class EnergyWindow:
    """The photons that a scanner counts: those measured between `low` and `high`, in keV.

    `resolution` is the FWHM of the measured energy at 511 keV, as a share of it. The FWHM grows as the root of the
    energy. The defaults are typical of LSO and LYSO crystals; a Siemens mMR has `EnergyWindow(430, 610, 0.145)`.

    Examples:
        >>> from mkrem_plugin import EnergyWindow
        >>> print(EnergyWindow(430, 610, 0.145).acceptance(430.0).round(2))
        0.5
    """

    low: float = 425.0
    high: float = 650.0
    resolution: float = 0.12

    def __post_init__(self) -> None:
        if not _LOWEST_KEV <= self.low < ANNIHILATION_KEV < self.high < math.inf:
            raise InputError(
                f"an energy window must start at {_LOWEST_KEV:g} keV or more and hold 511 keV, but this one runs "
                f"from {self.low:g} to {self.high:g}. Give it in keV, such as 430 and 610."
            )
        if not 0 < self.resolution <= _WORST_RESOLUTION:
            raise InputError(
                f"the energy resolution must be above 0 and at most {_WORST_RESOLUTION:g}, not "
                f"{self.resolution:g}. Give the FWHM as a share of 511 keV, such as 0.145 for 14.5%."
            )

    def __str__(self) -> str:
        return f"{self.low:g} to {self.high:g} keV at a resolution of {100 * self.resolution:.3g}%"

    def acceptance(self, energy: Array | float) -> Array:
        """The chance that a photon of this energy in keV is counted."""
        sigma = self.resolution * np.sqrt(ANNIHILATION_KEV * np.asarray(energy)) / FWHM_PER_SIGMA
        return np.asarray(ndtr((self.high - energy) / sigma) - ndtr((self.low - energy) / sigma))


def counted_per_steradian(cosine: Array, window: EnergyWindow) -> Array:
    """The chance that a scattered photon turns by this angle and is counted, over that of an unscattered one."""
    kept = 1 / (2 - cosine)
    klein_nishina = kept**2 * (kept + 1 / kept - 1 + cosine**2) / 2
    counted = window.acceptance(ANNIHILATION_KEV * kept) / window.acceptance(ANNIHILATION_KEV)
    return np.asarray(klein_nishina / _cross_section(np.ones(1)) * counted)


def relative_attenuation(cosine: Array) -> Array:
    """The attenuation coefficient of a photon that has turned by this angle, over that at 511 keV."""
    return np.asarray(_cross_section(1 / (2 - cosine)) / _cross_section(np.ones(1)))


def counted_turns(window: EnergyWindow) -> tuple[float, float]:
    """The share of scattered photons that are still counted, and the mean square of their angle in radians."""
    cosines = np.linspace(-1, 1, 2001)
    chances = counted_per_steradian(cosines, window)
    share = 2 * math.pi * np.trapezoid(chances, cosines)
    return float(share), float(np.average(np.arccos(cosines) ** 2, weights=chances))


def _cross_section(energy: Array) -> Array:
    """Klein and Nishina's total, in squared electron radii, for an energy in units of 511 keV."""
    wide, logarithm = 1 + 2 * energy, np.log1p(2 * energy)
    first = (1 + energy) / energy**2 * (2 * (1 + energy) / wide - logarithm / energy)
    return np.asarray(2 * math.pi * (first + logarithm / (2 * energy) - (1 + 3 * energy) / wide**2))
