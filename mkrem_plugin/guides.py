"""Guides: the MR or CT images that steer a reconstruction.

An `Anatomy` holds them and their labels as they were given, at their own resolution. A `Guide` is one of them on
the image's grid, on a scale that depends neither on its units nor on the air around it. `TissueClasses` sorts
voxels by how they look in several images.
"""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import TypeAlias

import numpy as np
from scipy import ndimage, special
from scipy.cluster.vq import kmeans2
from scipy.spatial.distance import cdist

from mkrem_plugin.arrays import Array, ArrayLike, Shape, as_floats, require_finite, to_numpy
from mkrem_plugin.errors import InputError
from mkrem_plugin.geometry import FWHM_PER_SIGMA, ImageGrid, RigidMove
from mkrem_plugin.images import (
    Box,
    body_mask,
    bounding_box,
    box_mean,
    filtered_along,
    tissue_mask,
    transformed,
)
from mkrem_plugin.projectors import GaussianBlur
from mkrem_plugin.threads import elementwise

MAD_PER_SIGMA = 0.6745
_FAINTEST_TISSUE = 0.5  # a quarter of the mean step from air to tissue
_QUANTUM = 2.0**-12
"""Scaled guides are rounded to this, so that a change of units cannot reorder similar neighbours."""
_REACH_MM = 16.0  # around the guide's content, which is all that is resampled
_FINE_MM = 1.5  # voxels this small lose nothing that PET could show to a cubic spline
_SHARPENING = 0.1  # of the second difference; fitted on a simulated patient whose guide was 2 mm off
_MOST_SAMPLES = 50_000
_BLOCK = 2**16


@dataclass(frozen=True, eq=False)
class Guide:
    """One guide image in units of its contrast, with its darkest value at 0.

    The contrast is half the mean step from air to tissue, which is the standard deviation
    of an image that is half air. `noise` is the standard deviation of the noise in tissue, in the same units.
    """

    image: Array
    noise: float

    @property
    def default_sigma(self) -> float:
        """A kernel's width that is narrow enough to tell tissues apart, and wide enough to bridge the noise."""
        return math.hypot(0.07, self.noise)

    def cropped(self, box: Box) -> "Guide":
        return Guide(np.ascontiguousarray(self.image[box]), self.noise)


GuideLike: TypeAlias = ArrayLike | Guide | Sequence[ArrayLike | Guide]
"""One guide image, or a list of them."""


def read_guides(guide: GuideLike | None) -> list[Guide]:
    """Check and scale one guide image, or a list of them."""
    pairs = zip(_listed(guide), guide_images(guide), strict=True)
    return [each if isinstance(each, Guide) else _scale(image) for each, image in pairs]


def guide_images(guide: GuideLike | None) -> list[Array]:
    """Check one guide image, or a list of them, and leave their values as they are."""
    images = [
        each.image if isinstance(each, Guide) else as_floats(each, "the guide") for each in _listed(guide)
    ]
    for image in images:
        if image.ndim not in (2, 3) or image.size == 0:
            raise InputError(f"a guide must be a 2-D or 3-D image, not an array of shape {image.shape}")
        if image.shape != images[0].shape:
            raise InputError(
                f"one guide has shape {images[0].shape}, and another {image.shape}. Resample them to one grid."
            )
        require_finite(image, "the guide")
    return images


def _listed(guide: GuideLike | None) -> list[ArrayLike | Guide]:
    if guide is None:
        raise InputError("a guide image is needed")
    given = list(guide) if isinstance(guide, list | tuple) else [guide]
    if not given:
        raise InputError("the list of guides is empty")
    return given


def _scale(image: Array) -> Guide:
    air, whole = image.min(), np.zeros(image.shape, np.float32)
    box = bounding_box(image > air, 1)  # a head fills a small part of the scanner's field of view
    lifted = image[box].astype(np.float64) - air
    if not lifted.any():
        return Guide(whole, 0.0)
    tissue = tissue_mask(lifted)
    contrast = lifted[tissue].mean() / 2
    whole[box] = elementwise(lambda part: np.round(part / contrast / _QUANTUM) * _QUANTUM, lifted)
    return Guide(whole, noise_in(whole[box], tissue))


