"""The JSON record beside each output: what was read, what was chosen, and by which version."""

import logging
import platform
from collections.abc import Callable, Mapping
from contextlib import suppress
from datetime import UTC, datetime
from importlib import metadata
from pathlib import Path
from typing import Any

from mkrem_adapters.formats.paths import located, relative, without_absolute_paths
from mkrem_adapters.runs.stored import Format, write_json
from mkrem_plugin import __version__
from mkrem_plugin.reconstruction import migration

log = logging.getLogger(__name__)

FORMAT = Format("mkrem-provenance", 2)
SUFFIX = ".mkrem.json"
_WITH_PATHS = ("options", "inputs", "outputs", "unwritten")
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


def write(path: Path, record: Mapping[str, Any]) -> None:
    """In memory a record has absolute paths. In its file they start from that file's folder."""
    folder = path.parent
    stored = _with_paths(
        record, lambda text: relative(Path(text), folder) if Path(text).is_absolute() else text
    )
    warnings = [without_absolute_paths(each, folder) for each in record.get("warnings", ())]
    write_json(path, stored | {"warnings": warnings})


def read(path: Path) -> dict[str, Any]:
    return _with_paths(FORMAT.read(path), lambda text: located(text, path.parent))


def _with_paths(record: Mapping[str, Any], change: Callable[[str], str]) -> dict[str, Any]:
    def changed(value: Any) -> Any:
        if isinstance(value, Mapping):
            return {name: changed(each) for name, each in value.items()}
        if isinstance(value, list):
            return list(map(changed, value))
        return change(value) if isinstance(value, str) else value

    return {name: changed(value) if name in _WITH_PATHS else value for name, value in record.items()}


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
