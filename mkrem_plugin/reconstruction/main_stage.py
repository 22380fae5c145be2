"""The stage that every method has, and what the stages give back."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from mkrem_plugin.algorithms import MKREM
from mkrem_plugin.arrays import Array
from mkrem_plugin.model.likelihood import Likelihood
from mkrem_plugin.priors.protocol import Prior
from mkrem_plugin.reconstruction.methods import METHODS
from mkrem_plugin.reconstruction.problem import Problem
from mkrem_plugin.reconstruction.settings import CompleteSettings


@dataclass(frozen=True)
class Solution:
    """`refit` gives the image for other counts in the same bins."""

    image: Array
    coefficients: Array
    refit: Callable[[Likelihood], Array]
    pet_only: Array | None = None
    significance: Array | None = None
    guidance: float | None = None


def main_stage(
    likelihood: Likelihood,
    problem: Problem,
    settings: CompleteSettings,
    priors: Sequence[Prior],
    start: Array | None = None,
) -> MKREM:
    build_kernel = METHODS[settings.method].kernel
    return MKREM(
        likelihood,
        kernel=build_kernel(problem, settings) if build_kernel else None,
        priors=priors,
        update=settings.update,
        momentum=settings.momentum,
        initial=start,
    )
