"""The monitor of a run, which tells the outside world of progress, checkpoints, history and warnings."""

import logging
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Protocol, TypeAlias

from mkrem_plugin.arrays import Array

Progress: TypeAlias = Callable[[str, int, int], None]
"""Called with a stage's name, the steps done and the steps in all."""

log = logging.getLogger("mkrem_plugin.method")


class Checkpoint(Protocol):
    """A store of named groups of plain arrays. It must belong to one set of inputs and settings."""

    def load(self, name: str) -> Mapping[str, Array] | None: ...

    def save(self, name: str, arrays: Mapping[str, Array]) -> None: ...


class Iterative(Protocol):
    """An algorithm that a monitor can run, such as `MKREM`."""

    history: list[float]

    @property
    def iteration(self) -> int: ...

    def subiterations(self) -> Iterator[None]: ...

    def state(self) -> Mapping[str, Array]: ...

    def restore(self, state: Mapping[str, Array]) -> None: ...


@dataclass
class Monitor:
    """Runs the stages of a reconstruction, and keeps their `history` and `warnings` for the result."""

    progress: Progress | None = None
    checkpoint: Checkpoint | None = None
    history: dict[str, list[float]] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    def run(self, name: str, algorithm: Iterative, iterations: int) -> None:
        """Bring an algorithm to `iterations`, from where a checkpoint left it."""
        for _ in self.updates(name, algorithm, iterations):
            pass

    def updates(self, name: str, algorithm: Iterative, iterations: int) -> Iterator[None]:
        """`run`, with a pause after each subiteration."""
        if self.checkpoint is not None and (state := self.checkpoint.load(name)):
            algorithm.restore(state)
        self.report(name, algorithm.iteration, iterations)
        while algorithm.iteration < iterations:
            yield from algorithm.subiterations()
            if self.checkpoint is not None:
                self.checkpoint.save(name, algorithm.state())
            self.report(name, algorithm.iteration, iterations)
        self.history[name] = algorithm.history

    def remember(self, name: str, compute: Callable[[], Mapping[str, Array]]) -> Mapping[str, Array]:
        """Work that a resumed run need not repeat."""
        if self.checkpoint is not None and (saved := self.checkpoint.load(name)):
            return saved
        arrays = compute()
        if self.checkpoint is not None:
            self.checkpoint.save(name, arrays)
        return arrays

    def report(self, name: str, done: int, total: int) -> None:
        if self.progress is not None:
            self.progress(name, done, total)

    def warn(self, message: str) -> None:
        self.warnings.append(message)
        log.warning(message)
