"""Time frames as a user gives them: as text, a table of times, STIR's definition file or a BIDS sidecar."""

import os
import re
from fractions import Fraction
from itertools import chain, pairwise
from pathlib import Path

import numpy as np

from mkrem_adapters.data import TIME_UNITS, Frame
from mkrem_adapters.formats.bids.sidecar import Fields
from mkrem_adapters.formats.tables import Numbers, Table, read_text, split_line, without_comment
from mkrem_adapters.refusals import MAX_FRAMES, blaming, refuse_unless_forced
from mkrem_plugin.errors import InputError

Interval = tuple[Fraction, Fraction]

_NUMBER = r"(?:\d{1,9}(?:\.\d{0,20})?|\.\d{1,20})"
_TIME = rf"({_NUMBER})(ms|sec|s|min|h|)"
_DURATIONS = re.compile(rf"(?:(\d{{1,9}})[x*\N{{MULTIPLICATION SIGN}}])?{_TIME}", re.ASCII)
_INTERVAL = re.compile(rf"{_TIME}[-\N{{EN DASH}}]{_TIME}", re.ASCII)
_HELP = "Give durations such as '6x10,4x60,5min', intervals such as '0-30,60-90', or a .fdef, .tsv or BIDS .json file."
_ROUNDING = Fraction(1)  # s; files may give whole seconds
_TABLES = (".tsv", ".csv")
_CELL_NUMBER = re.compile(r"(\d{1,9}(\.\d{0,20})?|\.\d{1,20})(e[+-]?\d\d?)?", re.ASCII | re.IGNORECASE)
_COLUMNS = {
    "start": ("start", "begin", "onset", "from"),
    "end": ("end", "stop", "to"),
    "duration": ("duration", "dur", "length", "len"),
    "middle": ("mid", "middle", "midpoint", "midtime", "centre", "center"),
}
_REMEDY = (
    "Name its columns in a first line, such as 'start duration' or 'start end'. "
    "If it holds STIR's counts and durations, let its name end in .fdef."
)


def parse_frames(spec: str | Path, *, within: Frame | None = None) -> tuple[Frame, ...]:
    """Frames from durations ("6x10,4x60,5min"), intervals ("0-30,60-90"), or both; seconds by default.

    A duration starts where the frame before it ends, or at 0. `spec` may also name a STIR frame definition
    file, a table of times, or a BIDS sidecar, whose frames then count from its ScanStart.
    At least one frame must meet the recorded time, `within`.

    Examples:
        >>> from mkrem_adapters.formats.listmode import parse_frames
        >>> [(frame.start, frame.duration) for frame in parse_frames("2x30,5min")]
        [(0.0, 30.0), (30.0, 30.0), (60.0, 300.0)]
    """
    if os.path.isfile(spec):  # noqa: PTH113 (unlike Path.is_file, it takes any text)
        with blaming(Path(spec)):
            intervals = _checked(_from_file(Path(spec)))
    else:
        intervals = _checked(_from_text(str(spec)))
    if within and not any(a < within.start + within.duration and b > within.start for a, b in intervals):
        raise InputError(
            f"the frames run from {float(intervals[0][0]):g} to {float(intervals[-1][1]):g} s, but miss the "
            f"recorded time, {within.start:g} to {within.start + within.duration:g} s. Give them in seconds."
        )
    return tuple(Frame(float(start), float(stop - start)) for start, stop in intervals)


def _from_text(text: str) -> list[Interval]:
    intervals: list[Interval] = []
    for item in re.split("[,;]", text.strip().lower().strip(",;")):
        if re.search(r"\d\s+\d", item):
            raise InputError(f"the frames {item[:60]!r} need commas between them. {_HELP}")
        plain = "".join(item.split())
        if match := _INTERVAL.fullmatch(plain):
            start, start_unit, stop, stop_unit = match.groups()
            intervals.append((_seconds(start, start_unit or stop_unit), _seconds(stop, stop_unit)))
        elif match := _DURATIONS.fullmatch(plain):
            start = intervals[-1][1] if intervals else Fraction(0)
            _extend(intervals, start, int(match[1] or 1), _seconds(match[2], match[3]))
        else:
            raise InputError(f"{item[:200]!r} is neither time frames nor a file of them. {_HELP}")
    return intervals


