"""Images on grids that divide one another."""

import numpy as np

from mkrem_plugin.arrays import Array, Shape


def boxes(image: Array, shape: Shape) -> Array:
    """A view `[*shape, *factors]` of an image that is finer than `shape` by whole factors."""
    pairs = zip(image.shape, shape, strict=True)
    split = image.reshape([length for fine, coarse in pairs for length in (coarse, fine // coarse)])
    return split.transpose(*range(0, split.ndim, 2), *range(1, split.ndim, 2))


def box_mean(image: Array, shape: Shape) -> Array:
    """The mean over each voxel of `shape`, of an image that is finer by whole factors."""
    view = boxes(image, shape)
    # NumPy's own mean is many times slower over such short axes.
    total = np.zeros(shape, np.result_type(image, np.float32))
    for offset in np.ndindex(view.shape[image.ndim :]):
        total += view[..., *offset]
    total /= image.size // total.size
    return total


def repeated(image: Array, shape: Shape) -> Array:
    """Each voxel's value in all those that it holds, on a grid that is finer by whole factors."""
    for axis in reversed(range(image.ndim)):
        image = np.repeat(image, shape[axis] // image.shape[axis], axis)
    return image
