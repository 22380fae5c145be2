"""The default method from start to end: find the tissues, fit the model, and tell what only the PET shows."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mkrem_plugin.arrays import Array, Shape
from mkrem_plugin.geometry.rigid import RigidMove
from mkrem_plugin.guides.anatomy import Anatomy
from mkrem_plugin.model.likelihood import Likelihood
from mkrem_plugin.priors.protocol import Prior
from mkrem_plugin.reconstruction.monitor import Monitor, log
from mkrem_plugin.reconstruction.problem import Problem, Solution
from mkrem_plugin.reconstruction.settings import CompleteSettings
from mkrem_plugin.reconstruction.uptake.fit import UptakeFit
from mkrem_plugin.reconstruction.uptake.significance import significance
from mkrem_plugin.reconstruction.uptake.tissues import Tissues, find_tissues

_LEAST_PASSES = 3
_REPLICATE_PASSES = 5  # from the scan's own solution; with fewer, they keep its noise and spread too little


def fit_uptake(
    problem: Problem, settings: CompleteSettings, priors: Sequence[Prior], monitor: Monitor, factors: Shape
) -> Solution:
    """The images are finer than the problem's by `factors`, but for the significance."""
    shape = np.multiply(problem.likelihood.shape, factors)
    if not problem.pilot.any():
        nothing = np.zeros(shape, np.float32)
        return Solution(nothing, nothing, lambda _: nothing, nothing if settings.pet_only else None)
    fit, volume = new_fit(problem, settings, priors), (*shape.tolist(), 1)[:3]
    monitor.run("MKREM", fit, settings.iterations)
    if settings.pet_only and settings.iterations < _LEAST_PASSES:
        monitor.warn("so few iterations may erase a lesion that the guide does not show. Give more.")
    if fit.placement.warp is not None:
        log.info("The guide is distorted against the counts, and is straightened.")
    if fit.placement.guidance < 1:
        monitor.warn(
            f"the tracer follows the guide too little, so the guide is blurred by {fit.placement.blur:.0f} mm. That is "
            "right for a tracer without anatomical edges. Otherwise check the guide and its alignment."
        )

    def refit(likelihood: Likelihood) -> Array:
        again = fit.carried_over(likelihood)
        again.run(_REPLICATE_PASSES)
        return fit.in_units(again.uptake(again.vector, volume).image)

    uptake = fit.uptake(fit.vector, volume)
    image = fit.in_units(uptake.image)
    solution = Solution(
        image,
        fit.in_units(uptake.guided),
        refit,
        guidance=fit.placement.guidance,
        move=guide_move(fit, problem),
    )
    if not settings.pet_only:
        return solution
    explained = fit.in_units(fit.uptake(fit.regional(), volume).image)
    return replace(solution, pet_only=image - explained, significance=significance(fit))


def new_fit(problem: Problem, settings: CompleteSettings, priors: Sequence[Prior] = ()) -> UptakeFit:
    sizes = (*problem.voxel_size, max(problem.voxel_size))[:3]
    tissues = _tissues(problem, tuple(weight > 0 for weight in settings.guide_weights), sizes)
    return UptakeFit(problem.likelihood, tissues, problem.pilot, sizes, settings, priors)


def guide_move(fit: UptakeFit, problem: Problem) -> RigidMove | None:
    """In mm from the first voxel of the whole grid."""
    move, corner = (
        fit.placement.move,
        np.multiply([part.start for part in problem.likelihood.box], problem.voxel_size),
    )
    if not (move.shift or move.angle):
        return None
    return RigidMove(move.rotation, move.translation, np.add(move.centre, (*corner, 0)[:3]))


def _tissues(problem: Problem, used: tuple[bool, ...], sizes: Sequence[float]) -> Tissues:
    likelihood, key = problem.likelihood, ("tissues", used)
    if key not in problem.built:
        anatomy = Anatomy([np.zeros(likelihood.shape, np.float32)])
        if problem.anatomy and any(used):
            images = [image for image, is_used in zip(problem.anatomy.images, used, strict=True) if is_used]
            anatomy = replace(problem.anatomy, images=images).cropped(
                likelihood.box, likelihood.scan.image_shape
            )
        problem.built[key] = find_tissues(anatomy, (*likelihood.shape, 1)[:3], sizes)
    tissues: Tissues = problem.built[key]
    return tissues
