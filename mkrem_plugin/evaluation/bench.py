"""The rivals of the study and the demo, and a test bench that gives each its best settings.

A `Recipe` is one way to run the EM loop, and a `Method` is a family of recipes. A `Bench` runs a recipe, or
`reconstruct`, on any noise realisation of one simulated 2-D scan. A `Search` finds a method's best recipe and
stopping point with the truth in hand, which no user has.
"""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from types import SimpleNamespace
from typing import Any, Literal

import numpy as np
from scipy import ndimage

from mkrem_plugin.arrays import Array
from mkrem_plugin.em import KernelEM
from mkrem_plugin.evaluation.phantom import Phantom
from mkrem_plugin.evaluation.simulation import bias_and_variance, simulate
from mkrem_plugin.guides import read_guides
from mkrem_plugin.kernels import GaussianKernel, HybridKernel, KernelProduct
from mkrem_plugin.kernels.guided import KernelLike
from mkrem_plugin.likelihood import Likelihood, Scan
from mkrem_plugin.method.monitor import Monitor
from mkrem_plugin.method.settings import Settings
from mkrem_plugin.method.static import Reconstruction, reconstruct
from mkrem_plugin.priors import BowsherPrior, DictionaryPrior, GraphLaplacianPrior, Prior
from mkrem_plugin.projectors import GaussianBlur

DEFAULT, TUNED = "mkrem default", "mkrem tuned"
"""`reconstruct`, without and with `tune`. Neither sees the truth."""
PAPER = "paper default"
"""`reconstruct` with `method="paper"`. Nor does that see the truth."""

_MARGIN_MM = 4.0
_PATIENCE, _LEAST_GAIN = 6, 0.001  # a run ends once so many iterations have gained less than this share
_LEAST_STEP = 0.003  # the search moves only to gain this share
_SEARCH_ITERATIONS = 60
_START_VOXEL_MM = 2.0


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """One way to run the `MKREM` loop, without subsets. A piece whose parameter is 0 is left out.

    Attributes:
        fwhm: Of the Gaussian filter on the result, in mm.
        window, sigma, depth: The kernel: the paper's `J_a`, `sigma` and `G`.
        pet_sigma: Makes the kernel hybrid.
        dictionary, graph: The paper's `beta1` and `beta2`, over mean sensitivity and times mean activity.
        bowsher: The weight of Bowsher's prior in the same units, on `neighbors` voxels out of a `reach` square.
    """

    iterations: int = 400
    fwhm: float = 0
    window: int = 0
    sigma: float = 0
    depth: int = 0
    pet_sigma: float = 0
    dictionary: float = 0
    graph: float = 0
    bowsher: float = 0
    neighbors: int = 0
    reach: int = 0
    update: Literal["convergent", "paper"] = "convergent"
    momentum: bool = False

    def __str__(self) -> str:
        return ", ".join(
            f"{name} {value}" for name, value in vars(self).items() if value and value != "convergent"
        )


@dataclass(frozen=True)
class Method:
    """A family of recipes: `start`, with any of the values in `grids`. Its iterations are the most that it gets.

    The study sweeps each parameter over its whole grid, except those that are `unswept`.
    """

    name: str
    start: Recipe
    grids: Mapping[str, Sequence[float]] = field(default_factory=dict)
    unswept: tuple[str, ...] = ()

    @property
    def swept(self) -> list[str]:
        return [name for name in self.grids if name not in self.unswept]


_KERNEL = {"window": (3, 5, 7, 11, 15, 21, 31), "sigma": (0.06, 0.09, 0.13, 0.2, 0.3, 0.5)}
_PRIORS = {"graph": (0, 0.004, 0.013, 0.04, 0.13, 0.4), "dictionary": (0, 0.001, 0.003, 0.01, 0.03, 0.1)}
_BOWSHER = {
    "bowsher": (0.0015, 0.003, 0.006, 0.012, 0.025, 0.05, 0.1, 0.2),
    "neighbors": (2, 4, 8, 16, 32, 64),
    "reach": (3, 5, 7, 9, 13, 19, 27),
}

MLEM = Method("MLEM", Recipe())
FILTERED = Method("MLEM + filter", Recipe(fwhm=5), {"fwhm": (2, 3, 4, 5, 6, 8, 10)})
KEM = Method("KEM", Recipe(window=15, sigma=0.2, depth=1), _KERNEL)
HKEM = Method(
    "HKEM", replace(KEM.start, pet_sigma=2), _KERNEL | {"pet_sigma": (0.25, 0.5, 1, 2, 4)}, (*_KERNEL,)
)
BOWSHER = Method("Bowsher", Recipe(bowsher=0.025, neighbors=8, reach=9), _BOWSHER)
KREM = Method("KREM", replace(KEM.start, window=11, dictionary=0.003, graph=0.013), _KERNEL | _PRIORS)
PAPER_MKREM = Method("MKREM", replace(KREM.start, depth=2), {**KREM.grids, "depth": (2, 3, 4)})
AS_PRINTED = "MKREM as printed"