def noise_in(image: Array, tissue: Array) -> float:
    """The standard deviation of the noise in `tissue`, from the median size of the mixed second difference.

    That difference is taken over all axes at once, so flat areas, ramps and straight edges do not reach it.
    """
    residual = image
    axes = [axis for axis, length in enumerate(image.shape) if length > 2]
    for axis in axes:
        residual = filtered_along(residual, np.array([1, -2, 1]) / np.sqrt(6), axis, "mirror")
    return float(np.median(np.abs(residual[tissue])) / MAD_PER_SIGMA) if axes else 0.0


def body_in(guides: Sequence[Guide]) -> Array:
    """The body mask of all that any guide shows."""
    body = np.zeros(guides[0].image.shape, bool)
    box = bounding_box(reduce(np.logical_or, (guide.image > 0 for guide in guides)), 5)
    blur = GaussianBlur(body[box].shape, 1.0, FWHM_PER_SIGMA)
    body[box] = body_mask(reduce(np.maximum, (blur(guide.image[box]) for guide in guides)), _FAINTEST_TISSUE)
    return body


def depth_in(body: Array, voxel_size: Sequence[float]) -> Array:
    """How far each voxel lies below the surface of a mask, in mm."""
    depths, box = np.zeros(body.shape), bounding_box(body, 1)
    depths[box] = ndimage.distance_transform_edt(body[box], voxel_size)
    return depths


def body_depth(guides: Sequence[Guide], voxel_size: Sequence[float]) -> Array:
    """How far each voxel lies below the body's surface, in mm. Infinite if the body fills the image."""
    body = body_in(guides)
    return np.full(body.shape, np.inf) if body.all() else depth_in(body, voxel_size)


def moved(image: Array, move: RigidMove, voxel_size: Sequence[float], *, is_labels: bool = False) -> Array:
    """A guide after a `move` in mm from its first voxel, by splines of a high order, which keep its edges.

    Labels are moved by nearest neighbour. Only the box around the content is resampled.
    """
    air = 0 if is_labels else image.min()
    box = bounding_box(image > air, tuple(round(_REACH_MM / size) for size in voxel_size))
    part, axes = image[box] - air, [*range(image.ndim), 3]
    affine = ImageGrid(part.shape, voxel_size, np.multiply([each.start for each in box], voxel_size)).affine
    pull = move.inverse().matrix[np.ix_(axes, axes)]
    order = 0 if is_labels else 3 if max(voxel_size) < _FINE_MM else 5
    values = transformed(part, affine, pull, order=order)
    if order == 5:
        values = _sharpened(values, np.linalg.solve(affine, pull @ affine))
    result = np.full_like(image, air)
    result[box] += np.maximum(values, 0)
    return result


def _sharpened(image: Array, matrix: Array) -> Array:
    """An edge is sharper than its voxels, so any interpolation softens it, and most of all midway between them."""
    indices: Sequence[Array] = np.indices(image.shape, np.float32, sparse=True)
    sharp = image.copy()
    for axis, row in enumerate(matrix[:-1].astype(np.float32)):
        places = sum(step * index for step, index in zip(row, indices, strict=False)) + row[-1]
        sharp -= _SHARPENING * np.sin(np.pi * places) ** 2 * ndimage.correlate1d(image, [1, -2, 1], axis)
    return sharp


class TissueClasses:
    """Soft intensity classes of the voxels, as a linear map from one value for each class to an image.

    The centres `c_k` come from k-means on the `features`. A voxel with the features `f` has the memberships

        m_k = exp(-|f - c_k|^2 / s) / sum_l exp(-|f - c_l|^2 / s)

    where `s` is twice the mean squared distance to the nearest centre. They are 0 outside the `support`.
    """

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
            memberships[memberships <= 1e-9] = 0  # denormals are slow
            self._memberships[first : first + _BLOCK] = memberships
        self._support, self.in_shape, self.out_shape = support, (classes,), support.shape

    def __call__(self, values: Array) -> Array:
        image = np.zeros(self.out_shape, np.float32)
        image[self._support] = self._memberships @ values
        return image

    def adjoint(self, image: Array) -> Array:
        return np.asarray(image[self._support] @ self._memberships)


