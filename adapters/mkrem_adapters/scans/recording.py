"""The time that a list-mode file records, and the frames that it is split into."""

import logging
from dataclasses import replace

from mkrem_adapters.formats.clock import time_zero
from mkrem_adapters.formats.exam import Timing
from mkrem_adapters.formats.listmode import ListMode, parse_frames
from mkrem_adapters.formats.volume import Frame
from mkrem_adapters.runs.inputs import Inputs

log = logging.getLogger(__name__)

_AT_ONCE = 0.1  # s; a recording that starts sooner counts as starting at 0


def timed(
    listmode: ListMode, spec: str | None, zero: str, inputs: Inputs
) -> tuple[ListMode, tuple[Frame, ...]]:
    """The file with its time zero, and the frames of `spec`.

    Time zero is the start of the recording, whatever the file's clock reads then. It is the clock's own zero if
    `zero` says so, or if only then the frames meet the recording.
    """
    start, restarted = listmode.frame.start, listmode.from_its_start()
    frames = inputs.frames(spec) if spec else ()
    meets = not frames or any(overlap(frame, restarted.frame) for frame in frames)
    if zero == "start" and start > _AT_ONCE and meets:
        log.info(
            "The clock of %s starts at %g s. Frames and decay count from then.", listmode.files[0], start
        )
        # Siemens' header gives the time of the first tag, and PETSIRD's that of the clock's zero.
        timing = listmode.timing if listmode.has_sinogram_addresses else _counted_from(start, listmode.timing)
        listmode = replace(restarted, timing=timing)
    if spec:
        parse_frames(spec, within=listmode.frame)  # refuses frames that miss it
    return listmode, frames or (listmode.frame,)


def overlap(one: Frame, other: Frame) -> bool:
    return one.start < other.start + other.duration and other.start < one.start + one.duration


def recorded_frames(listmode: ListMode, asked: tuple[Frame, ...]) -> tuple[Frame, ...]:
    """The frames as far as the file records them."""
    whole, inside = listmode.frame, [frame for frame in asked if overlap(frame, listmode.frame)]
    if len(inside) < len(asked):
        log.warning(
            "%s records %g to %g s, so %d of the %d frames are left out.",
            listmode.files[0], whole.start, whole.start + whole.duration, len(asked) - len(inside), len(asked),
        )  # fmt: skip
    return tuple(map(listmode.recorded, inside))


def _counted_from(start: float, timing: Timing) -> Timing:
    zero = time_zero(timing)
    moved = zero.after(start).as_time_zero() if zero else Timing()
    return replace(moved, injection=None if timing.injection is None else timing.injection - start)
