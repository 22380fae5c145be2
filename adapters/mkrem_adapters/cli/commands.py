"""The `mkrem` program. A command imports its job only when it runs."""

import atexit
import gc
import signal
import sys
from typing import TYPE_CHECKING, Annotated

import typer

from mkrem_adapters.cli.flags import add_command
from mkrem_adapters.cli.printing import facts_as_text, print_failures, print_outcome
from mkrem_adapters.formats.doubts import stopping_at_doubts
from mkrem_adapters.jobs.outcome import Outcome
from mkrem_adapters.options.batch import BatchOptions, BidsOptions
from mkrem_adapters.options.enhance import EnhanceOptions
from mkrem_adapters.options.files import ConvertOptions, InfoOptions, ProjectOptions
from mkrem_adapters.options.histogram import HistogramOptions
from mkrem_adapters.options.reconstruct import ReconstructOptions
from mkrem_adapters.options.regions import MeasureOptions
from mkrem_adapters.options.simulations import DemoOptions, StudyOptions
from mkrem_adapters.runs.log import Progress
from mkrem_plugin import __version__

if TYPE_CHECKING:
    from mkrem_adapters.report import Subject

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["--help", "-h"], "max_content_width": 100},
)


def demo(options: DemoOptions, progress: Progress) -> Outcome:
    from mkrem_adapters.jobs.demo import run_demo

    return run_demo(options.output, counts=options.counts, seed=options.seed or 0, progress=progress)


def reconstruct(options: ReconstructOptions, progress: Progress) -> None:
    from mkrem_adapters.jobs.reconstruct import run_reconstruct

    run_reconstruct(options, progress)


def enhance(options: EnhanceOptions, progress: Progress) -> None:
    from mkrem_adapters.jobs.enhance import run_enhance

    run_enhance(options, progress)


def measure(options: MeasureOptions, progress: Progress) -> None:
    from mkrem_adapters.jobs.measure import run_measure

    run_measure(options, progress)


def histogram(options: HistogramOptions, progress: Progress) -> None:
    from mkrem_adapters.jobs.histogram import run_histogram

    run_histogram(options, progress)


def project(options: ProjectOptions, progress: Progress) -> None:
    from mkrem_adapters.jobs.project import run_project

    run_project(options, progress)


def convert(options: ConvertOptions, progress: Progress) -> None:
    from mkrem_adapters.jobs.convert import run_convert

    run_convert(options)


def info(options: InfoOptions, progress: Progress) -> str:
    from mkrem_adapters.jobs.info import describe

    with stopping_at_doubts(False):  # it is how a user looks into a doubt
        return facts_as_text(describe(options.path, series=options.series), as_json=options.json)


def batch(options: BatchOptions, progress: Progress) -> list["Subject"]:
    from mkrem_adapters.cohort.batch import run_batch

    return run_batch(options, progress)


def bids(options: BidsOptions, progress: Progress) -> list["Subject"]:
    from mkrem_adapters.cohort.bids import run_bids

    return run_bids(options, progress)


def study(options: StudyOptions, progress: Progress) -> Outcome:
    from mkrem_adapters.jobs.study import run_study

    return run_study(**{name: getattr(options, name) for name in options.named}, progress=progress)


add_command(app, DemoOptions, demo, print_outcome)
add_command(app, ReconstructOptions, reconstruct)
add_command(app, EnhanceOptions, enhance)
add_command(app, MeasureOptions, measure)
add_command(app, HistogramOptions, histogram)
add_command(app, ProjectOptions, project)
add_command(app, ConvertOptions, convert)
add_command(app, InfoOptions, info, typer.echo)
add_command(app, BatchOptions, batch, print_failures)
add_command(app, BidsOptions, bids, print_failures)
add_command(app, StudyOptions, study, print_outcome)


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
    sys.setswitchinterval(
        2e-4
    )  # a thread that is back from a compiled loop need not wait long for one that compiles
    atexit.register(gc.freeze)  # a last search for garbage would take most of a second
    app(prog_name="mkrem")
