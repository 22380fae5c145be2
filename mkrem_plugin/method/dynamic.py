"""The default method with a time axis: `x_t = a_t x + sum_k B_tk d_k`.

`x` is the image of all frames together. Each `d_k` is a `Departure` from it, with the same tissues, labels and edges.
The few curves `B_k` are the principal components of what `a_t x` leaves unexplained.

Frame `t` has about `w_t^2` times the whole scan's Hessian `H`, and its gradient is scaled at each voxel to make that
so. The columns of `diag(w) B` are orthonormal. The likelihood then falls apart into one quadratic for each `d_k`,
all with the Hessian `H`, and so most of the work needs no frame.
"""

import copy
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from mkrem_plugin.arrays import Array, Shape, like
from mkrem_plugin.images import repeated
from mkrem_plugin.likelihood import DataSubset, Likelihood, Scan
from mkrem_plugin.method.algebra import dot
from mkrem_plugin.method.fit import UptakeFit
from mkrem_plugin.method.model import Departure
from mkrem_plugin.method.monitor import Monitor
from mkrem_plugin.method.objective import Objective, Point, Quadratic
from mkrem_plugin.method.parameters import FrameParameters, Parameters
from mkrem_plugin.method.solver import LBFGS, Preconditioner
from mkrem_plugin.method.static import Reconstruction, Replicates, Run, bootstrap
from mkrem_plugin.projectors import GaussianBlur
from mkrem_plugin.separable import gaussian_gains
from mkrem_plugin.threads import blas_on_one_thread

# These set how far the fit gets, and not where it leads.
_PASSES = 2  # the first is linear about a_t x, and a vessel's first pass lies far from that
_ROUNDS = 4  # for each curve in each pass; between two, the true Hessian corrects the convolutional one
_STEPS = 8  # of L-BFGS, in each round
_FAINT = 3.0  # times the noise's power; a curve with less gets one round
_BOLDNESS = 0.75  # on the Hessian's weights, which the static fit has raised to be safe
_FLOOR = 0.5  # of a_t x; the gradient is taken at no less, as it grows without bound toward zero
_EMPTY = 0.1  # of the typical activity, and of the counts that are expected along a voxel's LORs
_MOST_SCALING = 10.0  # of a frame's gradient, and its inverse the least
_STATE = "scales curves _totals _weights _spreads _deviation _rounds _vectors _centres _gradients".split()  # noqa: SIM905


def fit_frames(run: Run, scan_of: Callable[[int], Scan], count: int) -> Reconstruction:
    """`run` is the default's, for all frames together. `scan_of` reads one frame, for the same image grid."""
    monitor, kind = run.monitor, run.scan.array_kind
    with blas_on_one_thread(run.is_thread_safe):
        for _ in run.updates():
            pass
        solution, whole = run.solution(), run.algorithm
        result = run.reconstruction(solution)
        if not isinstance(whole, UptakeFit):
            monitor.warn("no frame holds any activity, so the images are zero")
            zeros = like(np.zeros((count, *run.output.shape), np.float32), kind)
            return replace(result, image=zeros, pet_only=zeros if run.settings.pet_only else None)

        fit = DynamicFit(whole, scan_of, count, monitor)
        monitor.run("Frames", fit, _PASSES)
        shape = (*solution.image.shape, 1)[:3]
        images, pet_only = (np.zeros((count, *run.output.shape), np.float32) for _ in range(2))
        for frame, image in enumerate(fit.frames(solution.image, shape)):
            images[frame] = run.filtered(image)
        if solution.pet_only is not None:
            for frame, image in enumerate(fit.pet_only(solution.pet_only, shape)):
                pet_only[frame] = run.filtered(image)
        replicates = _replicates(run, fit, solution.refit, shape) if run.replicates else None
    if empty := [str(frame + 1) for frame in range(count) if not images[frame].any()]:
        monitor.warn(f"these frames hold no activity, so their images are zero: {', '.join(empty)}")
    return replace(
        result,
        image=like(images, kind),
        pet_only=None if solution.pet_only is None else like(pet_only, kind),
        uncertainty=like(replicates.deviation(), kind) if replicates else None,
        replicates=replicates,
    )


def _replicates(
    run: Run, fit: "DynamicFit", refit: Callable[[Likelihood], Array], shape: Shape
) -> Replicates:
    """Each is a whole series, so the frames' errors are correlated in it as they are in the scan."""
    support = run.whole(run.problem.support) > 0

    def draw(random: np.random.Generator) -> Array:
        image = refit(run.problem.likelihood.resampled(random))
        frames = fit.with_other_noise(random).frames(image, shape)
        return np.stack([run.filtered(frame)[support] for frame in frames])

    values = bootstrap(draw, run.replicates, run.settings.seed, run.monitor).swapaxes(0, 1)
    return Replicates(list(values), [support] * len(values), has_frames=True)


