"""Time in a PET scan: radioactive decay, the clock times of headers, and the positron emitters.

Headers give dates and times only in part, and anonymisers move or blank them. So a `Moment` may lack its date.
"""

import datetime
import logging
import math
import re
from dataclasses import dataclass, replace

import numpy as np

from mkrem_adapters.data import Frame, Timing, Volume
from mkrem_adapters.refusals import refuse_unless_forced
from mkrem_plugin.arrays import Array

log = logging.getLogger(__name__)

MOST_HALF_LIVES = 60  # beyond it a time or the half-life is in the wrong unit, and float32 overflows


def decay_factor(frame: Frame, reference: float, half_life: float) -> float:
    """What takes a frame's mean activity to that at the time `reference`. All are in seconds.

    With r = ln 2 / half_life, it is exp(r (start - reference)) r duration / (1 - exp(-r duration)).
    """
    spread = math.log(2) * frame.duration / half_life
    within = spread / -math.expm1(-spread) if spread > 0 else 1.0
    return 2 ** min(max((frame.start - reference) / half_life, -MOST_HALF_LIVES), MOST_HALF_LIVES) * within


def time_of_mean_activity(duration: float, half_life: float | None) -> float:
    """Seconds into a frame at which the activity equals its mean over the frame."""
    if not half_life:
        return duration / 2
    return half_life * math.log2(decay_factor(Frame(0, duration), 0, half_life))


def frame_at(volume: Volume, number: int, height: float) -> Frame:
    """When the slice at `height` mm along S of a frame was acquired."""
    beds = [bed for bed in volume.timing.beds if bed.frame == number]
    if not beds:
        return volume.frames[number]
    nearest = min(beds, key=lambda bed: max(bed.lowest - height, height - bed.highest))
    return Frame(nearest.start, nearest.duration)


def decay_factors(volume: Volume, reference: float, half_life: float) -> Array:
    """`decay_factor` of each frame, and of each bed position. It broadcasts against `[frame, i, j, k]`."""
    axis = int(np.abs(volume.affine[2, :3] / volume.voxel_size).argmax())
    count = volume.shape[axis] if volume.timing.beds else 1
    middle = volume.affine[2] @ [*((size - 1) / 2 for size in volume.shape), 1]
    heights = middle + (np.arange(count) - (count - 1) / 2) * volume.affine[2, axis]
    factors = [
        [decay_factor(frame_at(volume, number, height), reference, half_life) for height in heights]
        for number in range(len(volume.frames))
    ]
    return np.moveaxis(np.array(factors)[:, :, None, None], 1, axis + 1)


def as_one_bed(volume: Volume) -> Volume:
    """`volume` as if all its slices had been acquired during its frames, so that they may be mixed or moved."""
    if not volume.timing.beds:
        return volume
    level = replace(volume, timing=replace(volume.timing, beds=()))
    if volume.decay_correction != "NONE":
        return level
    if not (volume.frames and volume.half_life):
        return volume
    start = volume.frames[0].start
    factors = decay_factors(volume, start, volume.half_life) / decay_factors(level, start, volume.half_life)
    return replace(level, data=scaled(volume.data, factors))


def scaled(data: Array, factors: Array) -> Array:
    """One image or several frames, times factors that broadcast against `[frame, i, j, k]`."""
    return np.asarray(data * factors.astype(np.float32)).reshape(data.shape)


HOUR, DAY = 3600, 86_400
_ZONE_STEP = HOUR / 2
FIRST_REAL_DATE = datetime.date(1971, 1, 1)  # earlier ones stand for "unknown", as 1900 and 1970 do
_UPTAKE_HALF_LIVES, _LONGEST_UPTAKE = 10, 30 * DAY
_WORKING_DAY, _SHORT_LIVED = 4 * HOUR, 3 * HOUR  # the least time since midnight; a half-life
_TIME = re.compile(r"(\d\d?):(\d\d?)(?::(\d\d?(?:\.\d*)?))?", re.ASCII)
_DATE = re.compile(r"(\d{4})[-:/.]?(\d\d?)[-:/.]?(\d\d?)(?!\d)", re.ASCII)


