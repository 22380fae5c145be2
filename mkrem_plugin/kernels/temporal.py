"""A kernel along the time axis."""

import numpy as np

from mkrem_plugin.arrays import Array, Shape
from mkrem_plugin.kernels.base import Kernel

_WIDTH = 1.5  # in frames
_TOLERATED_CHI_SQUARE = 4.0  # a region's fitted counts are noisier than counts


class TemporalKernel(Kernel):
    """Mixes each frame with those near it in time whose counts are spread alike, with rows that sum to 1.

    `K[t, s]` is in proportion to `min(N_t, N_s) * exp(-(gap / 1.5)^2 / 2 - chi^2 / 8)`. `N` is a frame's counts,
    `gap` the time between two frames' middles over the geometric mean of their durations, and `chi^2` the mean
    over regions of Pearson's statistic for equal proportions. So a change that the counts show clearly is not blurred.

    Args:
        durations: Of frames that follow one another.
        counts: `[frame, region]`. A frame without any is mixed with no other.
        image_shape: That of one frame.
    """

    def __init__(self, durations: Array, counts: Array, image_shape: Shape) -> None:
        super().__init__((len(durations), *image_shape))
        middles = np.cumsum(durations) - durations / 2
        gaps = np.subtract.outer(middles, middles) / np.sqrt(np.outer(durations, durations))
        totals = counts.sum(axis=1)
        weights = np.minimum.outer(totals, totals) * np.exp(
            -0.5 * (gaps / _WIDTH) ** 2 - 0.5 * _chi_squares(counts) / _TOLERATED_CHI_SQUARE
        )
        weights += np.diag(totals == 0)
        self.matrix = weights / weights.sum(axis=1, keepdims=True)

    def _apply(self, coefficients: Array) -> Array:
        return np.tensordot(self.matrix.astype(coefficients.dtype), coefficients, 1)

    def _transpose(self, image: Array) -> Array:
        return np.tensordot(self.matrix.T.astype(image.dtype), image, 1)


def _chi_squares(counts: Array) -> Array:
    totals = counts.sum(axis=1, keepdims=True)
    rows = []
    for own, total in zip(counts, totals, strict=True):
        squares, variances = (totals * own - total * counts) ** 2, total * totals * (own + counts)
        rows.append(
            np.divide(squares, variances, out=np.zeros_like(squares), where=variances > 0).mean(axis=1)
        )
    return np.array(rows)
