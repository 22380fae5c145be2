"""How far images are from the truth. Errors are over the truth's sum of squares, as in the paper."""

from collections.abc import Iterable

import numpy as np

from mkrem_plugin.arrays import Array, ArrayLike, as_floats, to_numpy
from mkrem_plugin.errors import InputError


def mse(image: ArrayLike, truth: ArrayLike) -> float:
    """`sum((image - truth)^2) / sum(truth^2)`.

    It has no unit.

    Examples:
        >>> from mkrem_plugin.evaluation import mse
        >>> mse([3, 5], truth=[3, 4])
        0.04
    """
    true = _doubles(truth, "the truth")
    return float(np.sum((_doubles(image, "the image", true) - true) ** 2) / _energy(true))


def bias_and_variance(images: Iterable[ArrayLike], truth: ArrayLike) -> tuple[float, float]:
    """The squared bias of the mean of several realisations, and their variance. The sum is their mean `mse`.

    Both are summed over the voxels, and divided by `sum(truth^2)`.

    Examples:
        >>> from mkrem_plugin.evaluation import bias_and_variance
        >>> bias_and_variance([[3, 3], [3, 7]], truth=[3, 4])
        (0.04, 0.16)
    """
    true = _doubles(truth, "the truth")
    ensemble = np.array([_doubles(image, "an image", true) for image in images])
    if not len(ensemble):
        raise InputError("bias and variance need at least one image")
    return mse(ensemble.mean(axis=0), true), float(ensemble.var(axis=0).sum() / _energy(true))


def lesion_recovery(image: ArrayLike, truth: ArrayLike, lesion: ArrayLike) -> float:
    """The image's mean inside the boolean `lesion`, over the truth's.

    Examples:
        >>> from mkrem_plugin.evaluation import lesion_recovery
        >>> lesion_recovery([1, 3], truth=[1, 6], lesion=[False, True])
        0.5
    """
    true = _doubles(truth, "the truth")
    inside = _doubles(lesion, "the lesion", true) > 0
    if not true[inside].any():
        raise InputError("the lesion is empty, or holds no activity")
    return float(_doubles(image, "the image", true)[inside].sum() / true[inside].sum())


def _doubles(values: ArrayLike, name: str, like: Array | None = None) -> Array:
    return as_floats(to_numpy(values), name, None if like is None else like.shape).astype(np.float64)


def _energy(truth: Array) -> float:
    if not truth.any():
        raise InputError("the truth is zero everywhere, so no relative error exists")
    return float(np.sum(truth**2))
