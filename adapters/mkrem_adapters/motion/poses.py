"""Where the head lay when.

What a job learnt of the head's motion, for its log, its report, its table and its checkpoint.
"""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np
from scipy.spatial.transform import Rotation

from mkrem_adapters.data import Frame
from mkrem_adapters.refusals import doubt
from mkrem_plugin.arrays import Array
from mkrem_plugin.geometry import RigidMove

if TYPE_CHECKING:
    from mkrem_adapters.alignment.motion.registration import Head

_BRAIN_RADIUS = 65.0  # mm
_SAME_POSE = 0.2  # mm


@dataclass(frozen=True, eq=False)
class Motion:
    """From `times[i]` to `times[i + 1]` in seconds, the head lies at `moves[poses[i]]`.

    A move takes the points of the reference pose to where they then lie. The first and the last pose also hold
    before and after all `times`.
    """

    times: Array
    poses: Array
    moves: tuple[RigidMove, ...]

    @classmethod
    def of_pieces(cls, times: Sequence[float] | Array, moves: Sequence[RigidMove]) -> Self:
        return cls(np.asarray(times, float), np.arange(len(moves)), tuple(moves))

    @classmethod
    def of_samples(cls, times: Array, rotations: Array, translations: Array, most: int) -> Self:
        """A tracker gives thousands of poses, so like ones are taken as one, until at most `most` remain.

        The rotations are vectors in radians, about the origin.
        """
        points, durations = np.hstack([rotations * _BRAIN_RADIUS, translations]), np.diff(times)
        groups, distances = np.zeros(len(points), int), np.full(len(points), np.inf)
        seed = int(durations.argmax())
        for group in range(most):
            to_seed = np.linalg.norm(points - points[seed], axis=1)
            groups[to_seed < distances] = group
            distances = np.minimum(distances, to_seed)
            if distances[seed := int(distances.argmax())] < _SAME_POSE:
                break
        means = [np.average(points, axis=0, weights=durations * (groups == n)) for n in range(group + 1)]
        changes = np.flatnonzero(np.diff(groups, prepend=-1))
        moves = tuple(RigidMove(np.degrees(mean[:3] / _BRAIN_RADIUS), mean[3:]) for mean in means)
        return cls(np.append(times[changes], times[-1]), groups[changes], moves)

    @classmethod
    def of_frames(cls, frames: Sequence[Frame], times: Array, rotations: Array, translations: Array) -> Self:
        """As `of_samples`, but with one pose for each frame: its mean."""
        moves = []
        for frame in frames:
            shares = np.diff(times.clip(frame.start, frame.start + frame.duration)) / frame.duration
            moves.append(RigidMove(np.degrees(shares @ rotations), shares @ translations))
        return cls.of_pieces(frame_edges(frames), moves)

    @classmethod
    def still(cls, start: float, end: float) -> Self:
        return cls.of_pieces([start, end], [RigidMove()])

    @property
    def is_still(self) -> bool:
        return all(move.angle + move.shift < 1e-6 for move in self.moves)

    def pose_at(self, times: Array) -> Array:
        return np.asarray(self.poses[np.searchsorted(self.times[1:-1], times, side="right")])

    def frames(self, pose: int) -> list[Frame]:
        """The times at which a pose was held."""
        lengths = np.diff(self.times)
        return [Frame(float(self.times[n]), float(lengths[n])) for n in np.flatnonzero(self.poses == pose)]

    def durations(self) -> Array:
        """How long each pose was held."""
        return np.bincount(self.poses, np.diff(self.times), len(self.moves))

    def relative_to(self, reference: RigidMove) -> Self:
        """With the pose at `reference` as the new reference."""
        back = reference.inverse()
        return replace(self, moves=tuple(RigidMove() if m == reference else m @ back for m in self.moves))

    def in_axes(self, matrix: Array) -> Self:
        """The same motion in other coordinates, to which the 4x4 `matrix` takes the present ones."""
        back = np.linalg.inv(matrix)
        return replace(self, moves=tuple(RigidMove.from_matrix(matrix @ m.matrix @ back) for m in self.moves))

    def parameters(self) -> Array:
        """For each stretch of time: the shifts along x, y and z, and the turns about them in radians, x first."""
        matrices = np.array([move.matrix for move in self.moves])[self.poses]
        return np.hstack([matrices[:, :3, 3], Rotation.from_matrix(matrices[:, :3, :3]).as_euler("xyz")])

    def extent(self, head: "Head | None") -> float:
        """The largest distance between two poses in mm, as the mean over the head, or else over a brain's size."""
        points = np.vstack([np.eye(3), -np.eye(3)]) * _BRAIN_RADIUS if head is None else head.points
        places = np.array([move(points) for move in self.moves])
        return max(float(np.linalg.norm(places - each, axis=-1).mean(axis=1).max()) for each in places)


def frame_edges(frames: Sequence[Frame]) -> Array:
    """The start of each frame, and the end of the last."""
    return np.array([*(frame.start for frame in frames), frames[-1].start + frames[-1].duration])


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
