"""Outputs are written whole or not at all, and never over an input."""

import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from mkrem_plugin.errors import InputError


@contextmanager
def staged(target: Path) -> Iterator[Path]:
    """Yield a path named as `target` in a scratch folder. On success its files move beside `target`.

    `target` itself moves last, so a header never appears before its data.
    """
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        scratch = Path(tempfile.mkdtemp(prefix=".mkrem-", dir=target.parent))
    except OSError as error:
        raise _cannot_write(target, error) from error
    try:
        yield scratch / target.name
        for made in sorted(scratch.iterdir(), key=lambda path: path.name == target.name):
            made.replace(target.parent / made.name)
    except OSError as error:
        raise _cannot_write(target, error) from error
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


@contextmanager
def staged_folder(target: Path) -> Iterator[Path]:
    """Yield an empty folder. On success it replaces `target`, and whatever `target` held is deleted."""
    target = Path(os.path.realpath(target))
    with staged(target) as new, tempfile.TemporaryDirectory(dir=new.parent) as bin_folder:
        new.mkdir()
        yield new
        old = Path(bin_folder, target.name)
        try:
            if target.exists():
                target.replace(old)
            new.replace(target)
        except BaseException:
            if old.exists() and not target.exists():
                old.replace(target)
            raise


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
    return InputError(f"{target}: cannot write there ({error.strerror or error}). Choose another output.")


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
