"""How surely the counts depart from what the guide explains."""

import numpy as np

from mkrem_plugin.arrays import Array
from mkrem_plugin.guides.guide import MAD_PER_SIGMA
from mkrem_plugin.parameters import Parameters
from mkrem_plugin.projectors import GaussianBlur
from mkrem_plugin.reconstruction.uptake.fields import CLASSES
from mkrem_plugin.reconstruction.uptake.fit import UptakeFit
from mkrem_plugin.separable import gaussian_gains

_LAYERS = 6  # from outside the brain to inside it


def significance(fit: UptakeFit) -> Array:
    """A score test at each voxel, for a spot of the width `detail` on top of the healthy image.

    No prior takes part, so noise gives standard normal values. Its variance is measured in each plane, as the end
    planes have more. A guide misleads most around the brain's surface, so each layer there is measured against its
    own median and spread. It also misleads where tissues meet, so a share of their contrast counts as noise.
    """
    hessian, support = fit.quadratic.hessian, fit.model.support
    # Dividing by the spectrum turns the gradient into an image, in which a lesion has no long tail.
    gains = gaussian_gains(hessian.wavenumbers, Parameters.detail) / np.maximum(
        hessian.spectrum, hessian.at_spot
    )
    uptake = fit.uptake(fit.healthy())
    ascent = fit.unit * np.atleast_3d(fit.likelihood.ascent(fit.in_units(uptake.image)))
    scores, *draws = (
        support * hessian.filtered(each / hessian.certainty, gains) for each in (ascent, *fit.noise_draws)
    )
    variances = np.mean(np.square(draws), axis=0).sum(axis=(0, 1)) / np.maximum(support.sum(axis=(0, 1)), 1)
    scores /= np.sqrt(np.maximum(variances, np.median(variances)) + 1e-30)
    brain = fit.model.fractions @ np.float32(fit.model.classes < CLASSES - 1)
    depths = GaussianBlur(support.shape, hessian.voxel_size, 2 * Parameters.detail)(
        brain.reshape(support.shape)
    )
    layers = np.where(support, np.rint(depths * _LAYERS), -1)
    for layer in np.unique(layers[support]):
        own = scores[layers == layer]
        own -= np.median(own)
        scores[layers == layer] = own / max(np.median(np.abs(own)) / MAD_PER_SIGMA, 1)
    scores /= np.sqrt(
        1 + (Parameters.guide_error * _contrast(fit, uptake.image) / fit.model.noise.clip(1e-9)) ** 2
    )
    return np.asarray(scores).reshape(fit.likelihood.shape)


def _contrast(fit: UptakeFit, image: Array) -> Array:
    """The standard deviation around each voxel."""
    around = GaussianBlur(image.shape, fit.placement.voxel_size, 2 * Parameters.detail)
    return np.asarray(np.sqrt(np.maximum(around(image**2) - around(image) ** 2, 0)))
