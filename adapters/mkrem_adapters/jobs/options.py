"""What each job is asked to do. A field is named as its flag, and as its column in a cohort's sheet."""

import math
from dataclasses import dataclass
from pathlib import Path

from mkrem_adapters.jobs.parsing import Options, flag
from mkrem_plugin.errors import InputError

PROJECTORS = ("builtin", "parallelproj")
_WIDEST_BLUR = 50.0  # mm


@dataclass(frozen=True, kw_only=True)
class GuidedOptions(Options):
    """What `reconstruct` and `enhance` share."""

    output: Path
    guide: tuple[Path, ...] = ()
    guide_series: tuple[str, ...] = ()
    register: bool = False
    fwhm: tuple[float, ...] = ()
    iterations: int | None = None
    pet_only: bool | None = None
    pet_only_output: Path | None = None
    report: Path | None = None
    settings: Path | None = None

    def __post_init__(self) -> None:
        _check_fwhm(self.fwhm)
        if len(self.guide_series) not in (0, len(self.guide)):
            raise InputError("Give --guide-series once for each --guide, in the same order.")
        if self.iterations is not None and self.iterations < 1:
            raise InputError(f"--iterations must be 1 or more, not {self.iterations}.")
        if self.pet_only is False and self.pet_only_output:
            raise InputError("--no-pet-only leaves nothing for --pet-only-output. Leave out one of them.")
        if self.report and self.report.suffix.lower() not in (".html", ".htm"):
            raise InputError(f"{self.report}: a report is a web page. End its name in .html.")

    def guides_with_series(self) -> list[tuple[Path, str | None]]:
        return list(zip(self.guide, self.guide_series or [None] * len(self.guide), strict=True))


@dataclass(frozen=True, kw_only=True)
class ReconstructOptions(GuidedOptions):
    prompts: tuple[Path, ...] = ()
    frames: str | None = None
    span: int | None = None
    tof: bool = True
    multiplicative: tuple[Path, ...] = ()
    normalisation: tuple[Path, ...] = ()
    background: tuple[Path, ...] = ()
    additive: tuple[Path, ...] = ()
    scatter: tuple[Path, ...] = ()
    delayeds: tuple[Path, ...] = ()
    randoms: bool = True
    mu_map: Path | None = None
    mu_series: str | None = None
    mu_units: str | None = None
    like: Path | None = None
    like_series: str | None = None
    voxel_size: tuple[float, ...] = ()
    projector: str = "builtin"
    method: str | None = None
    subsets: int | None = None
    prior: tuple[str, ...] = ()
    post_filter: float | None = None
    tune: bool = False
    seed: int | None = None
    calibration: float | None = None
    half_life: float | None = None
    decay_correction: bool = True
    source: Path | None = None
    source_series: str | None = None
    checkpoint: Path | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_projector(self.projector)
        for first, second, remedy in RIVALS:
            if getattr(self, first) and getattr(self, second):
                raise InputError(f"{flag(first)} and {flag(second)} cannot go together: {remedy}.")
        if (self.mu_units or self.mu_series) and not (self.mu_map or self.settings):
            raise InputError(
                "--mu-units and --mu-series describe a mu-map, but there is none. Give it with --mu-map."
            )
        if self.delayeds and not self.randoms:
            raise InputError("--no-randoms leaves no use for --delayeds. Leave out one of them.")
        for name in ("calibration", "half_life"):
            value = getattr(self, name)
            if value is not None and not 0 < value < math.inf:
                raise InputError(f"{flag(name)} must be a positive number, not {value:g}.")
        if not 0 <= (self.post_filter or 0) <= _WIDEST_BLUR:
            raise InputError(
                f"--post-filter takes a width from 0 to {_WIDEST_BLUR:g} mm, not {self.post_filter:g}."
            )
        if len(self.voxel_size) not in (0, 1, 3) or not all(0 < size < math.inf for size in self.voxel_size):
            raise InputError("--voxel-size takes one positive size in mm, or three, such as 2.09,2.09,2.03.")


RIVALS = (
    ("like", "voxel_size", "each sets the image grid, so give one"),
    ("multiplicative", "normalisation", "each holds the detectors' efficiencies, so give one"),
    ("background", "additive", "each holds all randoms and scatter, so give one"),
    *(
        (whole, part, "the first holds all randoms and scatter already, so give one")
        for whole in ("background", "additive")
        for part in ("scatter", "delayeds")
    ),
)


@dataclass(frozen=True, kw_only=True)
class EnhanceOptions(GuidedOptions):
    pet: Path | None = None
    series: str | None = None


@dataclass(frozen=True, kw_only=True)
class ProjectOptions(Options):
    image: Path
    like: Path
    output: Path
    series: str | None = None
    fwhm: tuple[float, ...] = ()
    projector: str = "builtin"
    attenuation: bool = False
    mu_units: str | None = None

    def __post_init__(self) -> None:
        _check_fwhm(self.fwhm)
        _check_projector(self.projector)
        if self.mu_units and not self.attenuation:
            raise InputError("--mu-units is the unit of a mu-map. Add --attenuation, or leave it out.")


@dataclass(frozen=True, kw_only=True)
class HistogramOptions(Options):
    listmode: Path
    output: Path
    span: int | None = None
    like: Path | None = None
    tof: bool = True
    frames: str | None = None
    delayeds: Path | None = None
    efficiencies: Path | None = None

    def __post_init__(self) -> None:
        if self.like and self.span is not None:
            raise InputError(
                "--like and --span cannot go together: each sets the sinogram's layout, so give one."
            )


@dataclass(frozen=True, kw_only=True)
class ConvertOptions(Options):
    image: Path
    output: Path
    series: str | None = None
    like: Path | None = None
    like_series: str | None = None
    resample: bool = False

    def __post_init__(self) -> None:
        if self.resample and not self.like:
            raise InputError("--resample needs a grid to resample to. Give it with --like.")


@dataclass(frozen=True, kw_only=True)
class BatchOptions(Options):
    sheet: Path
    output: Path
    workers: int | None = None
    scheduler: str | None = None
    threads: int | None = None
    method: str | None = None
    iterations: int | None = None
    settings: Path | None = None
    tune: bool = False
    register: bool = False

    def __post_init__(self) -> None:
        if self.scheduler and self.workers:
            raise InputError("--workers starts workers here, but --scheduler has its own. Give one of them.")


def _check_fwhm(fwhm: tuple[float, ...]) -> None:
    if len(fwhm) not in (0, 1, 3) or not all(0 <= width <= _WIDEST_BLUR for width in fwhm):
        raise InputError(
            f"--fwhm takes one width from 0 to {_WIDEST_BLUR:g} mm, or three, such as 4.3,4.3,4.5."
        )


def _check_projector(name: str) -> None:
    if name not in PROJECTORS:
        raise InputError(f"--projector must be {' or '.join(PROJECTORS)}, not {name!r}.")
