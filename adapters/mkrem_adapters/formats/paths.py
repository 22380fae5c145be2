"""Paths as an output states them: from its own folder, since an absolute one often holds a patient's name."""

import os
import re
from pathlib import Path


def relative(path: Path, folder: Path) -> str:
    """It starts with `./` or `../`, which tells it from other text. `located` is its inverse."""
    path, folder = path.absolute(), folder.absolute()
    if path.anchor != folder.anchor:  # no way leads to another drive
        return f"./{path.name}"
    way = os.path.relpath(path, folder)
    if (folder / way).resolve() != path.resolve():  # `..` leaves the target of a link, not the link
        way = os.path.relpath(path.parent.resolve() / path.name, folder.resolve())
    way = Path(way).as_posix()
    return way if way.startswith("../") else f"./{way}"


def located(text: str, folder: Path) -> str:
    """The absolute path, if `text` is a relative one, and else `text`."""
    return os.path.normpath(folder.resolve() / text) if text.startswith(("./", "../")) else text


def without_absolute_paths(message: str, folder: Path) -> str:
    """A path may hold spaces, so its end cannot be told. Only what it shares with `folder` is replaced."""
    ways = {
        str(parent).rstrip(os.sep): f"..{os.sep}" * depth
        for base in (Path(os.path.normpath(folder.absolute())), folder.resolve())
        for depth, parent in enumerate([base, *base.parents])
    }
    starts = "|".join(map(re.escape, sorted(ways, key=len, reverse=True)))
    separator = re.escape(os.sep)
    pattern = rf"""(?<![^\s'"(\[])(?=\S*{separator}\S)({starts})({separator}|(?=[:,.'")\]]*(?:\s|$)))"""

    def way(found: re.Match[str]) -> str:
        if not found[1] and not os.path.isdir(os.sep + message[found.end() :].partition(os.sep)[0]):  # noqa: PTH112
            return found[0]  # a unit, such as /cm
        return ways[found[1]] if found[2] else ways[found[1]].rstrip(os.sep) or "."

    return re.sub(pattern, way, message)
