"""The changes that tuning tries, in the order of what they can gain."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

from mkrem_plugin.reconstruction.methods import METHODS, unguided_priors
from mkrem_plugin.reconstruction.problem import Problem
from mkrem_plugin.reconstruction.settings import CompleteSettings


@dataclass(frozen=True)
class Candidate:
    """`changes` gives the settings to replace, or none where the change has no meaning.

    It must win by `significance` standard errors, if that is not the usual number.
    """

    name: str
    changes: Callable[[CompleteSettings], dict[str, Any]]
    repeats: int = 1
    significance: float | None = None


def candidates(default: CompleteSettings, problem: Problem) -> Iterator[list[Candidate]]:
    """Lists of alternatives: the first that helps ends its list."""
    guides, method, constants = range(len(problem.guides)), METHODS[default.method], problem.constants
    # These come first, or else one useless guide would have all of them weakened.
    yield from ([_without_guide(index)] for index in guides if len(guides) > 1)
    if method.models_uptake:
        yield [Candidate("no guidance", lambda _: {"guide_weights": (0.0,) * len(guides)})]
        yield [
            _scaled("stronger priors", "smoothing", 1.5, 3),
            _scaled("weaker priors", "smoothing", 1 / 1.5, 3),
        ]
    if method.kernel or "bowsher" in default.priors:
        yield [
            Candidate(
                "little guidance", lambda _: _weakly_guided(default, problem, constants.little_guidance)
            )
        ]
        yield [Candidate("no guidance", lambda _: _weakly_guided(default, problem, 0.0))]
    yield [_reweighted("stronger priors", 2.5), _reweighted("weaker priors", 0.4)]
    if "post_filter" in method.tuned:
        first = constants.first_filter_fwhm
        yield [Candidate("a wider filter", lambda s: {"post_filter": max(1.3 * s.post_filter, first)}, 5)]
    of_kernel = {
        "sigma": [_scaled("a wider sigma", "sigma", 2, 2), _scaled("a narrower sigma", "sigma", 0.5, 1)],
        "window": [_stepped("a larger window", "window", 2), _stepped("a smaller window", "window", -2)],
        "depth": [_stepped("a deeper kernel", "depth", 1), _stepped("a shallower kernel", "depth", -1)],
    }
    significance = constants.kernel_significance if default.priors else None
    for name in method.tuned:
        yield [replace(each, significance=significance) for each in of_kernel.get(name, [])]


def _weakly_guided(default: CompleteSettings, problem: Problem, weight: float) -> dict[str, Any]:
    changes: dict[str, Any] = {"guide_weights": (weight,) * len(problem.guides)}
    if default.priors:
        changes["priors"] = unguided_priors(problem)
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
