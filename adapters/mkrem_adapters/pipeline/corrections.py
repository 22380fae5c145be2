"""From activity to counts: a frame's duration, decay and the calibration.

Attenuation in the patient.

Counts lost to dead time, from each frame's bucket singles and the parameters of `--norm`.

The efficiencies that a PETSIRD file holds.

Without a normalisation: what the scanner's geometry alone says of its efficiencies.

Randoms and scatter that the user estimated elsewhere: `--background`, `--additive` or `--scatter`.

Factors that the user made elsewhere: `--multiplicative`, or their inverse, `--normalisation`.

Attenuation in the table and the coils, which stay where they are when the head moves.

Head motion. It moves the terms of the other steps, which `scans.motion` does; this step only describes it.

The detectors' efficiencies, from the components of `--norm`.

Randoms, smoothed from the delayed coincidences.

The scanner's blur, which the projector models.

Scatter, simulated from the counts and the mu-map.

PETSIRD's events as the scatter estimate needs them, and the estimate for each of them.

The corrections of a scan, one step to a file.

To add one, put a subclass of `Correction` in a new file of this folder. It is found there, and what its
`describe` says reaches the log, the provenance record, the report, DICOM and the BIDS sidecar.
"""

import logging
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np

from mkrem_adapters.data import Frame
from mkrem_adapters.formats.listmode import efficiency_sinogram, histogram_layout
from mkrem_adapters.formats.listmode.crystals import Crystals
from mkrem_adapters.formats.listmode.events import bore_radius, usable_prompts
from mkrem_adapters.formats.listmode.petsird import Petsird
from mkrem_adapters.formats.raw.mmr import BUCKETS
from mkrem_adapters.formats.raw.scan import blaming
from mkrem_adapters.options.declaration import flag
from mkrem_adapters.pipeline.placement import share_within, summed
from mkrem_adapters.pipeline.counts import keeping_last
from mkrem_adapters.pipeline.effects import (
    ATTENUATION,
    CALIBRATION,
    DEAD_TIME,
    DECAY,
    GAPS,
    HARDWARE,
    NORMALISATION,
    RANDOMS,
    RESOLUTION,
    SCATTER,
    Correction,
    Effect,
    Model,
    Stage,
    product,
    reciprocal,
    total,
)
from mkrem_adapters.pipeline.given import FACTORS, are_flat, are_inverted, hold_attenuation, share_outside
from mkrem_adapters.pipeline.raw import Measured
from mkrem_adapters.refusals import doubt
from mkrem_adapters.runs.log import step
from mkrem_plugin.arrays import Array
from mkrem_plugin.corrections import detector_factors, normalisation_factors
from mkrem_plugin.corrections.randoms import fit_randoms
from mkrem_plugin.corrections.scatter import (
    Body,
    CoarseCounts,
    EnergyWindow,
    Lines,
    Rebinning,
    Scatter,
    ScatterSinogram,
    ScatterTable,
    estimate_frames,
)
from mkrem_plugin.errors import InputError
from mkrem_plugin.geometry import SinogramLayout
from mkrem_plugin.method.monitor import Monitor


class DecayAndCalibration(Correction):
    stage = Stage.ACTIVITY

    def describe(self) -> Mapping[Effect, str | None]:
        said = self.scan.timeline.corrections
        return {DECAY: said["decay"], CALIBRATION: said["calibration"]}

    def factors(self, frame: int) -> float:
        return self.scan.timeline.scales[frame]


_MOST_OUTSIDE = 0.02  # of the counts


