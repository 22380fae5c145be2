"""Options to and from plain values, as a command line, a sheet and a JSON file hold them."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, Self, get_args, get_origin, get_type_hints

from mkrem_plugin.errors import InputError

_YES, _NO = ("true", "yes", "y", "on", "x", "1"), ("false", "no", "n", "off", "0")
_NAMES_OF_CHOICES = ("method", "projector", "prior")
_EXPECTED = {bool: "yes or no", int: "a whole number", float: "a number", Path: "a path", str: "text"}


@dataclass(frozen=True, kw_only=True)
class Options:
    """The base of each job's options. `named` are those that the user gave, even at their default values."""

    named: frozenset[str] = field(default=frozenset(), compare=False, repr=False)

    @classmethod
    def kinds(cls) -> dict[str, tuple[type, bool]]:
        """For each option, the type of a value, and whether it takes several."""
        hints = {name: hint for name, hint in get_type_hints(cls).items() if name != "named"}
        return {name: ((*get_args(hint), hint)[0], get_origin(hint) is tuple) for name, hint in hints.items()}

    @classmethod
    def parse(cls, values: Mapping[str, Any]) -> Self:
        """From text, numbers and lists of them. `None` leaves an option at its default."""
        kinds = cls.kinds()
        if unknown := sorted(set(values) - set(kinds)):
            raise InputError(f"there is no option {', '.join(unknown)}. Correct the name, or upgrade mkrem.")
        parsed = {
            name: _parsed(name, value, *kinds[name])
            for name, value in values.items()
            if value not in (None, (), [])
        }
        return cls(**parsed, named=frozenset(parsed))

    def to_dict(self) -> dict[str, Any]:
        """What is set, fit for JSON, with absolute paths."""
        values = {name: getattr(self, name) for name in self.kinds()}
        return {name: _plain(value) for name, value in values.items() if value not in (None, ())}

    def as_given(self) -> dict[str, Any]:
        return {name: value for name, value in self.to_dict().items() if name in self.named}

    def without_defaults(self) -> dict[str, Any]:
        defaults = {each.name: each.default for each in fields(self)}
        return {name: value for name, value in self.to_dict().items() if value != defaults[name]}


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _parsed(name: str, value: Any, kind: type, is_many: bool) -> Any:
    if not is_many:
        return parse_value(name, value, kind)
    if kind is float and isinstance(value, str):
        value = re.split(r"\s*[,x\s]\s*", value.strip())
    return tuple(
        parse_value(name, each, kind) for each in (value if isinstance(value, list | tuple) else [value])
    )


def parse_value(name: str, value: Any, kind: type) -> Any:
    text = str(value).strip()
    if name == "frames" and os.path.isfile(text):  # noqa: PTH113 (unlike Path.is_file, it takes any text)
        return str(Path(text).absolute())
    try:
        if not text or "\0" in text or isinstance(value, list | tuple | dict):
            raise ValueError
        if kind is Path:
            return Path(os.path.expanduser(value))  # noqa: PTH111 (Path.expanduser raises for "~name")
        if kind is bool:
            return (*_YES, *_NO).index(text.lower()) < len(_YES)
        if kind is int:
            return int(re.sub(r"\.0+$", "", text))  # a table with gaps turns its whole numbers into floats
        return kind(text.lower() if name in _NAMES_OF_CHOICES else text)
    except (ValueError, TypeError):
        raise InputError(f"{flag(name)} takes {_EXPECTED[kind]}, not {text[:80]!r}.") from None


def _plain(value: Any) -> Any:
    if isinstance(value, tuple):
        return [_plain(each) for each in value]
    return str(value.absolute()) if isinstance(value, Path) else value