class DynamicFit:
    """The fit of `a` and the `d_k`, given the fit of the `whole` scan. A pass reads each frame once, and drops it.

    Attributes:
        scales: `a`.
        curves: `B`, as `[frame, k]`.
        history: The frames' negative log-likelihood at the start of each pass.
    """

    def __init__(
        self, whole: UptakeFit, scan_of: Callable[[int], Scan], count: int, monitor: Monitor
    ) -> None:
        self._whole, self._scan_of, self._monitor = whole, scan_of, monitor
        self._uptake, self._hessian = whole.uptake(whole.vector), _TrueHessian(whole)
        _, gradient, self._information = self._poisson_terms(whole.likelihood, self._uptake.image)
        # Where the counts press x to zero, every frame is zero. LORs without counts have no curvature to say so.
        is_pressed = gradient > _EMPTY * whole.unit * np.atleast_3d(whole.likelihood.sensitivity)
        self._free = ~(is_pressed & (self._uptake.image < _EMPTY))
        along = self._hessian(self._uptake.image)
        self._curvature = dot(along, self._uptake.image)
        self._projection = along / np.float32(
            self._curvature
        )  # its product with an image is that image's share of x
        self.scales, self._totals, self._weights = np.zeros((3, count))
        self.curves, self._spreads, self._rounds = np.zeros((count, 0)), np.zeros(0), np.zeros(0, int)
        self._deviation = np.ones(
            ()
        )  # of the noise, over what the likelihood states; each d_k is in this unit
        self._vectors = np.zeros((0, whole.model.size), np.float32)
        self._centres, self._gradients = np.zeros((2, 0, *along.shape), np.float32)
        self.history: list[float] = []

    @property
    def iteration(self) -> int:
        return len(self.history)

    @property
    def activity(self) -> Array:
        return self._whole.activity

    def subiterations(self) -> Iterator[None]:
        self.step()
        yield

    def step(self) -> None:
        """One pass through the frames."""
        count, departures, value = len(self.scales), self._departures(), 0.0
        changes, gradients = np.zeros((2, count, *self._projection.shape), np.float32)
        for frame in range(count):
            self._monitor.report(f"Reading frames, pass {self.iteration + 1}", frame, count)
            value += self._measure(frame, departures, changes[frame], gradients[frame])
        self._monitor.report(f"Reading frames, pass {self.iteration + 1}", count, count)
        if not self.history:
            self._find_curves(gradients)
        basis = (self._weights[:, None] * self.curves / self._deviation**2).T.astype(np.float32)
        self._centres, self._gradients = np.tensordot(basis, changes, 1), np.tensordot(basis, gradients, 1)
        del changes, gradients
        self._solve()
        self.history.append(value)

    def frames(self, whole: Array, shape: Shape) -> Iterator[Array]:
        """About the `whole` scan's image, on a grid of this `shape`. Raising what is negative keeps a frame's total."""
        departures, coarse = self._departures(shape), self._departures()
        image = np.atleast_3d(whole / np.float32(self._whole.unit))
        for frame, total in enumerate(self._totals):
            raised = np.maximum(self._frame(frame, self._uptake.image, coarse), 0)
            factor = np.float32(max(total, 0) / (dot(self._projection, raised) + 1e-30))
            yield self._whole.in_units(factor * np.maximum(self._frame(frame, image, departures), 0))

    def pet_only(self, whole: Array, shape: Shape) -> Iterator[Array]:
        """What the guide does not explain in each frame, given that of the `whole` scan."""
        image, own = np.atleast_3d(whole / np.float32(self._whole.unit)), self._vectors.copy()
        own[:, : -self._projection.size] = 0
        departures = self._departures(shape, own)
        return (
            self._whole.in_units(self._frame(frame, image, departures)) for frame in range(len(self.scales))
        )

    def with_other_noise(self, random: np.random.Generator) -> "DynamicFit":
        """As if the counts were drawn again. The noise of each `d_k`'s gradient has the covariance `H`."""
        other, whole = copy.copy(self), self._whole
        _, draws = whole.likelihood.information_and_noise(
            whole.activity, whole.unit, random, len(self._vectors)
        )
        other._gradients = self._gradients + np.reshape(draws, self._gradients.shape)
        deviations = 1 / np.where(self._weights > 0, self._weights * np.sqrt(self._curvature), np.inf)
        other._totals = random.normal(self._totals, deviations)
        other._vectors, other._centres = self._vectors.copy(), self._centres.copy()
        other._solve()
        return other

    def state(self) -> Mapping[str, Array]:
        return {name.lstrip("_"): getattr(self, name).copy() for name in _STATE} | {
            "history": np.array(self.history)
        }

    def restore(self, state: Mapping[str, Array]) -> None:
        self.history = state["history"].tolist()
        for name in _STATE:
            setattr(self, name, state[name.lstrip("_")].copy())

    def _frame(self, frame: int, image: Array, departures: Array) -> Array:
        departure = np.tensordot(self.curves[frame].astype(np.float32), departures, 1)
        return np.asarray(np.float32(self.scales[frame]) * image + departure)

    def _departures(self, shape: Shape | None = None, vectors: Array | None = None) -> Array:
        whole, vectors = self._whole, self._vectors if vectors is None else vectors
        uptake = self._uptake if shape in (None, self._free.shape) else whole.uptake(whole.vector, shape)
        images = np.empty((len(vectors), *uptake.image.shape), np.float32)
        for image, spread, vector in zip(images, self._spreads, vectors, strict=True):
            image[:] = Departure(
                uptake, repeated(self._free, image.shape), spread, whole.unknowns(vector, shape)
            ).image
        return images

    def _measure(self, frame: int, departures: Array, change: Array, gradient: Array) -> float:
        """Reads a frame, and gives its `L`. Fills in the `change` `w_t (x_t - a_t x)`, and the `gradient` by that."""
        image, whole, scan = self._uptake.image, self._whole.likelihood, self._scan_of(frame)
        subsets = len(whole.subsets) if scan.is_divisible else 1
        likelihood = Likelihood(scan, subsets=subsets, support=whole.embed(whole.support), crop=True)
        if not self.history:
            expected = likelihood.expected_trues(whole.embed(self._whole.activity)[likelihood.box])
            self.scales[frame] = likelihood.trues / expected if expected > 0 else 0
        scale = np.float32(self.scales[frame])
        current = np.maximum(self._frame(frame, image, departures), _FLOOR * abs(scale) * image)
        value, own, information = self._poisson_terms(likelihood, current)
        ratios = information / (self._information + np.float32(1e-30))
        if not self.history and (seen := ratios[(ratios > 0) & (image > 0.5)]).size:
            self._weights[frame] = np.sqrt(np.median(seen))
        if not (weight := np.float32(self._weights[frame])):
            return 0.0
        own /= np.clip(ratios / weight**2, 1 / _MOST_SCALING, _MOST_SCALING)
        slope = dot(own, image)  # Newton's step along x takes it away
        self._totals[frame] = dot(self._projection, current) - slope / (weight**2 * self._curvature)
        change[:] = weight * (current - scale * image)
        gradient[:] = (own - np.float32(slope) * self._projection) / weight
        return value

    def _poisson_terms(self, likelihood: Likelihood, image: Array) -> tuple[float, Array, Array]:
        """`L`, its gradient, and the back projection of `m^2 / mean`, as which Fisher's information goes.

        Events give only `y m^2 / mean^2`. So that is divided by the `y / mean` along the same LORs.
        """
        whole, unit = self._whole.likelihood, np.float32(self._whole.unit)
        activity = whole.embed(self._whole.in_units(image))[likelihood.box]

        scores = dict.fromkeys(likelihood.subsets, 0.0)

        def weigh(subset: DataSubset, projection: Array) -> tuple[Array, Array]:
            ratios, scores[subset] = subset.ratios(projection, scored=True)
            return ratios, unit * ratios * _inverse_means(ratios, subset)

        def placed(part: Array) -> Array:
            return np.atleast_3d(likelihood.embed(part)[whole.box])

        sensitivity = placed(likelihood.sensitivity)
        ratio, weight = map(placed, likelihood.back_projections(activity, weigh))
        around = GaussianBlur(image.shape, self._whole.placement.voxel_size, Parameters.detail)
        information = sensitivity * (around(weight) / (around(ratio) + np.float32(1e-30)))
        value = likelihood.expected_trues(activity) - sum(scores.values())
        return value, unit * (sensitivity - ratio), information

    def _find_curves(self, gradients: Array) -> None:
        """The first principal components. Their power sets their priors' spread, and that of the others the noise."""
        hessian = self._whole.quadratic.hessian
        gains = gaussian_gains(hessian.wavenumbers, FrameParameters.curve_width)
        passed, gains = gains > 0.01, gains / np.sqrt(hessian.spectrum)

        def whitened(gradient: Array) -> Array:
            return np.asarray(gains * hessian.transform(gradient / hessian.certainty))[passed]

        features = np.stack([whitened(each) for each in gradients], dtype=np.float64)
        along = self._weights * self.scales
        features -= np.outer(along, along @ features / (along @ along + 1e-30))
        powers, basis = (each[..., ::-1] for each in np.linalg.eigh(features @ features.T))
        drawn = np.mean([np.sum(whitened(each) ** 2) for each in self._whole.noise_draws])
        powers = powers[: max(np.count_nonzero(self._weights) - 1, 0)].clip(
            FrameParameters.least_noise * drawn
        )
        kept, others = np.split(powers, [FrameParameters.most_curves])
        noise = np.median(others) if others.size else kept.min(initial=drawn)
        self._deviation = np.asarray(np.sqrt(noise / drawn))
        signal = np.sum(whitened(np.float32(self._curvature) * self._projection) ** 2)
        self.curves = (
            self._deviation
            * basis[:, : len(kept)]
            / np.where(self._weights > 0, self._weights, np.inf)[:, None]
        )
        self._spreads = (
            FrameParameters.curve_spread * np.sqrt((kept - 0.9 * noise) / signal) / self._deviation
        )
        self._rounds = np.where(kept > _FAINT * noise, _ROUNDS, 1)
        self._vectors = np.zeros((len(kept), self._whole.model.size), np.float32)

    @blas_on_one_thread()
    def _solve(self) -> None:
        """Each `d_k` in turn, and then `a`."""
        whole, shared = self._whole, self._whole.unknowns(self._whole.vector).pet_only
        start = whole.quadratic.hessian.weighted(np.float32(_BOLDNESS) * whole.quadratic.hessian.weights)
        for k, spread in enumerate(self._spreads):
            edges = whole.edges.following(shared, float(np.clip(spread, FrameParameters.least_spread, 1)))
            quadratic = Quadratic(self._centres[k], 0.0, self._gradients[k], start)
            solver, departure = LBFGS(), partial(Departure, self._uptake, self._free, spread)
            for index in range(self._rounds[k]):
                objective = Objective(whole.model, quadratic, whole.fields, edges, uptake_at=departure)
                first = objective(self._vectors[k])
                if index % 2 == 0:  # it costs as much as half a round
                    preconditioner = Preconditioner(objective, first)
                last = solver.minimise(objective, first, preconditioner, _STEPS)
                quadratic, length = self._corrected(quadratic, first, last)
                self._vectors[k] += np.float32(length) * (last.vector - first.vector)
            self._centres[k], self._gradients[k] = quadratic.image, quadratic.gradient
        self.scales = self._totals - self.curves @ [
            dot(self._projection, each) for each in self._departures()
        ]

    def _corrected(self, quadratic: Quadratic, first: Point, last: Point) -> tuple[Quadratic, float]:
        """The share of the way from `first` to `last` that the true Hessian bears out, and the quadratic there."""
        image, gradient, hessian = first.uptake.image, quadratic.gradient, quadratic.hessian
        if not np.allclose(image, quadratic.image, atol=1e-4):  # frames that were raised to the floor
            gradient = gradient + self._hessian(image - quadratic.image)
        s = last.uptake.image - image
        y = self._hessian(s)
        slope = dot(gradient, s) + last.penalty - first.penalty
        length = np.float32(1 if slope + dot(s, y) / 2 < 0 else np.clip(-slope / (dot(s, y) + 1e-30), 0, 1))
        return Quadratic(image + length * s, 0.0, gradient + length * y, hessian.updated(s, y)), float(length)


