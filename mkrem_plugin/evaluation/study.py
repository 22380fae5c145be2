"""The paper's simulation study, and the experiments that go beyond it.

How large a study is, and what it gives back.

Variations on the study's phantom, and on the methods of `reconstruct`.

The study's experiments on a patient: what is kept of each finding, and how well a focus is told from none.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, TypeAlias, TypeVar

import numpy as np
from scipy import ndimage

from mkrem_plugin.arrays import Array
from mkrem_plugin.errors import InputError, whole_number
from mkrem_plugin.evaluation.bench import (
    BOWSHER,
    DEFAULT,
    FILTERED,
    HKEM,
    KEM,
    KREM,
    MLEM,
    PAPER,
    PAPER_MKREM,
    TUNED,
    Bench,
    Recipe,
    Search,
    as_printed,
    follow,
    stopped,
)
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
from mkrem_plugin.method.monitor import Checkpoint, Monitor, Progress
from mkrem_plugin.method.settings import Settings
from mkrem_plugin.method.static import Reconstruction
from mkrem_plugin.projectors import GaussianBlur

Row: TypeAlias = dict[str, Any]

BEST, TRUTH, PET_ONLY = "best settings", "Truth", "Its PET-only component"
PATIENT, DISEASE = "patient", "patient less control"

_MOST_REALISATIONS = 1000


def require_seed(seed: int) -> None:
    whole_number(seed, "the seed", 0, 2**63 - 1)


@dataclass(frozen=True, kw_only=True)
class Plan:
    """The defaults are the full study.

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
    """`tables` are rows by the experiment's name. `images` are of one realisation, by counts, scenario and method."""

    tables: dict[str, list[Row]] = field(default_factory=lambda: defaultdict(list))
    images: dict[tuple[int, str, str], Array] = field(default_factory=dict)


MATCHED, SHIFTED, MR_ONLY = "guide as simulated", "guide 4 mm off", "spot in the guide alone"
EVERYTHING, UNALIGNED = "everything", "no fine alignment"

_SHIFT_MM, _COLD_DIAMETER, _COLD_UPTAKE = 4.0, 12.0, 1.0
_STIFFEST = 10.0  # the most `smoothing` that `Settings` takes


def lesions(phantom: Phantom, plan: Plan) -> Iterator[tuple[Row, Phantom]]:
    """Hot ones in white matter, of each size and each uptake, and a cold one in grey matter."""
    sizes = [(diameter, LESION_UPTAKE) for diameter in plan.diameters]
    for diameter, uptake in sorted({*sizes, *((LESION_DIAMETER, uptake) for uptake in plan.uptakes)}):
        hot = phantom.with_lesion(diameter=diameter, uptake=uptake)
        yield {"tissue": "white", "diameter": float(diameter), "uptake": float(uptake)}, hot
    cold = phantom.with_lesion(
        diameter=_COLD_DIAMETER, uptake=_COLD_UPTAKE, centre=phantom.deepest(phantom.grey)
    )
    yield {"tissue": "grey", "diameter": _COLD_DIAMETER, "uptake": _COLD_UPTAKE}, cold


