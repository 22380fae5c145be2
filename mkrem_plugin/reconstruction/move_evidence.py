"""Whether the counts bear out a move of the guide. The noise of an image of few counts often suggests a false one."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import optimize

from mkrem_plugin.arrays import Array
from mkrem_plugin.guides.guide import Guide, body_depth, body_mask, value_bands
from mkrem_plugin.model.likelihood import Likelihood
from mkrem_plugin.projectors import GaussianBlur
from mkrem_plugin.reconstruction.constants import Constants

_MOST_SAMPLES = 60_000
_FLOOR = 0.05  # of the mean uptake, so that no voxel is ruled out


def move_evidence(
    likelihood: Likelihood, unguided: Array, before: Guide, after: Guide, voxel_size: Sequence[float]
) -> float:
    """The log-likelihood ratio of two images, each with the detail of one guide and the rest of `unguided`."""
    top = np.percentile(before.image[body_mask([before])], 97)
    shades, box = np.linspace(0, top, Constants.mixture_bands), likelihood.box
    first, second = (
        likelihood(_with_detail_of(guide.cropped(box), shades, unguided[box], likelihood.support, voxel_size))
        for guide in (before, after)
    )
    return first - second


def _with_detail_of(
    guide: Guide, shades: Array, pet: Array, support: Array, voxel_size: Sequence[float]
) -> Array:
    """Each shade has one uptake near the body's surface and one deep in it. So few cannot follow the noise."""

    def blurred(image: Array, *widths: float) -> Array:
        return np.asarray(GaussianBlur(pet.shape, voxel_size, math.hypot(*widths))(image))

    zones = value_bands(body_depth([guide], voxel_size), np.array(Constants.mixture_depths))
    tissues = [zone * band * support for zone in zones for band in value_bands(guide.image, shades)]
    samples = np.flatnonzero(support)[:: int(support.sum()) // _MOST_SAMPLES + 1]
    seen = np.column_stack([blurred(each, Constants.alignment_blur).flat[samples] for each in tissues])
    uptakes = optimize.nnls(seen, pet.flat[samples] / pet.max())[0]
    image = np.asarray(sum(np.float32(uptake) * each for uptake, each in zip(uptakes, tissues, strict=True)))
    image += _FLOOR * image[support].mean() * support
    wide = Constants.alignment_band[1]
    return np.asarray(
        image * blurred(pet, wide) / np.maximum(blurred(image, wide, Constants.alignment_blur), 1e-9)
    )
