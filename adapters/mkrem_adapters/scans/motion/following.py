"""From a scan and its options to the head's poses, and to the scan in the reference pose."""

import logging
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from mkrem_adapters.alignment.motion.coarse import CoarseScan, TimedEvents
from mkrem_adapters.alignment.motion.course import Motion, frame_edges
from mkrem_adapters.alignment.motion.cuts import FEWEST_TRUES, find_cuts
from mkrem_adapters.alignment.motion.reference import Anatomy, in_reference_pose
from mkrem_adapters.alignment.motion.registration import grid_affine
from mkrem_adapters.alignment.motion.search import Found, check_motion, find_motion
from mkrem_adapters.alignment.motion.summary import HeadMotion
from mkrem_adapters.alignment.motion.trace import Trace, centre_and_spread, matched_trace, moment_trace
from mkrem_adapters.formats.doubts import doubt
from mkrem_adapters.formats.listmode import efficiency_sinogram, histogram_layout
from mkrem_adapters.formats.positions import RAS_SIGNS
from mkrem_adapters.formats.volume import Frame
from mkrem_adapters.runs.guides import Guide
from mkrem_adapters.runs.log import step
from mkrem_adapters.runs.motion import MOST_POSES, open_motion
from mkrem_adapters.scans.binned import BinnedScan
from mkrem_adapters.scans.corrections import Model, Stage
from mkrem_adapters.scans.corrections.effects import ATTENUATION
from mkrem_adapters.scans.corrections.motion import MotionCorrection
from mkrem_adapters.scans.motion.counted import CountedEvents
from mkrem_adapters.scans.motion.events import MovedEventScan
from mkrem_adapters.scans.motion.mu_alignment import align_mu_map
from mkrem_adapters.scans.motion.sinograms import move_to_reference_pose
from mkrem_adapters.scans.terms import CorrectedScan
from mkrem_plugin.arrays import Array
from mkrem_plugin.errors import InputError
from mkrem_plugin.reconstruction.monitor import Monitor

log = logging.getLogger(__name__)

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