@dataclass(frozen=True)
class Moment:
    """A time of day in seconds after midnight, and the date if it is known."""

    clock: float
    date: datetime.date | None = None

    @classmethod
    def of(cls, time: datetime.datetime) -> "Moment":
        midnight = time.replace(hour=0, minute=0, second=0, microsecond=0)
        return cls((time - midnight).total_seconds(), time.date())

    def after(self, seconds: float) -> "Moment":
        days, clock = divmod(round(self.clock + seconds, 6), DAY)
        try:
            return Moment(round(clock, 6), self.date and self.date + datetime.timedelta(days))
        except OverflowError:
            return Moment(round(clock, 6))

    def seconds_to(self, other: "Moment", *, half_life: float | None = None, latest: float = HOUR) -> float:
        """From this moment, a scan's start, to an injection or the like, at most `latest` seconds later.

        Long-lived tracers are imaged days later, so dates count if they leave any activity. Otherwise one was
        moved or is unknown: then the times of day decide, and midnight may lie between them.
        """
        seconds = other.clock - self.clock
        if self.date and other.date:
            dated = seconds + (other.date - self.date).days * DAY
            if -(_UPTAKE_HALF_LIVES * half_life if half_life else _LONGEST_UPTAKE) < dated < latest:
                return round(dated, 6)
        return round((seconds - latest) % DAY - DAY + latest, 6)

    def as_time_zero(self, *, injection: float | None = None) -> Timing:
        is_real = self.date and self.date >= FIRST_REAL_DATE
        return Timing(clock=self.clock, date=self.date if is_real else None, injection=injection)

    def time_text(self, separator: str = ":") -> str:
        """As 09:30:05, with a fraction only if there is one."""
        time = datetime.datetime.min + datetime.timedelta(seconds=self.clock)
        return f"{time:%H{separator}%M{separator}%S.%f}".removesuffix(".000000")


def is_unentered(
    may_be_midnight: bool, injection: float, dose: float | None, half_life: float | None
) -> bool:
    """Whether an injection, in seconds from the scan's start, is the midnight that a console writes by default."""
    is_short_lived = (half_life or 0) < _SHORT_LIVED
    return may_be_midnight and (not dose or (is_short_lived and injection < -_WORKING_DAY))


def zone_between(local: Moment, other: Moment, slack: float) -> float | None:
    """By how much the clock `local` is ahead, if both show one moment, give or take `slack` seconds, in two zones."""
    apart = (local.clock - other.clock + DAY / 2) % DAY - DAY / 2
    if local.date and other.date:  # a zone may be 14 hours ahead, but an anonymiser may have moved a date
        dated = local.clock - other.clock + (local.date - other.date).days * DAY
        apart = dated if abs(dated) < 15 * HOUR else apart
    zone = round(apart / _ZONE_STEP) * _ZONE_STEP
    return zone if abs(apart - zone) <= slack else None


def in_zone(timing: Timing, ahead: float | None) -> Timing:
    """The same moments on a clock that is `ahead` by so many seconds."""
    if not (ahead and (zero := time_zero(timing))):
        return timing
    moved = zero.after(ahead)
    return replace(timing, clock=moved.clock, date=moved.date)


def time_zero(timing: Timing) -> Moment | None:
    return None if timing.clock is None else Moment(timing.clock, timing.date)


def parse_clock(text: str) -> float | None:
    """Seconds after midnight, from a text that starts as 9:30 or 09:30:05.5."""
    if not (match := _TIME.match(text.strip())):
        return None
    hours, minutes, seconds = (float(part or 0) for part in match.groups())
    if half := re.search(r"\d\s*([ap])\.?m\b", text, re.IGNORECASE):
        hours = hours % 12 + 12 * (half[1].lower() == "p")
    return HOUR * hours + 60 * minutes + seconds if hours < 24 and minutes < 60 and seconds < 61 else None


def parse_date(text: str) -> datetime.date | None:
    """From a text that starts as 2020-01-31 or 2020:01:31."""
    try:
        return datetime.date(*map(int, match.groups())) if (match := _DATE.match(text.strip())) else None
    except ValueError:
        return None


