"""A head's poses as a table.

A row takes the point `p` of the reference pose to `Rz Ry Rx p + trans`. Axes are RAS, lengths are in mm, and angles
are right-handed, in radians. A pose holds from its `onset`, in seconds, until the next.

The confounds of fMRIPrep and PETPrep have the same columns, but take a frame back to the reference, along FSL's axes
and about a centre that they do not state.

The ITK transform file that a registration leaves beside an image.
"""

import csv
import logging
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mkrem_adapters.data import RAS_TO_LPS, spans_space
from mkrem_adapters.formats.limits import MAX_SIDECAR_BYTES
from mkrem_adapters.formats.raw.scan import blaming
from mkrem_adapters.formats.tables import Numbers, is_comment, read_text, write_table
from mkrem_plugin.arrays import Array
from mkrem_plugin.errors import InputError

log = logging.getLogger(__name__)

MAX_MOTION_BYTES = 2**25
PARAMETERS = ("trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z")
HEAD_RADIUS = 50.0  # mm, at which framewise displacement takes the rotations
_ONSETS = ("onset", "start", "time", "frame_start", "start_time", "frametimesstart")
_UNITS = re.compile(r"[\s_]*[(\[](s|mm|rad|radians)[)\]]$")
_CONFOUNDS = {"global_signal", "white_matter", "csf", "dvars", "std_dvars", "rmsd", "max_tot", "median_tot"}
_MISSING = ("", "n/a", "na", "nan")
_FARTHEST, _WIDEST_TURN = 200.0, math.radians(45)


class MotionTable(NamedTuple):
    """`parameters` is `[row, 6]`, in the order of `PARAMETERS`. `onsets` is `None` if the table has no times."""

    onsets: Array | None
    parameters: Array


def write_motion_table(path: Path, times: Array, parameters: Array) -> None:
    """`times` has each row's onset, and the end of the last."""
    steps = np.abs(np.diff(parameters, axis=0)) @ np.repeat([1, HEAD_RADIUS], 3)
    columns = {
        "onset": times[:-1],
        "duration": np.diff(times),
        **dict(zip(PARAMETERS, parameters.round(9).T, strict=True)),
        "framewise_displacement": [None, *steps],
    }
    write_table(path, [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)])


def read_motion_table(path: Path) -> MotionTable:
    """Other columns are ignored. A timed row without values, as where a tracker lost sight, is left out."""
    with blaming(path):
        if not path.is_file():
            raise InputError("there is no such file. Give `auto`, `off`, or a table of the head's moves.")
        lines = re.split(r"\r\n?|\n", read_text(path, limit=MAX_MOTION_BYTES).replace("\ufeff", ""))
        names, rows = _rows(lines)
        onset = next((name for name in _ONSETS if name in names), None)
        if not onset and ("desc-confounds" in path.name or _CONFOUNDS.intersection(names)):
            raise InputError(
                "this table holds the confounds of PETPrep or fMRIPrep, whose axes, signs and centre are not "
                "mkrem's. Use --motion auto, or give the image that they aligned with --motion off."
            )
        wanted = [*PARAMETERS, *filter(None, [onset])]
        if twice := next((name for name in wanted if names.count(name) > 1), None):
            raise InputError(f"it has two columns named {twice}. Keep one of them.")
        places = [names.index(name) for name in wanted]
        style = Numbers(cells[place] for _, cells in rows for place in places)
        numbered = [
            (line, [_number(cells[place], names[place], line, style) for place in places])
            for line, cells in rows
        ]
        numbers = np.array([line for line, _ in numbered], int)
        values = np.array([row for _, row in numbered]).reshape(-1, len(wanted))
        is_blank = np.isnan(values).any(axis=1)
        if is_blank.all():
            raise InputError("it has no row with all its values. Check the program that wrote it.")
        if is_blank.any() and not onset:
            raise InputError(f"line {numbers[is_blank][0]} lacks a value. Fill it in.")
        if is_blank.any():
            log.warning("%s: %d rows lack a value, so the pose before them goes on.", path, is_blank.sum())
        values, numbers = values[~is_blank], numbers[~is_blank]
        _check(values, numbers)
    return MotionTable(values[:, 6] if onset else None, values[:, :6])


