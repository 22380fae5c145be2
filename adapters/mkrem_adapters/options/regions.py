"""The options that turn an image into numbers: regions, SUV, findings, error bars and kinetic models."""

import re
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Annotated, ClassVar

from mkrem_adapters.options.atlas import Atlas, Template
from mkrem_adapters.options.declaration import (
    POSITIVE,
    Group,
    Option,
    Options,
    Rule,
    Scope,
    ending_in,
    one_of,
    output_option,
    series_of,
)
from mkrem_plugin.errors import InputError

option = partial(Option, group=Group.NUMBERS)
table_option = partial(option, "TABLE", scope=Scope.DESTINATION, rule=ending_in(".tsv", ".csv"))
kinetic_option = partial(Option, group=Group.KINETICS, scope=Scope.ANY_SCAN)

REFERENCE_MODELS, PLOTS, BLOOD_MODELS = (
    ("srtm", "srtm2", "mrtm2"),
    ("logan", "patlak"),
    ("1tcm", "2tcm", "2tcm-irr"),
)
_OF_A_MODEL = ("blood", "delay", "blood_volume", "k2_prime", "t_star", "fits_output", "maps_output")
NEED_REGIONS = (
    *("label_names", "labels_mr", "reference", "pool", "window", "model", "regions_output", "curves_output"),
    *_OF_A_MODEL,
)

Labels = Annotated[
    Path | None,
    option(
        "IMAGE",
        "A segmentation, on any grid. It guides the image, and its regions are measured. It has the coordinates of the "
        "(first) guide, and follows its registration. Probabilities, or a 4-D stack of masks, are only measured.",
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
        "The reference region for SUVR and for a model, by number or name. Several are pooled: repeat the flag, or "
        "use commas, as in 8,47.",
        scope=Scope.ANY_SCAN,
    ),
]
TableOutput = Annotated[Path, output_option("TABLE", "The table to write: .tsv or .csv.")]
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


def minutes_of(window: str) -> tuple[float, float] | None:
    """The two ends of a window such as 50-70."""
    found = re.fullmatch(r"(\d+\.?\d*) *[-:\N{EN DASH}] *(\d+\.?\d*) *(min)?", window)
    return (float(found[1]), float(found[2])) if found and float(found[1]) < float(found[2]) else None


@dataclass(frozen=True, kw_only=True)
class CurveOptions(Options):
    """What is made of regional curves, for any subject."""

    reference: Reference = ()
    pool: Annotated[
        tuple[str, ...],
        option(
            "NAME=REGIONS",
            "Add a region that pools others, by number or name, as in striatum=11,12,50,51 or 'cortex=ctx-*'. Repeat "
            "the flag for several.",
            scope=Scope.ANY_SCAN,
            rule=Rule(
                "a name and its regions, such as striatum=11,12,50,51",
                lambda pools: all(re.fullmatch(r"[^=]+=.+", each) for each in pools),
            ),
        ),
    ] = ()
    window: Annotated[
        str | None,
        option(
            "MINUTES",
            "Give each region one value, and one SUVR, over these minutes after the injection, as in 50-70.",
            scope=Scope.ANY_SCAN,
            rule=Rule("the first and the last minute, such as 50-70", lambda text: bool(minutes_of(text))),
        ),
    ] = None
    model: Annotated[
        str | None,
        kinetic_option(
            "NAME",
            "Fit a kinetic model: srtm, srtm2 or mrtm2 with --reference; 1tcm, 2tcm or 2tcm-irr with --blood; logan or "
            "patlak with either.",
            rule=one_of(*REFERENCE_MODELS, *PLOTS, *BLOOD_MODELS),
            any_case=True,
        ),
    ] = None
    k2_prime: Annotated[
        float | None,
        kinetic_option(
            "1/MIN",
            "The reference region's efflux rate k2', for srtm2, mrtm2 and logan. Default: from the data.",
            flags=("--k2-prime", "--k2prime"),
            rule=_between(0.003, 10, "a rate in 1/min"),
        ),
    ] = None
    t_star: Annotated[
        float | None,
        kinetic_option(
            "MIN",
            "Fit only the frames from this minute on, for logan, patlak and mrtm2. Default: from the data; mrtm2: 0.",
            flags=("--t-star", "--tstar"),
            rule=_between(0, 50_000, "a time in minutes"),
        ),
    ] = None
    blood_volume: Annotated[
        float | None,
        kinetic_option(
            "FRACTION",
            "The share of blood in the tissue, such as 0.05. Default: fitted by a compartment model, and 0 in a plot.",
            rule=_between(0, 0.5, "a fraction"),
        ),
    ] = None
    weights: Annotated[
        bool, kinetic_option("", "Weight the frames of a fit by their lengths and decay. On by default.")
    ] = True

    @property
    def needs_blood(self) -> bool:
        return self.model in BLOOD_MODELS or (self.model in PLOTS and not self.reference)


