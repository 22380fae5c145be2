"""How much an image varies about 0 where it holds no finding."""

import math

import numpy as np

from mkrem_plugin.arrays import Array
from mkrem_plugin.guides.guide import MAD_PER_SIGMA
from mkrem_plugin.reconstruction.pet_only.separable import Lattice

_MOST_SAMPLES = 50_000
_LARGEST = 3.0  # of the body's deviations; a finding counts as no more, so that it hardly hides itself
_LEAST_SHARE = 0.3  # of the body's deviation
_MEAN_PER_SIGMA = math.sqrt(2 / math.pi)


class Fluctuation:
    """A standard deviation for each voxel, measured in the `tissue` within the `lattice`'s width of it.

    A template fits deep white matter far better than the cortex. One deviation for the whole body would hide a lesion
    in the first, and make false ones in the second.
    """

    def __init__(self, tissue: Array, lattice: Lattice) -> None:
        self._tissue, self._lattice = tissue, lattice
        self._shares = lattice.mean(tissue.astype(np.float32))

    def __call__(self, image: Array) -> Array:
        values = image[self._tissue]
        values = values[:: len(values) // _MOST_SAMPLES + 1]
        whole = max(float(np.median(np.abs(values))) / MAD_PER_SIGMA, 1e-6) if values.size else 1.0
        sizes = np.minimum(np.abs(image) / np.float32(whole), _LARGEST) * self._tissue
        # A node with little tissue keeps the body's deviation.
        nodes = (self._lattice.mean(sizes) / _MEAN_PER_SIGMA + 0.01) / (self._shares + 0.01)
        return np.asarray(whole * self._lattice(np.maximum(nodes, _LEAST_SHARE)), np.float32)
