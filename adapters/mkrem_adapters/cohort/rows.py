"""A cohort's sheet: a table with a row for each subject, whose columns are named as the options of a job.

Each row becomes the options of `reconstruct` or `enhance`. Other columns are facts, which are copied to the results.
"""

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

from mkrem_adapters.formats.tables import (
    UNCALCULATED,
    Numbers,
    Table,
)
from mkrem_adapters.options.declaration import TerminalOptions, parse_value, plain_name
from mkrem_adapters.options.guided import EnhanceOptions, GuidedOptions
from mkrem_adapters.options.reconstruct import ReconstructOptions
from mkrem_adapters.options.regions import NEED_REGIONS, QuantificationOptions
from mkrem_adapters.refusals import refuse_unless_forced
from mkrem_adapters.runs.inputs import natural_key
from mkrem_adapters.runs.results import COHORT_IMAGE
from mkrem_plugin.errors import InputError

log = logging.getLogger(__name__)

MAX_SUBJECTS = 10_000
_OUTPUTS = {"output": COHORT_IMAGE, "report": "report.html", "checkpoint": ".mkrem-checkpoint"}
_ASKED_WITH_YES = {
    "pet_only_output": "pet_only.nii.gz",
    "findings_output": "image_findings.tsv",
    "curves_output": "image_tacs.tsv",
    "motion_output": "motion.tsv",
    "scatter_output": "scatter.hs",
}
_OPTIONS = {**EnhanceOptions.declared(), **ReconstructOptions.declared()}
_CHOSEN_BY_BATCH = (
    *_OUTPUTS,
    "regions_output",
    "fits_output",
    "maps_output",
    "uncertainty_output",
    *TerminalOptions.declared(),
)
# A study's own columns are often named nearly as these, such as `label`, and their loss would be seen.
_OFTEN_RESEMBLED = ("pet", "series", "uncertainty", *QuantificationOptions.declared())
# Without one of these, the header's or the command line's value would be used unseen.
_REPLACE_A_VALUE = (
    "body_weight",
    "injected_dose",
    "uptake_time",
    "labels_mr",
    "reference",
    "window",
    "k2_prime",
)
# As R, pandas, BIDS, SQL and Excel write a missing value.
_MISSING = ("na", "n/a", "#n/a", "<na>", "nan", "null", "none")
_NEGATIONS = {f"no_{name}": name for name, each in _OPTIONS.items() if each.kind is bool}
_SAFE_ID = re.compile(r"\w([\w .+()-]{0,60}[\w)])?")
_RESERVED = re.compile(
    r"index\.(html|csv)|(regions|findings|fits)\.tsv|(con|prn|aux|nul|com\d|lpt\d)(\..*)?", re.IGNORECASE
)


@dataclass(frozen=True)
class Row:
    """One subject's job: its `options`, or the `error` that says why it has none.

    `facts` are the cells of the other columns. `tables` are an earlier run's, by the group's table that they join.
    """

    id: str
    facts: Mapping[str, str]
    options: GuidedOptions | None = None
    error: str = ""
    job: type[GuidedOptions] = ReconstructOptions
    tables: Mapping[str, Path] | None = None


def read_rows(path: Path, output: Path, defaults: Mapping[str, Any]) -> list[Row]:
    """The jobs of a sheet. A fault in the header is raised; one in a row stays with that row."""
    sheet, base = _read_sheet(path), path.absolute().parent.resolve()
    roles = [_role(name, path) for name in sheet.header]
    numeric = {name for name, each in _OPTIONS.items() if each.kind is float}
    by_role = (each for cells in sheet.rows.values() for each in zip(roles, cells, strict=False))
    numbers = Numbers((cell for role, cell in by_role if role in numeric), sheet.separator)
    rows, lines = [], dict[str, int]()
    for line, cells in sheet.rows.items():
        named = list(zip_longest(roles, sheet.header, cells, fillvalue=""))
        name = unicodedata.normalize("NFC", named[roles.index("id")][2])
        filled = [(role, cell) for role, _, cell in named if not _is_missing(cell, base)]
        job = _job({role for role, _ in filled}, roles)
        # Beside prompts, a column such as `PET` only describes the subject.
        describing = {"", *(EnhanceOptions.declared().keys() - job.declared().keys())}
        facts = {column: cell for role, column, cell in named if column and role in describing}
        try:
            _check_id(name, lines.setdefault(name.casefold(), line), line)
            if stray := [cell for _, _, cell in named[len(roles) :] if cell]:
                raise InputError(
                    f"the cell {stray[0][:60]!r} has no column. Put quotes around a cell with commas."
                )
            values = _values(
                [each for each in filled if each[0] not in describing], base, output / name, numbers
            )
            rows.append(Row(name, facts, _options(job, values, defaults, output / name), job=job))
        except InputError as error:
            rows.append(Row(name or f"(line {line})", facts, error=f"{path}, line {line}: {error}", job=job))
    return rows


def _read_sheet(path: Path) -> Table:
    def is_header(cells: list[str]) -> bool:
        names = set(map(plain_name, cells))
        return "id" in names and not names.isdisjoint(("prompts", "pet"))

    if not (sheet := Table.read(path, is_header, comments=False)):
        raise InputError(
            f"{path}: no row names the columns `id`, and `prompts` or `pet`. Add a header such as: id,prompts,guide"
        )
    if not 0 < len(sheet.rows) <= MAX_SUBJECTS:
        raise InputError(
            f"{path}: it lists {len(sheet.rows):,} subjects, but must list from 1 to {MAX_SUBJECTS:,}."
        )
    return sheet


