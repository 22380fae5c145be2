"""Settings that follow from the data, the method and its revision."""

from dataclasses import replace
from typing import cast

from mkrem_plugin.model.scan import Scan
from mkrem_plugin.reconstruction.methods import METHODS, Method
from mkrem_plugin.reconstruction.monitor import Monitor
from mkrem_plugin.reconstruction.problem import Problem
from mkrem_plugin.reconstruction.revisions import Constants
from mkrem_plugin.reconstruction.revisions.second import Revision2
from mkrem_plugin.reconstruction.settings import CompleteSettings, Settings


def default_subsets(scan: Scan, method: Method, constants: Constants) -> int:
    if not scan.is_divisible:
        return 1
    wanted = max(int(scan.counts / constants.counts_per_subset), method.least_subsets)
    return min(wanted, method.most_subsets, constants.most_subsets)


def aligns(given: Settings, constants: Constants) -> bool:
    """Whether the guides are to be finely aligned. From revision 2 on they are, for the methods with a refinement."""
    if given.align is not None:
        return given.align
    return isinstance(constants, Revision2) and METHODS[str(given.method)].is_refined


def default_settings(problem: Problem, given: Settings, total_iterations: int | None) -> CompleteSettings:
    """`given`, with all that it leaves open chosen. `total_iterations` is divided between the stages."""
    method = METHODS[str(given.method)]
    common = Settings(
        iterations=problem.iterations_for(problem.constants.main_updates),
        update="convergent",
        momentum=False,
        guide_weights=(1.0,) * len(problem.guides),
        priors=method.priors(problem),
        post_filter=0.0,
        seed=0,
        align=aligns(given, problem.constants) if isinstance(problem.constants, Revision2) else None,
    )
    settings = cast(CompleteSettings, given.over(Settings(**method.defaults(problem))).over(common))
    settings = replace(
        settings,
        subsets=len(problem.likelihood.subsets),  # a projector may make fewer than asked
        refinement_iterations=settings.refinement_iterations if method.is_refined else None,
        pet_only="pet_only" in method.stages and settings.pet_only,
    )
    if total_iterations is None:
        return settings
    if not settings.refinement_iterations:
        return replace(settings, iterations=total_iterations)
    fraction = settings.refinement_iterations / (settings.refinement_iterations + settings.iterations)
    refining = round(total_iterations * fraction)
    if isinstance(problem.constants, Revision2):
        refining = min(refining, problem.constants.most_field_iterations)
    return replace(settings, iterations=total_iterations - refining, refinement_iterations=refining)


def warn_of_ignored(given: Settings, monitor: Monitor) -> list[str]:
    """Returns the names of the settings that the method ignores."""
    if ignored := METHODS[str(given.method)].ignored(given):
        monitor.warn(f"the method {given.method} ignores these settings: {', '.join(ignored)}")
    return ignored
