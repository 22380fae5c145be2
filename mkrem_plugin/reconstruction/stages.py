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

    def around(spots: Sequence[Spot]) -> Likelihood:
        return (
            problem.likelihood.overlaid(*overlay(spots, problem.body.shape)) if spots else problem.likelihood
        )

    def first_stage(spots: Sequence[Spot], label: str, start: Array | None) -> tuple[Array, Array]:
        main = main_stage(around(spots), problem, settings, priors, start)
        iterations = settings.iterations if start is None else math.ceil(settings.iterations / 2)
        monitor.run(settings.method.upper() + label, main, iterations)
        return main.activity, main.state()["coefficients"]

    def second_stage(spots: Sequence[Spot], label: str, template: Array) -> Array:
        if not settings.refinement_iterations:
            return template
        second = refinement(around(spots), problem, settings, template)
        monitor.run("Refinement" + label, second, settings.refinement_iterations)
        return second.activity

    template, coefficients = first_stage([], "", None)
    tissue = second_stage([], "", template)
    if not settings.pet_only or problem.level == 0:
        return Solution(tissue, coefficients, np.zeros_like(tissue) if settings.pet_only else None)
    search = SpotSearch(problem, tissue, np.random.default_rng(settings.seed))
    spots: list[Spot] = []
    for turn in range(1, _SEARCH_ROUNDS + 1):
        peaks = search.peaks(with_spots(template, spots), with_spots(tissue, spots))
        if peaks:  # sized against the template, as the refinement takes up more of a large spot
            spots = search.sizing.sized(template, spots, peaks)
        # The tissue took up part of each spot. Fitting it again is costly, so later turns need a stronger cause.
        if not any(peak.is_likely if turn == 1 else peak.is_clearly_hot for peak in peaks):
            break
        label = f" around spots ({turn})"
        template, coefficients = first_stage(spots, label, coefficients)
        spots = search.sizing.sized(template, spots)
        tissue = second_stage(spots, label, template)
    if spots:
        spots = search.sizing.sized(tissue, spots)
    log.info("PET-only spots: %d", sum(spot.peak.is_likely for spot in spots))
    image = with_spots(tissue, spots) * problem.support
    return Solution(image, coefficients, image - tissue)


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