def all_methods(counts: float) -> list[Method]:
    """The study's rivals, among them the paper's own settings for the nearer of its count levels.

    The paper allows 50 atoms in a patch of 25 values. Every patch is then matched exactly, so the dictionary
    has no effect and is left out.
    """
    graph = 0.13 if counts**2 < 64_000 * 370_000 else 0.04
    recipe = Recipe(iterations=100, window=21, sigma=0.5, depth=2, graph=graph, update="paper")
    return [MLEM, FILTERED, KEM, HKEM, BOWSHER, Method(AS_PRINTED, recipe), KREM, PAPER_MKREM]


class Bench:
    """A simulated scan of a phantom, on whose noise realisations any method can be run.

    Recipes are told the head's outline and its mean activity. `reconstruct` has to find both.
    """

    def __init__(self, phantom: Phantom, counts: float, seed: int, *, fwhm: float = 0.0) -> None:
        self.phantom, self.counts, self.seed = phantom, counts, seed
        self._fwhm, self._scan = fwhm, simulate(phantom, counts=counts, fwhm=fwhm)
        self._guides = read_guides(phantom.guide)
        head, margin = phantom.attenuation > 0, math.ceil(_MARGIN_MM / min(phantom.grid.voxel_size))
        self._support = ndimage.binary_dilation(head, iterations=margin)
        sensitivity = self._scan.projector.adjoint(self._scan.multiplicative)
        self._unit_beta = float(sensitivity[head].mean() / phantom.activity[head].mean())
        self._likelihood = lru_cache(1)(self._read)  # a search asks for the same one again and again

    def on(self, phantom: Phantom) -> "Bench":
        """The same scanner and counts, for another phantom on the same grid."""
        return Bench(phantom, self.counts, self.seed, fwhm=self._fwhm)

    def reconstruct(
        self, realisation: int, settings: Settings | None = None, tune: bool = False
    ) -> Reconstruction:
        scan = self._scan.realisation([self.seed, realisation])
        options = {"settings": settings, "tune": tune, **scan.terms}
        return reconstruct(scan.projector, scan.prompts, self.phantom.guide, **options)

    @cached_property
    def paper_settings(self) -> Settings:
        """What `method="paper"` chooses for the first realisation."""
        return self.reconstruct(0, Settings(method="paper")).settings

    def image(self, how: Recipe | Settings, realisation: int, tune: bool = False) -> Array:
        """The result of a recipe, or of `reconstruct` with these settings."""
        if isinstance(how, Settings):
            return np.asarray(self.reconstruct(realisation, how, tune).image)
        return np.asarray(self._algorithm(how, realisation).run(how.iterations))

    def iterates(self, recipe: Recipe, realisation: int) -> Iterator[Array]:
        """The image after each iteration."""
        algorithm = self._algorithm(recipe, realisation)
        return (algorithm.run(1) for _ in range(recipe.iterations))

    def _algorithm(self, recipe: Recipe, realisation: int) -> KernelEM:
        grid = self.phantom.grid
        return KernelEM(
            self._likelihood(realisation),
            kernel=self._kernel(recipe),
            priors=list(self._priors(recipe)),
            update=recipe.update,
            momentum=recipe.momentum,
            post_filter=GaussianBlur(grid.shape, grid.voxel_size, recipe.fwhm) if recipe.fwhm else None,
        )

    def _read(self, realisation: int) -> Likelihood:
        scan = self._scan.realisation([self.seed, realisation])
        return Likelihood(Scan(scan.projector, scan.prompts, **scan.terms), support=self._support)

    def _kernel(self, recipe: Recipe) -> KernelLike | None:
        if not recipe.depth:
            return None
        options: dict[str, Any] = {"window": recipe.window, "sigma": recipe.sigma, "support": self._support}
        if recipe.pet_sigma:
            return HybridKernel(self._guides, pet_sigma=recipe.pet_sigma, **options)
        return KernelProduct([GaussianKernel(self._guides, **options)] * recipe.depth)

    def _priors(self, recipe: Recipe) -> Iterator[Prior]:
        if recipe.dictionary:
            prior = self._dictionary.with_beta(recipe.dictionary * self._unit_beta)
            # Its value would cost as much again as its gradient, and the study never reads the objective.
            yield SimpleNamespace(gradient=prior.gradient, curvature=prior.curvature, acts_on=prior.acts_on)
        if recipe.graph:
            yield self._graph.with_beta(recipe.graph * self._unit_beta)
        if recipe.bowsher:
            beta, count = recipe.bowsher * self._unit_beta, recipe.neighbors
            yield BowsherPrior(
                self._guides, beta=beta, neighbors=count, window=recipe.reach, support=self._support
            )

    @cached_property
    def _dictionary(self) -> DictionaryPrior:
        return DictionaryPrior(self._guides, patch=5, atoms=50, sparsity=3, support=self._support)

    @cached_property
    def _graph(self) -> GraphLaplacianPrior:
        return GraphLaplacianPrior(
            self._guides, features="patch", patch=3, neighbors=15, power=3, support=self._support
        )


