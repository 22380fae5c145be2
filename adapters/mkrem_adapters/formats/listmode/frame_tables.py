"""Tables of frame times, and how they are told from STIR's lines of a count and a duration."""

import csv
import re
from fractions import Fraction
from itertools import pairwise

from mkrem_adapters.formats.doubts import doubt
from mkrem_adapters.formats.text import Numbers, is_comment, without_comment
from mkrem_plugin.errors import InputError

Interval = tuple[Fraction, Fraction]

_TABLES = (".tsv", ".csv")
_NUMBER = re.compile(r"(\d{1,9}(\.\d{0,20})?|\.\d{1,20})(e[+-]?\d\d?)?", re.ASCII | re.IGNORECASE)
_COLUMNS = {
    "start": ("start", "begin", "onset", "from"),
    "end": ("end", "stop", "to"),
    "duration": ("duration", "dur", "length", "len"),
    "middle": ("mid", "middle", "midpoint", "midtime", "centre", "center"),
}
_SECONDS: dict[str, Fraction | int] = {
    "ms": Fraction(1, 1000),
    "msec": Fraction(1, 1000),
    "min": 60,
    "mins": 60,
    "minutes": 60,
    "h": 3600,
}
_REMEDY = (
    "Name its columns in a first line, such as 'start duration' or 'start end'. "
    "If it holds STIR's counts and durations, let its name end in .fdef."
)


def read_table(text: str, suffix: str) -> list[Interval] | None:
    """The frames of a table, in seconds unless a heading gives a unit. None for STIR's counts and durations.

    A table without headings is read only if just one meaning of its two columns makes sense.
    """
    lines = [line for line in map(str.strip, text.splitlines()) if line.strip(',;\t "')]
    numbers = Numbers(
        (cell for line in lines for cell in _cells(line)), ";" if ";" in "".join(lines[-1:]) else ","
    )
    for place, line in enumerate(lines[:20]):
        if suffix != ".fdef" and (columns := _headings(line)):
            return _by_headings(columns, lines[place + 1 :], numbers)
    rows = [
        _numbers(without_comment(line), numbers) for line in lines if line[0] != ";" and not is_comment(line)
    ]
    pairs = [(row[0], row[1]) for row in rows if len(row) == 2 and row[0] is not None and row[1] is not None]
    are_pairs = bool(pairs) and len(pairs) == len(rows)
    readings = _readings(pairs) if are_pairs else []
    if suffix == ".fdef":
        if len(pairs) > 2 and any(map(_is_gapless, readings)):
            doubt(
                "The .fdef file is read as counts and durations, but looks like a table of times. If so, name it .tsv."
            )
        return None
    if suffix not in _TABLES and not (are_pairs and _may_be_times(pairs, readings)):
        return None
    gapless = [reading for reading in readings if _is_gapless(reading)]
    is_certain = suffix in _TABLES or (pairs[0][0] == 0 and len(pairs) != 2 and gapless)
    if is_certain and len(fitting := gapless or readings) == 1:
        return fitting[0]
    raise InputError(f"what its columns mean is not clear. {_REMEDY}")


def _cells(line: str) -> list[str]:
    separator = next((mark for mark in "\t;," if mark in line), None)
    cells = (
        next(csv.reader([line], delimiter=separator, skipinitialspace=True)) if separator else line.split()
    )
    return [cell.strip(" \"'\xa0") for cell in cells]


def _numbers(line: str, numbers: Numbers) -> list[Fraction | None]:
    cells = map(numbers.plain, _cells(line.strip().strip(",;")))
    return [Fraction(cell) if _NUMBER.fullmatch(cell) else None for cell in cells]


def _headings(line: str) -> dict[str, tuple[int, Fraction | int]]:
    """For each column of times, its place and the seconds in its unit. Empty unless there are two."""
    columns: dict[str, tuple[int, Fraction | int]] = {}
    for place, cell in enumerate(_cells(re.sub(r" +(?=[(\[])", "", line.lstrip("#% ")))):
        words = [word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", cell)]
        for meaning, names in _COLUMNS.items():
            if any(word in names for word in words):
                units = [_SECONDS[word] for word in words if word in _SECONDS]
                columns.setdefault(meaning, (place, units[0] if units else 1))
                break
    is_prose = line[0] in "#;" and len(_cells(line.lstrip("#; "))) > len(columns) + 1
    return columns if len(columns) > 1 and not is_prose else {}


def _by_headings(
    columns: dict[str, tuple[int, Fraction | int]], lines: list[str], numbers: Numbers
) -> list[Interval]:
    intervals = []
    for line in (line for line in lines if not is_comment(line)):
        cells, times = _cells(line), {}
        for meaning, (place, seconds) in columns.items():
            if place >= len(cells) or not _NUMBER.fullmatch(cell := numbers.plain(cells[place])):
                raise InputError(f"the row {line[:60]!r} has no number for its {meaning}. Correct it.")
            times[meaning] = Fraction(cell) * seconds
        start, stop = _interval(times)
        intervals.append((round(start, 3), round(stop, 3)))
    return intervals


def _interval(times: dict[str, Fraction]) -> Interval:
    """From any two of a frame's start, end, duration and middle."""
    start, end, duration, middle = (times.get(meaning) for meaning in _COLUMNS)
    if duration is None:
        edge = times["end" if start is None else "start"]
        duration = end - start if start is not None and end is not None else 2 * abs(times["middle"] - edge)
    if start is None:
        start = times["end"] - duration if middle is None else middle - duration / 2
    return start, start + duration


def _readings(pairs: list[tuple[Fraction, Fraction]]) -> list[list[Interval]]:
    """The frames if the columns are start and end, or start and duration, as far as they follow one another."""
    readings = [list(pairs), [(start, start + duration) for start, duration in pairs]]
    return [each for place, each in enumerate(readings) if _is_ordered(each) and each not in readings[:place]]


def _is_ordered(intervals: list[Interval]) -> bool:
    return all(start < stop for start, stop in intervals) and all(
        a[1] <= b[0] for a, b in pairwise(intervals)
    )


def _is_gapless(intervals: list[Interval]) -> bool:
    return all(before[1] == after[0] for before, after in pairwise(intervals))


def _may_be_times(pairs: list[tuple[Fraction, Fraction]], readings: list[list[Interval]]) -> bool:
    firsts = [first for first, _ in pairs]
    if len(pairs) == 1:
        return firsts[0] == 0 or firsts[0] >= 10  # '1 600' is how STIR gives one frame
    are_middles = _is_ordered([(middle - duration / 2, middle + duration / 2) for middle, duration in pairs])
    are_numbered = len(pairs) > 3 and firsts == list(range(int(firsts[0]), int(firsts[0]) + len(pairs)))
    rises_from_zero = len(pairs) > 2 and firsts[0] == 0 and all(a < b for a, b in pairwise(firsts))
    return bool(readings or are_middles or are_numbered or rises_from_zero)
