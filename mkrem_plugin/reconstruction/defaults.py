"""Settings that follow from the data. The constants were fitted on several brains, contrasts and count levels."""

import math

from mkrem_plugin.algorithms.scan import Scan
from mkrem_plugin.kernels.guided import default_sigma
from mkrem_plugin.reconstruction.problem import Problem
from mkrem_plugin.reconstruction.settings import Scale, Settings

UNGUIDED_METHODS = ("map", "osem", "mlem")
REFINED_METHODS = ("mkrem", "krem")

_MOST_SUBSETS = 12
_COUNTS_PER_SUBSET = 20_000
_TYPICAL_COUNTS_PER_VOXEL = 8.0
_MAIN_UPDATES, _REFINEMENT_UPDATES = 48, 20


def default_subsets(scan: Scan, method: str) -> int:
    if not scan.is_divisible or method == "mlem":
        return 1
    return min(max(int(scan.counts / _COUNTS_PER_SUBSET), 4 if method == "osem" else 1), _MOST_SUBSETS)


def default_settings(problem: Problem, given: Settings, total_iterations: int | None) -> Settings:
    """`total_iterations` is shared out between the stages."""
    method, subsets = given.method, len(problem.likelihood.shares)
    scarcity = _TYPICAL_COUNTS_PER_VOXEL / max(problem.counts_per_voxel, 1e-3)
    common = Settings(subsets=subsets, update="convergent", post_filter=0.0, seed=0)
    if method in ("mlem", "osem"):
        chosen = Settings(iterations=math.ceil(_MAIN_UPDATES / subsets), momentum=False, priors={})
    elif method == "map":
        prior = {"bowsher": 0.3 * scarcity**0.6} if problem.guides else {"rdp": 0.1 * scarcity**0.6}
        chosen = Settings(iterations=math.ceil(_MAIN_UPDATES / subsets), momentum=True, priors=prior)
    elif method in ("kem", "hkem"):
        chosen = Settings(
            iterations=math.ceil(min(max(45 * scarcity**-0.4, 15), 150) / subsets),
            momentum=False,
            window=7 if problem.is_volume else 11,
            sigma=tuple(1.4 * default_sigma(guide) for guide in problem.guides),
            depth=1,
            priors={},
            pet_sigma=1.0 if method == "hkem" else None,
        )
    else:
        chosen = _refined_settings(problem, method, subsets, scarcity)
    settings = given.over(chosen).over(common)
    if total_iterations is None:
        return settings
    main, refining = settings.iterations or 0, settings.refinement_iterations or 0
    refining = round(total_iterations * refining / max(main + refining, 1))
    shared = Settings(iterations=total_iterations - refining)
    return (
        Settings(refinement_iterations=refining).over(shared) if method in REFINED_METHODS else shared
    ).over(settings)


def _refined_settings(problem: Problem, method: str | None, subsets: int, scarcity: float) -> Settings:
    sigma = tuple(math.hypot(0.03, 0.5 * guide.noise) for guide in problem.guides)
    wide = tuple(math.hypot(0.13, guide.noise) for guide in problem.guides)
    return Settings(
        iterations=math.ceil(_MAIN_UPDATES / subsets),
        momentum=True,
        window=3 if problem.is_volume else 5,
        sigma=sigma,
        depth=2 if method == "mkrem" else 1,
        priors={"dictionary": 0.01 * scarcity**0.6, "graph": 0.8 * scarcity**0.6},
        refinement_iterations=math.ceil(_REFINEMENT_UPDATES / subsets),
        refinement_scales=(Scale(weight=1.0, radius=10.0 if problem.is_volume else 14.0, sigma=wide),),
        refinement_weight=1.0,
        pet_only=True,
    )
