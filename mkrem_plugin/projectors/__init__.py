"""The projector protocol, the built-in projectors and the point spread function (PSF)."""

from mkrem_plugin.projectors.listmode import ListModeProjector
from mkrem_plugin.projectors.protocol import Divisible, Projector, Restrictable, Sparsifiable, Subset
from mkrem_plugin.projectors.psf import GaussianBlur
from mkrem_plugin.projectors.sinogram import SinogramProjector

__all__ = [
    "Divisible",
    "GaussianBlur",
    "ListModeProjector",
    "Projector",
    "Restrictable",
    "SinogramProjector",
    "Sparsifiable",
    "Subset",
]