class _TrueHessian:
    """`H = A' diag(y m^2 / mean^2) A` of the whole scan, at its fit."""

    def __init__(self, fit: UptakeFit) -> None:
        self._likelihood = likelihood = fit.likelihood
        activity = fit.activity

        weights = likelihood.map(
            lambda subset: subset.hessian_weights(likelihood.project(subset, activity), fit.unit)
        )
        self._weights = dict(zip(likelihood.subsets, weights, strict=True))

    def __call__(self, change: Array) -> Array:
        image = change.reshape(self._likelihood.shape)
        (result,) = self._likelihood.back_projections(
            image, lambda subset, own: [self._weights[subset] * own]
        )
        return np.atleast_3d(result)


def _inverse_means(ratios: Array, subset: DataSubset) -> Array:
    """`1 / mean` where there are counts, capped: the few LORs that graze the body would outweigh all others.

    Those that hold mostly background are many and alike, so their cap is ten times as high.
    """
    inverses = np.divide(ratios, subset.counts, out=ratios.copy(), where=subset.counts > 0)
    step = inverses.size // 10_000 * 2 + 1
    some, counts = inverses.ravel()[::step], subset.counts.ravel()[::step]
    if not some.any():
        return inverses
    cap = np.float32(_MOST_SCALING / np.average(1 / some[some > 0], weights=counts[some > 0]))
    return np.minimum(
        inverses, cap if subset.additive is None else cap * (1 + 9 * subset.additive * inverses)
    )
