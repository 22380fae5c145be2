"""The terminal of a command: its log, its progress bars, its result, and one message if it fails."""

import json
import logging
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from typing import TYPE_CHECKING, Any, NoReturn

import typer
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, TaskID, TextColumn, TimeElapsedColumn
from rich.progress import Progress as Bars

from mkrem_adapters.options.declaration import TerminalOptions
from mkrem_adapters.refusals import strict_checks
from mkrem_adapters.runs.log import Outcome, Progress, kept_in, listening
from mkrem_adapters.runs.resources import find_room_for_compiled_code, use_threads
from mkrem_plugin.errors import InputError

if TYPE_CHECKING:
    from mkrem_adapters.report import Subject

SOME_FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130
_UNPRINTABLE = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff]")


@contextmanager
def session(terminal: TerminalOptions) -> Iterator[Progress]:
    """Yields the job's progress callback."""
    display = _Display(terminal.quiet)
    with listening(display), kept_in(terminal.log) if terminal.log else nullcontext():
        try:
            display.bars.start()
            find_room_for_compiled_code()
            use_threads(terminal.threads)
            with strict_checks(not terminal.force):
                yield display.advance
            display.show_log()
        finally:
            if not display.bars.disable:  # some versions of Rich would print an empty line
                display.bars.stop()


@contextmanager
def one_message_on_failure() -> Iterator[None]:
    """Bad input leaves with code 2."""
    try:
        yield
    except InputError as error:
        _fail(str(error))
    except MemoryError:
        _fail("There is not enough memory. Use larger voxels or fewer bins, or ask for more memory.")
    except BrokenPipeError:
        raise
    except OSError as error:
        _fail(f"{error.filename or 'A file'}: {error.strerror or error}. Check the path and its permissions.")
    except KeyboardInterrupt:
        _fail("Interrupted.", INTERRUPTED)


def printable(text: str) -> str:
    """Text from a header or a file's name must not steer the terminal."""
    return _UNPRINTABLE.sub(lambda match: ascii(match[0])[1:-1], text)


def plain_console(*, stderr: bool = False) -> Console:
    return Console(stderr=stderr, markup=False, emoji=False, highlight=False)


def _fail(message: str, code: int = BAD_INPUT) -> NoReturn:
    if os.environ.get("MKREM_TRACEBACK"):
        raise
    typer.echo(f"Error: {printable(message)}", err=True)
    raise typer.Exit(code)


class _Display(logging.Handler):
    """Holds the log back until the work starts, so that bad input gives one message and nothing else."""

    def __init__(self, quiet: bool) -> None:
        super().__init__(logging.WARNING if quiet else logging.INFO)
        self._console = plain_console(stderr=True)
        self._held: list[logging.LogRecord] | None = []
        self._shown: set[str] = set()
        self._tasks: dict[str, TaskID] = {}
        self._quiet = quiet
        columns = (
            TextColumn("{task.description}", markup=False),
            BarColumn(),
            MofNCompleteColumn(),
            TimeElapsedColumn(),
        )
        self.bars = Bars(
            *columns,
            console=self._console,
            transient=True,
            redirect_stdout=False,
            disable=quiet or not self._console.is_terminal,
        )
        self._reading = self.bars.add_task("Reading the input", total=None)

    def emit(self, record: logging.LogRecord) -> None:
        if self._held is not None:
            self._held.append(record)
        elif record.levelno >= logging.WARNING:
            self._print_once(f"Warning: {record.getMessage()}", "yellow")
        else:
            self._print_once(record.getMessage())

    def show_log(self) -> None:
        self.bars.update(self._reading, visible=False)
        held, self._held = self._held or [], None
        for record in held:
            self.emit(record)

    def advance(self, stage: str, done: int, total: int) -> None:
        self.show_log()
        if stage not in self._tasks:
            if done >= total:
                return
            self._tasks[stage] = self.bars.add_task(printable(stage), total=total)
            if not self._console.is_terminal and not self._quiet:
                self._print_once(f"{stage} ...")
        self.bars.update(self._tasks[stage], completed=done, total=total)
        if done >= total:
            self.bars.remove_task(self._tasks.pop(stage))

    def _print_once(self, text: str, style: str | None = None) -> None:
        if text not in self._shown:
            self._shown.add(text)
            self._console.print(printable(text), style=style, soft_wrap=True)


def print_outcome(outcome: Outcome) -> None:
    from rich.box import SIMPLE_HEAD
    from rich.table import Table

    console = plain_console()
    if outcome.table:
        table = Table(*outcome.table[0], box=SIMPLE_HEAD)
        for row in outcome.table:
            table.add_row(
                *(f"{value:.3g}" if isinstance(value, float) else str(value) for value in row.values())
            )
        console.print(table)
    console.print(printable(f"Open {outcome.files[0]}"), soft_wrap=True)


def print_failures(subjects: Sequence["Subject"]) -> None:
    if failed := [subject.id for subject in subjects if subject.has_failed]:
        message = f"Error: {len(failed)} of {len(subjects)} subjects failed: {', '.join(failed)}"
        typer.echo(printable(message), err=True)
        raise typer.Exit(SOME_FAILED)


def facts_as_text(facts: Mapping[str, Any], *, as_json: bool) -> str:
    return json.dumps(facts, indent=2, default=str) if as_json else printable("\n".join(_lines(facts)))


def _lines(facts: Mapping[str, Any], indent: str = "") -> Iterator[str]:
    width = max(map(len, facts), default=0) + 2
    for key, value in facts.items():
        name = f"{indent}{key.replace('_', ' ')}:"
        if isinstance(value, list) and value and all(isinstance(each, dict | list) for each in value):
            yield name
            yield from (f"{indent}  {_text(each)}" for each in value)
        elif isinstance(value, dict) and value:
            yield name
            yield from _lines(value, indent + "  ")
        else:
            yield f"{name:{len(indent) + width}}{_text(value)}"


def _text(value: Any) -> str:
    if value is None or value == []:
        return "-"
    if isinstance(value, dict):
        return ", ".join(f"{key.replace('_', ' ')} {_text(each)}" for key, each in value.items())
    if isinstance(value, list):
        return ", ".join(map(_text, value))
    if isinstance(value, bool):
        return "yes" if value else "no"
    return f"{value + 0.0:.7g}" if isinstance(value, float) else str(value)
