"""The flags of `mkrem batch`."""

from pathlib import Path
from typing import Annotated

import typer

from mkrem_adapters.cli import flags
from mkrem_adapters.cli.flags import argument, option, switch
from mkrem_adapters.cli.session import options_in, printable, session
from mkrem_adapters.jobs.options import BatchOptions

SOME_FAILED = 1


def batch(
    sheet: Annotated[Path, argument("COHORT.csv", "A CSV table with a row for each subject.")],
    *,
    output: Annotated[Path, option("DIR", "The folder for all results.", "--output", "-o")],
    workers: Annotated[
        int | None,
        option(
            "N",
            "Subjects to run at once on this machine. Default: one for every 4 cores, as memory allows.",
            min=1,
        ),
    ] = None,
    scheduler: Annotated[
        str | None,
        option(
            "ADDRESS",
            "In place of --workers: a running Dask scheduler, as tcp://host:port or its scheduler file. "
            "Its workers need this mkrem, and the same paths.",
        ),
    ] = None,
    threads: Annotated[
        int | None, option("N", "Cores for each subject. Default: an equal share.", min=1)
    ] = None,
    method: Annotated[str | None, option("NAME", f"For rows that give none: {flags.METHODS}")] = None,
    iterations: Annotated[
        int | None, option("N", "For rows that give none: passes through the data.")
    ] = None,
    settings: Annotated[
        Path | None, option("FILE", "For rows that give none: the settings of an earlier run.")
    ] = None,
    tune: Annotated[
        bool, switch("--tune", "For rows that do not say: choose the settings from the counts.")
    ] = False,
    register: Annotated[
        bool | None, switch("--register/--no-register", "For rows that do not say: align the guide first.")
    ] = None,
    quiet: flags.Quiet = False,
) -> None:
    """Reconstruct every subject in a table.

    The table has the columns `id` and `prompts`, and more named as the flags of `mkrem reconstruct`.
    Paths start from the table's folder. For several files, repeat a column or separate them with |:

    \b
        id,prompts,guide,multiplicative,additive
        sub-01,01/prompts.hs,01/t1.nii.gz,01/factors.hs,01/additive.hs

    Each subject gets DIR/<id>/image.nii.gz and a report, and DIR/index.html lists all with their warnings.
    A subject that fails does not stop the others; the exit code is then 1. Running it again redoes only what
    failed or changed. Needs, in mkrem's checkout: pip install '.[cluster]'.
    """
    options = options_in(locals()) | {"threads": threads}
    with session(quiet=quiet) as progress:
        from mkrem_adapters.cohort.batch import run_batch

        subjects = run_batch(BatchOptions.parse(options), progress)
    if failed := [subject.id for subject in subjects if subject.has_failed]:
        typer.echo(
            printable(f"Error: {len(failed)} of {len(subjects)} subjects failed: {', '.join(failed)}"),
            err=True,
        )
        raise typer.Exit(SOME_FAILED)
