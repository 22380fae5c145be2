"""MR-guided PET reconstruction: arrays in, arrays out."""

from typing import TYPE_CHECKING

from mkrem_plugin.lazy import lazy_attributes

if TYPE_CHECKING:
    from mkrem_plugin.algorithms import MKREM
    from mkrem_plugin.errors import InputError
    from mkrem_plugin.geometry import ImageGrid, Scanner, SinogramLayout, TimeOfFlight
    from mkrem_plugin.kernels import GaussianKernel, HybridKernel, IdentityKernel, PolynomialKernel
    from mkrem_plugin.priors import (
        BowsherPrior,
        DictionaryPrior,
        GraphLaplacianPrior,
        Prior,
        QuadraticPrior,
        RelativeDifferencePrior,
    )
    from mkrem_plugin.projectors import GaussianBlur, ListModeProjector, Projector, SinogramProjector
    from mkrem_plugin.reconstruction.dynamic import reconstruct_frames
    from mkrem_plugin.reconstruction.enhancement import enhance
    from mkrem_plugin.reconstruction.settings import Scale, Settings
    from mkrem_plugin.reconstruction.static import Reconstruction, reconstruct

__all__ = [
    "MKREM",
    "BowsherPrior",
    "DictionaryPrior",
    "GaussianBlur",
    "GaussianKernel",
    "GraphLaplacianPrior",
    "HybridKernel",
    "IdentityKernel",
    "ImageGrid",
    "InputError",
    "ListModeProjector",
    "PolynomialKernel",
    "Prior",
    "Projector",
    "QuadraticPrior",
    "Reconstruction",
    "RelativeDifferencePrior",
    "Scale",
    "Scanner",
    "Settings",
    "SinogramLayout",
    "SinogramProjector",
    "TimeOfFlight",
    "enhance",
    "reconstruct",
    "reconstruct_frames",
]

__getattr__ = lazy_attributes(
    __name__,
    {
        "algorithms": ["MKREM"],
        "errors": ["InputError"],
        "geometry": ["ImageGrid", "Scanner", "SinogramLayout", "TimeOfFlight"],
        "kernels": ["GaussianKernel", "HybridKernel", "IdentityKernel", "PolynomialKernel"],
        "priors": [
            "BowsherPrior",
            "DictionaryPrior",
            "GraphLaplacianPrior",
            "Prior",
            "QuadraticPrior",
            "RelativeDifferencePrior",
        ],
        "projectors": ["GaussianBlur", "ListModeProjector", "Projector", "SinogramProjector"],
        "reconstruction.enhancement": ["enhance"],
        "reconstruction.dynamic": ["reconstruct_frames"],
        "reconstruction.settings": ["Scale", "Settings"],
        "reconstruction.static": ["Reconstruction", "reconstruct"],
    },
)
