"""A scan in sinograms, read from files or histogrammed a frame at a time."""

import logging
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np

from mkrem_adapters.formats.listmode import ListMode, efficiency_sinogram
from mkrem_adapters.formats.placement import Placement
from mkrem_adapters.formats.scan import Sinogram, blaming
from mkrem_adapters.formats.sinograms import check_values, require_same_scan
from mkrem_adapters.jobs.inputs import Inputs
from mkrem_adapters.jobs.journal import step
from mkrem_adapters.jobs.options import ReconstructOptions
from mkrem_adapters.jobs.parsing import flag
from mkrem_adapters.jobs.projectors import make_projector
from mkrem_adapters.jobs.scans.attenuation import MuMap
from mkrem_adapters.jobs.scans.terms import Terms, product, reciprocal, total
from mkrem_adapters.jobs.scans.timeline import Timeline
from mkrem_plugin.algorithms.measurement import read_measurement, require_plausible_background
from mkrem_plugin.corrections import detector_factors, estimate_randoms
from mkrem_plugin.errors import InputError
from mkrem_plugin.geometry import SinogramLayout
from mkrem_plugin.reconstruction.monitor import Monitor

log = logging.getLogger(__name__)

FACTORS = ("multiplicative", "normalisation")
COUNTS = ("background", "additive", "scatter", "delayeds")


def read_corrections(options: ReconstructOptions, inputs: Inputs) -> dict[str, list[Sinogram]]:
    """The sinograms that the user gave, by the name of their option."""
    return {
        role: inputs.sinograms(role, paths)
        for role in (*FACTORS, *COUNTS)
        if (paths := getattr(options, role))
    }


@dataclass(frozen=True, kw_only=True)
class Counts:
    """Where the prompts come from. `first` stands for all frames in comparisons; its values need not exist."""

    first: Sinogram
    frame: Callable[[int], Sinogram]
    has_delayeds: bool
    listmode: ListMode | None = None


