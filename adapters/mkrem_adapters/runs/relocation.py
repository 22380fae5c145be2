"""Finds a stored run's files again after they have been moved or copied."""

import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from mkrem_adapters.options.declaration import Scope
from mkrem_adapters.options.parsing import Options
from mkrem_adapters.runs import provenance
from mkrem_adapters.runs.inputs import sha256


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
