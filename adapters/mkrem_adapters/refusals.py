"""Signs that a result would be wrong. They stop a command, unless it has `--force`. In Python they are warnings."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

from mkrem_plugin.errors import InputError

log = logging.getLogger(__name__)

_is_strict = ContextVar("is_strict", default=False)


class DoubtError(InputError):
    """The input can be read, but its result would be wrong."""


def doubt(message: str, *values: object) -> None:
    """`message` gives the cause and the remedy, and takes `values` as a message of the log does."""
    if is_strict():
        raise DoubtError(f"{message % values} To go on regardless, give --force.")
    log.warning(message, *values)


def is_strict() -> bool:
    return _is_strict.get()


@contextmanager
def stopping_at_doubts(is_on: bool) -> Iterator[None]:
    token = _is_strict.set(is_on)
    try:
        yield
    finally:
        _is_strict.reset(token)


@contextmanager
def blaming(path: Path) -> Iterator[None]:
    """Name the file in the errors of code that does not know it."""
    try:
        yield
    except InputError as error:
        if str(error).startswith(f"{path}:"):
            raise
        raise InputError(f"{path}: {error}") from error
    except OSError as error:
        raise InputError(f"{path}: {error.strerror or error}. Check the path and its permissions.") from error
