"""The objective that is minimised between two passes through the data, with its terms.

    Q(x) + R_levels + R_fields + R_edges

`Q` is a quadratic for the negative log-likelihood, whose Hessian is a convolution and so needs no projection.
The manual's page on the method has the equations.
"""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage

from mkrem_plugin.arrays import Array, Shape
from mkrem_plugin.em import checked_gradient
from mkrem_plugin.geometry import FWHM_PER_SIGMA
from mkrem_plugin.method.algebra import add, added, dot
from mkrem_plugin.method.model import FieldPrior, Model, Unknowns, Uptake
from mkrem_plugin.method.parameters import Parameters
from mkrem_plugin.method.tissues import SHADES
from mkrem_plugin.priors.protocol import Prior
from mkrem_plugin.projectors import GaussianBlur
from mkrem_plugin.projectors.vectors import outer_loop
from mkrem_plugin.separable import Separable, cosine_transform, frequencies, wavenumbers
from mkrem_plugin.threads import elementwise, in_spans

_MOST_CERTAINTY = 10.0  # and its inverse the least, so that lines which expect nothing cannot freeze a voxel


@dataclass(eq=False)
class Hessian:
    """`H = W C W`: a convolution `C` between diagonal `weights` (Fessler and Rogers, 1996).

    Attributes:
        spectrum: Of `C`, in the cosine `transform`.
        certainty: The root of the back-projected statistical weights, over its median. `W` starts as this.
        updates: Each `(c, v)` adds `c v v'`.
    """

    weights: Array
    spectrum: Array
    certainty: Array
    transform: Separable
    voxel_size: tuple[float, ...]
    updates: tuple[tuple[float, Array], ...] = ()

    def __call__(self, change: Array) -> Array:
        result = self.filtered(change, self.spectrum, self.weights, self.weights)
        for c, v in self.updates:
            add(result, c * dot(v, change), v)
        return result

    def weighted(self, weights: Array) -> "Hessian":
        """With other weights. What is known of the convolution is kept."""
        other = copy.copy(self)
        other.weights = weights
        return other

    def updated(self, s: Array, y: Array) -> "Hessian":
        """By the formula of BFGS, so that `H s = y`."""
        predicted = self(s)
        if min(true := dot(s, y), own := dot(s, predicted)) <= 0:
            return self
        other = copy.copy(self)
        other.updates = (*self.updates, (1 / true, y), (-1 / own, predicted))
        return other

    def filtered(
        self, image: Array, gains: Array, before: Array | None = None, after: Array | None = None
    ) -> Array:
        """By these `gains` in the cosine transform, between two factors."""
        coefficients = self.transform(image, before, gains)
        return self.transform.transposed(coefficients, after=after, out=coefficients)

    def stiffened(self, predicted: Array, found: Array) -> "Hessian":
        """Larger wherever a step changed the gradient by more than was `predicted`, and so overshot.

        That is mostly at the body's rim, where a few grazing lines hold most of the weight.
        """
        around = GaussianBlur(found.shape, self.voxel_size, 2 * Parameters.detail)
        is_seen = self.weights > 0

        def power(change: Array, weights: Array, certainty: Array) -> Array:
            return np.asarray((change * (weights > 0) / np.maximum(weights, certainty)) ** 2)

        true, own = (
            around(elementwise(power, each, self.weights, self.certainty)) for each in (found, predicted)
        )
        floor = own.mean(where=is_seen) / 5 + 1e-30  # where the step did little, nothing is learnt

        def raised(weights: Array, true: Array, own: Array) -> Array:
            return np.asarray(weights * np.clip(np.sqrt(np.sqrt((true + floor) / (own + floor))), 1, 2))

        return self.weighted(elementwise(raised, self.weights, true, own))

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
    information: Array, noise: Sequence[Array], support: Array, voxel_size: Sequence[float], axial: int = 2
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
    across = [each for axis, each in enumerate(frequencies(support.shape, voxel_size)) if axis != axial]
    spectrum = _averaged_in_rings(np.moveaxis(power, axial, -1), np.hypot(*across).ravel())
    spectrum = np.ascontiguousarray(np.moveaxis(spectrum, -1, axial), np.float32)
    return Hessian(support * certainty, np.maximum(spectrum, 1e-9), certainty, transform, tuple(voxel_size))