class Attenuation(Correction):
    """Events get theirs with their efficiencies, so for them this step only describes it."""

    stage = Stage.HEAD
    sinograms_held = 1
    _factors: Array | None = None

    @classmethod
    def applies_to(cls, scan: Measured) -> bool:
        return scan.mu is not None

    def describe(self) -> Mapping[Effect, str | None]:
        remedy = "Values are too high, by some 15% in a brain. Give --scatter, or --estimate-scatter."
        return {ATTENUATION: "from --mu-map", SCATTER._replace(if_missing=remedy): None}

    def prepare(self, earlier: Model, monitor: Monitor) -> None:
        if self.scan.counts and self.scan.mu:
            with step(monitor.report, "Attenuation factors"):
                self._factors = self.scan.mu.factors(self.scan.counts.layout)
                self._check_overlap(self._factors)
                self._check_given(self._factors, earlier)

    def factors(self, frame: int) -> Array | None:
        return self._factors

    def _check_overlap(self, survival: Array) -> None:
        prompts = self.scan.sinograms.frame(self.scan.longest_frame)
        if (share := share_outside(prompts.layout, prompts.data, survival)) > _MOST_OUTSIDE:
            doubt(
                "%s and the body do not overlap fully: at least %.0f%% of the counts come from where the mu-map has "
                "air. Check that it is of this scan, that it covers the body, and that it is aligned with it.",
                self.scan.options.mu_map, 100 * share,
            )  # fmt: skip

    def _check_given(self, survival: Array, earlier: Model) -> None:
        for option in filter(self.scan.has, FACTORS):
            if hold_attenuation(earlier.of(Stage.DETECTORS).factors(0), survival):
                doubt(
                    "%s already holds the attenuation of --mu-map, so it is corrected twice and the image is "
                    "too high. Leave out --mu-map, or give %s the efficiencies alone.",
                    self.scan.given[option][0].files[0], flag(option),
                )  # fmt: skip


log = logging.getLogger(__name__)

_SHORTEST_POLLED = 4.0  # s; the buckets are read every 2 s, so a shorter excerpt need not hold them all


class DeadTime(Correction):
    stage = Stage.CRYSTALS

    def __init__(self, scan: Measured) -> None:
        super().__init__(scan)
        frames = range(len(scan.timeline))
        self._singles = [scan.bucket_singles(frame) for frame in frames]
        lacking = [frame for frame in frames if len(self._singles[frame] or ()) != BUCKETS]
        self._losses = (
            [] if lacking else [1 - np.mean(np.asarray(self.crystal_factors(frame))) ** 2 for frame in frames]
        )
        if lacking:
            self._singles = []
            is_unpolled = scan.listmode and scan.listmode.frame.duration < _SHORTEST_POLLED
            (log.warning if is_unpolled else doubt)(
                "%s holds no singles rates of the %d buckets, so there is no correction for dead time. Values are "
                "too low by that loss, some 2 to 7%% in a brain scan. Give the file as it was exported, or "
                "--no-dead-time.",
                (scan.listmode or scan.sinograms.frame(lacking[0])).files[0], BUCKETS,
            )  # fmt: skip

    @classmethod
    def applies_to(cls, scan: Measured) -> bool:
        return scan.norm is not None and scan.options.dead_time

    def describe(self) -> Mapping[Effect, str | None]:
        ends = dict.fromkeys(f"{end(self._losses, default=0):.1%}" for end in (min, max))
        how = f"from the bucket singles, for a loss of {' to '.join(ends)}"
        return {DEAD_TIME: how if self._losses else None}

    def crystal_factors(self, frame: int) -> Array | None:
        return (
            self.scan.norm.live_fractions(self._singles[frame]) if self.scan.norm and self._singles else None
        )


class FileEfficiencies(Correction):
    """The factors of events hold their attenuation too, as the sensitivity image does."""

    stage = Stage.DETECTORS
    sinograms_held = 1

    @classmethod
    def applies_to(cls, scan: Measured) -> bool:
        return bool(scan.listmode and not scan.listmode.has_sinogram_addresses) and not scan.has(*FACTORS)

    def describe(self) -> Mapping[Effect, str | None]:
        return {NORMALISATION: "from the file's efficiencies", GAPS: "from the positions of the crystals"}

    def prepare(self, earlier: Model, monitor: Monitor) -> None:
        if self.scan.counts and self.scan.listmode:
            with step(monitor.report, "Detector factors"):
                self._sinogram = efficiency_sinogram(self.scan.listmode, self.scan.counts.layout)

    def factors(self, frame: int) -> Array | None:
        return self.scan.events(frame).multiplicative if self.scan.events else self._sinogram


class Gaps(Correction):
    stage = Stage.DETECTORS
    sinograms_held = 1

    @classmethod
    def applies_to(cls, scan: Measured) -> bool:
        return not (scan.norm or scan.has(*FACTORS) or FileEfficiencies.applies_to(scan))

    def describe(self) -> Mapping[Effect, str | None]:
        return {GAPS: "from the scanner's description and the counts"}

    def prepare(self, earlier: Model, monitor: Monitor) -> None:
        with step(monitor.report, "Detector factors"):
            prompts = self.scan.sinograms.frame(self.scan.longest_frame)
            self._factors = detector_factors(prompts.layout, prompts.data, histogrammed=prompts.histogrammed)

    def factors(self, frame: int) -> Array | None:
        return self._factors


