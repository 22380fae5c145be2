"""Where a scan's head lay: its motion, which is put into the model, and the place of its mu-map.

From a scan and its options to the head's poses, and to the scan in the reference pose.

A moving head's events, on the lines that they crossed in its reference pose. No line is lost or blurred.

A moving head's events and corrections, in the sinogram of its reference pose.

What belongs to the scanner is moved the other way and averaged over the poses: efficiencies, the hardware's
attenuation and the randoms. The head's attenuation and its scatter are then those of a head that lies still.

A head's mu-map, held against the counts and moved onto them.
"""

import logging
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mkrem_adapters.alignment.coarse import CoarseScan, TimedEvents
from mkrem_adapters.motion.poses import HeadMotion, Motion, frame_edges
from mkrem_adapters.alignment.motion.frames import Anatomy, in_reference_pose
from mkrem_adapters.alignment.motion.registration import grid_affine
from mkrem_adapters.motion.search import (
    FEWEST_TRUES,
    Found,
    Trace,
    centre_and_spread,
    check_motion,
    find_cuts,
    find_motion,
    matched_trace,
    moment_trace,
)
from mkrem_adapters.alignment.mu_map import clear_shift
from mkrem_adapters.data import RAS_SIGNS, Frame
from mkrem_adapters.formats.listmode import efficiency_sinogram, histogram_layout
from mkrem_adapters.formats.listmode.events import EventModel, surviving
from mkrem_adapters.formats.raw.scan import Sinogram
from mkrem_adapters.pipeline.placement import MuMap, summed
from mkrem_adapters.pipeline.corrections import MotionCorrection
from mkrem_adapters.pipeline.counted import CountedEvents, coarse_image
from mkrem_adapters.pipeline.counts import keeping_last, widths
from mkrem_adapters.pipeline.effects import (
    ATTENUATION,
    CorrectedScan,
    Correction,
    Effect,
    Model,
    Stage,
    Terms,
    product,
    total,
)
from mkrem_adapters.pipeline.raw import Measured
from mkrem_adapters.pipeline.terms import BinnedScan, EventScan
from mkrem_adapters.refusals import doubt
from mkrem_adapters.runs.guides import Guide
from mkrem_adapters.runs.log import step
from mkrem_adapters.runs.motion import MOST_POSES, open_motion
from mkrem_plugin.arrays import Array
from mkrem_plugin.corrections.moved_lines import MovedLines, ring_difference_spans
from mkrem_plugin.errors import InputError
from mkrem_plugin.method.monitor import Monitor

_EVENTS_STAGE = "Sensitivity image of each pose"


class MovedEventScan(EventScan):
    """`motion` is along the scanner's axes."""

    def __init__(self, measured: Measured, motion: Motion) -> None:
        assert measured.listmode
        super().__init__(measured, measured.listmode)
        self._motion, self._listmode = motion, measured.listmode
        self._system = _MovedModel(measured, motion, lambda times: motion.pose_at(times / 1000))

    def prepare(self, monitor: Monitor) -> None:
        shares = np.array([self._shares(frame) for frame in self.timeline.frames])
        self._sensitivities = np.zeros((len(shares), *self.placement.grid.shape), np.float32)
        for pose, by_frame in enumerate(shares.T):
            monitor.report(_EVENTS_STAGE, pose, len(shares.T))
            image = monitor.remember(f"{_EVENTS_STAGE} {pose + 1}", partial(self._of_pose, pose))["image"]
            for sensitivity, share in zip(self._sensitivities, by_frame, strict=True):
                sensitivity += share * image
        monitor.report(_EVENTS_STAGE, len(shares.T), len(shares.T))
        self.model.prepare(monitor)

    def _shares(self, frame: Frame) -> Array:
        """A pose weighs as its share of the frame's prompts: time alone would miss inflow and decay."""
        counts = 1e-9 * self._motion.durations()
        for _, times, is_prompt in self._listmode.batches(frame):
            counts += np.bincount(self._motion.pose_at(times[is_prompt] / 1000), minlength=len(counts))
        return np.asarray(counts / counts.sum())

    def _of_pose(self, pose: int) -> dict[str, Array]:
        held = _MovedModel(self.measured, self._motion, lambda times: np.full(len(times), pose))
        return {"image": held.sensitivity()}

    def _terms(self, frame: int) -> Terms:
        self._sensitivity = self._sensitivities[frame]
        return super()._terms(frame)


