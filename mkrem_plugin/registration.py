"""Rigid registration: the move that makes an image most like the values at a set of points.

For points `p` with fixed values `f`, and a moving image `m`, it finds the rigid `T` that maximises

    similarity(f, m(T p))

by L-BFGS, with the exact gradient. The similarity is the `mutual_information` for images of two kinds, the
`correlation` for images of one kind, and the `correlation_ratio` where the fixed values number regions.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
from numba import njit
from scipy import optimize

from mkrem_plugin.arrays import Array
from mkrem_plugin.geometry import RigidMove

Similarity: TypeAlias = Callable[[Array, Array, Array], tuple[Array, Array]]
"""From the fixed values, the moving values and weights that sum to 1: each point's term of the similarity, which
is their sum, and its derivative by each moving value."""

RIGID = (0, 1, 2, 3, 4, 5)  # the degrees of freedom: translations along x, y and z, and rotations about them
_FIXED_BINS, _MOVING_BINS = 24, 32
_BLOCK = 28.0  # mm; the errors in two such cubes are taken as independent
_FEWEST_BLOCKS = 20
_FEWEST_POINTS = 100
_NUDGE = 0.5  # mm, for a finite difference
_ROUNDS, _SAME_OVERLAP = 3, 4.0  # a move of more mm than that changes which points the moving image covers


@njit(cache=True, nogil=True)
def _parzen_window(value: float) -> tuple[int, tuple[float, ...], tuple[float, ...]]:
    """The first of four bins, and the cubic B-spline's weights in them, with their derivatives by `value`."""
    place = min(max(value, 0.0), 1.0) * (_MOVING_BINS - 1)
    t = place % 1
    s, scale = 1 - t, _MOVING_BINS - 1
    weights = (s**3 / 6, 2 / 3 - t * t * (1 - t / 2), 2 / 3 - s * s * (1 - s / 2), t**3 / 6)
    slopes = (-scale * s * s / 2, scale * t * (1.5 * t - 2), scale * s * (2 - 1.5 * s), scale * t * t / 2)
    return int(place), weights, slopes


@njit(cache=True, nogil=True)
def mutual_information(fixed: Array, moving: Array, weights: Array) -> tuple[Array, Array]:
    """`sum P log(P / (P_f P_m))` in nats, over the joint histogram `P` of values from 0 to 1 (Mattes et al., 2003)."""
    joint = np.full((_FIXED_BINS + 1, _MOVING_BINS + 3), 1e-9)
    for n in range(len(fixed)):
        row, upper = divmod(fixed[n] * (_FIXED_BINS - 1), 1)
        column, shares, _ = _parzen_window(moving[n])
        for k in range(4):
            joint[int(row), column + k] += weights[n] * shares[k] * (1 - upper)
            joint[int(row) + 1, column + k] += weights[n] * shares[k] * upper
    logs = np.log(joint / np.outer(joint.sum(axis=1), joint.sum(axis=0)))
    terms, derivatives = np.zeros(len(fixed)), np.zeros(len(fixed))
    for n in range(len(fixed)):
        row, upper = divmod(fixed[n] * (_FIXED_BINS - 1), 1)
        column, shares, slopes = _parzen_window(moving[n])
        for k in range(4):
            log = (1 - upper) * logs[int(row), column + k] + upper * logs[int(row) + 1, column + k]
            terms[n] += weights[n] * shares[k] * log
            derivatives[n] += weights[n] * slopes[k] * log
    return terms, derivatives


def correlation(fixed: Array, moving: Array, weights: Array) -> tuple[Array, Array]:
    """Pearson's `r`. A point's term falls with its squared residual, so that the terms of two fits can be compared."""
    (f, _), (m, deviation) = _standardised(fixed, weights), _standardised(moving, weights)
    r = weights @ (f * m)
    return weights * (f * m + r * (1 - m * m) / 2), weights * (f - r * m) / deviation


def correlation_ratio(regions: Array, moving: Array, weights: Array) -> tuple[Array, Array]:
    """`eta^2`: the share of the moving values' variance that lies between the regions, which are numbered from 0."""
    m, deviation = _standardised(moving, weights)
    means = (np.bincount(regions, weights * m) / (np.bincount(regions, weights) + 1e-30))[regions]
    terms = weights * means * m
    return terms, 2 * weights * (means - terms.sum() * m) / deviation


def _standardised(values: Array, weights: Array) -> tuple[Array, float]:
    centred = values - weights @ values
    deviation = float(np.sqrt(weights @ centred**2)) or 1.0
    return centred / deviation, deviation


