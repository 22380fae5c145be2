"""The terms of the model besides the projector: attenuation, randoms, detector gaps, normalisation and dead time."""

from mkrem_plugin.corrections.attenuation import MU_UNITS, attenuation_factors, attenuation_map, hardware_map
from mkrem_plugin.corrections.normalisation import (
    NormComponents,
    detector_factors,
    live_fractions,
    normalisation_factors,
)
from mkrem_plugin.corrections.randoms import estimate_randoms

__all__ = [
    "MU_UNITS",
    "NormComponents",
    "attenuation_factors",
    "attenuation_map",
    "detector_factors",
    "estimate_randoms",
    "hardware_map",
    "live_fractions",
    "normalisation_factors",
]
