"""The options of the scatter estimate."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Annotated

from mkrem_adapters.options.declaration import Group, Option, Rule, Scope
from mkrem_adapters.options.parsing import Options
from mkrem_plugin.errors import InputError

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

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.scatter_output and self.estimate_scatter is False:
            raise InputError(
                f"{self.scatter_output}: this run estimates no scatter, so there is none to write. "
                "Give --estimate-scatter, or leave out --scatter-output."
            )
