"""The default method: the fit of the model to a scan, and the test of what only the PET shows.

Each pass through the data gives the likelihood's gradient, and with it a quadratic. Many cheap steps minimise that.
"""

import copy
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from mkrem_plugin.arrays import Array, Shape
from mkrem_plugin.geometry import RigidMove
from mkrem_plugin.guides import MAD_PER_SIGMA, Anatomy
from mkrem_plugin.images import repeated
from mkrem_plugin.likelihood import Likelihood
from mkrem_plugin.method.model import CLASSES, FieldPrior, Lattice, Model, Unknowns, Uptake, by_level
from mkrem_plugin.method.monitor import Monitor, log
from mkrem_plugin.method.objective import (
    EdgePrior,
    FurtherPrior,
    Objective,
    Point,
    Quadratic,
    measured_hessian,
)
from mkrem_plugin.method.parameters import Parameters
from mkrem_plugin.method.placement import place_guide
from mkrem_plugin.method.problem import Problem, Solution
from mkrem_plugin.method.settings import CompleteSettings
from mkrem_plugin.method.solver import LBFGS, Preconditioner
from mkrem_plugin.method.tissues import SHADES, Tissues, find_tissues
from mkrem_plugin.priors.protocol import Prior
from mkrem_plugin.projectors import GaussianBlur
from mkrem_plugin.separable import gaussian_gains, interpolation
from mkrem_plugin.threads import blas_on_one_thread, elementwise

# These set how far the fit gets, and not where it leads.
_STEPS = 18  # of L-BFGS, in each pass
_DRAWS = 2
_FAINT = 0.05  # of the typical activity; it keeps the first fields flat in the air
_MOST_RATIO = 3  # of measured to expected counts, over the LORs through a voxel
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
        random = np.random.default_rng(settings.seed)
        information, draws = likelihood.information_and_noise(pilot, self.unit, random, _DRAWS)
        self.noise_draws = [np.atleast_3d(draw) for draw in draws]
        hessian = measured_hessian(
            np.atleast_3d(information), self.noise_draws, support, voxel_size, likelihood.scan.axial_axis
        )
        image = np.atleast_3d(pilot / self.unit)
        self._quadratic = Quadratic(image, *self._measured(image), hessian)
        self.placement = place_guide(tissues, self._quadratic, align=bool(settings.align))
        self._lattice = Lattice(support.shape, voxel_size)
        noise = 1 / math.sqrt(hessian.spot_voxels * hessian.at_spot)
        self.model = self._model(support, support * (noise * settings.pet_only / hessian.certainty))
        self.fields = FieldPrior(self._lattice, settings.smoothing)
        # A tracer that lacks the guide's edges is unlikely to have its own.
        weight = Parameters.edge_weight * settings.smoothing * (2 - self.placement.guidance)
        weight *= 1 + noise  # with few counts, what stands out from the noise is too hot to be likely
        self.edges = EdgePrior(weight * noise * math.sqrt(hessian.spectrum.mean()), voxel_size)
        self.vector = _start(self.model, image, np.atleast_3d(likelihood.sensitivity), voxel_size)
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
        if shape is None or shape == self.model.support.shape:
            return Uptake(self.model, self.unknowns(vector))
        support = repeated(self.model.support, shape)
        return Uptake(self._model(support, support.astype(np.float32)), self.unknowns(vector, shape))

    def unknowns(self, vector: Array, shape: Shape | None = None) -> Unknowns:
        """For the model that `uptake` has on that grid."""
        model, unknowns = self.model, self.model.split(vector)
        if shape is None or shape == model.support.shape:
            return unknowns
        return unknowns._replace(
            pet_only=interpolation(model.support.shape, shape)(unknowns.pet_only * model.noise)
        )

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
        objective = Objective(self.model, old, self.fields, self.edges, further)
        start, end = _minimised(objective, self.vector, self._solver)
        value, gradient = self._measured(end.uptake.image)
        hessian = old.hessian.stiffened(end.residual - old.gradient, gradient - old.gradient)
        if value + end.penalty <= start.value or not self.history:
            self.vector, self._quadratic = end.vector, Quadratic(end.uptake.image, value, gradient, hessian)
            self.history.append(value + end.penalty)
        else:  # the quadratic did not hold that far, so the next pass takes a shorter way
            self._quadratic = replace(old, hessian=hessian.weighted(_CAUTION * hessian.weights))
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
        objective = Objective(model, self._quadratic, fields, self.edges)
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
        hessian = self._quadratic.hessian.weighted(state["weights"])
        self._quadratic = Quadratic(state["image"], float(state["value"]), state["gradient"], hessian)

    def _measured(self, image: Array) -> tuple[float, Array]:
        value, gradient = self.likelihood.value_and_gradient(self.in_units(image))
        # One count on an LOR that expects next to none has a pull that no quadratic follows: it would make a hot spot.
        gradient = np.maximum(gradient, (1 - _MOST_RATIO) * self.likelihood.sensitivity)
        return value, np.atleast_3d(self.unit * gradient)

    def _model(self, support: Array, noise: Array) -> Model:
        """On the grid of the `support`."""
        placement, lattice, shape = self.placement, self._lattice, support.shape
        fractions = self._tissues.fractions(placement.offsets(shape), support)
        sizes = np.multiply(placement.voxel_size, placement.shape) / shape
        blur = GaussianBlur(shape, sizes, placement.blur) if placement.blur else None
        return Model(fractions, lattice, lattice.splines_on(shape), blur, noise, support)


