"""A scan and its guides, cut down to the body, with the scales that make settings dimensionless.

Voxels that are finer than the scanner's LORs hold no more information. The default is then fitted on a working grid of
whole blocks of voxels, where projection is cheaper, and is read out on the user's grid.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import ndimage

from mkrem_plugin.arrays import Array, Shape, is_volume
from mkrem_plugin.em import KernelEM
from mkrem_plugin.errors import InputError
from mkrem_plugin.geometry import ImageGrid, RigidMove
from mkrem_plugin.guides import Anatomy, Guide, body_in
from mkrem_plugin.images import Box, bounding_box, filled, tissue_mask
from mkrem_plugin.kernels import GaussianKernel
from mkrem_plugin.likelihood import Likelihood, Scan
from mkrem_plugin.method.monitor import log
from mkrem_plugin.method.parameters import Parameters
from mkrem_plugin.projectors import GaussianBlur, SinogramProjector
from mkrem_plugin.projectors.adoption import ProjectorLike
from mkrem_plugin.projectors.working_image import level_pitch
from mkrem_plugin.separable import interpolation

_ASSUMED_VOXEL_MM = 2.0
_PILOT_UPDATES = 14  # enough for a blurred OSEM image to show the body's outline
_OUTLINE_COUNTS = 2e6  # show it well enough, so of a longer scan only some views are read
_OUTLINE_VIEWS = 48  # the least that leave no streaks after the pilot's blur
_GUIDE_TEXTURE = 0.07  # the noise that is measured in a clean guide, from its anatomy alone
_GUIDE_DENOISING = 1.2  # the filter's width over the guide's noise
_GUIDE_DENOISING_REACH = 1.2  # voxels; more would round off thin structures


@dataclass(frozen=True, eq=False)
class Problem:
    """What every method starts from. Images fill the likelihood's box, unless it says otherwise.

    Attributes:
        body: The part of the likelihood's support that holds the subject.
        unguided: A short OSEM, on the whole grid.
        anatomy: The guides and labels as they were given: on the whole grid, at their own resolution, and not moved.
        is_confined: Whether the guides fill the box, and kernels and priors keep to the support.
        built: Keeps what is costly to build.
    """

    likelihood: Likelihood
    guides: Sequence[Guide]
    voxel_size: tuple[float, ...]
    body: Array
    unguided: Array | None = None
    anatomy: Anatomy | None = None
    is_confined: bool = True
    built: dict[Any, Any] = field(default_factory=dict)

    @property
    def support(self) -> Array:
        return self.likelihood.support

    @property
    def piece_support(self) -> Array | None:
        return self.support if self.is_confined else None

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
        """The mean sensitivity in the body."""
        return (
            float(self.likelihood.sensitivity[self.body].mean(dtype=np.float64)) if self.body.any() else 0.0
        )

    @cached_property
    def mean_activity(self) -> float:
        """The mean activity in the body."""
        return self.counts_per_voxel / self.sensitivity if self.sensitivity > 0 else 0.0

    def iterations_for(self, updates: float) -> int:
        return math.ceil(updates / len(self.likelihood.subsets))

    @property
    def is_volume(self) -> bool:
        return is_volume(self.body.shape)

    def guided_by(self, guides: Sequence[Guide]) -> "Problem":
        """With other guides, which lie on the whole grid."""
        own = [_denoised(guide.cropped(self.likelihood.box)) for guide in guides]
        return replace(self, guides=own, built={})

    def unconfined(self) -> "Problem":
        """With the same scales, for kernels and priors on the whole grid, as another library's loop needs them."""
        guides = self.anatomy.guides(self.likelihood.scan.image_shape) if self.anatomy else []
        return replace(self, guides=[_denoised(guide) for guide in guides], is_confined=False, built={})

    def weighted(self, weights: Sequence[float]) -> "Problem":
        """With each guide's contrast scaled."""
        if len(weights) != len(self.guides):
            raise InputError(f"guide_weights has {len(weights)} values for {len(self.guides)} guides")
        pairs = zip(self.guides, weights, strict=True)
        guides = [Guide(guide.image * np.float32(weight), guide.noise * weight) for guide, weight in pairs]
        return replace(self, guides=guides, built=self.built.setdefault(tuple(weights), {}))


@dataclass(frozen=True)
class Solution:
    """What a method found, in the likelihood's box. `refit` gives the image for other counts in the same bins."""

    image: Array
    coefficients: Array
    refit: Callable[[Likelihood], Array]
    pet_only: Array | None = None
    significance: Array | None = None
    guidance: float | None = None
    move: RigidMove | None = None


