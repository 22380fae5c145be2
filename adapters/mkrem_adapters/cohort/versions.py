"""Keeps a cohort's results to one version of mkrem, as the numbers of two versions do not compare."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

from mkrem_adapters.runs import provenance
from mkrem_adapters.runs.stored import NewerFormatError
from mkrem_plugin import __version__
from mkrem_plugin.errors import InputError


def refuse_other_versions(images: Iterable[Path], output: str = "--output") -> None:
    """Before anything is run, so that their results are neither replaced nor joined by this version's."""
    for version, image in _examples(images).items():
        if version != __version__:
            raise InputError(
                f"{image}: mkrem {version:.40} made it, and this is mkrem {__version__}, whose images may differ. "
                f"Give a new folder as {output}, or delete the earlier results to have them redone."
            )


def require_one_version(images: Iterable[Path]) -> None:
    """Before their tables are joined."""
    if len(examples := _examples(images)) > 1:
        listed = " and ".join(f"mkrem {version:.40} made {image}" for version, image in examples.items())
        raise InputError(
            f"A table must not mix versions, but {listed}. Delete the results of the earlier, and run those again."
        )


def method_of(image: Path) -> str:
    record = _record(image)
    return "enhance" if record.get("command") == "enhance" else str(record.get("settings", {}).get("method"))


def _examples(images: Iterable[Path]) -> dict[str, Path]:
    """An image of each version."""
    versions = ((_record(image).get("versions"), image) for image in images if image.exists())
    return {str(each.get("mkrem")): image for each, image in versions if isinstance(each, dict)}


def _record(image: Path) -> dict[str, Any]:
    """Empty if it is missing or damaged, as the image is then not finished."""
    try:
        return provenance.FORMAT.read(provenance.beside(image))
    except NewerFormatError:
        raise
    except InputError:
        return {}
