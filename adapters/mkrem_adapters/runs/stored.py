"""JSON files, and the versions of those that mkrem stores for a later run."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mkrem_adapters.formats.limits import MAX_SIDECAR_BYTES
from mkrem_adapters.formats.output import staged
from mkrem_adapters.formats.scan import blaming
from mkrem_plugin.errors import InputError

_LARGEST = 8 * MAX_SIDECAR_BYTES  # the record of a dynamic DICOM series has a line for each slice


class NewerFormatError(InputError):
    """The file is sound, but of a later release, so it must be neither read nor replaced."""


@dataclass(frozen=True)
class Format:
    """Raise `version` only with a change that would mislead an older release, and keep reading the older files."""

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
