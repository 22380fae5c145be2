"""Head motion from the counts."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from mkrem_adapters.alignment.motion.coarse import CoarseScan, Histogram
from mkrem_adapters.alignment.motion.course import Motion
from mkrem_adapters.alignment.motion.cuts import FEWEST_TRUES
from mkrem_adapters.alignment.motion.poses import LEAST_EVIDENCE, Piece, aligned_sum, find_poses
from mkrem_adapters.alignment.motion.registration import Head, pulled_back, register
from mkrem_adapters.formats.exam import Frame
from mkrem_plugin.arrays import Array
from mkrem_plugin.geometry.rigid import RigidMove

_POSES_CHECKED = 5
_LEAST_CORRECTED = 1.0  # mm; moving the counts blurs them by about as much


class Found(NamedTuple):
    """`head` is a quick image in the reference pose of `motion`, if one was needed and could be made."""

    motion: Motion
    head: Head | None = None
    miss: float = 0.0

    @property
    def is_worth_correcting(self) -> bool:
        """Without being asked to."""
        return bool(self.head and self.head.is_a_head and self.motion.extent(self.head) > _LEAST_CORRECTED)


def find_motion(scan: CoarseScan, cuts: Array) -> Found:
    """The poses between `cuts`, with the first as the reference. A cut counts only if images show a move there."""
    if len(cuts) == 2:
        return Found(Motion.still(*cuts))
    pieces, moves = find_poses(
        [
            Piece(start, _head(scan, scan.histogram(Frame(start, end - start))))
            for start, end in pairwise(cuts)
        ]
    )
    motion = Motion.of_pieces([*(piece.start for piece in pieces), cuts[-1]], moves)
    return Found(motion, aligned_sum([piece.head for piece in pieces], moves))


def check_motion(scan: CoarseScan, motion: Motion) -> Found:
    """For motion that something else measured. `miss` is by how many mm it clearly misses the longest poses."""
    span = Frame(motion.times[0], motion.times[-1] - motion.times[0])
    heads, moves = [], []
    for pose in np.argsort(-motion.durations(), kind="stable")[:_POSES_CHECKED].tolist():
        counts = scan.histogram(span, lambda times, pose=pose: motion.pose_at(times) == pose)  # type: ignore[misc]
        if counts.trues >= FEWEST_TRUES:
            heads.append(_head(scan, counts))
            moves.append(motion.moves[pose])
    return checked(motion, heads, moves)


def checked(motion: Motion, heads: Sequence[Head], moves: Sequence[RigidMove]) -> Found:
    """`heads` are images of some poses of `motion`, the clearest first, and `moves` are said to lead to them."""
    if not heads:
        return Found(motion)
    first, *others = (
        Head(pulled_back(head.image, head.grid, move), head.grid, head.reliability)
        for head, move in zip(heads, moves, strict=True)
    )
    fits = [register(first, other) for other in others]
    miss = max((fit.distance for fit in fits if fit.evidence > LEAST_EVIDENCE), default=0.0)
    return Found(motion, aligned_sum(heads, moves), miss)


def _head(scan: CoarseScan, counts: Histogram) -> Head:
    return Head(scan.image(counts), scan.grid, scan.sensitivity)
