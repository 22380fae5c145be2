"""The methods that are the `MKREM` loop with some of its pieces: all but the default."""

from collections.abc import Sequence

from mkrem_plugin.algorithms import MKREM
from mkrem_plugin.arrays import Array
from mkrem_plugin.model.likelihood import Likelihood
from mkrem_plugin.priors.protocol import Prior
from mkrem_plugin.reconstruction.methods import METHODS
from mkrem_plugin.reconstruction.monitor import Monitor
from mkrem_plugin.reconstruction.problem import Problem, Solution
from mkrem_plugin.reconstruction.settings import CompleteSettings


def run_em(
    problem: Problem, settings: CompleteSettings, priors: Sequence[Prior], monitor: Monitor
) -> Solution:
    def refit(likelihood: Likelihood) -> Array:
        again = em_loop(likelihood, problem, settings, priors)
        again.run(settings.iterations)
        return again.activity

    loop = em_loop(problem.likelihood, problem, settings, priors)
    monitor.run(settings.method.upper(), loop, settings.iterations)
    return Solution(loop.activity, loop.state()["coefficients"], refit)


def em_loop(
    likelihood: Likelihood,
    problem: Problem,
    settings: CompleteSettings,
    priors: Sequence[Prior],
    start: Array | None = None,
) -> MKREM:
    build_kernel = METHODS[settings.method].kernel
    return MKREM(
        likelihood,
        kernel=build_kernel(problem, settings) if build_kernel else None,
        priors=priors,
        update=settings.update,
        momentum=settings.momentum,
        initial=start,
    )
