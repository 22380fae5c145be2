"""Dates and times of day, which headers give in part, and anonymisers move or blank."""

import datetime
import re
from dataclasses import dataclass, replace

from mkrem_adapters.formats.exam import Timing

HOUR, DAY = 3600, 86_400
_ZONE_STEP = HOUR / 2
FIRST_REAL_DATE = datetime.date(1971, 1, 1)  # earlier ones stand for "unknown", as 1900 and 1970 do
_MOST_HALF_LIVES, _LONGEST_UPTAKE = 10, 30 * DAY
_WORKING_DAY, _SHORT_LIVED = 4 * HOUR, 3 * HOUR  # the least time since midnight; a half-life
_TIME = re.compile(r"(\d\d?):(\d\d?)(?::(\d\d?(?:\.\d*)?))?", re.ASCII)
_DATE = re.compile(r"(\d{4})[-:/.]?(\d\d?)[-:/.]?(\d\d?)(?!\d)", re.ASCII)


@dataclass(frozen=True)
class Moment:
    """Seconds after midnight, and the date if it is known."""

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
            if -(_MOST_HALF_LIVES * half_life if half_life else _LONGEST_UPTAKE) < dated < latest:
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
