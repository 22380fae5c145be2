"""A cheap stand-in for the likelihood's Hessian, so that most of the work needs no projection."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from mkrem_plugin.arrays import Array
from mkrem_plugin.model.likelihood import Likelihood
from mkrem_plugin.projectors import GaussianBlur
from mkrem_plugin.reconstruction.pet_only.separable import Separable, cosine_transform, frequencies

# These set the speed of convergence alone: the fit ends where the true gradient vanishes.
_DRAWS = 2
_TAPER_MM = 8.0
_MOST_STIFFENING, _MOST_CERTAINTY = 2.5, 10.0
_BROAD_MM = 12.0


class Curvature:
    """`D C D`: a convolution between diagonal weights, for images in multiples of `unit`.

    `D`, the `certainty`, is the root of the back-projected statistical weights (Fessler and Rogers, 1996), over its
    median. The Hessian is the covariance of the gradient's noise, so the `spectrum` of `C` is measured from
    draws of that noise. It thus follows any projector, with its resolution and its timing.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        image: Array,
        unit: float,
        voxel_size: Sequence[float],
        random: np.random.Generator,
    ) -> None:
        support, blur = likelihood.support, GaussianBlur(likelihood.shape, voxel_size, _TAPER_MM)
        certainty = np.sqrt(np.maximum(likelihood.information(image, unit), 0))
        typical = np.median(certainty[certainty > 0]) if certainty.any() else 1
        self.certainty = np.clip(certainty / typical, 1 / _MOST_CERTAINTY, _MOST_CERTAINTY)
        self.transform = cosine_transform(likelihood.shape)
        # A sharp border would leak power into the finest detail, where the counts have none.
        taper = support * np.maximum(2 * blur(support.astype(np.float32)) - 1, 1e-3) ** 2
        weights = np.float32(unit / np.sqrt(np.mean(taper**2))) * taper / self.certainty
        draws = likelihood.noise_draws(image, random, _DRAWS)
        power = np.mean([self.transform(weights * draw) ** 2 for draw in draws], axis=0)
        along = frequencies(likelihood.shape, voxel_size)
        # Too little curvature makes a step overshoot. The taper hides half of it at the broadest scales, and at
        # the body's rim, where a few grazing lines hold most of the weight, it is higher across them.
        broad = np.exp(-sum(each**2 for each in along) * _BROAD_MM**2)
        self.spectrum = (_averaged_in_rings(power, along) * (1 + broad)).astype(np.float32)
        self.weights = support * self.certainty * np.clip(self.certainty, 1, _MOST_STIFFENING)

    def __call__(self, change: Array) -> Array:
        return np.asarray(
            self.weights * self.transform.adjoint(self.spectrum * self.transform(self.weights * change))
        )

    def spectrum_on(self, lattice: Separable, transform: Separable) -> Array:
        """That of `C` for the values at a lattice's nodes, in their own cosine `transform`."""
        axes = zip(transform.matrices, lattice.matrices, self.transform.matrices, strict=True)
        return Separable([(own @ nodes.T @ whole.T) ** 2 for own, nodes, whole in axes])(self.spectrum)


def _averaged_in_rings(power: Array, along: Sequence[Array]) -> Array:
    """A scanner is round, so only the transaxial frequency's size matters."""
    radii = np.hypot(along[0], along[1]).ravel()
    rings = np.rint(radii / radii[radii > 0].min(initial=np.inf)).astype(int)
    by_plane = power.reshape(len(rings), -1)
    sums = np.stack([np.bincount(rings, plane) for plane in by_plane.T], axis=1)
    means = ndimage.gaussian_filter1d(sums, 2.0, axis=1) / np.maximum(np.bincount(rings), 1)[:, None]
    # The inner rings have few samples, and may come out far too low. The true spectrum falls outward.
    return np.asarray(np.maximum.accumulate(means[::-1])[::-1][rings].reshape(power.shape))
