"""`--motion` for an image that is already reconstructed: its frames are aligned."""

from collections.abc import Sequence
from pathlib import Path

from mkrem_adapters.alignment.motion import frames
from mkrem_adapters.alignment.motion.reference import Anatomy, in_reference_pose
from mkrem_adapters.alignment.motion.search import Found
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
        if options.follows_motion and (pet.frame_count < 2 or pet.gates):
            raise InputError(
                f"{path}: motion lies between time frames, but it has none. Leave out --motion and its output."
            )
        self._pet, self._options, self._affine = pet, options, frames.centred_affine(pet)
        self._centre, self._given = pet.affine[:3, 3] - self._affine[:3, 3], None
        if table := options.motion_table:
            self._given = open_motion(table, frames.frame_times(pet), self._centre, inputs, by_frame=True)

    def aligned(self, guides: Sequence[Guide], progress: Progress) -> tuple[Volume, HeadMotion | None]:
        pet, given, options = self._pet, self._given, self._options
        if not options.follows_motion:
            return pet, None
        anatomy = [
            Anatomy("the guide", each.image, self._affine) for each in guides if each.image is not None
        ]
        with step(progress, "Head motion"):
            found = Found(given, frames.summed_head(pet, given)) if given else frames.find_frame_motion(pet)
            motion, reference = in_reference_pose(found.motion, found.head, anatomy, has_zero=bool(given))
            summary = HeadMotion(
                motion=motion,
                centre=self._centre,
                is_corrected=options.corrects_motion,
                extent=found.motion.extent(found.head),
                reference=reference,
            )
            summary.log()
            return frames.aligned_frames(pet, motion) if options.corrects_motion else pet, summary
