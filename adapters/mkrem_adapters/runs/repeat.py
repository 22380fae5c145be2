"""Completes a run's options from what is stored in the file of `--settings`.

Finds a stored run's files again after they have been moved or copied.

A folder of plain arrays, from which a killed run carries on.
"""

import hashlib
import json
import logging
import os
import re
import zipfile
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from mkrem_adapters.formats.output import check_writable, staged
from mkrem_adapters.formats.raw.scan import blaming
from mkrem_adapters.options.declaration import Declared, Options, Scope, flag
from mkrem_adapters.options.guided import GuidedOptions
from mkrem_adapters.options.reconstruct import ReconstructOptions
from mkrem_adapters.runs import provenance
from mkrem_adapters.runs.inputs import Inputs, sha256
from mkrem_adapters.runs.provenance import Format, as_stored, read_json, write_json
from mkrem_adapters.runs.settings_file import (
    file_for,
    is_record,
    read_settings_file,
)
from mkrem_plugin import __version__
from mkrem_plugin.arrays import Array
from mkrem_plugin.errors import InputError
from mkrem_plugin.method.settings import Settings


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


FORMAT = Format("mkrem-checkpoint", 2)
MANIFEST = "mkrem-checkpoint.json"


class ForeignCheckpointError(InputError):
    """The checkpoint belongs to another run."""


def checkpoint_of(
    options: ReconstructOptions, settings: Settings, inputs: Inputs
) -> "FolderCheckpoint | None":
    """Files count by their content, so a run may carry on where they have been moved."""
    if options.checkpoint is None:
        return None
    destinations = options.names_in(Scope.DESTINATION)
    run = {
        "command": options.command,
        **{name: value for name, value in options.without_defaults().items() if name not in destinations},
        **{role: [file["sha256"] for file in files] for role, files in inputs.hashes.items()},
        "settings": settings.given(),
    }
    return FolderCheckpoint(options.checkpoint, run)


class FolderCheckpoint:
    """Holds the stages of one run, each in a file that is replaced atomically.

    `run` names all that decides the result. Stages that another version of mkrem saved are never read, as their
    arrays may be of another method.
    """

    def __init__(self, folder: Path, run: Mapping[str, Any]) -> None:
        self._folder, self._manifest, self._run = folder, folder / MANIFEST, as_stored(run)
        if folder.exists() and not folder.is_dir():
            raise InputError(f"{folder}: a checkpoint is a folder, but this is a file. Name a new folder.")
        check_writable(self._manifest)
        self._is_begun = self._manifest.exists() and self._resumes(FORMAT.read(self._manifest))

    def load(self, name: str) -> Mapping[str, Array] | None:
        path = self._path(name)
        if not path.exists():
            return None
        try:
            with path.open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                return {key: archive[key] for key in archive.files}
        except (OSError, ValueError, EOFError, NotImplementedError, zipfile.BadZipFile):
            log.warning("%s is damaged, so the stage %r starts again.", path, name)
            return None

    def save(self, name: str, arrays: Mapping[str, Array]) -> None:
        if not self._is_begun:
            write_json(self._manifest, {**FORMAT.stamp(), "mkrem": __version__, "run": self._run})
            self._is_begun = True
        with staged(self._path(name)) as scratch, scratch.open("wb") as file:
            np.savez(file, **arrays)  # type: ignore[arg-type]
            file.flush()
            os.fsync(file.fileno())

    def _resumes(self, manifest: Mapping[str, Any]) -> bool:
        saved = manifest["run"] if isinstance(manifest.get("run"), dict) else {}
        is_own = manifest.get("mkrem") == __version__
        # Another version has other options and settings, so only what both know can tell another run.
        names = {**saved, **self._run} if is_own else sorted(saved.keys() & self._run.keys() - {"settings"})
        if changed := [name for name in names if saved.get(name, ...) != self._run.get(name, ...)]:
            raise ForeignCheckpointError(
                f"{self._folder}: it holds a run with other inputs or settings ({', '.join(changed):.200}). "
                "Run as before to carry on, or delete it, or name a new folder."
            )
        if is_own:
            log.info("Carrying on from the checkpoint in %s.", self._folder)
        else:
            log.warning(
                "%s was begun by mkrem %.40s, whose method may differ, so the run starts again.",
                *(self._folder, manifest.get("mkrem")),
            )
        return is_own

    def _path(self, name: str) -> Path:
        """The version and the run are hashed into the name, so that a stage of another is never read."""
        key = json.dumps([__version__, self._run, name], sort_keys=True)
        digest = hashlib.sha256(key.encode()).hexdigest()[:16]
        return self._folder / f"{re.sub('[^a-z0-9]+', '-', name.lower())[:60]}-{digest}.npz"
