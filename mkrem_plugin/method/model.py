"""The default's model of the uptake: tissue fractions times smooth fields, plus what only the PET shows.

    x = g + t,    g = sum_c F_c exp(level_c) S exp(u_k(c))

The fields `u` are the logarithm of each class's uptake, at the knots of the cubic B-splines `S`.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mkrem_plugin.arrays import Array, Shape
from mkrem_plugin.method.algebra import add
from mkrem_plugin.method.parameters import Parameters
from mkrem_plugin.method.tissues import SHADES
from mkrem_plugin.projectors import GaussianBlur
from mkrem_plugin.projectors.vectors import outer_loop
from mkrem_plugin.separable import Separable, cosine_transform, cubic_splines, gaussian_gains, wavenumbers
from mkrem_plugin.threads import in_parallel, in_spans

CLASSES = 4
CLASS_OF_SHADE = np.array([0, 1, 2, 3, 3, 3])
"""The brain's three shades have a field each, and all outside it share one."""


class Lattice:
    """Knots that span a grid. `splines` takes their values to its voxels, and `transform` to cosine coefficients."""

    def __init__(self, shape: Shape, voxel_size: Sequence[float]) -> None:
        self._grid, self._extent = shape, np.multiply(shape, voxel_size)
        self.spacing = tuple(max(Parameters.knot_spacing, size) for size in voxel_size)
        self.splines = self.splines_on(shape)
        self.shape = self.splines.transposed.out_shape
        self.transform, self.wavenumbers = cosine_transform(self.shape), wavenumbers(self.shape, self.spacing)

    def splines_on(self, shape: Shape) -> Separable:
        """For any grid that fills the same space."""
        return cubic_splines(shape, self._extent, self.spacing, self._grid)


class FieldPrior:
    """`u' C^-1 u / 2`. At each frequency `C = shared * b b' + diag(own)`, where `b` marks the brain's classes.

    A field has the same variance in every octave, and the shared one more at longer wavelengths.
    A class's mean is free. In the brain, next to nothing is finer than a FWHM of `finest` mm.
    """

    _IS_BRAIN = np.array([1, 1, 1, 0], np.float32)

    def __init__(self, lattice: Lattice, weight: float, finest: float = 0.0) -> None:
        self._finest = finest
        steps = [step for step, knots in zip(lattice.spacing, lattice.shape, strict=True) if knots > 1]
        self._dimensions = len(steps)
        self._density = math.prod(math.pi / step for step in steps) / (math.pi / 2 * math.log(2) * weight)
        deviations = (
            Parameters.field_deviation,
            Parameters.grey_deviation,
            Parameters.field_deviation,
            Parameters.outside_deviation,
        )
        self._variances = np.square(deviations, dtype=np.float32)
        own, shared = self._spectra(np.maximum(lattice.wavenumbers, 1e-3))
        self._precision = 1 / own
        self._gain = 1 / (1 / shared + self._precision[:-1].sum(axis=0))

    def __call__(self, coefficients: Array, gradient: Array) -> float:
        """The value. Fills in the `gradient`, `C^-1 u`, by the formula of Sherman and Morrison."""
        rows = (each.reshape(CLASSES, len(each[0]), -1) for each in (coefficients, self._precision, gradient))
        sums = np.empty(len(self._gain))
        in_spans(
            _field_prior, len(sums), *rows, self._gain.reshape(len(sums), -1), sums, steps=gradient[:, 0].size
        )
        return float(sums.sum() / 2)

    def precision_at(self, wavenumber: float) -> Array:
        """`C^-1` at one frequency."""
        own, shared = self._spectra(np.array(wavenumber))
        return np.linalg.inv(shared * np.outer(self._IS_BRAIN, self._IS_BRAIN) + np.diag(own))

    def _spectra(self, numbers: Array) -> tuple[Array, Array]:
        octave = self._density / numbers**self._dimensions
        growth = (Parameters.shared_wavenumber / numbers) ** Parameters.shared_slope
        in_brain = octave * np.maximum(gaussian_gains(numbers, self._finest) ** 2, 1e-3)
        own = np.stack([in_brain, in_brain, in_brain, octave]).T * self._variances
        return np.ascontiguousarray(own.T), Parameters.field_deviation**2 * in_brain * growth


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

    def composed(self, factors: Array, fields: Array) -> Array:
        """`sum_c F_c factors_c fields_k(c)`."""
        image = np.empty(self.support.shape, np.float32)
        in_spans(_compose, image.size, *self._terms(factors, fields), image.ravel())
        return image

    def decomposed(self, k: int, factors: Array, fields: Array, gradient: Array, on_factors: Array) -> Array:
        """The chain rule for class `k`. Gives the gradient by its field, and fills in that by its factors."""
        on_field = np.empty(self.support.shape, np.float32)
        _decompose(k, *self._terms(factors, fields), gradient.ravel(), on_field.ravel(), on_factors)
        return on_field

    def _terms(self, factors: Array, fields: Array) -> tuple[Array, ...]:
        matrix = self.fractions
        voxels = matrix.indices.view(f"u{matrix.indices.itemsize}")  # a signed index is tested at every use
        return matrix.indptr, voxels, matrix.data, self.classes, factors, fields.reshape(CLASSES, -1)

    @cached_property
    def _ends(self) -> tuple[int, int]:
        levels = SHADES + self.fractions.shape[1] // SHADES
        return levels, levels + CLASSES * math.prod(self.lattice.shape)


