"""A scan and its guides, cut down to the body, with the scales that make settings dimensionless."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import ndimage

from mkrem_plugin.algorithms import MKREM
from mkrem_plugin.algorithms.likelihood import Likelihood
from mkrem_plugin.algorithms.scan import Scan
from mkrem_plugin.arrays import Array, is_volume
from mkrem_plugin.errors import InputError
from mkrem_plugin.geometry import FWHM_PER_SIGMA, ImageGrid
from mkrem_plugin.kernels import GaussianKernel
from mkrem_plugin.kernels.guide import Guide, body_mask, filled, tissue_mask
from mkrem_plugin.projectors import GaussianBlur
from mkrem_plugin.reconstruction.monitor import log

_SURVEY_UPDATES = 14
_SURVEY_FWHM_MM = 12.0
_FAINTEST_ACTIVITY = 0.2  # of the median in the guide's tissue
_MARGIN_MM = 6.0
_ASSUMED_VOXEL_MM = 2.0
_TEXTURE = 0.07  # the noise that is measured in a clean guide, from its anatomy alone


@dataclass(frozen=True, eq=False)
class Problem:
    """`body` is the part of the likelihood's support that holds the subject. `built` keeps costly priors."""

    likelihood: Likelihood
    guides: Sequence[Guide]
    voxel_size: tuple[float, ...]
    body: Array
    built: dict[Any, Any] = field(default_factory=dict)

    @property
    def support(self) -> Array:
        return self.likelihood.support

    @cached_property
    def counts_per_voxel(self) -> float:
        return self.likelihood.trues / max(int(self.body.sum()), 1)

    @cached_property
    def sensitivity(self) -> float:
        """The mean in the body."""
        return (
            float(self.likelihood.sensitivity[self.body].mean(dtype=np.float64)) if self.body.any() else 0.0
        )

    @cached_property
    def level(self) -> float:
        """The mean activity in the body."""
        return self.counts_per_voxel / self.sensitivity if self.sensitivity > 0 else 0.0

    @property
    def is_volume(self) -> bool:
        return is_volume(self.body.shape)

    def mean_in_body(self, image: Array, sigma: float) -> Array:
        """Around each voxel, weighted by a Gaussian of `sigma` mm."""
        blur = GaussianBlur(self.body.shape, self.voxel_size, FWHM_PER_SIGMA * sigma)
        return np.asarray(blur(image * self.body) / np.maximum(blur(self.body), 1e-6))

    def with_likelihood(self, likelihood: Likelihood) -> "Problem":
        return replace(self, likelihood=likelihood)

    def weighted(self, weights: Sequence[float]) -> "Problem":
        """With each guide's contrast scaled."""
        if len(weights) != len(self.guides):
            raise InputError(f"guide_weights has {len(weights)} values for {len(self.guides)} guides")
        pairs = zip(self.guides, weights, strict=True)
        guides = [Guide(guide.image * np.float32(weight), guide.noise * weight) for guide, weight in pairs]
        return replace(self, guides=guides, built=self.built.setdefault(tuple(weights), {}))


def pose(
    scan: Scan,
    guides: Sequence[Guide],
    voxel_size: tuple[float, ...],
    subsets: int,
    *,
    survey: bool,
    trim: bool,
    crop: bool,
) -> Problem:
    """A `survey` finds the body, which is else the field of view. With `trim`, the image is zero away from it."""
    likelihood = Likelihood(scan, subsets=subsets)
    body = _find_body(likelihood, guides, voxel_size) & likelihood.support if survey else likelihood.support
    if trim and body.any():
        margins = [2 * math.ceil(_MARGIN_MM / size) + 1 for size in voxel_size]
        support = ndimage.maximum_filter(body, margins, mode="constant") & likelihood.support
        del likelihood  # so that two copies of the data are never held
        likelihood = Likelihood(scan, subsets=subsets, support=support, crop=crop)
    box = likelihood.box
    cropped = [Guide(np.ascontiguousarray(guide.image[box]), guide.noise) for guide in guides]
    return Problem(
        likelihood, [_denoised(guide) for guide in cropped], voxel_size, body[box] & likelihood.support
    )


def voxel_size_of(scan: Scan, given: Any) -> tuple[float, ...]:
    known = scan.voxel_size if given is None else given
    if known is None:
        log.info("The projector has no voxel_size, so %g mm is assumed.", _ASSUMED_VOXEL_MM)
    return ImageGrid(scan.image_shape, _ASSUMED_VOXEL_MM if known is None else known).voxel_size


def _denoised(guide: Guide) -> Guide:
    """The graph would print a guide's noise into the image."""
    if guide.noise <= _TEXTURE:
        return guide
    sigma = 1.2 * math.sqrt(guide.noise**2 - _TEXTURE**2)
    return Guide(GaussianKernel(guide, window=3, sigma=sigma, spatial_sigma=1.2)(guide.image), guide.noise)


def _find_body(likelihood: Likelihood, guides: Sequence[Guide], voxel_size: tuple[float, ...]) -> Array:
    algorithm = MKREM(likelihood)
    algorithm.run(math.ceil(_SURVEY_UPDATES / len(likelihood.shares)))
    # Weighing by sensitivity keeps the noise of barely seen voxels from spreading.
    blur, weights = GaussianBlur(likelihood.shape, voxel_size, _SURVEY_FWHM_MM), likelihood.sensitivity
    blurred = blur(weights)
    survey = np.divide(
        blur(weights * algorithm.activity), blurred, out=np.zeros_like(blurred), where=blurred > 0
    )
    survey *= likelihood.support
    if not survey.any():
        return likelihood.support
    anatomy = (body_mask(guides) if guides else np.zeros(survey.shape, bool)) & likelihood.support
    typical = np.median(survey[anatomy if anatomy.any() else tissue_mask(survey.astype(np.float64))])
    return filled(anatomy | (survey > _FAINTEST_ACTIVITY * typical))
