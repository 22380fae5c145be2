"""The prompts and delayeds of each frame, from sinogram files or from list mode.

The projector that `--projector` names.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from mkrem_adapters.data import Frame
from mkrem_adapters.formats.listmode import ListMode, histogram
from mkrem_adapters.formats.listmode.files import delayeds_histogram
from mkrem_adapters.formats.raw.scan import Sinogram
from mkrem_plugin.geometry import ImageGrid, SinogramLayout

Result = TypeVar("Result")


@dataclass(frozen=True, kw_only=True)
class Counts:
    """`first` stands for all frames in comparisons; its values need not exist. `frame` gives a frame's prompts."""

    first: Sinogram
    frame: Callable[[int], Sinogram]
    delayeds: Callable[[int], Any] | None

    @property
    def layout(self) -> SinogramLayout:
        return self.first.layout


def stored_counts(sinograms: Sequence[Sinogram]) -> Counts:
    delayeds = [each.delayeds for each in sinograms]
    return Counts(
        first=sinograms[0],
        frame=sinograms.__getitem__,
        delayeds=delayeds.__getitem__ if all(each is not None for each in delayeds) else None,
    )


def histogrammed_counts(listmode: ListMode, layout: SinogramLayout, frames: Sequence[Frame]) -> Counts:
    """One frame's prompts are kept at a time, and its delayeds not at all."""
    nothing = np.broadcast_to(np.float32(0), layout.shape)
    return Counts(
        first=Sinogram(**vars(listmode.acquisition()), layout=layout, data=nothing, files=listmode.files),
        frame=keeping_last(lambda frame: histogram(listmode, layout, frames[frame], delayeds=False)),
        delayeds=(lambda frame: delayeds_histogram(listmode, layout, frames[frame]))
        if listmode.delayeds
        else None,
    )


def keeping_last(compute: Callable[[int], Result]) -> Callable[[int], Result]:
    """Unlike `lru_cache`, this lets go of one frame's result before it computes the next."""
    kept: dict[int, Result] = {}

    def result(frame: int) -> Result:
        if frame not in kept:
            kept.clear()
            kept[frame] = compute(frame)
        return kept[frame]

    return result


def make_projector(name: str, layout: SinogramLayout, grid: ImageGrid, fwhm: tuple[float, ...] = ()) -> Any:
    """Cheap to make: the work starts with its first use."""
    if name == "parallelproj":
        from mkrem_adapters.hosts.parallelproj import layout_projector

        return layout_projector(layout, grid, fwhm=widths(fwhm) or 0.0)
    from mkrem_plugin.projectors import SinogramProjector

    return SinogramProjector(layout, grid, fwhm=widths(fwhm) or 0.0)


def widths(lengths: tuple[float, ...]) -> float | tuple[float, ...] | None:
    """An option of one length or three, as the plugin takes it."""
    return lengths[0] if len(lengths) == 1 else lengths or None
