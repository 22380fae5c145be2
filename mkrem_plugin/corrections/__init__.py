"""Attenuation, randoms and detector gaps."""

from mkrem_plugin.corrections.attenuation import MU_UNITS, attenuation_factors, attenuation_map
from mkrem_plugin.corrections.gaps import detector_factors
from mkrem_plugin.corrections.randoms import estimate_randoms

__all__ = ["MU_UNITS", "attenuation_factors", "attenuation_map", "detector_factors", "estimate_randoms"]
