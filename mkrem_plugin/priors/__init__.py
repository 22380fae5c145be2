"""Penalties on the image or on the coefficients."""

from mkrem_plugin.priors.dictionary import DictionaryPrior
from mkrem_plugin.priors.graph import GraphLaplacianPrior
from mkrem_plugin.priors.neighbours import BowsherPrior, QuadraticPrior, RelativeDifferencePrior
from mkrem_plugin.priors.protocol import Prior

__all__ = [
    "BowsherPrior",
    "DictionaryPrior",
    "GraphLaplacianPrior",
    "Prior",
    "QuadraticPrior",
    "RelativeDifferencePrior",
]
