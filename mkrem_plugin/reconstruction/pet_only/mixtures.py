"""What a voxel that mixes tissues takes up, learned from the whole body at once.

A guide's value is ambiguous at a border: half fluid and half white matter looks like grey matter. The edge's strength
and the surroundings tell them apart. The counts hardly see one such voxel, so the main stage moves it very slowly.
Here all voxels of a kind share a few coefficients, which least squares finds directly.
"""

import numpy as np
from scipy import ndimage

from mkrem_plugin.arrays import Array
from mkrem_plugin.guides.guide import Guide, value_bands
from mkrem_plugin.reconstruction.constants import Constants
from mkrem_plugin.reconstruction.pet_only.curvature import Curvature
from mkrem_plugin.reconstruction.pet_only.separable import Separable, frequencies
from mkrem_plugin.reconstruction.problem import Problem
from mkrem_plugin.threads import in_parallel, in_spans

_DAMPING = 0.6  # the fields then take up part of the same misfit, and the step may yet be lengthened


class Mixtures:
    """`level * sum(c[guide, kind, feature] * kind * feature)`, with the penalty `sum((c / deviation) ** 2) / 2`.

    A kind is a band of a guide's values, either near the body's surface or deep in it.
    """

    def __init__(self, problem: Problem, level: Array, curvature: Curvature, constants: Constants) -> None:
        self._weights, self._precision = curvature.weights, constants.mixture_deviation**-2
        zones = list(value_bands(problem.depth, np.array(constants.mixture_depths)))
        self._zones = np.stack([zone * level for zone in zones])
        self._bands = [_bands(guide, constants) for guide in problem.guides]
        self._features = [_features(guide, problem, constants) for guide in problem.guides]
        self.shape = (len(problem.guides), len(zones), constants.mixture_bands, len(self._features[0]))

        along = frequencies(level.shape, problem.voxel_size)
        seen = tuple(slice(np.count_nonzero(each <= constants.mixture_frequency)) for each in along)
        matrices = zip(curvature.transform.matrices, seen, strict=True)
        self._transform = Separable([matrix[rows] for matrix, rows in matrices])
        spectrum = curvature.spectrum[seen].ravel()
        self._trust = 1 / (1 + np.float32(constants.mixture_misfit) * spectrum)
        kinds = [
            (zone, band, features)
            for bands, features in zip(self._bands, self._features, strict=True)
            for zone in self._weights * self._zones
            for band in bands
        ]
        self._columns = np.concatenate(in_parallel(lambda kind: self._seen(*kind), kinds, steps=level.size))
        hessian = (self._columns * (spectrum * self._trust)) @ self._columns.T
        self._inverse = np.linalg.pinv(hessian + self._precision * np.eye(len(hessian)), hermitian=True)

    def __call__(self, values: Array) -> Array:
        total = np.zeros_like(self._weights, np.float32)

        def add(first: int, last: int) -> None:
            for own, bands, features in zip(values, self._bands, self._features, strict=True):
                for table, zone in zip(own, self._zones, strict=True):
                    for x in range(first, last):  # a slab stays in the cache
                        factors = np.tensordot(table.T, bands[:, x], 1)
                        total[x] += zone[x] * np.einsum("f...,f...->...", factors, features[:, x])

        in_spans(add, len(total), steps=total[0].size * values.shape[2])
        return total

    def penalty_gradient(self, values: Array) -> Array:
        return np.asarray(self._precision * values)

    def newton_step(self, values: Array, ascent: Array) -> Array:
        """From `values`, at which the log-likelihood has the gradient `ascent`."""
        whitened = np.divide(ascent, self._weights, out=np.zeros_like(ascent), where=self._weights > 0)
        slope = self._columns @ (self._trust * self._transform(whitened).ravel())
        step = _DAMPING * self._inverse @ (slope - self._precision * values.ravel())
        return np.asarray(step.reshape(self.shape), np.float32)

    def _seen(self, zone: Array, band: Array, features: Array) -> Array:
        """`[feature, frequency]`: the low frequencies of one kind's terms."""
        kind = zone * band
        return np.stack([self._transform(kind * feature).ravel() for feature in features])


def _bands(guide: Guide, constants: Constants) -> Array:
    tissue = guide.image[guide.image > 0.25 * guide.image.max()]
    top = np.percentile(tissue, 97) if tissue.size else 0
    return np.stack(list(value_bands(guide.image, np.linspace(0, top, constants.mixture_bands))))


def _features(guide: Guide, problem: Problem, constants: Constants) -> Array:
    """A constant; the edge's strength; and how much brighter the near and the far surroundings are."""
    image = guide.image
    own, near, far = (problem.blur(fwhm)(image) for fwhm in constants.mixture_fwhms)
    features = [np.ones_like(image), ndimage.gaussian_gradient_magnitude(image, 0.6), near - own, far - image]
    return np.stack(
        [
            each * np.float32(weight)
            for each, weight in zip(features, constants.mixture_feature_weights, strict=True)
        ]
    )
