"""`--motion` for an image that is already reconstructed: its frames are aligned."""

from collections.abc import Sequence
from pathlib import Path

from mkrem_adapters.alignment.motion import frames
from mkrem_adapters.alignment.motion.course import Motion, frame_edges
from mkrem_adapters.alignment.motion.reference import Anatomy, in_reference_pose
from mkrem_adapters.alignment.motion.summary import HeadMotion
from mkrem_adapters.formats.volume import Volume
from mkrem_adapters.options.motion import MotionOptions
from mkrem_adapters.runs.guides import Guide
from mkrem_adapters.runs.inputs import Inputs
from mkrem_adapters.runs.log import Progress, step
from mkrem_adapters.runs.motion import open_motion
from mkrem_plugin.errors import InputError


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
