"""What a BIDS data set's tables say of its subjects and sessions: weights and dates."""

import csv
import datetime
import io
import json
import logging
import math
from functools import cache
from pathlib import Path

from mkrem_adapters.formats.limits import MAX_SIDECAR_BYTES
from mkrem_adapters.formats.scan import blaming
from mkrem_adapters.formats.text import read_text

log = logging.getLogger(__name__)

_WEIGHTS = ("weight", "body_weight", "bodyweight", "weight_kg")
_KILOGRAMS = {"kg": 1.0, "kilogram": 1.0, "g": 1e-3, "gram": 1e-3, "lb": 0.45359237, "pound": 0.45359237}


class Participants:
    """`participants.tsv`, and each subject's `sessions.tsv`. Both are optional."""

    def __init__(self, root: Path) -> None:
        self._root, self._rows = root, cache(_rows)

    def weight(self, subject: str, session: str | None) -> float | None:
        """In kg: the session's, or else the subject's."""
        tables = {
            self._sessions(subject): f"ses-{session}",
            self._root / "participants.tsv": f"sub-{subject}",
        }
        for table, key in tables.items():
            for column, cell in self._rows(table).get(key, {}).items():
                if column in _WEIGHTS and cell.lower() not in ("", "n/a", "na"):
                    return self._in_kilograms(cell, column, table)
        return None

    def days_between(self, subject: str, *sessions: str | None) -> float:
        """Infinite if the two sessions' dates are not known."""
        rows = self._rows(self._sessions(subject))
        try:
            first, second = (
                datetime.date.fromisoformat(rows[f"ses-{each}"]["acq_time"][:10]) for each in sessions
            )
        except (KeyError, ValueError):
            return math.inf
        return abs((first - second).days)

    def _sessions(self, subject: str) -> Path:
        return self._root / f"sub-{subject}" / f"sub-{subject}_sessions.tsv"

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


def _rows(table: Path) -> dict[str, dict[str, str]]:
    """By the subject's or session's id, with the columns' names in lower case."""
    if not table.is_file():
        return {}
    with blaming(table):
        text = io.StringIO(read_text(table, limit=MAX_SIDECAR_BYTES), newline=None)
    lines = (
        [cell.strip(' "') for cell in line] for line in csv.reader(text, "excel-tab", quoting=csv.QUOTE_NONE)
    )
    header = [name.lower() for name in next(lines, [])]
    rows = [dict(zip(header, line, strict=False)) for line in lines]
    key = "participant_id" if table.stem == "participants" else "session_id"
    return {row[key]: row for row in rows if key in row}


def _unit(column: str, sidecars: list[Path]) -> str | None:
    for path in sidecars:
        for name, description in json.loads(read_text(path, limit=MAX_SIDECAR_BYTES)).items():
            if name.lower() == column and description.get("Units"):
                return str(description["Units"])
    return None
