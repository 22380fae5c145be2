"""The fit of the model to a scan: each pass through the data gives a quadratic, and many steps minimise that."""

import copy
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from mkrem_plugin.arrays import Array, Shape
from mkrem_plugin.images import repeated
from mkrem_plugin.model.likelihood import Likelihood
from mkrem_plugin.parameters import Parameters
from mkrem_plugin.priors.protocol import Prior
from mkrem_plugin.projectors import GaussianBlur
from mkrem_plugin.reconstruction.settings import CompleteSettings
from mkrem_plugin.reconstruction.uptake.edges import EdgePrior
from mkrem_plugin.reconstruction.uptake.fields import FieldPrior, Lattice
from mkrem_plugin.reconstruction.uptake.hessian import measured_hessian
from mkrem_plugin.reconstruction.uptake.lbfgs import LBFGS
from mkrem_plugin.reconstruction.uptake.model import Model, Uptake, by_level
from mkrem_plugin.reconstruction.uptake.objective import FurtherPrior, Objective, Point, Quadratic
from mkrem_plugin.reconstruction.uptake.placement import place_guide
from mkrem_plugin.reconstruction.uptake.preconditioner import Preconditioner
from mkrem_plugin.reconstruction.uptake.tissues import SHADES, Tissues
from mkrem_plugin.separable import gaussian_gains, interpolation
from mkrem_plugin.threads import blas_on_one_thread

# These set how far the fit gets, and not where it leads.
_STEPS = 18  # of L-BFGS, in each pass
_DRAWS = 2
_CAUTION = 1.2  # on the Hessian's weights, after a pass that raised the objective


