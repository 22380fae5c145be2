"""How far images are from the truth. Errors are over the truth's sum of squares, as in the paper."""

from typing import Any

import numpy as np

from mkrem_plugin.arrays import Array, as_floats, to_numpy
from mkrem_plugin.errors import InputError


def mse(image: Any, truth: Any) -> float:
    """`sum((image - truth)^2) / sum(truth^2)`."""
    true = _doubles(truth, "the truth")
    return float(np.sum((_doubles(image, "the image", true) - true) ** 2) / _energy(true))


def bias_and_variance(images: Any, truth: Any) -> tuple[float, float]:
    """The squared bias of the mean of several realisations, and their variance. The sum is their mean `mse`."""
    true = _doubles(truth, "the truth")
    ensemble = np.array([_doubles(image, "an image", true) for image in images])
    if not len(ensemble):
        raise InputError("bias and variance need at least one image")
    return mse(ensemble.mean(axis=0), true), float(ensemble.var(axis=0).sum() / _energy(true))


def lesion_recovery(image: Any, truth: Any, lesion: Any) -> float:
    """The image's mean inside the boolean `lesion`, over the truth's."""
    true = _doubles(truth, "the truth")
    inside = _doubles(lesion, "the lesion", true) > 0
    if not true[inside].any():
        raise InputError("the lesion is empty, or holds no activity")
    return float(_doubles(image, "the image", true)[inside].sum() / true[inside].sum())


def _doubles(values: Any, name: str, like: Array | None = None) -> Array:
    return as_floats(to_numpy(values), name, None if like is None else like.shape).astype(np.float64)


def _energy(truth: Array) -> float:
    if not truth.any():
        raise InputError("the truth is zero everywhere, so no relative error exists")
    return float(np.sum(truth**2))
