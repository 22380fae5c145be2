"""Time frames as a user writes them."""

import os
import re
from fractions import Fraction
from itertools import pairwise
from pathlib import Path

from mkrem_adapters.formats.bids.fields import Fields
from mkrem_adapters.formats.limits import MAX_FRAMES, MAX_SIDECAR_BYTES
from mkrem_adapters.formats.listmode.frame_tables import Interval, read_table
from mkrem_adapters.formats.scan import blaming
from mkrem_adapters.formats.text import read_text, without_comment
from mkrem_adapters.formats.volume import Frame
from mkrem_plugin.errors import InputError

_SECONDS: dict[str, int | Fraction] = {"": 1, "s": 1, "sec": 1, "ms": Fraction(1, 1000), "min": 60, "h": 3600}
_NUMBER = r"(?:\d{1,9}(?:\.\d{0,20})?|\.\d{1,20})"
_TIME = rf"({_NUMBER})(ms|sec|s|min|h|)"
_DURATIONS = re.compile(rf"(?:(\d{{1,9}})[x*\N{{MULTIPLICATION SIGN}}])?{_TIME}", re.ASCII)
_INTERVAL = re.compile(rf"{_TIME}[-\N{{EN DASH}}]{_TIME}", re.ASCII)
_HELP = "Give durations such as '6x10,4x60,5min', intervals such as '0-30,60-90', or a .fdef, .tsv or BIDS .json file."
_ROUNDING = Fraction(1)  # s; files may give whole seconds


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
    text = read_text(path, limit=MAX_SIDECAR_BYTES)
    if text.lstrip().startswith("{"):
        return _joined(_from_sidecar(Fields.parse(text, path)))
    table = read_table(text, path.suffix.lower())
    return _from_definitions(text) if table is None else _joined(table)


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
    return Fraction(number) * _SECONDS[unit]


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
        if start < 0 or stop - start < _SECONDS["ms"]:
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
