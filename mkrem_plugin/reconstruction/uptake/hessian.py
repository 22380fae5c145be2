"""A cheap stand-in for the likelihood's Hessian, so that most of the work needs no projection."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import ndimage

from mkrem_plugin.arrays import Array
from mkrem_plugin.geometry import FWHM_PER_SIGMA
from mkrem_plugin.parameters import Parameters
from mkrem_plugin.projectors import GaussianBlur
from mkrem_plugin.separable import Separable, cosine_transform, frequencies, wavenumbers

_MOST_CERTAINTY = 10.0  # and its inverse the least, so that lines which expect nothing cannot freeze a voxel


@dataclass(frozen=True, eq=False)
class Hessian:
    """`H = W C W`: a convolution `C` between diagonal `weights` (Fessler and Rogers, 1996).

    Attributes:
        spectrum: Of `C`, in the cosine `transform`.
        certainty: The root of the back-projected statistical weights, over its median. `W` starts as this.
    """

    weights: Array
    spectrum: Array
    certainty: Array
    transform: Separable
    voxel_size: tuple[float, ...]

    def __call__(self, change: Array) -> Array:
        result = self.filtered(self.weights * change, self.spectrum)
        result *= self.weights
        return result

    def filtered(self, image: Array, gains: Array) -> Array:
        coefficients = self.transform(image)
        coefficients *= gains
        return self.transform.transposed(coefficients)

    def stiffened(self, predicted: Array, found: Array) -> "Hessian":
        """Larger wherever a step changed the gradient by more than was `predicted`, and so overshot.

        That is mostly at the body's rim, where a few grazing lines hold most of the weight.
        """
        around = GaussianBlur(found.shape, self.voxel_size, 2 * Parameters.detail)
        is_seen = self.weights > 0
        true, own = (
            around((each * is_seen / np.maximum(self.weights, self.certainty)) ** 2)
            for each in (found, predicted)
        )
        floor = own[is_seen].mean() / 5 + 1e-30  # where the step did little, nothing is learnt
        return replace(self, weights=self.weights * np.clip(((true + floor) / (own + floor)) ** 0.25, 1, 2))

    @cached_property
    def wavenumbers(self) -> Array:
        return wavenumbers(self.weights.shape, self.voxel_size)

    def at(self, wanted: Array | float) -> Array:
        """The spectrum's mean over all directions, at these wavenumbers."""
        return np.asarray(np.interp(wanted, *self._profile), np.float32)

    @cached_property
    def at_spot(self) -> float:
        """The spectrum's mean over a Gaussian spot of the width `detail`."""
        power = np.exp(-((self.wavenumbers * (Parameters.detail / FWHM_PER_SIGMA)) ** 2))
        return float(np.average(self.spectrum, weights=power))

    @cached_property
    def spot_voxels(self) -> float:
        """The sum of that spot's squares, for a height of 1."""
        width = math.sqrt(math.pi) * Parameters.detail / FWHM_PER_SIGMA
        return float(np.prod(np.clip(np.divide(width, self.voxel_size), 1, self.weights.shape)))

    @cached_property
    def _profile(self) -> tuple[Array, Array]:
        numbers = self.wavenumbers.ravel()
        shells = (numbers * (100 / (numbers.max() + 1e-9))).astype(int)
        counts = np.bincount(shells)
        where, means = (
            np.bincount(shells, each)[counts > 0] / counts[counts > 0]
            for each in (numbers, self.spectrum.ravel())
        )
        return where, means


def measured_hessian(
    information: Array, noise: Sequence[Array], support: Array, voxel_size: Sequence[float]
) -> Hessian:
    """The Hessian is the covariance of the gradient's `noise`, so draws of that give the spectrum.

    It thus follows any projector, with its resolution and its timing. Its diagonal goes as the `information`.
    """
    certainty = np.sqrt(np.maximum(information, 0))
    typical = np.median(certainty[certainty > 0]) if certainty.any() else 1
    certainty = np.clip(certainty / typical, 1 / _MOST_CERTAINTY, _MOST_CERTAINTY)
    # A sharp border would leak power into the finest detail, where the counts have none.
    inside = GaussianBlur(support.shape, voxel_size, Parameters.detail)(support.astype(np.float32))
    taper = support * np.maximum(2 * inside - 1, 1e-3) ** 2
    taper /= np.sqrt(np.mean(taper**2)) * certainty
    transform = cosine_transform(support.shape)
    power = np.mean([transform(taper * draw) ** 2 for draw in noise], axis=0)
    spectrum = _averaged_in_rings(power, frequencies(support.shape, voxel_size)).astype(np.float32)
    return Hessian(support * certainty, np.maximum(spectrum, 1e-9), certainty, transform, tuple(voxel_size))


def _averaged_in_rings(power: Array, along: Sequence[Array]) -> Array:
    """A scanner is round, so only the transaxial frequency's size matters."""
    radii = np.hypot(along[0], along[1]).ravel()
    rings = np.rint(radii / radii[radii > 0].min(initial=np.inf)).astype(int)
    by_plane = power.reshape(len(rings), -1)
    sums = np.stack([np.bincount(rings, plane) for plane in by_plane.T], axis=1)
    means = ndimage.gaussian_filter1d(sums, 2.0, axis=1) / np.maximum(np.bincount(rings), 1)[:, None]
    # The inner rings have few samples, and may come out far too low. The true spectrum falls outward.
    return np.asarray(np.maximum.accumulate(means[::-1])[::-1][rings].reshape(power.shape))