@dataclass(frozen=True, kw_only=True)
class AnalysisOptions(CurveOptions):
    """What is measured and fitted, as far as a cohort's subjects can share it."""

    atlas: Atlas = None
    template: Template = None
    label_names: LabelNames = None


@dataclass(frozen=True, kw_only=True)
class KineticOptions(CurveOptions):
    """The kinetic model of one subject."""

    blood: Annotated[
        tuple[Path, ...],
        kinetic_option(
            "TABLE",
            "BIDS's _blood.tsv, or an input function. Repeat the flag for an autosampler's and the manual samples.",
            scope=Scope.SCAN,
        ),
    ] = ()
    delay: Annotated[
        float | None,
        kinetic_option(
            "SECONDS",
            "This is added to the blood's times. Default: from the data.",
            scope=Scope.SCAN,
            rule=_between(-86_400, 86_400, "a time in seconds"),
        ),
    ] = None

    def check_model(self) -> None:
        """Not a check of parsing, as a settings file or a cohort's row may still add what is missing."""
        if self.model is None:
            for name in _OF_A_MODEL:
                if getattr(self, name, None) not in (None, ()):
                    raise InputError(
                        f"{self.declared()[name].label} belongs to a kinetic model. Add --model."
                    )
        elif self.model in REFERENCE_MODELS and (self.blood or not self.reference):
            raise InputError(
                f"--model {self.model} needs a reference region, and no blood. Give it with --reference."
            )
        elif self.needs_blood and not self.blood:
            other = ", or a reference region with --reference" if self.model in PLOTS else ""
            raise InputError(f"--model {self.model} needs an input. Give the blood with --blood{other}.")


