"""Files, hosts and the command line around `mkrem_plugin`."""

from typing import TYPE_CHECKING

from mkrem_plugin.lazy import lazy_attributes

if TYPE_CHECKING:
    from mkrem_adapters.alignment.resample import resample
    from mkrem_adapters.formats.images import read_image, write_image
    from mkrem_adapters.formats.placement import default_placement, grid_of
    from mkrem_adapters.formats.sinograms import read_layout, read_sinogram, write_sinogram
    from mkrem_adapters.formats.volume import Frame, Volume

__all__ = [
    "Frame",
    "Volume",
    "default_placement",
    "grid_of",
    "read_image",
    "read_layout",
    "read_sinogram",
    "resample",
    "write_image",
    "write_sinogram",
]

__getattr__ = lazy_attributes(
    __name__,
    {
        "alignment.resample": ["resample"],
        "formats.images": ["read_image", "write_image"],
        "formats.placement": ["default_placement", "grid_of"],
        "formats.sinograms": ["read_layout", "read_sinogram", "write_sinogram"],
        "formats.volume": ["Frame", "Volume"],
    },
)
