"""From complete settings to an image."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from mkrem_plugin.algorithms import MKREM
from mkrem_plugin.arrays import Array
from mkrem_plugin.kernels import GaussianKernel, KernelProduct
from mkrem_plugin.kernels.hybrid import HybridKernel
from mkrem_plugin.priors.protocol import Prior
from mkrem_plugin.reconstruction.defaults import UNGUIDED_METHODS
from mkrem_plugin.reconstruction.monitor import Monitor
from mkrem_plugin.reconstruction.named_priors import named_priors
from mkrem_plugin.reconstruction.problem import Problem
from mkrem_plugin.reconstruction.refinement import NearOne, Weighting, factor_kernel
from mkrem_plugin.reconstruction.settings import Settings


@dataclass(frozen=True)
class Solution:
    image: Array
    coefficients: Array
    pet_only: Array | None = None


def solve(problem: Problem, settings: Any, own_priors: Sequence[Prior], monitor: Monitor) -> Solution:
    main = main_stage(problem, settings, own_priors)
    monitor.run(settings.method.upper(), main, settings.iterations)
    coefficients = main.state()["coefficients"]
    if not settings.refinement_iterations:
        return Solution(main.activity, coefficients)
    kernel = Weighting(main.activity + 0.01 * problem.level) @ factor_kernel(
        settings.refinement_scales, problem
    )
    priors = [NearOne(settings.refinement_weight, problem.support)]
    second = MKREM(problem.likelihood, kernel=kernel, priors=priors, momentum=True, initial=1.0)
    monitor.run("Refinement", second, settings.refinement_iterations)
    return Solution(second.activity, coefficients, 0 * second.activity if settings.pet_only else None)


def main_stage(problem: Problem, settings: Any, own_priors: Sequence[Prior] = ()) -> MKREM:
    return MKREM(
        problem.likelihood,
        kernel=_kernel(problem, settings),
        priors=[*named_priors(settings.priors, problem), *own_priors],
        update=settings.update,
        momentum=settings.momentum,
    )


def _kernel(problem: Problem, settings: Settings) -> Any:
    if settings.method in UNGUIDED_METHODS:
        return None
    options: dict[str, Any] = {"window": settings.window, "sigma": settings.sigma, "support": problem.support}
    if settings.method == "hkem":
        return HybridKernel(
            problem.guides, pet_sigma=settings.pet_sigma or 0, freeze_after=settings.freeze_after, **options
        )
    return KernelProduct([GaussianKernel(problem.guides, **options)] * (settings.depth or 1))
