"""The `mkrem` program, and its list of commands."""

import signal
import sys
from importlib import metadata
from typing import Annotated

import typer

from mkrem_adapters.cli import batch, enhance, files, reconstruct, simulations

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["--help", "-h"], "max_content_width": 100},
)
for command in (
    simulations.demo,
    reconstruct.reconstruct,
    enhance.enhance,
    files.histogram,
    files.project,
    files.convert,
    files.info,
    batch.batch,
    simulations.study,
):
    app.command()(command)


def _print_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"mkrem {metadata.version('mkrem')}")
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
    app(prog_name="mkrem")
