"""The paper's simulation study, and the experiments that go beyond it."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np

from mkrem_plugin.arrays import Array
from mkrem_plugin.evaluation import cases
from mkrem_plugin.evaluation.bench import Bench
from mkrem_plugin.evaluation.disease import METHODS, Disease
from mkrem_plugin.evaluation.methods import (
    BOWSHER,
    DEFAULT,
    FILTERED,
    HKEM,
    KEM,
    KREM,
    MKREM,
    MLEM,
    PAPER,
    TUNED,
    Recipe,
    as_printed,
)
from mkrem_plugin.evaluation.metrics import bias_and_variance, lesion_recovery, mse
from mkrem_plugin.evaluation.patients import patient_from
from mkrem_plugin.evaluation.phantom import Phantom
from mkrem_plugin.evaluation.plan import BEST, DISEASE, PATIENT, PET_ONLY, TRUTH, Findings, Plan, Row
from mkrem_plugin.evaluation.search import Search, follow, stopped
from mkrem_plugin.reconstruction.monitor import Checkpoint, Monitor, Progress
from mkrem_plugin.reconstruction.settings import Settings
from mkrem_plugin.reconstruction.static import Reconstruction

_PAPER_METHODS = (FILTERED.name, KEM.name, KREM.name, MKREM.name)

_DETUNED = {
    "as chosen": (1, False),
    "twice the iterations": (2, False),
    "half window or smoothing": (1, True),
    "both": (2, True),
}
_Item = TypeVar("_Item")


def study(
    phantom: Phantom, plan: Plan, *, progress: Progress | None = None, checkpoint: Checkpoint | None = None
) -> Findings:
    """Every experiment at every count level. With a `checkpoint`, finished runs are not repeated."""
    findings, monitor = Findings(), Monitor(progress, checkpoint)
    found: Mapping[str, Recipe] = {}
    for counts in plan.counts:
        level = _Level(Bench(phantom, counts, plan.seed), plan, monitor, findings)
        found = level.search(found)
        level.compare()
        level.run_long()
        level.detune()
        level.leave_out_parts()
        level.vary_lesion()
        level.remove_lesion()
        level.spoil_guide()
        level.add_disease()
    return findings


def steps(monitor: Monitor, stage: str, items: Sequence[_Item]) -> Iterator[_Item]:
    """The items, with a report of progress before each and at the end."""
    for done, item in enumerate(items):
        monitor.report(stage, done, len(items))
        yield item
    monitor.report(stage, len(items), len(items))


class _Level:
    """The experiments at one count level. All after `search` keep the settings that it found.

    The paper's comparisons run `_plain` recipes, without momentum, as each method was published.
    The other experiments run the search's `_fast` ones.
    """

    def __init__(self, bench: Bench, plan: Plan, monitor: Monitor, findings: Findings) -> None:
        self._bench, self._plan, self._monitor, self._findings = bench, plan, monitor, findings
        self._counts = int(bench.counts)
        self._fast: dict[str, Recipe] = {}
        self._plain: dict[str, Recipe] = {}

    def search(self, starts: Mapping[str, Recipe]) -> Mapping[str, Recipe]:
        methods = (MLEM, FILTERED, KEM, HKEM, BOWSHER, as_printed(self._counts), KREM, MKREM)
        for method in self._steps("Searching for settings", methods):
            if not method.grids:
                self._plain[method.name] = method.start
                continue
            search = Search(self._bench, method, self._monitor)
            best = search.best(starts.get(method.name), thorough=True)
            self._fast[method.name], self._plain[method.name] = best, search.plain(best)
            for parameter in method.swept:
                for recipe in search.sweep(best, parameter):
                    value, score = getattr(recipe, parameter), search.score(recipe)
                    self._add("sweeps", method=method.name, parameter=parameter, value=value, mse=score)
        return self._fast

    def compare(self) -> None:
        """Each recipe stops at the iteration of its lowest mean error."""
        for name, recipe in self._steps("Comparing", list(self._plain.items())):
            run = self._follow(recipe, self._plan.realisations, self._plan.iterations)
            for iteration, (bias, variance) in enumerate(run["errors"].tolist(), 1):
                errors = {"mse": bias + variance, "squared_bias": bias, "variance": variance}
                self._add("iterations", method=name, iteration=iteration, **errors)
            self._add("settings", method=name, **vars(stopped(recipe, run["errors"])))
            self._add_comparison(name, _measure(run["images"], self._bench.phantom))
        self._add_comparison(DEFAULT, self._default_scores)
        for setting, value in self._first_default.settings.given().items():
            self._add("defaults", setting=setting, value=value)
        self._findings.images[self._counts, BEST, PET_ONLY] = np.asarray(self._first_default.pet_only)
        self._add_profile(TRUTH, self._bench.phantom.activity)

    def run_long(self) -> None:
        length = self._plan.long_iterations
        for name in self._steps("Running on", _PAPER_METHODS):
            run = self._follow(replace(self._fast[name], iterations=length), 1, length)
            for iteration, error in enumerate(run["errors"].sum(axis=1).tolist(), 1):
                self._add("long_run", method=name, iteration=iteration, mse=error)

    def detune(self) -> None:
        """The default has no window, so its `smoothing` is halved."""
        for name in self._steps("Detuning", [*_PAPER_METHODS, DEFAULT]):
            for scenario, (times, is_narrowed) in _DETUNED.items():
                base: Any = self._first_default.settings if name == DEFAULT else self._fast[name]
                changed = replace(base, iterations=times * base.iterations)
                if is_narrowed and name == DEFAULT:
                    changed = replace(changed, smoothing=base.smoothing / 2)
                elif is_narrowed and base.window:
                    changed = replace(changed, window=base.window // 2 | 1)
                scores = self._scores(scenario, self._bench, name, 1, changed)
                self._add("detuned", scenario=scenario, method=name, mse=float(scores["mse"][0]))
                self._findings.images[self._counts, scenario, name] = scores["image"]

    def leave_out_parts(self) -> None:
        """`mse_ratio` is to the whole of the same method, on the same realisations."""
        count = min(self._plan.paired, self._plan.realisations)
        variants = cases.omissions(self._bench.paper_settings)
        made = {
            (DEFAULT, cases.EVERYTHING): {
                key: self._default_scores[key][:count] for key in ("mse", "recovery")
            }
        }
        for name, variant in self._steps("Leaving out parts", list(variants)):
            if (name, variant) not in made:
                made[name, variant] = dict(
                    self._scores(variant, self._bench, name, count, variants[name, variant])
                )
            scores = made[name, variant]
            ratios = _spread("mse_ratio", scores["mse"] / made[name, cases.EVERYTHING]["mse"])
            self._add("contributions", method=name, variant=variant, **_summary(scores), **ratios)

    def vary_lesion(self) -> None:
        """`contrast` is the share of the lesion's difference from healthy tissue that the image keeps."""
        names = (FILTERED.name, KEM.name, HKEM.name, BOWSHER.name, MKREM.name, DEFAULT)
        for lesion, phantom in self._steps("Lesions", list(cases.lesions(self._bench.phantom, self._plan))):
            bench = self._bench.on(phantom)
            erased = lesion_recovery(phantom.healthy, phantom.activity, phantom.lesion)
            for name in names:
                scores = self._scores(f"lesion {lesion}", bench, name, self._plan.few)
                contrast = _spread("contrast", (scores["recovery"] - erased) / (1 - erased))
                self._add("lesions", **lesion, method=name, **_summary(scores), **contrast)

    def remove_lesion(self) -> None:
        """The PET-only component of a healthy brain: its extremes, and the image's error in those voxels."""
        bench = self._bench.on(self._bench.phantom.without_lesion())

        def extremes(realisation: int) -> dict[str, Array]:
            result = bench.reconstruct(realisation)
            values: dict[str, Any] = {}
            component = np.asarray(result.pet_only).ravel()
            errors = (result.image - bench.phantom.activity).ravel()
            for name, voxel in {"hottest": component.argmax(), "coldest": component.argmin()}.items():
                values |= {
                    name: component[voxel],
                    f"error_at_{name}": errors[voxel] if component[voxel] else 0,
                }
            return values

        for index in self._steps("No lesion", range(self._plan.realisations)):
            found = self._remember(f"no lesion {index}", partial(extremes, index))
            self._add("false_spots", realisation=index, **{key: float(found[key]) for key in found})

    def spoil_guide(self) -> None:
        phantoms = cases.flawed_guides(self._bench.phantom)
        for case in self._steps("Flawed guides", list(phantoms)):
            bench = self._bench.on(phantoms[case])
            # So small a flaw as the spot hardly moves the tuning's score.
            tuned = () if case == cases.MR_ONLY else (TUNED,)
            for name in (FILTERED.name, KEM.name, BOWSHER.name, DEFAULT, *tuned):
                scores = self._scores(case, bench, name, self._plan.few)
                self._add("guides", case=case, method=name, **_summary(scores))
            if case == cases.SHIFTED:  # only here has fine alignment anything to do
                name = cases.variant_name(DEFAULT, cases.UNALIGNED)
                scores = self._scores(
                    f"{case}, {cases.UNALIGNED}", bench, DEFAULT, self._plan.few, Settings(align=False)
                )
                self._add("guides", case=case, method=name, **_summary(scores))

    def add_disease(self) -> None:
        patient, images = patient_from(self._bench.phantom), self._findings.images
        disease = Disease(patient, self._counts, self._plan, self._monitor, self._fast)
        images[self._counts, PATIENT, TRUTH] = patient.diseased().activity
        images[self._counts, DISEASE, TRUTH] = patient.diseased().activity - patient.control.activity
        for name in self._steps("A patient", [*METHODS, *disease.variants]):
            for row in disease.scores(name):
                self._add("patient", **row)
        for name in self._steps("Telling a focus from none", METHODS):
            self._add("detection", **disease.detection(name))
            made = disease.images(name)
            images[self._counts, PATIENT, name] = made["patient"][0]
            images[self._counts, DISEASE, name] = (made["patient"] - made["control"]).mean(axis=0)

    @cached_property
    def _first_default(self) -> Reconstruction:
        return self._bench.reconstruct(0)

    @cached_property
    def _default_scores(self) -> Mapping[str, Array]:
        return self._scores("comparison", self._bench, DEFAULT, self._plan.realisations)

    def _scores(
        self, case: str, bench: Bench, name: str, count: int, settings: Any = None
    ) -> Mapping[str, Array]:
        """`settings` stand in for the method's own: `Settings` for `reconstruct`, or else a `Recipe`."""

        def image(realisation: int) -> Array:
            if name in (DEFAULT, TUNED, PAPER):
                return np.asarray(bench.reconstruct(realisation, settings, tune=name == TUNED).image)
            return bench.image(settings or self._fast[name], realisation)

        return self._remember(f"{case}: {name}", lambda: _measure(map(image, range(count)), bench.phantom))

    def _follow(self, recipe: Recipe, count: int, at_least: int) -> Mapping[str, Array]:
        run = partial(follow, self._bench, recipe, count, at_least=at_least)
        return self._remember(f"{count} of {recipe}", run)

    def _remember(self, name: str, compute: Callable[[], Mapping[str, Array]]) -> Mapping[str, Array]:
        return self._monitor.remember(f"{self._counts} counts, {name}", compute)

    def _steps(self, stage: str, items: Sequence[_Item]) -> Iterator[_Item]:
        return steps(self._monitor, f"{self._counts:,} counts: {stage}", items)

    def _add_comparison(self, name: str, scores: Mapping[str, Array]) -> None:
        bias, variance = scores["bias_and_variance"].tolist()
        self._add("comparison", method=name, **_summary(scores), squared_bias=bias, variance=variance)
        self._findings.images[self._counts, BEST, name] = scores["image"]
        self._add_profile(name, scores["image"])

    def _add_profile(self, name: str, image: Array) -> None:
        phantom = self._bench.phantom
        row = image.reshape(len(image), -1)[:, phantom.lesion_share.sum(axis=0).argmax()]
        for x, activity in zip(phantom.grid.centres(0).tolist(), row.tolist(), strict=True):
            self._add("profiles", method=name, x=x, activity=activity)

    def _add(self, table: str, **values: Any) -> None:
        self._findings.tables[table].append({"counts": self._counts, **values})


def _measure(images: Iterable[Array], phantom: Phantom) -> dict[str, Array]:
    made, truth, lesion = list(images), phantom.activity, phantom.lesion
    return {
        "image": made[0],
        "bias_and_variance": np.array(bias_and_variance(made, truth)),
        "mse": np.array([mse(image, truth) for image in made]),
        "recovery": np.array([lesion_recovery(image, truth, lesion) for image in made]),
    }


def _summary(scores: Mapping[str, Array]) -> Row:
    return (
        {"realisations": len(scores["mse"])}
        | _spread("mse", scores["mse"])
        | _spread("recovery", scores["recovery"])
    )


def _spread(name: str, values: Array) -> Row:
    return {name: float(values.mean()), f"{name}_sd": float(values.std(ddof=1)) if len(values) > 1 else None}