def _averaged_in_rings(power: Array, radii: Array) -> Array:
    """A scanner is round, so only the transaxial frequencies' `radii` matter. The last axis is the scanner's."""
    rings = np.rint(radii / radii[radii > 0].min(initial=np.inf)).astype(int)
    by_plane = power.reshape(len(rings), -1)
    sums = np.stack([np.bincount(rings, plane) for plane in by_plane.T], axis=1)
    means = ndimage.gaussian_filter1d(sums, 2.0, axis=1) / np.maximum(np.bincount(rings), 1)[:, None]
    # The inner rings have few samples, and may come out far too low. The true spectrum falls outward.
    return np.asarray(np.maximum.accumulate(means[::-1])[::-1][rings].reshape(power.shape))


STEP_MM = 2.0
"""Slopes are changes over this length."""


class EdgePrior:
    """`weight * knee * sum(4/3 * ((1 + q / knee^2)^(3/8) - 1))`, where `q = |grad t|^2 + (t / reach)^2`.

    That is the slope to the power of 3/4, rounded at zero. Total variation, of power 1, would spread a small lesion
    out. A lower power would make noise into edges.
    """

    def __init__(self, weight: float, voxel_size: Sequence[float]) -> None:
        self._weight = weight
        self._floor: Array | None = None
        self.axes = np.square(STEP_MM / np.array(voxel_size), dtype=np.float32)
        self.plateau = np.float32((STEP_MM / Parameters.edge_reach) ** 2)

    def following(self, t: Array, share: float) -> "EdgePrior":
        """With `share^2 (knee^2 + q(t))` for `knee^2`: an edge is cheap where `t` has one, and noise costs more."""
        other, most = copy.copy(self), np.float32(self._weight / Parameters.edge_knee)
        other._floor = np.float32(share**2) * (self(t)[2] / most) ** np.float32(-8 / 5)
        return other

    def __call__(self, t: Array, out: Array | None = None) -> tuple[float, Array, Array]:
        """The value, the gradient (in `out`), and the stiffness `w` with which `sum(w q) / 2` has that gradient."""
        knee, sums = Parameters.edge_knee, np.zeros(len(t))
        stiffness, gradient, steps = np.empty_like(t), np.empty_like(t) if out is None else out, t[0].size
        scales = np.float32(knee**-2), np.float32(self._weight / knee)
        in_spans(
            _stiffness,
            len(t),
            t,
            self.axes / 2,
            self.plateau,
            *scales,
            self._floor,
            stiffness,
            sums,
            steps=steps,
        )
        in_spans(_gradient, len(t), t, self.axes / 2, self.plateau, stiffness, gradient, steps=steps)
        return 4 / 3 * self._weight * knee * float(sums.sum()), gradient, stiffness


@outer_loop(fastmath=True)
def _stiffness(
    first: int,
    last: int,
    t: Array,
    halves: Array,
    plateau: float,
    scale: float,
    most: float,
    floor: Array | None,
    result: Array,
    sums: Array,
) -> None:
    """A squared slope is the mean of those to the two neighbours."""
    slabs, rows, length = t.shape
    one, x, y, z = np.float32(1), halves[0], halves[1], halves[2]
    for i in range(first, last):
        for j in range(rows):
            own, q, total = t[i, j], result[i, j], np.float32(0)
            left, right = t[max(i - 1, 0), j], t[min(i + 1, slabs - 1), j]
            front, back = t[i, max(j - 1, 0)], t[i, min(j + 1, rows - 1)]
            for k in range(length):
                q[k] = plateau * own[k] ** 2 + x * ((left[k] - own[k]) ** 2 + (right[k] - own[k]) ** 2)
                q[k] += y * ((front[k] - own[k]) ** 2 + (back[k] - own[k]) ** 2)
            for k in range(length - 1):
                q[k] += z * (own[k + 1] - own[k]) ** 2
            for k in range(length - 1):
                q[k + 1] += z * (own[k + 1] - own[k]) ** 2
            for k in range(length):
                base = (one if floor is None else floor[i, j, k]) + scale * q[k]
                fourth_root = np.sqrt(np.sqrt(base))
                power = fourth_root * np.sqrt(fourth_root)
                total += power - one
                q[k] = most * power / base
            sums[i] += total


