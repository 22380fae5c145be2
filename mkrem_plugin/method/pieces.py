"""Kernels and priors that take their strength from the scan, and the EM loop that a method makes of them.

A prior's `beta` is a dimensionless weight times the mean sensitivity in the body, over the mean activity there. The
relative difference prior, which grows only in proportion to the image, takes the mean sensitivity alone.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mkrem_plugin import priors
from mkrem_plugin.arrays import Array
from mkrem_plugin.em import MKREM
from mkrem_plugin.errors import InputError
from mkrem_plugin.kernels.guided import KernelLike
from mkrem_plugin.likelihood import Likelihood
from mkrem_plugin.method.methods import METHODS, Constants
from mkrem_plugin.method.problem import Problem
from mkrem_plugin.method.settings import CompleteSettings
from mkrem_plugin.priors.protocol import Prior

GUIDED_PRIORS = ("dictionary", "graph", "bowsher")


def em_loop(
    likelihood: Likelihood,
    problem: Problem,
    settings: CompleteSettings,
    priors: Sequence[Prior],
    start: Array | None = None,
) -> MKREM:
    return MKREM(
        likelihood,
        kernel=kernel_of(problem, settings),
        priors=priors,
        update=settings.update,
        momentum=settings.momentum,
        initial=start,
    )


def kernel_of(problem: Problem, settings: CompleteSettings) -> KernelLike | None:
    method = METHODS[settings.method]
    options = {name: getattr(settings, name) for name in method.kernel_settings}
    return method.kernel and method.kernel(problem, **options)


def named_priors(weights: Mapping[str, float], problem: Problem) -> list[Prior]:
    if problem.mean_activity == 0:
        return []
    return [_build(key, weight, problem) for key, weight in weights.items() if weight > 0]


def _build(key: str, weight: float, problem: Problem) -> Prior:
    name, _, domain = key.partition("@")
    if name in GUIDED_PRIORS and not problem.guides:
        raise InputError(f"the {name} prior needs a guide; quadratic and rdp need none")
    options: dict[str, Any] = {"support": problem.support, **({"acts_on": domain} if domain else {})}
    beta = weight * problem.sensitivity / problem.mean_activity
    if name == "quadratic":
        return priors.QuadraticPrior(beta=beta, voxel_size=problem.voxel_size, **options)
    if name == "rdp":
        options.update(voxel_size=problem.voxel_size, epsilon=Constants.rdp_epsilon * problem.mean_activity)
        return priors.RelativeDifferencePrior(beta=beta * problem.mean_activity, **options)
    if name == "bowsher":
        return priors.BowsherPrior(problem.guides, beta=beta, **options)
    if key not in problem.built:
        problem.built[key] = (
            priors.DictionaryPrior(problem.guides, staggered=problem.is_volume, **options)
            if name == "dictionary"
            else priors.GraphLaplacianPrior(problem.guides, voxel_size=problem.voxel_size, **options)
        )
    prior = problem.built[key].with_beta(beta)
    return _HeldCodes(prior) if name == "dictionary" else prior


class _HeldCodes:
    """A dictionary prior whose patches are coded only when its value is asked for, which is once an iteration.

    Between those, it is the quadratic that touches the prior there and lies above it elsewhere.
    """

    def __init__(self, prior: "priors.DictionaryPrior") -> None:
        self._prior, self.acts_on, self.curvature = prior, prior.acts_on, prior.curvature

    def __call__(self, x: Array, /) -> float:
        self._point, self._gradient = x, self._prior.gradient(x)
        return 0.5 * float(np.sum(x * self._gradient, dtype=np.float64))

    def gradient(self, x: Array, /) -> Array:
        return np.asarray(self._gradient + self._prior.beta * (x - self._point))
