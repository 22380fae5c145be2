"""The options that several commands share."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from mkrem_adapters.options.declaration import Group, Option, Scope, at_least, ending_in, one_of
from mkrem_adapters.options.parsing import Options

IMAGE_FORMATS = "Its suffix picks the format: .nii.gz, .nii, .hv (Interfile), or none for a DICOM folder."
FRAMES = "Time frames in seconds: durations (6x10,4x60,5min), intervals (0-30,60-90), or a .fdef or BIDS .json file."


def output_option(metavar: str, text: str) -> Option:
    return Option(metavar, text, scope=Scope.DESTINATION, flags=("--output", "-o"))


def series_of(owner: str, label: str) -> Option:
    text = f"If {label} is a folder of several DICOM series: the number, UID, description or modality of one."
    return Option("SERIES", text, group=Group.SERIES, describes=owner)


SinogramOutput = Annotated[
    Path, output_option("SINOGRAM", "The sinogram to write: .hs (STIR's Interfile), .npy or .npz.")
]
LikeSeries = Annotated[str | None, series_of("like", "--like")]
Projector = Annotated[
    str,
    Option(
        "NAME",
        "builtin (the default), or parallelproj if that library is installed.",
        group=Group.RUN,
        scope=Scope.ANY_SCAN,
        rule=one_of("builtin", "parallelproj"),
        any_case=True,
    ),
]
MuUnits = Annotated[
    str | None,
    Option(
        "UNIT",
        "The mu-map's unit: 1/cm, 1/mm, 1e-4/cm or HU. Default: found from its values.",
        group=Group.CORRECTIONS,
        describes="mu_map",
    ),
]
Span = Annotated[
    int | None,
    Option(
        "N",
        "The axial compression at which list mode is binned; 1 keeps every pair of rings. Default: 11 for the mMR.",
        group=Group.TIME,
        rule=at_least(1),
    ),
]
Tof = Annotated[
    bool,
    Option(
        "",
        "Keep the time of flight of list-mode events. On by default.",
        group=Group.TIME,
        scope=Scope.ANY_SCAN,
    ),
]
Seed = Annotated[
    int | None,
    Option(
        "N",
        "Starts the random numbers. The same seed gives the same result. Default: 0.",
        group=Group.METHOD,
        scope=Scope.METHOD,
        rule=at_least(0),
    ),
]


@dataclass(frozen=True, kw_only=True)
class TerminalOptions(Options):
    """Every command has these. They change no result, so no record holds them."""

    threads: Annotated[
        int | None, Option("N", "How many cores to use. Default: all.", group=Group.RUN, rule=at_least(1))
    ] = None
    log: Annotated[
        Path | None,
        Option(
            "FILE.log",
            "Also add the whole log to the end of this file.",
            group=Group.RUN,
            rule=ending_in(".log", ".txt"),
        ),
    ] = None
    force: Annotated[
        bool,
        Option(
            "", "Only warn of signs that the result is wrong, which otherwise stop the run.", group=Group.RUN
        ),
    ] = False
    quiet: Annotated[
        bool, Option("", "Show only warnings and errors.", group=Group.RUN, flags=("--quiet", "-q"))
    ] = False