def flawed_guides(phantom: Phantom) -> dict[str, Phantom]:
    """In `MR_ONLY` the lesion's place is as dark as grey matter in the guide, and healthy in the PET."""
    shift = np.zeros(phantom.guide.ndim)
    shift[0] = _SHIFT_MM / phantom.grid.voxel_size[0]
    grey, white = (np.average(phantom.guide, weights=tissue**4) for tissue in (phantom.grey, phantom.white))
    return {
        MATCHED: phantom,
        SHIFTED: replace(phantom, guide=ndimage.shift(phantom.guide, shift, order=1, mode="nearest")),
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


def variant_name(method: str, variant: str) -> str:
    return method if variant == EVERYTHING else f"{method}, {variant}"


METHODS = (FILTERED.name, BOWSHER.name, DEFAULT)

_SCANNER_FWHM = 4.0
_FAINTER = 1 / 3  # for the test of detection; every method tells the whole focus from none without fail
_READER_FWHMS = (0.0, 6.0, 12.0)  # a reader may weigh a wider area than the focus; each method gets its best


class Disease:
    """One count level. The rivals' settings have the lowest error on the patient, and are searched from `starts`."""

    def __init__(
        self, patient: Patient, counts: int, plan: Plan, monitor: Monitor, starts: Mapping[str, Recipe]
    ) -> None:
        self._patient, self._counts, self._plan, self._monitor = patient, counts, plan, monitor
        self._diseased, self._control = self._bench(patient.diseased()), self._bench(patient.control)
        self._recipes = {
            method.name: Search(self._diseased, method, monitor, "patient's search").best(starts[method.name])
            for method in (FILTERED, BOWSHER)
        }

    @cached_property
    def variants(self) -> Mapping[str, Settings]:
        """Each method of `cases.omissions` without each part, and the paper's whole."""
        variants = omissions(self._diseased.paper_settings)
        named = {variant_name(*key): settings for key, settings in variants.items()}
        return {name: settings for name, settings in named.items() if name not in METHODS}

    def images(self, name: str) -> Mapping[str, Array]:
        """Realisations of the "patient" and the "control", by one of the `METHODS` or the `variants`."""
        count = min(self._plan.paired, self._plan.realisations)
        return self._remember(
            name,
            lambda: {
                "patient": np.array([self._image(name, self._diseased, index) for index in range(count)]),
                "control": np.array([self._image(name, self._control, index) for index in range(count)]),
            },
        )

    def scores(self, name: str) -> Iterator[Row]:
        """A row for each finding, which is judged in the mean over the realisations."""
        patient, images = self._patient, self.images(name)
        difference = images["patient"].mean(axis=0) - images["control"].mean(axis=0)
        whole = {
            "mse": float(np.mean([mse(each, self._diseased.phantom.activity) for each in images["patient"]])),
            "false_finding": float(np.mean([patient.false_finding(each) for each in images["control"]])),
        }
        for finding in patient.findings:
            kept, shape = patient.kept(difference, finding), patient.shape_error(difference, finding)
            yield {"method": name, **whole, "finding": finding, "kept": kept, "shape_error": shape}

    def detection(self, name: str) -> Row:
        """A reader who knows the focus's place and shape rates each scan by its product with that shape."""
        grid, count = self._patient.control.grid, self._plan.detection_scans
        focus = self._patient.findings[FOCUS]
        readers = np.array([GaussianBlur(grid.shape, grid.voxel_size, fwhm)(focus) for fwhm in _READER_FWHMS])

        def ratings(bench: Bench, first: int) -> Array:
            images = (self._image(name, bench, first + index) for index in range(count))
            return np.array([np.tensordot(readers, image, image.ndim) for image in images]).T

        with_focus = self._bench(replace(self._patient, findings={FOCUS: _FAINTER * focus}).diseased())
        rated = self._remember(
            f"{count} ratings by {name}",
            lambda: {"present": ratings(with_focus, count), "absent": ratings(self._control, 0)},
        )
        pairs = list(zip(rated["present"], rated["absent"], strict=True))
        return {
            "method": name,
            "scans": 2 * count,
            "area_under_roc": max(area_under_roc(*pair) for pair in pairs),
            "separation": max(separation(*pair) for pair in pairs),
        }

    def _image(self, name: str, bench: Bench, realisation: int) -> Array:
        if name in self._recipes:
            return bench.image(self._recipes[name], realisation)
        settings = None if name == DEFAULT else self.variants[name]
        return np.asarray(bench.reconstruct(realisation, settings).image)

    def _bench(self, phantom: Phantom) -> Bench:
        return Bench(phantom, self._counts, self._plan.seed, fwhm=_SCANNER_FWHM)

    def _remember(self, name: str, compute: Callable[[], Mapping[str, Array]]) -> Mapping[str, Array]:
        return self._monitor.remember(f"{self._counts} counts, patient, {name}", compute)


def area_under_roc(present: Array, absent: Array) -> float:
    """The chance that a scan with the focus is rated above one without it."""
    from scipy import stats  # slow to load, and every phantom would pay for it

    return float(stats.mannwhitneyu(present, absent).statistic / (len(present) * len(absent)))


def separation(present: Array, absent: Array) -> float:
    """The distance of the two groups' mean ratings, in standard deviations. Unlike the area, it has no ceiling."""
    spread = np.sqrt((present.var(ddof=1) + absent.var(ddof=1)) / 2)
    return float((present.mean() - absent.mean()) / spread)


_PAPER_METHODS = (FILTERED.name, KEM.name, KREM.name, PAPER_MKREM.name)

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
        methods = (MLEM, FILTERED, KEM, HKEM, BOWSHER, as_printed(self._counts), KREM, PAPER_MKREM)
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
        variants = omissions(self._bench.paper_settings)
        made = {
            (DEFAULT, EVERYTHING): {key: self._default_scores[key][:count] for key in ("mse", "recovery")}
        }
        for name, variant in self._steps("Leaving out parts", list(variants)):
            if (name, variant) not in made:
                made[name, variant] = dict(
                    self._scores(variant, self._bench, name, count, variants[name, variant])
                )
            scores = made[name, variant]
            ratios = _spread("mse_ratio", scores["mse"] / made[name, EVERYTHING]["mse"])
            self._add("contributions", method=name, variant=variant, **_summary(scores), **ratios)

    def vary_lesion(self) -> None:
        """`contrast` is the share of the lesion's difference from healthy tissue that the image keeps."""
        names = (FILTERED.name, KEM.name, HKEM.name, BOWSHER.name, PAPER_MKREM.name, DEFAULT)
        for lesion, phantom in self._steps("Lesions", list(lesions(self._bench.phantom, self._plan))):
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
        phantoms = flawed_guides(self._bench.phantom)
        for case in self._steps("Flawed guides", list(phantoms)):
            bench = self._bench.on(phantoms[case])
            # So small a flaw as the spot hardly moves the tuning's score.
            tuned = () if case == MR_ONLY else (TUNED,)
            for name in (FILTERED.name, KEM.name, BOWSHER.name, DEFAULT, *tuned):
                scores = self._scores(case, bench, name, self._plan.few)
                self._add("guides", case=case, method=name, **_summary(scores))
            if case == SHIFTED:  # only here has fine alignment anything to do
                name = variant_name(DEFAULT, UNALIGNED)
                scores = self._scores(
                    f"{case}, {UNALIGNED}", bench, DEFAULT, self._plan.few, Settings(align=False)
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
