"""List-mode files: Siemens' PETLINK and PETSIRD."""

from mkrem_adapters.formats.listmode.base import ListMode
from mkrem_adapters.formats.listmode.files import describe_listmode, is_listmode, open_listmode
from mkrem_adapters.formats.listmode.frames import parse_frames
from mkrem_adapters.formats.listmode.histograms import efficiency_sinogram, histogram, histogram_layout

__all__ = [
    "ListMode",
    "describe_listmode",
    "efficiency_sinogram",
    "histogram",
    "histogram_layout",
    "is_listmode",
    "open_listmode",
    "parse_frames",
]
