"""The options that say how a scan is corrected."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Annotated

from mkrem_adapters.options.declaration import POSITIVE, Group, Option, Scope, one_of
from mkrem_adapters.options.scatter import ScatterOptions
from mkrem_adapters.options.shared import MuUnits, series_of
from mkrem_plugin.errors import InputError

correction = partial(Option, group=Group.CORRECTIONS)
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
            "Correct attenuation with this mu-map or CT. A head's is shifted onto the counts if need be.",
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
