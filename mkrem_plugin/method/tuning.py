"""Settings chosen by cross-validation: fit four fifths of the counts, and score the likelihood of the rest.

The search starts from the defaults, and tries one change at a time in the order of what it can gain.
"""

import json
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from mkrem_plugin.arrays import Array
from mkrem_plugin.em import KernelEM
from mkrem_plugin.method.fit import UptakeFit, new_fit
from mkrem_plugin.method.methods import METHODS, Constants, default_weights
from mkrem_plugin.method.monitor import Monitor
from mkrem_plugin.method.pieces import em_loop, named_priors
from mkrem_plugin.method.problem import Problem
from mkrem_plugin.method.settings import CompleteSettings, Settings
from mkrem_plugin.projectors import GaussianBlur

_FITTED_FRACTION = 0.8  # of the counts; close to the whole, while the rest can still tell candidates apart
_BUDGET = 7.5  # times the iterations; a whole run does much else besides
_DETAIL_FWHM = 4.0  # mm; finer detail holds most of the error, and the likelihood hardly sees it
_SIGNIFICANCE = 2.0  # standard errors by which a candidate must win
_KERNEL_SIGNIFICANCE = 3.0  # beside priors the kernel shapes only fine detail, and narrow wins did harm
_LITTLE_GUIDANCE = 0.1  # of the guide's contrast; only its strongest edges are left
_FIRST_FILTER_FWHM = 4.0  # mm; about a scanner's resolution


@dataclass(frozen=True)
class Candidate:
    """A change that tuning tries, up to `repeats` times, and keeps if it wins by `significance` standard errors.

    `changes` gives the settings to replace, or none where the change has no meaning.
    """

    name: str
    changes: Callable[[CompleteSettings], dict[str, Any]]
    repeats: int = 1
    significance: float = _SIGNIFICANCE


def candidates(default: CompleteSettings, problem: Problem) -> Iterator[list[Candidate]]:
    """Lists of alternatives: the first that helps ends its list."""
    guides, method = range(len(problem.guides)), METHODS[default.method]
    # These come first, or else one useless guide would have all of them weakened.
    yield from ([_without_guide(index)] for index in guides if len(guides) > 1)
    if method.models_uptake:
        yield [Candidate("no guidance", lambda _: {"guide_weights": (0.0,) * len(guides)})]
        yield [
            _scaled("stronger priors", "smoothing", 1.5, 3),
            _scaled("weaker priors", "smoothing", 1 / 1.5, 3),
        ]
    if method.kernel or "bowsher" in default.priors:
        yield [Candidate("little guidance", lambda _: _weakly_guided(default, problem, _LITTLE_GUIDANCE))]
        yield [Candidate("no guidance", lambda _: _weakly_guided(default, problem, 0.0))]
    yield [_reweighted("stronger priors", 2.5), _reweighted("weaker priors", 0.4)]
    if "post_filter" in method.tuned:
        first = _FIRST_FILTER_FWHM
        yield [Candidate("a wider filter", lambda s: {"post_filter": max(1.3 * s.post_filter, first)}, 5)]
    of_kernel = {
        "sigma": [_scaled("a wider sigma", "sigma", 2, 2), _scaled("a narrower sigma", "sigma", 0.5, 1)],
        "window": [_stepped("a larger window", "window", 2), _stepped("a smaller window", "window", -2)],
        "depth": [_stepped("a deeper kernel", "depth", 1), _stepped("a shallower kernel", "depth", -1)],
    }
    significance = _KERNEL_SIGNIFICANCE if default.priors else _SIGNIFICANCE
    for name in method.tuned:
        yield [replace(each, significance=significance) for each in of_kernel.get(name, [])]


def _weakly_guided(default: CompleteSettings, problem: Problem, weight: float) -> dict[str, Any]:
    changes: dict[str, Any] = {"guide_weights": (weight,) * len(problem.guides)}
    if default.priors:
        changes["priors"] = default_weights(problem, "rdp")
    if default.window:
        changes.update(window=3, depth=1)
    return changes


