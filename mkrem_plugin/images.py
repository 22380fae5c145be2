"""Operations on images, each written once: the box mean, the rigid move and the body mask.

The Gaussian blur is in `projectors.psf`, as it is also a part of the system model.
"""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from scipy import ndimage, sparse

from mkrem_plugin.arrays import Array, ArrayLike, Shape, to_numpy
from mkrem_plugin.errors import InputError
from mkrem_plugin.threads import in_slabs

Box: TypeAlias = tuple[slice, ...]
"""A block of voxels, as a slice along each axis."""


def boxes(image: Array, shape: Shape) -> Array:
    """A view `[*shape, *factors]` of an image that is finer than `shape` by whole factors."""
    pairs = zip(image.shape, shape, strict=True)
    split = image.reshape([length for fine, coarse in pairs for length in (coarse, fine // coarse)])
    return split.transpose(*range(0, split.ndim, 2), *range(1, split.ndim, 2))


def box_mean(
    image: Array,
    shape: Sequence[int],
    *,
    first: Array | None = None,
    step: Array | None = None,
    width: Array | None = None,
    inside_only: bool = False,
) -> Array:
    """The mean of `image` over each voxel of a parallel grid of `shape`, which by default fills the same space.

    Along each axis, new voxel `n` is the box of `width` (by default `step`) around `first + n * step`, all in the
    old voxels' indices. Each old voxel weighs as its overlap with the box. Beyond its edge the image counts as 0,
    or with `inside_only` does not count, so that the edge is not darkened.
    """
    dtype = np.result_type(image, np.float32)
    if first is None and step is None and width is None and not np.remainder(image.shape, shape).any():
        view, sums = boxes(image, tuple(shape)), np.zeros(shape, dtype)

        def average(part: slice) -> None:
            for offset in np.ndindex(view.shape[image.ndim :]):  # NumPy's mean is slow over such short axes
                sums[part] += view[part][..., *offset]
            sums[part] /= image.size // sums.size

        in_slabs(average, view)
        return sums
    step = np.divide(image.shape, shape) if step is None else step
    first = (step - 1) / 2 if first is None else first
    width = np.abs(step) if width is None else width
    sums, volumes = image, np.ones((), dtype)
    for axis, count in enumerate(shape):
        distances = np.abs((first[axis] + step[axis] * np.arange(count))[:, None] - np.arange(len(sums)))
        overlaps = np.clip((width[axis] + 1) / 2 - distances, 0, min(width[axis], 1))
        flat = sparse.csr_array(overlaps.astype(dtype)) @ sums.reshape(len(sums), -1)
        sums = np.moveaxis(flat.reshape(count, *sums.shape[1:]), 0, -1)
        lengths = np.maximum(overlaps.sum(axis=1), 1e-12) if inside_only else width[axis]
        volumes = volumes[..., None] * np.asarray(lengths, dtype)
    return np.asarray(np.divide(sums, volumes, order="C"))


def repeated(image: Array, shape: Shape) -> Array:
    """An image on a grid that is finer by whole factors, with each voxel's value in all those that it holds."""
    for axis in reversed(range(image.ndim)):
        image = np.repeat(image, shape[axis] // image.shape[axis], axis)
    return image


def transformed(
    image: Array,
    affine: Array,
    pull: Array | None = None,
    *,
    onto: tuple[Sequence[int], Array] | None = None,
    order: int = 1,
    outside: float | None = None,
) -> Array:
    """A moved image, `new(p) = image(pull @ p)` for each point `p` in mm, by splines of that `order`.

    `affine` takes the image's indices to mm. To carry an image along with a `RigidMove`, pull by the move's inverse.
    The result lies on the same grid, or `onto` another shape and affine. Beyond its edge the image has the value
    `outside`, or by default its edge goes on.
    """
    shape, new_affine = onto or (image.shape, affine)
    to_old = np.linalg.solve(affine, new_affine if pull is None else pull @ new_affine)
    mode, value = ("nearest", 0.0) if outside is None else ("grid-constant", outside)
    result = np.empty(tuple(shape), image.dtype)

    def fill(part: slice) -> None:
        offset = to_old[:-1, -1] + part.start * to_old[:-1, 0]
        ndimage.affine_transform(image, to_old[:-1, :-1], offset, None, result[part], order, mode, value)

    if order > 1:  # each call would filter the whole image first
        fill(slice(0, len(result)))
    else:
        in_slabs(fill, result)
    return result


def filtered_along(image: Array, weights: ArrayLike, axis: int, mode: Any = "reflect") -> Array:
    """SciPy's `correlate1d`, on all threads."""
    result, other = np.empty_like(image), 0 if axis else 1
    old, new = image.swapaxes(0, other), result.swapaxes(0, other)
    in_slabs(lambda part: ndimage.correlate1d(old[part], weights, axis or 1, new[part], mode), old)
    return result


def tissue_level(image: Array) -> float:
    """The typical value of what is not air: the `m` that is the mean of the voxels above `m / 2`.

    The search starts high, so the amount of air plays no part. An image with nothing above 0 gives 0.
    """
    values = image[image > 0]
    if not values.size:
        return 0.0
    level = np.average(np.minimum(values, np.percentile(values, 99.9)), weights=values)
    for _ in range(10):
        level = values[values > level / 2].mean()
    return float(level)


def tissue_mask(image: Array) -> Array:
    """The voxels above half the `tissue_level`."""
    return image > tissue_level(image) / 2


def body_mask(image: Array, threshold: float | None = None) -> Array:
    """The voxels above `threshold` and the holes among them, such as bone in an MR or a ventricle in a PET image.

    The image should be smooth, with air at 0. The default threshold is a quarter of its `tissue_level`.
    """
    return filled(image > (tissue_level(image) / 4 if threshold is None else threshold))


def filled(mask: Array) -> Array:
    """A mask with its holes filled in each transaxial slice, as a body is open where the image cuts it."""
    in_slice = np.zeros((3, 3, 3), bool)
    in_slice[:, :, 1] = ndimage.generate_binary_structure(2, 1)
    gaps, count = ndimage.label(~np.atleast_3d(mask), in_slice)
    is_outside = np.zeros(count + 1, bool)
    is_outside[gaps[[0, -1]]] = is_outside[gaps[:, [0, -1]]] = True
    is_outside[0] = False  # the mask itself
    return np.asarray(~is_outside[gaps].reshape(mask.shape))


def read_support(support: ArrayLike | None, shape: Shape) -> Array:
    """A boolean image; `None` means every voxel."""
    mask = np.ones(shape, bool) if support is None else to_numpy(support).astype(bool)
    if mask.shape != shape:
        raise InputError(f"the support has shape {mask.shape}, but {shape} is needed")
    return mask


def bounding_box(mask: Array, margins: Shape | int = 0) -> Box:
    """The smallest box that holds a mask and, within the image, `margins` voxels around it.

    An empty mask gives the first voxel.
    """
    if not mask.any():
        return (slice(0, 1),) * mask.ndim
    box = []
    for margin in np.broadcast_to(margins, mask.ndim).tolist():
        filled = np.flatnonzero(mask.reshape(len(mask), -1).any(axis=1))
        box.append(slice(max(int(filled[0]) - margin, 0), min(int(filled[-1]) + 1 + margin, len(mask))))
        mask = np.asarray(mask[box[-1]].any(axis=0))
    return tuple(box)