def prepare_problem(
    scan: Scan,
    anatomy: Anatomy | None,
    voxel_size: tuple[float, ...],
    subsets: int,
    *,
    find_body: bool,
    trim: bool,
    crop: bool,
) -> Problem:
    """Without `find_body`, the body is the field of view. With `trim`, the image is zero away from it."""
    guides = anatomy.guides(scan.image_shape) if anatomy else []
    thinning = _thinning(scan) if trim else 1
    if thinning > 1:
        body = _find_body(*_quick_outline(scan, voxel_size, subsets, thinning), guides)
        support = _widened(body, Parameters.detail, voxel_size) & scan.field_of_view
        likelihood = Likelihood(scan, subsets=subsets, support=support, crop=crop)
        unguided: Array | None = _short_osem(likelihood)
    else:
        likelihood = Likelihood(scan, subsets=subsets)
        body, unguided = likelihood.support, _short_osem(likelihood) if find_body else None
        if unguided is not None:
            body = _find_body(_smoothed(likelihood, unguided, voxel_size), likelihood.support, guides)
        if trim and body.any():
            support = _widened(body, Parameters.detail, voxel_size) & likelihood.support
            del likelihood  # so that two copies of the data are never held
            likelihood = Likelihood(scan, subsets=subsets, support=support, crop=crop)
    body = body[likelihood.box] & likelihood.support
    return Problem(likelihood, (), voxel_size, body, unguided, anatomy).guided_by(guides)


def voxel_size_of(scan: Scan, given: float | Sequence[float] | None) -> tuple[float, ...]:
    known = scan.voxel_size if given is None else given
    if known is None:
        log.info("The projector has no voxel_size, so %g mm is assumed.", _ASSUMED_VOXEL_MM)
    return ImageGrid(scan.image_shape, _ASSUMED_VOXEL_MM if known is None else known).voxel_size


def _thinning(scan: Scan) -> int:
    """One view in so many is enough to find the body. The whole field of view costs several times the body alone."""
    layout = getattr(scan.projectors[0], "layout", None)
    if not (layout and scan.is_divisible and scan.sensitivity is None):
        return 1
    return max(int(min(scan.counts / _OUTLINE_COUNTS, layout.views / _OUTLINE_VIEWS)), 1)