@dataclass(frozen=True, eq=False)
class Anatomy:
    """The guides and labels at their own resolution, which may be finer than the image's by whole factors.

    They have one shape, and fill the same space as the image. They may be the user's own, so never write to them.

    Attributes:
        images: The guides, in their own units.
        labels: Integers, with 0 for unlabelled. `None` if nothing is labelled.
    """

    images: Sequence[Array]
    labels: Array | None = None

    @property
    def shape(self) -> Shape:
        return self.images[0].shape

    def factors(self, shape: Shape) -> Shape:
        """How many voxels lie in one of an image of this shape, along each axis."""
        if len(shape) != len(self.shape) or np.remainder(self.shape, shape).any():
            raise InputError(
                f"the guide has shape {self.shape}, but the image has {tuple(shape)}. Resample the guide to the "
                "image's grid, or to that grid divided by a whole factor on each axis."
            )
        return tuple(fine // coarse for fine, coarse in zip(self.shape, shape, strict=True))

    def guides(self, shape: Shape) -> list[Guide]:
        """The box means on the image's grid, scaled."""
        self.factors(shape)
        return read_guides([box_mean(image, shape) for image in self.images])

    def cropped(self, box: Box, shape: Shape) -> "Anatomy":
        """The part that lies in a box of the image."""
        pairs = zip(box, self.factors(shape), strict=True)
        fine = tuple(slice(part.start * factor, part.stop * factor) for part, factor in pairs)
        return Anatomy(
            [image[fine] for image in self.images], None if self.labels is None else self.labels[fine]
        )

    def moved(self, moves: Sequence[RigidMove | None], grid: ImageGrid) -> "Anatomy":
        """After each guide's move, in mm from the first voxel of the image's `grid`. Labels follow the first guide."""
        sizes = tuple(np.multiply(grid.voxel_size, grid.shape) / self.shape)
        shift = np.array([*np.subtract(grid.voxel_size, sizes) / 2, 0][:3])
        own = [move and RigidMove(move.rotation, move.translation, move.centre + shift) for move in moves]

        images = [
            moved(image, move, sizes) if move else image for image, move in zip(self.images, own, strict=True)
        ]
        if self.labels is None or own[0] is None:
            return Anatomy(images, self.labels)
        return Anatomy(images, moved(self.labels, own[0], sizes, is_labels=True))


def read_anatomy(guide: GuideLike | None, labels: ArrayLike | None) -> Anatomy | None:
    """Check one guide or a list of them, and their labels. Without a guide there is none."""
    if guide is None:
        if labels is not None:
            raise InputError(
                "labels lie on the guide's grid, but there is no guide. Give the image that they label."
            )
        return None
    images = guide_images(guide)
    return Anatomy(images, None if labels is None else _checked_labels(to_numpy(labels), images[0].shape))


def _checked_labels(labels: Array, shape: Shape) -> Array | None:
    if labels.shape != shape:
        raise InputError(
            f"the labels have shape {labels.shape}, but the guide has {shape}. "
            "Resample them to the guide's grid by nearest neighbour."
        )
    if labels.dtype.kind not in "fiub":
        raise InputError(f"the labels must be whole numbers, not {labels.dtype}")
    if labels.dtype.kind in "fb":
        with np.errstate(invalid="ignore"):  # NaN becomes some number, and is then seen to differ
            whole = labels.astype(np.int32)
        if (whole != labels).any():
            raise InputError(
                f"the labels must be whole numbers, but they hold {labels[whole != labels][0]:g}. "
                "Resample labels by nearest neighbour, and turn probabilities into the number of the likeliest."
            )
        labels = whole
    if labels.min() < 0:
        raise InputError(f"the labels hold {labels.min()}. Number regions from 1, with 0 for unlabelled.")
    return labels if labels.any() else None
