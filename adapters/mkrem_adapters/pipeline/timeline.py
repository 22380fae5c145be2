"""Time frames, decay and calibration: how activity becomes counts.

The model multiplies the image of the frame from `t` to `t + T` by

    scale = T * mean(2 ** -(time / half_life)) / calibration

One uncalibrated frame is left in the units of its model, with a scale of 1.
"""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise
from pathlib import Path

from mkrem_adapters.data import Acquisition, Frame, Sinogram, Timing
from mkrem_adapters.formats.decay import NUCLIDES, Nuclide, time_zero
from mkrem_adapters.formats.listmode import ListMode, parse_frames
from mkrem_adapters.formats.raw import Norm
from mkrem_adapters.refusals import refuse_unless_forced
from mkrem_adapters.runs.inputs import Inputs
from mkrem_plugin.errors import InputError

log = logging.getLogger(__name__)

DURATION = "duration"  # among the effects that factors hold
_OTHER_UNITS = {"minutes": 60, "hours": 3600, "days": 86_400, "milliseconds": 1e-3}
_HALF_LIFE_ROUNDING = 0.025
_MOST_HALF_LIVES = 20
_ROUNDING = 0.51  # s; headers may give whole seconds
_AT_ONCE = 0.1  # s; a recording that starts sooner counts as starting at 0


@dataclass(frozen=True, kw_only=True)
class Timeline:
    """A scan's `frames`, which may be unknown, and the scale of each.

    `calibration` is the factor to Bq/ml, and `calibrated_by` says where it comes from.
    """

    frames: tuple[Frame, ...]
    scales: tuple[float, ...]
    half_life: float | None
    is_decay_corrected: bool
    calibration: float | None
    calibrated_by: str
    is_rate: bool  # the image is per second
    is_activity: bool  # it is in Bq/ml

    def __len__(self) -> int:
        return len(self.scales)

    @property
    def units(self) -> str:
        if self.is_activity:
            return "Bq/ml"
        remedy = "`mu_map`" if self.calibration else "`norm` or `calibration`"
        return f"arbitrary{', per second' if self.is_rate else ''} ({remedy} gives Bq/ml)"


def make_timeline(
    path: Path,
    scan: Acquisition,
    frames: tuple[Frame, ...],
    factors: Sequence[Sinogram],
    *,
    half_life: float | None,
    calibration: float | Norm | None,
    per_ml: float | None,
    corrects_decay: bool,
    corrects_attenuation: bool,
) -> Timeline:
    """`half_life` and `calibration` are the user's, and `per_ml` is that of a PETSIRD file's own efficiencies.

    `factors` are the multiplicative sinograms: one for each of several frames holds that frame's duration, and
    those that mkrem wrote say what they hold.
    """
    held = factors[0].holds or () if factors else ()
    for effect, is_conflict, remedy in (
        ("calibration", calibration, "Leave out `calibration`"),
        ("decay", not corrects_decay, "Leave out `decay_correction=False`"),
        (DURATION, len(factors) < len(frames), "Give the factors of each frame"),
    ):
        if effect in held and is_conflict:
            raise InputError(
                f"{factors[0].files[0]}: it holds the {effect} already. {remedy}, or write it anew."
            )
    if not frames and (calibration or half_life):
        raise InputError(
            f"{path}: calibration and decay correction need the scan's duration, which its header does not state. "
            "Give it in seconds, such as `frames='600'`."
        )
    wants_decay, half_life = bool(half_life), checked_half_life(half_life, scan.half_life, path)
    to_activity, how = _calibration(
        path, scan, half_life, 1.0 if "calibration" in held else calibration, per_ml
    )
    is_rate = bool(len(frames) > 1 or to_activity)
    wants_decay = corrects_decay and (wants_decay or is_rate) and "decay" not in held
    if wants_decay and not half_life:
        log.warning("%s states no half-life, so decay is not corrected. Give it with `half_life`.", path)
    needs_duration = is_rate and len(factors) <= 1 and DURATION not in held
    scales = [
        (frame.duration if needs_duration else 1.0)
        * (_mean_decay(frame, half_life, scan.timing.scan_start) if wants_decay and half_life else 1.0)
        / (to_activity or 1.0)
        for frame in frames
    ]
    return Timeline(
        frames=frames,
        scales=tuple(scales or [1.0]),
        half_life=half_life,
        is_decay_corrected=bool(wants_decay and half_life) or "decay" in held,
        calibration=to_activity,
        calibrated_by="by the given factors" if "calibration" in held else how,
        is_rate=is_rate or DURATION in held,
        is_activity=bool(to_activity) and corrects_attenuation,
    )