class _MovedModel(EventModel):
    """`poses` gives the pose at each time, in ms from the scan's time zero."""

    def __init__(self, scan: Measured, motion: Motion, poses: Callable[[Array], Array]) -> None:
        assert scan.listmode
        super().__init__(scan.listmode, scan.placement.grid, fwhm=widths(scan.fwhm) or 0.0)
        self._head, self._hardware = scan.mu, summed(scan.hardware)
        self._moves, self._poses = motion.moves, poses

    def _lines(self, first: Array, second: Array, times: Array) -> tuple[Array, Array, Array]:
        start, end = self._crystals.positions[first], self._crystals.positions[second]
        survival, poses = self._survival(self._hardware, start, end), self._poses(times - self._listmode.zero)
        for pose in np.unique(poses):
            back, own = self._moves[pose].inverse(), poses == pose
            start[own], end[own] = back(start[own]), back(end[own])
        return start, end, survival * self._survival(self._head, start, end)

    def _survival(self, mu: MuMap | None, start: Array, end: Array) -> Array:
        return surviving(start, end, mu.values if mu else None, mu.grid if mu else self._grid)


log = logging.getLogger(__name__)

_MOST_LOST = 0.1  # of the prompts


def move_to_reference_pose(scan: BinnedScan, events: TimedEvents, motion: Motion) -> None:
    """In place. The steps before `Stage.HEAD` must be ready, and the others not yet."""
    moved, model = _MovedFrames(scan.measured, events, motion), scan.model
    counts = replace(scan.measured.sinograms, frame=keeping_last(moved.prompts))
    scan.take(replace(scan.measured, counts=counts, moving_blur=moved.blur))
    for correction in model.of(Stage.ACTIVITY, Stage.HEAD, Stage.SCATTER).steps:
        correction.scan = scan.measured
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
        for correction in self.own.steps:
            correction.prepare(Model(self._model.steps[: self._model.steps.index(correction)]), monitor)

    def background(self, frame: int) -> Any:
        return self._term(frame)

    def _make(self, frame: int) -> Array:
        additive = self.own.additive(frame)
        outside = None if additive is None else product(additive, self._model.factors(frame))
        is_random = not self.scan.has("background", "additive", "scatter")
        return self._moved.averaged(total(self.own.background(frame), outside), frame, is_random=is_random)


def align_mu_map(scan: BinnedScan) -> None:
    """In place. The steps before `Stage.HEAD` must be ready, and the others not yet."""
    measured = scan.measured
    if not (measured.mu and (head := coarse_image(scan, Stage.DETECTORS, Stage.HARDWARE))):
        return
    if (shift := clear_shift(head, measured.mu.values, measured.mu.grid)) is None:
        return
    path, distance = measured.options.mu_map, float(np.linalg.norm(shift))
    if measured.options.register is False:
        doubt(
            "%s is not aligned with the counts, which lie %.1f mm away. Leave out --no-register.",
            path,
            distance,
        )
        return
    log.info("%s is moved by %.1f mm, onto the head in the counts.", path, distance)
    scan.take(replace(measured, mu=measured.mu.shifted(shift)))
    for correction in scan.model.of(Stage.HEAD, Stage.SCATTER).steps:
        correction.scan = scan.measured


_STAGE = "Head motion"
_LOOKING_RATE = 30_000  # events of each second; they place the head to a few tenths of a mm in ten seconds
_PIECES_LOOKED_AT = 8
_SHORTEST_SCANNER = 40.0  # mm


