"""What a job tells its user: its progress, its log and its warnings, and the outcome of a simulation."""

import logging
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias

from mkrem_adapters.formats.output import without_absolute_paths

PACKAGES = ("mkrem_plugin", "mkrem_adapters")

Progress: TypeAlias = Callable[[str, int, int], None]
"""Called with a stage's name, the steps done and the steps in all; first when the input has been checked."""


def silent(stage: str, done: int, total: int) -> None:
    """The progress of a job that nobody watches."""


@contextmanager
def step(progress: Progress, stage: str) -> Iterator[None]:
    """A stage that cannot tell how far it is."""
    progress(stage, 0, 1)
    yield
    progress(stage, 1, 1)


@contextmanager
def listening(handler: logging.Handler) -> Iterator[None]:
    """Send the log of both packages to `handler`, down to its level."""
    loggers = [logging.getLogger(name) for name in PACKAGES]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.addHandler(handler)
        logger.setLevel(min(handler.level, logger.getEffectiveLevel()))
    try:
        yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.removeHandler(handler)
            logger.setLevel(level)


@contextmanager
def kept_in(path: Path) -> Iterator[None]:
    """Add the log to the end of a file, with the error that ends it."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("a", encoding="utf-8", errors="backslashreplace") as file:
        handler = logging.StreamHandler(file)
        handler.setLevel(logging.INFO)
        handler.setFormatter(FileFormatter(path.parent, "%(asctime)s %(levelname)s %(message)s"))
        try:
            with listening(handler):
                yield
        except Exception as error:
            handler.emit(logging.makeLogRecord({"levelname": "ERROR", "msg": str(error) or repr(error)}))
            raise


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """A list that grows by each new warning that is logged."""
    collector = _Collector()
    with listening(collector):
        yield collector.messages


class FileFormatter(logging.Formatter):
    """The format of a log that is kept in `folder`: it holds no absolute path."""

    def __init__(self, folder: Path, layout: str | None = None) -> None:
        super().__init__(layout)
        self._folder = folder

    def format(self, record: logging.LogRecord) -> str:
        return without_absolute_paths(super().format(record), self._folder)


class _Collector(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.messages: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        if (message := record.getMessage()) not in self.messages:
            self.messages.append(message)


@dataclass(frozen=True)
class Outcome:
    """What the demo and the study give back. The first of `files` is the picture to open."""

    files: tuple[Path, ...]
    table: tuple[Mapping[str, str | float], ...]
