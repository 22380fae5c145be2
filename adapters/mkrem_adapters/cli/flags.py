"""Makes a command, with its flags and its help, from a class of options."""

import inspect
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping
from dataclasses import MISSING
from typing import Annotated, Any, TypeVar

import typer
from typer.core import TyperCommand

from mkrem_adapters.cli.session import one_message_on_failure, session
from mkrem_adapters.options.declaration import Declared, Group
from mkrem_adapters.options.parsing import Options
from mkrem_adapters.options.shared import TerminalOptions
from mkrem_adapters.runs.log import Progress

JobOptions = TypeVar("JobOptions", bound=Options)
Result = TypeVar("Result")

_ARGUMENTS = "Arguments"


def add_command(
    app: typer.Typer,
    options: type[JobOptions],
    job: Callable[[JobOptions, Progress], Result],
    show: Callable[[Result], None] | None = None,
) -> None:
    """The command is named as `job`, and explained by the docstring of `options`. `show` prints its result."""
    own = options.declared()
    declared = {**own, **{name: each for name, each in TerminalOptions.declared().items() if name not in own}}

    def run(**typed: Any) -> None:
        with one_message_on_failure():
            values = {name: value for name, value in typed.items() if value not in (None, (), [])}
            values = _needed_from_settings_file(values, options) | values
            terminal = TerminalOptions.parse({name: values[name] for name in values if name not in own})
            parsed = options.parse({name: values[name] for name in values if name in own})
            with session(terminal) as progress:
                result = job(parsed, progress)
        if show:
            show(result)

    parameters = [_parameter(each, may_come_from_file="settings" in own) for each in declared.values()]
    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    greedy = {flag for each in own.values() if each.option.takes_words for flag in each.flags}
    command = type("Command", (_CommandWithGroups,), {"greedy_flags": greedy})
    app.command(job.__name__, cls=command, help=inspect.getdoc(options))(run)


def _parameter(declared: Declared, *, may_come_from_file: bool) -> inspect.Parameter:
    """Values arrive as text, so that a flag is checked just as a cell of a sheet is."""
    option = declared.option
    shown: dict[str, Any] = {"help": option.help, "metavar": option.metavar or None, "show_default": False}
    if option.positional:
        info = typer.Argument(**shown, rich_help_panel=_ARGUMENTS)
    else:
        info = typer.Option(*declared.flags, **shown, rich_help_panel=option.group)
    kind: Any = bool if declared.kind is bool else list[str] if declared.is_repeatable else str
    is_required = declared.default is MISSING and (option.positional or not may_come_from_file)
    return inspect.Parameter(
        declared.name,
        inspect.Parameter.KEYWORD_ONLY,
        default=inspect.Parameter.empty if is_required else None,
        annotation=Annotated[kind | None, info],
    )


def _needed_from_settings_file(values: Mapping[str, Any], options: type[Options]) -> dict[str, Any]:
    """The job reads the file of `--settings` itself, but cannot start without these."""
    if "settings" not in values:
        return {}
    from mkrem_adapters.runs.settings_file import options_to_start_with

    return options_to_start_with(values["settings"], options)


class _CommandWithGroups(TyperCommand):
    greedy_flags: Collection[str] = ()

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        """`--flag a b` stands for `--flag a --flag b`, if the flag is greedy."""
        words, flag = list[str](), ""
        for word in args:
            if word.startswith("-"):
                flag = word.partition("=")[0]
            elif flag in self.greedy_flags and words[-1] != flag:
                words.append(flag)
            words.append(word)
        return super().parse_args(ctx, words)

    def format_options(self, ctx: Any, formatter: Any) -> None:
        groups = defaultdict(list)
        for parameter in self.get_params(ctx):
            if row := parameter.get_help_record(ctx):
                heading = getattr(parameter, "rich_help_panel", None) or Group.RUN
                groups[heading].append((parameter.metavar if heading == _ARGUMENTS else row[0], row[1]))
        for heading in (_ARGUMENTS, *Group):
            if heading in groups:
                with formatter.section(heading):
                    formatter.write_dl(groups[heading])