def _quick_outline(
    scan: Scan, voxel_size: Sequence[float], subsets: int, thinning: int
) -> tuple[Array, Array]:
    """A smooth image from some of the views, and the voxels that they see. Large voxels do, if they can be had."""
    (projector,), shape, seen = scan.projectors, scan.image_shape, scan.field_of_view
    if type(projector) is not SinogramProjector:
        likelihood = Likelihood(scan, subsets=subsets, thinning=thinning)
        return _smoothed(likelihood, _short_osem(likelihood), voxel_size), likelihood.support
    grid = projector.grid
    counts = np.ceil(np.divide(shape, np.maximum(Parameters.knot_spacing // np.array(voxel_size), 1)))
    sizes = np.multiply(grid.voxel_size, shape) / counts
    coarse = ImageGrid(counts.astype(int).tolist(), sizes, grid.origin + (sizes - grid.voxel_size) / 2)
    on_coarse = scan.through(SinogramProjector(projector.layout, coarse))
    likelihood = Likelihood(on_coarse, subsets=subsets, thinning=thinning)
    image = _short_osem(likelihood)
    smooth = np.atleast_3d(_smoothed(likelihood, image, np.multiply(voxel_size, shape) / counts))
    return interpolation(smooth.shape, (*shape, 1)[:3])(smooth).reshape(shape), seen


def _short_osem(likelihood: Likelihood) -> Array:
    algorithm = KernelEM(likelihood)
    algorithm.run(math.ceil(_PILOT_UPDATES / len(likelihood.subsets)))
    return likelihood.embed(algorithm.activity)


def _widened(mask: Array, margin: float, voxel_size: Sequence[float]) -> Array:
    reach = tuple(math.ceil(margin / size) for size in voxel_size)
    box, wide = bounding_box(mask, reach), np.zeros_like(mask)
    wide[box] = ndimage.maximum_filter(mask[box], [2 * each + 1 for each in reach], mode="constant")
    return wide


def _denoised(guide: Guide) -> Guide:
    """The graph would print a guide's noise into the image."""
    if guide.noise <= _GUIDE_TEXTURE:
        return guide
    sigma = _GUIDE_DENOISING * math.sqrt(guide.noise**2 - _GUIDE_TEXTURE**2)
    kernel = GaussianKernel(guide, window=3, sigma=sigma, spatial_sigma=_GUIDE_DENOISING_REACH)
    return Guide(kernel(guide.image), guide.noise)


def _smoothed(likelihood: Likelihood, image: Array, voxel_size: Sequence[float] | Array) -> Array:
    """Weighing by sensitivity keeps the noise of barely seen voxels from spreading."""
    blur = GaussianBlur(likelihood.shape, voxel_size, 2 * Parameters.detail)
    weights, blurred = likelihood.sensitivity, blur(likelihood.sensitivity)
    return np.asarray(
        np.divide(blur(weights * image), blurred, out=np.zeros_like(blurred), where=blurred > 0)
    )


def _find_body(smooth: Array, seen: Array, guides: Sequence[Guide]) -> Array:
    smooth *= seen
    if not smooth.any():
        return seen
    body = (body_in(guides) if guides else np.zeros(smooth.shape, bool)) & seen
    typical = np.median(smooth[body if body.any() else tissue_mask(smooth.astype(np.float64))])
    body |= smooth > Parameters.faintest_body * typical
    box = bounding_box(body)
    body[box] = filled(body[box]) & seen[box]
    return body


@dataclass(frozen=True)
class Output:
    """The user's grid. Each working voxel holds `factors` of its voxels, and the last may reach beyond it."""

    shape: Shape
    voxel_size: tuple[float, ...]
    factors: Shape

    def whole(self, part: Array, box: Box) -> Array:
        """`part` fills a box of the working grid, with the voxels of either grid."""
        fine = [
            slice(own.start * factor, own.stop * factor)
            for own, factor in zip(box, self.factors, strict=True)
        ]
        if part.shape != (shape := tuple(own.stop - own.start for own in fine)):
            volume = np.atleast_3d(part)
            part = interpolation(volume.shape, (*shape, 1)[:3])(volume).reshape(shape)
        whole = np.zeros(self.shape, np.float32)
        whole[*fine] = part[*map(slice, whole[*fine].shape)]
        return whole

    def move(self, move: RigidMove | None) -> RigidMove | None:
        """A move about the working grid's first voxel, as one about this grid's first voxel."""
        shift = np.multiply(self.voxel_size, np.subtract(self.factors, 1)) / 2
        return move and RigidMove(move.rotation, move.translation, np.add(move.centre, (*shift, 0)[:3]))


def on_working_grid(
    projector: ProjectorLike, anatomy: Anatomy, voxel_size: float | Sequence[float] | None
) -> tuple[SinogramProjector, Anatomy, Output] | None:
    """`None` if the voxels are coarse enough. Only the built-in sinogram projector can be given another grid."""
    if type(projector) is not SinogramProjector:
        return None
    grid, layout = projector.grid, projector.layout
    if voxel_size is not None and ImageGrid(grid.shape, voxel_size).voxel_size != grid.voxel_size:
        return None
    pitches = [layout.central_bin_width, layout.central_bin_width, level_pitch(layout)][: len(grid.shape)]
    coarsest = np.minimum(np.multiply(pitches, 1.25), Parameters.knot_spacing / 2)
    factors = np.clip(coarsest // grid.voxel_size, 1, np.maximum(np.floor_divide(grid.shape, 2), 1)).astype(
        int
    )
    if factors.max() == 1:
        return None
    shape, sizes = -(-np.array(grid.shape) // factors), factors * grid.voxel_size
    working = ImageGrid(shape.tolist(), sizes, grid.origin + (sizes - grid.voxel_size) / 2)
    beyond = [(0, length) for length in (shape * factors - grid.shape) * anatomy.factors(grid.shape)]
    images = [np.pad(image, beyond, "edge") for image in anatomy.images]
    anatomy = Anatomy(images, None if anatomy.labels is None else np.pad(anatomy.labels, beyond, "edge"))
    listed = " x ".join(f"{size:.3g}" for size in sizes)
    log.info("The counts are fitted on voxels of %s mm, and the guide gives the detail within those.", listed)
    output = Output(grid.shape, grid.voxel_size, tuple(factors.tolist()))
    return SinogramProjector(layout, working, fwhm=projector.fwhm), anatomy, output
