"""The options of the small commands: `project`, `convert`, `info`, `demo` and `study`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from mkrem_adapters.options.declaration import (
    IMAGE_FORMATS,
    WIDTHS,
    LikeSeries,
    MuUnits,
    Option,
    Options,
    Projector,
    Scope,
    Seed,
    SinogramOutput,
    output_option,
    series_of,
)
from mkrem_plugin.errors import InputError

Series = Annotated[str | None, series_of("image", "the image")]


@dataclass(frozen=True, kw_only=True)
class ProjectOptions(Options):
    """Forward project an image to a sinogram.

    The values are line integrals, in the image's unit times mm. STIR's are these divided by the voxel size in x.
    """

    image: Annotated[Path, Option("IMAGE", "It is placed in the scanner as STIR would.", positional=True)]
    like: Annotated[
        Path, Option("SINOGRAM", "The header that gives the scanner and the bins. It needs no data.")
    ]
    output: SinogramOutput
    fwhm: Annotated[
        tuple[float, ...],
        Option("MM", "Blur the image first: one width, or x,y,z. Default: none.", rule=WIDTHS),
    ] = ()
    attenuation: Annotated[
        bool, Option("", "The image is a mu-map or a CT: write the share of pairs that survive each line.")
    ] = False
    mu_units: MuUnits = None
    series: Series = None
    projector: Projector = "builtin"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.mu_units and not self.attenuation:
            raise InputError("--mu-units is the unit of a mu-map. Add --attenuation, or leave it out.")


@dataclass(frozen=True, kw_only=True)
class ConvertOptions(Options):
    """Convert an image to NIfTI, Interfile or DICOM.

    Positions in the patient, units and frame times are kept.
    """

    image: Annotated[Path, Option("INPUT", "An image file, or a DICOM folder.", positional=True)]
    output: Annotated[Path, Option("OUTPUT", IMAGE_FORMATS, positional=True, scope=Scope.DESTINATION)]
    like: Annotated[
        Path | None,
        Option(
            "SERIES", "The DICOM series whose patient, study and frame of reference a DICOM output takes."
        ),
    ] = None
    resample: Annotated[
        bool, Option("", "Put the image on the voxels of --like, which may be any image.")
    ] = False
    series: Series = None
    like_series: LikeSeries = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.resample and not self.like:
            raise InputError("--resample needs a grid to resample to. Give it with --like.")


@dataclass(frozen=True, kw_only=True)
class InfoOptions(Options):
    """Show what a file holds, as mkrem reads it.

    Lengths are in mm, times in seconds, and positions in RAS. A folder of several DICOM series gives their list.
    """

    path: Annotated[
        Path,
        Option(
            "PATH",
            "An image, a DICOM folder, a sinogram, a list-mode file, or a .mkrem.json.",
            positional=True,
        ),
    ]
    json: Annotated[bool, Option("", "Print JSON, for a script.")] = False
    series: Series = None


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
