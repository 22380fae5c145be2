"""List-mode files: Siemens' PETLINK and PETSIRD."""

from typing import TYPE_CHECKING

from mkrem_adapters.formats.listmode.base import ListMode
from mkrem_adapters.formats.listmode.files import describe_listmode, is_listmode, open_listmode
from mkrem_adapters.formats.listmode.frames import parse_frames
from mkrem_adapters.formats.listmode.histograms import efficiency_sinogram, histogram, histogram_layout
from mkrem_plugin.lazy import lazy_attributes

if TYPE_CHECKING:
    from mkrem_adapters.formats.listmode.events import EventModel, event_placement

__all__ = [
    "EventModel",
    "ListMode",
    "describe_listmode",
    "efficiency_sinogram",
    "event_placement",
    "histogram",
    "histogram_layout",
    "is_listmode",
    "open_listmode",
    "parse_frames",
]

# These load the projectors, which describing or histogramming a file does not need.
__getattr__ = lazy_attributes(__name__, {"events": ["EventModel", "event_placement"]})