def _rows(lines: list[str]) -> tuple[list[str], list[tuple[int, list[str]]]]:
    """The header's names, and the rows by their line. Whatever is above the header is a title."""
    for at, line in enumerate(lines):
        for separator in "\t,; " if "trans" in line.lower() else "":
            header = _cells(line, separator, at + 1)
            names = [re.sub(r"[\s_.-]+", "_", _UNITS.sub("", cell.lower())).strip("_#") for cell in header]
            if set(PARAMETERS) <= set(names):
                return names, list(_body(lines, at + 1, separator, header))
    raise InputError(
        f"no row names the columns {', '.join(PARAMETERS)}. Add such a header, and `onset` in seconds."
    )


def _body(
    lines: list[str], skipped: int, separator: str, header: list[str]
) -> Iterator[tuple[int, list[str]]]:
    for number, line in enumerate(lines[skipped:], skipped + 1):
        cells = _cells(line, separator, number)
        if not any(cells) or cells == header or is_comment(line.lstrip('" ')):
            continue
        if any(cells[len(header) :]):
            raise InputError(f"line {number} has more cells than the header. Check its separators.")
        yield number, cells + [""] * (len(header) - len(cells))


def _cells(line: str, separator: str, number: int) -> list[str]:
    if separator == " " or '"' not in line:
        return [cell.strip() for cell in line.split(separator.strip(" ") or None)]
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]
    except csv.Error as error:
        raise InputError(f"line {number} is no row of a table ({error}). Check its quotes.") from error


def _number(cell: str, name: str, line: int, style: Numbers) -> float:
    try:
        value = (
            math.nan if cell.lower() in _MISSING else float(style.plain(cell.replace("\N{MINUS SIGN}", "-")))
        )
    except InputError as error:
        raise InputError(f"line {line}: {error}") from error
    except ValueError:
        value = math.inf
    if math.isinf(value):
        raise InputError(f"line {line}: {name} is {cell[:40]!r}, which is no number. Mend the table.")
    return value


def _check(values: Array, lines: Array) -> None:
    faults = {
        "turns the head by over 45 degrees. Give rot_x to rot_z in radians": np.abs(values[:, 3:6])
        > _WIDEST_TURN,
        f"shifts the head by over {_FARTHEST:g} mm. Give the moves from a pose in the scan, in mm": (
            np.abs(values[:, :3]) > _FARTHEST
        ),
        "starts no later than the row before it. Sort the rows by time": (
            np.diff(values[:, 6:], axis=0, prepend=-np.inf) <= 0
        ),
    }
    for fault, is_faulty in faults.items():
        if is_faulty.any():
            raise InputError(f"line {lines[is_faulty.any(axis=1)][0]} {fault}.")


def read_transform(path: Path) -> Array:
    """From the guide's RAS coordinates to the PET's. The file takes the PET's LPS points to the guide's."""
    with blaming(path):
        fields = dict(re.findall(r"^(\w+):(.*)$", read_text(path, limit=MAX_SIDECAR_BYTES), re.MULTILINE))
        to_guide = np.eye(4)
        try:
            parameters, centre = (
                np.array(fields[key].split(), float) for key in ("Parameters", "FixedParameters")
            )
            to_guide[:3, :3] = parameters[:9].reshape(3, 3)
            to_guide[:3, 3] = parameters[9:] + centre - to_guide[:3, :3] @ centre
        except (KeyError, ValueError):
            to_guide[:] = np.nan
        if not spans_space(to_guide):
            raise InputError(
                "this is not an affine transform in ITK's text format. Run the registration again."
            )
    return np.asarray(RAS_TO_LPS @ np.linalg.inv(to_guide) @ RAS_TO_LPS)
