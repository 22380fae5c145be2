"""Gives each peak the ball, and the height, that best explain the counts around it.

The tissue takes up the smooth part of whatever the image lacks. So only the fine part of the gradient is fitted.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from mkrem_plugin.arrays import Array
from mkrem_plugin.reconstruction.problem import Problem
from mkrem_plugin.reconstruction.revisions.balls.balls import Balls, length_of
from mkrem_plugin.reconstruction.revisions.balls.curvature import FineCurvature
from mkrem_plugin.reconstruction.revisions.balls.spots import Peak, Spot, cold_spot, hot_spot, with_spots
from mkrem_plugin.reconstruction.revisions.first import BallSearch


class _Stencils(NamedTuple):
    """Balls of several radii, and the curvature along each. They are whole: a sliver has no bound on its height."""

    balls: Array
    curvatures: Array


class SpotSizing:
    """`draws` are images of the gradient's noise, and `strength` is its local variance over its mean."""

    def __init__(self, problem: Problem, balls: Balls, draws: Sequence[Array], strength: Array) -> None:
        self._problem, self._balls, self._strength = problem, balls, strength
        self._curvature = FineCurvature(balls, draws, int(problem.body.sum()), BallSearch.smooth_sigma)
        self._known: dict[tuple[tuple[float, ...], tuple[int, ...]], _Stencils] = {}

    def sized(self, tissue: Array, spots: Sequence[Spot], peaks: Sequence[Peak] = ()) -> list[Spot]:
        """The `spots` sized anew, in turn, and then one for each of the `peaks`. It costs a pass through the data."""
        problem, image = self._problem, with_spots(tissue, spots)
        gradient = problem.likelihood.ascent(image) * problem.body * problem.mean_activity
        gradient -= problem.body * problem.mean_in_body(gradient, BallSearch.smooth_sigma)
        spots = list(spots)
        for index, peak in enumerate([*(spot.peak for spot in spots), *peaks]):
            region, _ = self._balls.around(peak.voxel, BallSearch.region)
            without = with_spots(tissue, spots[:index] + spots[index + 1 :])
            gradient[region] += self._response(image[region] - without[region], peak)
            spots[index : index + 1] = [self._spot(peak, gradient, without)]
            image = with_spots(tissue, spots)
            gradient[region] -= self._response(image[region] - without[region], peak)
        return spots

    def _response(self, change: Array, peak: Peak) -> Array:
        """How much a change of the image lowers the gradient's fine part."""
        return np.asarray(
            self._curvature.times(change) * (self._strength[peak.voxel] / self._problem.mean_activity)
        )

    def _spot(self, peak: Peak, gradient: Array, image: Array) -> Spot:
        """The mean of the balls near the best, in steps of half a voxel, weighted by their odds."""
        centre, radius = self._best_ball(peak, gradient)
        radii = tuple(np.unique(np.maximum(radius * 1.1 ** np.arange(-3, 4), self._balls.radii[0])))
        sides = self._stencils(radii, (0,) * image.ndim).balls.shape[1:]
        box, inside = self._balls.clipped(centre, [side // 2 + 1 for side in sides])
        evidence, total = np.zeros((2, *(side + 2 for side in sides)), np.float32)
        evidence[inside] = peak.sign * gradient[box] * self._problem.body[box]

        placed, scores, heights = [], [], []
        for halves in itertools.product(range(5), repeat=image.ndim):
            balls, curvatures = self._stencils(radii, tuple(half % 2 for half in halves))
            place = tuple(
                slice(half // 2, half // 2 + side) for half, side in zip(halves, sides, strict=True)
            )
            placed.append((balls, place))
            scores.append(np.maximum(np.tensordot(balls, evidence[place], image.ndim), 0))
            heights.append(scores[-1] / (self._strength[peak.voxel] * curvatures))
        odds = 0.5 * np.multiply(scores, heights)
        weights = special.softmax(BallSearch.sharpness * odds - BallSearch.size_exponent * np.log(radii))
        for (balls, place), weight, height in zip(placed, weights, heights, strict=True):
            if weight.sum() > 1e-4:
                total[place] += np.tensordot((weight * height).astype(np.float32), balls, 1)
        change = total[inside] * self._problem.body[box] * (peak.sign * self._problem.mean_activity)
        if change.min() >= 0:
            return Spot(peak, box, *hot_spot(change))
        # Levelling gives another shape than the ball's, which the counts must bear out too.
        kept, added = cold_spot(change, image[box])
        fraction = self._best_fraction(kept * image[box] + added - image[box], gradient[box], peak)
        return Spot(peak, box, 1 - fraction * (1 - kept), fraction * added)

    def _best_fraction(self, change: Array, gradient: Array, peak: Peak) -> float:
        """How much of a change, from none to all, fits the gradient best."""
        change = (change / self._problem.mean_activity).astype(np.float32)
        (curvature,) = self._strength[peak.voxel] * self._curvature.along(change[None])
        return float(np.clip(np.sum(change * gradient) / curvature, 0, 1))

    def _best_ball(self, peak: Peak, gradient: Array) -> tuple[tuple[int, ...], float]:
        """Of those that are centred on a voxel and hold the peak."""
        box, offsets = self._balls.around(
            peak.voxel, 1.8 * self._balls.radii[-1] + self._balls.voxel_size.max()
        )
        distances = np.where(self._problem.body[box], length_of(offsets), np.inf)
        sums = self._balls.within(distances.shape).sums(peak.sign * gradient[box])
        candidates = []
        for radius, scores in zip(self._balls.radii, sums, strict=True):
            allowed = np.where(distances <= 0.8 * radius, scores, -np.inf)
            place = np.unravel_index(allowed.argmax(), allowed.shape)
            (curvature,) = self._stencils((radius,), (0,) * gradient.ndim).curvatures
            fit = 0.5 * max(allowed.max(), 0) ** 2 / (self._strength[peak.voxel] * curvature)
            centre = tuple(int(side.start + index) for side, index in zip(box, place, strict=True))
            candidates.append(
                (BallSearch.sharpness * fit - BallSearch.size_exponent * math.log(radius), centre, radius)
            )
        return max(candidates)[1:]

    def _stencils(self, radii: tuple[float, ...], halves: tuple[int, ...]) -> _Stencils:
        """Centred on a voxel, or half a voxel further along the axes where `halves` is 1."""
        if (radii, halves) not in self._known:
            balls = self._balls.stencils(radii, np.divide(halves, 2))
            self._known[radii, halves] = _Stencils(balls, self._curvature.along(balls))
        return self._known[radii, halves]
