"""The commands that need no scan: they simulate their own."""

from pathlib import Path
from typing import Annotated

from mkrem_adapters.cli import flags
from mkrem_adapters.cli.flags import option, switch
from mkrem_adapters.cli.session import plain_console, printable, session
from mkrem_adapters.jobs.outcome import Outcome


def demo(
    *,
    output: Annotated[Path, option("DIR", "Where to write. Default: mkrem-demo.", "--output", "-o")] = Path(
        "mkrem-demo"
    ),
    counts: Annotated[float, option("N", "The prompts in the simulated slice. Default: 64000.")] = 64_000,
    seed: flags.Seed = None,
    threads: flags.Threads = None,
    quiet: flags.Quiet = False,
) -> None:
    """See what it does, on a simulated brain. Needs no files.

    Simulates a noisy scan of a slice with a lesion that the MR does not show. Writes NIfTI images, and a picture
    that compares the truth, the MR, filtered MLEM, the kernel method (KEM) and MKREM.
    """
    with session(threads=threads, quiet=quiet) as progress:
        from mkrem_adapters.jobs.demo import run_demo

        outcome = run_demo(output, counts=counts, seed=seed or 0, progress=progress)
    _show(outcome)


def study(
    *,
    output: Annotated[
        Path, option("DIR", "Where to write. A stopped study resumes from there.", "--output", "-o")
    ],
    quick: Annotated[bool, switch("--quick", "A small version, to see that it runs.")] = False,
    realisations: Annotated[
        int | None, option("N", "Noisy scans for each count level. Default: 10, or 2 if quick.")
    ] = None,
    grey: Annotated[
        Path | None, option("IMAGE", "Your own grey matter probability map. Needs --white.")
    ] = None,
    white: Annotated[Path | None, option("IMAGE", "Your own white matter probability map.")] = None,
    csf: Annotated[Path | None, option("IMAGE", "Your own CSF probability map.")] = None,
    guide: Annotated[
        Path | None, option("MR", "The T1 that goes with your maps. Default: one is simulated.")
    ] = None,
    slice_index: Annotated[
        int | None,
        option(
            "N",
            "The axial slice of your maps, from the bottom. Default: the one with most white matter.",
            "--slice",
        ),
    ] = None,
    seed: flags.Seed = None,
    threads: flags.Threads = None,
    quiet: flags.Quiet = False,
) -> None:
    """Compare the methods in a simulation study.

    Reconstructs many noisy scans of one brain slice, at two count levels, with every method. Writes figures of
    error, bias and variance and of each setting's effect, with their numbers as CSV.
    """
    with session(threads=threads, quiet=quiet) as progress:
        from mkrem_adapters.jobs.study import run_study

        outcome = run_study(
            output,
            quick=quick,
            realisations=realisations,
            seed=seed or 0,
            grey=grey,
            white=white,
            csf=csf,
            guide=guide,
            slice_index=slice_index,
            progress=progress,
        )
    _show(outcome)


def _show(outcome: Outcome) -> None:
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
