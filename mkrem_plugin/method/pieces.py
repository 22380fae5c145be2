"""Kernels and priors that take their strength from the scan, and the EM loop that a method makes of them.

A prior's `beta` is a dimensionless weight times the mean sensitivity in the body, over the mean activity there. The
relative difference prior, which grows only in proportion to the image, takes the mean sensitivity alone.
"""

from collections.abc import Mapping, Sequence
from typing import Any, cast

import numpy as np
from scipy import ndimage

from mkrem_plugin import priors
from mkrem_plugin.arrays import Array, ArrayLike, HostArray, Shape, like
from mkrem_plugin.em import KernelEM
from mkrem_plugin.errors import InputError
from mkrem_plugin.kernels.guided import KernelLike
from mkrem_plugin.likelihood import Likelihood
from mkrem_plugin.method.fit import new_fit
from mkrem_plugin.method.methods import METHODS, Constants
from mkrem_plugin.method.problem import Problem
from mkrem_plugin.method.settings import CompleteSettings, Settings
from mkrem_plugin.method.tissues import SHADES
from mkrem_plugin.priors.protocol import Domain, Prior, WeightedPrior
from mkrem_plugin.separable import cubic_splines

GUIDED_PRIORS = ("tissue", "dictionary", "graph", "bowsher")


def em_loop(
    likelihood: Likelihood,
    problem: Problem,
    settings: CompleteSettings,
    priors: Sequence[Prior],
    start: Array | None = None,
) -> KernelEM:
    return KernelEM(
        likelihood,
        kernel=kernel_of(problem, settings),
        priors=priors,
        update=settings.update,
        momentum=settings.momentum,
        initial=start,
    )


def kernel_of(problem: Problem, settings: CompleteSettings) -> KernelLike | None:
    method = METHODS[settings.method]
    options = {name: getattr(settings, name) for name in method.kernel_settings}
    return method.kernel and method.kernel(problem, **options)


def named_priors(weights: Mapping[str, float], problem: Problem) -> list[Prior]:
    """For our own algorithms."""
    if problem.mean_activity == 0:
        return []
    built = [named_prior(key, weight, problem) for key, weight in weights.items() if weight > 0]
    return [_HeldCodes(prior) if isinstance(prior, priors.DictionaryPrior) else prior for prior in built]


def named_prior(key: str, weight: float, problem: Problem) -> Prior:
    name, _, domain = key.partition("@")
    if name in GUIDED_PRIORS and not problem.guides:
        raise InputError(f"the {name} prior needs a guide; quadratic and rdp need none")
    options: dict[str, Any] = {"support": problem.piece_support, **({"acts_on": domain} if domain else {})}
    beta = weight * problem.sensitivity / problem.mean_activity
    if name == "quadratic":
        return priors.QuadraticPrior(beta=beta, voxel_size=problem.voxel_size, **options)
    if name == "rdp":
        options.update(voxel_size=problem.voxel_size, epsilon=Constants.rdp_epsilon * problem.mean_activity)
        return priors.RelativeDifferencePrior(beta=beta * problem.mean_activity, **options)
    if name == "bowsher":
        return priors.BowsherPrior(problem.guides, beta=beta, **options)
    if key not in problem.built:
        problem.built[key] = _costly_prior(name, problem, options)
    prior: Prior = problem.built[key].with_beta(weight if name == "tissue" else beta)
    return prior


def _costly_prior(name: str, problem: Problem, options: dict[str, Any]) -> Prior:
    if name == "dictionary":
        return priors.DictionaryPrior(problem.guides, staggered=problem.is_volume, **options)
    if name == "graph":
        return priors.GraphLaplacianPrior(problem.guides, voxel_size=problem.voxel_size, **options)
    return TissuePrior(problem, options.get("acts_on", "image"))


