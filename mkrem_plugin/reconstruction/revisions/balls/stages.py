"""The stages of revision 1: the main stage, a refinement by a wide kernel, and a search for balls."""

import copy
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from mkrem_plugin.algorithms import MKREM
from mkrem_plugin.arrays import Array
from mkrem_plugin.model.likelihood import Likelihood
from mkrem_plugin.priors.protocol import Prior
from mkrem_plugin.reconstruction.main_stage import Solution, main_stage
from mkrem_plugin.reconstruction.monitor import Monitor, log
from mkrem_plugin.reconstruction.named_priors import named_priors
from mkrem_plugin.reconstruction.problem import Problem
from mkrem_plugin.reconstruction.revisions.balls.spot_search import SpotSearch
from mkrem_plugin.reconstruction.revisions.balls.spots import Spot, overlay, with_spots
from mkrem_plugin.reconstruction.revisions.first import BallSearch
from mkrem_plugin.reconstruction.revisions.modulation import Modulated, NearOne, factor_kernel
from mkrem_plugin.reconstruction.settings import CompleteSettings


def solve(
    problem: Problem, settings: CompleteSettings, own_priors: Sequence[Prior], monitor: Monitor
) -> Solution:
    problem = problem.weighted(settings.guide_weights)
    stages = _Stages(problem, settings, [*named_priors(settings.priors, problem), *own_priors], monitor)
    stages.fit_template([])
    stages.refine([])
    if not settings.pet_only:
        return Solution(stages.tissue, stages.coefficients, partial(stages.refit, []))
    updates = (settings.iterations + (settings.refinement_iterations or 0)) * settings.subsets
    if updates < BallSearch.least_updates:
        monitor.warn(
            "so few iterations may erase a lesion that only the PET shows. Use the default number to keep it."
        )
    plain = Solution(
        stages.tissue, stages.coefficients, partial(stages.refit, []), np.zeros_like(stages.tissue)
    )
    spots = _find_spots(stages, problem, settings.seed) if problem.mean_activity > 0 else []
    image = with_spots(stages.tissue, spots) * problem.support
    # Spots are sized by an approximation. The counts have the last word.
    slack = BallSearch.likelihood_slack * problem.likelihood.trues
    if spots and not problem.likelihood(image) < problem.likelihood(plain.image) + slack:
        monitor.warn(
            "the PET-only component did not fit the counts and was left out, so lesions may be missing"
        )
        return plain
    signs = [spot.peak.sign for spot in spots if spot.peak.is_likely]
    log.info(
        "PET-only spots, which the guide does not explain: %d hot, %d cold", signs.count(1), signs.count(-1)
    )
    return Solution(image, stages.coefficients, partial(stages.refit, spots), image - stages.tissue)


class _Stages:
    """The main stage makes the `template`, and the refinement the `tissue`. Both can run again around spots."""

    coefficients: Array
    template: Array
    tissue: Array

    def __init__(
        self, problem: Problem, settings: CompleteSettings, priors: Sequence[Prior], monitor: Monitor
    ) -> None:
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

    def refit(self, spots: Sequence[Spot], likelihood: Likelihood) -> Array:
        """The stages again, around the same spots."""
        other = copy.copy(self)
        other._problem, other._monitor = replace(self._problem, likelihood=likelihood), Monitor()
        other.fit_template(spots)
        other.refine(spots)
        return with_spots(other.tissue, spots) * self._problem.support if spots else other.tissue

    def _around(self, spots: Sequence[Spot]) -> Likelihood:
        likelihood = self._problem.likelihood
        return likelihood.overlaid(*overlay(spots, likelihood.shape)) if spots else likelihood


def _find_spots(stages: _Stages, problem: Problem, seed: int) -> list[Spot]:
    """The tissue has taken up part of each spot. Fitted again around them, it gives that back."""
    search = SpotSearch(problem, stages.tissue, np.random.default_rng(seed))
    spots: list[Spot] = []
    is_growing = False
    for turn in range(1, BallSearch.rounds + 1):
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
        is_growing = _clearly_hot_activity(spots) > BallSearch.settled_growth * before
    return search.sizing.sized(stages.tissue, spots) if spots else []


def _clearly_hot_activity(spots: Sequence[Spot]) -> float:
    return sum(float(spot.added.sum()) for spot in spots if spot.peak.is_clearly_hot)


def refinement(
    likelihood: Likelihood, problem: Problem, settings: CompleteSettings, template: Array
) -> MKREM:
    assert settings.refinement_scales is not None
    kernel = Modulated(
        template + 1e-4 * problem.mean_activity, factor_kernel(settings.refinement_scales, problem)
    )
    priors = [NearOne(settings.refinement_weight or 0.0, problem.support)]
    return MKREM(likelihood, kernel=kernel, priors=priors, momentum=True, initial=1.0)
