"""Finds a method's best settings and stopping point with the truth in hand, which no user has."""

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from mkrem_plugin.arrays import Array
from mkrem_plugin.evaluation.bench import Bench
from mkrem_plugin.evaluation.methods import Method, Recipe
from mkrem_plugin.evaluation.metrics import bias_and_variance
from mkrem_plugin.reconstruction.monitor import Monitor

_PATIENCE, _LEAST_GAIN = 6, 0.001  # a run ends once so many iterations have gained less than this share
_LEAST_STEP = 0.003  # the search moves only to gain this share
_SEARCH_ITERATIONS = 60
_START_VOXEL_MM = 2.0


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
        if (
            len(errors) >= max(at_least, _PATIENCE)
            and lowest[-1] > (1 - _LEAST_GAIN) * lowest[-1 - _PATIENCE]
        ):
            break
    return {"errors": np.array(errors), "images": np.array(best)}


def stopped(recipe: Recipe, errors: Array) -> Recipe:
    """The recipe up to the best iteration of the `errors` that `follow` gave."""
    return replace(recipe, iterations=int(errors.sum(axis=1).argmin()) + 1)


class Search:
    """A recipe's score is its lowest error at any iteration, on the first realisation.

    Recipes run with momentum here, which covers the same path in about a quarter of the iterations.
    """

    def __init__(self, bench: Bench, method: Method, monitor: Monitor, name: str = "search") -> None:
        self._bench, self._method, self._monitor, self._name = bench, method, monitor, name
        self._errors: dict[Recipe, Array] = {}

    def best(self, start: Recipe | None = None, *, thorough: bool = False) -> Recipe:
        """Steps downhill until no neighbour is better or, if `thorough`, no point of a sweep."""
        here = start or self._start()
        while True:
            sweeps = (self._variations(here, name) for name in (self._method.swept if thorough else ()))
            candidates, target = (
                itertools.chain(self._neighbours(here), *sweeps),
                (1 - _LEAST_STEP) * self.score(here),
            )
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
            start = _with(
                start, {name: grid[np.abs(np.subtract(grid, scale * getattr(start, name))).argmin()]}
            )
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

        def run() -> dict[str, Array]:
            return {"errors": follow(self._bench, whole, 1)["errors"]}

        if whole not in self._errors:
            stage = f"{self._name} at {self._bench.counts}: {whole}"
            self._errors[whole] = self._monitor.remember(stage, run)["errors"]
        return self._errors[whole]


def _with(recipe: Recipe, changes: Mapping[str, Any]) -> Recipe:
    return replace(recipe, **changes)
