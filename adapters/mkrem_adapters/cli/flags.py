"""The flags that several commands share."""

from pathlib import Path
from typing import Annotated, Any

import typer


def option(metavar: str, text: str, *names: str, **limits: Any) -> Any:
    """A flag with a value. Whether a file can be read is left to the job, which knows the remedy."""
    return typer.Option(*names, metavar=metavar, help=text, show_default=False, readable=False, **limits)


def switch(names: str, text: str) -> Any:
    return typer.Option(names, help=text, show_default=False)


def argument(metavar: str, text: str) -> Any:
    return typer.Argument(metavar=metavar, help=text, show_default=False, readable=False)


def series_of(what: str) -> Any:
    return option(
        "SERIES",
        f"If {what} is a folder of several DICOM series: the number, UID, description or modality of one.",
    )


IMAGE_FORMATS = "Its suffix picks the format: .nii.gz, .nii, .hv (Interfile), or none for a DICOM folder."

ImageOutput = Annotated[Path, option("FILE|DIR", f"The image to write. {IMAGE_FORMATS}", "--output", "-o")]
Series = Annotated[str | None, series_of("the image")]
LikeSeries = Annotated[str | None, series_of("--like")]
Guides = Annotated[
    list[Path] | None,
    option(
        "MR",
        "The MR image that guides the PET, such as a T1: NIfTI, Interfile or DICOM, on any grid. "
        "Repeat the flag for several contrasts.",
    ),
]
GuideSeries = Annotated[list[str] | None, series_of("a guide")]
Register = Annotated[
    bool | None,
    switch(
        "--register/--no-register",
        "Align each guide to the PET first (rigid, by mutual information), and save the transform beside the "
        "output. Off by default. Needs, in mkrem's checkout: pip install '.[registration]'.",
    ),
]
Iterations = Annotated[int | None, option("N", "Passes through the data. Default: chosen from the data.")]
PetOnly = Annotated[
    bool | None,
    switch(
        "--pet-only/--no-pet-only",
        "Keep hot and cold spots that the PET shows and the MR does not, such as lesions. On by default: "
        "without it they lose much of their contrast.",
    ),
]
PetOnlyOutput = Annotated[
    Path | None,
    option(
        "FILE|DIR",
        "Also write those spots, the PET-only component, as an image of their own. The main image includes them.",
    ),
]
Report = Annotated[
    Path | None,
    option("FILE.html", "Also write a web page to check the result by: slices, settings and warnings."),
]
SettingsFile = Annotated[
    Path | None,
    option(
        "FILE",
        "Repeat a run, from the OUTPUT.mkrem.json that it wrote. Name another scan to take only the settings. "
        "Any flag that you give overrides the file.",
    ),
]
Projector = Annotated[
    str | None, option("NAME", "builtin (the default), or parallelproj if that library is installed.")
]
MuUnits = Annotated[
    str | None,
    option("UNIT", "The mu-map's unit: 1/cm, 1/mm, 1e-4/cm or HU. Default: found from its values."),
]
Tof = Annotated[
    bool | None, switch("--tof/--no-tof", "Keep the time of flight of list-mode events. On by default.")
]
Seed = Annotated[
    int | None,
    option("N", "Starts the random numbers. The same seed gives the same result. Default: 0.", min=0),
]
Threads = Annotated[int | None, option("N", "How many cores to use. Default: all.", min=1)]
Quiet = Annotated[
    bool, typer.Option("--quiet", "-q", help="Show only warnings and errors.", show_default=False)
]

FRAMES = "Time frames in seconds: durations (6x10,4x60,5min), intervals (0-30,60-90), or a .fdef or BIDS .json file."
METHODS = (
    "mkrem (the default: MR-guided, with priors against noise), krem (the same with a single kernel), "
    "kem (the kernel method), hkem (hybrid kernel method), map (a prior alone), osem or mlem. "
    "The last three need no guide."
)
