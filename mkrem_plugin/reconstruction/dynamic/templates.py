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
from mkrem_plugin.arrays import Array, is_volume
from mkrem_plugin.guides.guide import Guide, read_guides
from mkrem_plugin.guides.tissue_classes import TissueClasses
from mkrem_plugin.kernels import GaussianKernel
from mkrem_plugin.masks import bounding_box
from mkrem_plugin.model.likelihood import Likelihood
from mkrem_plugin.projectors.protocol import Projector
from mkrem_plugin.reconstruction.constants import Constants


@dataclass(frozen=True)
class Composite:
    """The image of several frames together. `middle` is their mean index, weighted by their counts."""

    image: Array
    pet_only: Array
    middle: float
    counts: float


class Templates:
    """`parts` divide the frames of `whole`. All of them hold activity.

    Frames are fitted in the bounding box of the `support`.
    """

    def __init__(
        self,
        whole: Composite,
        parts: Sequence[Composite],
        guides: Sequence[Guide],
        voxel_size: Sequence[float],
        seed: int,
        constants: Constants,
    ) -> None:
        self._whole, self._parts, self._constants = whole, parts, constants
        self.support = np.logical_or.reduce([each.image > 0 for each in (whole, *parts)])
        box = bounding_box(self.support)
        pet_guides = read_guides([self._blend(fraction, "image", ...) for fraction in np.eye(len(parts))])
        guides, pet_guides = ([each.cropped(box) for each in some] for some in (guides, pet_guides))
        self._box, self._inside = box, self.support[box]
        features = [guide.image for guide in guides]
        features += [constants.composite_in_classes * each.image for each in pet_guides]
        self._tissues = TissueClasses(features, self._inside, constants.frame_classes, seed)
        radius = constants.local_radius[is_volume(self.support.shape)]
        local = GaussianKernel(
            [*guides, *pet_guides],
            window=[2 * min(max(round(radius / size), 1), 7) + 1 for size in voxel_size],
            sigma=[math.hypot(constants.local_guide_sigma, guide.noise) for guide in guides]
            + [constants.local_composite_sigma] * len(pet_guides),
            support=self._inside,
        )
        self._local = local @ local

    def fit(self, frame: int, likelihood: Likelihood) -> dict[str, Array]:
        """The frame's image and PET-only component on the support, its counts in each class, and its history."""
        constants, middles = self._constants, [part.middle for part in self._parts]
        fractions = [float(np.interp(frame, middles, unit)) for unit in np.eye(len(middles))]
        image, pet_only = (self._blend(fractions, name, self._box) for name in ("image", "pet_only"))
        template = image + np.float32(constants.template_floor) * self._inside
        unexplained = pet_only / np.maximum(template, constants.template_floor)
        expected = likelihood.expected_trues(template)
        image = template * np.float32(likelihood.trues / expected if expected > 0 else 0)
        history: list[float] = []
        for factor, prior, updates in (
            (self._tissues, _NearTheirMean(constants.class_weight), constants.class_updates),
            (self._local, _NearOne(constants.local_weight, self._inside), constants.local_updates),
        ):
            algorithm = MKREM(
                likelihood, kernel=_Modulated(image, factor), priors=[prior], momentum=True, initial=1.0
            )
            algorithm.run(max(math.ceil(updates / len(likelihood.subsets)), 2))
            image = algorithm.activity
            history += algorithm.history
        return {
            "image": image[self._inside],
            "pet_only": (image * unexplained)[self._inside],
            "counts": self._tissues.adjoint(image * likelihood.sensitivity).astype(np.float64),
            "history": np.array(history),
        }

    def _blend(self, fractions: Sequence[float] | Array, name: str, part: Any) -> Array:
        """Each composite is first scaled to a mean of 1."""
        own, trusted = 1 - self._constants.whole_scan_fraction, self._constants.trusted_composite_counts
        weights = [
            fraction * own * each.counts / (each.counts + trusted)
            for fraction, each in zip(fractions, self._parts, strict=True)
        ]
        blend = np.zeros(self.support[part].shape, np.float32)
        for weight, each in zip((1 - sum(weights), *weights), (self._whole, *self._parts), strict=True):
            scale = np.float32(weight / each.image[self.support].mean(dtype=np.float64))
            blend += scale * getattr(each, name)[part]
        return blend


class _Modulated:
    """A fixed image times what a kernel makes."""

    def __init__(self, image: Array, kernel: Projector) -> None:
        self._image, self._kernel = image, kernel
        self.in_shape, self.out_shape = kernel.in_shape, kernel.out_shape

    def __call__(self, coefficients: Array) -> Array:
        return np.asarray(self._image * self._kernel(coefficients))

    def adjoint(self, image: Array) -> Array:
        return np.asarray(self._kernel.adjoint(self._image * image))


@dataclass(frozen=True)
class _NearOne:
    """`beta / 2 * |a - 1|^2` over the support."""

    beta: float
    support: Array
    acts_on = "coefficients"

    def __call__(self, a: Array, /) -> float:
        return 0.5 * self.beta * float(np.sum(np.square(a[self.support] - 1), dtype=np.float64))

    def gradient(self, a: Array, /) -> Array:
        return np.asarray(self.beta * (a - 1) * self.support)

    def curvature(self, a: Array, /) -> float:
        return self.beta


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
