"""The fields of JSON sidecars, as people and programs write them."""

import json
import logging
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mkrem_adapters.formats.limits import MAX_SIDECAR_BYTES
from mkrem_adapters.formats.scan import blaming
from mkrem_adapters.formats.text import read_text
from mkrem_plugin.errors import InputError

log = logging.getLogger(__name__)

UNKNOWN = "n/a"
_SECONDS = {
    **dict.fromkeys(("", "s", "sec", "second", "seconds"), 1.0),
    **dict.fromkeys(("min", "mins", "minute", "minutes"), 60.0),
    "ms": 1e-3,
    "h": 3600.0,
}


class Fields:
    """Values by their names in any letter case. One that is absent, empty or "n/a" is `None`."""

    def __init__(self, values: Mapping[str, Any], path: Path) -> None:
        self.path = path
        named = {key.strip().lower(): value for key, value in values.items()}
        # Drafts of PET-BIDS had `Unit` and `InjectedRadioactivityUnit`, and published data sets still do.
        self._values = {f"{key}s": value for key, value in named.items() if key.endswith("unit")} | named

    @classmethod
    def load(cls, *paths: Path) -> "Fields":
        """A later file overrides an earlier one."""
        values: dict[str, Any] = {}
        for path in paths:
            with blaming(path):
                values |= cls.parse(read_text(path, limit=MAX_SIDECAR_BYTES), path)._values
        return cls(values, paths[-1])

    @classmethod
    def parse(cls, text: str, path: Path) -> "Fields":
        try:
            values = json.loads(text, parse_constant=lambda _: None)
            if not isinstance(values, dict):
                raise ValueError("it holds no named fields")
        except (ValueError, RecursionError) as error:
            raise InputError(f"this sidecar is not readable JSON ({error}). Mend or remove it.") from error
        return cls(values, path)

    def value(self, key: str) -> Any:
        value = self._values.get(key.lower())
        is_blank = isinstance(value, str) and value.strip().lower() in ("", UNKNOWN)
        return None if is_blank or value == [] else value

    def text(self, *keys: str) -> str:
        """That of the first of `keys` that has one."""
        return next((value.strip() for value in map(self.value, keys) if isinstance(value, str)), "")

    def flag(self, key: str) -> bool | None:
        word = str(self.value(key)).strip().lower()
        return True if word in ("true", "yes", "1") else False if word in ("false", "no", "0") else None

    def numbers(self, key: str) -> list[float]:
        value = self.value(key)
        try:
            numbers = [] if value is None else list(map(float, value if isinstance(value, list) else [value]))
        except (TypeError, ValueError, OverflowError):
            numbers = [math.nan]
        if not all(map(math.isfinite, numbers)):
            raise InputError(f"{self.path}: {key} must hold numbers, not {value!r:.60}. Mend the sidecar.")
        return numbers

    def seconds(self, key: str) -> list[float]:
        """Drafts of PET-BIDS let each time state a unit of its own."""
        unit = self.text(f"{key}Units").lower()
        if unit not in _SECONDS:
            raise InputError(f"{self.path}: {key}Units is {unit!r:.40}. Give the times in seconds.")
        return [number * _SECONDS[unit] for number in self.numbers(key)]

    def time(self, key: str) -> float | None:
        return next(iter(self.seconds(key)), None)

    def amount(self, *keys: str) -> float | None:
        """The first positive number under `keys`. The image can be had without it, so a slip only warns."""
        for key in keys:
            try:
                if (numbers := self.numbers(key)) and numbers[0] > 0:
                    return numbers[0]
            except InputError:
                log.warning("%s: %s is not a number, and is ignored.", self.path, key)
        return None
