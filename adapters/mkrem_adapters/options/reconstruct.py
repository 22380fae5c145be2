"""The options of `mkrem reconstruct`."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Annotated

from mkrem_adapters.options.corrections import GivenCorrectionOptions
from mkrem_adapters.options.declaration import SIZES, WIDTH, WIDTHS, Group, Option, Scope
from mkrem_adapters.options.guided import GuidedOptions
from mkrem_adapters.options.regions import Uncertainty
from mkrem_adapters.options.shared import FRAMES, LikeSeries, Projector, Seed, Span, Tof, series_of
from mkrem_plugin.errors import InputError
from mkrem_plugin.reconstruction.methods import DEFAULT_METHOD, METHODS, methods_that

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
            "0.8 of the crystals' spacing for measured data, and none for a sinogram that may be a simulation.",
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
            "A penalty on noise: dictionary, graph, quadratic, bowsher or rdp (relative difference). It is added to "
            "the default method's own, and replaces those of another method. Weights have no unit; larger is "
            "smoother. Repeat the flag for several.",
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
