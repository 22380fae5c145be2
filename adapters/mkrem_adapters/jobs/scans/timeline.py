"""Time frames, decay and calibration: how activity becomes counts."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise

from mkrem_adapters.formats.scan import Acquisition, Sinogram
from mkrem_adapters.formats.volume import Frame
from mkrem_adapters.jobs.options import ReconstructOptions
from mkrem_plugin.errors import InputError

log = logging.getLogger(__name__)

_MOST_HALF_LIVES = 20
_ROUNDING = 0.51  # s; headers may give whole seconds


@dataclass(frozen=True, kw_only=True)
class Timeline:
    """`scales` has a factor for each frame, by which the model multiplies the image. `frames` may be unknown."""

    frames: tuple[Frame, ...]
    scales: tuple[float, ...]
    half_life: float | None
    is_decay_corrected: bool
    calibration: float | None

    def __len__(self) -> int:
        return len(self.scales)

    @property
    def units(self) -> str:
        if self.calibration:
            return "Bq/ml"
        return f"arbitrary{', per second' if len(self) > 1 else ''} (--calibration gives Bq/ml)"

    @property
    def corrections(self) -> dict[str, str | None]:
        decay = f"to the start of the scan, with a half-life of {self.half_life or 0:g} s"
        return {
            "decay": decay if self.is_decay_corrected else None,
            "calibration": f"to Bq/ml, with a factor of {self.calibration:g}" if self.calibration else None,
        }


def make_timeline(
    frames: tuple[Frame, ...], scan: Acquisition, options: ReconstructOptions, *, factors: int
) -> Timeline:
    """One uncalibrated frame is left in the units of its model. Otherwise the image is a rate.

    `factors` counts the multiplicative sinograms: one for each of several frames holds that frame's duration.
    """
    name, is_dynamic = options.prompts[0], len(frames) > 1
    half_life = options.half_life or scan.half_life
    if not frames and (options.calibration or options.half_life):
        raise InputError(
            f"{name}: calibration and decay correction need the scan's duration, which its header does not state. "
            "Give it in seconds, such as --frames 600."
        )
    wants_decay = options.decay_correction and bool(is_dynamic or options.calibration or options.half_life)
    if wants_decay and not half_life:
        log.warning("%s states no half-life, so decay is not corrected. Give it with --half-life.", name)
    if scan.calibration_factor and not options.calibration:
        log.info(
            "The header's calibration factor, %g, belongs to the projector of the program that wrote it, "
            "and is not used. For Bq/ml, give --calibration.",
            scan.calibration_factor,
        )
    needs_duration = bool(is_dynamic or options.calibration) and factors <= 1
    scales = [
        (frame.duration if needs_duration else 1.0)
        * (_mean_decay(frame, half_life) if wants_decay and half_life else 1.0)
        / (options.calibration or 1.0)
        for frame in frames
    ]
    return Timeline(
        frames=frames,
        scales=tuple(scales or [1.0]),
        half_life=half_life,
        is_decay_corrected=bool(wants_decay and half_life),
        calibration=options.calibration,
    )


def frames_of(sinograms: Sequence[Sinogram], given: tuple[Frame, ...] | None) -> tuple[Frame, ...]:
    """The times of sinograms: as given, or else from their headers."""
    if given is not None:
        if len(given) != len(sinograms):
            raise InputError(
                f"--frames gives {len(given)} time frames, but there are {len(sinograms)} sinograms. "
                "Give one frame for each: only list mode can be split."
            )
        return given
    frames = tuple(each.frame for each in sinograms if each.frame)
    if len(sinograms) == 1:
        return frames
    if len(frames) < len(sinograms):
        lacking = next(each.files[0] for each in sinograms if not each.frame)
        raise InputError(
            f"{lacking}: its header states no time frame. Give the times, such as --frames 6x10,4x60."
        )
    if len({frame.start for frame in frames}) == 1:
        log.warning("All frames state the same start, so they are taken to follow one another as given.")
        durations = [frame.duration for frame in frames]
        return tuple(map(Frame, accumulate(durations, initial=frames[0].start), durations))
    for (_, before), (sinogram, frame) in pairwise(zip(sinograms, frames, strict=True)):
        if frame.start < before.start + before.duration - _ROUNDING:
            raise InputError(
                f"{sinogram.files[0]}: it starts at {frame.start:g} s, before the frame before it ends at "
                f"{before.start + before.duration:g} s. Name the files in order of time (a shell puts f10 before f2)."
            )
    return frames


def _mean_decay(frame: Frame, half_life: float) -> float:
    """The frame's mean activity, as a share of that at the start of the scan."""
    if (end := frame.start + frame.duration) > _MOST_HALF_LIVES * half_life:
        raise InputError(
            f"A half-life of {half_life:g} s leaves nothing at {end:g} s, where a frame ends. "
            "Give --half-life and --frames in seconds."
        )
    rate = math.log(2) / half_life
    return math.exp(-rate * frame.start) * -math.expm1(-rate * frame.duration) / (rate * frame.duration)