def _from_file(path: Path) -> list[Interval]:
    text, suffix = read_text(path), path.suffix.lower()
    if text.lstrip().startswith("{"):
        return _joined(_from_sidecar(Fields.parse(text, path)))
    if suffix != ".fdef" and (table := Table.read(path, lambda cells: bool(_headings(cells)), spaces=True)):
        return _joined(_by_headings(table))
    times = _without_headings(text, suffix)
    return _from_definitions(text) if times is None else _joined(times)


def _from_definitions(text: str) -> list[Interval]:
    intervals: list[Interval] = []
    start = Fraction(0)
    for number, line in enumerate(text.splitlines(), 1):
        if not (entry := without_comment(line).partition(";")[0].strip()):
            continue
        match = re.fullmatch(rf"(\d{{1,9}})\s+({_NUMBER})", entry, re.ASCII)
        if not match:
            raise InputError(f"line {number}, {entry[:60]!r}, is not a count and a duration. Correct it.")
        count, duration = int(match[1]), Fraction(match[2])
        if count:  # STIR skips the time of a line with a count of 0
            _extend(intervals, start, count, duration)
        start += max(count, 1) * duration
    return intervals


def _from_sidecar(fields: Fields) -> list[Interval]:
    """Its times count from TimeZero, often the injection, but a recording's count from its own start."""
    scan_start = fields.time("ScanStart") or 0.0
    starts = [round(Fraction(time - scan_start), 3) for time in fields.seconds("FrameTimesStart")]
    durations = [round(Fraction(time), 3) for time in fields.seconds("FrameDuration")]
    if not starts or len(starts) != len(durations):
        raise InputError(
            "it needs the lists 'FrameTimesStart' and 'FrameDuration', equally long. Correct it."
        )
    if min(starts) < 0 < scan_start:
        raise InputError(f"a frame starts before ScanStart, {scan_start:g} s. Let both count from TimeZero.")
    return [(start, start + duration) for start, duration in zip(starts, durations, strict=True)]


def _joined(intervals: list[Interval]) -> list[Interval]:
    """Frames whose times were rounded may overlap a little. Then the earlier one ends where the next starts."""
    joined = [
        (start, following if 0 < stop - following <= min(_ROUNDING, (stop - start) / 50) else stop)
        for (start, stop), (following, _) in pairwise(intervals)
    ]
    return joined + intervals[-1:]


def _seconds(number: str, unit: str) -> Fraction:
    return Fraction(number) * TIME_UNITS[unit]


def _extend(intervals: list[Interval], start: Fraction, count: int, duration: Fraction) -> None:
    if count == 0:
        raise InputError(f"a count of 0 frames gives nothing. {_HELP}")
    _require_few(len(intervals) + count)
    intervals += [(start + n * duration, start + (n + 1) * duration) for n in range(count)]


def _require_few(count: int) -> None:
    if count > MAX_FRAMES:
        raise InputError(f"{count:,} frames are more than the limit of {MAX_FRAMES:,}. Use longer frames.")


def _checked(intervals: list[Interval]) -> list[Interval]:
    _require_few(len(intervals))
    if not intervals:
        raise InputError(f"no frames are given. {_HELP}")
    for start, stop in intervals:
        if start < 0 or stop - start < TIME_UNITS["ms"]:
            raise InputError(
                f"a frame runs from {float(start):g} to {float(stop):g} s, but it must start at 0 or later "
                f"and last at least 1 ms. {_HELP}"
            )
    for (_, stop), (start, _) in pairwise(intervals):
        if start < stop:
            raise InputError(
                f"a frame starts at {float(start):g} s, before the one before it ends at {float(stop):g} s. "
                "Give frames in order, without overlap."
            )
    return intervals