class UptakeFit:
    """Volumes inside are three-dimensional, and in multiples of `unit`, the typical activity.

    The first quadratic is taken at the `pilot`, an unguided image.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        tissues: Tissues,
        pilot: Array,
        voxel_size: Sequence[float],
        settings: CompleteSettings,
        priors: Sequence[Prior] = (),
    ) -> None:
        self.likelihood, self._tissues, self._settings, self._priors = likelihood, tissues, settings, priors
        counts = likelihood.sensitivity * pilot.astype(np.float64)
        self.unit = float(np.vdot(counts, pilot) / counts.sum())
        support = np.atleast_3d(likelihood.support)
        draws = likelihood.noise_draws(pilot, np.random.default_rng(settings.seed), _DRAWS)
        self.noise_draws = [self.unit * np.atleast_3d(draw) for draw in draws]
        information = np.atleast_3d(likelihood.information(pilot, self.unit))
        hessian = measured_hessian(information, self.noise_draws, support, voxel_size)
        image = np.atleast_3d(pilot / self.unit)
        self._quadratic = Quadratic(image, *self._measured(image), hessian)
        self.placement = place_guide(tissues, self._quadratic, align=bool(settings.align))
        self._lattice = Lattice(support.shape, voxel_size)
        noise = 1 / math.sqrt(hessian.spot_voxels * hessian.at_spot)
        self.model = self._model(support, support * (noise * settings.pet_only / hessian.certainty))
        self._fields = FieldPrior(self._lattice, settings.smoothing)
        # A tracer that lacks the guide's edges is unlikely to have its own.
        weight = Parameters.edge_weight * settings.smoothing * (2 - self.placement.guidance)
        weight *= 1 + noise  # with few counts, what stands out from the noise is too hot to be likely
        self._edges = EdgePrior(weight * noise * math.sqrt(hessian.spectrum.mean()), voxel_size)
        self.vector = np.zeros(self.model.size, np.float32)
        activity, sensitivity = (
            by_level(each.ravel() @ self.model.fractions)[:SHADES]
            for each in (counts / self.unit, likelihood.sensitivity)
        )
        self.vector[:SHADES] = np.log(activity / (sensitivity + 1e-30) + 1e-2)
        self._solver = LBFGS()
        self.history: list[float] = []

    @property
    def iteration(self) -> int:
        return len(self.history)

    @property
    def quadratic(self) -> Quadratic:
        return self._quadratic

    @property
    def activity(self) -> Array:
        return self.in_units(self.uptake(self.vector).image)

    def in_units(self, image: Array) -> Array:
        """With the scan's own unit and dimensions."""
        return np.asarray(self.unit * image.reshape(image.shape[: len(self.likelihood.shape)]))

    def uptake(self, vector: Array, shape: Shape | None = None) -> Uptake:
        """`shape` is that of a finer grid, which the guide's divides."""
        model, unknowns = self.model, self.model.split(vector)
        if shape is None or shape == model.support.shape:
            return Uptake(model, unknowns)
        finer = interpolation(model.support.shape, shape)
        support = repeated(model.support, shape)
        fine = self._model(support, support.astype(np.float32))
        return Uptake(fine, unknowns._replace(pet_only=finer(unknowns.pet_only * model.noise)))

    def run(self, iterations: int) -> None:
        for _ in range(iterations):
            self.step()

    def subiterations(self) -> Iterator[None]:
        self.step()
        yield

    def step(self) -> None:
        """One pass through the data."""
        old = self._quadratic
        further = [FurtherPrior(prior, old.image, self.unit, self.likelihood.shape) for prior in self._priors]
        objective = Objective(self.model, old, self._fields, self._edges, further)
        start, end = _minimised(objective, self.vector, self._solver)
        value, gradient = self._measured(end.uptake.image)
        hessian = old.hessian.stiffened(end.residual - old.gradient, gradient - old.gradient)
        if value + end.penalty <= start.value or not self.history:
            self.vector, self._quadratic = end.vector, Quadratic(end.uptake.image, value, gradient, hessian)
            self.history.append(value + end.penalty)
        else:  # the quadratic did not hold that far, so the next pass takes a shorter way
            self._quadratic = replace(old, hessian=replace(hessian, weights=_CAUTION * hessian.weights))
            self.history.append(start.value)

    def regional(self) -> Array:
        """The unknowns without the PET-only component, and with only regional uptake in the brain."""
        vector = self.vector.copy()
        unknowns = self.model.split(vector)
        unknowns.pet_only[:] = 0
        unknowns.fields[:-1] *= gaussian_gains(self._lattice.wavenumbers, Parameters.region_width)
        return vector

    def healthy(self) -> Array:
        """Such unknowns that fit the counts best."""
        model = replace(self.model, noise=np.zeros_like(self.model.noise))
        fields = FieldPrior(self._lattice, self._settings.smoothing, Parameters.region_width)
        objective = Objective(model, self._quadratic, fields, self._edges)
        return _minimised(objective, self.regional(), LBFGS())[1].vector

    def carried_over(self, likelihood: Likelihood) -> "UptakeFit":
        """From where this fit stands, for other counts in the same bins."""
        other, old = copy.copy(self), self._quadratic
        other.likelihood, other.history, other._solver = (
            likelihood,
            list(self.history),
            LBFGS(self._solver.state()),
        )
        other._quadratic = Quadratic(old.image, *other._measured(old.image), old.hessian)
        return other

    def state(self) -> Mapping[str, Array]:
        quadratic = self._quadratic
        return {
            "unknowns": self.vector,
            "history": np.array(self.history),
            "memory": self._solver.state(),
            "image": quadratic.image,
            "value": np.array(quadratic.value),
            "gradient": quadratic.gradient,
            "weights": quadratic.hessian.weights,
        }

    def restore(self, state: Mapping[str, Array]) -> None:
        self.vector, self.history, self._solver = (
            state["unknowns"],
            state["history"].tolist(),
            LBFGS(state["memory"]),
        )
        hessian = replace(self._quadratic.hessian, weights=state["weights"])
        self._quadratic = Quadratic(state["image"], float(state["value"]), state["gradient"], hessian)

    def _measured(self, image: Array) -> tuple[float, Array]:
        ascent, value = self.likelihood.ascent_and_value(self.in_units(image))
        return value, np.atleast_3d(-self.unit * ascent)

    def _model(self, support: Array, noise: Array) -> Model:
        """On the grid of the `support`."""
        placement, lattice, shape = self.placement, self._lattice, support.shape
        fractions = self._tissues.fractions(placement.offsets(shape))
        fractions.data *= support.ravel()[fractions.indices]
        fractions.eliminate_zeros()
        sizes = np.multiply(placement.voxel_size, placement.shape) / shape
        blur = GaussianBlur(shape, sizes, placement.blur) if placement.blur else None
        return Model(fractions, lattice, lattice.splines_on(shape), blur, noise, support)


@blas_on_one_thread()
def _minimised(objective: Objective, vector: Array, solver: LBFGS) -> tuple[Point, Point]:
    """The start and the end."""
    start = objective(vector)
    return start, solver.minimise(objective, start, Preconditioner(objective, start), _STEPS)
