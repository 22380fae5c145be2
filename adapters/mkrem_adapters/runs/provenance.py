"""The provenance record: a JSON file beside each output, of what was read, what was chosen, and by which version.

`Format` gives the record, and every other JSON file that mkrem stores for a later run, its name and version.
"""

import json
import logging
import platform
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from importlib import metadata
from pathlib import Path
from typing import Any

from mkrem_adapters.formats.output import located, relative, staged, without_absolute_paths
from mkrem_adapters.refusals import MAX_SIDECAR_BYTES, blaming
from mkrem_plugin import __version__
from mkrem_plugin.errors import InputError

log = logging.getLogger(__name__)

_LARGEST = 8 * MAX_SIDECAR_BYTES  # the record of a dynamic DICOM series has a line for each slice


class NewerFormatError(InputError):
    """The file is sound, but of a later release, so it must be neither read nor replaced."""


@dataclass(frozen=True)
class Format:
    """A kind of JSON file of our own.

    Raise `version` only with a change that would mislead an older release, and keep reading the older files.
    """

    name: str
    version: int

    def stamp(self) -> dict[str, Any]:
        return {"format": self.name, "version": self.version}

    def read(self, path: Path) -> dict[str, Any]:
        content = read_json(path)
        version = content.get("version")
        if content.get("format") != self.name or not isinstance(version, int) or version < 1:
            raise InputError(f"{path}: this is not a {self.name} file. Give the file as mkrem wrote it.")
        if version > self.version:
            raise NewerFormatError(
                f"{path}: a newer mkrem wrote it, in version {version} of its format, and this one reads up to "
                f"version {self.version}. Upgrade mkrem."
            )
        return content


FORMAT = Format("mkrem-provenance", 2)
SUFFIX = ".mkrem.json"
_WITH_PATHS = ("options", "inputs", "outputs", "unwritten")
_LIBRARIES = ("numpy", "scipy", "numba", "nibabel", "pydicom", "SimpleITK", "petsird", "parallelproj")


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
    from mkrem_plugin.method.settings import (
        migrated as migrated_settings,  # `measure` need not load the methods
    )

    log.info(
        "The record is of mkrem 0.1. Its files and flags are kept, and what they leave open is chosen anew."
    )
    options, settings = {**record["options"]}, migrated_settings(record["settings"])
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


def read_json(path: Path) -> dict[str, Any]:
    with blaming(path):
        if path.stat().st_size > _LARGEST or not path.is_file():
            raise InputError(f"this is not a JSON file of at most {_LARGEST:,} bytes. Check the path.")
        try:
            content = json.loads(path.read_bytes())
        except (ValueError, RecursionError) as error:
            raise InputError(f"this is not readable JSON ({error}). Mend it, or check the path.") from error
        if not isinstance(content, dict):
            raise InputError("this JSON holds no named fields. Check the path.")
    return content


def write_json(path: Path, content: Mapping[str, Any]) -> None:
    with staged(path) as scratch:
        scratch.write_text(json.dumps(as_stored(content), indent=2) + "\n", encoding="ascii")


def as_stored(content: Mapping[str, Any]) -> dict[str, Any]:
    """As it is read back. NaN and infinity become null, as only Python's reader takes them."""
    return dict(json.loads(json.dumps(content, default=_plain), parse_constant=lambda _: None))


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else str(value)
