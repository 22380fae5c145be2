"""Finds spots that the counts show and the image lacks.

The log-likelihood's gradient, summed over a ball, is a test for activity in that ball, and the counts give its
noise. Balls of every size and place are tried. Inside, activity is in units of the body's mean.
"""

import math

import numpy as np
from scipy import ndimage

from mkrem_plugin.arrays import Array
from mkrem_plugin.guides.guide import MAD_PER_SIGMA
from mkrem_plugin.reconstruction.problem import Problem
from mkrem_plugin.reconstruction.revisions.balls.balls import Balls, length_of
from mkrem_plugin.reconstruction.revisions.balls.spot_sizing import SpotSizing
from mkrem_plugin.reconstruction.revisions.balls.spots import Peak
from mkrem_plugin.reconstruction.revisions.first import BallSearch


class SpotSearch:
    """Keeps the gradient's noise, which hardly changes from one round of the search to the next."""

    def __init__(self, problem: Problem, image: Array, random: np.random.Generator) -> None:
        self._problem, self._body = problem, problem.body
        self._balls = Balls(image.shape, problem.voxel_size, BallSearch.radii)
        depths = ndimage.distance_transform_edt(self._body, problem.voxel_size)
        self._shell = np.digitize(depths, BallSearch.shell_depths)
        self._shells = [
            self._body & (self._shell == index) for index in range(len(BallSearch.shell_log_odds))
        ]
        count = min(2 + 100_000 // int(self._body.sum()), 16)
        draws = [
            draw * self._body * problem.mean_activity
            for draw in problem.likelihood.noise_draws(image, random, count)
        ]
        squares = np.divide(sum(np.square(self._balls.sums(draw)) for draw in draws), count)
        self._variances = [self._smoothed(*each) for each in zip(squares, self._balls.radii, strict=True)]
        strength = self._variances[0] / self._variances[0][self._body].mean()
        self.sizing = SpotSizing(problem, self._balls, draws, strength)

    def peaks(self, template: Array, refined: Array) -> list[Peak]:
        """Where the images are significantly off, the strongest first. It costs two passes through the data.

        The refined image shows faint spots best. Of a large hot one it may leave only a cold ring.
        """
        clear = [peak for peak in self._peaks(template) if peak.is_clearly_hot]
        faint = self._peaks(refined)
        return clear if clear and (not faint or clear[0].evidence > faint[0].evidence) else faint

    def _peaks(self, image: Array) -> list[Peak]:
        scores = self._balls.sums(
            self._problem.likelihood.ascent(image) * self._body * self._problem.mean_activity
        )
        sums = self._balls.sums(image * self._body / self._problem.mean_activity)
        means = [total / volume for total, volume in zip(sums, self._balls.volumes, strict=True)]
        odds = []
        for radius, score, mean, variance in zip(
            self._balls.radii, scores, means, self._variances, strict=True
        ):
            spread = self._spreads(score / np.sqrt(variance))[self._shell]
            fit = _log_odds(score, BallSearch.response * variance, spread**2 * variance, mean)
            small = BallSearch.small_log_odds * max(BallSearch.small_radius - radius, 0)
            odds.append(fit - small)
        prior = (
            BallSearch.prior_log_odds
            - math.log(self._body.sum())
            + np.array(BallSearch.shell_log_odds)[self._shell]
        )
        evidence = np.where(self._body, np.max(odds, axis=0) + prior, -np.inf)
        least = max(BallSearch.least_evidence, BallSearch.sidelobe * evidence.max() - 1)
        peaks: list[Peak] = []
        while len(peaks) < BallSearch.most_peaks and evidence.max() > least:
            voxel = tuple(int(index) for index in np.unravel_index(np.argmax(evidence), evidence.shape))
            size = np.argmax([each[voxel] for each in odds])
            sign = 1 if scores[size][voxel] > 0 else -1
            peaks.append(Peak(voxel, sign, float(evidence[voxel])))
            clearance = 2 * self._balls.radii[size] + self._balls.radii[-1]
            box, offsets = self._balls.around(voxel, clearance)
            evidence[box][length_of(offsets) <= clearance] = -np.inf
        return peaks

    def _spreads(self, z: Array) -> Array:
        """By shell, and never less further out. What the model misses everywhere counts as noise."""
        spreads = [
            np.median(np.abs(z[shell])) / MAD_PER_SIGMA if shell.any() else 0 for shell in self._shells
        ]
        return np.maximum.accumulate(np.maximum(spreads, BallSearch.least_spread)[::-1])[::-1].astype(
            np.float32
        )

    def _smoothed(self, squares: Array, radius: float) -> Array:
        variance = self._problem.mean_in_body(squares, max(BallSearch.noise_smoothing, 2.5 * radius))
        return np.asarray(np.maximum(variance, 1e-4 * variance.max() + 1e-12))


def _log_odds(score: Array, information: Array, noise: Array, mean: Array) -> Array:
    """Of the best height against none. A cold spot can take away only the `mean` that is there."""
    height = np.maximum(score / information, -np.maximum(mean, 0))
    tested = np.copysign(np.maximum(np.abs(height), BallSearch.least_height), score)
    fit = (score - 0.5 * information * tested) * (information * tested) / noise * (tested >= -mean)
    return np.asarray(fit - np.log1p((height / BallSearch.typical_height) ** 2))
