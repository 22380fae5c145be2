"""The `mkrem` program: its table of commands, each made with its flags and its help from a class of options.

A command imports its job only when it runs, so that `--help` answers at once.
"""

import atexit
import gc
import inspect
import os
import signal
import sys
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping
from dataclasses import MISSING
from pkgutil import resolve_name
from typing import Annotated, Any, TypeVar

import typer
from typer.core import TyperCommand

from mkrem_adapters.cli.session import (
    facts_as_text,
    one_message_on_failure,
    print_failures,
    print_outcome,
    session,
)
from mkrem_adapters.options.atlas import LabelOptions
from mkrem_adapters.options.batch import BatchOptions, BidsOptions
from mkrem_adapters.options.declaration import Declared, Group, Options, TerminalOptions
from mkrem_adapters.options.files import (
    ConvertOptions,
    DemoOptions,
    InfoOptions,
    ProjectOptions,
    StudyOptions,
)
from mkrem_adapters.options.guided import EnhanceOptions
from mkrem_adapters.options.reconstruct import HistogramOptions, ReconstructOptions
from mkrem_adapters.options.regions import FitOptions, MeasureOptions
from mkrem_adapters.refusals import strict_checks
from mkrem_adapters.runs.log import Progress
from mkrem_plugin import __version__
from mkrem_plugin.errors import InputError

JobOptions = TypeVar("JobOptions", bound=Options)
Result = TypeVar("Result")

_ARGUMENTS = "Arguments"


def add_command(
    app: typer.Typer,
    name: str,
    options: type[JobOptions],
    job: Callable[[JobOptions, Progress], Result],
    show: Callable[[Result], None] | None = None,
) -> None:
    """The docstring of `options` is the command's help. `show` prints the job's result."""
    own = options.declared()
    declared = {**own, **TerminalOptions.declared(), **own}  # a command's own come first, and win

    def run(**typed: Any) -> None:
        with one_message_on_failure():
            values = {name: value for name, value in typed.items() if value not in (None, (), [])}
            values = _needed_from_settings_file(values, options) | values
            terminal = TerminalOptions.parse({name: values[name] for name in values if name not in own})
            parsed = options.parse({name: values[name] for name in values if name in own})
            _spare_inputs(terminal, parsed)
            with session(terminal) as progress:
                result = job(parsed, progress)
        if show:
            show(result)

    parameters = [_parameter(each, may_come_from_file="settings" in own) for each in declared.values()]
    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    greedy = {flag for each in own.values() if each.option.takes_words for flag in each.flags}
    command = type("Command", (_CommandWithGroups,), {"greedy_flags": greedy})
    app.command(name, cls=command, help=inspect.getdoc(options))(run)


def _spare_inputs(terminal: TerminalOptions, options: Options) -> None:
    """The log is added to its file, which must not be a table of names or of frames."""
    texts = [
        each
        for value in options.to_dict().values()
        for each in (value if isinstance(value, list) else [value])
    ]
    if terminal.log and os.path.realpath(terminal.log) in (
        os.path.realpath(each) for each in texts if isinstance(each, str)
    ):
        raise InputError(f"{terminal.log}: another option names this file too. Give --log a file of its own.")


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
        if sum(word.partition("=")[0] == "--labels" for word in args) > 1:  # the last would win, in silence
            ctx.fail("--labels takes one image. Give further regions with --mask, or as one 4-D stack.")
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


app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["--help", "-h"], "max_content_width": 100},
)


def _job(name: str) -> Callable[[Any, Progress], Any]:
    return lambda options, progress: resolve_name(f"mkrem_adapters.{name}")(options, progress)


def _job_with_keywords(name: str) -> Callable[[Any, Progress], Any]:
    """For a job that Python's users call too, with an argument for each option."""

    def run(options: Options, progress: Progress) -> Any:
        given = {name: value for name in options.declared() if (value := getattr(options, name)) is not None}
        return resolve_name(f"mkrem_adapters.{name}")(**given, progress=progress)

    return run


def _convert(options: ConvertOptions, progress: Progress) -> None:
    from mkrem_adapters.jobs.convert import run_convert

    run_convert(options)


def _info(options: InfoOptions, progress: Progress) -> str:
    from mkrem_adapters.jobs.info import describe

    with strict_checks(False):  # it is how a user looks into a file that was refused
        return facts_as_text(describe(options.path, series=options.series), as_json=options.json)


add_command(app, "demo", DemoOptions, _job_with_keywords("jobs.demo:run_demo"), print_outcome)
add_command(app, "reconstruct", ReconstructOptions, _job("jobs.reconstruct:run_reconstruct"))
add_command(app, "enhance", EnhanceOptions, _job("jobs.enhance:run_enhance"))
add_command(app, "measure", MeasureOptions, _job("jobs.measure:run_measure"))
add_command(app, "fit", FitOptions, _job("jobs.fit:run_fit"))
add_command(app, "label", LabelOptions, _job("jobs.label:run_label"))
add_command(app, "histogram", HistogramOptions, _job("jobs.histogram:run_histogram"))
add_command(app, "project", ProjectOptions, _job("jobs.project:run_project"))
add_command(app, "convert", ConvertOptions, _convert)
add_command(app, "info", InfoOptions, _info, typer.echo)
add_command(app, "batch", BatchOptions, _job("cohort.batch:run_batch"), print_failures)
add_command(app, "bids", BidsOptions, _job("cohort.bids:run_bids"), print_failures)
add_command(app, "study", StudyOptions, _job_with_keywords("jobs.study:run_study"), print_outcome)


def _print_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"mkrem {__version__}")
        raise typer.Exit


@app.callback()
def _program(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version and exit."),
    ] = False,
) -> None:
    """PET reconstruction guided by an MR image of the same subject.

    The MR tells which neighbouring voxels are the same tissue. Noise is averaged within tissues and not across
    their borders. Start with `mkrem demo`, which needs no files.

    Research software: not for diagnosis.
    """


def main() -> None:
    # A scheduler ends a job with SIGTERM. As an exception, it lets half-written files be removed.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    # A thread that is back from a compiled loop need not wait long for one that compiles.
    sys.setswitchinterval(2e-4)
    gc.set_threshold(20_000)  # imports make many objects, and no garbage
    atexit.register(gc.freeze)  # a last search for garbage would take most of a second
    app(prog_name="mkrem")
