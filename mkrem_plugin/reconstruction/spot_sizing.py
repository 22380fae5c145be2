"""Gives each peak the ball, and the height, that best explain the counts around it.

The tissue takes up the smooth part of whatever the image lacks. So only the fine part of the gradient is fitted,
by a quadratic model of the likelihood whose Hessian is the autocovariance of the gradient's noise.
"""

import itertools
import math
from collections.abc import Sequence

import numpy as np
from scipy import fft, ndimage, signal, special

from mkrem_plugin.arrays import Array, Shape
from mkrem_plugin.reconstruction.balls import Balls, length_of
from mkrem_plugin.reconstruction.problem import Problem
from mkrem_plugin.reconstruction.spots import Peak, Spot, cold_spot, hot_spot, with_spots

_SMOOTH_MM = 9.0  # the width of the Gaussian that parts smooth from fine
_REGION_MM = 32.0  # holds the largest ball around any peak
_SIZE_EXPONENT = 2.0  # small lesions are the more common
_SHARPNESS = 2.0  # above 1, so that doubt about a spot's place flattens it less


class SpotSizing:
    """`draws` are images of the gradient's noise, and `strength` is its local variance over its mean."""

    def __init__(self, problem: Problem, balls: Balls, draws: Sequence[Array], strength: Array) -> None:
        self._problem, self._balls, self._strength = problem, balls, strength
        self._widths = _SMOOTH_MM / balls.voxel_size
        power = np.mean([np.abs(balls.spectrum(draw)) ** 2 for draw in draws], axis=0) / problem.body.sum()
        fine = power - ndimage.fourier_gaussian(power, self._widths, balls.padded[-1])
        self._covariance = fft.irfftn(fine, balls.padded)
        self._stencils = [balls.stencils([radius])[0] for radius in balls.radii]
        self._variances = [float(self._variances_of(stencil[None])[0]) for stencil in self._stencils]

    def sized(self, tissue: Array, spots: Sequence[Spot], peaks: Sequence[Peak] = ()) -> list[Spot]:
        """The `spots` sized anew, in turn, and then one for each of the `peaks`. It costs a pass through the data."""
        body, level = self._problem.body, self._problem.level
        gradient = self._problem.likelihood.ascent(with_spots(tissue, spots)) * body * level
        smooth, weight = (
            ndimage.gaussian_filter(each, self._widths, mode="constant")
            for each in (gradient, np.float32(body))
        )
        gradient -= body * smooth / np.maximum(weight, 1e-6)
        spots = list(spots)
        for index, peak in enumerate([*(spot.peak for spot in spots), *peaks]):
            region, _ = self._balls.around(peak.voxel, _REGION_MM)
            before, without = (
                with_spots(tissue, spots),
                with_spots(tissue, spots[:index] + spots[index + 1 :]),
            )
            gradient[region] += self._response(before[region] - without[region], peak)
            spots[index : index + 1] = [self._spot(peak, gradient, without)]
            gradient[region] -= self._response(with_spots(tissue, spots)[region] - without[region], peak)
        return spots

    def _response(self, change: Array, peak: Peak) -> Array:
        """How much a change of the image lowers the gradient's fine part."""
        hessian = fft.fftshift(self._covariance_within(change.shape)) * self._strength[peak.voxel]
        return np.asarray(signal.fftconvolve(change / self._problem.level, hessian, "same"))

    def _spot(self, peak: Peak, gradient: Array, image: Array) -> Spot:
        """The mean of the balls near the best, in steps of half a voxel, weighted by their odds."""
        centre, radius = self._best_ball(peak, gradient)
        radii = np.unique(np.maximum(radius * 1.1 ** np.arange(-3, 4), self._balls.radii[0]))
        box, offsets = self._balls.around(centre, radii[-1] + 1.5 * self._balls.voxel_size.max())
        shifts = list(itertools.product(*(np.arange(-1, 1.1, 0.5) * size for size in self._balls.voxel_size)))

        def balls_at(shift: Sequence[float]) -> Array:
            distances = length_of([offset - step for offset, step in zip(offsets, shift, strict=True)])
            return np.stack([self._balls.ball(distances, each) * self._problem.body[box] for each in radii])

        axes, known = tuple(range(1, image.ndim + 1)), {}
        odds, heights = np.empty((2, len(shifts), len(radii)))
        for index, shift in enumerate(shifts):
            phase = tuple(np.round(2 * np.divide(shift, self._balls.voxel_size)) % 2 / 2)
            if phase not in known:  # a shift by whole voxels leaves the variance as it is
                # Of whole balls: a sliver inside the body would get a boundless height.
                whole = self._balls.stencils(radii, np.array(phase))
                known[phase] = self._strength[peak.voxel] * self._variances_of(whole)
            scores = np.maximum(peak.sign * np.sum(balls_at(shift) * gradient[box], axis=axes), 0)
            heights[index] = scores / known[phase]
            odds[index] = 0.5 * scores * heights[index]
        weights = special.softmax(_SHARPNESS * odds - _SIZE_EXPONENT * np.log(radii))
        terms = zip(shifts, weights * heights, weights.sum(axis=1), strict=True)
        total = sum(
            np.tensordot(share, balls_at(shift), 1) for shift, share, weight in terms if weight > 1e-4
        )
        change = np.asarray(peak.sign * self._problem.level * total, np.float32)
        return Spot(peak, box, *(cold_spot(change, image[box]) if change.min() < 0 else hot_spot(change)))

    def _best_ball(self, peak: Peak, gradient: Array) -> tuple[tuple[int, ...], float]:
        """Of those that are centred on a voxel and hold the peak."""
        candidates = []
        for radius, stencil, variance in zip(self._balls.radii, self._stencils, self._variances, strict=True):
            box, offsets = self._balls.around(peak.voxel, 2 * radius + self._balls.voxel_size.max())
            scores = signal.fftconvolve(gradient[box], stencil, "same")
            signed = np.where(
                (length_of(offsets) <= 0.8 * radius) & self._problem.body[box],
                peak.sign * scores,
                -np.inf,
            )
            place = np.unravel_index(signed.argmax(), signed.shape)
            fit = 0.5 * max(signed.max(), 0) ** 2 / (self._strength[peak.voxel] * variance)
            centre = tuple(int(side.start + index) for side, index in zip(box, place, strict=True))
            candidates.append((_SHARPNESS * fit - _SIZE_EXPONENT * math.log(radius), centre, radius))
        return max(candidates)[1:]

    def _variances_of(self, balls: Array) -> Array:
        covariance, axes = self._covariance_within(balls.shape[1:]), tuple(range(1, balls.ndim))
        sides = [fft.next_fast_len(side, real=True) for side in covariance.shape]
        overlaps = fft.irfftn(np.abs(fft.rfftn(balls, sides, axes)) ** 2, sides, axes)
        overlaps = overlaps[(slice(None), *_lags(balls.shape[1:], sides))]
        return np.asarray(
            np.maximum(np.sum(overlaps * covariance, axis=axes), 1e-3 * self._covariance.flat[0] + 1e-30)
        )

    def _covariance_within(self, shape: Shape) -> Array:
        return np.asarray(self._covariance[_lags(shape, self._covariance.shape)])


def _lags(shape: Shape, periods: Sequence[int]) -> tuple[Array, ...]:
    """Indices into a periodic array of every offset between two voxels of a box, in the FFT's order."""
    return np.ix_(
        *(np.r_[0:side, 1 - side : 0] % period for side, period in zip(shape, periods, strict=True))
    )