def follow(bench: Bench, recipe: Recipe, realisations: int, *, at_least: int = 0) -> dict[str, Array]:
    """Runs realisations side by side until their mean error stops falling, or to the recipe's last iteration.

    Returns `errors`, which are `[iteration, (squared bias, variance)]`, and the `images` of the best iteration.
    """
    errors: list[tuple[float, float]] = []
    lowest = [np.inf]
    for images in zip(*(bench.iterates(recipe, index) for index in range(realisations)), strict=True):
        errors.append(bias_and_variance(images, bench.phantom.activity))
        if sum(errors[-1]) < lowest[-1]:
            best = images
        lowest.append(min(lowest[-1], sum(errors[-1])))
        has_settled = len(errors) >= _PATIENCE and lowest[-1] > (1 - _LEAST_GAIN) * lowest[-1 - _PATIENCE]
        if has_settled and len(errors) >= at_least:
            break
    return {"errors": np.array(errors), "images": np.array(best)}


def stopped(recipe: Recipe, errors: Array) -> Recipe:
    """The recipe up to the best iteration of the `errors` that `follow` gave."""
    return replace(recipe, iterations=int(errors.sum(axis=1).argmin()) + 1)


class Search:
    """A search for a method's best recipe, by steps downhill on its grids.

    A recipe's score is its lowest error at any iteration, on the first realisation. Recipes run with momentum here,
    which covers the same path in about a quarter of the iterations.
    """

    def __init__(self, bench: Bench, method: Method, monitor: Monitor, name: str = "search") -> None:
        self._bench, self._method, self._monitor, self._name = bench, method, monitor, name
        self._errors: dict[Recipe, Array] = {}

    def best(self, start: Recipe | None = None, *, thorough: bool = False) -> Recipe:
        """Steps downhill until no neighbour is better or, if `thorough`, no point of a sweep."""
        here = start or self._start()
        while True:
            sweeps = (self._variations(here, name) for name in (self._method.swept if thorough else ()))
            candidates = itertools.chain(self._neighbours(here), *sweeps)
            target = (1 - _LEAST_STEP) * self.score(here)
            better = next((each for each in candidates if self.score(each) < target), None)
            if better is None:
                return self._stopped(here)
            here = better

    def sweep(self, best: Recipe, parameter: str) -> list[Recipe]:
        """`best` with each value of one parameter, each stopped at its own best iteration."""
        return [self._stopped(recipe) for recipe in self._variations(best, parameter)]

    def score(self, recipe: Recipe) -> float:
        return float(self._curve(recipe).sum(axis=1).min())

    def plain(self, recipe: Recipe) -> Recipe:
        """Without momentum, and with the method's most iterations."""
        return replace(recipe, momentum=False, iterations=self._method.start.iterations)

    def _start(self) -> Recipe:
        """Windows keep their size in mm."""
        start, scale = self._method.start, _START_VOXEL_MM / self._bench.phantom.grid.voxel_size[0]
        for name in {"window", "reach"} & set(self._method.grids):
            grid = self._method.grids[name]
            nearest = np.abs(np.subtract(grid, scale * getattr(start, name))).argmin()
            start = _with(start, {name: grid[nearest]})
        return start

    def _stopped(self, recipe: Recipe) -> Recipe:
        return stopped(replace(recipe, momentum=True), self._curve(recipe))

    def _neighbours(self, here: Recipe) -> Iterator[Recipe]:
        """One step away. The first two parameters trade off, so they also move together."""
        steps = []
        for name, grid in self._method.grids.items():
            place = grid.index(getattr(here, name))
            steps.append([{name: grid[other]} for other in (place + 1, place - 1) if 0 <= other < len(grid)])
        together = [first | second for first in steps[0] for second in steps[1]] if len(steps) > 1 else []
        return (_with(here, change) for change in itertools.chain(*steps, together))

    def _variations(self, here: Recipe, parameter: str) -> list[Recipe]:
        return [_with(here, {parameter: value}) for value in self._method.grids[parameter]]

    def _curve(self, recipe: Recipe) -> Array:
        whole = replace(recipe, momentum=True, iterations=_SEARCH_ITERATIONS)
        if whole not in self._errors:
            stage = f"{self._name} at {self._bench.counts}: {whole}"
            run = self._monitor.remember(stage, lambda: {"errors": follow(self._bench, whole, 1)["errors"]})
            self._errors[whole] = run["errors"]
        return self._errors[whole]


def _with(recipe: Recipe, changes: Mapping[str, Any]) -> Recipe:
    return replace(recipe, **changes)
