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
    """Yield a path named as `target` in a scratch folder. On success all in that folder moves beside `target`.

    `target` itself moves last, so a header never appears before its data.
    """
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        scratch = Path(tempfile.mkdtemp(prefix=".mkrem-", dir=target.parent))
    except OSError as error:
        raise InputError(f"{target}: cannot write there ({error.strerror}). Choose another output.") from error
    try:
        yield scratch / target.name
        for made in sorted(scratch.iterdir(), key=lambda path: path.name == target.name):
            made.replace(target.parent / made.name)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def refuse_overwriting(outputs: Iterable[Path], inputs: Iterable[Path]) -> None:
    """Raise if an output is an input, or a folder that holds one."""
    sources = [Path(os.path.realpath(path)) for path in inputs]
    for output in outputs:
        target = Path(os.path.realpath(output))
        for source in sources:
            if source.is_relative_to(target) or (target.exists() and source.exists() and target.samefile(source)):
                raise InputError(f"{output}: this would overwrite the input {source}. Choose another output.")
