"""The commands that make, convert and describe files."""

import json
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Annotated, Any

import typer

from mkrem_adapters.cli import flags
from mkrem_adapters.cli.flags import argument, option, switch
from mkrem_adapters.cli.session import options_in, printable, session
from mkrem_adapters.jobs.options import ConvertOptions, HistogramOptions, ProjectOptions

SinogramOutput = Annotated[
    Path, option("SINOGRAM", "The sinogram to write: .hs (STIR's Interfile), .npy or .npz.", "--output", "-o")
]


def histogram(
    listmode: Annotated[
        Path, argument("LISTMODE", "A Siemens PETLINK header or its data file, or a PETSIRD file.")
    ],
    *,
    output: SinogramOutput,
    span: Annotated[
        int | None,
        option("N", "The axial compression; 1 keeps every pair of rings. Default: 11 for the mMR.", min=1),
    ] = None,
    like: Annotated[
        Path | None, option("SINOGRAM", "In place of --span: take the layout of this header.")
    ] = None,
    delayeds: Annotated[Path | None, option("SINOGRAM", "Also write the delayed coincidences.")] = None,
    efficiencies: Annotated[
        Path | None,
        option("SINOGRAM", "Also write a PETSIRD file's detector efficiencies, for --multiplicative."),
    ] = None,
    frames: Annotated[
        str | None,
        option("SPEC", f"{flags.FRAMES} Several frames are written as NAME_f01.hs, NAME_f02.hs, ..."),
    ] = None,
    tof: flags.Tof = None,
    quiet: flags.Quiet = False,
) -> None:
    """Sort list-mode events into sinograms.

    `mkrem reconstruct` takes list mode directly. Use this to look at the counts, or to pass them to another program.
    """
    options = options_in(locals())
    with session(quiet=quiet) as progress:
        from mkrem_adapters.jobs.histogram import run_histogram

        run_histogram(HistogramOptions.parse(options), progress)


def project(
    image: Annotated[
        Path, argument("IMAGE", "NIfTI, Interfile or DICOM. It is placed in the scanner as STIR would.")
    ],
    *,
    like: Annotated[
        Path, option("SINOGRAM", "The header that gives the scanner and the bins. It needs no data.")
    ],
    output: SinogramOutput,
    fwhm: Annotated[
        str | None, option("MM", "Blur the image first: one width, or x,y,z. Default: none.")
    ] = None,
    attenuation: Annotated[
        bool,
        switch(
            "--attenuation", "The image is a mu-map or a CT: write the share of pairs that survive each line."
        ),
    ] = False,
    mu_units: flags.MuUnits = None,
    series: flags.Series = None,
    projector: flags.Projector = None,
    threads: flags.Threads = None,
    quiet: flags.Quiet = False,
) -> None:
    """Forward project an image to a sinogram.

    The values are line integrals, in the image's unit times mm. STIR's are these divided by the voxel size in x.
    """
    options = options_in(locals())
    with session(threads=threads, quiet=quiet) as progress:
        from mkrem_adapters.jobs.project import run_project

        run_project(ProjectOptions.parse(options), progress)


def convert(
    image: Annotated[Path, argument("INPUT", "NIfTI, Interfile, or a DICOM file or folder.")],
    output: Annotated[Path, argument("OUTPUT", flags.IMAGE_FORMATS)],
    *,
    like: Annotated[
        Path | None,
        option(
            "SERIES", "The DICOM series whose patient, study and frame of reference a DICOM output takes."
        ),
    ] = None,
    resample: Annotated[
        bool, switch("--resample", "Put the image on the voxels of --like, which may be any image.")
    ] = False,
    series: flags.Series = None,
    like_series: flags.LikeSeries = None,
    quiet: flags.Quiet = False,
) -> None:
    """Convert an image between NIfTI, Interfile and DICOM.

    Positions in the patient, units and frame times are kept.
    """
    options = options_in(locals())
    with session(quiet=quiet):
        from mkrem_adapters.jobs.convert import run_convert

        run_convert(ConvertOptions.parse(options))


def info(
    path: Annotated[
        Path, argument("PATH", "An image, a DICOM folder, a sinogram, a list-mode file, or a .mkrem.json.")
    ],
    *,
    as_json: Annotated[bool, switch("--json", "Print JSON, for a script.")] = False,
    series: flags.Series = None,
) -> None:
    """Show what a file holds, as mkrem reads it.

    Lengths are in mm, times in seconds, and positions in RAS. A folder of several DICOM series gives their list.
    """
    with session():
        from mkrem_adapters.jobs.info import describe

        facts = describe(path, series=series)
    typer.echo(json.dumps(facts, indent=2, default=str) if as_json else printable("\n".join(_lines(facts))))


def _lines(facts: Mapping[str, Any], indent: str = "") -> Iterator[str]:
    width = max(map(len, facts), default=0) + 2
    for key, value in facts.items():
        name = f"{indent}{key.replace('_', ' ')}:"
        if isinstance(value, list) and value and all(isinstance(each, dict | list) for each in value):
            yield name
            yield from (f"{indent}  {_text(each)}" for each in value)
        elif isinstance(value, dict) and value:
            yield name
            yield from _lines(value, indent + "  ")
        else:
            yield f"{name:{len(indent) + width}}{_text(value)}"


def _text(value: Any) -> str:
    if value is None or value == []:
        return "-"
    if isinstance(value, dict):
        return ", ".join(f"{key.replace('_', ' ')} {_text(each)}" for key, each in value.items())
    if isinstance(value, list):
        return ", ".join(map(_text, value))
    if isinstance(value, bool):
        return "yes" if value else "no"
    return f"{value + 0.0:.7g}" if isinstance(value, float) else str(value)
