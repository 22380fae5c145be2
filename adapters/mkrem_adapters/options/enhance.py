"""The options of `mkrem enhance`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from mkrem_adapters.options.declaration import WIDTHS, Group, Option, Scope
from mkrem_adapters.options.guided import GuidedOptions
from mkrem_adapters.options.shared import series_of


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
