"""Where the head lay when, as it was found in a scan or read from a table."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from mkrem_adapters.data import Frame
from mkrem_adapters.formats.moves import HEAD_RADIUS
from mkrem_adapters.refusals import refuse_unless_forced
from mkrem_plugin.arrays import Array
from mkrem_plugin.errors import InputError
from mkrem_plugin.geometry import RigidMove, rotation_class

log = logging.getLogger(__name__)

_BRAIN_RADIUS = 65.0  # mm
_SAME_POSE = 0.2  # mm
NOTABLE = 2.0  # mm; about half a scanner's resolution
_MOST_LISTED = 3
MOST_POSES = 48
_AXES = {"x": "right", "y": "front", "z": "top of the head"}


class MotionRequest(NamedTuple):
    """What the user asks for. `motion` is "auto", "off", the path of a table, or `None` for the default."""

    motion: str | Path | None = None
    wants_poses: bool = False

    @property
    def is_off(self) -> bool:
        return str(self.motion).lower() == "off"

    @property
    def must_correct(self) -> bool:
        """Whether correction is asked for, whatever the scan shows."""
        return bool(self.motion) and not self.is_off

    @property
    def needs_poses(self) -> bool:
        return self.must_correct or self.wants_poses

    @property
    def table(self) -> Path | None:
        return Path(self.motion) if self.motion and str(self.motion).lower() not in ("auto", "off") else None


class MotionTable(NamedTuple):
    """The rows of a file: each pose's onset, if it has one, and its `Motion.parameters` about `centre`, if known."""

    path: Path
    onsets: Array | None
    parameters: Array
    centre: Array | None

    def motion(
        self, frames: Sequence[Frame], centre: Array, *, by_frame: bool, scan_start: float = 0.0
    ) -> "Motion":
        """In RAS about `centre`, over the time of `frames`; `by_frame`, with the mean pose of each.

        A table without times has a row for each frame. Where the frames count from before `scan_start`, as from the
        injection, its times may count from either: from the one that is nearer to its first row.
        """
        onsets, (start, end) = self.onsets, frame_edges(frames)[[0, -1]]
        if onsets is None and len(self.parameters) != len(frames):
            raise InputError(
                f"{self.path}: it has no times, and {len(self.parameters)} rows for {len(frames)} frames. "
                "Add the column `onset`, in seconds from the start of the scan."
            )
        if onsets is None:
            onsets = np.array([frame.start for frame in frames])
        elif scan_start > 0 and onsets[0] < scan_start / 2:
            onsets = onsets + scan_start
        if onsets[0] >= end:
            raise InputError(
                f"{self.path}: it starts at {onsets[0]:g} s, but the scan ends at {end:g} s. "
                "Give `onset` in seconds from the start of the scan."
            )
        kept = (np.append(onsets[1:], np.inf) > start) & (onsets < end)
        times = np.concatenate([[start], onsets[kept][1:], [end]])
        rotations = rotation_class().from_euler("xyz", self.parameters[kept, 3:])
        offset = np.zeros(3) if self.centre is None else centre - self.centre
        samples = times, rotations.as_rotvec(), self.parameters[kept, :3] + rotations.apply(offset) - offset
        return Motion.of_frames(frames, *samples) if by_frame else Motion.of_samples(*samples)


@dataclass(frozen=True, eq=False)
class Motion:
    """The course of a head: from `times[i]` to `times[i + 1]` in seconds, the head lies at `moves[poses[i]]`.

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
    def of_samples(cls, times: Array, rotations: Array, translations: Array) -> Self:
        """A tracker gives thousands of poses, so like ones are taken as one, until at most `MOST_POSES` remain.

        The rotations are vectors in radians, about the origin.
        """
        points, durations = np.hstack([rotations * _BRAIN_RADIUS, translations]), np.diff(times)
        groups, distances = np.zeros(len(points), int), np.full(len(points), np.inf)
        seed = int(durations.argmax())
        for group in range(MOST_POSES):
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

    def in_axes(self, signs: Sequence[int]) -> Self:
        """The same motion with some axes reversed, as between the scanner's and RAS."""
        flip = np.diag([*signs, 1.0])
        return replace(self, moves=tuple(RigidMove.from_matrix(flip @ m.matrix @ flip) for m in self.moves))

    def parameters(self) -> Array:
        """For each stretch of time: the translations along x, y and z, and the rotations in radians, x first."""
        matrices = np.array([move.matrix for move in self.moves])[self.poses]
        return np.hstack(
            [matrices[:, :3, 3], rotation_class().from_matrix(matrices[:, :3, :3]).as_euler("xyz")]
        )

    def extent(self, points: Array | None) -> float:
        """The largest distance between two poses in mm, as the mean over `points`, or else over a brain's size."""
        points = np.vstack([np.eye(3), -np.eye(3)]) * _BRAIN_RADIUS if points is None else points
        places = np.array([move(points) for move in self.moves])
        return max(float(np.linalg.norm(places - each, axis=-1).mean(axis=1).max()) for each in places)


def frame_edges(frames: Sequence[Frame]) -> Array:
    """The start of each frame, and the end of the last."""
    return np.array([*(frame.start for frame in frames), frames[-1].start + frames[-1].duration])


class Moments(NamedTuple):
    """At each of `times`, the mean and the standard deviation of the counts along three axes, in mm."""

    times: Array
    centres: Array
    spreads: Array


@dataclass(frozen=True, eq=False, kw_only=True)
class HeadMotion:
    """What a run learnt of the head's motion, for its log, report, table and checkpoint. All is in RAS, in mm.

    Attributes:
        centre: The centre of rotation, in the image's coordinates.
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

    def in_axes(self, signs: Sequence[int], centre: Array) -> Self:
        """With some axes reversed, and about a centre that has other coordinates."""
        moments = self.moments and self.moments._replace(centres=self.moments.centres * signs)
        return replace(self, motion=self.motion.in_axes(signs), centre=centre, moments=moments)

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
                "image. If it moved as a whole, give `motion='auto'`.",
                when, self.extent,
            )  # fmt: skip
        if self.reference:
            log.info("The reference pose is %s.", self.reference)
        if self.miss > NOTABLE:
            refuse_unless_forced(
                "The table of `motion` does not fit the scan: after its moves, the head's poses still lie %.1f mm "
                "apart. Check its axes, signs, units, centre and clock against the manual, or use `motion='auto'`.",
                self.miss,
            )

    def record(self) -> dict[str, Any]:
        """What the provenance record says of it."""
        return {
            "poses": len(self.motion.moves),
            "extent_mm": round(self.extent, 2),
            "reference": self.reference or None,
        }

    def sidecar(self) -> dict[str, Any]:
        """What goes with its table."""
        columns = {
            "onset": ("s", "From when the pose holds, on the time axis of the image's frames"),
            "duration": ("s", "How long it holds"),
            **{
                f"trans_{axis}": ("mm", f"Translation toward the patient's {to}")
                for axis, to in _AXES.items()
            },
            **{f"rot_{axis}": ("rad", f"Right-handed rotation about the {axis} axis") for axis in _AXES},
            "framewise_displacement": (
                "mm",
                f"The summed changes from the row before, rotations at {HEAD_RADIUS:g} mm",
            ),
        }
        return {
            "Description": "A row takes the point p of the image to Rz Ry Rx (p - c) + c + trans, where it then lay.",
            "Axes": "RAS",
            "CentreOfRotation": self.centre.round(4),
            "ReferencePose": self.reference or None,
            "IsCorrected": self.is_corrected,
            **{name: {"Units": unit, "Description": text} for name, (unit, text) in columns.items()},
        }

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
