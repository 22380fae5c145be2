"""Options to and from plain values, as a command line, a sheet and a JSON file hold them."""

import os
import re
from collections.abc import Mapping
from dataclasses import MISSING, dataclass, field, fields
from functools import cache
from pathlib import Path
from typing import Any, Self, get_args, get_origin, get_type_hints

from mkrem_adapters.options.declaration import Declared, Scope, flag
from mkrem_plugin.errors import InputError

__all__ = ["Options", "flag", "parse_value", "plain_name"]

_YES, _NO = ("true", "yes", "y", "on", "x", "1"), ("false", "no", "n", "off", "0")
_EXPECTED = {bool: "yes or no", int: "a whole number", float: "a number", Path: "a path", str: "text"}


@dataclass(frozen=True, kw_only=True)
class Options:
    """The base of each job's options. `named` are those that the user gave, even at their default values."""

    named: frozenset[str] = field(default=frozenset(), compare=False, repr=False)

    def __post_init__(self) -> None:
        declared = self.declared()
        for name, each in declared.items():
            value, rule = getattr(self, name), each.option.rule
            if rule and value not in (None, ()) and not rule.holds(value):
                raise InputError(f"{each.label} takes {rule.wanted}, not {_shown(value)}.")
            for other, reason in each.option.excludes.items():
                if value and other in declared and getattr(self, other):
                    raise InputError(
                        f"{each.label} and {declared[other].label} cannot go together: {reason}."
                    )

    @classmethod
    @cache
    def declared(cls) -> Mapping[str, Declared]:
        hints, found = get_type_hints(cls, include_extras=True), {}
        for each in fields(cls):
            if each.name != "named":
                hint, option = get_args(hints[each.name])
                kind, is_many = (*get_args(hint), hint)[0], get_origin(hint) is tuple
                found[each.name] = Declared(each.name, option, kind, is_many, each.default)
        return found

    @classmethod
    def names_in(cls, *scopes: Scope) -> set[str]:
        return {name for name, each in cls.declared().items() if each.option.scope in scopes}

    @classmethod
    def parse(cls, values: Mapping[str, Any]) -> Self:
        """From text, numbers and lists of them. `None` leaves an option at its default."""
        declared = cls.declared()
        if unknown := sorted(set(values) - set(declared)):
            raise InputError(f"there is no option {', '.join(unknown)}. Correct the name, or upgrade mkrem.")
        parsed = {
            name: _parsed(declared[name], value)
            for name, value in values.items()
            if value not in (None, (), [])
        }
        for name, each in declared.items():
            if each.default is MISSING and name not in parsed:
                raise InputError(f"{each.label} is missing. {each.option.help}")
        return cls(**parsed, named=frozenset(parsed))

    def to_dict(self) -> dict[str, Any]:
        """What is set, fit for JSON, with absolute paths."""
        values = {name: getattr(self, name) for name in self.declared()}
        return {name: _plain(value) for name, value in values.items() if value not in (None, ())}

    def as_given(self) -> dict[str, Any]:
        return {name: value for name, value in self.to_dict().items() if name in self.named}

    def without_defaults(self) -> dict[str, Any]:
        declared = self.declared()
        return {
            name: value for name, value in self.to_dict().items() if value != _plain(declared[name].default)
        }

    def over(self, fallback: Mapping[str, Any]) -> Self:
        """These options, with those that were not given taken from `fallback`."""
        chosen = {name: getattr(self, name) for name in (*self.named, *self.without_defaults())}
        return self.parse({**fallback, **chosen})


def plain_name(text: str) -> str:
    """`Mu-map`, `mu map` and `--mu-map` are all `mu_map`."""
    return re.sub(r"[\s_-]+", "_", text.lower()).strip("_")


def parse_value(label: str, value: Any, kind: type) -> Any:
    text = str(value).strip()
    if not text:
        raise InputError(
            f"{label} takes {_EXPECTED[kind]}, but it is empty. Is a variable of your script unset?"
        )
    try:
        if "\0" in text or isinstance(value, list | tuple | dict):
            raise ValueError
        if kind is Path:
            return Path(os.path.expanduser(value))  # noqa: PTH111 (Path.expanduser raises for "~name")
        if kind is bool:
            return (*_YES, *_NO).index(text.lower()) < len(_YES)
        if kind is int:
            return int(re.sub(r"\.0+$", "", text))  # a table with gaps turns its whole numbers into floats
        return kind(text)
    except (ValueError, TypeError):
        raise InputError(f"{label} takes {_EXPECTED[kind]}, not {text[:80]!r}.") from None


def _parsed(declared: Declared, value: Any) -> Any:
    if not declared.is_many:
        return _one_value(declared, value)
    if declared.kind is float and isinstance(value, str):
        value = re.split(r"\s*[,x\s]\s*", value.strip())
    return tuple(
        _one_value(declared, each) for each in (value if isinstance(value, list | tuple) else [value])
    )


def _one_value(declared: Declared, value: Any) -> Any:
    parsed = parse_value(declared.label, value, declared.kind)
    if declared.option.may_be_file and os.path.isfile(parsed):  # noqa: PTH113 (Path.is_file raises on long text)
        return str(Path(parsed).absolute())
    return parsed.lower() if declared.option.any_case else parsed


def _plain(value: Any) -> Any:
    if isinstance(value, tuple):
        return [_plain(each) for each in value]
    return str(value.absolute()) if isinstance(value, Path) else value


def _shown(value: Any) -> str:
    if isinstance(value, tuple):
        return ",".join(map(_shown, value))
    return f"{value:g}" if isinstance(value, int | float) else repr(str(value)[:80])
