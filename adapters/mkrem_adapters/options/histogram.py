"""The options of `mkrem histogram`."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Annotated

from mkrem_adapters.options.corrections import CorrectionOptions
from mkrem_adapters.options.declaration import Group, Option, Scope
from mkrem_adapters.options.shared import FRAMES, SinogramOutput, Span, Tof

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
