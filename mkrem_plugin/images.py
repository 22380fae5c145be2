"""Operations on images, each written once: the box mean, the rigid move, the body mask, and separable maps.

The Gaussian blur is in `projectors.psf`, as it is also a part of the system model.
"""

import math
from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import pairwise
from typing import TypeAlias

import numpy as np
from scipy import fft, ndimage, sparse

from mkrem_plugin.arrays import Array, ArrayLike, Shape, to_numpy
from mkrem_plugin.errors import InputError
from mkrem_plugin.threads import LEAST_STEPS, in_parallel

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
        for offset in np.ndindex(view.shape[image.ndim :]):  # NumPy's mean is slow over such short axes
            sums += view[..., *offset]
        return np.asarray(np.divide(sums, image.size // sums.size, out=sums))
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
    return np.asarray(
        ndimage.affine_transform(image, to_old, output_shape=tuple(shape), order=order, mode=mode, cval=value)
    )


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
    for axis, margin in enumerate(np.broadcast_to(margins, mask.ndim).tolist()):
        filled = np.flatnonzero(mask.any(axis=tuple(other for other in range(mask.ndim) if other != axis)))
        box.append(
            slice(max(int(filled[0]) - margin, 0), min(int(filled[-1]) + 1 + margin, mask.shape[axis]))
        )
    return tuple(box)


class Separable:
    """A linear map that acts on one axis at a time: the Kronecker product of three matrices.

        y[a, b, c] = sum_ijk A[a, i] B[b, j] C[c, k] x[i, j, k]

    It takes a volume, or a stack of volumes. As small dense matrices, such maps are faster than filters or FFTs.
    """

    def __init__(self, matrices: Iterable[Array]) -> None:
        self.matrices = [np.ascontiguousarray(matrix, np.float32) for matrix in matrices]
        self.out_shape: Shape = tuple(len(matrix) for matrix in self.matrices)

    @cached_property
    def transposed(self) -> "Separable":
        return Separable(matrix.T for matrix in self.matrices)

    def __matmul__(self, first: "Separable") -> "Separable":
        return Separable(a @ b for a, b in zip(self.matrices, first.matrices, strict=True))

    def __call__(self, values: Array) -> Array:
        stack = values.reshape(-1, *values.shape[-3:])
        across, middle, last = self.matrices
        if len(across) < across.shape[1]:  # the first axis is the cheapest to run while the array is large
            result = _within_slabs(_across_slabs(stack, across), middle, last)
        else:
            result = _across_slabs(_within_slabs(stack, middle, last), across)
        return result.reshape(*values.shape[:-3], *self.out_shape)


def cosine_transform(shape: Shape) -> Separable:
    """The orthonormal DCT-II, which turns a symmetric convolution with mirrored edges into a product."""
    return Separable(fft.dct(np.eye(length), axis=0, norm="ortho") for length in shape)


def frequencies(shape: Shape, spacing: Sequence[float]) -> Sequence[Array]:
    """The frequencies of the cosine transform, in radians per mm: for each axis, an array that broadcasts."""
    along = [
        np.arange(n, dtype=np.float32) * float(np.pi / (n * step))
        for n, step in zip(shape, spacing, strict=True)
    ]
    return np.meshgrid(*along, indexing="ij", sparse=True)


def wavenumbers(shape: Shape, spacing: Sequence[float]) -> Array:
    """The length of each of those frequencies."""
    return np.asarray(np.sqrt(sum(each**2 for each in frequencies(shape, spacing))))


def gaussian_gains(numbers: Array, fwhm: float) -> Array:
    """What a Gaussian blur of `fwhm` mm leaves at these wavenumbers."""
    return np.asarray(np.exp(-((numbers * fwhm) ** 2) / (16 * math.log(2))))


def interpolation(coarse: Shape, fine: Shape, order: int = 1) -> Separable:
    """The map from one grid to another that fills the same space, by splines of that order."""

    def along(few: int, many: int) -> Array:
        weights = ndimage.zoom(np.eye(few), (many / few, 1), order=order, mode="reflect", grid_mode=True)
        return np.asarray(weights * (np.abs(weights) > 1e-5))  # smaller ones would end as slow denormals

    return Separable(map(along, coarse, fine))


def cubic_splines(shape: Shape, extent: Array, spacing: Sequence[float], fitted: Shape) -> Separable:
    """The map from the knots of cubic B-splines, `spacing` mm apart, to a grid of `shape` that spans `extent` mm.

    Along an axis where `fitted` has one voxel, there is one knot.
    """

    def along(voxels: int, length: float, step: float, own: int) -> Array:
        knots = 1 if own == 1 else math.ceil(length / step) + 2
        places = ((np.arange(voxels) + 0.5) / voxels - 0.5) * length / step
        distances = np.abs(places[:, None] * (knots > 1) - (np.arange(knots) - (knots - 1) / 2))
        weights = np.maximum(2 - distances, 0) ** 3 - 4 * np.maximum(1 - distances, 0) ** 3
        return np.asarray(weights / weights.sum(axis=1, keepdims=True))

    return Separable(map(along, shape, extent, spacing, fitted))


def _across_slabs(stack: Array, matrix: Array) -> Array:
    flat = stack.reshape(*stack.shape[:2], -1)
    result = np.empty((len(stack), len(matrix), flat.shape[2]), np.float32)
    in_parallel(lambda part: np.matmul(matrix, flat[..., part], out=result[..., part]), _parts(flat, 2))
    return result.reshape(len(stack), -1, *stack.shape[2:])


def _within_slabs(stack: Array, middle: Array, last: Array) -> Array:
    slabs = stack.reshape(-1, *stack.shape[2:])
    result = np.empty((len(slabs), len(middle), len(last)), np.float32)

    def multiply(part: slice) -> None:
        along_last = slabs[part].reshape(-1, slabs.shape[2]) @ last.T
        np.matmul(middle, along_last.reshape(-1, slabs.shape[1], len(last)), out=result[part])

    in_parallel(multiply, _parts(slabs, 0))
    return result.reshape(len(stack), -1, *result.shape[1:])


def _parts(values: Array, axis: int) -> list[slice]:
    """Slices along an axis, for threads. They do not depend on their number, so neither does the rounding."""
    count = min(math.ceil(values.size / LEAST_STEPS), values.shape[axis])
    return [slice(*ends) for ends in pairwise(values.shape[axis] * np.arange(count + 1) // count)]
