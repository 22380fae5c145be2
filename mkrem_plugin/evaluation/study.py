"""The paper's simulation study, and the experiments that go beyond it.

At each count level the rivals' best settings are searched first. Each experiment then adds rows to a table, and
some keep images for the figures. `study` lists the experiments in order.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, TypeAlias, TypeVar

import numpy as np

from mkrem_plugin.arrays import Array
from mkrem_plugin.errors import InputError, whole_number
from mkrem_plugin.evaluation import bench as rivals
from mkrem_plugin.evaluation.bench import DEFAULT, PAPER, TUNED, Bench, Recipe, Search, follow, stopped
from mkrem_plugin.evaluation.phantom import (
    FOCUS,
    LESION_DIAMETER,
    LESION_UPTAKE,
    Patient,
    Phantom,
    patient_from,
)
from mkrem_plugin.evaluation.simulation import bias_and_variance, lesion_recovery, mse
from mkrem_plugin.geometry import ImageGrid
from mkrem_plugin.images import transformed
from mkrem_plugin.method.monitor import Checkpoint, Monitor, Progress
from mkrem_plugin.method.settings import Settings
from mkrem_plugin.method.static import Reconstruction
from mkrem_plugin.projectors import GaussianBlur

_Item = TypeVar("_Item")
Row: TypeAlias = dict[str, Any]
Scores: TypeAlias = Mapping[str, Array]

BEST, TRUTH, PET_ONLY = "best settings", "Truth", "Its PET-only component"
PATIENT, DISEASE = "patient", "patient less control"
MATCHED, SHIFTED, MR_ONLY = "guide as simulated", "guide 4 mm off", "spot in the guide alone"
EVERYTHING, UNALIGNED = "everything", "no fine alignment"
FILTERED, KEM, BOWSHER = rivals.FILTERED.name, rivals.KEM.name, rivals.BOWSHER.name

_PAPER_METHODS = (FILTERED, KEM, rivals.KREM.name, rivals.PAPER_MKREM.name)
_DETUNED = {  # a factor on the iterations, and whether the window is halved
    "as chosen": (1, False),
    "twice the iterations": (2, False),
    "half window or smoothing": (1, True),
    "both": (2, True),
}
_MOST_REALISATIONS = 1000
_SHIFT_MM, _COLD_DIAMETER, _COLD_UPTAKE = 4.0, 12.0, 1.0
_STIFFEST = 10.0  # the most `smoothing` that `Settings` takes
_PATIENT_PSF = 4.0  # FWHM in mm
_FAINTER = 1 / 3  # for the test of detection; every method tells the whole focus from none without fail
_OBSERVER_FWHMS = (0.0, 6.0, 12.0)  # an observer may weigh more than the focus; each method gets its best


def require_seed(seed: int) -> None:
    whole_number(seed, "the seed", 0, 2**63 - 1)


@dataclass(frozen=True, kw_only=True)
class Plan:
    """The size of a study. The defaults are the full one.

    Attributes:
        grid: Of the built-in phantom. Tissue maps are brought to its voxel size.
        realisations: For the comparison and its curves. The first `paired` also show what each part contributes.
        few: Realisations for each lesion and each flawed guide.
        detection_scans: With the patient's small focus, and as many without it.
        iterations: The least that the mean curves cover. One realisation runs `long_iterations` with momentum.
        diameters, uptakes: Of the lesions tried beside the phantom's own, in mm and where white matter is 1.
    """

    grid: ImageGrid = field(default=ImageGrid((96, 108), 2.0))
    counts: tuple[int, ...] = (64_000, 370_000)
    realisations: int = 10
    paired: int = 5
    few: int = 3
    detection_scans: int = 60
    iterations: int = 93
    long_iterations: int = 200
    diameters: tuple[float, ...] = (6, 10, 14, 18)
    uptakes: tuple[float, ...] = (3, 6, 10)
    seed: int = 0

    def __post_init__(self) -> None:
        if not 2 <= self.realisations <= _MOST_REALISATIONS:
            raise InputError(f"a study needs 2 to {_MOST_REALISATIONS} realisations, not {self.realisations}")
        require_seed(self.seed)


FULL = Plan()
QUICK = Plan(
    grid=ImageGrid((48, 54), 4.0),
    realisations=2,
    few=1,
    detection_scans=4,
    iterations=43,
    long_iterations=60,
    diameters=(10, 18),
    uptakes=(3, 6),
)


@dataclass
class Findings:
    """The results of a study: `tables` of rows by experiment, and `images` by counts, scenario and method."""

    tables: dict[str, list[Row]] = field(default_factory=lambda: defaultdict(list))
    images: dict[tuple[int, str, str], Array] = field(default_factory=dict)


def study(
    phantom: Phantom, plan: Plan, *, progress: Progress | None = None, checkpoint: Checkpoint | None = None
) -> Findings:
    """Every experiment at every count level. With a `checkpoint`, finished runs are not repeated."""
    findings, monitor = Findings(), Monitor(progress, checkpoint)
    found: Mapping[str, Recipe] = {}
    for counts in plan.counts:
        level = _Experiments(Bench(phantom, counts, plan.seed), plan, monitor, findings)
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


class _Experiments:
    """The experiments at one count level. All after `search` keep the settings that it found.

    The paper's comparison runs `plain` recipes, without momentum, as each method was published.
    The other experiments run the search's `fast` ones.
    """

    def __init__(self, bench: Bench, plan: Plan, monitor: Monitor, findings: Findings) -> None:
        self.bench, self.plan, self.monitor, self.findings = bench, plan, monitor, findings
        self.counts, self.phantom = int(bench.counts), bench.phantom
        self.paired = min(plan.paired, plan.realisations)
        self.fast: dict[str, Recipe] = {}
        self.plain: dict[str, Recipe] = {}

    def search(self, starts: Mapping[str, Recipe]) -> Mapping[str, Recipe]:
        """Each rival's best settings, and its error for each value of each parameter."""
        for method in self._steps("Searching for settings", rivals.all_methods(self.counts)):
            if not method.grids:
                self.plain[method.name] = method.start
                continue
            search = Search(self.bench, method, self.monitor)
            best = search.best(starts.get(method.name), thorough=True)
            self.fast[method.name], self.plain[method.name] = best, search.plain(best)
            for parameter in method.swept:
                for recipe in search.sweep(best, parameter):
                    value, score = getattr(recipe, parameter), search.score(recipe)
                    self._add("sweeps", method=method.name, parameter=parameter, value=value, mse=score)
        return self.fast

    def compare(self) -> None:
        """All methods on all realisations. Each recipe stops at the iteration of its lowest mean error."""
        for name, recipe in self._steps("Comparing", self.plain.items()):
            run = self._follow(recipe, self.plan.realisations, self.plan.iterations)
            for iteration, (bias, variance) in enumerate(run["errors"].tolist(), 1):
                errors = {"mse": bias + variance, "squared_bias": bias, "variance": variance}
                self._add("iterations", method=name, iteration=iteration, **errors)
            self._add("settings", method=name, **vars(stopped(recipe, run["errors"])))
            self._add_comparison(name, _measure(run["images"], self.phantom))
        self._add_comparison(DEFAULT, self._default_scores)
        for setting, value in self._first_default.settings.given().items():
            self._add("defaults", setting=setting, value=value)
        self._keep(BEST, PET_ONLY, np.asarray(self._first_default.pet_only))
        self._add_profile(TRUTH, self.phantom.activity)

    def run_long(self) -> None:
        """The error of one realisation, far past its minimum."""
        length = self.plan.long_iterations
        for name in self._steps("Running on", _PAPER_METHODS):
            run = self._follow(replace(self.fast[name], iterations=length), 1, length)
            for iteration, error in enumerate(run["errors"].sum(axis=1).tolist(), 1):
                self._add("long_run", method=name, iteration=iteration, mse=error)

    def detune(self) -> None:
        """Too many iterations, and too small a window. The default has no window, so its `smoothing` is halved."""
        for name in self._steps("Detuning", [*_PAPER_METHODS, DEFAULT]):
            base: Any = self.fast.get(name) or self._first_default.settings
            halved = (
                {"smoothing": base.smoothing / 2}
                if name == DEFAULT
                else {"window": base.window and base.window // 2 | 1}
            )
            for scenario, (times, is_halved) in _DETUNED.items():
                changed = replace(base, iterations=times * base.iterations, **halved if is_halved else {})
                scores = self._scores(scenario, self.bench, name, 1, changed)
                self._add("detuned", scenario=scenario, method=name, mse=float(scores["mse"][0]))
                self._keep(scenario, name, scores["image"])

    def leave_out_parts(self) -> None:
        """Each of the `omissions`. `mse_ratio` is to the whole of the same method, on the same realisations."""
        wholes: dict[str, Scores] = {}
        variants = omissions(self.bench.paper_settings)
        for (name, variant), settings in self._steps("Leaving out parts", variants.items()):
            if (name, variant) == (DEFAULT, EVERYTHING):
                scores: Scores = {
                    key: self._default_scores[key][: self.paired] for key in ("mse", "recovery")
                }
            else:
                scores = self._scores(variant, self.bench, name, self.paired, settings)
            ratios = _spread("mse_ratio", scores["mse"] / wholes.setdefault(name, scores)["mse"])
            self._add("contributions", method=name, variant=variant, **_summary(scores), **ratios)

    def vary_lesion(self) -> None:
        """Each of the `lesions`. `contrast` is the share of its difference from healthy tissue that is kept."""
        for lesion, phantom in self._steps("Lesions", lesions(self.phantom, self.plan)):
            bench = self.bench.on(phantom)
            erased = lesion_recovery(phantom.healthy, phantom.activity, phantom.lesion)
            for name in (FILTERED, KEM, rivals.HKEM.name, BOWSHER, rivals.PAPER_MKREM.name, DEFAULT):
                scores = self._scores(f"lesion {lesion}", bench, name, self.plan.few)
                contrast = _spread("contrast", (scores["recovery"] - erased) / (1 - erased))
                self._add("lesions", **lesion, method=name, **_summary(scores), **contrast)

    def remove_lesion(self) -> None:
        """The PET-only component of a healthy brain: its extremes, and the image's error in those voxels."""
        bench = self.bench.on(self.phantom.without_lesion())

        def extremes(realisation: int) -> Iterator[tuple[str, Any]]:
            result = bench.reconstruct(realisation)
            component = np.asarray(result.pet_only).ravel()
            errors = (result.image - bench.phantom.activity).ravel()
            for name, voxel in {"hottest": component.argmax(), "coldest": component.argmin()}.items():
                yield name, component[voxel]
                yield f"error_at_{name}", errors[voxel] if component[voxel] else 0

        for index in self._steps("No lesion", range(self.plan.realisations)):
            found = self._remember(f"no lesion {index}", partial(dict, extremes(index)))
            self._add("false_spots", realisation=index, **{key: float(found[key]) for key in found})

    def spoil_guide(self) -> None:
        """Each of the `flawed_guides`."""
        for case, phantom in self._steps("Flawed guides", flawed_guides(self.phantom).items()):
            bench = self.bench.on(phantom)
            tuned = () if case == MR_ONLY else (TUNED,)  # so small a flaw hardly moves the tuning's score
            for name in (FILTERED, KEM, BOWSHER, DEFAULT, *tuned):
                scores = self._scores(case, bench, name, self.plan.few)
                self._add("guides", case=case, method=name, **_summary(scores))
            if case == SHIFTED:  # only here has fine alignment anything to do
                scores = self._scores(
                    f"{case}, {UNALIGNED}", bench, DEFAULT, self.plan.few, Settings(align=False)
                )
                self._add("guides", case=case, method=f"{DEFAULT}, {UNALIGNED}", **_summary(scores))

    def add_disease(self) -> None:
        """A patient against a control: what is kept of each finding, in the mean over the realisations.

        The rivals' settings are searched again, for the lowest error on the patient.
        """
        patient = patient_from(self.phantom)
        control = Bench(patient.control, self.counts, self.plan.seed, fwhm=_PATIENT_PSF)
        diseased = control.on(patient.diseased())
        methods: dict[str, Recipe | Settings] = {
            each.name: Search(diseased, each, self.monitor, "patient's search").best(self.fast[each.name])
            for each in (rivals.FILTERED, rivals.BOWSHER)
        }
        for (name, variant), settings in omissions(diseased.paper_settings).items():
            methods[name if variant == EVERYTHING else f"{name}, {variant}"] = settings

        def pairs(how: Recipe | Settings) -> Scores:
            benches = {"patient": diseased, "control": control}
            return {
                key: np.array([each.image(how, i) for i in range(self.paired)])
                for key, each in benches.items()
            }

        truth = diseased.phantom.activity
        self._keep(PATIENT, TRUTH, truth)
        self._keep(DISEASE, TRUTH, truth - patient.control.activity)
        for name, how in self._steps("A patient", methods.items()):
            images = self._remember(f"patient, {name}", partial(pairs, how))
            difference = images["patient"].mean(axis=0) - images["control"].mean(axis=0)
            self._keep(PATIENT, name, images["patient"][0])
            self._keep(DISEASE, name, difference)
            whole = {
                "mse": float(np.mean([mse(each, truth) for each in images["patient"]])),
                "false_finding": float(np.mean([patient.false_finding(each) for each in images["control"]])),
            }
            for finding in patient.findings:
                kept, shape = patient.kept(difference, finding), patient.shape_error(difference, finding)
                self._add("patient", method=name, **whole, finding=finding, kept=kept, shape_error=shape)
        self._detect(patient.findings[FOCUS], control, methods)

    def _detect(self, focus: Array, control: Bench, methods: Mapping[str, Recipe | Settings]) -> None:
        """A matched-filter observer, who knows the focus's place and shape, rates scans with it and without."""
        grid, count = self.phantom.grid, self.plan.detection_scans
        filters = np.array(
            [GaussianBlur(grid.shape, grid.voxel_size, fwhm)(focus) for fwhm in _OBSERVER_FWHMS]
        )
        with_focus = control.on(Patient(control.phantom, {FOCUS: _FAINTER * focus}).diseased())

        def ratings(how: Recipe | Settings) -> Scores:
            scans = {"present": (with_focus, range(count, 2 * count)), "absent": (control, range(count))}
            return {
                key: np.array([np.tensordot(filters, bench.image(how, i), focus.ndim) for i in numbers]).T
                for key, (bench, numbers) in scans.items()
            }

        for name in self._steps("Telling a focus from none", (FILTERED, BOWSHER, DEFAULT)):
            rated = self._remember(f"patient, {count} ratings by {name}", partial(ratings, methods[name]))
            area, distance = (
                max(map(each, rated["present"], rated["absent"])) for each in (area_under_roc, separation)
            )
            self._add("detection", method=name, scans=2 * count, area_under_roc=area, separation=distance)

    @cached_property
    def _first_default(self) -> Reconstruction:
        return self.bench.reconstruct(0)

    @cached_property
    def _default_scores(self) -> Scores:
        return self._scores("comparison", self.bench, DEFAULT, self.plan.realisations)

    def _scores(
        self, case: str, bench: Bench, name: str, count: int, how: Recipe | Settings | None = None
    ) -> Scores:
        """A method's scores on `count` realisations. `how` stands in for its own settings."""
        images = (
            bench.image(how or self.fast.get(name) or Settings(), i, name == TUNED) for i in range(count)
        )
        return self._remember(f"{case}: {name}", partial(_measure, images, bench.phantom))

    def _follow(self, recipe: Recipe, count: int, at_least: int) -> Scores:
        return self._remember(
            f"{count} of {recipe}", partial(follow, self.bench, recipe, count, at_least=at_least)
        )

    def _remember(self, name: str, compute: Callable[[], Scores]) -> Scores:
        return self.monitor.remember(f"{self.counts} counts, {name}", compute)

    def _steps(self, stage: str, items: Iterable[_Item]) -> Iterator[_Item]:
        return steps(self.monitor, f"{self.counts:,} counts: {stage}", list(items))

    def _add_comparison(self, name: str, scores: Scores) -> None:
        bias, variance = scores["bias_and_variance"].tolist()
        self._add("comparison", method=name, **_summary(scores), squared_bias=bias, variance=variance)
        self._keep(BEST, name, scores["image"])
        self._add_profile(name, scores["image"])

    def _add_profile(self, name: str, image: Array) -> None:
        row = image.reshape(len(image), -1)[:, self.phantom.lesion_share.sum(axis=0).argmax()]
        for x, activity in zip(self.phantom.grid.centres(0).tolist(), row.tolist(), strict=True):
            self._add("profiles", method=name, x=x, activity=activity)

    def _add(self, table: str, **values: Any) -> None:
        self.findings.tables[table].append({"counts": self.counts, **values})

    def _keep(self, scenario: str, name: str, image: Array) -> None:
        self.findings.images[self.counts, scenario, name] = image


def lesions(phantom: Phantom, plan: Plan) -> Iterator[tuple[Row, Phantom]]:
    """The lesions to try: hot ones in white matter, of each size and uptake, and a cold one in grey matter."""
    sizes = [(diameter, LESION_UPTAKE) for diameter in plan.diameters]
    for diameter, uptake in sorted({*sizes, *((LESION_DIAMETER, uptake) for uptake in plan.uptakes)}):
        hot = phantom.with_lesion(diameter=diameter, uptake=uptake)
        yield {"tissue": "white", "diameter": float(diameter), "uptake": float(uptake)}, hot
    cold = phantom.with_lesion(
        diameter=_COLD_DIAMETER, uptake=_COLD_UPTAKE, centre=phantom.deepest(phantom.grey)
    )
    yield {"tissue": "grey", "diameter": _COLD_DIAMETER, "uptake": _COLD_UPTAKE}, cold


def flawed_guides(phantom: Phantom) -> dict[str, Phantom]:
    """The phantom with each flaw. In `MR_ONLY` the lesion is in the guide alone, as dark as grey matter."""
    pull = np.eye(phantom.guide.ndim + 1)
    pull[0, -1] = -_SHIFT_MM
    grey, white = (np.average(phantom.guide, weights=tissue**4) for tissue in (phantom.grey, phantom.white))
    return {
        MATCHED: phantom,
        SHIFTED: replace(phantom, guide=transformed(phantom.guide, phantom.grid.affine, pull)),
        MR_ONLY: replace(
            phantom,
            guide=phantom.guide + np.float32(grey - white) * phantom.lesion_share,
            lesion_uptake=float(phantom.healthy[phantom.lesion].mean()),
        ),
    }


def omissions(paper: Settings) -> dict[tuple[str, str], Settings]:
    """By method and variant: the default and the paper's method, whole and then without each part.

    `paper` holds what that method chose. No setting takes the default's fields out, so they are made as stiff as
    they can be. That stiffens the PET-only component too, which is therefore left out with them.
    """

    def without(prior: str) -> Settings:
        return replace(
            paper, priors={key: beta for key, beta in (paper.priors or {}).items() if key != prior}
        )

    return {
        (DEFAULT, EVERYTHING): Settings(),
        (DEFAULT, "no guide"): Settings(guide_weights=(0.0,)),
        (DEFAULT, "no PET-only component"): Settings(pet_only=False),
        (DEFAULT, "no PET-only component, stiff fields"): Settings(pet_only=False, smoothing=_STIFFEST),
        (PAPER, EVERYTHING): paper,
        (PAPER, "no kernel product"): replace(paper, depth=1),
        (PAPER, "no dictionary"): without("dictionary"),
        (PAPER, "no graph"): without("graph"),
    }


def area_under_roc(present: Array, absent: Array) -> float:
    """The chance that a scan with the focus is rated above one without it."""
    from scipy import stats  # slow to load, and every phantom would pay for it

    return float(stats.mannwhitneyu(present, absent).statistic / (len(present) * len(absent)))


def separation(present: Array, absent: Array) -> float:
    """The distance of the two groups' mean ratings, in standard deviations. Unlike the area, it has no ceiling."""
    spread = np.sqrt((present.var(ddof=1) + absent.var(ddof=1)) / 2)
    return float((present.mean() - absent.mean()) / spread)


def steps(monitor: Monitor, stage: str, items: Sequence[_Item]) -> Iterator[_Item]:
    """The items, with a report of progress before each and at the end."""
    for done, item in enumerate(items):
        monitor.report(stage, done, len(items))
        yield item
    monitor.report(stage, len(items), len(items))


def _measure(images: Iterable[Array], phantom: Phantom) -> dict[str, Array]:
    made, truth, lesion = list(images), phantom.activity, phantom.lesion
    return {
        "image": made[0],
        "bias_and_variance": np.array(bias_and_variance(made, truth)),
        "mse": np.array([mse(image, truth) for image in made]),
        "recovery": np.array([lesion_recovery(image, truth, lesion) for image in made]),
    }


def _summary(scores: Scores) -> Row:
    errors, recoveries = scores["mse"], scores["recovery"]
    return {"realisations": len(errors), **_spread("mse", errors), **_spread("recovery", recoveries)}


def _spread(name: str, values: Array) -> Row:
    return {name: float(values.mean()), f"{name}_sd": float(values.std(ddof=1)) if len(values) > 1 else None}
