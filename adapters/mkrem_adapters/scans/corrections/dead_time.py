"""Counts lost to dead time, from each frame's bucket singles and the parameters of `--norm`."""

import logging
from collections.abc import Mapping

import numpy as np

from mkrem_adapters.formats.doubts import doubt
from mkrem_adapters.formats.siemens.norm import BUCKETS
from mkrem_adapters.scans.corrections.effects import DEAD_TIME, Effect
from mkrem_adapters.scans.corrections.step import Correction, Stage
from mkrem_adapters.scans.measured import Measured
from mkrem_plugin.arrays import Array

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