@dataclass(frozen=True)
class Nuclide:
    """A positron emitter."""

    symbol: str
    mass: int
    element: str
    half_life: float  # s
    positron_fraction: float
    code: str  # in SNOMED CT, as DICOM's context group 4020 lists it

    @property
    def name(self) -> str:
        """As BIDS writes it: "F18"."""
        return f"{self.symbol}{self.mass}"


NUCLIDES = (
    Nuclide("F", 18, "Fluorine", 6586.2, 0.9686, "77004003"),
    Nuclide("C", 11, "Carbon", 1221.66, 0.9975, "40565003"),
    Nuclide("N", 13, "Nitrogen", 597.9, 0.9982, "21576001"),
    Nuclide("O", 15, "Oxygen", 122.24, 0.999, "129504001"),
    Nuclide("Ga", 68, "Gallium", 4062.6, 0.889, "35337001"),
    Nuclide("Rb", 82, "Rubidium", 75.45, 0.954, "79197006"),
    Nuclide("Cu", 64, "Copper", 45_724.0, 0.175, "3932008"),
    Nuclide("Zr", 89, "Zirconium", 282_280.0, 0.227, "702767007"),
    Nuclide("I", 124, "Iodine", 360_806.0, 0.227, "40937006"),
    Nuclide("Ge", 68, "Germanium", 23_410_000.0, 0.889, "53315004"),
    Nuclide("Na", 22, "Sodium", 82_110_000.0, 0.903, "71633006"),
)
_OTHER_UNITS = {"minutes": 60, "hours": 3600, "days": 86_400, "milliseconds": 1e-3}
ROUNDING = 0.025  # of a half-life, as tables and headers give it


def find_nuclide(name: str | None, *, code: str = "") -> Nuclide | None:
    """From a name such as "F-18", "18F" or "F^18^[^18^Fluorine]", or from its code."""
    parts = set(re.findall(r"[0-9]+|[a-z]+", (name or "").lower()))
    for nuclide in NUCLIDES:
        mass, words = {str(nuclide.mass)}, {nuclide.symbol.lower(), nuclide.element.lower()}
        if mass < parts <= mass | words or code == nuclide.code:
            return nuclide
    return None


def nuclide_of(half_life: float | None) -> Nuclide | None:
    """The emitter that has this half-life in seconds, give or take its rounding."""
    return next(
        (each for each in NUCLIDES if math.isclose(each.half_life, half_life or 0, rel_tol=ROUNDING)), None
    )


def nuclide_in_other_unit(half_life: float) -> tuple[Nuclide, str] | None:
    """The emitter and the unit that a half-life fits, if it fits none in seconds."""
    for unit, seconds in _OTHER_UNITS.items():
        if not nuclide_of(half_life) and (meant := nuclide_of(half_life * seconds)):
            return meant, unit
    return None


def nuclide_name(name: str | None) -> str | None:
    """BIDS's spelling of a nuclide that is known, and otherwise `name` itself."""
    nuclide = find_nuclide(name)
    return nuclide.name if nuclide else name or None


def checked_half_life(stated: float | None, name: str | None, source: object) -> float | None:
    """A header's half-life in seconds, or else that of the nuclide it names. Warnings begin with `source`."""
    nuclide = find_nuclide(name)
    if stated is None or stated <= 0:
        return nuclide.half_life if nuclide else None
    if nuclide is None or math.isclose(stated, nuclide.half_life, rel_tol=0.03):
        return stated
    for unit, seconds in _OTHER_UNITS.items():
        if math.isclose(stated * seconds, nuclide.half_life, rel_tol=0.03):
            log.warning(
                "%s gives the half-life of %s in %s: taking %g s.", source, name, unit, stated * seconds
            )
            return stated * seconds
    refuse_unless_forced(
        "%s gives a half-life of %g s, but names %s, which has %g s. Correct the one that is wrong.",
        *(source, stated, name, nuclide.half_life),
    )
    return stated
