"""The study's experiments on a patient: what is kept of each finding, and how well a focus is told from none."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np

from mkrem_plugin.arrays import Array
from mkrem_plugin.evaluation import cases
from mkrem_plugin.evaluation.bench import Bench
from mkrem_plugin.evaluation.methods import BOWSHER, DEFAULT, FILTERED, Recipe
from mkrem_plugin.evaluation.metrics import mse
from mkrem_plugin.evaluation.patients import FOCUS, Patient
from mkrem_plugin.evaluation.phantom import Phantom
from mkrem_plugin.evaluation.plan import Plan, Row
from mkrem_plugin.evaluation.search import Search
from mkrem_plugin.projectors import GaussianBlur
from mkrem_plugin.reconstruction.monitor import Monitor
from mkrem_plugin.reconstruction.settings import Settings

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
        variants = cases.omissions(self._diseased.paper_settings)
        named = {cases.variant_name(*key): settings for key, settings in variants.items()}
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
