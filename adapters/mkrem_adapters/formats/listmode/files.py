"""List-mode files are known by their content."""

from pathlib import Path
from typing import Any

from mkrem_adapters.formats import interfile
from mkrem_adapters.formats.interfile.storage import kind_of
from mkrem_adapters.formats.listmode.base import ListMode
from mkrem_adapters.formats.listmode.petlink import open_petlink
from mkrem_adapters.formats.listmode.petsird import is_petsird, open_petsird
from mkrem_adapters.formats.scan import blaming, refuse_unsupported
from mkrem_adapters.formats.siemens.containers import find_container, open_header
from mkrem_plugin.errors import InputError

_PETLINK_SUFFIXES = (".l", ".lm", ".lst", ".bf")
_MOST_NEIGHBOURS = 1000


def is_listmode(path: str | Path) -> bool:
    """Whether the file is PETSIRD, or the header, the data or the container of PETLINK."""
    path = Path(path)
    if interfile.is_interfile(path) or find_container(path):
        return kind_of(open_header(path)) == "listmode"
    return is_petsird(path) or path.suffix.lower() in (*_PETLINK_SUFFIXES, ".petsird")


def open_listmode(path: str | Path) -> ListMode:
    """Open PETSIRD, or PETLINK by its header, data file or container. The file is read through once.

    Examples:
        >>> from mkrem_adapters.formats.listmode import open_listmode
        >>> listmode = open_listmode("scan.l.hdr")
    """
    path = Path(path)
    if is_petsird(path):
        return open_petsird(path)
    with blaming(path):
        if not (interfile.is_interfile(path) or find_container(path)):
            return open_petlink(_header_beside(path))
        if (kind := kind_of(open_header(path))) != "listmode":
            raise InputError(f"this header describes {kind} data, but list mode is needed here.")
    return open_petlink(path)


def describe_listmode(path: str | Path) -> dict[str, Any]:
    """Facts fit for JSON, in mm and seconds."""
    listmode = open_listmode(path)
    return {
        "kind": "listmode",
        "format": listmode.format,
        "files": [str(file) for file in listmode.files],
        "prompts": listmode.prompts,
        "delayeds": listmode.delayeds,
        **listmode.describe_scanner(),
        **listmode.describe(),
    }


def _header_beside(path: Path) -> Path:
    """The one list-mode header in the folder that names this data file."""
    if not path.stat().st_size or not path.is_file():
        raise InputError(
            f"{'it is empty' if path.is_file() else 'this is not a regular file'}. Name list mode."
        )
    neighbours = sorted(each for each in path.parent.iterdir() if ".h" in each.name.lower())
    headers = [each for each in neighbours[:_MOST_NEIGHBOURS] if _is_header_of(each, path)]
    if len(headers) > 1:
        raise InputError(f"both {headers[0].name} and {headers[1].name} describe it. Name the header to use.")
    if not headers:
        refuse_unsupported(path)
        raise InputError(
            "this is neither PETSIRD nor a PETLINK header, and no header beside it names it. Give the .l.hdr "
            "file, or put the .dcm file that was exported with it beside it."
        )
    return headers[0]


def _is_header_of(header: Path, data: Path) -> bool:
    try:
        _, named = interfile.interfile_files(header)
        return named.samefile(data) and interfile.interfile_kind(header) == "listmode"
    except InputError:
        return False
