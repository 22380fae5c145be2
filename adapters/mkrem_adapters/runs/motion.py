"""A job's table of head motion, read or written.

`--motion` for an image that is already reconstructed: its frames are aligned.
"""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from mkrem_adapters.alignment.motion import frames
from mkrem_adapters.motion.poses import HeadMotion, Motion, frame_edges
from mkrem_adapters.alignment.motion.frames import Anatomy, in_reference_pose
from mkrem_adapters.data import Frame, Volume
from mkrem_adapters.formats.moves import HEAD_RADIUS, read_motion_table, write_motion_table
from mkrem_adapters.options.guided import MotionOptions
from mkrem_adapters.runs.guides import Guide
from mkrem_adapters.runs.inputs import Inputs
from mkrem_adapters.runs.log import Progress, step
from mkrem_adapters.runs.provenance import Format, beside, read_json, write_json
from mkrem_plugin.arrays import Array
from mkrem_plugin.errors import InputError

MOST_POSES = 48
_SIDECAR = Format("mkrem motion", 1)
_AXES = {"x": "right", "y": "front", "z": "top of the head"}


def motion_outputs(options: MotionOptions) -> list[Path]:
    return [options.motion_output, _sidecar(options.motion_output)] if options.motion_output else []


def open_motion(
    path: Path,
    frames: Sequence[Frame],
    centre: Array,
    inputs: Inputs,
    *,
    by_frame: bool,
    scan_start: float = 0.0,
) -> Motion:
    """In RAS about `centre`, over the time of `frames`; `by_frame`, with the mean pose of each.

    A table without times has a row for each frame. Where the frames count from before `scan_start`, as from the
    injection, its times may count from either: from the one that is nearer to its first row.
    """
    onsets, parameters = read_motion_table(path)
    inputs.add("motion", [path])
    start, end = frame_edges(frames)[[0, -1]]
    if onsets is None and len(parameters) != len(frames):
        raise InputError(
            f"{path}: it has no times, and {len(parameters)} rows for {len(frames)} frames. "
            "Add the column `onset`, in seconds from the start of the scan."
        )
    if onsets is None:
        onsets = np.array([frame.start for frame in frames])
    elif scan_start > 0 and onsets[0] < scan_start / 2:
        onsets = onsets + scan_start
    if onsets[0] >= end:
        raise InputError(
            f"{path}: it starts at {onsets[0]:g} s, but the scan ends at {end:g} s. "
            "Give `onset` in seconds from the start of the scan."
        )
    kept = (np.append(onsets[1:], np.inf) > start) & (onsets < end)
    times = np.concatenate([[start], onsets[kept][1:], [end]])
    turns, offset = (
        Rotation.from_euler("xyz", parameters[kept, 3:]),
        centre - _centre_of(path, centre, inputs),
    )
    samples = times, turns.as_rotvec(), parameters[kept, :3] + turns.apply(offset) - offset
    return Motion.of_frames(frames, *samples) if by_frame else Motion.of_samples(*samples, MOST_POSES)


def _centre_of(table: Path, usual: Array, inputs: Inputs) -> Array:
    """The centre of rotation that a table's sidecar states."""
    if not (path := _sidecar(table)).is_file():
        return usual
    inputs.add("motion", [path])
    fields = read_json(path)
    if "format" in fields:
        _SIDECAR.read(path)
    with suppress(TypeError, ValueError):
        centre = np.array(fields.get("CentreOfRotation", usual), float)
        if centre.shape == (3,) and np.isfinite(centre).all() and fields.get("Axes", "RAS") == "RAS":
            return centre
    raise InputError(f"{path}: CentreOfRotation must be three numbers in mm, and Axes must be RAS. Mend it.")


def write_motion(found: HeadMotion | None, options: MotionOptions) -> dict[str, Any]:
    """The table and its sidecar, if they are asked for. Returns what the provenance record says of the motion."""
    if found is None:
        return {}
    if options.motion_output:
        _write(found, options.motion_output)
    facts = {
        "poses": len(found.motion.moves),
        "extent_mm": round(found.extent, 2),
        "reference": found.reference or None,
    }
    return {"head_motion": facts}


def _write(found: HeadMotion, path: Path) -> None:
    write_motion_table(path, found.motion.times, found.motion.parameters())
    columns = {
        "onset": ("s", "From when the pose holds, on the time axis of the image's frames"),
        "duration": ("s", "How long it holds"),
        **{f"trans_{axis}": ("mm", f"Shift toward the patient's {to}") for axis, to in _AXES.items()},
        **{f"rot_{axis}": ("rad", f"Right-handed turn about the {axis} axis") for axis in _AXES},
        "framewise_displacement": (
            "mm",
            f"The summed changes from the row before, turns at {HEAD_RADIUS:g} mm",
        ),
    }
    facts = {
        "Description": "A row takes the point p of the image to Rz Ry Rx (p - c) + c + trans, where it then lay.",
        "Axes": "RAS",
        "CentreOfRotation": found.centre.round(4),
        "ReferencePose": found.reference or None,
        "IsCorrected": found.is_corrected,
    }
    described = {name: {"Units": unit, "Description": text} for name, (unit, text) in columns.items()}
    write_json(_sidecar(path), _SIDECAR.stamp() | facts | described)


def _sidecar(table: Path) -> Path:
    return beside(table, ".json")


class FrameAlignment:
    """Making one checks the flags against the image, and reads the table. Moves turn about the image's centre."""

    def __init__(self, pet: Volume, path: Path, options: MotionOptions, inputs: Inputs) -> None:
        self._has_frames = pet.frame_count > 1 and not pet.gates
        if options.motion_table and not self._has_frames:
            raise InputError(f"{path}: motion lies between time frames, but it has none. Leave out --motion.")
        self._pet, self._options, self._affine = pet, options, frames.centred_affine(pet)
        self._centre, self._given = pet.affine[:3, 3] - self._affine[:3, 3], None
        if table := options.motion_table:
            times = frames.frame_times(pet)
            start = pet.timing.scan_start or times[0].start
            self._given = open_motion(table, times, self._centre, inputs, by_frame=True, scan_start=start)

    def aligned(self, guides: Sequence[Guide], progress: Progress) -> tuple[Volume, HeadMotion | None]:
        pet, given, options = self._pet, self._given, self._options
        if options.ignores_motion:
            return pet, None
        if not self._has_frames:
            still = Motion.still(*frame_edges(frames.frame_times(pet))[[0, -1]])
            summary = HeadMotion(motion=still, centre=self._centre, is_corrected=False)
            return pet, summary if options.motion_output else None
        anatomy = [
            Anatomy("the guide", each.image, self._affine) for each in guides if each.image is not None
        ]
        with step(progress, "Head motion"):
            found = frames.check_frame_motion(pet, given) if given else frames.find_frame_motion(pet)
            corrects = options.corrects_motion or found.is_worth_correcting
            if not (corrects or options.motion_output):
                return pet, None
            motion, reference = in_reference_pose(found.motion, found.head, anatomy, has_zero=bool(given))
            summary = HeadMotion(
                motion=motion,
                centre=self._centre,
                is_corrected=corrects,
                extent=found.motion.extent(found.head),
                reference=reference,
                miss=found.miss,
            )
            summary.log()
            return frames.aligned_frames(pet, motion) if corrects else pet, summary
