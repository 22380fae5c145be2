"""A moving head's events, on the lines that they crossed in its reference pose. No line is lost or blurred."""

from collections.abc import Callable
from functools import partial

import numpy as np

from mkrem_adapters.alignment.motion.course import Motion
from mkrem_adapters.formats.listmode.events import EventModel, surviving
from mkrem_adapters.formats.volume import Frame
from mkrem_adapters.scans.attenuation import MuMap, summed
from mkrem_adapters.scans.events import EventScan
from mkrem_adapters.scans.measured import Measured
from mkrem_adapters.scans.projectors import widths
from mkrem_adapters.scans.terms import Terms
from mkrem_plugin.arrays import Array
from mkrem_plugin.reconstruction.monitor import Monitor

_STAGE = "Sensitivity image of each pose"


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
            monitor.report(_STAGE, pose, len(shares.T))
            image = monitor.remember(f"{_STAGE} {pose + 1}", partial(self._of_pose, pose))["image"]
            for sensitivity, share in zip(self._sensitivities, by_frame, strict=True):
                sensitivity += share * image
        monitor.report(_STAGE, len(shares.T), len(shares.T))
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