class GivenBackground(Correction):
    stage = Stage.RANDOMS

    @classmethod
    def applies_to(cls, scan: Measured) -> bool:
        return scan.has("background", "additive", "scatter")

    def describe(self) -> Mapping[Effect, str | None]:
        if self.scan.has("scatter"):
            return {SCATTER: "from --scatter"}
        option = "background" if self.scan.has("background") else "additive"
        if (held := self.scan.given[option][0].holds) is not None:
            return {effect: f"from {flag(option)}" for effect in (RANDOMS, SCATTER) if effect.name in held}
        return dict.fromkeys((RANDOMS, SCATTER), f"as far as {flag(option)} holds it")

    def background(self, frame: int) -> Any:
        return total(self.scan.values("background", frame), self.scan.values("scatter", frame))

    def additive(self, frame: int) -> Any:
        """The user's term goes with factors that hold neither duration, decay nor calibration."""
        values = self.scan.values("additive", frame)
        return None if values is None else product(values, 1 / self.scan.timeline.scales[frame])


class GivenFactors(Correction):
    stage = Stage.DETECTORS

    def __init__(self, scan: Measured) -> None:
        super().__init__(scan)
        self._option, self._other = FACTORS if scan.has(FACTORS[0]) else FACTORS[::-1]
        frame = scan.longest_frame
        self._held = scan.given[self._option][0].holds
        self._may_attenuate = not (scan.mu or are_flat(self.factors(frame)))
        if self._held is None:
            is_inverse = are_inverted(self.factors(frame), scan.sinograms.frame(frame).data)
        else:  # mkrem wrote them, as factors
            is_inverse = self._option == "normalisation"
        if is_inverse:
            doubt(
                "%s: read as %s, it expects the most counts where there are the fewest, so it looks like the "
                "inverse of what is needed. If so, give it as %s.",
                scan.given[self._option][0].files[0], flag(self._option), flag(self._other),
            )  # fmt: skip

    @classmethod
    def applies_to(cls, scan: Measured) -> bool:
        return scan.has(*FACTORS)

    def describe(self) -> Mapping[Effect, str | None]:
        if self._held is not None:
            effects = (NORMALISATION, GAPS, DEAD_TIME, ATTENUATION, HARDWARE)
            return {effect: f"from {flag(self._option)}" for effect in effects if effect.name in self._held}
        how = f"as far as {flag(self._option)} holds it"
        return {
            NORMALISATION: how,
            GAPS: how,
            DEAD_TIME._replace(code=None): how,  # nothing in the factors shows whether they do
            ATTENUATION: how if self._may_attenuate else None,
        }

    def factors(self, frame: int) -> Any:
        values = self.scan.values(self._option, frame)
        return reciprocal(values) if self._option == "normalisation" else values


_MOST_SHARED = 0.5  # a coil may touch the head, and a coarse map then blends the two


class HardwareAttenuation(Correction):
    """Events get theirs with their efficiencies, so for them this step only describes it."""

    stage = Stage.HARDWARE
    sinograms_held = 1
    _factors: Array | None = None

    def __init__(self, scan: Measured) -> None:
        super().__init__(scan)
        maps = [
            (scan.options.mu_map, scan.mu),
            *zip(scan.options.hardware_mu_map, scan.hardware, strict=True),
        ]
        for (one, first), (other, second) in combinations(maps, 2):
            if (
                first
                and second
                and max(share_within(first, second), share_within(second, first)) > _MOST_SHARED
            ):
                doubt(
                    "%s and %s hold the same matter, so its attenuation is corrected twice and the image is too "
                    "high. Give each part once.", one, other,
                )  # fmt: skip
        factors = [scan.given[option][0] for option in filter(scan.has, FACTORS)]
        if scan.hardware and factors and HARDWARE.name in (factors[0].holds or ()):
            doubt(
                "%s already holds the %s, so it is corrected twice. Leave out --hardware-mu-map.",
                factors[0].files[0], HARDWARE.name,
            )  # fmt: skip

    @classmethod
    def applies_to(cls, scan: Measured) -> bool:
        return bool(scan.hardware or (scan.norm and scan.mu))

    def describe(self) -> Mapping[Effect, str | None]:
        return {HARDWARE: "from --hardware-mu-map" if self.scan.hardware else None}

    def prepare(self, earlier: Model, monitor: Monitor) -> None:
        if self.scan.counts and (mu := summed(self.scan.hardware)):
            with step(monitor.report, "Hardware attenuation"):
                self._factors = mu.factors(self.scan.counts.layout)

    def factors(self, frame: int) -> Array | None:
        return self._factors


