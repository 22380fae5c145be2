"""Small hot islands that the template has from the guide alone, such as a white-matter lesion that looks like cortex.

The search for cold lesions would need far more evidence, as it looks everywhere. It would also leave a hole or a ring.
Islands are few and their shapes are known, so each takes one test, and goes without a trace.
"""

import math
from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from mkrem_plugin.arrays import Array
from mkrem_plugin.masks import Box
from mkrem_plugin.reconstruction.constants import Constants
from mkrem_plugin.reconstruction.pet_only.curvature import Curvature
from mkrem_plugin.reconstruction.problem import Problem

_RIM = 1.5  # voxels from an island, which it may partly fill
_SHELL = 3  # those from there to here give the level around it
_SHELL_PERCENTILES = (15, 50, 85)


def false_islands(
    problem: Problem, template: Array, ascent: Array, curvature: Curvature, constants: Constants
) -> Array:
    """What to take off the `template`, at which the log-likelihood has the gradient `ascent`.

    The counts are regressed on each island's detail, since what is smoother may be regional uptake.
    """
    islands, false = list(_islands(problem, template, constants)), np.zeros_like(template)
    if not islands:
        return false
    blur, together = problem.blur(constants.contour_background_fwhm), np.zeros_like(template)
    for box, island in islands:
        together[box] += island

    def detail(image: Array) -> Array:
        return np.asarray(image - blur(image))

    terms = detail(ascent), detail(curvature(together)), detail(curvature(detail(together)))
    for box, island in islands:
        slope, response, variance = (float(np.vdot(island, each[box])) for each in terms)
        if response > 0 and variance > 0:
            seen, precision = 1 + slope / response, response**2 / variance
            evidence = (0.5 - seen) * precision  # the log-likelihood ratio of none against all
            false[box] += np.interp(evidence, constants.island_evidence_range, (0, 1)) * island
    return false


def _islands(problem: Problem, template: Array, constants: Constants) -> Iterator[tuple[Box, Array]]:
    """Each one's box, and what it has there beyond the even level around it."""
    around = problem.blur(constants.island_surroundings_fwhm)(template)
    share, least = constants.island_threshold
    labels, _ = ndimage.label(template - around > np.maximum(share * around, least))
    sides = [size for size, length in zip(problem.voxel_size, template.shape, strict=True) if length > 1]
    ball = math.pi / (6 if problem.is_volume else 4)
    fewest, most = (
        ball * diameter ** len(sides) / math.prod(sides) for diameter in constants.island_diameters
    )
    sizes = np.bincount(labels.ravel())
    for label, tight in enumerate(ndimage.find_objects(labels), 1):
        if not fewest < sizes[label] < most:
            continue
        box = tuple(slice(max(part.start - _SHELL, 0), part.stop + _SHELL) for part in tight)
        distances, values = ndimage.distance_transform_edt(labels[box] != label), template[box]
        shell = values[(distances > _RIM) & (distances <= _SHELL)]
        if not shell.size:
            continue
        low, level, high = np.percentile(shell, _SHELL_PERCENTILES)
        height = values[distances == 0].mean() - level
        if level > constants.coldest_island_level and high - low < constants.island_unevenness * height:
            yield box, np.maximum(values - level, 0, dtype=np.float32) * (distances <= _RIM)
