"""The options of the commands that project, convert and describe files."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from mkrem_adapters.options.declaration import WIDTHS, Option, Scope
from mkrem_adapters.options.parsing import Options
from mkrem_adapters.options.shared import (
    IMAGE_FORMATS,
    LikeSeries,
    MuUnits,
    Projector,
    SinogramOutput,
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
