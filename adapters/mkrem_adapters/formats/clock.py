"""Dates and times of day, which headers give in part, and anonymisers move or blank."""

import datetime
import re
from dataclasses import dataclass

from mkrem_adapters.formats.exam import Timing

HOUR, DAY = 3600, 86_400
FIRST_REAL_DATE = datetime.date(1971, 1, 1)  # earlier ones stand for "unknown", as 1900 and 1970 do
_MOST_HALF_LIVES, _LONGEST_UPTAKE = 10, 30 * DAY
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
