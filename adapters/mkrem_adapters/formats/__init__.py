"""File formats. Units and axis conventions are converted here, and nowhere else.

`images` and `raw` each hold one table of readers, which know a file by how it starts.
"""

import os
from collections.abc import Callable, Collection
from pathlib import Path

from mkrem_adapters.refusals import MAX_FOLDER_FILES
from mkrem_plugin.errors import InputError


def file_start(path: Path, size: int) -> bytes:
    """The first bytes of a regular file. Anything else has none."""
    if not os.path.isfile(path):  # noqa: PTH113 (unlike Path.is_file, it takes any name)
        return b""
    with path.open("rb") as file:
        return file.read(size)


def files_under(folder: Path, skipped: Callable[[list[str]], Collection[str]] = lambda _: ()) -> list[Path]:
    """All but hidden ones. From the names of a folder's files, `skipped` gives further names to leave out there."""
    files: list[Path] = []
    for place, folders, names in os.walk(folder):
        left_out = {*skipped(names), *(name for name in folders + names if name.startswith("."))}
        folders[:] = sorted(set(folders) - left_out)
        files += [Path(place, name) for name in sorted(set(names) - left_out)]
        if len(files) > MAX_FOLDER_FILES:
            raise InputError(
                f"{folder}: it holds over {MAX_FOLDER_FILES:,} files. Give the folder of one scan."
            )
    return list(filter(Path.is_file, files))
