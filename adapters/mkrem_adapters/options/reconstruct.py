"""The options of `reconstruct` and `histogram`, which share those for the corrections."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Annotated

from mkrem_adapters.options.declaration import (
    FRAMES,
    POSITIVE,
    SIZES,
    WIDTH,
    WIDTHS,
    Group,
    LikeSeries,
    MuUnits,
    Option,
    Options,
    Projector,
    Rule,
    Scope,
    Seed,
    SinogramOutput,
    Span,
    Tof,
    one_of,
    series_of,
)
from mkrem_adapters.options.guided import GuidedOptions
from mkrem_adapters.options.regions import Uncertainty
from mkrem_plugin.errors import InputError
from mkrem_plugin.method.methods import DEFAULT_METHOD, METHODS, methods_that

correction = partial(Option, group=Group.CORRECTIONS)

_WINDOW = Rule(
    "two energies in keV, from 100 up and on both sides of 511, such as 430,610",
    lambda window: len(window) == 2 and 100 <= window[0] < 511 < window[1] < 1e4,
)
_RESOLUTION = Rule("a share of 511 keV up to 0.6, such as 0.145 for 14.5%", lambda share: 0 < share <= 0.6)


@dataclass(frozen=True, kw_only=True)
class ScatterOptions(Options):
    estimate_scatter: Annotated[
        bool | None,
        correction(
            "",
            "Simulate the scatter from the counts and the mu-map. On by default for list mode and measured "
            "sinograms that have --mu-map and no scatter or background of their own.",
        ),
    ] = None
    scatter_output: Annotated[
        Path | None,
        correction(
            "SINOGRAM",
            "Also write the estimated scatter, in counts. Several frames are written as NAME_f01.hs, NAME_f02.hs, ...",
            scope=Scope.DESTINATION,
        ),
    ] = None
    energy_window: Annotated[
        tuple[float, ...],
        correction(
            "LOW,HIGH",
            "For the scatter: the energies in keV that the scanner counts. Default: the header's, or the scanner's.",
            rule=_WINDOW,
        ),
    ] = ()
    energy_resolution: Annotated[
        float | None,
        correction(
            "SHARE",
            "For the scatter: the FWHM of the measured energy over 511 keV, such as 0.145. Default: the header's, "
            "or the scanner's.",
            rule=_RESOLUTION,
        ),
    ] = None

    @property
    def wants_scatter(self) -> bool | None:
        """Asking for the estimate as a file asks for the estimate."""
        return True if self.scatter_output else self.estimate_scatter

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.scatter_output and self.estimate_scatter is False:
            raise InputError(
                f"{self.scatter_output}: this run estimates no scatter, so there is none to write. "
                "Give --estimate-scatter, or leave out --scatter-output."
            )


sinograms = partial(Option, "SINOGRAM", group=Group.OWN_CORRECTIONS)
_EFFICIENCIES = "each holds the detectors' efficiencies, so give one"
_HOLDS_ALL = dict.fromkeys(
    ("scatter", "delayeds"), "the first holds all randoms and scatter already, so give one"
)


@dataclass(frozen=True, kw_only=True)
class CorrectionOptions(ScatterOptions):
    """The corrections that mkrem makes itself."""

    norm: Annotated[
        Path | None,
        Option(
            "FILE",
            "The normalisation that a Siemens mMR exported (.n.hdr, .dcm or .IMA). It gives the detectors' "
            "efficiencies, the dead time, and the calibration to Bq/ml.",
        ),
    ] = None
    mu_map: Annotated[
        Path | None,
        Option(
            "IMAGE",
            "Correct attenuation with this mu-map or CT. A head's is moved onto the counts if need be.",
        ),
    ] = None
    hardware_mu_map: Annotated[
        tuple[Path, ...],
        Option(
            "IMAGE",
            "The mu-map of the table or a coil, which an MR-based one lacks: an image, or one of the scanner's "
            "umap_*.v.hdr. Repeat the flag for several.",
        ),
    ] = ()
    mu_units: MuUnits = None
    mu_series: Annotated[str | None, series_of("mu_map", "--mu-map")] = None
    coordinates: Annotated[
        str | None,
        correction(
            "NAME",
            "Where the images of a scan have their origin: isocentre, as a PET/MR's own do, or stir, with z = 0 at "
            "the first ring. Default: found for each image from the counts.",
            rule=one_of("isocentre", "stir"),
            any_case=True,
        ),
    ] = None
    dead_time: Annotated[
        bool,
        correction(
            "",
            "With --norm, correct for dead time by the bucket singles. On by default.",
            scope=Scope.ANY_SCAN,
        ),
    ] = True
    randoms: Annotated[
        bool,
        correction(
            "",
            "Estimate randoms if there are delayeds and no background. On by default.",
            scope=Scope.ANY_SCAN,
        ),
    ] = True
    calibration: Annotated[
        float | None,
        correction(
            "FACTOR",
            "Write Bq/ml: the image, per second and corrected for decay, times this factor. Measure it with a "
            "phantom reconstructed in the same way with a factor of 1. Needs the scan's duration. "
            "Default: that of --norm.",
            rule=POSITIVE,
        ),
    ] = None
    time_zero: Annotated[
        str,
        Option(
            "NAME",
            "What frames and decay count from in list mode: start (the default), which is its first time tag, or "
            "clock, the zero of its clock, as for a piece cut from a longer scan.",
            group=Group.TIME,
            rule=one_of("start", "clock"),
            any_case=True,
        ),
    ] = "start"
    half_life: Annotated[
        float | None,
        correction(
            "SECONDS", "The radionuclide's half-life (F-18: 6586.2). Default: the header's.", rule=POSITIVE
        ),
    ] = None
    decay_correction: Annotated[
        bool,
        correction(
            "",
            "Correct calibrated and dynamic images for decay, to the start of the scan. On by default.",
            scope=Scope.ANY_SCAN,
        ),
    ] = True


@dataclass(frozen=True, kw_only=True)
class GivenCorrectionOptions(CorrectionOptions):
    """Also the sinograms that another program made."""

    attenuation: Annotated[
        bool,
        correction(
            "",
            "--no-attenuation reconstructs an export without its mu-map. The image is then not in Bq/ml.",
            scope=Scope.ANY_SCAN,
        ),
    ] = True
    multiplicative: Annotated[
        tuple[Path, ...],
        sinograms(
            "The chance that a pair on each line is counted: detector efficiencies, times attenuation unless "
            "--mu-map is given. With time frames: once for all, or once for each with its duration in it.",
            excludes=dict.fromkeys(("normalisation", "norm"), _EFFICIENCIES),
        ),
    ] = ()
    normalisation: Annotated[
        tuple[Path, ...],
        sinograms(
            "In place of --multiplicative: its inverse, the factors by which counts are corrected.",
            excludes={"norm": _EFFICIENCIES},
        ),
    ] = ()
    background: Annotated[
        tuple[Path, ...],
        sinograms(
            "Expected randoms plus scatter, in counts. Once for each time frame.",
            excludes={"additive": "each holds all randoms and scatter, so give one", **_HOLDS_ALL},
        ),
    ] = ()
    additive: Annotated[
        tuple[Path, ...],
        sinograms(
            "In place of --background: STIR's additive term, which is the background divided by all the factors. "
            "Mixing up the two spoils the image.",
            excludes=_HOLDS_ALL,
        ),
    ] = ()
    delayeds: Annotated[
        tuple[Path, ...],
        sinograms("Delayed coincidences, from which low-noise randoms are made. List mode brings its own."),
    ] = ()
    scatter: Annotated[
        tuple[Path, ...], sinograms("Expected scatter in counts, to go with randoms from the delayeds.")
    ] = ()

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.mu_map and not self.attenuation:
            raise InputError("--no-attenuation leaves no use for --mu-map. Leave out one of them.")
        if self.delayeds and not self.randoms:
            raise InputError("--no-randoms leaves no use for --delayeds. Leave out one of them.")


setting = partial(Option, group=Group.METHOD, scope=Scope.METHOD)

Method = Annotated[
    str | None,
    setting(
        "NAME",
        ", ".join(f"{name} ({method.summary})" for name, method in METHODS.items())
        + f". By default {DEFAULT_METHOD}. These need no guide: {', '.join(methods_that('needs_guide', False))}.",
        any_case=True,
    ),
]
Tune = Annotated[
    bool,
    setting(
        "",
        "Try several settings on part of the counts, and keep those that best predict the rest. Up to 8 times "
        "slower. It also finds a guide that does not help. Needs whole counts and one time frame.",
        flags=("--tune/--no-tune",),
    ),
]


@dataclass(frozen=True, kw_only=True)
class ReconstructOptions(GivenCorrectionOptions, GuidedOptions):
    """Reconstruct sinograms or list mode, guided by an MR image.

    Every setting has a default that follows from the data, and the log states each. The model is

    \b
        expected prompts = multiplicative * projection(image) + background
                         = multiplicative * (projection(image) + additive)

    A correction that you do not give is not made, and the log lists those too. For example:

    \b
        mkrem reconstruct prompts.hs --guide t1.nii.gz --multiplicative factors.hs \\
            --additive additive.hs --output brain.nii.gz
    """

    command = "reconstruct"

    prompts: Annotated[
        tuple[Path, ...],
        Option(
            "PROMPTS",
            "The measured counts, with nothing subtracted: a sinogram (Interfile or NumPy), one sinogram for "
            "each time frame, or a list-mode file (Siemens PETLINK or PETSIRD).",
            positional=True,
        ),
    ] = ()
    frames: Annotated[
        str | None,
        Option(
            "SPEC",
            f"{FRAMES} It splits list mode; for sinograms it replaces their headers' times.",
            group=Group.TIME,
            may_be_file=True,
        ),
    ] = None
    span: Span = None
    tof: Tof = True
    like: Annotated[
        Path | None,
        Option(
            "IMAGE",
            "Reconstruct on the voxels of this image, such as the scanner's own of this scan.",
            group=Group.IMAGE,
            excludes={"voxel_size": "each sets the image grid, so give one"},
        ),
    ] = None
    like_series: LikeSeries = None
    voxel_size: Annotated[
        tuple[float, ...],
        Option(
            "MM",
            "In place of --like: one size, or x,y,z. Default: the radial bin size across, and "
            "half the ring spacing along the bore.",
            group=Group.IMAGE,
            scope=Scope.ANY_SCAN,
            rule=SIZES,
        ),
    ] = ()
    fwhm: Annotated[
        tuple[float, ...],
        Option(
            "MM",
            "Model the scanner's resolution as a Gaussian blur: one width, or x,y,z; 0 for none. Default: "
            "0.8 of the crystals' spacing for measured data. For another sinogram the default method finds it from "
            "the counts and the guide.",
            group=Group.IMAGE,
            scope=Scope.ANY_SCAN,
            rule=WIDTHS,
        ),
    ] = ()
    method: Method = None
    subsets: Annotated[int | None, setting("N", "Subsets in each pass. Default: chosen from the counts.")] = (
        None
    )
    prior: Annotated[
        tuple[str, ...],
        setting(
            "NAME:WEIGHT",
            "A penalty on noise: dictionary, graph, quadratic, bowsher, rdp (relative difference) or tissue. It is "
            "added to the default method's own, and replaces those of another method. Weights have no unit; larger "
            "is smoother. Repeat the flag for several.",
            any_case=True,
        ),
    ] = ()
    post_filter: Annotated[
        float | None,
        setting(
            "MM", "Smooth the final image with a Gaussian of this FWHM, as is usual for osem.", rule=WIDTH
        ),
    ] = None
    tune: Tune = False
    seed: Seed = None
    uncertainty: Uncertainty = None
    uncertainty_output: Annotated[
        Path | None,
        Option(
            "FILE|DIR",
            "The map of standard deviation. Default: NAME_sd beside the image, in its format.",
            group=Group.NUMBERS,
            scope=Scope.DESTINATION,
        ),
    ] = None
    source: Annotated[
        Path | None,
        Option(
            "DICOM",
            "The series from which a DICOM output takes its patient, study and frame of reference. "
            "Default: --like, or else the guide.",
            group=Group.SERIES,
        ),
    ] = None
    source_series: Annotated[str | None, series_of("source", "--source")] = None
    projector: Projector = "builtin"
    checkpoint: Annotated[
        Path | None,
        Option(
            "DIR",
            "Save the state in this folder after each pass. The same command then resumes a killed run.",
            group=Group.RUN,
            scope=Scope.DESTINATION,
        ),
    ] = None

    @property
    def uncertainty_path(self) -> Path | None:
        return (self.uncertainty_output or self.named_like_output("_sd")) if self.uncertainty else None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.uncertainty_output and not (self.uncertainty or self.settings):
            raise InputError("--uncertainty-output needs error bars. Ask for them with --uncertainty 16.")
        if (self.mu_units or self.mu_series) and not (self.mu_map or self.settings):
            raise InputError(
                "--mu-units and --mu-series describe a mu-map, but there is none. Give it with --mu-map."
            )


further_output = partial(Option, "SINOGRAM", scope=Scope.DESTINATION)


@dataclass(frozen=True, kw_only=True)
class HistogramOptions(CorrectionOptions):
    """Sort list-mode events into sinograms, and write their corrections.

    `mkrem reconstruct` takes list mode directly. Use this to look at the counts, or to pass them to another program.
    With the flags of `reconstruct` for the corrections, it writes the terms of

    \b
        expected prompts = multiplicative * projection(image) + background

    where the projection is a line integral in mm. With --norm the image is in Bq/ml.
    """

    listmode: Annotated[
        Path,
        Option(
            "LISTMODE",
            "Siemens' list mode (.l.hdr, .dcm, .IMA or .ptd), the folder of its export, or a PETSIRD file.",
            positional=True,
        ),
    ]
    output: SinogramOutput
    delayeds: Annotated[Path | None, further_output("Also write the delayed coincidences.")] = None
    efficiencies: Annotated[
        Path | None,
        further_output(
            "Also write the detectors' efficiencies alone: those of --norm, or of a PETSIRD file."
        ),
    ] = None
    multiplicative: Annotated[
        Path | None,
        further_output(
            "Also write all factors of each frame: efficiencies, dead time and attenuation, and for a calibrated or "
            "dynamic image its duration, decay and calibration."
        ),
    ] = None
    background: Annotated[
        Path | None, further_output("Also write each frame's randoms plus scatter, in counts.")
    ] = None
    additive: Annotated[
        Path | None,
        further_output("Also write STIR's additive term: the background divided by all the factors."),
    ] = None
    frames: Annotated[
        str | None,
        Option(
            "SPEC",
            f"{FRAMES} Several frames are written as NAME_f01.hs, NAME_f02.hs, ...",
            group=Group.TIME,
            may_be_file=True,
        ),
    ] = None
    span: Span = None
    like: Annotated[
        Path | None,
        Option(
            "SINOGRAM",
            "In place of --span: take the layout of this header.",
            group=Group.TIME,
            excludes={"span": "each sets the sinogram's layout, so give one"},
        ),
    ] = None
    tof: Tof = True