MOTION = Effect("head motion", "PMOT")


class MotionCorrection(Correction):
    stage = Stage.ACTIVITY
    could_look = True

    def __init__(self, scan: Measured) -> None:
        super().__init__(scan)
        self.is_on = scan.options.corrects_motion  # by default it is turned on when the head is seen to move
        self.sinograms_held = 3 * self.is_on  # the moved efficiencies, hardware attenuation and randoms

    @classmethod
    def applies_to(cls, scan: Measured) -> bool:
        return not scan.options.ignores_motion

    def describe(self) -> Mapping[Effect, str | None]:
        if not self.is_on:
            return {}
        if self.scan.options.motion_table:
            return {MOTION: "from the table of --motion"}
        return {MOTION: "as the counts show it" if self.could_look else None}


_OLDEST = 31  # days; the scanner's daily check makes a new one


class Normalisation(Correction):
    stage = Stage.DETECTORS

    def __init__(self, scan: Measured) -> None:
        super().__init__(scan)
        assert scan.norm
        self._norm, self._factors = scan.norm, keeping_last(self._of_frame)
        self._norm.require_fitting(scan.sinograms.layout, scan.acquisition.energy_window)
        made, scanned = self._norm.date, scan.acquisition.timing.date
        if made and scanned and abs((scanned - made).days) > _OLDEST:
            log.warning(
                "%s was measured on %s, %d days from the scan. Efficiencies and calibration drift, so give the "
                "normalisation that was exported with the scan.",
                self._norm.files[0], made, abs((scanned - made).days),
            )  # fmt: skip

    @classmethod
    def applies_to(cls, scan: Measured) -> bool:
        return scan.norm is not None

    def describe(self) -> Mapping[Effect, str | None]:
        return dict.fromkeys((NORMALISATION, GAPS), "from the components of --norm")

    def prepare(self, earlier: Model, monitor: Monitor) -> None:
        self._crystals = earlier.of(Stage.CRYSTALS)

    def factors(self, frame: int) -> Any:
        return self._factors(frame)

    def _of_frame(self, frame: int) -> Any:
        live = self._crystals.crystal_factors(frame)
        layout = self.scan.sinograms.layout
        return normalisation_factors(layout, self._norm.components, 1.0 if live is None else np.asarray(live))


class Randoms(Correction):
    stage = Stage.RANDOMS
    sinograms_held = 1  # the delayeds, while they are fitted

    def __init__(self, scan: Measured) -> None:
        super().__init__(scan)
        self._randoms = keeping_last(self._estimate)

    @classmethod
    def applies_to(cls, scan: Measured) -> bool:
        recorded = scan.counts.delayeds if scan.counts else scan.listmode and scan.listmode.delayeds
        has_delayeds = bool(recorded) or scan.has("delayeds")
        return has_delayeds and scan.options.randoms and not scan.has("background", "additive")

    def describe(self) -> Mapping[Effect, str | None]:
        return {RANDOMS: "from the delayeds"}

    def background(self, frame: int) -> Any:
        return self.scan.events(frame).background if self.scan.events else self._randoms(frame)

    def _estimate(self, frame: int) -> Any:
        counts, delayeds = self.scan.sinograms, self.scan.values("delayeds", frame)
        if delayeds is None and counts.delayeds:
            delayeds = counts.delayeds(frame)
        return fit_randoms(counts.layout, delayeds)