def _start(model: Model, pilot: Array, weights: Array, voxel_size: Sequence[float]) -> Array:
    """Unknowns whose image is like the `pilot`. The levels take what they can, then the fields, then the component.

    From a flat image, rounding decides whether the fields or the component take up a hot nucleus.
    """
    vector = np.zeros(model.size, np.float32)
    unknowns, splines = model.split(vector), model.splines.transposed

    def sums(image: Array) -> Array:
        return by_level(image.ravel() @ model.fractions)

    def blurred(fwhm: float) -> tuple[Array, Array]:
        blur = GaussianBlur(pilot.shape, voxel_size, fwhm)
        return blur(pilot), blur(Uptake(model, unknowns).guided)

    unknowns.levels[:SHADES] = np.log(sums(weights * pilot) / (sums(weights) + 1e-30) + 1e-2)[:SHADES]
    if len(unknowns.levels) > SHADES + 1:
        wanted, like_pilot = sums(pilot) + 1, GaussianBlur(pilot.shape, voxel_size, Parameters.detail)
        for _ in range(2):
            found = sums(like_pilot(Uptake(model, unknowns).guided)) + 1
            unknowns.levels[SHADES:] += np.log(wanted / found)[SHADES:]
    ratios = elementwise(
        lambda own, guided: np.log((own + _FAINT) / (guided + _FAINT)), *blurred(Parameters.region_width)
    )
    unknowns.fields[:] = model.lattice.transform(splines(ratios) / (splines(np.ones_like(ratios)) + 1e-30))
    np.divide(
        np.subtract(*blurred(2 * Parameters.detail)),
        model.noise,
        out=unknowns.pet_only,
        where=model.noise > 0,
    )
    return vector


@blas_on_one_thread()
def _minimised(objective: Objective, vector: Array, solver: LBFGS) -> tuple[Point, Point]:
    """The start and the end."""
    start = objective(vector)
    return start, solver.minimise(objective, start, Preconditioner(objective, start), _STEPS)


_LAYERS = 6  # from outside the brain to inside it


def significance(fit: UptakeFit) -> Array:
    """A score test at each voxel, for a spot of the width `detail` on top of the healthy image.

    No prior takes part, so noise gives standard normal values. Its variance is measured in each plane, as the end
    planes have more. A guide misleads most around the brain's surface, so each layer there is measured against its
    own median and spread. It also misleads where tissues meet, so a share of their contrast counts as noise.
    """
    hessian, support = fit.quadratic.hessian, fit.model.support
    # Dividing by the spectrum turns the gradient into an image, in which a lesion has no long tail.
    gains = gaussian_gains(hessian.wavenumbers, Parameters.detail) / np.maximum(
        hessian.spectrum, hessian.at_spot
    )
    uptake = fit.uptake(fit.healthy())
    score = -fit.unit * np.atleast_3d(fit.likelihood.gradient(fit.in_units(uptake.image)))
    scores, *draws = (
        support * hessian.filtered(each / hessian.certainty, gains) for each in (score, *fit.noise_draws)
    )
    in_planes = partial(np.sum, axis=tuple({0, 1, 2} - {fit.likelihood.scan.axial_axis}), keepdims=True)
    variances = in_planes(np.mean(np.square(draws), axis=0)) / np.maximum(in_planes(support), 1)
    scores /= np.sqrt(np.maximum(variances, np.median(variances)) + 1e-30)
    brain = fit.model.fractions @ np.float32(fit.model.classes < CLASSES - 1)
    depths = GaussianBlur(support.shape, hessian.voxel_size, 2 * Parameters.detail)(
        brain.reshape(support.shape)
    )
    layers = np.where(support, np.rint(depths * _LAYERS), -1)
    for layer in np.unique(layers[support]):
        own = scores[layers == layer]
        own -= np.median(own)
        scores[layers == layer] = own / max(np.median(np.abs(own)) / MAD_PER_SIGMA, 1)
    scores /= np.sqrt(
        1 + (Parameters.guide_error * _contrast(fit, uptake.image) / fit.model.noise.clip(1e-9)) ** 2
    )
    return np.asarray(scores).reshape(fit.likelihood.shape)


