"""A study's folder keeps each finished run, so that a stopped study carries on."""

import json
from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

from mkrem_adapters.formats.output import check_writable
from mkrem_adapters.jobs.checkpoint import FolderCheckpoint
from mkrem_adapters.jobs.provenance import read_json, require_version, write_json
from mkrem_plugin.errors import InputError

FORMAT, VERSION = "mkrem-study", 1
_RECORD, _RUNS = "study.json", "runs"


def open_folder(folder: Path, options: Mapping[str, Any]) -> FolderCheckpoint:
    """`study.json` says which options the folder's runs belong to, and any others are refused."""
    record = folder / _RECORD
    wanted = {"format": FORMAT, "version": VERSION, "mkrem": version("mkrem"), **options}
    check_writable(record)
    if record.exists():
        _require_same_study(record, wanted)
    elif any(path.suffix in (".csv", ".png") or path.name == _RUNS for path in folder.glob("*")):
        raise InputError(f"{folder}: the study could overwrite files in this folder. Choose a new one.")
    else:
        write_json(record, wanted)
    return FolderCheckpoint(folder / _RUNS, json.dumps(wanted))


def _require_same_study(record: Path, wanted: Mapping[str, Any]) -> None:
    found = read_json(record)
    if found.get("format") != FORMAT:
        raise InputError(f"{record}: this is not the record of a study. Choose a new folder.")
    require_version(found, VERSION, record)
    changed = [
        f"{key} {found.get(key)}, not {value}" for key, value in wanted.items() if found.get(key) != value
    ]
    if changed:
        raise InputError(
            f"{record.parent}: this folder holds a study with {'; '.join(changed)}. "
            "Run it as before to carry on, or choose a new folder."
        )
