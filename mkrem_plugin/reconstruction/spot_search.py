"""Finds spots that the counts show and the image lacks.

The log-likelihood's gradient, summed over a ball, is a test for activity in that ball, and the counts give its
noise. Balls of every size and place are tried. Those around a significant peak are averaged by their odds.
Inside, activity is in units of the body's mean.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import ndimage, special

from mkrem_plugin.arrays import Array
from mkrem_plugin.kernels.guide import MAD_PER_SIGMA
from mkrem_plugin.reconstruction.balls import Balls, length_of
from mkrem_plugin.reconstruction.problem import Problem
from mkrem_plugin.reconstruction.spots import Spot, cold_spot, hot_spot, with_spots

_RADII_MM = (3.0, 4.0, 5.0, 6.5, 8.5, 11.0, 14.0)
_SMALL_MM, _SMALL_LOG_ODDS = 5.0, 1.5  # for each mm below that radius: noise mimics small spots best
_SHELL_DEPTHS_MM = (6.0, 12.0, 18.0)
_NOISE_SMOOTHING_MM = 14.0
_RESPONSE = 0.6  # the share of a spot's gradient that is left once the tissue has been fitted to the spot
_LEAST_SPREAD = 0.72  # of the counts' own noise, as fitting takes some of it out of the gradient
_LEAST_HEIGHT, _TYPICAL_HEIGHT = (
    0.5,
    2.0,
)  # lower spots are left to the tissue; higher ones need more evidence
_PRIOR_LOG_ODDS = 2.1  # of a spot anywhere in the body; set to leave lesion-free scans clean
_SHALLOW_LOG_ODDS = (
    -12.0,
    -4.0,
    -1.0,
    0.0,
)  # by shell: lines that graze the body have few counts and wild ratios
_STEEPNESS = 2.0
_LEAST_BELIEF = 0.15
_SIDELOBE = 0.1  # of the strongest spot's evidence; weaker ones wait until that one is in the image
_MOST_SPOTS = 64
_REFITTED_SPOTS = 4  # each costs a pass through the data
_SHARPNESS = 1.5


class SpotSearch:
    """Keeps the gradient's noise, which hardly changes from one round of the search to the next."""

    def __init__(self, problem: Problem, image: Array, random: np.random.Generator) -> None:
        self._problem, self._body = problem, problem.body
        self._balls = Balls(image.shape, problem.voxel_size, _RADII_MM)
        self._shell = np.digitize(
            ndimage.distance_transform_edt(self._body, problem.voxel_size), _SHELL_DEPTHS_MM
        )
        self._shells = [self._body & (self._shell == index) for index in range(len(_SHELL_DEPTHS_MM) + 1)]
        draws = problem.likelihood.noise_draws(image, random, min(2 + 100_000 // int(self._body.sum()), 16))
        squares = sum(np.square(self._balls.sums(draw * self._body * problem.level)) for draw in draws)
        self._variances = [
            self._smoothed(mean, radius)
            for mean, radius in zip(np.divide(squares, len(draws)), self._balls.radii, strict=True)
        ]

    def find(self, image: Array) -> list[Spot]:
        """New spots, the strongest first."""
        gradient, activity = self._gradient(image), image * self._body / self._problem.level
        odds = []
        for score, there, volume, variance in zip(
            self._balls.sums(gradient),
            self._balls.sums(activity),
            self._balls.volumes,
            self._variances,
            strict=True,
        ):
            spread = self._spreads(score / np.sqrt(variance))[self._shell]
            odds.append(_log_odds(score, _RESPONSE * variance, spread**2 * variance, there / volume)[0])
        odds = [
            each - _SMALL_LOG_ODDS * max(_SMALL_MM - radius, 0)
            for each, radius in zip(odds, self._balls.radii, strict=True)
        ]
        prior = _PRIOR_LOG_ODDS - math.log(self._body.sum()) + np.array(_SHALLOW_LOG_ODDS)[self._shell]
        evidence = np.where(self._body, np.max(odds, axis=0) + prior, -np.inf)
        least = max(special.logit(_LEAST_BELIEF) / _STEEPNESS, _SIDELOBE * evidence.max() - 1)
        spots: list[Spot] = []
        while len(spots) < _MOST_SPOTS and evidence.max() > least:
            peak = tuple(int(index) for index in np.unravel_index(np.argmax(evidence), evidence.shape))
            radius = self._balls.radii[np.argmax([each[peak] for each in odds])]
            belief = float(special.expit(_STEEPNESS * evidence[peak]))
            spots.append(self._spot(peak, radius, belief, gradient, image, _RESPONSE))
            clearance = 2 * radius + self._balls.radii[-1]
            box, offsets = self._balls.around(peak, clearance)
            evidence[box][length_of(offsets) <= clearance] = -np.inf
        return spots

    def refitted(self, tissue: Array, spots: Sequence[Spot]) -> list[Spot]:
        """The likeliest spots with their size and height found anew, once `tissue` has been fitted around them."""
        spots = list(spots)
        # The tissue took up part of what the spots still lack.
        taken_up = (1 / _RESPONSE - 1) * self._gradient(with_spots(tissue, spots))
        for index in [index for index, spot in enumerate(spots) if spot.is_likely][:_REFITTED_SPOTS]:
            spot, without = spots[index], with_spots(tissue, spots[:index] + spots[index + 1 :])
            gradient = self._gradient(without) + taken_up
            spots[index] = self._spot(spot.centre, spot.radius, spot.belief, gradient, without, 1.0)
        return spots

    def _gradient(self, image: Array) -> Array:
        return np.asarray(self._problem.likelihood.ascent(image) * self._body * self._problem.level)

    def _spreads(self, z: Array) -> Array:
        """By shell, and never less further out. What the model misses everywhere counts as noise."""
        spreads = [
            np.median(np.abs(z[shell])) / MAD_PER_SIGMA if shell.any() else 0 for shell in self._shells
        ]
        return np.maximum.accumulate(np.maximum(spreads, _LEAST_SPREAD)[::-1])[::-1].astype(np.float32)

    def _spot(
        self,
        peak: tuple[int, ...],
        radius: float,
        belief: float,
        gradient: Array,
        image: Array,
        response: float,
    ) -> Spot:
        """The mean of the balls near a peak, in steps of half a voxel, weighted by their odds."""
        known, level = self._balls.radii, self._problem.level
        radii = np.unique(np.clip(radius * 1.12 ** np.arange(-3, 5), known[0], known[-1]))
        logs = [math.log(variance[peak]) for variance in self._variances]
        information = response * np.exp(np.interp(np.log(radii), np.log(known), logs))
        box, offsets = self._balls.around(peak, radii[-1] + 2 * self._balls.voxel_size.max())
        shifts = list(itertools.product(*(np.arange(-1, 1.1, 0.5) * size for size in self._balls.voxel_size)))

        def balls_at(shift: Sequence[float]) -> Array:
            distances = length_of([offset - step for offset, step in zip(offsets, shift, strict=True)])
            return np.stack([(self._balls.ball(distances, each) * self._body[box]).ravel() for each in radii])

        odds, heights = np.empty((2, len(shifts), len(radii)))
        for index, balls in enumerate(map(balls_at, shifts)):
            there = balls @ image[box].ravel() / level / np.maximum(balls.sum(axis=1), 1e-6)
            odds[index], heights[index] = _log_odds(
                balls @ gradient[box].ravel(), information, information, there
            )
        weights = special.softmax(_SHARPNESS * odds)
        terms = zip(shifts, weights, heights, strict=True)
        mean = sum(
            (weight * height) @ balls_at(shift) for shift, weight, height in terms if weight.sum() > 1e-4
        )
        change = (level * np.reshape(mean, image[box].shape)).astype(np.float32)
        kept, added = hot_spot(change) if change.sum() >= 0 else cold_spot(change, image[box])
        return Spot(peak, float(weights.sum(axis=0) @ radii), belief, box, kept, added)

    def _smoothed(self, squares: Array, radius: float) -> Array:
        widths = max(_NOISE_SMOOTHING_MM, 2.5 * radius) / self._balls.voxel_size
        total, weight = (
            ndimage.gaussian_filter(each, widths, mode="constant", truncate=2.5)
            for each in (squares * self._body, self._body.astype(np.float32))
        )
        variance = total / np.maximum(weight, 1e-6)
        return np.asarray(np.maximum(variance, 1e-4 * variance.max() + 1e-12))


def _log_odds(score: Array, information: Array, noise: Array, there: Any) -> tuple[Array, Array]:
    """Of the best height against none, and that height. A cold spot can take away only what is there."""
    height = np.maximum(score / information, -np.maximum(there, 0))
    tested = np.copysign(np.maximum(np.abs(height), _LEAST_HEIGHT), score)
    fit = (score - 0.5 * information * tested) * (information * tested) / noise * (tested >= -there)
    return fit - np.log1p((height / _TYPICAL_HEIGHT) ** 2), height
