"""What a BIDS data set's tables say of its scans: the patient's weight, and the date."""

import datetime
import json
import logging
import math
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path, PureWindowsPath

from mkrem_adapters.formats.bids.fields import Fields
from mkrem_adapters.formats.bids.inheritance import name_parts
from mkrem_adapters.formats.bids.sidecar import WEIGHTS, sidecar_path
from mkrem_adapters.formats.clock import parse_date
from mkrem_adapters.formats.limits import MAX_SIDECAR_BYTES
from mkrem_adapters.formats.scan import blaming
from mkrem_adapters.formats.text import read_text, rows_from_header
from mkrem_plugin.errors import InputError

log = logging.getLogger(__name__)

Row = dict[str, str]

_KEYS = {"participants": "participant_id", "sessions": "session_id", "scans": "filename"}
_WEIGHTS = ("weight", "body_weight", "bodyweight", "weight_kg")
_KILOGRAMS = {"kg": 1.0, "kilogram": 1.0, "g": 1e-3, "gram": 1e-3, "lb": 0.45359237, "pound": 0.45359237}


class Participants:
    """`participants.tsv`, and each subject's `sessions.tsv` and `scans.tsv`. All are optional."""

    def __init__(self, root: Path) -> None:
        self._root, self._rows = root, cache(_rows)

    def weight(self, image: Path) -> float | None:
        """In kg: the scan's, or else the session's, or else the subject's. None if its own sidecar states one."""
        if _own_fields(image).amount(*WEIGHTS):
            return None
        for table, rows in self._about(image):
            cells = {
                (column, cell)
                for row in rows
                for column, cell in row.items()
                if column in _WEIGHTS and cell.lower() not in ("", "n/a", "na")
            }
            weights = {self._in_kilograms(cell, column, table) for column, cell in cells}
            if len(weights) > 1:
                log.warning("%s gives several weights for %s, so none is used.", table, image.name)
                return None
            if weights:
                return weights.pop()
        return None

    def date(self, image: Path) -> datetime.date | None:
        stated = [row.get("acq_time", "") for _, rows in self._about(image) for row in rows]
        stated.append(_own_fields(image).text("AcquisitionDateTime", "AcquisitionDate", "ScanDate"))
        # BIDS asks for dates to be shifted to before 1925, which a header would mean as unknown.
        for text in stated:
            with suppress(ValueError):
                return datetime.date.fromisoformat(text[:10])
        return next(filter(None, map(parse_date, stated)), None)

    def _about(self, image: Path) -> Iterator[tuple[Path, list[Row]]]:
        """Each table with its rows that hold for the image, the most specific first."""
        entities = name_parts(image)[0]
        subject, session = entities["sub"], entities.get("ses", "")
        folder = self._root / f"sub-{subject}"
        own = f"ses-{session}/sub-{subject}_ses-{session}" if session else f"sub-{subject}"
        for table in dict.fromkeys(folder / f"{name}_scans.tsv" for name in (own, f"sub-{subject}")):
            yield table, self._rows(table).get(_label(image.name), [])
        table = folder / f"sub-{subject}_sessions.tsv"
        yield table, self._rows(table).get(session, [])
        table = self._root / "participants.tsv"
        rows = self._rows(table).get(subject, [])
        yield table, [row for row in rows if not session or _session(row) == session]
        yield table, [row for row in rows if _session(row) in ("", "n/a")]

    def _in_kilograms(self, cell: str, column: str, table: Path) -> float | None:
        sidecars = [table.with_suffix(".json"), self._root / f"{table.stem.rpartition('_')[2]}.json"]
        try:
            unit = _unit(column, [path for path in sidecars if path.is_file()]) or "kg"
            weight = float(cell.replace(",", ".")) * _KILOGRAMS[unit.lower().removesuffix("s")]
        except (KeyError, ValueError, AttributeError):
            weight = math.nan
        if 0 < weight < math.inf:
            return weight
        log.warning("%s: the weight %r is not a number in kg, g or lb, and is not used.", table, cell[:40])
        return None


def _own_fields(image: Path) -> Fields:
    """A damaged sidecar is left for the scan's own run to refuse."""
    with suppress(InputError):
        return Fields.load(sidecar_path(image))
    return Fields({}, image)


def _rows(table: Path) -> dict[str, list[Row]]:
    """By the subject's or session's label or the file's name, with the columns' names in lower case."""
    if not table.is_file():
        return {}
    key, found = _KEYS[table.stem.rpartition("_")[2]], defaultdict(list)
    with blaming(table):
        text = read_text(table, limit=MAX_SIDECAR_BYTES)
        lines = list(rows_from_header(text, lambda cells: key in map(str.lower, cells))[0].values())
    if not lines:
        log.warning("%s has no column `%s`, so its weights and dates are not used.", table, key)
    for line in lines[1:]:
        row = dict(zip(map(str.lower, lines[0]), line, strict=False))
        found[_label(row.get(key, ""))].append(row)
    return found


def _label(cell: str) -> str:
    name = PureWindowsPath(cell).name  # it takes either separator
    return name.partition(".")[0].removeprefix("sub-").removeprefix("ses-")


def _session(row: Row) -> str:
    return (row.get("session_id") or row.get("session", "")).removeprefix("ses-")


def _unit(column: str, sidecars: list[Path]) -> str | None:
    for path in sidecars:
        for name, description in json.loads(read_text(path, limit=MAX_SIDECAR_BYTES)).items():
            if name.lower() == column and description.get("Units"):
                return str(description["Units"])
    return None