class TissuePrior(WeightedPrior):
    """The guided prior that keeps findings: the default's edge prior, on what the guide's tissues do not explain.

        V(x) = beta * 0.85 * (R_edges((x - Z x) / sigma) + gamma * sum_air x),     Z x = sum_s F_s * S c_s

    `F_s` is each voxel's fraction of the guide's intensity class `s`, and `S` are cubic B-splines on knots 24 mm apart.
    At each knot, `c` is the least-squares fit of the classes to `x`, weighted by that knot's spline. So `Z` is
    symmetric, and an image in which each tissue has one value costs nothing. `R_edges` and the noise `sigma` are the
    default's, as is the guide's place. The strength thus comes from the scan, and `beta` has no unit.
    `V` is not convex. The default holds the air around the body at zero, and here the small cost `gamma` empties it.
    """

    def __init__(self, problem: Problem, acts_on: Domain = "image") -> None:
        super().__init__(1.0, acts_on)
        used = tuple(float(guide.image.any()) for guide in problem.guides)
        settings = Settings(guide_weights=used, seed=0, align=True, pet_only=True, smoothing=1)
        fit, likelihood = new_fit(problem, cast(CompleteSettings, settings)), problem.likelihood
        self.shape: Shape = likelihood.shape if problem.is_confined else likelihood.scan.image_shape
        self._box = () if problem.is_confined else likelihood.box
        model, self._edges, grid = fit.model, fit.edges, fit.model.support.shape
        self._precision = np.divide(
            1, fit.unit * model.noise, out=np.zeros(grid, np.float32), where=model.support
        )
        self._air = np.full(self.shape, Constants.air_cost * problem.sensitivity, np.float32)
        self._air[self._box] *= ~likelihood.support

        by_class = np.tile(np.eye(SHADES, dtype=np.float32), (model.fractions.shape[1] // SHADES, 1))
        self._fractions = np.ascontiguousarray((model.fractions @ by_class).T).reshape(SHADES, *grid)
        if model.blur is not None:
            self._fractions = np.stack([model.blur(each) * model.support for each in self._fractions])
        extent = np.multiply(grid, fit.placement.voxel_size)
        self._splines = cubic_splines(grid, extent, (Constants.tissue_knot_spacing,) * 3, grid)
        gram = np.stack([self._splines.transposed(each * self._fractions) for each in self._fractions])
        gram = np.moveaxis(gram, (0, 1), (-2, -1)).astype(np.float64)
        ridge = 1e-4 * np.einsum("...kk", gram)[..., None, None] + 1e-9  # for classes that a knot lacks
        self._inverses = np.linalg.inv(gram + ridge * np.eye(SHADES)).astype(np.float32)

    def __call__(self, x: ArrayLike, /) -> float:
        value = self._edge_terms(x)[0] + float(np.sum(self._air * self._values(x), dtype=np.float64))
        return Constants.tissue_weight * self.beta * value

    def gradient(self, x: ArrayLike, /) -> HostArray:
        return self._image(self._residual(self._precision * self._edge_terms(x)[1]), x, self._air)

    def hessian_diagonal(self, x: ArrayLike, /) -> HostArray:
        """Of the quadratic that touches `V` at `x` and lies above it, less the small part that runs through `Z`."""
        stiffness = self._edge_terms(x)[2]
        diagonal = self._edges.plateau * stiffness
        for axis in np.flatnonzero(np.greater(stiffness.shape, 1)):
            diagonal += self._edges.axes[axis] / 2 * ndimage.correlate1d(stiffness, [1, 2, 1], axis)
        return self._image(self._precision**2 * diagonal, x)

    def curvature(self, x: ArrayLike, /) -> HostArray:
        return 2 * self.hessian_diagonal(x)

    def _edge_terms(self, x: ArrayLike) -> tuple[float, Array, Array]:
        image = self._values(x)[self._box].astype(np.float32).reshape(self._precision.shape)
        return self._edges(self._precision * self._residual(image))

    def _residual(self, image: Array) -> Array:
        """`x - Z x`."""
        moments = self._splines.transposed(self._fractions * image)
        levels = self._splines(np.einsum("...kl,l...->k...", self._inverses, moments))
        return np.asarray(image - np.einsum("k...,k...", self._fractions, levels))

    def _image(self, part: Array, x: ArrayLike, air: Array | float = 0.0) -> HostArray:
        whole = np.full(self.shape, air, self._values(x).dtype)
        whole[self._box] += part.reshape(whole[self._box].shape)
        return like(Constants.tissue_weight * self.beta * whole, x)


class _HeldCodes:
    """A dictionary prior whose patches are coded only when its value is asked for, which is once an iteration.

    Between those, it is the quadratic that touches the prior there and lies above it elsewhere.
    """

    def __init__(self, prior: "priors.DictionaryPrior") -> None:
        self._prior, self.acts_on, self.curvature = prior, prior.acts_on, prior.curvature

    def __call__(self, x: Array, /) -> float:
        self._point, self._gradient = x, self._prior.gradient(x)
        return 0.5 * float(np.sum(x * self._gradient, dtype=np.float64))

    def gradient(self, x: Array, /) -> Array:
        return np.asarray(self._gradient + self._prior.beta * (x - self._point))
