"""The JSON record beside each output: what was read, what was chosen, and by which version."""

import logging
import platform
from collections.abc import Mapping
from contextlib import suppress
from datetime import UTC, datetime
from importlib import metadata
from pathlib import Path
from typing import Any

from mkrem_adapters.runs.stored import Format
from mkrem_plugin import __version__
from mkrem_plugin.reconstruction import migration

log = logging.getLogger(__name__)

FORMAT = Format("mkrem-provenance", 2)
SUFFIX = ".mkrem.json"
_LIBRARIES = (
    "numpy",
    "scipy",
    "numba",
    "nibabel",
    "pydicom",
    "SimpleITK",
    "petsird",
    "parallelproj",
)


def beside(output: Path, suffix: str = SUFFIX) -> Path:
    """The whole name is kept, so that `brain.hv` and `brain.nii` do not share a record."""
    output = output.absolute() if output.name in ("", "..") else output
    return output.parent / (output.name + suffix)


def make_record(
    command: str, options: Mapping[str, Any], inputs: Mapping[str, Any], **more: Any
) -> dict[str, Any]:
    return {
        **FORMAT.stamp(),
        "command": command,
        "created": datetime.now(UTC).isoformat(timespec="seconds"),
        "options": options,
        **more,
        "versions": _versions(),
        "inputs": inputs,
    }


def migrated(record: Mapping[str, Any]) -> dict[str, Any]:
    """A guided run's record of any version, with the options and settings by which today's mkrem repeats it."""
    if record["version"] == FORMAT.version:
        return dict(record)
    log.info(
        "The record is of mkrem 0.1. Its files and flags are kept, and what they leave open is chosen anew."
    )
    options, settings = {**record["options"]}, migration.migrated(record["settings"])
    if options.pop("revision", None) is None:  # the earliest records
        options["register"] = options.get("register") or None  # False was only the default
        if "frames" in options:
            options.setdefault("time_zero", "clock")  # which the user's frames count from
    if options.get("tune") and "iterations" not in settings:  # it is tuned again
        settings.pop("guide_weights", None)
    return {**record, **FORMAT.stamp(), "options": options, "settings": settings}


def hashes_by_path(inputs: Mapping[str, Any]) -> dict[str, str]:
    """From a record's `inputs`, which are by option."""
    return {file["path"]: file["sha256"] for files in inputs.values() for file in files}


def _versions() -> dict[str, str]:
    found = {"python": platform.python_version(), "mkrem": __version__}
    for name in _LIBRARIES:
        with suppress(metadata.PackageNotFoundError):
            found[name] = metadata.version(name)
    return found
