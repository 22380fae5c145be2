"""One frame as a template, made of composite frames, times two factors with few degrees of freedom.

The first factor has one value for each class of voxels that look alike in the guides and in the composites,
wherever they lie. The second is smooth within such a class, and follows what only this frame shows.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mkrem_plugin.algorithms import MKREM
from mkrem_plugin.algorithms.likelihood import Likelihood
from mkrem_plugin.algorithms.scan import Scan
from mkrem_plugin.arrays import Array, is_volume
from mkrem_plugin.kernels import GaussianKernel
from mkrem_plugin.kernels.guide import Guide, read_guides
from mkrem_plugin.reconstruction.refinement import Modulated, NearOne
from mkrem_plugin.reconstruction.tissues import TissueClasses

_WHOLE_SHARE = 1 / 3  # of each template comes from the whole scan, which has the least noise
_TRUSTED_COUNTS = 2000  # a composite of fewer is mostly replaced by the whole scan
_FLOOR = 0.01  # of the mean; a factor can do nothing with zero
_CLASSES, _CLASS_WEIGHT, _CLASS_UPDATES = 20, 10.0, 16
_COMPOSITE_IN_CLASSES = 0.5  # beside a guide's 1
_LOCAL_WEIGHT, _LOCAL_UPDATES = 1.0, 12
_GUIDE_SIGMA, _COMPOSITE_SIGMA = 0.2, 0.5
_RADIUS_MM, _RADIUS_IN_VOLUME_MM = 10.0, 5.0


@dataclass(frozen=True)
class Composite:
    """The image of several frames together. `middle` is their mean index, weighted by their counts."""

    image: Array
    pet_only: Array
    middle: float
    counts: float


class Templates:
    """`parts` share out the frames of `whole`. All of them hold activity."""

    def __init__(
        self,
        whole: Composite,
        parts: Sequence[Composite],
        guides: Sequence[Guide],
        voxel_size: Sequence[float],
        seed: int,
    ) -> None:
        self._whole, self._parts = whole, parts
        self.support = np.logical_or.reduce([each.image > 0 for each in (whole, *parts)])
        looks = read_guides([self._blend(share, "image") for share in np.eye(len(parts))])
        features = [guide.image for guide in guides] + [_COMPOSITE_IN_CLASSES * each.image for each in looks]
        self._tissues = TissueClasses(features, self.support, _CLASSES, seed)
        radius = _RADIUS_IN_VOLUME_MM if is_volume(self.support.shape) else _RADIUS_MM
        local = GaussianKernel(
            [*guides, *looks],
            window=[2 * min(max(round(radius / size), 1), 7) + 1 for size in voxel_size],
            sigma=[math.hypot(_GUIDE_SIGMA, guide.noise) for guide in guides]
            + [_COMPOSITE_SIGMA] * len(looks),
            support=self.support,
        )
        self._local = local @ local

    def fit(self, frame: int, scan: Scan, subsets: int) -> dict[str, Array]:
        """The frame's image and PET-only component on the support, its counts in each class, and its history."""
        likelihood = Likelihood(scan, subsets=subsets, support=self.support)
        middles = [part.middle for part in self._parts]
        shares = [np.interp(frame, middles, unit) for unit in np.eye(len(middles))]
        template = self._blend(shares, "image") + np.float32(_FLOOR) * self.support
        unexplained = self._blend(shares, "pet_only") / np.maximum(template, _FLOOR)
        expected = likelihood.expected_trues(template)
        image = template * np.float32(likelihood.trues / expected if expected > 0 else 0)
        history: list[float] = []
        for factor, prior, updates in (
            (self._tissues, _NearTheirMean(_CLASS_WEIGHT), _CLASS_UPDATES),
            (self._local, NearOne(_LOCAL_WEIGHT, self.support), _LOCAL_UPDATES),
        ):
            algorithm = MKREM(
                likelihood, kernel=Modulated(image, factor), priors=[prior], momentum=True, initial=1.0
            )
            algorithm.run(max(math.ceil(updates / len(likelihood.shares)), 2))
            image = algorithm.activity
            history += algorithm.history
        return {
            "image": image[self.support],
            "pet_only": (image * unexplained)[self.support],
            "counts": self._tissues.adjoint(image * likelihood.sensitivity).astype(np.float64),
            "history": np.array(history),
        }

    def _blend(self, shares: Any, name: str) -> Array:
        """Each composite is first scaled to a mean of 1."""
        weights = [
            share * (1 - _WHOLE_SHARE) * part.counts / (part.counts + _TRUSTED_COUNTS)
            for share, part in zip(shares, self._parts, strict=True)
        ]
        blend = np.zeros(self.support.shape, np.float32)
        for weight, each in zip((1 - sum(weights), *weights), (self._whole, *self._parts), strict=True):
            blend += np.float32(weight / each.image[self.support].mean(dtype=np.float64)) * getattr(
                each, name
            )
        return blend


@dataclass(frozen=True)
class _NearTheirMean:
    """`beta / 2 * |a - mean(a)|^2`, which leaves the frame's level to the counts alone."""

    beta: float
    acts_on = "coefficients"

    def __call__(self, a: Array, /) -> float:
        return 0.5 * self.beta * a.size * float(a.var())

    def gradient(self, a: Array, /) -> Array:
        return np.asarray(self.beta * (a - a.mean()))

    def curvature(self, a: Array, /) -> float:
        return self.beta
