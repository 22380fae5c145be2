"""The changes that tuning tries, in the order of what they can gain."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

from mkrem_plugin.reconstruction.defaults import UNGUIDED_METHODS, unguided_prior
from mkrem_plugin.reconstruction.problem import Problem
from mkrem_plugin.reconstruction.settings import Chosen, Scale

_LITTLE_GUIDANCE = 0.1
_NEW_SCALE_WEIGHT = 0.4
_FIRST_FILTER_MM = 4.0


@dataclass(frozen=True)
class Move:
    """`changes` gives the settings to replace, or none where the move has no meaning.

    It must win by `significance` standard errors.
    """

    name: str
    changes: Callable[[Chosen], dict[str, Any]]
    repeats: int = 1
    significance: float = 2.0


def moves(default: Chosen, problem: Problem) -> Iterator[list[Move]]:
    """Lists of alternatives: the first that helps ends its list."""
    guides = range(len(problem.guides))
    if default.method not in UNGUIDED_METHODS or "bowsher" in default.priors:
        yield [Move("little guidance", lambda _: _weakly_guided(default, problem, _LITTLE_GUIDANCE))]
        yield [Move("no guidance", lambda _: _weakly_guided(default, problem, 0.0))]
    if len(guides) > 1:
        yield from ([_without_guide(index)] for index in guides)
    yield [_reweighted("stronger priors", 2.5), _reweighted("weaker priors", 0.4)]
    if default.method in ("osem", "mlem"):
        yield [
            Move("a wider filter", lambda s: {"post_filter": max(1.3 * s.post_filter, _FIRST_FILTER_MM)}, 5)
        ]
    if default.refinement_iterations:
        yield [
            _scaled("a freer factor", "refinement_weight", 0.25, 2),
            _scaled("a stiffer factor", "refinement_weight", 4, 2),
        ]
        yield from ([move] for move in _new_scales(default.refinement_scales[0]))
        yield [_scaled("a shorter refinement", "refinement_iterations", 0.5, 1)]
    for alternatives in _kernel_moves(default):
        # With priors the kernel shapes only fine detail, which the score hardly sees. Narrow wins did harm.
        yield [replace(move, significance=3.0) for move in alternatives] if default.priors else alternatives


def _kernel_moves(default: Chosen) -> Iterator[list[Move]]:
    if default.method not in UNGUIDED_METHODS:
        yield [_scaled("a wider sigma", "sigma", 2, 2), _scaled("a narrower sigma", "sigma", 0.5, 1)]
        yield [_stepped("a larger window", "window", 2), _stepped("a smaller window", "window", -2)]
    if default.method == "mkrem":
        yield [_stepped("a deeper kernel", "depth", 1), _stepped("a shallower kernel", "depth", -1)]


def _weakly_guided(default: Chosen, problem: Problem, weight: float) -> dict[str, Any]:
    changes: dict[str, Any] = {"guide_weights": (weight,) * len(problem.guides)}
    if default.priors:
        changes["priors"] = unguided_prior(problem)
    if default.window:
        changes.update(window=3, depth=1)
    if default.refinement_iterations:
        changes["refinement_iterations"] = 0
    return changes


def _without_guide(index: int) -> Move:
    def changes(settings: Chosen) -> dict[str, Any]:
        weights = tuple(weight * (place != index) for place, weight in enumerate(settings.guide_weights))
        return {"guide_weights": weights} if any(weights) and weights != settings.guide_weights else {}

    return Move(f"without guide {index + 1}", changes)


def _new_scales(first: Scale) -> Iterator[Move]:
    """Kernels to add to the refinement's sum: finer, unguided, and of each guide alone."""
    scales = {
        "a finer kernel": replace(first, radius=0.45 * first.radius),
        "an unguided kernel": replace(first, radius=0.3 * first.radius, sigma=(None,) * len(first.sigma)),
    }
    for index in range(len(first.sigma) if len(first.sigma) > 1 else 0):
        alone = tuple(width if place == index else None for place, width in enumerate(first.sigma))
        scales[f"a kernel of guide {index + 1} alone"] = replace(first, sigma=alone)
    for name, scale in scales.items():
        yield Move(f"more of {name}", _adding(scale), 2)


def _adding(scale: Scale) -> Callable[[Chosen], dict[str, Any]]:
    def changes(settings: Chosen) -> dict[str, Any]:
        weights = {
            (each.radius, each.sigma): each.weight * (1 - _NEW_SCALE_WEIGHT)
            for each in settings.refinement_scales
        }
        key = scale.radius, scale.sigma
        weights[key] = weights.get(key, 0) + _NEW_SCALE_WEIGHT
        scales = tuple(
            Scale(weight=weight, radius=radius, sigma=sigma) for (radius, sigma), weight in weights.items()
        )
        return {"refinement_scales": scales} if settings.refinement_iterations else {}

    return changes


def _reweighted(name: str, factor: float) -> Move:
    """Beside other priors the dictionary keeps its weight: it acts on detail that is too fine for the score."""

    def changes(settings: Chosen) -> dict[str, Any]:
        keys = [key for key in settings.priors if not key.startswith("dictionary")] or settings.priors
        return (
            {"priors": settings.priors | {key: factor * settings.priors[key] for key in keys}} if keys else {}
        )

    return Move(name, changes, 3)


def _scaled(name: str, field: str, factor: float, repeats: int) -> Move:
    def changes(settings: Chosen) -> dict[str, Any]:
        value = getattr(settings, field)
        if not value or (field.startswith("refinement") and not settings.refinement_iterations):
            return {}
        if isinstance(value, tuple):
            return {field: tuple(factor * width for width in value)} if any(settings.guide_weights) else {}
        return {field: max(round(factor * value), 1) if isinstance(value, int) else factor * value}

    return Move(name, changes, repeats)


def _stepped(name: str, field: str, step: int) -> Move:
    def changes(settings: Chosen) -> dict[str, Any]:
        value = getattr(settings, field) + step
        return {field: value} if value >= 1 else {}

    return Move(name, changes)