def _without_guide(index: int) -> Candidate:
    def changes(settings: CompleteSettings) -> dict[str, Any]:
        weights = tuple(weight * (place != index) for place, weight in enumerate(settings.guide_weights))
        return {"guide_weights": weights} if any(weights) and weights != settings.guide_weights else {}

    return Candidate(f"without guide {index + 1}", changes)


def _reweighted(name: str, factor: float) -> Candidate:
    """Beside other priors the dictionary keeps its weight: it acts on detail that is too fine for the score."""

    def changes(settings: CompleteSettings) -> dict[str, Any]:
        keys = [key for key in settings.priors if not key.startswith("dictionary")] or settings.priors
        scaled = {key: factor * settings.priors[key] for key in keys}
        return {"priors": {**settings.priors, **scaled}} if scaled else {}

    return Candidate(name, changes, 3)


def _scaled(name: str, field: str, factor: float, repeats: int) -> Candidate:
    def changes(settings: CompleteSettings) -> dict[str, Any]:
        value = getattr(settings, field)
        if not value:
            return {}
        if isinstance(value, tuple):
            return {field: tuple(factor * width for width in value)} if any(settings.guide_weights) else {}
        return {field: factor * value}

    return Candidate(name, changes, repeats)


def _stepped(name: str, field: str, step: int) -> Candidate:
    def changes(settings: CompleteSettings) -> dict[str, Any]:
        value = getattr(settings, field) + step
        return {field: value} if value >= 1 else {}

    return Candidate(name, changes)


_STOPPING_POINTS = (0.25, 0.35, 0.5, 0.7, 1.0, 1.4, 2.0)  # times the present iterations
_SOLVED_ANEW = ("iterations", "window", "sigma", "depth", "priors", "pet_sigma", "guide_weights", "smoothing")

Tuning = tuple[CompleteSettings, list[dict[str, Any]]]


@dataclass(frozen=True)
class _Trial:
    settings: CompleteSettings
    score: float
    image: Array
    gradient: Array  # of the held-out log-likelihood
    unfiltered: Array
    coefficients: Array


def tune_settings(problem: Problem, default: CompleteSettings, fixed: Settings, monitor: Monitor) -> Tuning:
    """The best settings, in which what is set in `fixed` is left as it is, and a row for each candidate.

    A row has the candidate's name and score: the held-out negative log-likelihood, less the default's.
    """

    def search() -> dict[str, Array]:
        settings, rows = _Search(problem, default, fixed, monitor).run()
        text = json.dumps({"settings": settings.to_dict(), "rows": rows})
        return {"json": np.frombuffer(text.encode(), np.uint8)}

    saved = json.loads(monitor.remember("Tuning", search)["json"].tobytes())
    return cast(CompleteSettings, Settings.from_dict(saved["settings"])), saved["rows"]


