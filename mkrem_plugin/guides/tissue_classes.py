"""Voxels sorted into a few soft classes by how they look in several images.

The clustering is SciPy's. scikit-learn's k-means draws other first centres, and would change stored runs' images.
"""

import warnings
from collections.abc import Sequence

import numpy as np
from scipy import special
from scipy.cluster.vq import kmeans2
from scipy.spatial.distance import cdist

from mkrem_plugin.arrays import Array

_MOST_SAMPLES = 50_000
_BLOCK = 2**16


class TissueClasses:
    """Maps one value for each class to an image. In the support, a voxel's memberships sum to 1."""

    def __init__(self, features: Sequence[Array], support: Array, classes: int, seed: int) -> None:
        points = np.column_stack([feature[support] for feature in features])
        random = np.random.default_rng(seed)
        sample = points[random.permutation(len(points))[:_MOST_SAMPLES]].astype(np.float64)
        classes = min(classes, len(np.unique(sample.round(3), axis=0)))
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # an empty class does no harm
            centres, labels = kmeans2(sample, classes, minit="++", seed=random)
        spread = 2 * np.mean(np.sum((sample - centres[labels]) ** 2, axis=1)) + 1e-9
        self._memberships = np.empty((len(points), classes), np.float32)
        for first in range(0, len(points), _BLOCK):
            distances = cdist(points[first : first + _BLOCK], centres, "sqeuclidean")
            memberships = special.softmax(-distances / spread, axis=1)
            self._memberships[first : first + _BLOCK] = memberships * (
                memberships > 1e-9
            )  # denormals are slow
        self._support, self.in_shape, self.out_shape = support, (classes,), support.shape

    def __call__(self, values: Array) -> Array:
        image = np.zeros(self.out_shape, np.float32)
        image[self._support] = self._memberships @ values
        return image

    def adjoint(self, image: Array) -> Array:
        return np.asarray(image[self._support] @ self._memberships)
