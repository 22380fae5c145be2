"""Scatter: simulated on coarse LORs, scaled to the tails, and expanded on demand."""

from mkrem_plugin.corrections.scatter.estimation import (
    Body,
    CoarseCounts,
    Lines,
    Rebinning,
    Scatter,
    estimate_frames,
    estimate_scatter,
)
from mkrem_plugin.corrections.scatter.simulation import EnergyWindow, simulate_scatter
from mkrem_plugin.corrections.scatter.table import ScatterSinogram, ScatterTable

__all__ = [
    "Body",
    "CoarseCounts",
    "EnergyWindow",
    "Lines",
    "Rebinning",
    "Scatter",
    "ScatterSinogram",
    "ScatterTable",
    "estimate_frames",
    "estimate_scatter",
    "simulate_scatter",
]
