"""Runs any method on any noise realisation of one simulated 2-D scan."""

import math
from collections.abc import Iterator
from functools import cached_property
from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy import ndimage

from mkrem_plugin.algorithms import MKREM
from mkrem_plugin.arrays import Array
from mkrem_plugin.evaluation.methods import Recipe
from mkrem_plugin.evaluation.phantom import Phantom
from mkrem_plugin.evaluation.simulation import Simulation, simulate
from mkrem_plugin.guides.guide import read_guides
from mkrem_plugin.kernels import GaussianKernel, HybridKernel, KernelProduct
from mkrem_plugin.kernels.hybrid import KernelLike
from mkrem_plugin.model.likelihood import Likelihood
from mkrem_plugin.model.scan import Scan
from mkrem_plugin.priors import BowsherPrior, DictionaryPrior, GraphLaplacianPrior, Prior
from mkrem_plugin.projectors import GaussianBlur
from mkrem_plugin.reconstruction.monitor import Progress
from mkrem_plugin.reconstruction.settings import Settings
from mkrem_plugin.reconstruction.static import Reconstruction, reconstruct

_MARGIN_MM = 4.0


class Bench:
    """Recipes are told the head's outline and its mean activity. `reconstruct` has to find both."""

    def __init__(self, phantom: Phantom, counts: float, seed: int, *, fwhm: float = 0.0) -> None:
        self.phantom, self.counts, self.seed = phantom, counts, seed
        self._fwhm, self._scan = fwhm, simulate(phantom, counts=counts, fwhm=fwhm)
        self._projector = self._scan.projector
        self._guides = read_guides(phantom.guide)
        head = phantom.attenuation > 0
        self._support = ndimage.binary_dilation(
            head, iterations=math.ceil(_MARGIN_MM / min(phantom.grid.voxel_size))
        )
        sensitivity = self._projector.adjoint(self._scan.multiplicative)
        self._unit_beta = float(sensitivity[head].mean() / phantom.activity[head].mean())

    def on(self, phantom: Phantom) -> "Bench":
        """The same scanner and counts, for another phantom on the same grid."""
        return Bench(phantom, self.counts, self.seed, fwhm=self._fwhm)

    def scan(self, realisation: int) -> Simulation:
        return self._scan.realisation([self.seed, realisation])

    def reconstruct(
        self,
        realisation: int,
        settings: Settings | None = None,
        *,
        tune: bool = False,
        progress: Progress | None = None,
    ) -> Reconstruction:
        scan = self.scan(realisation)
        return reconstruct(
            self._projector,
            scan.prompts,
            self.phantom.guide,
            settings=settings,
            tune=tune,
            progress=progress,
            **scan.terms,
        )

    @cached_property
    def paper_settings(self) -> Settings:
        """What `method="paper"` chooses for the first realisation."""
        return self.reconstruct(0, Settings(method="paper")).settings

    def image(self, recipe: Recipe, realisation: int) -> Array:
        return np.asarray(self._algorithm(recipe, realisation).run(recipe.iterations))

    def iterates(self, recipe: Recipe, realisation: int) -> Iterator[Array]:
        """The image after each iteration."""
        algorithm = self._algorithm(recipe, realisation)
        return (algorithm.run(1) for _ in range(recipe.iterations))

    def _algorithm(self, recipe: Recipe, realisation: int) -> MKREM:
        grid = self.phantom.grid
        return MKREM(
            self._likelihood(realisation),
            kernel=self._kernel(recipe),
            priors=list(self._priors(recipe)),
            update=recipe.update,
            momentum=recipe.momentum,
            post_filter=GaussianBlur(grid.shape, grid.voxel_size, recipe.fwhm) if recipe.fwhm else None,
        )

    def _likelihood(self, realisation: int) -> Likelihood:
        """That of the first realisation is kept, as a search asks for it again and again."""
        return self._read(realisation) if realisation else self._first_likelihood

    @cached_property
    def _first_likelihood(self) -> Likelihood:
        return self._read(0)

    def _read(self, realisation: int) -> Likelihood:
        scan = self.scan(realisation)
        return Likelihood(Scan(self._projector, scan.prompts, **scan.terms), support=self._support)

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
            yield BowsherPrior(
                self._guides,
                beta=recipe.bowsher * self._unit_beta,
                neighbors=recipe.neighbors,
                window=recipe.reach,
                support=self._support,
            )

    @cached_property
    def _dictionary(self) -> DictionaryPrior:
        return DictionaryPrior(self._guides, patch=5, atoms=50, sparsity=3, support=self._support)

    @cached_property
    def _graph(self) -> GraphLaplacianPrior:
        return GraphLaplacianPrior(
            self._guides, features="patch", patch=3, neighbors=15, power=3, support=self._support
        )