class Samples(NamedTuple):
    """The fixed side of a registration: `points` in mm, in random order, with their `values` and `weights`."""

    points: Array
    values: Array
    weights: Array

    def picked(self, indices: Array) -> "Samples":
        return Samples(*(each[indices] for each in self))


def random_points(mask: Array, affine: Array, count: int) -> Array:
    """Points in mm within a mask. They lie off the voxels' centres, where interpolation would favour whole voxels."""
    random, voxels = np.random.default_rng(0), np.argwhere(mask)
    if not len(voxels):
        return np.zeros((0, 3))
    places = voxels[random.integers(len(voxels), size=count)] + random.uniform(-0.5, 0.5, (count, 3))
    return np.asarray(places @ affine[:3, :3].T + affine[:3, 3])


def values_at(points: Array, image: Array, affine: Array) -> Array:
    """By linear interpolation. Beyond its edge the image goes on."""
    return _interpolated(np.ascontiguousarray(image, np.float32), np.linalg.inv(affine), points)[0]


def advantage(points: Array, terms: Array, other: Array) -> float:
    """By how many standard deviations one fit beats another at the same points: a paired test over blocks."""
    gains = np.bincount(_blocks(points), terms - other)
    if len(gains) < _FEWEST_BLOCKS or not gains.any():
        return 0.0
    return float(gains.sum() / (np.sqrt(len(gains)) * gains.std()))


@dataclass(frozen=True, eq=False)
class Registration:
    """The match of a moving `image` to `samples`. A transform is 4x4, and takes the samples' points to the image's.

    Attributes:
        affine: From the image's indices to mm.
        most: How many of the samples are used, of those that the image covers.
        reliability: On the image's grid, the largest weight that a sample may have there.
    """

    samples: Samples
    image: Array
    affine: Array
    similarity: Similarity
    most: int | None = None
    reliability: Array | None = None

    def solve(self, start: Array, freedoms: Sequence[int] = RIGID) -> Array:
        """The nearest maximum. `start` may also mirror, and is returned if the two do not overlap there."""
        for _ in range(_ROUNDS):
            if len((shared := self.shared(start)).points) < _FEWEST_POINTS:
                break
            move = _Objective(self, shared, start).maximum(list(freedoms))
            start = start @ move.matrix
            if move.mean_displacement(shared.points) < _SAME_OVERLAP:
                break
        return start

    def covers(self, transform: Array) -> Array:
        """Which samples lie in the image's field of view."""
        to_indices = np.linalg.solve(self.affine, transform)
        indices = to_indices[:3, :3] @ self.samples.points.T + to_indices[:3, 3:]
        half = np.reshape(self.image.shape, (3, 1)) / 2
        return np.asarray((np.abs(indices + 0.5 - half) <= half).all(axis=0))

    def shared(self, *transforms: Array) -> Samples:
        """The samples that the image covers under each of the transforms, with weights that sum to 1."""
        is_covered = np.logical_and.reduce([self.covers(each) for each in transforms])
        points, values, weights = self.samples.picked(np.flatnonzero(is_covered)[: self.most])
        for each in transforms if self.reliability is not None else ():
            limit = values_at(points, np.asarray(self.reliability), np.linalg.solve(each, self.affine))
            weights = np.minimum(weights, limit)
        return Samples(points, values, weights / (weights.sum() or 1)).picked(np.flatnonzero(weights > 0))

    def terms(self, transform: Array, shared: Samples) -> Array:
        """Each point's part of the similarity."""
        moving = values_at(shared.points, self.image, np.linalg.solve(transform, self.affine))
        return self.similarity(shared.values, moving, shared.weights)[0] if len(moving) else moving

    def score(self, transform: Array, shared: Samples | None = None) -> float:
        return float(self.terms(transform, shared or self.shared(transform)).sum())

    def evidence(self, transform: Array) -> float:
        """Wald's chi-square, with 6 degrees of freedom, for a solved `transform` against no move at all.

        It is `(H x)' C^-1 (H x)` for the move `x` and the Hessian `H`. The covariance `C` of the gradient comes from
        its parts in blocks of the image, so noise and a change of contrast both lower the evidence.
        """
        shared = self.shared(transform)
        blocks = _blocks(shared.points)
        if blocks.max(initial=0) < _FEWEST_BLOCKS:
            return 0.0
        objective = _Objective(self, shared, transform)
        move = RigidMove.from_matrix(transform, objective.centre)
        x = np.concatenate([move.translation, np.radians(move.rotation) * objective.radius])
        if not (length := float(np.linalg.norm(x))):
            return 0.0
        parts = objective.gradients(np.zeros(6))
        hx = (objective.gradients(x * _NUDGE / length) - parts).sum(axis=0) * length / _NUDGE
        by_block = np.stack([np.bincount(blocks, column) for column in parts.T], axis=1)
        return float(hx @ np.linalg.lstsq(by_block.T @ by_block, hx)[0]) if hx @ x < 0 else 0.0