@outer_loop(fastmath=True)
def _gradient(
    first: int, last: int, t: Array, halves: Array, plateau: float, stiffness: Array, result: Array
) -> None:
    slabs, rows, length = t.shape
    x, y, z = halves[0], halves[1], halves[2]
    for i in range(first, last):
        for j in range(rows):
            own, w, out = t[i, j], stiffness[i, j], result[i, j]
            for k in range(length):
                out[k] = plateau * w[k] * own[k]
            left, right, front, back = (
                max(i - 1, 0),
                min(i + 1, slabs - 1),
                max(j - 1, 0),
                min(j + 1, rows - 1),
            )
            for a, b, scale in ((left, j, x), (right, j, x), (i, front, y), (i, back, y)):
                other, other_w = t[a, b], stiffness[a, b]
                for k in range(length):
                    out[k] += scale * (w[k] + other_w[k]) * (own[k] - other[k])
            for k in range(length - 1):
                out[k] += z * (w[k] + w[k + 1]) * (own[k] - own[k + 1])
            for k in range(length - 1):
                out[k + 1] += z * (w[k] + w[k + 1]) * (own[k + 1] - own[k])


_SHADE_DEVIATION = 10.0  # of a logarithm, and so as good as free


@dataclass(frozen=True, eq=False)
class Quadratic:
    """The negative log-likelihood near an `image`, from its true `value` and `gradient` there."""

    image: Array
    value: float
    gradient: Array
    hessian: Hessian

    def __call__(self, image: Array) -> tuple[float, Array]:
        change, at_start = added(image, -1, self.image, self.gradient)
        at_end = add(gradient := self.hessian(change), 1, self.gradient, change)
        return self.value + (at_start + at_end) / 2, gradient


class FurtherPrior:
    """A user's prior on the image. It need have no value, so the trapezoid rule gives its change from `start`."""

    def __init__(self, prior: Prior, start: Array, unit: float, shape: Shape) -> None:
        self._prior, self._start, self._unit, self._shape = prior, start, unit, shape
        self._at_start = self._gradient(start)

    def __call__(self, image: Array) -> tuple[float, Array]:
        gradient = self._gradient(image)
        return dot(gradient + self._at_start, image - self._start) / 2, gradient

    def _gradient(self, image: Array) -> Array:
        return self._unit * checked_gradient(self._prior, self._unit * image.reshape(self._shape)).reshape(
            image.shape
        )


@dataclass(frozen=True, eq=False)
class Point:
    """The objective at one vector of unknowns. `penalty` is the priors' part of its `value`."""

    vector: Array
    value: float
    gradient: Array
    penalty: float
    uptake: Uptake
    residual: Array
    """The likelihood's gradient on the image."""
    stiffness: Array
    """Of the edge prior."""


@dataclass(frozen=True, eq=False)
class Objective:
    """`L(x) + R_levels + R_fields + R_edges`, with a quadratic for the likelihood `L`."""

    model: Model
    likelihood: Quadratic
    fields: FieldPrior
    edges: EdgePrior
    further: Sequence[FurtherPrior] = ()
    uptake_at: Callable[[Unknowns], Uptake] | None = None
    """In place of the model itself."""

    @cached_property
    def level_precision(self) -> Array:
        regions = self.model.fractions.shape[1] // SHADES
        return np.repeat(
            np.array([_SHADE_DEVIATION, Parameters.region_deviation], np.float32) ** -2, [SHADES, regions]
        )

    def __call__(self, vector: Array) -> Point:
        unknowns, gradient = self.model.split(vector), np.empty_like(vector)
        on = self.model.split(gradient)
        uptake = self.uptake_at(unknowns) if self.uptake_at else Uptake(self.model, unknowns)
        penalty, _, stiffness = self.edges(unknowns.pet_only, on.pet_only)
        on.levels[:] = self.level_precision * unknowns.levels
        penalty += dot(on.levels, unknowns.levels) / 2 + self.fields(unknowns.fields, on.fields)
        misfit, residual = self.likelihood(uptake.image)
        on_image = residual
        for prior in self.further:
            value, own = prior(uptake.image)
            penalty, on_image = penalty + value, on_image + own
        uptake.add_gradient(on_image, on)
        return Point(vector, misfit + penalty, gradient, penalty, uptake, residual, stiffness)