@dataclass(frozen=True, kw_only=True)
class RegionOptions(KineticOptions, AnalysisOptions):
    """For a command that measures one image."""

    measures_only: ClassVar[bool] = False  # the command has no guide, and makes no image

    output: Annotated[Path, output_option("FILE", "The other outputs are named after it.")]
    labels: Labels = None
    mask: Annotated[
        tuple[Path, ...],
        option(
            "IMAGE",
            "One more region, as a mask or a map of probabilities in the coordinates of the labels. It is named after "
            "its file. Repeat the flag for several.",
        ),
    ] = ()
    labels_mr: Annotated[
        Path | None,
        option(
            "MR",
            "The MR image that the labels were drawn on, if it is not the guide. It is registered, and they follow.",
            describes="labels",
        ),
    ] = None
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
    curves_output: Annotated[
        Path | None,
        table_option(
            "Also write the regions' curves as PETPrep does, with a column for each, and a JSON sidecar."
        ),
    ] = None
    fits_output: Annotated[
        Path | None,
        table_option(
            "The table of fits. Default: with --model, NAME_fits.tsv beside the output.", group=Group.KINETICS
        ),
    ] = None
    maps_output: Annotated[
        Path | None,
        kinetic_option(
            "FILE",
            "The parametric maps, with {} for the parameter. Default: with --model, NAME_{}.nii.gz beside the output.",
            scope=Scope.DESTINATION,
            rule=Rule(
                "a name with {} that ends in .nii.gz or .nii",
                lambda path: "{}" in path.name and path.name.endswith((".nii.gz", ".nii")),
            ),
        ),
    ] = None

    @property
    def has_regions(self) -> bool:
        return bool(self.labels or self.atlas or self.mask)

    @property
    def image_source(self) -> Path:
        """The file by which a message names the image: the command's argument."""
        given = next(getattr(self, name) for name, each in self.declared().items() if each.option.positional)
        return (given[0] if isinstance(given, tuple) and given else given) or self.output

    @property
    def regions_path(self) -> Path | None:
        return None

    @property
    def findings_path(self) -> Path | None:
        return None

    @property
    def fits_path(self) -> Path | None:
        return (self.fits_output or self.named_like_output("_fits", ".tsv")) if self.model else None

    def map_path(self, parameter: str) -> Path:
        if self.maps_output is None:
            return self.named_like_output(f"_{parameter}", ".nii.gz")
        return self.maps_output.with_name(self.maps_output.name.replace("{}", parameter))

    def named_like_output(self, tail: str, suffix: str | None = None) -> Path:
        """`brain.nii.gz` gives `brain_sd.nii.gz`, or with a suffix `brain_regions.tsv`."""
        output = self.output.absolute() if self.output.name in ("", "..") else self.output
        stem = re.sub(r"\.(nii(\.gz)?|hv|[tc]sv)$", "", output.name, flags=re.IGNORECASE)
        return output.parent / (stem + tail + (suffix or output.name[len(stem) :]))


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

    @property
    def regions_path(self) -> Path | None:
        return self.regions_output or (
            self.named_like_output("_regions", ".tsv") if self.has_regions else None
        )

    @property
    def findings_path(self) -> Path | None:
        return self.findings_output or (
            self.named_like_output("_findings", ".tsv") if self.has_regions else None
        )


@dataclass(frozen=True, kw_only=True)
class MeasureOptions(RegionOptions):
    """Measure the regions of a PET image.

    The table has a row for each region and time frame: its volume, mean, maximum and peak, in Bq/ml, and in
    SUV if the dose and the weight are known. The labels may lie on any grid. For example:

    \b
        mkrem measure pet.nii.gz --labels aparc+aseg.mgz --reference 8,47 --output regions.tsv
    """

    measures_only = True

    image: Annotated[Path, Option("IMAGE", "A PET image, static or dynamic.", positional=True)]
    output: TableOutput
    labels: Annotated[
        Path | None,
        Option(
            "IMAGE",
            "A segmentation, in which each region's voxels hold its number; or masks, or probabilities.",
        ),
    ] = None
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
        if not self.has_regions:
            raise InputError("--labels is missing. Give the regions with it, or with --mask or --atlas.")

    @property
    def regions_path(self) -> Path:
        return self.output


@dataclass(frozen=True, kw_only=True)
class FitOptions(KineticOptions):
    """Fit a kinetic model to regional curves.

    The table has a row for each region, with its BPnd, VT or Ki, the other parameters and their errors. A fit that
    fails has no values, and its status says why. For example:

    \b
        mkrem fit regions.tsv --model srtm --reference 8,47 --output fits.tsv
        mkrem fit tacs.tsv --model 2tcm --blood sub-01_recording-manual_blood.tsv --output fits.tsv
    """

    curves: Annotated[
        tuple[Path, ...],
        Option(
            "CURVES...",
            "mkrem's regional table, or PETPrep's _tacs.tsv. Several are runs of one injection, and are joined.",
            positional=True,
        ),
    ]
    output: TableOutput
    half_life: Annotated[
        float | None,
        kinetic_option(
            "SECONDS",
            "The radionuclide's half-life (C-11: 1221.7). Default: from the sidecar.",
            rule=POSITIVE,
        ),
    ] = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (self.model or self.window):
            raise InputError("--model is missing. Name a kinetic model, or give --window for an SUVR.")
        if self.window and not self.reference:
            raise InputError("--window gives an SUVR, which needs a region. Name it with --reference.")
        self.check_model()
