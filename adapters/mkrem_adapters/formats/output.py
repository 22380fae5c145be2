"""Output files: they are written whole or not at all, never over an input, and hold no absolute path.

An absolute path often holds a patient's name, so an output states each path from its own folder.
"""

import errno
import os
import re
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path

from mkrem_plugin.errors import InputError


@dataclass
class _Changes:
    """The files that wait to move from a scratch folder to their target. A move from `None` removes it."""

    moves: list[tuple[Path | None, Path]] = field(default_factory=list)
    scratch_folders: list[Path] = field(default_factory=list)

    def scratch_beside(self, target: Path) -> Path:
        target.parent.mkdir(parents=True, exist_ok=True)
        self.scratch_folders.append(Path(tempfile.mkdtemp(prefix=".mkrem-", dir=target.parent)))
        return self.scratch_folders[-1]

    def commit(self) -> None:
        """The last file in is the first one out, so a header or a record never stands without all that it names."""
        sources = {target: made for made, target in self.moves}
        is_atomic = len(sources) == 1 and all(made and made.is_file() for made in sources.values())
        done: list[tuple[Path, Path]] = []
        try:
            for target in () if is_atomic else filter(os.path.lexists, reversed(sources)):
                done.append((target, target.replace(self.scratch_beside(target) / target.name)))
            for target, made in sources.items():
                if made:
                    done.append((made, made.replace(target)))
        except BaseException as error:
            for origin, place in reversed(done):
                place.replace(origin)
            if isinstance(error, OSError):
                raise _cannot_write(target, error) from error
            raise


_changes: ContextVar[_Changes | None] = ContextVar("changes", default=None)


@contextmanager
def together() -> Iterator[_Changes]:
    """All that is staged or removed inside takes effect at the end. After a failure, every file is as before."""
    if outer := _changes.get():
        yield outer
        return
    changes = _Changes()
    token = _changes.set(changes)
    try:
        yield changes
        changes.commit()
    finally:
        _changes.reset(token)
        for folder in changes.scratch_folders:
            shutil.rmtree(folder, ignore_errors=True)


@contextmanager
def staged(target: Path) -> Iterator[Path]:
    """Yield a path named as `target` in a scratch folder. On success its files move beside `target`, itself last."""
    with together() as changes:
        try:
            scratch = changes.scratch_beside(target)
            yield scratch / target.name
            for made in sorted(scratch.iterdir(), key=lambda path: path.name == target.name):
                if (target.parent / made.name).is_dir() and not made.is_dir():
                    raise IsADirectoryError(errno.EISDIR, f"{made.name} is a folder")
                changes.moves.append((made, target.parent / made.name))
        except OSError as error:
            raise _cannot_write(target, error) from error


@contextmanager
def staged_folder(target: Path) -> Iterator[Path]:
    """Yield an empty folder. On success it replaces `target`, and whatever `target` held is deleted."""
    with staged(Path(os.path.realpath(target))) as new:
        new.mkdir()
        yield new


def remove(target: Path) -> None:
    """Unless it is staged afterwards, within the same `together`."""
    with together() as changes:
        changes.moves.append((None, target))


def check_writable(target: Path, *, folder: bool = False) -> None:
    """Raise, before long work, if the file or folder `target` could not be made."""
    try:
        if target.exists() and target.is_dir() != folder:
            kinds = ("file", "folder") if folder else ("folder", "file")
            raise InputError(f"{target}: this is a {kinds[0]}, not a {kinds[1]}. Choose another output.")
        if folder and target.exists() and (target.samefile(Path.cwd()) or target.is_mount()):
            raise InputError(f"{target}: this folder is in use and cannot be replaced. Name a new one in it.")
        parent = next(parent for parent in target.absolute().parents if parent.exists())
        Path(tempfile.mkdtemp(prefix=".mkrem-", dir=parent)).rmdir()
    except OSError as error:
        raise _cannot_write(target, error) from error


def _cannot_write(target: Path, error: OSError) -> InputError:
    """Some libraries wrap the system's error in one of their own, with a traceback as its text."""
    while error.strerror is None and isinstance(cause := error.__cause__ or error.__context__, OSError):
        error = cause
    reason = error.strerror or str(error).partition("\n")[0]
    remedy = "Make room, or choose" if error.errno in (errno.ENOSPC, errno.EFBIG, errno.EDQUOT) else "Choose"
    return InputError(f"{target}: cannot write there ({reason}). {remedy} another output.")


def refuse_overwriting(outputs: Iterable[Path], inputs: Iterable[Path]) -> None:
    """Raise if an output is an input, or a folder that holds one."""
    sources = [Path(os.path.realpath(path)) for path in inputs]
    for output in outputs:
        target = Path(os.path.realpath(output))
        for source in sources:
            if source.is_relative_to(target) or (
                target.exists() and source.exists() and target.samefile(source)
            ):
                raise InputError(f"{output}: this would overwrite the input {source}. Choose another output.")


def relative(path: Path, folder: Path) -> str:
    """It starts with `./` or `../`, which tells it from other text. `located` is its inverse."""
    path, folder = path.absolute(), folder.absolute()
    if path.anchor != folder.anchor:  # no path leads to another drive
        return f"./{path.name}"
    steps = os.path.relpath(path, folder)
    if (folder / steps).resolve() != path.resolve():  # `..` leaves the target of a link, not the link
        steps = os.path.relpath(path.parent.resolve() / path.name, folder.resolve())
    steps = Path(steps).as_posix()
    return steps if steps.startswith("../") else f"./{steps}"


def located(text: str, folder: Path) -> str:
    """The absolute path, if `text` is a relative one, and else `text`."""
    return os.path.normpath(folder.resolve() / text) if text.startswith(("./", "../")) else text


def without_absolute_paths(message: str, folder: Path) -> str:
    """A path may hold spaces, so its end cannot be told. Only what it shares with `folder` is replaced."""
    prefixes = {
        str(parent).rstrip(os.sep): f"..{os.sep}" * depth
        for base in (Path(os.path.normpath(folder.absolute())), folder.resolve())
        for depth, parent in enumerate([base, *base.parents])
    }
    starts = "|".join(map(re.escape, sorted(prefixes, key=len, reverse=True)))
    separator = re.escape(os.sep)
    pattern = rf"""(?<![^\s'"(\[])(?=\S*{separator}\S)({starts})({separator}|(?=[:,.'")\]]*(?:\s|$)))"""

    def shortened(found: re.Match[str]) -> str:
        if not found[1] and not os.path.isdir(os.sep + message[found.end() :].partition(os.sep)[0]):  # noqa: PTH112
            return found[0]  # a unit, such as /cm
        return prefixes[found[1]] if found[2] else prefixes[found[1]].rstrip(os.sep) or "."

    return re.sub(pattern, shortened, message)
