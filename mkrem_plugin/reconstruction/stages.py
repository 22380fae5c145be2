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
from mkrem_plugin.reconstruction.refinement import Modulated, NearOne, factor_kernel
from mkrem_plugin.reconstruction.settings import Chosen, Settings
from mkrem_plugin.reconstruction.spot_search import SpotSearch
from mkrem_plugin.reconstruction.spots import Spot, overlay, with_spots

_SEARCH_ROUNDS = 3
_LEAST_UPDATES = 24  # with fewer, the whole image is so far off that no spot stands out
_SLACK = 1e-3  # of log-likelihood for each count
_SETTLED_GROWTH = 1.12


@dataclass(frozen=True)
class Solution:
    image: Array
    coefficients: Array
    pet_only: Array | None = None


def solve(problem: Problem, settings: Chosen, own_priors: Sequence[Prior], monitor: Monitor) -> Solution:
    problem = problem.weighted(settings.guide_weights)
    stages = _Stages(problem, settings, [*named_priors(settings.priors, problem), *own_priors], monitor)
    stages.fit_template([])
    stages.refine([])
    if not settings.pet_only:
        return Solution(stages.tissue, stages.coefficients)
    if (settings.iterations + (settings.refinement_iterations or 0)) * settings.subsets < _LEAST_UPDATES:
        monitor.warn(
            "so few iterations may erase a lesion that only the PET shows. Use the default number to keep it."
        )
    plain = Solution(stages.tissue, stages.coefficients, np.zeros_like(stages.tissue))
    spots = _find_spots(stages, problem, settings.seed) if problem.level > 0 else []
    image = with_spots(stages.tissue, spots) * problem.support
    # Spots are sized by an approximation. The counts have the last word.
    if (
        spots
        and not problem.likelihood(image)
        < problem.likelihood(plain.image) + _SLACK * problem.likelihood.trues
    ):
        monitor.warn(
            "the PET-only component did not fit the counts and was left out, so lesions may be missing"
        )
        return plain
    signs = [spot.peak.sign for spot in spots if spot.peak.is_likely]
    log.info(
        "PET-only spots, which the guide does not explain: %d hot, %d cold", signs.count(1), signs.count(-1)
    )
    return Solution(image, stages.coefficients, image - stages.tissue)


class _Stages:
    """The main stage makes the `template`, and the refinement the `tissue`. Both can run again around spots."""

    coefficients: Array
    template: Array
    tissue: Array

    def __init__(self, problem: Problem, settings: Chosen, priors: Sequence[Prior], monitor: Monitor) -> None:
        self._problem, self._settings, self._priors, self._monitor = problem, settings, priors, monitor

    def fit_template(self, spots: Sequence[Spot], label: str = "") -> None:
        settings, start = self._settings, self.coefficients if spots else None
        main = main_stage(self._around(spots), self._problem, settings, self._priors, start)
        iterations = math.ceil(settings.iterations / 2) if spots else settings.iterations
        self._monitor.run(settings.method.upper() + label, main, iterations)
        self.template = self.tissue = main.activity
        self.coefficients = main.state()["coefficients"]

    def refine(self, spots: Sequence[Spot], label: str = "") -> None:
        if self._settings.refinement_iterations:
            second = refinement(self._around(spots), self._problem, self._settings, self.template)
            self._monitor.run("Refinement" + label, second, self._settings.refinement_iterations)
            self.tissue = second.activity

    def _around(self, spots: Sequence[Spot]) -> Likelihood:
        likelihood = self._problem.likelihood
        return likelihood.overlaid(*overlay(spots, likelihood.shape)) if spots else likelihood


def _find_spots(stages: _Stages, problem: Problem, seed: int) -> list[Spot]:
    """The tissue has taken up part of each spot. Fitted again around them, it gives that back."""
    search = SpotSearch(problem, stages.tissue, np.random.default_rng(seed))
    spots: list[Spot] = []
    is_growing = False
    for turn in range(1, _SEARCH_ROUNDS + 1):
        peaks = search.peaks(with_spots(stages.template, spots), with_spots(stages.tissue, spots))
        if peaks:  # sized against the template, as the refinement takes up more of a large spot
            spots = search.sizing.sized(stages.template, spots, peaks)
        # A turn is costly, so later ones need a stronger cause.
        if not (is_growing or any(peak.is_likely if turn == 1 else peak.is_clearly_hot for peak in peaks)):
            break
        before, label = _clearly_hot_activity(spots), f" around spots ({turn})"
        stages.fit_template(spots, label)
        spots = search.sizing.sized(stages.template, spots)
        stages.refine(spots, label)
        is_growing = _clearly_hot_activity(spots) > _SETTLED_GROWTH * before
    return search.sizing.sized(stages.tissue, spots) if spots else []


def _clearly_hot_activity(spots: Sequence[Spot]) -> float:
    return sum(float(spot.added.sum()) for spot in spots if spot.peak.is_clearly_hot)


def main_stage(
    likelihood: Likelihood,
    problem: Problem,
    settings: Chosen,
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


def refinement(likelihood: Likelihood, problem: Problem, settings: Chosen, template: Array) -> MKREM:
    kernel = Modulated(template + 1e-4 * problem.level, factor_kernel(settings.refinement_scales, problem))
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
