"""The guides and labels at their own resolution, which may be finer than the image's."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mkrem_plugin.arrays import Array, ArrayLike, Shape, to_numpy
from mkrem_plugin.errors import InputError
from mkrem_plugin.geometry import ImageGrid
from mkrem_plugin.geometry.rigid import RigidMove
from mkrem_plugin.guides.guide import Guide, GuideLike, guide_images, read_guides
from mkrem_plugin.guides.moving import moved, moved_labels
from mkrem_plugin.images import box_mean
from mkrem_plugin.masks import Box


@dataclass(frozen=True, eq=False)
class Anatomy:
    """Arrays of one shape that fill the same space as the image. They may be the user's own, so never write to them.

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

        def moved_image(image: Array, move: RigidMove) -> Array:
            air = image.min()
            return np.asarray(moved(Guide(image - air, 0.0), move, sizes).image + air)

        images = [
            moved_image(image, move) if move else image for image, move in zip(self.images, own, strict=True)
        ]
        if self.labels is None or own[0] is None:
            return Anatomy(images, self.labels)
        return Anatomy(images, moved_labels(self.labels, own[0], sizes))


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