class Resolution(Correction):
    stage = Stage.ACTIVITY

    @classmethod
    def applies_to(cls, scan: Measured) -> bool:
        return any(scan.fwhm)

    def describe(self) -> Mapping[Effect, str | None]:
        widths = " x ".join(f"{width:g}" for width in self.scan.scanner_fwhm)
        origin = "" if self.scan.options.fwhm else ", from the spacing of the crystals"
        blur = self.scan.moving_blur
        moving = f", and {blur:.1f} mm in quadrature for moving the counts" if blur else ""
        return {RESOLUTION: f"Gaussian, of {widths} mm FWHM{origin}{moving}"}


_DRAWS, _PAIRS_IN_A_DRAW = 16, 2**20


def layout_of(listmode: Petsird) -> SinogramLayout:
    """The cylinder that fits the crystals. It has timing bins if any pair of them has."""
    layout = listmode.layout
    return replace(layout, tof=layout.tof or next((each.tof for each in listmode.timings if each.tof), None))


def rebinned(
    listmode: Petsird, frame: Frame, rebinning: Rebinning, efficiencies: Array | None
) -> CoarseCounts:
    """`efficiencies` are those of an earlier frame, if there is one."""

    def lines(kind: int) -> Iterator[Lines]:
        for events in listmode.events(frame):
            yield _lines(listmode.crystals, events[kind]["first"], events[kind]["second"])

    if efficiencies is None:
        efficiencies = rebinning.summed(_pairs(listmode.crystals), "the efficiencies")
    randoms = rebinning.summed(lines(1), "the delayeds") if listmode.delayeds else None
    return CoarseCounts(rebinning.summed(lines(0), "the prompts"), efficiencies, randoms)


def of_prompts(listmode: Petsird, frame: Frame, table: ScatterTable) -> Array:
    """The mean scatter in the bin of each of the frame's events, in their order."""
    prompts, crystals = usable_prompts(listmode, frame)[0], listmode.crystals
    scatter, pairs = crystals.efficiency(prompts["first"], prompts["second"]), listmode.pair_numbers(prompts)
    for pair, timing in enumerate(listmode.timings):
        own = pairs == pair
        start, end, _ = _lines(crystals, prompts["first"][own], prompts["second"][own])
        if timing.tof and table.tof:
            offsets = timing.offset + timing.tof.bin_width * (
                prompts["timing_bin"][own] - (timing.bins - 1) / 2
            )
            scatter[own] *= table.at(start, end, offsets) * (timing.tof.bin_width / table.tof.bin_width)
        else:
            scatter[own] *= table.at(start, end)
    return scatter


def _pairs(crystals: Crystals) -> Iterator[Lines]:
    """Every pair of crystals with its efficiency, or a random sample that stands for them if they are many."""
    count, drawn = len(crystals.positions), _DRAWS * _PAIRS_IN_A_DRAW
    if count**2 / 2 <= drawn:
        for first, second, efficiency in crystals.lines():
            yield _lines(crystals, first, second, efficiency)
        return
    rng = np.random.default_rng(0)
    for _ in range(_DRAWS):
        one, other = rng.integers(count, size=(2, _PAIRS_IN_A_DRAW))
        first, second = np.maximum(one, other), np.minimum(one, other)
        yield _lines(crystals, first, second, crystals.efficiency(first, second) * (count**2 / 2 / drawn))


def _lines(crystals: Crystals, first: Array, second: Array, weights: Array | None = None) -> Lines:
    return Lines(crystals.positions[first], crystals.positions[second], weights)


_HOLDING_SCATTER = ("scatter", "background", "additive")


