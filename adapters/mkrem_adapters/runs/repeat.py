"""`--settings`: completes a run's options from a settings file, or from the record of an earlier run.

A record's inputs are found again after their folder has been moved or copied, and are known by their hashes.
"""

import logging
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeVar

from mkrem_adapters.options.declaration import Declared, Options, Scope, flag
from mkrem_adapters.options.guided import GuidedOptions
from mkrem_adapters.options.regions import NEED_REGIONS
from mkrem_adapters.refusals import blaming
from mkrem_adapters.runs import provenance
from mkrem_adapters.runs.inputs import Inputs, sha256
from mkrem_adapters.runs.provenance import read_json
from mkrem_adapters.runs.settings_file import file_for, is_record, read_settings_file
from mkrem_plugin.errors import InputError
from mkrem_plugin.method.settings import Settings

log = logging.getLogger(__name__)

Guided = TypeVar("Guided", bound=GuidedOptions)


@dataclass(frozen=True)
class Earlier:
    """The run that is repeated: its settings, and the hashes of its files if it is of the same scan."""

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
    if is_record(read_json(path)):
        stored, earlier = _from_record(path, options)
    else:
        values, settings = read_settings_file(path, type(options))
        stored, earlier = {name: values[name] for name in values.keys() & declared.keys()}, Earlier(settings)
    taken = {name: value for name, value in stored.items() if _is_open(name, given, declared)}
    with blaming(path):
        return options.over(taken), earlier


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
        if not (options.has_regions or recorded.get("atlas")):
            left_out.update(NEED_REGIONS)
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


def relocated(record: Mapping[str, Any], path: Path, options: type[Options]) -> dict[str, Any]:
    """The options of the record at `path`, with each input where it is now.

    That is the same place relative to the record. A record of mkrem 0.1 also knows the absolute place. If both exist,
    the hashes decide.
    """
    recorded, declared = {**record["options"]}, options.declared()
    hashes = provenance.hashes_by_path(record["inputs"])
    old, new = _first_folder(recorded, path, options), path.absolute().parent

    def place(was: Path) -> str:
        moved = _rebased(was, old, new)
        if old == new or not os.path.exists(moved):  # noqa: PTH110
            return str(was)
        files = {Path(file): digest for file, digest in hashes.items() if _belongs_to(Path(file), was)}
        is_changed = (not _has_hash(_rebased(file, old, new), digest) for file, digest in files.items())
        is_intact = (_has_hash(file, digest) for file, digest in files.items())
        return str(was if was.exists() and any(is_changed) and all(is_intact) else moved)

    for name in recorded.keys() & (declared.keys() - options.names_in(Scope.DESTINATION)):
        if declared[name].holds_paths and (places := [place(each) for each in paths_in(recorded[name])]):
            recorded[name] = places if isinstance(recorded[name], list) else places[0]
    return recorded


def hashes_in_new_places(record: Mapping[str, Any], now: Mapping[str, Any]) -> dict[str, str]:
    """The recorded hashes, by the paths that their files have if the options are `now`."""
    moves = {
        name: list(zip(paths_in(was), paths_in(now.get(name)), strict=False))
        for name, was in record["options"].items()
    }
    every_move = [move for each in moves.values() for move in each]
    found = {}
    for role, files in record["inputs"].items():
        move = (Path(), Path())
        for file in files:  # a data file follows its header, and moves with it
            was = Path(file["path"])
            move = next((each for each in moves.get(role) or every_move if was.is_relative_to(each[0])), move)
            found[str(_rebased(was, *move))] = file["sha256"]
    return found


def paths_in(value: Any) -> Iterator[Path]:
    """Those of a stored option. They are absolute, which tells them from other text."""
    values = value if isinstance(value, list) else [value]
    return (Path(each) for each in values if isinstance(each, str) and Path(each).is_absolute())


def _first_folder(recorded: Mapping[str, Any], path: Path, options: type[Options]) -> Path:
    """Where the record was written: beside the output that it is named after."""
    names = ("output", *sorted(options.names_in(Scope.DESTINATION)))
    outputs = [output for name in names for output in paths_in(recorded.get(name))]
    named = [output for output in outputs if provenance.beside(output).name == path.name]
    return (named or outputs or [path.absolute()])[0].parent


def _rebased(path: Path, old: Path, new: Path) -> Path:
    return path if old == new else Path(os.path.normpath(new / os.path.relpath(path, old)))


def _belongs_to(file: Path, given: Path) -> bool:
    """A folder's files lie in it; a header's data, or an image's sidecar, is named like it."""
    is_companion = file.parent == given.parent and file.name.split(".")[0] == given.name.split(".")[0]
    return is_companion or file.is_relative_to(given)


def _has_hash(path: Path, digest: str) -> bool:
    return path.is_file() and sha256(path) == digest