class Uptake:
    """The model at one value of the unknowns. `image` is `x`, and `guided` is `g`."""

    def __init__(self, model: Model, unknowns: Unknowns) -> None:
        self.model, self._pet_only, levels = model, unknowns.pet_only, unknowns.levels
        self.factors = np.exp(np.clip(levels[SHADES:, None] + levels[:SHADES], *_LOGARITHMS)).ravel()
        self.knots, self.fields = (
            np.empty_like(unknowns.fields),
            np.empty((CLASSES, *model.support.shape), np.float32),
        )

        def of_class(k: int) -> None:
            knots = model.lattice.transform.transposed(unknowns.fields[k], out=self.knots[k])
            model.splines(np.exp(knots.clip(*_LOGARITHMS, out=knots), out=knots), out=self.fields[k])

        in_parallel(of_class, range(CLASSES), steps=self.fields.size)
        self.guided = self._blurred(model.composed(self.factors, self.fields))
        self.image = np.empty_like(self.guided)
        in_spans(
            _join, self.image.size, *map(np.ravel, (self.guided, self._pet_only, model.noise, self.image))
        )

    def add_gradient(self, on_image: Array, gradient: Unknowns) -> None:
        """The chain rule."""
        on_guided = np.empty_like(self.guided)
        images = self.guided, self._pet_only, self.model.noise, on_image, on_guided, gradient.pet_only
        in_spans(_part, on_image.size, *map(np.ravel, images))
        self._add_guided_gradient(on_guided, gradient)

    @cached_property
    def share(self) -> Array:
        """`min(x / g, 1)`."""
        return np.asarray(np.minimum(self.image / (self.guided + _TINY), 1))

    def _add_guided_gradient(self, on_guided: Array, gradient: Unknowns) -> None:
        model, on_guided, on_factors = self.model, self._blurred(on_guided), np.zeros(len(self.factors))

        def of_class(k: int) -> None:
            on_field = model.decomposed(k, self.factors, self.fields, on_guided, on_factors)
            gradient.fields[k] += model.lattice.transform(
                model.splines.transposed(on_field, after=self.knots[k])
            )

        in_parallel(of_class, range(CLASSES), steps=self.fields.size)
        gradient.levels[:] += by_level(on_factors)

    def _blurred(self, image: Array) -> Array:
        model = self.model
        return image if model.blur is None else np.asarray(model.blur(image * model.support) * model.support)