class Following:
    """Making one checks the input, and reads the table of `--motion`. `prepared` does the long work."""

    def __init__(self, scan: CorrectedScan, guides: Sequence[Guide]) -> None:
        measured, frames = scan.measured, scan.timeline.frames
        self._scan, self._guides, self._options = scan, guides, (options := measured.options)
        signs = RAS_SIGNS[scan.placement.patient_position]
        self._to_ras, self._centre = np.diag([*signs, 1.0]), np.multiply(signs, scan.placement.centre) + 0.0
        self._given, self._coarse = None, None
        if options.ignores_motion or not (measured.listmode or options.follows_motion or len(frames) > 1):
            return
        if not measured.listmode and len(frames) < 2:
            raise InputError(
                f"{options.prompts[0]}: one sinogram has no times within it, so the head cannot be followed. Give "
                "the list mode or several time frames, or leave out --motion and its output."
            )
        self._events: TimedEvents = measured.listmode or CountedEvents(measured)
        if table := options.motion_table:
            given = open_motion(table, frames, self._centre, measured.inputs, by_frame=not measured.listmode)
            self._given = given.in_axes(self._to_ras)  # which is its own inverse
        try:
            self._coarse = self._coarse_scan()
        except InputError as error:
            self._give_up(error)

    def prepared(self, monitor: Monitor) -> tuple[CorrectedScan, HeadMotion | None]:
        """The scan, ready to give its terms; and its motion, unless that was not looked for."""
        scan = self._scan
        if isinstance(scan, BinnedScan):
            # The quick images need the efficiencies, and the later steps need the poses.
            scan.model.without(Stage.HEAD, Stage.RANDOMS, Stage.SCATTER).prepare(monitor)
        found = self._followed(monitor) if self._coarse or self._options.follows_motion else None
        is_corrected = bool(found and found.is_corrected)
        motion = (
            found.motion.in_axes(self._to_ras)
            if found and is_corrected and not found.motion.is_still
            else None
        )
        if motion and scan.corrections[ATTENUATION.name] and not scan.measured.mu:
            doubt(
                "The head moved, but given factors stay with the scanner, so any attenuation in them does not follow "
                "it. Give the efficiencies alone and --mu-map, or --motion off."
            )
        if not isinstance(scan, BinnedScan):
            scan = MovedEventScan(scan.measured, motion) if motion else scan
            scan.prepare(monitor)
        else:
            if motion:
                move_to_reference_pose(scan, self._events, motion)
            align_mu_map(scan)
            for place, later in enumerate(steps := scan.model.steps):
                if later.stage >= Stage.HEAD:
                    later.prepare(Model(steps[:place]), monitor)
        for each in scan.model.steps:
            if isinstance(each, MotionCorrection):
                each.is_on = is_corrected
        return scan, found

    def _followed(self, monitor: Monitor) -> HeadMotion:
        with step(monitor.report, _STAGE):  # a resumed run must keep its poses
            found = HeadMotion.from_arrays(monitor.remember(_STAGE, lambda: self._look().arrays()))
        if self._coarse or self._given:
            found.log()
        self._coarse = None
        return found

    def _look(self) -> HeadMotion:
        scan, edges = self._coarse, frame_edges(self._scan.timeline.frames)
        span, trace = Frame(edges[0], edges[-1] - edges[0]), None
        if scan and self._scan.measured.listmode:
            trace = moment_trace(scan, span)
        found = Found(self._given or Motion.still(edges[0], edges[-1]))
        try:
            if scan and self._given:
                found = check_motion(scan, self._given)
            elif scan:
                found = find_motion(scan, edges if trace is None else self._cuts(scan, span, trace))
        except InputError as error:
            if self._options.follows_motion:
                raise
            self._give_up(error)
        if found.is_worth_correcting and not self._options.follows_motion:  # that was only a glance
            self._options = replace(self._options, motion="auto")
            self._coarse = self._coarse_scan()
            return self._look()
        motion, reference = found.motion, ""
        if self._options.follows_motion:
            motion, reference = in_reference_pose(
                motion, found.head, self._anatomy(), has_zero=bool(self._given)
            )
        moments = trace and centre_and_spread(trace)
        return HeadMotion(
            motion=motion.in_axes(self._to_ras),
            centre=self._centre,
            is_corrected=self._options.corrects_motion or found.is_worth_correcting,
            extent=found.motion.extent(found.head),
            reference=reference,
            miss=found.miss,
            moments=moments._replace(centres=moments.centres @ self._to_ras[:3, :3]) if moments else None,
        )

    def _cuts(self, scan: CoarseScan, span: Frame, moments: Trace) -> Array:
        if self._options.follows_motion:
            return find_cuts(matched_trace(scan, span), MOST_POSES)
        return find_cuts(moments, _PIECES_LOOKED_AT)

    def _coarse_scan(self) -> CoarseScan:
        measured, listmode = self._scan.measured, self._scan.measured.listmode
        if listmode:
            frames = self._scan.timeline.frames
            share = np.ptp(frame_edges(frames)) / max(listmode.frame.duration, 1e-3)
            if share * (listmode.prompts - listmode.delayeds) < 2 * FEWEST_TRUES:
                raise InputError(f"it has fewer than {2 * FEWEST_TRUES:,} true counts")
        if measured.counts:
            fixed = self._scan.model.of(Stage.DETECTORS, Stage.HARDWARE)
            layout, efficiencies = measured.counts.layout, partial(fixed.factors, measured.longest_frame)
        else:
            assert listmode
            layout = histogram_layout(listmode, timing=False)
            efficiencies = partial(efficiency_sinogram, listmode, layout)
        if (
            min(layout.scanner.rings * layout.scanner.ring_spacing, 2 * layout.field_radius)
            < _SHORTEST_SCANNER
        ):
            raise InputError(f"its field of view is under {_SHORTEST_SCANNER:g} mm")
        rate = math.inf if self._options.follows_motion else _LOOKING_RATE
        return CoarseScan(self._events, layout, efficiencies, rate=rate)

    def _give_up(self, cause: InputError) -> None:
        path, options = self._options.prompts[0], self._options
        reason = str(cause).removeprefix(f"{path}: ").rstrip(".")
        self._coarse = None
        level = logging.WARNING if options.follows_motion and not self._given else logging.INFO
        log.log(level, "%s cannot be checked for head motion: %s.", path, reason)
        for each in self._scan.model.steps:
            if isinstance(each, MotionCorrection):
                each.could_look = False

    def _anatomy(self) -> list[Anatomy]:
        """A guide that may yet be registered follows any pose, so it counts only without a mu-map."""
        mu, affine = self._scan.measured.mu, grid_affine(self._scan.placement.grid)
        guides = [Anatomy("the guide", each.image, affine) for each in self._guides if each.image is not None]
        if mu is None:
            return guides
        return [
            Anatomy("the mu-map", mu.values, grid_affine(mu.grid)),
            *guides * (self._options.register is False),
        ]
