"""The options that turn an image into numbers: regions, SUV, findings and error bars."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Annotated

from mkrem_adapters.options.declaration import (
    Group,
    Option,
    Options,
    Rule,
    Scope,
    ending_in,
    output_option,
    series_of,
)
from mkrem_plugin.errors import InputError

option = partial(Option, group=Group.NUMBERS)
table_option = partial(option, "TABLE", scope=Scope.DESTINATION, rule=ending_in(".tsv", ".csv"))

Labels = Annotated[
    Path | None,
    option(
        "IMAGE",
        "A segmentation, on any grid. It guides the image, and its regions are measured. It has the coordinates of the "
        "(first) guide, and follows its registration.",
    ),
]
LabelNames = Annotated[
    Path | None,
    option(
        "FILE",
        "The regions' names: a BIDS dseg.tsv, or a colour table of FreeSurfer or ITK-SNAP. Default: the table that "
        "is named like the labels, or FreeSurfer's own for its segmentations.",
        describes="labels",
    ),
]
Reference = Annotated[
    tuple[str, ...],
    option(
        "REGION",
        "The reference region for ratios (SUVR), by number or name. Several are pooled: repeat the flag, or use "
        "commas, as in 8,47.",
        scope=Scope.ANY_SCAN,
    ),
]
Suv = Annotated[
    bool,
    option(
        "", "Write the image in SUV by body weight (g/ml).", scope=Scope.ANY_SCAN, flags=("--suv/--no-suv",)
    ),
]
Uncertainty = Annotated[
    int | None,
    option(
        "N",
        "Give error bars from N resamplings of the counts, such as 16: a map of standard deviation, and `sd` for "
        "each region. This is noise; it leaves out the guide's bias. Needs whole counts.",
        scope=Scope.ANY_SCAN,
        rule=Rule(
            "a whole number from 2 to 1000, or 0 for none", lambda count: count == 0 or 2 <= count <= 1000
        ),
    ),
]


def _between(least: float, most: float, what: str) -> Rule:
    return Rule(f"{what}, from {least:g} to {most:g}", lambda value: least <= value <= most)


@dataclass(frozen=True, kw_only=True)
class RegionOptions(Options):
    labels: Labels = None
    label_names: LabelNames = None
    labels_mr: Annotated[
        Path | None,
        option(
            "MR",
            "The MR image that the labels were drawn on, if it is not the guide. It is registered, and they follow.",
            describes="labels",
        ),
    ] = None
    reference: Reference = ()
    body_weight: Annotated[
        float | None,
        option("KG", "For SUV. Default: from the header.", rule=_between(0.001, 1000, "a weight in kg")),
    ] = None
    injected_dose: Annotated[
        float | None,
        option(
            "MBQ",
            "For SUV: the activity at the time of the injection. Default: from the header.",
            rule=_between(0.001, 50_000, "an activity in MBq"),
        ),
    ] = None
    uptake_time: Annotated[
        float | None,
        option(
            "MIN",
            "For SUV: the minutes from the injection to the scan's start. Default: from the header.",
            rule=_between(-60, 50_000, "a time in minutes"),
        ),
    ] = None


@dataclass(frozen=True, kw_only=True)
class QuantificationOptions(RegionOptions):
    """For a command that makes the image too."""

    suv: Suv = False
    regions_output: Annotated[
        Path | None,
        table_option(
            "The regional table, .tsv or .csv. Default: with --labels, NAME_regions.tsv beside the image."
        ),
    ] = None
    findings_output: Annotated[
        Path | None,
        table_option(
            "A table of what the PET shows and the guide does not explain. Default: with --labels, "
            "NAME_findings.tsv beside the image."
        ),
    ] = None


@dataclass(frozen=True, kw_only=True)
class MeasureOptions(RegionOptions):
    """Measure the regions of a PET image.

    The table has a row for each region and time frame: its volume, mean, maximum and peak, in Bq/ml, and in
    SUV if the dose and the weight are known. The labels may lie on any grid. For example:

    \b
        mkrem measure pet.nii.gz --labels aparc+aseg.mgz --reference 8,47 --output regions.tsv
    """

    image: Annotated[Path, Option("IMAGE", "A PET image, static or dynamic.", positional=True)]
    output: Annotated[Path, output_option("TABLE", "The table to write: .tsv or .csv.")]
    labels: Annotated[Path, Option("IMAGE", "A segmentation, in which each region's voxels hold its number.")]
    register: Annotated[
        bool,
        option(
            "",
            "If mkrem made the image and moved its guide, move the labels likewise. On by default: turn it off for "
            "labels that were drawn on the PET.",
        ),
    ] = True
    report: Annotated[
        Path | None,
        Option(
            "FILE.html",
            "Also write a web page with the table, the curves, and the labels over the image.",
            scope=Scope.DESTINATION,
            rule=ending_in(".html", ".htm"),
        ),
    ] = None
    series: Annotated[str | None, series_of("image", "the image")] = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.output.suffix.lower() not in (".tsv", ".csv"):
            raise InputError(
                f"{self.output}: a table's name must end in .tsv or .csv. Choose another output."
            )