@dataclass(kw_only=True, eq=False)
class BinnedScan:
    counts: Counts
    given: Mapping[str, Sequence[Sinogram]]
    mu: MuMap | None
    placement: Placement
    timeline: Timeline
    options: ReconstructOptions
    _shared_factors: Any = field(default=None, init=False)

    def __post_init__(self) -> None:
        self._projector = make_projector(
            self.options.projector, self.layout, self.placement.grid, self.options.fwhm
        )
        self.terms = lru_cache(maxsize=1)(self._terms)
        self.corrections: Mapping[str, str | None] = self._describe()
        self.memory = self._estimate_memory()
        for role, sinograms in self.given.items():
            self._check_layout(role, sinograms)

    @property
    def layout(self) -> SinogramLayout:
        return self.counts.first.layout

    def check_values(self) -> None:
        """Reads every file through."""
        is_on_disk = self.counts.listmode is None
        prompts = [check_values(self.counts.frame(frame)) for frame in range(len(self.timeline) * is_on_disk)]
        if is_on_disk and not any(prompts):
            raise InputError(
                f"{self.options.prompts[0]}: it holds no counts. Check that it is the prompts sinogram."
            )
        if is_on_disk and self.options.tune:
            self._require_whole_counts()
        totals = {role: [check_values(each) for each in sinograms] for role, sinograms in self.given.items()}
        for role in set(FACTORS) & set(totals):
            if not all(totals[role]):
                empty = self.given[role][totals[role].index(0)].files[0]
                raise InputError(f"{empty}: all its factors are 0, so no line would be seen. Check the file.")
        if len(totals.get("multiplicative", ())) > 1:
            self._check_durations(totals["multiplicative"])
        for frame, counts in enumerate(prompts):
            self._check_background(frame, counts, totals)

    def prepare(self, monitor: Monitor) -> None:
        attenuation = efficiencies = None
        if self.mu:
            with step(monitor.report, "Attenuation factors"):
                attenuation = self.mu.factors(self.layout)
        if not self._has(*FACTORS):
            with step(monitor.report, "Detector factors"):
                efficiencies = self._efficiencies()
        self._shared_factors = product(efficiencies, attenuation)

    def _terms(self, frame: int) -> Terms:
        prompts, scale = self.counts.frame(frame), self.timeline.scales[frame]
        randoms = None
        if self._estimates_randoms:
            delayeds = self._given("delayeds", frame)
            randoms = estimate_randoms(self.layout, prompts.delayeds if delayeds is None else delayeds)
        additive = self._given("additive", frame)
        return Terms(
            self._projector,
            prompts.data,
            multiplicative=product(self._given_factors(frame), self._shared_factors, scale),
            background=total(self._given("background", frame), self._given("scatter", frame), randoms),
            additive=None if additive is None else product(additive, 1 / scale),
        )

    def _efficiencies(self) -> Any:
        if self.counts.listmode and not self.counts.listmode.has_sinogram_addresses:
            return efficiency_sinogram(self.counts.listmode, self.layout)
        longest = self.counts.frame(int(np.argmax([frame.duration for frame in self.timeline.frames] or [0])))
        return detector_factors(self.layout, longest.data, histogrammed=longest.histogrammed)

    def _given(self, role: str, frame: int) -> Any:
        sinograms = self.given.get(role)
        return sinograms[frame % len(sinograms)].data if sinograms else None

    def _given_factors(self, frame: int) -> Any:
        if self._has("normalisation"):
            return reciprocal(self._given("normalisation", frame))
        return self._given("multiplicative", frame)

    def _has(self, *roles: str) -> bool:
        return any(role in self.given for role in roles)

    @property
    def _estimates_randoms(self) -> bool:
        has_delayeds = self.counts.has_delayeds or self._has("delayeds")
        return has_delayeds and self.options.randoms and not self._has("background", "additive")

    def _check_layout(self, role: str, sinograms: Sequence[Sinogram]) -> None:
        frames = len(self.timeline)
        if len(sinograms) != frames and not (len(sinograms) == 1 and role in FACTORS):
            raise InputError(
                f"{sinograms[0].files[0]}: the prompts have {frames} time frame{'s' * (frames > 1)}, "
                f"but {flag(role)} has {len(sinograms)}. "
                f"Give it once for each frame, in order{', or once for all' if role in FACTORS else ''}."
            )
        for sinogram in sinograms:
            require_same_scan(sinogram, self.counts.first, timing_optional=role in (*FACTORS, "delayeds"))

    def _require_whole_counts(self) -> None:
        if not read_measurement(self.layout.shape, self.counts.first.data, None, None, None).is_integer:
            raise InputError(
                f"{self.options.prompts[0]}: --tune needs whole counts, which it splits at random, but these are not. "
                "Give the prompts as they were counted, or leave out --tune."
            )

    def _check_durations(self, totals: Sequence[float]) -> None:
        rates = np.divide(totals, [frame.duration for frame in self.timeline.frames])
        if np.std(np.log(totals)) < np.std(np.log(rates)) / 2:
            log.warning(
                "The multiplicative sinograms do not grow with the frames' durations. One for each frame must "
                "hold that frame's duration, or the image is not a rate. One for all frames need not."
            )

    def _check_background(self, frame: int, counts: float, totals: Mapping[str, Sequence[float]]) -> None:
        for role in {"background", "scatter"} & set(totals):
            with blaming(self.given[role][frame].files[0]):
                require_plausible_background(counts, totals[role][frame])
        if self._has("additive") and not self.mu:  # with a mu-map the factors are not known yet
            prompts, additive = self.counts.frame(frame).data, self._given("additive", frame)
            with blaming(self.given["additive"][frame].files[0]):
                terms = read_measurement(
                    self.layout.shape, prompts, self._given_factors(frame), None, additive
                )
                require_plausible_background(counts, terms.background_counts)

    def _describe(self) -> dict[str, str | None]:
        def given(*roles: str) -> str | None:
            return next((f"as far as {flag(role)} holds it" for role in roles if role in self.given), None)

        is_petsird = self.counts.listmode and not self.counts.listmode.has_sinogram_addresses
        return {
            "normalisation": given(*FACTORS) or ("from the file's efficiencies" if is_petsird else None),
            "detector gaps": given(*FACTORS) or "from the scanner's description and the counts",
            "attenuation": "from --mu-map" if self.mu else given("multiplicative"),
            "randoms": "from the delayeds" if self._estimates_randoms else given("background", "additive"),
            "scatter": "from --scatter" if self._has("scatter") else given("background", "additive"),
        }

    def _estimate_memory(self) -> float:
        """The plugin keeps counts and background; what is computed here comes on top."""
        bins, lines = math.prod(self.layout.shape), math.prod(self.layout.shape[-3:])
        has_background = self._estimates_randoms or self._has(*COUNTS)
        timed = 1 + has_background + bool(self.counts.listmode)
        timed += 3 * (len(self.timeline) > 1)  # frames are summed into composites
        untimed = bool(self.mu) + (not self._has(*FACTORS)) + 2 * self._estimates_randoms
        return 4.0 * (timed * bins + untimed * lines)
