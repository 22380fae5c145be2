"""The solver of the default's objective: preconditioned limited-memory BFGS (Nocedal and Wright, algorithm 7.5).

SciPy's takes no preconditioner, and in double precision its own work would cost more than the objective does.
"""

import math
from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from mkrem_plugin.arrays import Array
from mkrem_plugin.method.algebra import add, added, dot
from mkrem_plugin.method.model import CLASS_OF_SHADE, CLASSES, by_level
from mkrem_plugin.method.objective import STEP_MM, Objective, Point
from mkrem_plugin.method.tissues import SHADES
from mkrem_plugin.projectors.vectors import outer_loop
from mkrem_plugin.separable import Separable, cosine_transform
from mkrem_plugin.threads import elementwise, in_parallel, in_slabs, in_spans

_MEMORY = 5
_MOST_BACKTRACKS = 10
_ARMIJO = 1e-4
_RESCALE_EVERY = 4  # steps, as it takes one more use of the preconditioner


class LBFGS:
    """Its memory of the curvature outlasts a change of the objective's slope, such as a pass through the data makes."""

    def __init__(self, state: Iterable[Array] = ()) -> None:
        self._pairs = deque(((s, y, 1 / dot(s, y)) for s, y in state), _MEMORY)

    def state(self) -> Array:
        return np.array([(s, y) for s, y, _ in self._pairs], np.float32)

    def minimise(
        self,
        objective: Callable[[Array], Point],
        point: Point,
        precondition: Callable[[Array], Array],
        steps: int,
    ) -> Point:
        """From `point`. `precondition` is close to the inverse Hessian, up to a factor."""
        pairs, gamma = self._pairs, 0.2
        for index in range(steps):
            if pairs and (index % _RESCALE_EVERY == 0 or len(pairs) == 1):
                _, y, rho = pairs[-1]
                gamma = 1 / max(rho * dot(y, precondition(y)), 1e-30)
            step, slope = self._direction(point.gradient, precondition, gamma)
            if (lower := _backtrack(objective, point, step, slope)) is None:
                pairs.clear()
                break
            y, curvature = added(lower.gradient, -1, point.gradient, step)
            if curvature > 0:
                pairs.append((step, y, 1 / curvature))
            point = lower
        return point

    def _direction(
        self, gradient: Array, precondition: Callable[[Array], Array], gamma: float
    ) -> tuple[Array, float]:
        """The two-loop recursion, and the slope along it."""
        if not self._pairs:
            r = precondition(gradient)
            return r, add(r, 0, gradient, scale=-gamma)
        (s, y, rho), alphas = zip(*self._pairs, strict=True), np.zeros(len(self._pairs))
        alphas[-1] = rho[-1] * dot(s[-1], gradient)
        q, product = added(gradient, -alphas[-1], y[-1], s[-2 % len(s)])
        for i in reversed(range(len(s) - 1)):
            alphas[i] = rho[i] * product
            product = add(q, -alphas[i], y[i], s[i - 1] if i else None)
        product = add(r := precondition(q), 0, y[0], scale=-gamma)
        for i, following in enumerate((*y[1:], gradient)):
            product = add(r, -alphas[i] - rho[i] * product, s[i], following)
        return r, product


def _backtrack(objective: Callable[[Array], Point], start: Point, step: Array, slope: float) -> Point | None:
    """Shortens `step` in place until the objective falls. `None` if rounding hides any further fall."""
    for _ in range(_MOST_BACKTRACKS):
        if not slope < 0:
            break
        with np.errstate(over="ignore", invalid="ignore"):
            trial = objective(added(start.vector, 1, step)[0])
        if (rise := trial.value - start.value) <= _ARMIJO * slope:
            return trial
        share = min(max(slope / (2 * (slope - rise)), 0.1), 0.5) if math.isfinite(rise) else 0.1
        step *= share
        slope *= share
    return None


_OCTAVES = 4
_FINEST = 0.7  # of the lattice's Nyquist frequency: the middle of the first octave
_BY_FIELDS = 0.75  # of a shade's curvature is taken off, as the fields make up for that much of its change
_REGION_WAVENUMBER = 0.2  # radians per mm
_LEAKAGE = (
    0.05  # of a class's typical curvature is added everywhere, as a long step where it is absent spreads
)
_SHARED = (
    0.5  # of the PET-only component's curvature is counted in the octaves, and of its data's in the voxels
)


