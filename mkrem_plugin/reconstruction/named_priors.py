"""Priors by name, with dimensionless weights."""

from collections.abc import Mapping
from typing import Any

from mkrem_plugin import priors
from mkrem_plugin.errors import InputError
from mkrem_plugin.priors.protocol import Prior
from mkrem_plugin.reconstruction.problem import Problem

GUIDED_PRIORS = ("dictionary", "graph", "bowsher")
_RDP_EPSILON = 0.01  # of the level


def named_priors(weights: Mapping[str, float], problem: Problem) -> list[Prior]:
    """`beta` is the weight times mean sensitivity over mean activity; for RDP, times mean sensitivity alone."""
    if problem.level == 0:
        return []
    return [_build(key, weight, problem) for key, weight in weights.items() if weight > 0]


def _build(key: str, weight: float, problem: Problem) -> Prior:
    name, _, domain = key.partition("@")
    if name in GUIDED_PRIORS and not problem.guides:
        raise InputError(f"the {name} prior needs a guide; quadratic and rdp need none")
    options: dict[str, Any] = {"support": problem.support, **({"acts_on": domain} if domain else {})}
    beta = weight * problem.sensitivity / problem.level
    if name == "quadratic":
        return priors.QuadraticPrior(beta=beta, voxel_size=problem.voxel_size, **options)
    if name == "rdp":
        options.update(voxel_size=problem.voxel_size, epsilon=_RDP_EPSILON * problem.level)
        return priors.RelativeDifferencePrior(beta=beta * problem.level, **options)
    if name == "bowsher":
        return priors.BowsherPrior(problem.guides, beta=beta, **options)
    if key not in problem.built:
        problem.built[key] = (
            priors.DictionaryPrior(problem.guides, staggered=problem.is_volume, **options)
            if name == "dictionary"
            else priors.GraphLaplacianPrior(problem.guides, voxel_size=problem.voxel_size, **options)
        )
    return problem.built[key].with_beta(beta)