def _headings(cells: list[str]) -> dict[str, tuple[int, str]]:
    """For each column of times, its place and its unit. Empty unless there are two."""
    is_comment = bool(cells) and cells[0].startswith(("#", ";"))
    cells = cells[1:] if cells and cells[0] in ("#", "%", ";") else cells
    columns: dict[str, tuple[int, str]] = {}
    for place, cell in enumerate(cells):
        words = [word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", cell)]
        if meaning := next((each for each, names in _COLUMNS.items() if set(words) & set(names)), None):
            columns.setdefault(meaning, (place, next((word for word in words if word in TIME_UNITS), "")))
    is_prose = is_comment and len(cells) > len(columns) + 1
    return columns if len(columns) > 1 and not is_prose else {}


def _by_headings(table: Table) -> list[Interval]:
    """From any two of a frame's start, end, duration and middle."""
    columns = _headings(table.header)
    places, units = zip(*columns.values(), strict=True)
    shared = next(filter(None, units), "")  # PMOD writes the values' unit in the heading of the end
    if TIME_UNITS[shared] != 1 and not all(units) and "duration" in columns:
        raise InputError(
            f"only some of its columns of times state their unit, {shared}. Add it to each heading."
        )
    seconds = [TIME_UNITS[unit or shared] for unit in units]
    times = dict(zip(columns, (table.numbers(places) * np.array(seconds, float)).T, strict=True))
    for meaning, values in times.items():
        if np.isnan(values).any():
            raise InputError(
                f"line {list(table.rows)[np.isnan(values).argmax()]} has no {meaning}. Fill it in."
            )
    if "duration" in times:
        duration = times["duration"]
    elif "start" in times and "end" in times:
        duration = times["end"] - times["start"]
    else:
        duration = 2 * abs(times["middle"] - times["start" if "start" in times else "end"])
    known = next(each for each in ("start", "middle", "end") if each in times)
    start = times[known] - {"start": 0, "middle": 0.5, "end": 1}[known] * duration
    return [
        (round(Fraction(a), 3), round(Fraction(b), 3)) for a, b in zip(start, start + duration, strict=True)
    ]


def _without_headings(text: str, suffix: str) -> list[Interval] | None:
    """The frames of two columns of seconds, if just one meaning makes sense. `None` for STIR's counts and durations."""
    lines = [
        without_comment(line).strip(",; \t")
        for line in text.splitlines()
        if not line.lstrip().startswith(";")
    ]
    separator = next((mark for mark in "\t;," if mark in "".join(lines)), " ")
    rows = list(filter(None, (split_line(line, separator.replace("\t", " ")) for line in lines)))
    style = Numbers(chain(*rows), separator)
    cells = [list(map(style.plain, row)) for row in rows]
    pairs = [
        (Fraction(row[0]), Fraction(row[1]))
        for row in cells
        if len(row) == 2 and all(map(_CELL_NUMBER.fullmatch, row))
    ]
    are_pairs = bool(pairs) and len(pairs) == len(rows)
    readings = _readings(pairs) if are_pairs else []
    gapless = [reading for reading in readings if _is_gapless(reading)]
    if suffix == ".fdef":
        if len(pairs) > 2 and gapless:
            refuse_unless_forced(
                "The .fdef file is read as counts and durations, but looks like a table of times. If so, name it .tsv."
            )
        return None
    if suffix not in _TABLES and not (are_pairs and _may_be_times(pairs, readings)):
        return None
    is_certain = suffix in _TABLES or (pairs[0][0] == 0 and len(pairs) != 2 and gapless)
    if is_certain and len(fitting := gapless or readings) == 1:
        return fitting[0]
    raise InputError(f"what its columns mean is not clear. {_REMEDY}")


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
