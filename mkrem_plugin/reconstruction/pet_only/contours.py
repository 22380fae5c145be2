"""Where the counts clearly differ from the template, outlined at half the difference's height.

A smooth field shrinks a lesion that is near the noise, and gives it a peak. A field inside the lesion's own contour
has far fewer values to fit, so it can take the whole height.
"""

import math

import numpy as np
from scipy import ndimage

from mkrem_plugin.arrays import Array
from mkrem_plugin.geometry import FWHM_PER_SIGMA
from mkrem_plugin.reconstruction.constants import Constants
from mkrem_plugin.reconstruction.pet_only.curvature import Curvature
from mkrem_plugin.reconstruction.pet_only.fluctuation import Fluctuation
from mkrem_plugin.reconstruction.pet_only.separable import frequencies
from mkrem_plugin.reconstruction.problem import Problem


class Contours:
    """`ascent` is the log-likelihood's gradient at an image without the lesions."""

    def __init__(
        self,
        problem: Problem,
        curvature: Curvature,
        ascent: Array,
        fluctuation: Fluctuation,
        constants: Constants,
    ) -> None:
        self._constants, self._transform, self._support = constants, curvature.transform, problem.support
        self._squares = sum(each**2 for each in frequencies(ascent.shape, problem.voxel_size))
        self._voxel_size = problem.voxel_size
        self._clarity_range = constants.contour_clarity_ranges[problem.is_volume]
        whitened = self._transform(ascent * problem.support / curvature.certainty)
        detail = whitened * (1 - self._gaussian(constants.contour_background_fwhm))
        variance = constants.contour_deviation[problem.is_volume] ** 2 * self._voxels_in(
            constants.contour_fwhm
        )
        prior = variance * self._gaussian(constants.contour_fwhm)
        wiener = prior / (1 + prior * curvature.spectrum)
        wiener = wiener * (1 - self._gaussian(constants.contour_level_fwhm))
        sharpened = self._transform.adjoint(whitened * wiener)
        self._difference = sharpened / curvature.certainty
        # With many counts the template's misfit drowns the matched filters, and the sharper image tells more.
        tests = {constants.contour_fwhm: sharpened}
        tests |= {
            fwhm: self._transform.adjoint(detail * self._gaussian(fwhm))
            for fwhm in constants.contour_test_fwhms
        }
        self._scores = [(test / fluctuation(test), self._chance(fwhm)) for fwhm, test in tests.items()]

    def lesions(self, sign: int, level: Array) -> tuple[Array, Array]:
        """From 0 to 1: inside the contours of the small hot or cold lesions, and all over the large ones.

        A lesion fades as its evidence falls, or its height over `level`.
        """
        constants, difference = self._constants, sign * self._difference
        evidence = np.max([sign * score - chance for score, chance in self._scores], axis=0)
        labels, count = ndimage.label((evidence > constants.contour_reach) & self._support)
        where = np.nonzero(labels)
        labels, heights = labels[where], difference[where]

        def highest(values: Array) -> Array:
            tops = np.full(count + 1, -np.inf, np.float32)
            np.maximum.at(tops, labels, values)
            return tops[labels]

        peaks = np.maximum(highest(heights), 1e-9)
        shares = ramp(heights / peaks, constants.contour_height_range)

        def mean(values: Array) -> Array:
            sums, weights = (np.bincount(labels, each) for each in (shares * values, shares))
            return np.asarray(sums[labels] / np.maximum(weights[labels], 1e-9))

        places = [index * size for index, size in zip(where, self._voxel_size, strict=True)]
        radii = np.sqrt(sum(mean((along - mean(along)) ** 2) for along in places))
        smallness = ramp(radii, constants.contour_radius_range) ** 2
        belief = ramp(highest(evidence[where]), constants.contour_evidence_range)
        contrasts = peaks / highest(level[where])
        flat = ramp(highest(sign * self._scores[0][0][where]), self._clarity_range)
        flat *= ramp(contrasts, constants.contour_contrast_range)
        small, large = np.zeros((2, *difference.shape), np.float32)
        small[where] = shares * smallness * (belief * flat) ** 2
        large[where] = (1 - smallness) * belief * ramp(contrasts, constants.free_contrast_range)
        return small, large

    def _chance(self, fwhm: float) -> float:
        """About the highest that noise of this width reaches anywhere in the body, in standard deviations."""
        return math.sqrt(2 * math.log(max(np.count_nonzero(self._support) / self._voxels_in(fwhm), 2)))

    def _gaussian(self, fwhm: float) -> Array:
        exponent = np.minimum(self._squares * (fwhm / FWHM_PER_SIGMA) ** 2 / 2, 30)  # no slow denormals
        return np.asarray(np.exp(-exponent, dtype=np.float32))

    def _voxels_in(self, fwhm: float) -> float:
        axes = zip(self._voxel_size, self._support.shape, strict=True)
        return math.prod(min(max(fwhm / size, 1), length) for size, length in axes)


def ramp(values: Array, ends: tuple[float, float]) -> Array:
    """0 at the first end and beyond it, and 1 at the second."""
    return np.asarray(np.clip((values - ends[0]) / (ends[1] - ends[0]), 0, 1))
