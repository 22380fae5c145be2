"""A JSON file of options and settings that a user wrote, or that a program stored from `Settings.to_dict`."""

import json
import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import fields
from pathlib import Path
from typing import Any

from mkrem_adapters.options.declaration import Declared, Options, TerminalOptions, parse_value, plain_name
from mkrem_adapters.options.regions import minutes_of
from mkrem_adapters.refusals import blaming
from mkrem_adapters.runs import provenance
from mkrem_adapters.runs.provenance import Format, read_json
from mkrem_plugin.errors import InputError
from mkrem_plugin.method.settings import RETIRED, Settings

FORMAT = Format("mkrem-settings", 2)
_SECTIONS = ("settings", "options")
_SETTINGS = {each.name for each in fields(Settings)}


def file_for(path: Path) -> Path:
    """An output stands for its record."""
    return provenance.beside(path) if os.path.isfile(provenance.beside(path)) else path  # noqa: PTH113


def is_record(content: Mapping[str, Any]) -> bool:
    return content.get("format", FORMAT.name) != FORMAT.name


def read_settings_file(path: Path, options: type[Options]) -> tuple[dict[str, Any], Settings]:
    """The options in it, with paths from its own folder, and the plugin's settings. Letter case plays no part."""
    content = read_json(path)
    if "format" in content:
        content = {name: value for name, value in FORMAT.read(path).items() if name not in FORMAT.stamp()}
    declared = {**TerminalOptions.declared(), **options.declared()}
    with blaming(path):
        values = _flattened(content, declared)
        if unknown := sorted(values.keys() - _SETTINGS - {*RETIRED} - (declared.keys() - {"settings"})):
            raise InputError(
                f"unknown settings {', '.join(unknown):.200}. It can hold the command's options, and the settings "
                f"{', '.join(sorted(_SETTINGS))}."
            )
        names = values.keys() & {*_SETTINGS, *RETIRED}
        if minutes_of(str(values.get("window"))):  # the option, and not a kernel's width
            names.remove("window")
        settings = {name: _as_setting(name, values.pop(name), declared) for name in names}
        return (
            {name: _from_folder(value, declared[name], path.parent) for name, value in values.items()},
            Settings.from_dict(settings),
        )


def options_to_start_with(typed: str, options: type[Options]) -> dict[str, Any]:
    """The output and the terminal's options. A record gives none, so that a repeat never replaces its original."""
    path = file_for(parse_value("--settings", typed, Path))
    if "guide" not in options.declared() or is_record(read_json(path)):
        return {}
    values = read_settings_file(path, options)[0]
    return {name: values[name] for name in ("output", *TerminalOptions.declared()) if name in values}


def _flattened(content: Mapping[str, Any], declared: Mapping[str, Declared]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for key, value in content.items():
        name = plain_name(key)
        if name in _SECTIONS and isinstance(value, dict):
            more = _flattened(value, declared)
        elif (
            (switch := declared.get(name.removeprefix("no_"))) and switch.name != name and switch.kind is bool
        ):
            more = {switch.name: not parse_value(key, value, bool)}
        else:
            more = {name: value}
        if twice := [each for each in more if each in found and found[each] != more[each]]:
            raise InputError(f"it gives {twice[0]:.80} twice, with different values. Keep one.")
        found |= more
    return found


def _as_setting(name: str, value: Any, declared: Mapping[str, Declared]) -> Any:
    """Every word in the plugin's settings is in lower case, and no number is text."""
    if isinstance(value, str) and name in declared and declared[name].kind is not str:
        return parse_value(name, value, declared[name].kind)
    if isinstance(value, dict):
        return {key.lower(): _as_setting("", each, declared) for key, each in value.items()}
    if isinstance(value, list):
        return [_as_setting("", each, declared) for each in value]
    if isinstance(value, str):
        with suppress(ValueError, RecursionError):
            return json.loads(value.lower())
        return value.strip().lower()
    return value


def _from_folder(value: Any, declared: Declared, folder: Path) -> Any:
    if isinstance(value, list):
        return [_from_folder(each, declared, folder) for each in value]
    if not declared.holds_paths or not isinstance(value, str):
        return value
    path = folder / parse_value(declared.label, value, Path)
    return str(path) if declared.kind is Path or os.path.isfile(path) else value  # noqa: PTH113
