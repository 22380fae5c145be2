"""Kernels as dense matrices, entry by entry from their definitions."""

import numpy as np

from mkrem_plugin.guides import Guide


def as_guide(image):
    """An image that is already in units of its contrast, so that it is used as it is."""
    return Guide(np.asarray(image, np.float32), 0.0)


def random_guide(shape, seed=0):
    return as_guide(np.random.default_rng(seed).uniform(0, 2, shape))


def two_tissues(shape=(20, 22), seed=0):
    """Air, a dark and a bright half, and a little noise."""
    image = np.zeros(shape)
    image[3:-3, 3:-3] = 1.0
    image[3:-3, shape[1] // 2 : -3] = 1.6
    return image + np.random.default_rng(seed).normal(0, 0.01, shape) * (image > 0)


def matrix_of(operator, shape):
    units = np.eye(np.prod(shape)).reshape(-1, *shape)
    return np.stack([np.ravel(operator(unit)) for unit in units], axis=1)


def positions(shape):
    return np.argwhere(np.ones(shape))


def in_window(shape, window):
    steps = np.abs(positions(shape)[:, None] - positions(shape)[None])
    return (steps <= np.asarray(window) // 2).all(axis=-1)


def patches(image, side=1):
    """`[voxel, value]`; past the image's edge, the nearest voxel is repeated."""
    offsets = positions((side,) * image.ndim) - side // 2
    places = np.clip(positions(image.shape)[:, None] + offsets, 0, np.array(image.shape) - 1)
    return image[tuple(np.moveaxis(places, -1, 0))].astype(float)


def mean_squared_distances(image, side=1):
    features = patches(image, side)
    return np.mean((features[:, None] - features[None]) ** 2, axis=-1)


def normalised(weights, support=None):
    if support is not None:
        weights = weights * np.outer(support.ravel(), support.ravel())
    return weights / np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)


def gaussian_matrix(image, window, sigma, *, patch=1, support=None):
    weights = np.exp(-mean_squared_distances(image, patch) / (2 * sigma**2))
    return normalised(weights * in_window(image.shape, window), support)
