"""A quadratic model of the likelihood around a spot, whose Hessian is the autocovariance of the gradient's noise."""

from collections.abc import Sequence

import numpy as np
from scipy import fft, ndimage

from mkrem_plugin.arrays import Array, Shape
from mkrem_plugin.reconstruction.revisions.balls.balls import Balls
from mkrem_plugin.threads import thread_count


class FineCurvature:
    """The Hessian of the body's mean voxel, less what a Gaussian of `sigma` mm keeps of it.

    `draws` are images of the gradient's noise in so many `voxels`.
    """

    def __init__(self, balls: Balls, draws: Sequence[Array], voxels: int, sigma: float) -> None:
        power = np.mean([np.abs(balls.spectrum(draw)) ** 2 for draw in draws], axis=0) / np.float32(voxels)
        fine = power - ndimage.fourier_gaussian(power, sigma / balls.voxel_size, balls.padded[-1])
        self._covariance = fft.irfftn(fine, balls.padded, workers=thread_count())
        self._spectra: dict[Shape, Array] = {}

    def times(self, change: Array) -> Array:
        """The Hessian times a small image."""
        periods, workers = _periods(change.shape), thread_count()
        product = fft.rfftn(change, periods, workers=workers) * self._spectrum(periods)
        return np.asarray(fft.irfftn(product, periods, workers=workers)[tuple(map(slice, change.shape))])

    def along(self, changes: Array) -> Array:
        """`change . Hessian change` for each of a stack of small images. It is always positive."""
        squares = [np.sum(change * self.times(change), dtype=np.float64) for change in changes]
        return np.maximum(squares, 1e-3 * self._covariance.flat[0] + 1e-30)

    def _spectrum(self, periods: Shape) -> Array:
        if periods not in self._spectra:
            sides = zip(periods, self._covariance.shape, strict=True)
            lags = np.ix_(*(np.r_[0 : (side + 1) // 2, -(side // 2) : 0] % whole for side, whole in sides))
            self._spectra[periods] = fft.rfftn(self._covariance[lags]).real.copy()
        return self._spectra[periods]


def _periods(shape: Shape) -> Shape:
    """Long enough that no offset between two voxels wraps around."""
    return tuple(fft.next_fast_len(2 * side - 1, real=True) for side in shape)
