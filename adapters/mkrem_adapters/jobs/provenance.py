"""The JSON record beside each output: what was read, what was chosen, and by which version."""

import hashlib
import json
import platform
from collections.abc import Mapping
from contextlib import suppress
from datetime import UTC, datetime
from importlib import metadata
from pathlib import Path
from typing import Any

from mkrem_adapters.formats.limits import MAX_SIDECAR_BYTES
from mkrem_adapters.formats.output import staged
from mkrem_adapters.formats.scan import blaming
from mkrem_plugin.errors import InputError

FORMAT, VERSION = "mkrem-provenance", 1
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
_LARGEST = 8 * MAX_SIDECAR_BYTES  # a dynamic DICOM series has a line for each slice


def beside(output: Path, suffix: str = SUFFIX) -> Path:
    """The whole name is kept, so that `brain.hv` and `brain.nii` do not share a record."""
    output = output.absolute() if output.name in ("", "..") else output
    return output.parent / (output.name + suffix)


def make_record(
    command: str, options: Mapping[str, Any], inputs: Mapping[str, Any], **more: Any
) -> dict[str, Any]:
    return {
        "format": FORMAT,
        "version": VERSION,
        "command": command,
        "created": datetime.now(UTC).isoformat(timespec="seconds"),
        "options": options,
        **more,
        "versions": versions(),
        "inputs": inputs,
    }


def title(record: Mapping[str, Any]) -> str:
    """The output's name with its folder, which in a cohort is the subject's."""
    return "/".join(Path(record["options"]["output"]).parts[-2:])


def versions() -> dict[str, str]:
    found = {"python": platform.python_version()}
    for name in _LIBRARIES:
        with suppress(metadata.PackageNotFoundError):
            found[name] = metadata.version(name)
    return found


def fingerprint(*facts: Any) -> str:
    """Equal for equal facts under one version of mkrem."""
    text = json.dumps([metadata.version("mkrem"), *facts], sort_keys=True, default=_plain)
    return hashlib.sha256(text.encode()).hexdigest()


def write_json(path: Path, content: Mapping[str, Any]) -> None:
    # Python writes NaN and Infinity, which no other JSON reader takes.
    strict = json.loads(json.dumps(content, default=_plain), parse_constant=lambda _: None)
    with staged(path) as scratch:
        scratch.write_text(json.dumps(strict, indent=2) + "\n", encoding="ascii")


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


def require_version(content: Mapping[str, Any], known: int, path: Path) -> None:
    if content.get("version") != known:
        raise InputError(
            f"{path}: its format has version {content.get('version')!r:.40}, but this mkrem reads version {known}. "
            "Use the mkrem that wrote it."
        )


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else str(value)
