"""The JSON record beside each output: what was read, what was chosen, and by which version."""

import platform
from collections.abc import Mapping
from contextlib import suppress
from datetime import UTC, datetime
from importlib import metadata
from pathlib import Path
from typing import Any

from mkrem_adapters.runs.stored import Format

FORMAT = Format("mkrem-provenance", 1)
SUFFIX = ".mkrem.json"
_LIBRARIES = (
    "mkrem",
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


def hashes_by_path(inputs: Mapping[str, Any]) -> dict[str, str]:
    """From a record's `inputs`, which are by option."""
    return {file["path"]: file["sha256"] for files in inputs.values() for file in files}


def _versions() -> dict[str, str]:
    found = {"python": platform.python_version()}
    for name in _LIBRARIES:
        with suppress(metadata.PackageNotFoundError):
            found[name] = metadata.version(name)
    return found