class Departure(Uptake):
    """The model to first order about an `uptake`: `d = spread * min(x / g, 1) * J unknowns + t`.

    `J` is the derivative of `g` by the levels and the fields. The `spread` scales their priors. What is colder than
    the guide explains also departs less. `d` may be negative, and is zero where it is not `free`.
    """

    def __init__(self, uptake: Uptake, free: Array, spread: float, unknowns: Unknowns) -> None:
        self.model, self.knots, self.fields = uptake.model, uptake.knots, uptake.fields
        self.factors, self._share = np.float32(spread) * uptake.factors, free * uptake.share
        self._noise = free * self.model.noise
        model, levels = self.model, unknowns.levels
        factors = self.factors * (levels[SHADES:, None] + levels[:SHADES]).ravel()
        fields = model.splines(self.knots * model.lattice.transform.transposed(unknowns.fields))
        self.guided = model.composed(factors, self.fields)
        add(self.guided, 1, model.composed(self.factors, fields))
        self.guided *= self._share
        self.image = self.guided + self._noise * unknowns.pet_only

    def add_gradient(self, on_image: Array, gradient: Unknowns) -> None:
        gradient.pet_only[:] += self._noise * on_image
        self._add_guided_gradient(self._share * on_image, gradient)

    def _blurred(self, image: Array) -> Array:
        """Never: tissues that are alike over the whole scan may well differ in its frames, as with amyloid."""
        return image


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
    result[first:last] = 0
    for compartment, factor in enumerate(factors):
        if not factor:
            continue
        own, field = slice(ends[compartment], ends[compartment + 1]), fields[classes[compartment]]
        where, shares = voxels[own], fractions[own]
        span = slice(np.searchsorted(where, first), np.searchsorted(where, last))
        where, shares = where[span], shares[span]
        for entry in range(len(where)):
            result[where[entry]] += shares[entry] * factor * field[where[entry]]


@outer_loop(fastmath=True)
def _decompose(
    k: int,
    ends: Array,
    voxels: Array,
    fractions: Array,
    classes: Array,
    factors: Array,
    fields: Array,
    gradient: Array,
    on_field: Array,
    on_factors: Array,
) -> None:
    on_field[:] = 0
    for compartment, factor in enumerate(factors):
        if classes[compartment] != k:
            continue
        own, total = slice(ends[compartment], ends[compartment + 1]), 0.0
        where, shares, field = voxels[own], fractions[own], fields[k]
        for entry in range(len(where)):
            term = gradient[where[entry]] * shares[entry] * factor
            on_field[where[entry]] += term
            total += term * field[where[entry]]
        on_factors[compartment] = total


@outer_loop(fastmath=True)
def _field_prior(
    first: int, last: int, u: Array, precision: Array, result: Array, gain: Array, sums: Array
) -> None:
    for slab in range(first, last):
        for k in range(CLASSES):
            for i in range(u.shape[2]):
                result[k, slab, i] = precision[k, slab, i] * u[k, slab, i]
        dark, middle, bright = result[0, slab], result[1, slab], result[2, slab]
        for i in range(u.shape[2]):
            shared = gain[slab, i] * (dark[i] + middle[i] + bright[i])
            dark[i] -= precision[0, slab, i] * shared
            middle[i] -= precision[1, slab, i] * shared
            bright[i] -= precision[2, slab, i] * shared
        total = 0.0
        for k in range(CLASSES):
            for i in range(u.shape[2]):
                total += result[k, slab, i] * u[k, slab, i]
        sums[slab] = total


@outer_loop  # with faster division, a voxel at the end of a span would round otherwise
def _join(first: int, last: int, guided: Array, pet_only: Array, noise: Array, image: Array) -> None:
    for voxel in range(np.uint64(first), np.uint64(last)):
        bend = _BEND * guided[voxel] + _TINY
        above = guided[voxel] + pet_only[voxel] * noise[voxel] - bend
        image[voxel] = bend * bend / (bend - min(above, np.float32(0))) + max(above, np.float32(0))


@outer_loop
def _part(
    first: int,
    last: int,
    guided: Array,
    pet_only: Array,
    noise: Array,
    on_image: Array,
    on_guided: Array,
    on_pet_only: Array,
) -> None:
    for voxel in range(np.uint64(first), np.uint64(last)):
        bend = _BEND * guided[voxel] + _TINY
        left = bend / (bend - min(guided[voxel] + pet_only[voxel] * noise[voxel] - bend, np.float32(0)))
        on_guided[voxel] = on_image[voxel] * left * (left + np.float32(2) * _BEND * (np.float32(1) - left))
        on_pet_only[voxel] += on_image[voxel] * left * left * noise[voxel]
