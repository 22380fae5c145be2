"""Scanners, sinogram layouts and image grids."""

from mkrem_plugin.geometry.comparison import layout_differences
from mkrem_plugin.geometry.grid import ImageGrid
from mkrem_plugin.geometry.layout import Segment, SinogramLayout
from mkrem_plugin.geometry.scanner import FWHM_PER_SIGMA, MM_PER_PICOSECOND, Scanner, TimeOfFlight

__all__ = [
    "FWHM_PER_SIGMA",
    "MM_PER_PICOSECOND",
    "ImageGrid",
    "Scanner",
    "Segment",
    "SinogramLayout",
    "TimeOfFlight",
    "layout_differences",
]
