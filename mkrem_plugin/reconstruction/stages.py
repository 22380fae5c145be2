"""From complete settings to an image: the main stage, its refinement, and the PET-only component."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mkrem_plugin.algorithms import MKREM
from mkrem_plugin.algorithms.likelihood import Likelihood
from mkrem_plugin.arrays import Array
from mkrem_plugin.kernels import GaussianKernel, HybridKernel, KernelProduct
from mkrem_plugin.priors.protocol import Prior
from mkrem_plugin.reconstruction.defaults import UNGUIDED_METHODS
from mkrem_plugin.reconstruction.monitor import Monitor, log
from mkrem_plugin.reconstruction.named_priors import named_priors
from mkrem_plugin.reconstruction.problem import Problem
from mkrem_plugin.reconstruction.refinement import NearOne, Weighting, factor_kernel
from mkrem_plugin.reconstruction.settings import Settings
from mkrem_plugin.reconstruction.spot_search import SpotSearch
from mkrem_plugin.reconstruction.spots import Spot, overlay, with_spots

_SEARCH_ROUNDS = 3


@dataclass(frozen=True)
class Solution:
    image: Array
    coefficients: Array
    pet_only: Array | None = None


def solve(problem: Problem, settings: Any, own_priors: Sequence[Prior], monitor: Monitor) -> Solution:
    """`settings` must be complete."""
    problem = problem.weighted(settings.guide_weights)
    priors = [*named_priors(settings.priors, problem), *own_priors]

    def fit(likelihood: Likelihood, label: str = "", start: Array | None = None) -> Solution:
        main = main_stage(likelihood, problem, settings, priors, start)
        iterations = settings.iterations if start is None else math.ceil(settings.iterations / 2)
        monitor.run(settings.method.upper() + label, main, iterations)
        last = main
        if settings.refinement_iterations:
            last = refinement(likelihood, problem, settings, main.activity)
            monitor.run("Refinement" + label, last, settings.refinement_iterations)
        return Solution(last.activity, main.state()["coefficients"])

    tissue = fit(problem.likelihood)
    if not settings.pet_only:
        return tissue
    if problem.level == 0:
        return Solution(tissue.image, tissue.coefficients, np.zeros_like(tissue.image))
    search = SpotSearch(problem, tissue.image, np.random.default_rng(settings.seed))
    spots: list[Spot] = []
    for turn in range(1, _SEARCH_ROUNDS + 1):
        found = search.find(with_spots(tissue.image, spots))
        spots += found
        if not any(spot.is_likely for spot in found):
            break
        # The tissue took up part of each spot. Fitted again around them, it gives that back.
        around = problem.likelihood.overlaid(*overlay(spots, tissue.image.shape))
        tissue = fit(around, f" around spots ({turn})", tissue.coefficients)
        spots = search.refitted(tissue.image, spots)
    log.info("PET-only spots: %d", sum(spot.is_likely for spot in spots))
    image = with_spots(tissue.image, spots) * problem.support
    return Solution(image, tissue.coefficients, image - tissue.image)


def main_stage(
    likelihood: Likelihood,
    problem: Problem,
    settings: Any,
    priors: Sequence[Prior],
    start: Array | None = None,
) -> MKREM:
    return MKREM(
        likelihood,
        kernel=_kernel(problem, settings),
        priors=priors,
        update=settings.update,
        momentum=settings.momentum,
        initial=start,
    )


def refinement(likelihood: Likelihood, problem: Problem, settings: Any, template: Array) -> MKREM:
    kernel = Weighting(template + 1e-4 * problem.level) @ factor_kernel(settings.refinement_scales, problem)
    priors = [NearOne(settings.refinement_weight, problem.support)]
    return MKREM(likelihood, kernel=kernel, priors=priors, momentum=True, initial=1.0)


def _kernel(problem: Problem, settings: Settings) -> Any:
    if settings.method in UNGUIDED_METHODS:
        return None
    options: dict[str, Any] = {"window": settings.window, "sigma": settings.sigma, "support": problem.support}
    if settings.method == "hkem":
        options.update(pet_sigma=settings.pet_sigma, freeze_after=settings.freeze_after)
        return HybridKernel(problem.guides, **options)
    return KernelProduct([GaussianKernel(problem.guides, **options)] * (settings.depth or 1))