class _Objective:
    """The similarity near `start`. Its `x` is three translations, and three rotations as arcs at `radius`, in mm."""

    def __init__(self, registration: Registration, samples: Samples, start: Array) -> None:
        self._samples, self._similarity = samples, registration.similarity
        self._image = np.ascontiguousarray(registration.image, np.float32)
        self._to_indices = np.linalg.solve(registration.affine, start)
        self.centre = samples.points.mean(axis=0)
        self._arms = samples.points - self.centre
        self.radius = max(float(np.sqrt(self._arms.var(axis=0).sum())), 1.0)

    def maximum(self, freedoms: list[int]) -> RigidMove:
        basis, tried = np.eye(6)[freedoms], []

        def cost(free: Array) -> tuple[float, Array]:
            value, forces = self._value_and_forces(x := free @ basis)
            tried.append((value, x))
            moments = self.move(x).matrix[:3, :3] @ (self._arms.T @ forces)
            torque = (moments - moments.T)[[1, 2, 0], [2, 0, 1]] / self.radius
            torque -= np.cross(x[3:] / self.radius, torque) / 2  # the Jacobian of a rotation vector
            return -value, -basis @ np.concatenate([forces.sum(axis=0), torque])

        options = {"ftol": 1e-6, "gtol": 0, "maxfun": 40, "maxls": 5}
        optimize.minimize(cost, np.zeros(len(basis)), jac=True, method="L-BFGS-B", options=options)
        # On a long slope SciPy's line search gives up, and would return the start.
        return self.move(max(tried, key=lambda each: each[0])[1])

    def gradients(self, x: Array) -> Array:
        """`[point, 6]`, for a small `x`."""
        forces = self._value_and_forces(x)[1]
        return np.hstack([forces, np.cross(self._arms, forces) / self.radius])

    def move(self, x: Array) -> RigidMove:
        return RigidMove(np.degrees(x[3:] / self.radius), x[:3], self.centre)

    def _value_and_forces(self, x: Array) -> tuple[float, Array]:
        """A point's force is the derivative of the similarity by its position."""
        points, fixed, weights = self._samples
        moving, gradients = _interpolated(self._image, self._to_indices @ self.move(x).matrix, points)
        terms, derivatives = self._similarity(fixed, moving, weights)
        return float(terms.sum()), (derivatives[:, None] * gradients) @ self._to_indices[:3, :3]


def _blocks(points: Array) -> Array:
    return np.unique((points // _BLOCK) @ (1, 1e3, 1e6), return_inverse=True)[1]


@njit(cache=True, inline="always")
def _neighbours(row: Array, point: Array, size: int) -> tuple[int, int, float]:
    """The voxels on either side of a point along one axis, and the weight of the second."""
    position = row[0] * point[0] + row[1] * point[1] + row[2] * point[2] + row[3]
    if position <= 0 or position >= size - 1:
        edge = 0 if position <= 0 else size - 1
        return edge, edge, 0.0
    return int(position), int(position) + 1, position - int(position)


@njit(cache=True, nogil=True)
def _interpolated(image: Array, to_indices: Array, points: Array) -> tuple[Array, Array]:
    """The trilinear values, and their gradients along the image's axes."""
    values, gradients = np.empty(len(points)), np.empty((len(points), 3))
    for n in range(len(points)):
        x0, x1, u = _neighbours(to_indices[0], points[n], image.shape[0])
        y0, y1, v = _neighbours(to_indices[1], points[n], image.shape[1])
        z0, z1, w = _neighbours(to_indices[2], points[n], image.shape[2])
        dz00, dz01 = image[x0, y0, z1] - image[x0, y0, z0], image[x0, y1, z1] - image[x0, y1, z0]
        dz10, dz11 = image[x1, y0, z1] - image[x1, y0, z0], image[x1, y1, z1] - image[x1, y1, z0]
        near, far = image[x0, y0, z0] + w * dz00, image[x1, y0, z0] + w * dz10
        dy0, dy1 = image[x0, y1, z0] + w * dz01 - near, image[x1, y1, z0] + w * dz11 - far
        dx = far + v * dy1 - (near + v * dy0)
        values[n] = near + v * dy0 + u * dx
        gradients[n, 0], gradients[n, 1] = dx, (1 - u) * dy0 + u * dy1
        gradients[n, 2] = (1 - u) * ((1 - v) * dz00 + v * dz01) + u * ((1 - v) * dz10 + v * dz11)
    return values, gradients
