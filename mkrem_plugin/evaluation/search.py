"""Finds a method's best settings with the truth in hand, which no user has."""

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from mkrem_plugin.arrays import Array
from mkrem_plugin.evaluation.bench import Bench
from mkrem_plugin.evaluation.methods import Method, Recipe
from mkrem_plugin.evaluation.metrics import mse
from mkrem_plugin.reconstruction.monitor import Monitor

_PATIENCE, _LEAST_GAIN = 8, 0.001  # a run ends once so many iterations have gained less than this share


class Search:
    """A recipe's score is its lowest mean error at any iteration, over the first `realisations`."""

    def __init__(self, bench: Bench, method: Method, realisations: int, monitor: Monitor) -> None:
        self._bench, self._method, self._realisations, self._monitor = bench, method, realisations, monitor
        self._errors: dict[Recipe, Array] = {}

    def best(self, *, thorough: bool = False) -> Recipe:
        """Steps downhill until no neighbour is better or, if `thorough`, no rung of any ladder."""
        here = self._method.start
        while True:
            candidates = itertools.chain(self._neighbours(here), self._rungs(here) if thorough else ())
            better = next((each for each in candidates if self.score(each) < self.score(here)), None)
            if better is None:
                return self.stopped(here)
            here = better

    def sweep(self, best: Recipe, parameter: str) -> list[Recipe]:
        """`best` with each value of one parameter, each stopped at its own best iteration."""
        return [self.stopped(_with(best, {parameter: value})) for value in self._method.ladders[parameter]]

    def score(self, recipe: Recipe) -> float:
        return float(self._curve(recipe).min())

    def stopped(self, recipe: Recipe) -> Recipe:
        return replace(recipe, iterations=int(self._curve(recipe).argmin()) + 1)

    def _neighbours(self, here: Recipe) -> Iterator[Recipe]:
        """One rung away. The first two parameters trade off, so they also move together."""
        steps = []
        for name, ladder in self._method.ladders.items():
            rung = ladder.index(getattr(here, name))
            steps.append(
                [{name: ladder[other]} for other in (rung + 1, rung - 1) if 0 <= other < len(ladder)]
            )
        together = [first | second for first in steps[0] for second in steps[1]] if len(steps) > 1 else []
        return (_with(here, change) for change in itertools.chain(*steps, together))

    def _rungs(self, here: Recipe) -> Iterator[Recipe]:
        ladders = self._method.ladders
        return (_with(here, {name: value}) for name, ladder in ladders.items() for value in ladder)

    def _curve(self, recipe: Recipe) -> Array:
        whole = replace(recipe, iterations=self._method.start.iterations)
        if whole not in self._errors:
            name = f"search at {self._bench.counts} counts: {whole}"
            self._errors[whole] = self._monitor.remember(name, lambda: {"mse": self._run(whole)})["mse"]
        return self._errors[whole]

    def _run(self, recipe: Recipe) -> Array:
        runs = [self._bench.iterates(recipe, index) for index in range(self._realisations)]
        errors: list[float] = []
        for images in zip(*runs, strict=True):
            errors.append(float(np.mean([mse(image, self._bench.phantom.activity) for image in images])))
            if len(errors) > _PATIENCE and min(errors) > (1 - _LEAST_GAIN) * min(errors[:-_PATIENCE]):
                break
        return np.array(errors)


def _with(recipe: Recipe, changes: Mapping[str, Any]) -> Recipe:
    return replace(recipe, **changes)
