"""`mkrem info`: what a file holds."""

from pathlib import Path
from typing import Any

from mkrem_adapters.formats.images import describe_image
from mkrem_adapters.formats.listmode import describe_listmode, is_listmode
from mkrem_adapters.formats.scan import blaming
from mkrem_adapters.formats.sinograms import describe_sinogram, is_sinogram
from mkrem_adapters.jobs import provenance


def describe(path: Path, *, series: str | None = None) -> dict[str, Any]:
    """Facts fit for JSON about any input, in mm and seconds."""
    with blaming(path):
        if path.is_file() and path.name.endswith(provenance.SUFFIX):
            return {"path": str(path), "kind": "provenance"} | provenance.read_json(path)
        if path.is_file() and is_listmode(path):
            return {"path": str(path)} | describe_listmode(path)
        if path.is_file() and is_sinogram(path):
            return {"path": str(path)} | describe_sinogram(path)
    return describe_image(path, series=series)