def _contrast(fit: UptakeFit, image: Array) -> Array:
    """The standard deviation around each voxel."""
    around = GaussianBlur(image.shape, fit.placement.voxel_size, 2 * Parameters.detail)
    return np.asarray(np.sqrt(np.maximum(around(image**2) - around(image) ** 2, 0)))


_LEAST_PASSES = 3
_REPLICATE_PASSES = 5  # from the scan's own solution; with fewer, they keep its noise and spread too little


def uptake_solution(
    fit: UptakeFit, problem: Problem, settings: CompleteSettings, monitor: Monitor, factors: Shape
) -> Solution:
    """What a fit gives as it stands. The images are finer than the problem's by `factors`, but for the significance."""
    volume = (*np.multiply(problem.likelihood.shape, factors).tolist(), 1)[:3]
    if settings.pet_only and settings.iterations < _LEAST_PASSES:
        monitor.warn("so few iterations may erase a lesion that the guide does not show. Give more.")
    if fit.placement.warp is not None:
        log.info("The guide is distorted against the counts, and is straightened.")
    if problem.anatomy and fit.placement.guidance < 1:
        monitor.warn(
            f"the tracer follows the guide too little, so the guide is blurred by {fit.placement.blur:.0f} mm. That is "
            "right for a tracer without anatomical edges. Otherwise check the guide and its alignment."
        )

    def refit(likelihood: Likelihood) -> Array:
        again = fit.carried_over(likelihood)
        again.run(_REPLICATE_PASSES)
        return fit.in_units(again.uptake(again.vector, volume).image)

    uptake = fit.uptake(fit.vector, volume)
    image = fit.in_units(uptake.image)
    solution = Solution(
        image,
        fit.in_units(uptake.guided),
        refit,
        guidance=fit.placement.guidance,
        move=guide_move(fit, problem),
    )
    if not settings.pet_only:
        return solution
    explained = fit.in_units(fit.uptake(fit.regional(), volume).image)
    return replace(solution, pet_only=image - explained, significance=significance(fit))


def new_fit(problem: Problem, settings: CompleteSettings, priors: Sequence[Prior] = ()) -> UptakeFit:
    sizes = (*problem.voxel_size, max(problem.voxel_size))[:3]
    tissues = _tissues(problem, tuple(weight > 0 for weight in settings.guide_weights), sizes)
    return UptakeFit(problem.likelihood, tissues, problem.pilot, sizes, settings, priors)


def guide_move(fit: UptakeFit, problem: Problem) -> RigidMove | None:
    """In mm from the first voxel of the whole grid."""
    move, corner = (
        fit.placement.move,
        np.multiply([part.start for part in problem.likelihood.box], problem.voxel_size),
    )
    if not (move.shift or move.angle):
        return None
    return RigidMove(move.rotation, move.translation, np.add(move.centre, (*corner, 0)[:3]))


def _tissues(problem: Problem, used: tuple[bool, ...], sizes: Sequence[float]) -> Tissues:
    likelihood, key = problem.likelihood, ("tissues", used)
    if key not in problem.built:
        anatomy = Anatomy([np.zeros(likelihood.shape, np.float32)])
        if problem.anatomy and any(used):
            images = [image for image, is_used in zip(problem.anatomy.images, used, strict=True) if is_used]
            anatomy = replace(problem.anatomy, images=images).cropped(
                likelihood.box, likelihood.scan.image_shape
            )
        problem.built[key] = find_tissues(anatomy, (*likelihood.shape, 1)[:3], sizes)
    tissues: Tissues = problem.built[key]
    return tissues
