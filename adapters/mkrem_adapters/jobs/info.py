"""`mkrem info`: what a file or a folder holds."""

from pathlib import Path
from typing import Any

from mkrem_adapters.formats.images import describe_image
from mkrem_adapters.formats.interfile import interfile_files, is_interfile
from mkrem_adapters.formats.listmode import describe_listmode, is_listmode
from mkrem_adapters.formats.raw import Kind, describe_export, holds, read_norm
from mkrem_adapters.formats.raw.containers import with_header
from mkrem_adapters.formats.sinograms import describe_sinogram, is_sinogram
from mkrem_adapters.refusals import blaming
from mkrem_adapters.runs import provenance
from mkrem_plugin.errors import InputError


def describe(path: Path, *, series: str | None = None) -> dict[str, Any]:
    """Facts fit for JSON about any input, in mm and seconds."""
    with blaming(path):
        if path.is_file() and path.name.endswith(provenance.SUFFIX):
            return {"path": str(path), "kind": "provenance"} | provenance.FORMAT.read(path)
        if path.is_dir() and series is None and (facts := describe_export(path)):
            return facts
        if path.is_file() and holds(with_header(path), Kind.NORM):
            return {"path": str(path)} | read_norm(path).describe()
        if path.is_file() and is_listmode(path):
            return {"path": str(path)} | describe_listmode(path)
        if path.is_file() and is_sinogram(path):
            return {"path": str(path)} | _sinogram_facts(path)
    return describe_image(path, series=series)


def _sinogram_facts(path: Path) -> dict[str, Any]:
    """A header alone is a template, and is described. One whose data are there but cannot be read is refused."""
    facts = describe_sinogram(path)
    if "sum" not in facts and _has_data(path):
        raise InputError(facts["problem"])
    return facts


def _has_data(path: Path) -> bool:
    try:
        return not is_interfile(path) or interfile_files(path)[1].stat().st_size > 0
    except InputError:
        return False
