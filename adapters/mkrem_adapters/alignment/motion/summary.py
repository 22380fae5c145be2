"""What a job learnt of the head's motion, for its log, its report, its table and its checkpoint."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from mkrem_adapters.alignment.motion.course import Motion
from mkrem_adapters.formats.doubts import doubt
from mkrem_plugin.arrays import Array
from mkrem_plugin.geometry.rigid import RigidMove

log = logging.getLogger(__name__)

NOTABLE = 2.0  # mm; about half a scanner's resolution
_MOST_LISTED = 3


class Moments(NamedTuple):
    """At each of `times`, the mean and the standard deviation of the counts along three axes, in mm."""

    times: Array
    centres: Array
    spreads: Array


@dataclass(frozen=True, eq=False, kw_only=True)
class HeadMotion:
    """All is along the RAS axes, in mm.

    Attributes:
        centre: What the moves turn about, in the image's coordinates.
        extent: The largest distance between two poses, as the mean over the head.
        reference: Words for the reference pose, if one was chosen.
        miss: By how much the poses of a given table clearly miss those in the counts.
    """

    motion: Motion
    centre: Array
    is_corrected: bool
    extent: float = 0.0
    reference: str = ""
    miss: float = 0.0
    moments: Moments | None = None

    def log(self) -> None:
        changes = self.motion.times[1:-1][np.diff(self.motion.poses) != 0]
        listed = " and ".join(f"{time:g}" for time in changes[:_MOST_LISTED])
        when = f"at {listed} s" if len(changes) <= _MOST_LISTED else f"{len(changes)} times"
        if self.motion.is_still or not len(changes):
            log.info("The head is not seen to move.")
        elif self.is_corrected or self.extent <= NOTABLE:
            log.info("The head moved %s, by up to %.1f mm.", when, self.extent)
        else:
            log.warning(
                "The body moved %s, by up to %.1f mm. It is no head, so that motion is not corrected, and blurs the "
                "image. If it moved as a whole, give --motion auto.",
                when, self.extent,
            )  # fmt: skip
        if self.reference:
            log.info("The reference pose is %s.", self.reference)
        if self.miss > NOTABLE:
            doubt(
                "The table of --motion does not fit the scan: after its moves, the head's poses still lie %.1f mm "
                "apart. Check its axes, signs, units, centre and clock against the manual, or use --motion auto.",
                self.miss,
            )

    def arrays(self) -> dict[str, Array]:
        plain = {name: value for name, value in vars(self).items() if name not in ("motion", "moments")}
        motion = self.motion
        plain |= {
            "times": motion.times,
            "poses": motion.poses,
            "moves": [move.matrix for move in motion.moves],
        }
        if self.moments:
            plain["moments"] = np.column_stack(self.moments)
        return {name: np.asarray(value) for name, value in plain.items()}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array]) -> Self:
        moves, moments = tuple(map(RigidMove.from_matrix, arrays["moves"])), arrays.get("moments")
        return cls(
            motion=Motion(arrays["times"], arrays["poses"], moves),
            centre=arrays["centre"],
            moments=None if moments is None else Moments(moments[:, 0], moments[:, 1:4], moments[:, 4:]),
            **{name: arrays[name].item() for name in ("is_corrected", "extent", "reference", "miss")},
        )
