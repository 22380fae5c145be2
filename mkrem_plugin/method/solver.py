"""The solver of the default's objective: preconditioned limited-memory BFGS (Nocedal and Wright, algorithm 7.5).

SciPy's takes no preconditioner, and in double precision its own work would cost more than the objective does.
"""

import math
from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from mkrem_plugin.arrays import Array, dot
from mkrem_plugin.images import Separable, cosine_transform
from mkrem_plugin.method.model import CLASS_OF_SHADE, CLASSES, by_level
from mkrem_plugin.method.objective import STEP_MM, Objective, Point
from mkrem_plugin.method.tissues import SHADES
from mkrem_plugin.projectors.vectors import outer_loop
from mkrem_plugin.threads import in_parallel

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
        for step in range(steps):
            if pairs and (step % _RESCALE_EVERY == 0 or len(pairs) == 1):
                _, y, rho = pairs[-1]
                gamma = 1 / max(rho * dot(y, precondition(y)), 1e-30)
            q, alphas = -point.gradient, []
            for s, y, rho in reversed(pairs):
                alphas.append(rho * dot(s, q))
                _add(q, -alphas[-1], y)
            direction = precondition(q)
            direction *= gamma
            for (s, y, rho), alpha in zip(pairs, reversed(alphas), strict=True):
                _add(direction, alpha - rho * dot(y, direction), s)
            if (lower := _backtrack(objective, point, direction)) is None:
                pairs.clear()
                break
            s, y, point = direction, lower.gradient - point.gradient, lower
            if (curvature := dot(s, y)) > 0:
                pairs.append((s, y, 1 / curvature))
        return point


def _backtrack(objective: Callable[[Array], Point], start: Point, step: Array) -> Point | None:
    """Shortens `step` in place until the objective falls. `None` if rounding hides any further fall."""
    for _ in range(_MOST_BACKTRACKS):
        if not (slope := dot(start.gradient, step)) < 0:
            break
        with np.errstate(over="ignore", invalid="ignore"):
            trial = objective(start.vector + step)
        if (rise := trial.value - start.value) <= _ARMIJO * slope:
            return trial
        step *= min(max(slope / (2 * (slope - rise)), 0.1), 0.5) if math.isfinite(rise) else 0.1
    return None


@outer_loop(fastmath=True)
def _add(total: Array, factor: float, term: Array) -> None:
    for index in range(len(total)):
        total[index] += np.float32(factor) * term[index]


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
        local = self.transform.transposed(self.window * coefficients[self.box])
        return np.asarray(self.window * self.transform(np.einsum("kl...,l...->k...", self.inverses, local)))


class Preconditioner:
    """An approximate inverse of the objective's Hessian at a `point`. It sets how fast the fit settles, not where.

    The classes' fields and the PET-only component can stand in for one another, by amounts that vary with the place
    and the frequency. So the gradient is cut into octaves, and in each a small matrix is inverted at every place.
    """

    def __init__(self, objective: Objective, point: Point) -> None:
        self._objective, self._model = objective, objective.model
        model, hessian, edges = objective.model, objective.likelihood.hessian, objective.edges
        lattice, uptake = model.lattice, point.uptake
        self._to_lattice = lattice.transform @ model.splines.transposed
        self._voxels_per_knot = float(np.prod([each.sum(axis=0).max() for each in model.splines.matrices]))
        effects = hessian.weights * np.concatenate([uptake.by_class() * uptake.fields, [model.noise]])
        spectra = self._to_lattice(effects) / self._voxels_per_knot
        stiffness = model.splines.transposed(point.stiffness) / self._voxels_per_knot
        self._octaves = in_parallel(
            lambda index: self._octave(index, spectra, stiffness), range(_OCTAVES), steps=effects.size
        )
        neighbours = float(edges.axes[np.greater(model.support.shape, 1)].sum())
        self._by_voxel = 1 / (
            _SHARED * hessian.at_spot * effects[-1] ** 2 + (neighbours + edges.plateau) * point.stiffness
        )
        shades, regions = self._level_curvatures(point)
        self._by_shade = np.linalg.inv(shades + np.diag(objective.level_precision[:SHADES]))
        self._by_region = 1 / (regions + objective.level_precision[SHADES:])

    def __call__(self, gradient: Array) -> Array:
        result = np.empty_like(gradient)
        on, step = self._model.split(gradient), self._model.split(result)
        given = np.concatenate([on.fields, [self._to_lattice(on.pet_only)]])
        smooth = np.zeros_like(given)
        parts = in_parallel(lambda octave: octave(given), self._octaves, steps=given.size)
        for octave, part in zip(self._octaves, parts, strict=True):
            smooth[octave.box] += part
        step.levels[:SHADES] = self._by_shade @ on.levels[:SHADES]
        step.levels[SHADES:], step.fields[:] = self._by_region * on.levels[SHADES:], smooth[:-1]
        np.multiply(self._by_voxel, on.pet_only, out=step.pet_only)
        step.pet_only[:] += self._to_lattice.transposed(smooth[-1])
        return result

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
        blocks = np.empty((*shape, len(seen), len(seen)))
        blocks[..., rows, columns] = blocks[..., columns, rows] = np.moveaxis(
            around(seen[rows] * seen[columns]), 0, -1
        )
        diagonal = np.einsum("...kk->...k", blocks).reshape(-1, len(seen))
        blocks += np.diag(_LEAKAGE * (diagonal**2).sum(axis=0) / (diagonal.sum(axis=0) + 1e-30))
        blocks[..., :CLASSES, :CLASSES] += objective.fields.precision_at(middle)
        slope = (middle * STEP_MM) ** 2 + objective.edges.plateau
        blocks[..., -1, -1] += _SHARED * gain * slope * around(stiffness)
        inverses = np.moveaxis(np.linalg.inv(blocks), (-2, -1), (0, 1))
        return _Octave(window, cosine_transform(shape), np.ascontiguousarray(inverses, np.float32))

    def _level_curvatures(self, point: Point) -> tuple[Array, Array]:
        """Exact among the shades. For each region, as if it were a wave of a typical region's length."""
        model, hessian, uptake = self._model, self._objective.likelihood.hessian, point.uptake
        fields = (hessian.weights * uptake.fields).reshape(CLASSES, -1)[CLASS_OF_SHADE]
        shades = np.arange(len(uptake.factors)) % SHADES
        effects = fields * [model.fractions @ (uptake.factors * (shades == shade)) for shade in range(SHADES)]
        spectra = hessian.transform(effects.reshape(SHADES, *model.support.shape)) * np.sqrt(hessian.spectrum)
        spectra = spectra.reshape(SHADES, -1)
        squares = np.choose(shades, fields**2 @ model.fractions.power(2)) * uptake.factors**2
        return (1 - _BY_FIELDS) * spectra @ spectra.T, by_level(squares)[SHADES:] * hessian.at(
            _REGION_WAVENUMBER
        )


def _local_mean(knots: int, places: int) -> Array:
    """`[place, knot]`: a Gaussian that is a little wider than the places lie apart."""
    distances = (np.arange(places) + 0.5)[:, None] - (np.arange(knots) + 0.5) * places / knots
    weights = np.exp(-0.5 * (distances / 1.2) ** 2) * (np.abs(distances) < 5)
    return np.asarray(weights / weights.sum(axis=1, keepdims=True))
