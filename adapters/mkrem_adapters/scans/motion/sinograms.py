"""A moving head's events and corrections, in the sinogram of its reference pose.

What belongs to the scanner is moved the other way and averaged over the poses: efficiencies, the hardware's
attenuation and the randoms. The head's attenuation and its scatter are then those of a head that lies still.
"""

import logging
import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from mkrem_adapters.alignment.motion.coarse import TimedEvents
from mkrem_adapters.alignment.motion.course import Motion
from mkrem_adapters.formats.scan import Sinogram
from mkrem_adapters.scans.binned import BinnedScan
from mkrem_adapters.scans.corrections import Correction, Effect, Model, Stage
from mkrem_adapters.scans.counts import keeping_last
from mkrem_adapters.scans.measured import Measured
from mkrem_adapters.scans.terms import product, total
from mkrem_plugin.arrays import Array
from mkrem_plugin.corrections.moved_lines import MovedLines, ring_difference_spans
from mkrem_plugin.reconstruction.monitor import Monitor

log = logging.getLogger(__name__)

_MOST_LOST = 0.1  # of the prompts


def move_to_reference_pose(scan: BinnedScan, events: TimedEvents, motion: Motion) -> None:
    """In place. The steps before `Stage.HEAD` must be ready, and the others not yet."""
    moved, model = _MovedFrames(scan.measured, events, motion), scan.model
    counts = replace(scan.measured.sinograms, frame=keeping_last(moved.prompts))
    scan.take(replace(scan.measured, counts=counts, moving_blur=moved.blur))
    for step in model.of(Stage.ACTIVITY, Stage.HEAD, Stage.SCATTER).steps:
        step.scan = scan.measured
    detectors = _MovedDetectors(moved, model)
    stand_ins = (detectors, _MovedHardware(moved, model, detectors), _MovedRandoms(moved, model))
    kept = model.without(*(each.stage for each in stand_ins)).steps
    scan.model = Model(
        sorted([*kept, *(each for each in stand_ins if each.own.steps)], key=lambda step: step.stage)
    )


class _MovedFrames:
    """`motion` is along the scanner's axes."""

    def __init__(self, scan: Measured, events: TimedEvents, motion: Motion) -> None:
        self.scan, self._motion, self._listmode = scan, motion, events
        self._lines = MovedLines(scan.sinograms.layout)
        self._tallies: dict[int, Array] = {}  # by frame: each pose's delayeds and prompts

    @property
    def blur(self) -> float:
        """The FWHM in mm by which moving the events blurs the whole scan."""
        return self._lines.blur(self._motion.moves, self._motion.durations())

    def prompts(self, frame: int) -> Sinogram:
        listmode, layout, fine = self._listmode, self._lines.layout, self._listmode.layout
        binning, fine_binning, spans = (
            listmode.binning(layout),
            listmode.binning(fine),
            ring_difference_spans(fine),
        )
        counts, random = np.zeros(layout.shape, np.float32), np.random.default_rng(frame)
        tally, times, lost = np.zeros((2, len(self._motion.moves))), self.scan.timeline.frames[frame], 0
        for events, when, is_prompt in listmode.batches(times):
            poses = self._motion.pose_at(when / 1000)
            tally += np.bincount(poses + tally.shape[1] * is_prompt, minlength=tally.size).reshape(
                tally.shape
            )
            for pose in np.flatnonzero(np.bincount(poses)):
                own = events[is_prompt & (poses == pose)]
                bins, planes = binning(own), fine_binning(own) // math.prod(fine.shape[-2:]) % fine.planes
                moved = self._lines.events(bins, self._motion.moves[pose], random, spans[planes])
                lost += int(np.count_nonzero((bins >= 0) & (moved < 0)))
                np.add.at(counts.reshape(-1), moved[moved >= 0], np.float32(1))
        if frame not in self._tallies and lost:
            share = lost / tally[1].sum()
            log.log(
                logging.WARNING if share > _MOST_LOST else logging.INFO,
                "From %g s on, %.1f%% of the prompts leave the sinogram when their lines are moved. The model allows "
                "for that.",
                times.start, 100 * share,
            )  # fmt: skip
        self._tallies[frame] = tally
        singles = self.scan.bucket_singles(frame)
        return replace(self.scan.sinograms.first, data=counts, frame=times, bucket_singles=singles)

    def averaged(self, term: Any, frame: int, *, is_random: bool = False) -> Array:
        """A pose weighs as its share of the trues, or of the delayeds: time alone would miss inflow and decay."""
        if frame not in self._tallies:
            self.prompts(frame)
        delayeds, prompts = self._tallies[frame]
        choices = (delayeds if is_random else (prompts - delayeds).clip(0), prompts, self._motion.durations())
        shares = next(each for each in choices if each.any())
        shares = np.where(
            prompts > 0, np.maximum(shares, 1e-3 * prompts), shares
        )  # no count without a chance
        held = np.flatnonzero(shares)
        return self._lines.sinogram(
            term, [self._motion.moves[pose] for pose in held], shares[held] / shares.sum()
        )


class _StandIn(Correction):
    """Stands for the steps of `model` that have its stage."""

    def __init__(self, moved: _MovedFrames, model: Model) -> None:
        super().__init__(moved.scan)
        self.own, self._moved, self._model = model.of(self.stage), moved, model
        self._term: Callable[[int], Any] = keeping_last(self._make)

    def describe(self) -> Mapping[Effect, str | None]:
        described = [each for step in self.own.steps for each in step.describe().items()]
        return dict(sorted(described, key=lambda each: each[1] is not None))

    def _make(self, frame: int) -> Any:
        raise NotImplementedError


class _MovedDetectors(_StandIn):
    stage = Stage.DETECTORS

    def factors(self, frame: int) -> Any:
        return self._term(frame)

    def _make(self, frame: int) -> Array:
        return self._moved.averaged(self.own.factors(frame), frame)


class _MovedHardware(_StandIn):
    """The mean over the poses, each weighted by its efficiency."""

    stage = Stage.HARDWARE

    def __init__(self, moved: _MovedFrames, model: Model, detectors: _MovedDetectors) -> None:
        super().__init__(moved, model)
        self._detectors = detectors

    def factors(self, frame: int) -> Any:
        return self._term(frame) if self.scan.hardware else None

    def _make(self, frame: int) -> Array:
        both = self._moved.averaged(self._model.of(Stage.DETECTORS, Stage.HARDWARE).factors(frame), frame)
        survival = np.ones(both.shape, np.float16)
        for own, product_, efficiency in zip(survival, both, self._detectors.factors(frame), strict=True):
            np.divide(product_, efficiency, out=own, where=efficiency > 0)
        return survival


class _MovedRandoms(_StandIn):
    """With any background that the user gave."""

    stage = Stage.RANDOMS

    def prepare(self, earlier: Model, monitor: Monitor) -> None:
        for step in self.own.steps:
            step.prepare(Model(self._model.steps[: self._model.steps.index(step)]), monitor)

    def background(self, frame: int) -> Any:
        return self._term(frame)

    def _make(self, frame: int) -> Array:
        additive = self.own.additive(frame)
        outside = None if additive is None else product(additive, self._model.factors(frame))
        is_random = not self.scan.has("background", "additive", "scatter")
        return self._moved.averaged(total(self.own.background(frame), outside), frame, is_random=is_random)
