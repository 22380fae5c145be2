"""Settings that follow from the data and the method."""

from dataclasses import replace
from typing import cast

from mkrem_plugin.arrays import ArrayLike
from mkrem_plugin.errors import InputError
from mkrem_plugin.model.scan import Scan
from mkrem_plugin.reconstruction.constants import Constants
from mkrem_plugin.reconstruction.methods import METHODS, Method, methods_that
from mkrem_plugin.reconstruction.monitor import Monitor
from mkrem_plugin.reconstruction.problem import Problem
from mkrem_plugin.reconstruction.settings import CompleteSettings, Settings


def default_subsets(scan: Scan, method: Method, constants: Constants) -> int:
    if not scan.is_divisible:
        return 1
    wanted = max(int(scan.counts / constants.counts_per_subset), method.least_subsets)
    return min(wanted, method.most_subsets, constants.most_subsets)


def aligns(given: Settings) -> bool:
    """Whether the guides are to be finely aligned. They are by default, for the default method."""
    if given.align is not None:
        return given.align
    return METHODS[str(given.method)].models_uptake


def default_settings(problem: Problem, given: Settings) -> CompleteSettings:
    """`given`, with all that it leaves open chosen."""
    method = METHODS[str(given.method)]
    common = Settings(
        iterations=problem.iterations_for(problem.constants.main_updates),
        update="convergent",
        momentum=False,
        guide_weights=(1.0,) * len(problem.guides),
        priors=method.priors(problem),
        post_filter=0.0,
        seed=0,
        align=aligns(given),
    )
    settings = cast(CompleteSettings, given.over(Settings(**method.defaults(problem))).over(common))
    return replace(
        settings,
        subsets=len(problem.likelihood.subsets),  # a projector may make fewer than asked
        pet_only=method.models_uptake and settings.pet_only,
    )


def require_use_of(labels: ArrayLike | None, given: Settings) -> None:
    if labels is not None and not METHODS[str(given.method)].models_uptake:
        raise InputError(
            f"the method {given.method} cannot use labels. "
            f"Leave them out, or use the method {' or '.join(methods_that('models_uptake'))}."
        )


def warn_of_ignored(given: Settings, monitor: Monitor) -> list[str]:
    """Returns the names of the settings that the method ignores."""
    if ignored := METHODS[str(given.method)].ignored(given):
        monitor.warn(f"the method {given.method} ignores these settings: {', '.join(ignored)}")
    return ignored
