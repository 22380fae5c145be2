"""Settings that follow from the data. The constants were fitted on several brains, contrasts and count levels."""

import math
from dataclasses import replace

from mkrem_plugin.algorithms.scan import Scan
from mkrem_plugin.kernels.guided import default_sigma
from mkrem_plugin.reconstruction.problem import Problem
from mkrem_plugin.reconstruction.settings import Scale, Settings

UNGUIDED_METHODS = ("map", "osem", "mlem")
REFINED_METHODS = ("mkrem", "krem")
COUNT_EXPONENT = 0.6
"""The priors' weights go as the counts to minus this power."""

_MOST_SUBSETS = 8
_COUNTS_PER_SUBSET = 20_000
_TYPICAL_COUNTS_PER_VOXEL = 8.0
_TYPICAL_WINDOW_VOXELS = 225
_MAIN_UPDATES, _REFINEMENT_UPDATES = 48, 16


def default_subsets(scan: Scan, method: str) -> int:
    if not scan.is_divisible or method == "mlem":
        return 1
    return min(max(int(scan.counts / _COUNTS_PER_SUBSET), 4 if method == "osem" else 1), _MOST_SUBSETS)


def default_settings(problem: Problem, given: Settings, total_iterations: int | None) -> Settings:
    """`total_iterations` is shared out between the stages."""
    common = Settings(
        iterations=_iterations(_MAIN_UPDATES, problem),
        update="convergent",
        momentum=False,
        guide_weights=(1.0,) * len(problem.guides),
        priors={},
        post_filter=0.0,
        seed=0,
    )
    settings = given.over(_method_settings(str(given.method), problem)).over(common)
    settings = replace(
        settings, subsets=len(problem.likelihood.shares)
    )  # a projector may make fewer than asked
    if given.method not in REFINED_METHODS:
        settings = replace(settings, refinement_iterations=None, pet_only=False)
    if total_iterations is None:
        return settings
    if not settings.refinement_iterations:
        return replace(settings, iterations=total_iterations)
    share = settings.refinement_iterations / (settings.refinement_iterations + (settings.iterations or 0))
    refining = round(total_iterations * share)
    return replace(settings, iterations=total_iterations - refining, refinement_iterations=refining)


def unguided_prior(problem: Problem) -> dict[str, float]:
    return {"rdp": 0.03 * _scarcity(problem)}


def _method_settings(method: str, problem: Problem) -> Settings:
    scarcity, guides = _scarcity(problem), problem.guides
    if method == "map":
        return Settings(
            momentum=True, priors={"bowsher": 0.3 * scarcity} if guides else unguided_prior(problem)
        )
    if method in ("kem", "hkem"):
        return Settings(
            iterations=_iterations(min(max(45 * scarcity**-0.7, 15), 150), problem),
            window=7 if problem.is_volume else 11,
            sigma=tuple(1.4 * default_sigma(guide) for guide in guides),
            depth=1,
            pet_sigma=1.0 if method == "hkem" else None,
        )
    if method in REFINED_METHODS:
        radius = 8.0 if problem.is_volume else 14.0
        window_voxels = math.prod(2 * radius / size + 1 for size in problem.voxel_size)
        wide = tuple(math.hypot(0.13, guide.noise) for guide in guides)
        return Settings(
            momentum=True,
            window=3 if problem.is_volume else 5,
            sigma=tuple(math.hypot(0.03, 0.5 * guide.noise) for guide in guides),
            depth=2 if method == "mkrem" else 1,
            priors={"dictionary": 0.015 if problem.is_volume else 0.004, "graph": 0.8 * scarcity},
            refinement_iterations=_iterations(_REFINEMENT_UPDATES, problem),
            refinement_scales=(Scale(weight=1.0, radius=radius, sigma=wide),),
            refinement_weight=0.7 * max(_TYPICAL_WINDOW_VOXELS / window_voxels, 1),
            pet_only=True,
        )
    return Settings()


def _scarcity(problem: Problem) -> float:
    return float((_TYPICAL_COUNTS_PER_VOXEL / max(problem.counts_per_voxel, 1e-3)) ** COUNT_EXPONENT)


def _iterations(updates: float, problem: Problem) -> int:
    return math.ceil(updates / len(problem.likelihood.shares))
