"""A scan and its guides, cut down to the body, with the scales that make settings dimensionless."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import ndimage

from mkrem_plugin.algorithms import MKREM
from mkrem_plugin.arrays import Array, is_volume
from mkrem_plugin.errors import InputError
from mkrem_plugin.geometry import ImageGrid
from mkrem_plugin.geometry.rigid import RigidMove
from mkrem_plugin.guides.anatomy import Anatomy
from mkrem_plugin.guides.guide import Guide, body_mask, filled, tissue_mask
from mkrem_plugin.kernels import GaussianKernel
from mkrem_plugin.masks import bounding_box
from mkrem_plugin.model.likelihood import Likelihood
from mkrem_plugin.model.scan import Scan
from mkrem_plugin.parameters import Parameters
from mkrem_plugin.projectors import GaussianBlur
from mkrem_plugin.reconstruction.constants import Constants
from mkrem_plugin.reconstruction.monitor import log

_ASSUMED_VOXEL_MM = 2.0


@dataclass(frozen=True, eq=False)
class Problem:
    """`body` is the part of the likelihood's support that holds the subject.

    `unguided` is a short OSEM on the whole grid.
    `anatomy` holds the guides and labels as they were given: on the whole grid, at their own resolution, and not moved.
    `built` keeps what is costly to build.
    """

    likelihood: Likelihood
    guides: Sequence[Guide]
    voxel_size: tuple[float, ...]
    body: Array
    constants: Constants
    unguided: Array | None = None
    anatomy: Anatomy | None = None
    built: dict[Any, Any] = field(default_factory=dict)

    @property
    def support(self) -> Array:
        return self.likelihood.support

    @cached_property
    def pilot(self) -> Array:
        """The unguided image on the support."""
        if self.unguided is None:
            return np.zeros(self.support.shape, np.float32)
        return np.asarray(self.unguided[self.likelihood.box] * self.support)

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
    def mean_activity(self) -> float:
        """The mean in the body."""
        return self.counts_per_voxel / self.sensitivity if self.sensitivity > 0 else 0.0

    @property
    def scarcity(self) -> float:
        """The factor on the priors' weights: 1 at typical counts, and more with fewer."""
        relative = self.constants.typical_counts_per_voxel / max(self.counts_per_voxel, 1e-3)
        return float(relative**self.constants.count_exponent)

    def iterations_for(self, updates: float) -> int:
        return math.ceil(updates / len(self.likelihood.subsets))

    @property
    def is_volume(self) -> bool:
        return is_volume(self.body.shape)

    def guided_by(self, guides: Sequence[Guide]) -> "Problem":
        """They lie on the whole grid."""
        own = [_denoised(guide.cropped(self.likelihood.box), self.constants) for guide in guides]
        return replace(self, guides=own, built={})

    def weighted(self, weights: Sequence[float]) -> "Problem":
        """With each guide's contrast scaled."""
        if len(weights) != len(self.guides):
            raise InputError(f"guide_weights has {len(weights)} values for {len(self.guides)} guides")
        pairs = zip(self.guides, weights, strict=True)
        guides = [Guide(guide.image * np.float32(weight), guide.noise * weight) for guide, weight in pairs]
        return replace(self, guides=guides, built=self.built.setdefault(tuple(weights), {}))


@dataclass(frozen=True)
class Solution:
    """Images in the likelihood's box. `refit` gives the image for other counts in the same bins."""

    image: Array
    coefficients: Array
    refit: Callable[[Likelihood], Array]
    pet_only: Array | None = None
    significance: Array | None = None
    guidance: float | None = None
    move: RigidMove | None = None


def prepare_problem(
    scan: Scan,
    guides: Sequence[Guide],
    voxel_size: tuple[float, ...],
    subsets: int,
    constants: Constants,
    *,
    find_body: bool,
    trim: bool,
    crop: bool,
    anatomy: Anatomy | None = None,
) -> Problem:
    """Without `find_body`, the body is the field of view. With `trim`, the image is zero away from it."""
    thinning = _thinning(scan, constants) if trim else 1
    likelihood = Likelihood(scan, subsets=subsets, thinning=thinning)
    body, unguided = likelihood.support, _short_osem(likelihood, constants) if find_body else None
    if unguided is not None:
        body = _find_body(likelihood, unguided, guides, voxel_size)
    if trim and (body.any() or thinning > 1):
        support = _widened(body, Parameters.detail, voxel_size) & likelihood.support
        del likelihood  # so that two copies of the data are never held
        likelihood = Likelihood(scan, subsets=subsets, support=support, crop=crop)
    if thinning > 1:
        unguided = _short_osem(likelihood, constants)
    body = body[likelihood.box] & likelihood.support
    return Problem(likelihood, (), voxel_size, body, constants, unguided, anatomy).guided_by(guides)


def voxel_size_of(scan: Scan, given: float | Sequence[float] | None) -> tuple[float, ...]:
    known = scan.voxel_size if given is None else given
    if known is None:
        log.info("The projector has no voxel_size, so %g mm is assumed.", _ASSUMED_VOXEL_MM)
    return ImageGrid(scan.image_shape, _ASSUMED_VOXEL_MM if known is None else known).voxel_size


def _thinning(scan: Scan, constants: Constants) -> int:
    """One view in so many is enough to find the body. The whole field of view costs several times the body alone."""
    layout = getattr(scan.parts[0][0], "layout", None)
    if not (layout and scan.is_divisible and scan.sensitivity is None):
        return 1
    return max(int(min(scan.counts / constants.outline_counts, layout.views / constants.outline_views)), 1)


def _short_osem(likelihood: Likelihood, constants: Constants) -> Array:
    algorithm = MKREM(likelihood)
    algorithm.run(math.ceil(constants.pilot_updates / len(likelihood.subsets)))
    return likelihood.embed(algorithm.activity)


def _widened(mask: Array, margin: float, voxel_size: Sequence[float]) -> Array:
    reach = tuple(math.ceil(margin / size) for size in voxel_size)
    box, wide = bounding_box(mask, reach), np.zeros_like(mask)
    wide[box] = ndimage.maximum_filter(mask[box], [2 * each + 1 for each in reach], mode="constant")
    return wide


def _denoised(guide: Guide, constants: Constants) -> Guide:
    """The graph would print a guide's noise into the image."""
    if guide.noise <= constants.guide_texture:
        return guide
    sigma = constants.guide_denoising * math.sqrt(guide.noise**2 - constants.guide_texture**2)
    kernel = GaussianKernel(guide, window=3, sigma=sigma, spatial_sigma=constants.guide_denoising_reach)
    return Guide(kernel(guide.image), guide.noise)


def _find_body(
    likelihood: Likelihood,
    image: Array,
    guides: Sequence[Guide],
    voxel_size: Sequence[float],
) -> Array:
    # Weighing by sensitivity keeps the noise of barely seen voxels from spreading.
    blur = GaussianBlur(likelihood.shape, voxel_size, 2 * Parameters.detail)
    weights, blurred = likelihood.sensitivity, blur(likelihood.sensitivity)
    pilot = np.divide(blur(weights * image), blurred, out=np.zeros_like(blurred), where=blurred > 0)
    pilot *= likelihood.support
    if not pilot.any():
        return likelihood.support
    anatomy = (body_mask(guides) if guides else np.zeros(pilot.shape, bool)) & likelihood.support
    typical = np.median(pilot[anatomy if anatomy.any() else tissue_mask(pilot.astype(np.float64))])
    return filled(anatomy | (pilot > Parameters.faintest_body * typical)) & likelihood.support