def _calibration(
    path: Path, scan: Acquisition, half_life: float | None, given: float | Norm | None, per_ml: float | None
) -> tuple[float | None, str]:
    """The factor to Bq/ml, and words for its origin."""
    if isinstance(given, float | int):
        return given, f"with a factor of {given:g}"
    if given is None and per_ml is None:
        if scan.calibration_factor:
            log.info(
                "The header's calibration factor, %g, belongs to the projector of the program that wrote it, "
                "and is not used. For Bq/ml, give `calibration`.",
                scan.calibration_factor,
            )
        return None, ""
    nuclide = nuclide_of(half_life)
    is_headers = scan.branching_fraction and nuclide in (None, nuclide_of(scan.half_life))
    branching = scan.branching_fraction if is_headers else nuclide and nuclide.positron_fraction
    factor = given.calibration(branching or 1.0) if given else per_ml and per_ml / (branching or 1.0)
    if given and not factor:
        log.warning("%s states no quantification factor, so the image is not in Bq/ml.", given.files[0])
        return None, ""
    if not branching:
        refuse_unless_forced(
            "%s names no radionuclide, so each decay is taken to give a positron. Give `half_life`, which tells it.",
            path,
        )
    source = "the normalisation" if given else "the file's absolute efficiencies"
    how = f"with a factor of {factor:g} from {source}, for a branching fraction of {branching or 1:g}"
    if given and given.cross_calibration not in (None, 1):
        how += f", and without its cross-calibration factor of {given.cross_calibration:g}"
    return factor, how


def _mean_decay(frame: Frame, half_life: float, scan_start: float) -> float:
    """The frame's mean activity, as a share of that at the start of the scan."""
    if (end := frame.start - scan_start + frame.duration) > _MOST_HALF_LIVES * half_life:
        raise InputError(
            f"A half-life of {half_life:g} s leaves nothing at {end:g} s, where a frame ends. "
            "Give `half_life` and `frames` in seconds."
        )
    rate = math.log(2) / half_life
    return (
        math.exp(-rate * (frame.start - scan_start))
        * -math.expm1(-rate * frame.duration)
        / (rate * frame.duration)
    )


def nuclide_of(half_life: float | None) -> Nuclide | None:
    """The emitter that has this half-life in seconds, give or take its rounding."""
    known = (
        each for each in NUCLIDES if math.isclose(each.half_life, half_life or 0, rel_tol=_HALF_LIFE_ROUNDING)
    )
    return next(known, None)


def checked_half_life(given: float | None, stated: float | None, scan: Path) -> float | None:
    """`given` by the user, or else `stated` by the header. One that seems not to be in seconds is refused."""
    half_life, source = (given, "`half_life`") if given else (stated, f"The half-life in {scan}")
    if not half_life:
        return None
    for unit, seconds in _OTHER_UNITS.items():
        if not nuclide_of(half_life) and (meant := nuclide_of(half_life * seconds)):
            refuse_unless_forced(
                "%s is taken as %g seconds, but that is the half-life of %s in %s. If that was meant, the values "
                "are wrong: give it in seconds, as `half_life=%g`.",
                source, half_life, meant.name, unit, meant.half_life,
            )  # fmt: skip
            return half_life
    if stated and not math.isclose(half_life, stated, rel_tol=_HALF_LIFE_ROUNDING):
        log.warning(
            "`half_life` is %g s, but %s states a half-life of %g s. Check both.", half_life, scan, stated
        )
    return half_life


def frames_of(sinograms: Sequence[Sinogram], given: tuple[Frame, ...] | None) -> tuple[Frame, ...]:
    """The times of sinograms: as given, or else from their headers."""
    if given is not None:
        if len(given) != len(sinograms):
            raise InputError(
                f"`frames` gives {len(given)} time frames, but there are {len(sinograms)} sinograms. "
                "Give one frame for each: only list mode can be split."
            )
        return given
    frames = tuple(each.frame for each in sinograms if each.frame)
    if len(sinograms) == 1:
        return frames
    if len(frames) < len(sinograms):
        lacking = next(each.files[0] for each in sinograms if not each.frame)
        raise InputError(
            f"{lacking}: its header states no time frame. Give the times, such as `frames='6x10,4x60'`."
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


def with_time_zero(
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
        timing = _counted_from(start, listmode.timing) if listmode.counts_from_scan_start else listmode.timing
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
