"""From the unknowns to an image, and from a gradient on the image back to them."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mkrem_plugin.arrays import Array
from mkrem_plugin.projectors import GaussianBlur
from mkrem_plugin.projectors.compiled.vectors import outer_loop
from mkrem_plugin.reconstruction.uptake.fields import CLASS_OF_SHADE, CLASSES, Lattice
from mkrem_plugin.reconstruction.uptake.tissues import SHADES
from mkrem_plugin.separable import Separable
from mkrem_plugin.threads import in_spans

_LOGARITHMS = (-15.0, 10.0)  # of the typical activity; a trial step beyond them must not overflow
_BEND = np.float32(0.2)
_TINY = np.float32(1e-12)


class Unknowns(NamedTuple):
    """Views of one vector."""

    levels: Array
    """The logarithm of a factor for each shade, and then for each region."""
    fields: Array
    """Each class's cosine coefficients."""
    pet_only: Array
    """In multiples of the `noise`."""


@dataclass(frozen=True, eq=False)
class Model:
    """`x = g + t`, with `g = B sum_c F_c exp(level_c) S exp(u_k(c))`, in multiples of the typical activity.

    `F_c` holds the `fractions` of compartment `c`, `S` is the `splines` and `B` the `blur`. Where the sum
    falls below `b = g / 5`, `x = b^2 / (2 b - g - t)`, which joins it smoothly and stays above zero.
    """

    fractions: sparse.csc_array
    lattice: Lattice
    splines: Separable
    blur: GaussianBlur | None
    noise: Array
    support: Array

    @cached_property
    def classes(self) -> Array:
        """Of each compartment."""
        return np.resize(CLASS_OF_SHADE, self.fractions.shape[1])

    @property
    def size(self) -> int:
        return self._ends[-1] + self.support.size

    def split(self, vector: Array) -> Unknowns:
        levels, fields, pet_only = (
            vector[: self._ends[0]],
            vector[slice(*self._ends)],
            vector[self._ends[1] :],
        )
        return Unknowns(
            levels, fields.reshape(CLASSES, *self.lattice.shape), pet_only.reshape(self.support.shape)
        )

    @cached_property
    def _ends(self) -> tuple[int, int]:
        levels = SHADES + self.fractions.shape[1] // SHADES
        return levels, levels + CLASSES * math.prod(self.lattice.shape)


class Uptake:
    """The model at one value of the unknowns. `image` is `x`, and `guided` is `g`."""

    def __init__(self, model: Model, unknowns: Unknowns) -> None:
        self._model, self._pet_only, levels = model, unknowns.pet_only, unknowns.levels
        self.factors = np.exp(np.clip(levels[SHADES:, None] + levels[:SHADES], *_LOGARITHMS)).ravel()
        self.knots = np.exp(np.clip(model.lattice.transform.transposed(unknowns.fields), *_LOGARITHMS))
        self.fields = model.splines(self.knots)
        guided = np.zeros(model.support.shape, np.float32)
        in_spans(_compose, guided.size, *self._terms(), guided.ravel())
        self.guided = self._blurred(guided)
        self.image = np.empty_like(guided)
        _join(self.guided.ravel(), self._pet_only.ravel(), model.noise.ravel(), self.image.ravel())

    def add_gradient(self, on_image: Array, gradient: Unknowns) -> None:
        """The chain rule."""
        model, on_guided = self._model, np.empty_like(self.guided)
        images = self.guided, self._pet_only, model.noise, on_image, on_guided, gradient.pet_only
        _part(*(image.ravel() for image in images))
        on_fields, on_factors = np.empty_like(self.fields), np.zeros(len(self.factors))
        results = on_fields.reshape(CLASSES, -1), on_factors
        in_spans(
            _decompose,
            CLASSES,
            *self._terms(),
            self._blurred(on_guided).ravel(),
            *results,
            steps=on_guided.size // 2,
        )
        gradient.levels[:] += by_level(on_factors)
        gradient.fields[:] += model.lattice.transform(self.knots * model.splines.transposed(on_fields))

    def by_class(self) -> Array:
        """What multiplies each class's field: its compartments' fractions, at their levels."""
        factors = self.factors * (self._model.classes == np.arange(CLASSES)[:, None])
        return np.reshape([self._model.fractions @ each for each in factors], self.fields.shape)

    def _blurred(self, image: Array) -> Array:
        model = self._model
        return image if model.blur is None else np.asarray(model.blur(image * model.support) * model.support)

    def _terms(self) -> tuple[Array, ...]:
        matrix, fields = self._model.fractions, self.fields.reshape(CLASSES, -1)
        voxels = matrix.indices.view(f"u{matrix.indices.itemsize}")  # a signed index is tested at every use
        return matrix.indptr, voxels, matrix.data, self._model.classes, self.factors, fields


def by_level(by_compartment: Array) -> Array:
    """Sums over each shade, and then over each region."""
    table = by_compartment.reshape(-1, SHADES)
    return np.concatenate([table.sum(axis=0), table.sum(axis=1)])


@outer_loop(fastmath=True)
def _compose(
    first: int,
    last: int,
    ends: Array,
    voxels: Array,
    fractions: Array,
    classes: Array,
    factors: Array,
    fields: Array,
    result: Array,
) -> None:
    for compartment, factor in enumerate(factors):
        own, field = slice(ends[compartment], ends[compartment + 1]), fields[classes[compartment]]
        where, shares = voxels[own], fractions[own]
        span = slice(np.searchsorted(where, first), np.searchsorted(where, last))
        where, shares = where[span], shares[span]
        for entry in range(len(where)):
            result[where[entry]] += shares[entry] * factor * field[where[entry]]


@outer_loop(fastmath=True)
def _decompose(
    first: int,
    last: int,
    ends: Array,
    voxels: Array,
    fractions: Array,
    classes: Array,
    factors: Array,
    fields: Array,
    gradient: Array,
    on_fields: Array,
    on_factors: Array,
) -> None:
    on_fields[first:last] = 0
    for compartment, factor in enumerate(factors):
        if not first <= classes[compartment] < last:
            continue
        own, total = slice(ends[compartment], ends[compartment + 1]), 0.0
        where, shares, field, on_field = (
            voxels[own],
            fractions[own],
            fields[classes[compartment]],
            on_fields[classes[compartment]],
        )
        for entry in range(len(where)):
            term = gradient[where[entry]] * shares[entry] * factor
            on_field[where[entry]] += term
            total += term * field[where[entry]]
        on_factors[compartment] = total


@outer_loop(fastmath=True)
def _join(guided: Array, pet_only: Array, noise: Array, image: Array) -> None:
    for voxel in range(len(image)):
        bend = _BEND * guided[voxel] + _TINY
        above = guided[voxel] + pet_only[voxel] * noise[voxel] - bend
        image[voxel] = bend * bend / (bend - min(above, np.float32(0))) + max(above, np.float32(0))


@outer_loop(fastmath=True)
def _part(
    guided: Array, pet_only: Array, noise: Array, on_image: Array, on_guided: Array, on_pet_only: Array
) -> None:
    for voxel in range(len(on_image)):
        bend = _BEND * guided[voxel] + _TINY
        left = bend / (bend - min(guided[voxel] + pet_only[voxel] * noise[voxel] - bend, np.float32(0)))
        on_guided[voxel] = on_image[voxel] * left * (left + np.float32(2) * _BEND * (np.float32(1) - left))
        on_pet_only[voxel] += on_image[voxel] * left * left * noise[voxel]
