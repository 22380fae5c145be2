"""Rigid moves in files: a table of a head's poses, and the ITK transform of a registration.

A row of the table takes the point `p` of the reference pose to `Rz Ry Rx p + trans`. Axes are RAS, lengths are in mm,
and angles are right-handed, in radians. A pose holds from its `onset`, in seconds, until the next.

The confounds of fMRIPrep and PETPrep have the same columns, but take a frame back to the reference, along FSL's axes
and about a centre that they do not state. They are refused.
"""

import logging
import math
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mkrem_adapters.data import RAS_TO_LPS, spans_space
from mkrem_adapters.formats.tables import Table, read_text, write_table
from mkrem_adapters.refusals import blaming
from mkrem_plugin.arrays import Array
from mkrem_plugin.errors import InputError

log = logging.getLogger(__name__)

PARAMETERS = ("trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z")
HEAD_RADIUS = 50.0  # mm, at which framewise displacement takes the rotations
_ONSETS = ("onset", "start", "time", "frame_start", "start_time", "frametimesstart")
_UNITS = re.compile(r"[\s_]*[(\[](s|mm|rad|radians)[)\]]$")
_CONFOUNDS = {"global_signal", "white_matter", "csf", "dvars", "std_dvars", "rmsd", "max_tot", "median_tot"}
_MAX_SHIFT, _MAX_ROTATION = 200.0, math.radians(45)


class MotionTable(NamedTuple):
    """A head's poses `[row, 6]`, in the order of `PARAMETERS`, and their `onsets` if the table has times."""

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
        table = Table.read(path, lambda cells: set(PARAMETERS) <= set(map(_name, cells)), spaces=True)
        if not table:
            raise InputError(
                f"no row names the columns {', '.join(PARAMETERS)}. Add such a header, and `onset` in seconds."
            )
        names = list(map(_name, table.header))
        onset = next((name for name in _ONSETS if name in names), None)
        if not onset and ("desc-confounds" in path.name or _CONFOUNDS.intersection(names)):
            raise InputError(
                "this table holds the confounds of PETPrep or fMRIPrep, whose axes, signs and centre are not "
                "mkrem's. Use --motion auto, or give the image that they aligned with --motion off."
            )
        wanted = [*PARAMETERS, *filter(None, [onset])]
        if twice := next((name for name in wanted if names.count(name) > 1), None):
            raise InputError(f"it has two columns named {twice}. Keep one of them.")
        values, lines = table.numbers([names.index(name) for name in wanted]), np.array(list(table.rows))
        is_blank = np.isnan(values).any(axis=1)
        if is_blank.all():
            raise InputError("it has no row with all its values. Check the program that wrote it.")
        if is_blank.any() and not onset:
            raise InputError(f"line {lines[is_blank][0]} lacks a value. Fill it in.")
        if is_blank.any():
            log.warning("%s: %d rows lack a value, so the pose before them goes on.", path, is_blank.sum())
        values, lines = values[~is_blank], lines[~is_blank]
        _check(values, lines)
    return MotionTable(values[:, 6] if onset else None, values[:, :6])


def _name(heading: str) -> str:
    return re.sub(r"[\s_.-]+", "_", _UNITS.sub("", heading.lower())).strip("_#")


def _check(values: Array, lines: Array) -> None:
    faults = {
        "turns the head by over 45 degrees. Give rot_x to rot_z in radians": np.abs(values[:, 3:6])
        > _MAX_ROTATION,
        f"shifts the head by over {_MAX_SHIFT:g} mm. Give the moves from a pose in the scan, in mm": (
            np.abs(values[:, :3]) > _MAX_SHIFT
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
        fields = dict(re.findall(r"^(\w+):(.*)$", read_text(path), re.MULTILINE))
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
