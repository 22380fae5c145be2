"""What a command prints when it is done."""

import json
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import typer

from mkrem_adapters.cli.session import plain_console, printable
from mkrem_adapters.jobs.outcome import Outcome

if TYPE_CHECKING:
    from mkrem_adapters.report import Subject

SOME_FAILED = 1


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