class _Search:
    """A greedy search: it tries one change at a time, and keeps those that clearly predict better."""

    def __init__(
        self, problem: Problem, default: CompleteSettings, fixed: Settings, monitor: Monitor
    ) -> None:
        random = np.random.default_rng(default.seed)
        fitted, self._held_out = problem.likelihood.split(_FITTED_FRACTION, random)
        self._problem = replace(problem, likelihood=fitted)
        self._fixed, self._monitor = fixed.given(), monitor
        self._budget = math.ceil(_BUDGET * default.iterations)
        self._spent = 0
        start = None
        if default.priors:  # candidates carry on from the best, and must not win by those iterations alone
            start = self._solved(self._problem.weighted(default.guide_weights), default, None)[2]
        self._best = self._first = self._trial(default, None, start)
        self._rows = [{"candidate": "the defaults", "score": 0.0, "kept": True}]

    def run(self) -> Tuning:
        for alternatives in candidates(self._best.settings, self._problem):
            for candidate in alternatives:
                if self._follow(candidate):
                    break
        self._monitor.report("Tuning", self._budget, self._budget)
        last_kept = max(index for index, row in enumerate(self._rows) if row["kept"])
        rows = [{**row, "chosen": index == last_kept} for index, row in enumerate(self._rows)]
        return self._best.settings, rows

    def _follow(self, candidate: Candidate) -> bool:
        """Repeat a change for as long as it helps, and tell whether it did."""
        for step in range(candidate.repeats):
            changes = candidate.changes(self._best.settings)
            if not changes or self._fixed.keys() & changes.keys() or self._spent >= self._budget:
                return step > 0
            trial = self._trial(replace(self._best.settings, **changes), self._best, self._best.coefficients)
            kept = self._wins(trial, candidate.significance)
            self._rows.append(
                {"candidate": candidate.name, "score": trial.score - self._first.score, "kept": kept}
            )
            if not kept:
                return step > 0
            self._best = trial
        return True

    def _wins(self, trial: _Trial, significance: float) -> bool:
        """The likelihood hardly sees fine detail, which holds most of an image's error. So that must not lose."""
        best, change = self._best, trial.image - self._best.image
        # The variance of the difference of two scores is the information between the two images.
        variance = np.sum(change * (best.gradient - trial.gradient), dtype=float)
        blur = GaussianBlur(change.shape, self._problem.voxel_size, _DETAIL_FWHM)
        gain_in_detail = np.sum((change - blur(change)) * (best.gradient + trial.gradient), dtype=float)
        return bool(
            best.score - trial.score > significance * math.sqrt(max(variance, 0)) and gain_in_detail > 0
        )

    def _trial(self, settings: CompleteSettings, best: _Trial | None, start: Array | None) -> _Trial:
        problem = self._problem.weighted(settings.guide_weights)
        if best and all(getattr(settings, name) == getattr(best.settings, name) for name in _SOLVED_ANEW):
            unfiltered, coefficients = best.unfiltered, best.coefficients
        else:
            settings, unfiltered, coefficients = self._solved(problem, settings, start)
        image = self._filtered(unfiltered, settings)
        return _Trial(
            settings, self._score(image), image, -self._held_out.gradient(image), unfiltered, coefficients
        )

    def _solved(
        self, problem: Problem, settings: CompleteSettings, start: Array | None
    ) -> tuple[CompleteSettings, Array, Array]:
        factor = _FITTED_FRACTION**-Constants.count_exponent
        priors = named_priors({name: weight * factor for name, weight in settings.priors.items()}, problem)
        if METHODS[settings.method].models_uptake:
            image = self._run(new_fit(problem, settings, priors), settings.iterations)
            return settings, image, image
        # With priors the minimum does not depend on the start, so start close by.
        if priors and start is not None:
            main = em_loop(problem.likelihood, problem, settings, priors, start)
            return settings, self._run(main, math.ceil(settings.iterations / 2)), main.state()["coefficients"]
        main = em_loop(problem.likelihood, problem, settings, priors)
        points = (1.0,) if priors or "iterations" in self._fixed else _STOPPING_POINTS
        lowest, stopped = math.inf, (settings, main.activity, main.state()["coefficients"])
        for iterations in sorted({math.ceil(point * settings.iterations) for point in points}):
            image = self._run(main, iterations - main.iteration)
            score = self._score(self._filtered(image, settings))
            if score >= lowest:
                break
            lowest, stopped = (
                score,
                (replace(settings, iterations=iterations), image, main.state()["coefficients"]),
            )
        return stopped

    def _run(self, algorithm: KernelEM | UptakeFit, iterations: int) -> Array:
        self._monitor.report("Tuning", min(self._spent, self._budget - 1), self._budget)
        self._spent += iterations
        algorithm.run(iterations)
        return algorithm.activity

    def _filtered(self, image: Array, settings: CompleteSettings) -> Array:
        if not settings.post_filter:
            return image
        return np.asarray(GaussianBlur(image.shape, self._problem.voxel_size, settings.post_filter)(image))

    def _score(self, image: Array) -> float:
        # Lines that expect nothing are left out of the likelihood. The floor makes them count for all candidates.
        return self._held_out(image + np.float32(1e-4 * self._problem.mean_activity))
