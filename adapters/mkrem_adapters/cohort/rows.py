"""From the rows of a sheet to the options of each subject's reconstruction."""

import difflib
import glob
import logging
import os
import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import zip_longest
from pathlib import Path
from typing import Any

from mkrem_adapters.cohort.sheet import column_name, read_sheet
from mkrem_adapters.jobs.options import ReconstructOptions
from mkrem_adapters.jobs.parsing import parse_value
from mkrem_plugin.errors import InputError

log = logging.getLogger(__name__)

IMAGE, REPORT, PET_ONLY, CHECKPOINT = "image.nii.gz", "report.html", "pet_only.nii.gz", ".mkrem-checkpoint"
_KINDS = ReconstructOptions.kinds()
_CHOSEN_BY_BATCH = ("output", "report", "checkpoint", "threads", "quiet")
_NEGATIONS = {f"no_{name}": name for name, (kind, _) in _KINDS.items() if kind is bool}
_SAFE_ID = re.compile(r"\w([\w .+()-]{0,60}[\w)])?")
_RESERVED = re.compile(r"index\.(html|csv)|(con|prn|aux|nul|com\d|lpt\d)(\..*)?", re.IGNORECASE)


@dataclass(frozen=True)
class Row:
    """It has either `options`, or the `error` that says why not. `facts` are the cells of other columns."""

    id: str
    facts: Mapping[str, str]
    options: ReconstructOptions | None = None
    error: str = ""


def read_rows(path: Path, output: Path, defaults: Mapping[str, Any]) -> list[Row]:
    """A fault in the header is raised; one in a row stays with that row."""
    sheet, base = read_sheet(path), path.absolute().parent.resolve()
    roles = [_role(name, path) for name in sheet.header]
    rows, lines = [], dict[str, int]()
    for line, cells in sheet.rows.items():
        named = list(zip_longest(roles, sheet.header, cells, fillvalue=""))
        name = unicodedata.normalize("NFC", named[roles.index("id")][2])
        facts = {column: cell for role, column, cell in named if column and not role}
        try:
            _check_id(name, lines.setdefault(name.casefold(), line), line)
            if stray := [cell for _, _, cell in named[len(roles) :] if cell]:
                raise InputError(
                    f"the cell {stray[0][:60]!r} has no column. Put quotes around a cell with commas."
                )
            values = _values([(role, cell) for role, _, cell in named if cell], base, output / name)
            rows.append(Row(name, facts, ReconstructOptions.parse({**defaults, **values})))
        except InputError as error:
            rows.append(Row(name or f"(line {line})", facts, error=f"{path}, line {line}: {error}"))
    return rows


def _role(header: str, path: Path) -> str:
    """The option that a column gives, or "" for one that only describes the subject."""
    name, known = column_name(header), ["id", *_KINDS, *_NEGATIONS]
    unnumbered = re.sub(r"[_.]?\d+$", "", name)
    if name in _CHOSEN_BY_BATCH:
        log.warning("%s: the column %r is ignored: `mkrem batch` chooses that itself.", path, header)
        return "ignored"
    if name in known:
        return name
    if _KINDS.get(unnumbered, (str, False))[1]:
        return unnumbered
    # A misspelt correction would be left out of every image.
    if close := difflib.get_close_matches(name, set(known) - set(_CHOSEN_BY_BATCH), 1, cutoff=0.82):
        raise InputError(
            f"{path}: the column {header!r} is not an option, but is close to `{close[0]}`. "
            "Correct it, or give it a clearly different name."
        )
    if name:
        log.warning(
            "%s: the column %r is not an option of `mkrem reconstruct`, and is only copied to the index.",
            path,
            header,
        )
    return ""


def _check_id(name: str, first_line: int, line: int) -> None:
    if not _SAFE_ID.fullmatch(name) or _RESERVED.fullmatch(name):
        raise InputError(
            f"the id {name[:80]!r} cannot name a folder. Use up to 62 letters and digits, with - _ or . between them."
        )
    if first_line != line:
        raise InputError(f"the id {name!r} is taken by line {first_line}. Give each row its own.")


def _values(cells: list[tuple[str, str]], base: Path, folder: Path) -> dict[str, Any]:
    values: dict[str, Any] = {}
    for role, cell in cells:
        name = _NEGATIONS.get(role, role)
        if name not in _KINDS:
            continue
        kind, is_many = _KINDS[name]
        if is_many and kind is not float:
            parts = [part.strip() for part in cell.split("|") if part.strip()]
            values.setdefault(name, []).extend(
                [each for part in parts for each in _paths(part, base)] if kind is Path else parts
            )
        elif name in values:
            raise InputError(f"two columns give `{name}`. Leave one empty.")
        elif role in _NEGATIONS:
            values[name] = not parse_value(role, cell, bool)
        elif name == "pet_only_output":
            values[name] = folder / PET_ONLY if parse_value(name, cell, bool) else None
        elif kind is Path or (name == "frames" and os.path.isfile(base / cell)):  # noqa: PTH113
            values[name] = str(_path(cell, base))
        else:
            values[name] = (
                re.sub(r"^(\d+),(\d+)$", r"\1.\2", cell) if kind is float else cell
            )  # a decimal comma
    if not values.get("prompts"):
        raise InputError("the cell `prompts` is empty. Name the scan.")
    return values | {"output": folder / IMAGE, "report": folder / REPORT, "checkpoint": folder / CHECKPOINT}


def _paths(cell: str, base: Path) -> list[Path]:
    """A `*` stands for the files that it matches, by name."""
    path = _path(cell, base)
    matches = glob.glob(glob.escape(str(path)).replace("[*]", "*")) if "*" in cell else []  # noqa: PTH207
    return sorted(map(Path, matches)) or [path]


def _path(cell: str, base: Path) -> Path:
    path = base / parse_value("path", cell, Path)
    return path if os.path.lexists(path) or "\\" not in cell else base / cell.replace("\\", "/")