class EstimatedScatter(Correction):
    """Only each frame's coarse `estimates` are kept. They are expanded when the background is sliced."""

    stage = Stage.SCATTER
    estimates: list[Scatter]

    def __init__(self, scan: Measured) -> None:
        super().__init__(scan)
        if obstacle := _obstacle(scan):
            raise InputError(f"{scan.options.prompts[0]}: its scatter cannot be estimated. {obstacle}")
        self.energy = _energy_window(scan)
        self._petsird = scan.listmode if scan.events and isinstance(scan.listmode, Petsird) else None

    @classmethod
    def applies_to(cls, scan: Measured) -> bool:
        if scan.options.estimate_scatter is not None:
            return scan.options.estimate_scatter
        if scan.options.scatter_output:
            return True
        return scan.is_from_a_scanner and not _obstacle(scan)

    def describe(self) -> Mapping[Effect, str | None]:
        return {SCATTER: f"by single-scatter simulation for {self.energy}, scaled to the tails"}

    def prepare(self, earlier: Model, monitor: Monitor) -> None:
        scan, frames, stage = self.scan, len(self.scan.timeline), "Tails of the scatter"
        assert scan.mu
        self._earlier = earlier
        rebinning = Rebinning(layout_of(self._petsird) if self._petsird else scan.sinograms.layout)
        monitor.report(stage, 0, frames)
        with blaming(scan.options.mu_map or scan.options.prompts[0]):
            hardware = [(each.values, each.grid) for each in scan.hardware]
            body = Body(rebinning, (scan.mu.values, scan.mu.grid), hardware)
        counts: list[CoarseCounts] = []
        for frame in range(frames):
            counts.append(self._rebinned(rebinning, frame, counts))
            monitor.report(stage, frame + 1, frames)
        self.estimates = estimate_frames(
            counts, [body] * frames, self.energy, partial(monitor.report, "Scatter")
        )

    def background(self, frame: int) -> Any:
        if self._petsird:
            table, times = self.estimates[frame].table, self.scan.timeline.frames[frame]
            return of_prompts(self._petsird, times, table)
        return self.sinogram(frame)

    def sinogram(self, frame: int) -> ScatterSinogram:
        """In counts. For events it has the layout that `mkrem histogram` gives them."""
        table = self.estimates[frame].table
        if self._petsird:
            layout = histogram_layout(self._petsird)
            return table.sinogram(layout, efficiency_sinogram(self._petsird, layout))
        return table.sinogram(self.scan.sinograms.layout, self._efficiencies(frame))

    def _efficiencies(self, frame: int) -> Any:
        return self._earlier.of(Stage.DETECTORS).factors(frame)

    def _rebinned(self, rebinning: Rebinning, frame: int, earlier: list[CoarseCounts]) -> CoarseCounts:
        if self._petsird:
            efficiencies = earlier[0].efficiencies if earlier else None
            return rebinned(self._petsird, self.scan.timeline.frames[frame], rebinning, efficiencies)
        randoms = self._earlier.of(Stage.RANDOMS).background(frame)
        return rebinning(self.scan.sinograms.frame(frame).data, self._efficiencies(frame), randoms)


def _obstacle(scan: Measured) -> str | None:
    asking = "--scatter-output" if scan.options.scatter_output else "--estimate-scatter"
    if given := next(filter(scan.has, _HOLDING_SCATTER), None):
        return f"{flag(given)} holds it already. Leave out that, or {asking}."
    if scan.mu is None:
        return "The simulation needs the patient's --mu-map."
    if isinstance(scan.listmode, Petsird) and bore_radius(scan.listmode.crystals) is None:
        return f"The simulation needs crystals that form rings. Leave out {asking}."
    return None


def _energy_window(scan: Measured) -> EnergyWindow:
    """From the flags, or else from the header or the scanner."""
    options, stated, usual = scan.options, scan.acquisition, EnergyWindow()
    window = options.energy_window or stated.energy_window
    resolution = options.energy_resolution or stated.energy_resolution
    try:
        energy = EnergyWindow(*window) if window else usual
        energy = replace(energy, resolution=resolution or usual.resolution)
    except InputError as error:
        raise InputError(
            f"{options.prompts[0]}: {error} Use --energy-window and --energy-resolution, or --no-estimate-scatter."
        ) from error
    if unknown := [name for name, value in (("window", window), ("resolution", resolution)) if not value]:
        log.log(
            logging.INFO if window else logging.WARNING,
            "%s states no energy %s, so the scatter is simulated for %s. Give %s if the scanner's differ.",
            options.prompts[0], " or ".join(unknown), energy, " and ".join(f"--energy-{name}" for name in unknown),
        )  # fmt: skip
    return energy


CORRECTIONS: tuple[type[Correction], ...] = (
    DecayAndCalibration,
    Attenuation,
    DeadTime,
    FileEfficiencies,
    Gaps,
    GivenBackground,
    GivenFactors,
    HardwareAttenuation,
    MotionCorrection,
    Normalisation,
    Randoms,
    Resolution,
    EstimatedScatter,
)


def open_corrections(scan: Measured) -> list[Correction]:
    """The steps that apply to `scan`, in the order of their stages."""
    return [kind(scan) for kind in sorted(CORRECTIONS, key=lambda kind: kind.stage) if kind.applies_to(scan)]
