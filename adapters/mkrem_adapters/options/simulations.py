"""The options of the commands that need no scan: they simulate their own."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from mkrem_adapters.options.declaration import Option
from mkrem_adapters.options.parsing import Options
from mkrem_adapters.options.shared import Seed, output_option


@dataclass(frozen=True, kw_only=True)
class DemoOptions(Options):
    """See what it does, on a simulated brain. Needs no files.

    Simulates a noisy scan of a slice with a lesion that the MR does not show. Writes NIfTI images, and a picture
    that compares the truth, the MR, filtered MLEM, the kernel method (KEM) and MKREM. The folder demo-scan gets
    the files of a small 3-D scan, to try the other commands on.
    """

    output: Annotated[Path, output_option("DIR", "Where to write. Default: mkrem-demo.")] = Path("mkrem-demo")
    counts: Annotated[float, Option("N", "The prompts in the simulated slice. Default: 64000.")] = 64_000
    seed: Seed = None


@dataclass(frozen=True, kw_only=True)
class StudyOptions(Options):
    """Compare the methods in a simulation study.

    Reconstructs many noisy scans of one brain slice, at two count levels, with every method. Writes figures of
    error, bias and variance and of each setting's effect, with their numbers as CSV.
    """

    output: Annotated[Path, output_option("DIR", "Where to write. A stopped study resumes from there.")]
    quick: Annotated[bool, Option("", "A small version, to see that it runs.")] = False
    realisations: Annotated[
        int | None, Option("N", "Noisy scans for each count level. Default: 10, or 2 if quick.")
    ] = None
    grey: Annotated[Path | None, Option("IMAGE", "Your own grey matter probability map. Needs --white.")] = (
        None
    )
    white: Annotated[Path | None, Option("IMAGE", "Your own white matter probability map.")] = None
    csf: Annotated[Path | None, Option("IMAGE", "Your own CSF probability map.")] = None
    guide: Annotated[
        Path | None, Option("MR", "The T1 that goes with your maps. Default: one is simulated.")
    ] = None
    slice_index: Annotated[
        int | None,
        Option(
            "N",
            "The axial slice of your maps, from the bottom. Default: the one with most white matter.",
            flags=("--slice",),
        ),
    ] = None
    seed: Seed = None
