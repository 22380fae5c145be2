"""How much of the guide's fine detail the counts bear out."""

import math

import numpy as np

from mkrem_plugin.arrays import Array
from mkrem_plugin.reconstruction.constants import Constants
from mkrem_plugin.reconstruction.pet_only.curvature import Curvature
from mkrem_plugin.reconstruction.problem import Problem


def guidance(
    problem: Problem, template: Array, left: Array, curvature: Curvature, unit: float, constants: Constants
) -> float:
    """From 0 to 1: the share of the template's detail to keep. `left` is the log-likelihood's gradient at it.

    The counts are regressed on that detail. The template was fitted to them, and would always seem right. So the
    regression has an instrument that holds none of their noise: the finest detail of what the guides alone predict.
    """
    blur, likelihood = problem.blur(constants.guidance_fwhm), problem.likelihood
    probe = np.asarray(
        sum(means_by_value(template, guide.image, problem.support) for guide in problem.guides)
    )
    for _ in range(3):  # coarser bands follow the anatomy for any tracer
        probe = probe - blur(probe)
    # The body's rim has the most certain counts, and would outvote the brain.
    probe = probe * problem.support * blur(template) / np.maximum(curvature.certainty, 1) ** 2
    detail = np.float32(unit) * likelihood.ascent(np.float32(unit) * blur(template)) - left
    expected = float(np.vdot(probe, detail))
    if not expected > 0:
        return 1.0
    noise = math.sqrt(max(float(np.vdot(probe, curvature(probe))), 0))
    seen = 1 + (float(np.vdot(probe, left)) + constants.guidance_doubt * noise) / expected
    return float(np.interp(seen, constants.guidance_range, (0, 1)))


def means_by_value(image: Array, guide: Array, support: Array, *, smooth: bool = False) -> Array:
    """Each voxel gets the image's mean over all that are as bright in the guide."""
    top = max(float(np.percentile(guide[support], 99)), 1e-6)
    places = np.clip(guide * (Constants.guidance_classes / top), 0, Constants.guidance_classes)
    labels = places.astype(int)
    sums, counts = (np.bincount(labels.ravel(), each.ravel()) for each in (image * support, support))
    means = sums / np.maximum(counts, 1)
    if smooth:
        return np.interp(places, np.flatnonzero(counts) + 0.5, means[counts > 0]).astype(np.float32)
    return np.asarray(means.astype(np.float32)[labels] * support)