@dataclass(frozen=True)
class _Octave:
    window: Array
    transform: Separable
    inverses: Array

    @property
    def box(self) -> tuple[slice, ...]:
        return slice(None), *map(slice, self.window.shape)

    def __call__(self, coefficients: Array) -> Array:
        local = self.transform.transposed(coefficients[self.box], self.window)
        mixed = np.empty_like(local)
        flat = (each.reshape(*each.shape[:-2], -1) for each in (self.inverses, local, mixed))
        in_spans(_mix, local.shape[1], *flat, steps=self.inverses[:, :, 0].size)
        return self.transform(mixed, after=self.window, out=mixed)


@outer_loop(fastmath=True)
def _mix(first: int, last: int, matrices: Array, vectors: Array, result: Array) -> None:
    """A small symmetric matrix times a vector, at each place. Only its upper half is read."""
    for slab in range(first, last):
        for row in range(len(result)):
            total = result[row, slab]
            total[:] = 0
            for column in range(len(result)):
                entries = matrices[min(row, column), max(row, column), slab]
                values = vectors[column, slab]
                for i in range(len(total)):
                    total[i] += entries[i] * values[i]


class Preconditioner:
    """An approximate inverse of the objective's Hessian at a `point`. It sets how fast the fit settles, not where.

    The classes' fields and the PET-only component can stand in for one another, by amounts that vary with the place
    and the frequency. So the gradient is cut into octaves, and in each a small matrix is inverted at every place.
    """

    def __init__(self, objective: Objective, point: Point) -> None:
        self._objective, self._model = objective, objective.model
        model, hessian, edges = objective.model, objective.likelihood.hessian, objective.edges
        self._to_lattice = model.lattice.transform @ model.splines.transposed
        self._voxels_per_knot = float(np.prod([each.sum(axis=0).max() for each in model.splines.matrices]))
        spectra, among_shades = self._effects(point)
        stiffness = model.splines.transposed(point.stiffness) / self._voxels_per_knot
        self._octaves = in_parallel(
            lambda index: self._octave(index, spectra, stiffness),
            range(_OCTAVES),
            steps=CLASSES * point.stiffness.size,
        )
        neighbours = float(edges.axes[np.greater(model.support.shape, 1)].sum())
        on_data, on_edges = _SHARED * hessian.at_spot, neighbours + edges.plateau
        self._by_voxel = elementwise(
            lambda weights, noise, stiffness: 1 / (on_data * (weights * noise) ** 2 + on_edges * stiffness),
            *(hessian.weights, model.noise, point.stiffness),
        )
        self._by_shade = np.linalg.inv(among_shades + np.diag(objective.level_precision[:SHADES]))
        self._by_region = 1 / (self._region_curvatures(point) + objective.level_precision[SHADES:])

    def __call__(self, gradient: Array) -> Array:
        result = np.empty_like(gradient)
        on, step = self._model.split(gradient), self._model.split(result)
        given = np.empty((CLASSES + 1, *on.fields.shape[1:]), np.float32)
        given[:-1], (finest, *others) = on.fields, self._octaves
        self._to_lattice(on.pet_only, out=given[-1])
        smooth = finest(given)  # it spans the whole lattice
        parts = in_parallel(lambda octave: octave(given), others, steps=given.size)
        for octave, part in zip(others, parts, strict=True):
            smooth[octave.box] += part
        step.levels[:SHADES] = self._by_shade @ on.levels[:SHADES]
        step.levels[SHADES:], step.fields[:] = self._by_region * on.levels[SHADES:], smooth[:-1]
        self._to_lattice.transposed(smooth[-1], out=step.pet_only)
        in_spans(_add_product, on.pet_only.size, *map(np.ravel, (step.pet_only, self._by_voxel, on.pet_only)))
        return result

    def _effects(self, point: Point) -> tuple[Array, Array]:
        """The `spectra` for the octaves, and the exact curvature among the shades' levels."""
        model, hessian, uptake = self._model, self._objective.likelihood.hessian, point.uptake
        shades, root = np.arange(len(uptake.factors)) % SHADES, elementwise(np.sqrt, hessian.spectrum)
        whitened = np.empty((SHADES, *model.support.shape), np.float32)

        def of_shade(shade: int) -> Array:
            effect = model.composed(uptake.factors * (shades == shade), uptake.fields)
            hessian.transform(effect, hessian.weights, root, whitened[shade])
            return self._to_lattice(effect, hessian.weights)

        spectra = np.zeros((CLASSES + 1, *model.lattice.shape), np.float32)
        for shade, spectrum in enumerate(in_parallel(of_shade, range(SHADES), steps=whitened.size)):
            spectra[CLASS_OF_SHADE[shade]] += spectrum
        spectra[-1] = self._to_lattice(model.noise, hessian.weights)
        rows = whitened.reshape(SHADES, -1)
        products = in_slabs(lambda part: (rows[:, part] @ rows[:, part].T).astype(float), rows.T)
        return spectra / self._voxels_per_knot, (1 - _BY_FIELDS) * sum(products, np.zeros(()))

    def _octave(self, index: int, spectra: Array, stiffness: Array) -> _Octave:
        """`spectra` are of the weighted image's change for a change of each class's field, and of the component."""
        objective, lattice = self._objective, self._model.lattice
        finest = _FINEST * np.pi / min(lattice.spacing)
        middle = finest / 2**index
        octaves = np.clip(np.log2(finest / np.maximum(lattice.wavenumbers, 1e-6)), 0, _OCTAVES - 1)
        shape = np.minimum(
            np.ceil(2 * middle / np.pi * np.multiply(lattice.shape, lattice.spacing)) + 1, lattice.shape
        )
        shape = tuple(map(int, shape))
        window = np.cos(np.pi / 2 * np.minimum(np.abs(octaves - index), 1))[*map(slice, shape)].astype(
            np.float32
        )
        # A cubic B-spline passes a wave as a Gaussian of variance spacing^2 / 3 does.
        gain = self._voxels_per_knot * np.exp(-((middle * min(lattice.spacing)) ** 2) / 3)
        shifted = objective.likelihood.hessian.at(np.hypot(lattice.wavenumbers, middle))
        seen = lattice.transform.transposed(spectra * np.sqrt(np.float32(gain) * shifted))
        around = Separable(map(_local_mean, lattice.shape, shape))
        rows, columns = np.triu_indices(len(seen))
        blocks = np.empty((len(seen), len(seen), *shape), np.float32)
        blocks[rows, columns] = blocks[columns, rows] = around(seen[rows] * seen[columns])
        for diagonal in np.einsum("kk...->k...", blocks):
            diagonal += _LEAKAGE * float(
                np.sum(np.square(diagonal, dtype=float)) / (diagonal.sum(dtype=float) + 1e-30)
            )
        prior = objective.fields.precision_at(middle).astype(np.float32)
        blocks[:CLASSES, :CLASSES] += prior[..., None, None, None]
        slope = (middle * STEP_MM) ** 2 + objective.edges.plateau
        blocks[-1, -1] += float(_SHARED * gain * slope) * around(stiffness)
        return _Octave(window, cosine_transform(shape), _inverted(blocks))

    def _region_curvatures(self, point: Point) -> Array:
        """As if each region were a wave of a typical region's length."""
        model, hessian, uptake = self._model, self._objective.likelihood.hessian, point.uptake
        matrix, fields, weights = model.fractions, uptake.fields.reshape(CLASSES, -1), hessian.weights.ravel()

        def of_compartment(number: int) -> float:
            own = slice(*matrix.indptr[number : number + 2])
            voxels = matrix.indices[own]
            effects = matrix.data[own] * weights.take(voxels) * fields[model.classes[number]].take(voxels)
            return dot(effects, effects)

        squares = in_parallel(of_compartment, range(matrix.shape[1]), steps=matrix.nnz) * uptake.factors**2
        return np.asarray(by_level(squares)[SHADES:] * hessian.at(_REGION_WAVENUMBER))


@outer_loop
def _add_product(first: int, last: int, total: Array, factors: Array, terms: Array) -> None:
    for i in range(np.uint64(first), np.uint64(last)):
        total[i] += factors[i] * terms[i]


def _inverted(blocks: Array) -> Array:
    """`[row, column, *places]` of positive definite matrices, in place by Gauss and Jordan."""
    for k, pivot_row in enumerate(blocks):
        inverse = 1 / pivot_row[k]
        pivot_row[k] = 1
        pivot_row *= inverse
        for row in (*blocks[:k], *blocks[k + 1 :]):
            factor, row[k] = row[k].copy(), 0
            row -= factor * pivot_row
    return blocks


def _local_mean(knots: int, places: int) -> Array:
    """`[place, knot]`: a Gaussian that is a little wider than the places lie apart."""
    distances = (np.arange(places) + 0.5)[:, None] - (np.arange(knots) + 0.5) * places / knots
    weights = np.exp(-0.5 * (distances / 1.2) ** 2) * (np.abs(distances) < 5)
    return np.asarray(weights / weights.sum(axis=1, keepdims=True))