def _is_missing(cell: str, base: Path) -> bool:
    return not cell or (cell.lower() in _MISSING and not os.path.lexists(base / cell))


def _job(filled: set[str], roles: list[str]) -> type[GuidedOptions]:
    is_enhanced = "prompts" not in roles or ("pet" in filled and "prompts" not in filled)
    return EnhanceOptions if is_enhanced else ReconstructOptions


def _options(
    job: type[GuidedOptions], values: dict[str, Any], defaults: Mapping[str, Any], folder: Path
) -> GuidedOptions:
    declared, scan = job.declared(), "pet" if job is EnhanceOptions else "prompts"
    if not values.get(scan):
        raise InputError(f"the cell `{scan}` is empty. Name the scan.")
    if foreign := [name for name in values if name not in declared]:
        raise InputError(
            f"`{foreign[0]}` is for raw data, but this row has a finished image. Empty that cell."
        )
    common = {**defaults, **{name: folder / file for name, file in _OUTPUTS.items()}}
    values = {name: value for name, value in common.items() if name in declared} | values
    if not any(
        map(values.get, ("labels", "atlas", "mask"))
    ):  # a subject with no regions still gets its image
        values = without_regions(values)
    options = job.parse(values)
    moves = folder / _ASKED_WITH_YES["motion_output"]
    return options.over({"motion_output": moves}) if options.corrects_motion else options


def without_regions(values: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in values.items() if name not in NEED_REGIONS}


def _role(header: str, path: Path) -> str:
    """The option that a column gives, or "" for one that only describes the subject."""
    name, known = plain_name(header), ["id", *_OPTIONS, *_NEGATIONS]
    unnumbered = re.sub(r"[_.]?\d+$", "", name)
    if name in _CHOSEN_BY_BATCH:
        log.warning("%s: the column %r is ignored: `mkrem batch` chooses that itself.", path, header)
        return "ignored"
    if name in known:
        return name
    if unnumbered in _OPTIONS and _OPTIONS[unnumbered].is_many:
        return unnumbered
    close = difflib.get_close_matches(name, set(known) - set(_CHOSEN_BY_BATCH), 1, cutoff=0.82)
    # A misspelt correction would be left out of every image.
    if close and _NEGATIONS.get(close[0], close[0]) not in _OFTEN_RESEMBLED:
        raise InputError(
            f"{path}: the column {header!r} is not an option, but is close to `{close[0]}`. "
            "Correct it, or give it a clearly different name."
        )
    if close and close[0] in _REPLACE_A_VALUE:
        refuse_unless_forced(
            "%s: the column %r is not used, but is close to `%s`. Correct it, or give it a clearly different name.",
            *(path, header, close[0]),
        )
    elif name:
        hint = f" Did you mean `{close[0]}`?" if close else ""
        log.warning(
            "%s: the column %r is not an option, and is only copied to the results.%s", path, header, hint
        )
    return ""


def _check_id(name: str, first_line: int, line: int) -> None:
    if not _SAFE_ID.fullmatch(name) or _RESERVED.fullmatch(name):
        raise InputError(
            f"the id {name[:80]!r} cannot name a folder. Use up to 62 letters and digits, with - _ or . between them."
        )
    if first_line != line:
        raise InputError(f"the id {name!r} is taken by line {first_line}. Give each row its own.")


def _values(cells: list[tuple[str, str]], base: Path, folder: Path, numbers: Numbers) -> dict[str, Any]:
    values: dict[str, Any] = {}
    for role, cell in cells:
        name = _NEGATIONS.get(role, role)
        if name not in _OPTIONS:
            continue
        if cell == UNCALCULATED:
            raise InputError(f"`{role}` is a formula with no value. Open the workbook, and save it again.")
        kind = _OPTIONS[name].kind
        if _OPTIONS[name].is_repeatable:
            parts = [part.strip() for part in cell.split("|") if part.strip()]
            values.setdefault(name, []).extend(
                [each for part in parts for each in _paths(part, base)] if kind is Path else parts
            )
        elif name in values:
            raise InputError(f"two columns give `{name}`. Leave one empty.")
        elif role in _NEGATIONS:
            values[name] = not parse_value(role, cell, bool)
        elif name in _ASKED_WITH_YES:
            values[name] = folder / _ASKED_WITH_YES[name] if parse_value(name, cell, bool) else None
        elif kind is Path or (_OPTIONS[name].option.may_be_file and os.path.isfile(base / cell)):  # noqa: PTH113
            values[name] = str(_path(cell, base))
        else:
            values[name] = numbers.plain(cell) if kind in (int, float) else cell
    return values


def _paths(cell: str, base: Path) -> list[Path]:
    """A `*` stands for the files that it matches, with numbers in their order."""
    path = _path(cell, base)
    matches = glob.glob(glob.escape(str(path)).replace("[*]", "*")) if "*" in cell else []  # noqa: PTH207
    return sorted(map(Path, matches), key=natural_key) or [path]


def _path(cell: str, base: Path) -> Path:
    path = base / parse_value("A cell", cell, Path)
    return path if os.path.lexists(path) or "\\" not in cell else base / cell.replace("\\", "/")
