"""The options of `enhance`, and those that it shares with `reconstruct`. `batch` takes some for all its rows."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, ClassVar

from mkrem_adapters.options.declaration import (
    IMAGE_FORMATS,
    WIDTHS,
    Group,
    Option,
    Options,
    Scope,
    at_least,
    ending_in,
    output_option,
    series_of,
)
from mkrem_adapters.options.regions import QuantificationOptions
from mkrem_plugin.errors import InputError


@dataclass(frozen=True, kw_only=True)
class MotionOptions(Options):
    motion: Annotated[
        str | None,
        Option(
            "auto|FILE",
            "Correct for head motion in list mode, or between time frames. With auto it is found in the data; a .tsv "
            "gives a tracker's or another program's. By default a head that moved by over 1 mm is corrected, and off "
            "leaves out even the search.",
            group=Group.TIME,
            scope=Scope.ANY_SCAN,
            may_be_file=True,
        ),
    ] = None
    motion_output: Annotated[
        Path | None,
        Option(
            "FILE.tsv",
            "Also write the head's moves: onset, duration, trans_x to rot_z, and framewise_displacement.",
            group=Group.TIME,
            scope=Scope.DESTINATION,
            rule=ending_in(".tsv", ".csv"),
        ),
    ] = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.motion_output and self.motion and not self.corrects_motion:
            raise InputError("--motion off leaves nothing for --motion-output. Leave out one of them.")

    @property
    def corrects_motion(self) -> bool:
        """Whether that is asked for, whatever the scan shows."""
        return (self.motion or "off").lower() != "off"

    @property
    def motion_paths(self) -> list[Path]:
        """The table of moves and its sidecar."""
        table = self.motion_output
        return [table, table.with_name(f"{table.name}.json")] if table else []


Register = Annotated[
    bool | None,
    Option(
        "",
        "By default a guide is registered if it fits the PET clearly better elsewhere, and the transform is saved "
        "beside the output. --register always does so, and --no-register leaves it exactly where it is, and the "
        "mu-map too.",
        group=Group.METHOD,
        scope=Scope.ANY_SCAN,
        flags=("--register/--no-register",),
    ),
]
Iterations = Annotated[
    int | None,
    Option(
        "N",
        "Passes through the data. Default: 7 for mkrem; the other methods choose from the data.",
        group=Group.METHOD,
        scope=Scope.METHOD,
        rule=at_least(1),
    ),
]
LabelPrior = Annotated[
    bool,
    Option(
        "",
        "Let the labels guide the image, with the default method. On by default: with --no-label-prior they are "
        "only measured.",
        group=Group.METHOD,
        scope=Scope.ANY_SCAN,
    ),
]
SettingsFile = Annotated[
    Path | None,
    Option(
        "FILE",
        "Repeat a run, from the OUTPUT.mkrem.json that it wrote; name another scan to take only the settings. Or "
        "read options and settings from a JSON file of your own. Any flag that you give overrides the file.",
        group=Group.RUN,
        scope=Scope.DESTINATION,
    ),
]


@dataclass(frozen=True, kw_only=True)
class GuidedOptions(MotionOptions, QuantificationOptions):
    command: ClassVar[str]

    output: Annotated[Path, output_option("FILE|DIR", f"The image to write. {IMAGE_FORMATS}")]
    guide: Annotated[
        tuple[Path, ...],
        Option(
            "MR",
            "The MR image that guides the PET, such as a T1, on any grid. Repeat the flag for several contrasts, "
            "and name first the one that shows the tissues best.",
        ),
    ] = ()
    report: Annotated[
        Path | None,
        Option(
            "FILE.html",
            "Also write a web page to check the result by: slices, settings and warnings.",
            scope=Scope.DESTINATION,
            rule=ending_in(".html", ".htm"),
        ),
    ] = None
    guide_series: Annotated[tuple[str, ...], series_of("guide", "a guide")] = ()
    register: Register = None
    label_prior: LabelPrior = True
    iterations: Iterations = None
    pet_only: Annotated[
        bool | None,
        Option(
            "",
            "Keep what the PET shows and the MR does not, such as lesions, hot or cold. On by default: "
            "without it they lose much of their contrast.",
            group=Group.METHOD,
            scope=Scope.METHOD,
        ),
    ] = None
    pet_only_output: Annotated[
        Path | None,
        Option(
            "FILE|DIR",
            "Also write that part, the PET-only component, as an image of its own. The main image includes it.",
            group=Group.METHOD,
            scope=Scope.DESTINATION,
        ),
    ] = None
    settings: SettingsFile = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if len(self.guide_series) not in (0, len(self.guide)):
            raise InputError("Give --guide-series once for each --guide, in the same order.")
        if self.pet_only is False and self.pet_only_output:
            raise InputError("--no-pet-only leaves nothing for --pet-only-output. Leave out one of them.")

    @property
    def uncertainty_path(self) -> Path | None:
        return None

    @property
    def transform_paths(self) -> list[Path]:
        """Where each guide's transform is saved, if it is registered."""
        output = self.output.absolute() if self.output.name in ("", "..") else self.output
        numbers = [""] if len(self.guide) == 1 else range(1, len(self.guide) + 1)
        return [
            output.parent / f"{output.name}.guide{each}.tfm" for each in numbers if self.register is not False
        ]

    def guides_with_series(self) -> list[tuple[Path, str | None]]:
        return list(zip(self.guide, self.guide_series or [None] * len(self.guide), strict=True))


@dataclass(frozen=True, kw_only=True)
class EnhanceOptions(GuidedOptions):
    """Sharpen and denoise a finished PET image with an MR image.

    The result keeps the input's voxels, units and total activity. Sinograms give better results, because
    their noise is known and nothing has been filtered away: if you have them, use `mkrem reconstruct`.
    """

    command = "enhance"

    pet: Annotated[
        Path | None, Option("PET", "A reconstructed PET image, static or dynamic.", positional=True)
    ] = None
    fwhm: Annotated[
        tuple[float, ...],
        Option(
            "MM",
            "The image's resolution, its filter included: one width, or x,y,z. Default: estimated from it.",
            group=Group.IMAGE,
            scope=Scope.ANY_SCAN,
            rule=WIDTHS,
        ),
    ] = ()
    series: Annotated[str | None, series_of("pet", "the image")] = None
