"""Completes a run's options from what is stored in the file of `--settings`."""

import logging
import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeVar

from mkrem_adapters.formats.scan import blaming
from mkrem_adapters.options.declaration import Declared, Scope, flag
from mkrem_adapters.options.guided import GuidedOptions
from mkrem_adapters.runs import provenance
from mkrem_adapters.runs.inputs import Inputs
from mkrem_adapters.runs.relocation import hashes_in_new_places, paths_in, relocated
from mkrem_adapters.runs.settings_file import (
    file_for,
    is_record,
    read_settings_file,
)
from mkrem_adapters.runs.stored import read_json
from mkrem_plugin.errors import InputError
from mkrem_plugin.reconstruction.settings import Settings

log = logging.getLogger(__name__)

Guided = TypeVar("Guided", bound=GuidedOptions)


@dataclass(frozen=True)
class Earlier:
    """The settings to repeat, and the hashes of the earlier run's files if it is of the same scan."""

    settings: Settings = field(default_factory=Settings)
    hashes: Mapping[str, str] = field(default_factory=dict)

    def warn_of_changes(self, inputs: Inputs) -> None:
        now = provenance.hashes_by_path(inputs.hashes)
        if changed := [path for path, digest in now.items() if self.hashes.get(path, digest) != digest]:
            others = f" and {len(changed) - 1} more files have" if len(changed) > 1 else " has"
            log.warning(
                "%s%s changed since the run that is repeated, so the image may differ.", changed[0], others
            )


def completed(options: Guided, inputs: Inputs) -> tuple[Guided, Earlier]:
    """As `repeated`, and the log tells what was taken."""
    given = options.as_given()
    options, earlier = repeated(options, inputs)
    for name, value in options.without_defaults().items():
        if options.settings and name not in given:
            log.info(
                "From %s: %s", file_for(options.settings).name, _as_typed(options.declared()[name], value)
            )
    fixed = Settings(align=False if options.register is False else None)
    return options, replace(earlier, settings=fixed.over(earlier.settings))


def repeated(options: Guided, inputs: Inputs) -> tuple[Guided, Earlier]:
    """`options`, with what they leave open taken from the file of `--settings`.

    The earlier run's files, frames and calibration are taken only if no other scan is named.
    """
    if options.settings is None:
        return options, Earlier()
    path = file_for(options.settings)
    inputs.add("settings", [path])
    given, declared = options.as_given(), options.declared()
    stored, earlier = _from_record(path, options) if is_record(read_json(path)) else _from_own(path, options)
    taken = {name: value for name, value in stored.items() if _is_open(name, given, declared)}
    with blaming(path):
        return options.over(taken), earlier


def _from_own(path: Path, options: GuidedOptions) -> tuple[dict[str, Any], Earlier]:
    values, settings = read_settings_file(path, type(options))
    return {name: values[name] for name in values.keys() & options.declared().keys()}, Earlier(settings)


def _from_record(path: Path, options: GuidedOptions) -> tuple[dict[str, Any], Earlier]:
    record = provenance.read(path)
    with blaming(path):
        if record.get("command") != options.command:
            raise InputError(
                f"it records `mkrem {record.get('command')!s:.40}`. Give the record of a `mkrem {options.command}`."
            )
        try:
            record = provenance.migrated(record)
            recorded = relocated(record, path, type(options))
            settings = Settings.from_dict(record["settings"])
            hashes = hashes_in_new_places(record, recorded)
        except (KeyError, TypeError, AttributeError) as error:
            raise InputError(f"the record is damaged ({error}). Give the file as mkrem wrote it.") from error
    scan = next(name for name, each in options.declared().items() if each.option.positional)
    is_same_scan = scan not in options.named or _real(options.as_given()[scan]) == _real(recorded.get(scan))
    left_out = options.names_in(Scope.DESTINATION)
    if settings.iterations is not None:  # the settings are complete, and hold what these flags led to
        left_out |= options.names_in(Scope.METHOD)
    if not is_same_scan:
        left_out |= options.names_in(Scope.SCAN)
        if any(paths_in(recorded.get("motion"))):  # `auto` suits any scan, but a table only its own
            left_out.add("motion")
        if not options.labels:
            left_out.add("reference")
    taken = {name: value for name, value in recorded.items() if name not in left_out}
    return taken, Earlier(settings, hashes if is_same_scan else {})


def _is_open(name: str, given: Mapping[str, Any], declared: Mapping[str, Declared]) -> bool:
    """Whether the user has given neither this option, nor one that it describes or conflicts with."""
    if name not in declared:
        return True  # to be refused by name
    option = declared[name].option
    rivals = [other for other, each in declared.items() if name in each.option.excludes]
    return given.keys().isdisjoint([name, option.describes, *option.excludes, *rivals])


def _as_typed(declared: Declared, value: Any) -> str:
    if isinstance(value, bool):
        return flag(declared.name if value else f"no_{declared.name}")
    label = f"{declared.name}:" if declared.option.positional else declared.label
    return f"{label} {', '.join(map(str, value)) if isinstance(value, list) else value}"


def _real(paths: Any) -> list[str]:
    return [os.path.realpath(path) for path in paths_in(paths)]
