"""What is minimised between two passes through the data."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mkrem_plugin.algorithms.penalty import checked_gradient
from mkrem_plugin.arrays import Array, Shape, dot
from mkrem_plugin.parameters import Parameters
from mkrem_plugin.priors.protocol import Prior
from mkrem_plugin.reconstruction.uptake.edges import EdgePrior
from mkrem_plugin.reconstruction.uptake.fields import FieldPrior
from mkrem_plugin.reconstruction.uptake.hessian import Hessian
from mkrem_plugin.reconstruction.uptake.model import Model, Uptake
from mkrem_plugin.reconstruction.uptake.tissues import SHADES

_SHADE_DEVIATION = 10.0  # of a logarithm, and so as good as free


@dataclass(frozen=True, eq=False)
class Quadratic:
    """The negative log-likelihood near an `image`, from its true `value` and `gradient` there."""

    image: Array
    value: float
    gradient: Array
    hessian: Hessian

    def __call__(self, image: Array) -> tuple[float, Array]:
        change = image - self.image
        gradient = self.hessian(change)
        gradient += self.gradient
        return self.value + (dot(gradient, change) + dot(self.gradient, change)) / 2, gradient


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

    @cached_property
    def level_precision(self) -> Array:
        regions = self.model.fractions.shape[1] // SHADES
        return np.repeat(
            np.array([_SHADE_DEVIATION, Parameters.region_deviation], np.float32) ** -2, [SHADES, regions]
        )

    def __call__(self, vector: Array) -> Point:
        unknowns, gradient = self.model.split(vector), np.empty_like(vector)
        on, uptake = self.model.split(gradient), Uptake(self.model, unknowns)
        penalty, on.pet_only[:], stiffness = self.edges(unknowns.pet_only)
        on.levels[:], on.fields[:] = (
            self.level_precision * unknowns.levels,
            self.fields.gradient(unknowns.fields),
        )
        penalty += (dot(on.levels, unknowns.levels) + dot(on.fields, unknowns.fields)) / 2
        misfit, residual = self.likelihood(uptake.image)
        on_image = residual
        for prior in self.further:
            value, own = prior(uptake.image)
            penalty, on_image = penalty + value, on_image + own
        uptake.add_gradient(on_image, on)
        return Point(vector, misfit + penalty, gradient, penalty, uptake, residual, stiffness)
