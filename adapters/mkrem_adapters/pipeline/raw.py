"""A scan as its corrections see it: opened, checked and placed, but not yet corrected."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from mkrem_adapters.data import Frame, Volume
from mkrem_adapters.formats.listmode import ListMode
from mkrem_adapters.formats.listmode.events import Events
from mkrem_adapters.formats.listmode.petsird import Petsird
from mkrem_adapters.formats.placement import Placement
from mkrem_adapters.formats.raw.mmr import Norm
from mkrem_adapters.formats.raw.scan import Acquisition, Sinogram
from mkrem_adapters.options.reconstruct import ReconstructOptions
from mkrem_adapters.pipeline.placement import MuMap
from mkrem_adapters.pipeline.coordinates import Coordinates
from mkrem_adapters.pipeline.counts import Counts
from mkrem_adapters.pipeline.timeline import Timeline
from mkrem_adapters.runs.inputs import Inputs
from mkrem_plugin.arrays import Array
from mkrem_plugin.errors import InputError

_LEFT_TO_BLUR = 0.8  # of that spacing; the projector's voxels and interpolation give the rest, in quadrature
_WIDEST_CRYSTAL = 8.0  # mm; anything wider is a block, whose size says nothing of the resolution


@dataclass(frozen=True, kw_only=True, eq=False)
class Measured:
    """A scan has either `counts`, in sinograms, or the `events` of each frame.

    `given` holds the user's sinograms by the name of their option. `mu` is the patient's mu-map, which moves with
    the head, and `hardware` are those of the table and the coils, which do not.
    """

    options: ReconstructOptions
    inputs: Inputs
    acquisition: Acquisition
    placement: Placement
    timeline: Timeline
    listmode: ListMode | None = None
    counts: Counts | None = None
    events: Callable[[int], Events] | None = None
    given: Mapping[str, Sequence[Sinogram]] = field(default_factory=dict)
    mu: MuMap | None = None
    hardware: tuple[MuMap, ...] = ()
    norm: Norm | None = None
    coordinates: Coordinates | None = None  # none for PETSIRD, whose own are the patient's
    moving_blur: float = 0.0  # the FWHM in mm by which moving the counts to one pose has blurred them

    @property
    def sinograms(self) -> Counts:
        """The counts, for a correction that cannot work on events."""
        if self.counts is None:
            raise InputError(f"{self.options.prompts[0]}: this correction needs sinograms. Give --span.")
        return self.counts

    @property
    def is_from_a_scanner(self) -> bool:
        """A sinogram that shows no sign of a measurement may be a projection, which has neither scatter nor blur."""
        has_delayeds = self.has("delayeds") or bool(self.counts and self.counts.delayeds)
        return bool(self.listmode or self.acquisition.histogrammed or self.norm or has_delayeds)

    @property
    def fwhm(self) -> tuple[float, ...]:
        """The blur that the projector models. A scan without a resolution model stays without, even if moved."""
        return tuple(own and math.hypot(own, self.moving_blur) for own in self.scanner_fwhm)

    @property
    def scanner_fwhm(self) -> tuple[float, ...]:
        """A scanner's resolution is close to its crystals' spacing."""
        options = self.options
        if options.fwhm or not self.is_from_a_scanner:
            return options.fwhm
        if isinstance(self.listmode, Petsird):
            width = self.listmode.crystals.width
        else:
            scanner = self.sinograms.layout.scanner
            width = 2 * math.pi * scanner.radius / scanner.detectors_per_ring
        return (round(_LEFT_TO_BLUR * width, 1),) if width < _WIDEST_CRYSTAL else ()

    @property
    def frames(self) -> Sequence[Frame]:
        """A sinogram whose time is unknown lasts a second."""
        return self.timeline.frames or [Frame(0.0, 1.0)]

    @property
    def longest_frame(self) -> int:
        return int(np.argmax([frame.duration for frame in self.timeline.frames] or [0]))

    def bucket_singles(self, frame: int) -> tuple[float, ...] | None:
        if self.listmode:
            return self.listmode.singles_in(self.timeline.frames[frame])
        return self.sinograms.frame(frame).bucket_singles

    def to_output(self, volume: Volume, path: Path) -> Array | None:
        """The transform that an image needs if it is in STIR's coordinates and the output in the vendor's, or so."""
        return self.coordinates.shift(volume, self.placement, path) if self.coordinates else None

    def has(self, *options: str) -> bool:
        """Whether the user gave a sinogram under any of these options."""
        return any(option in self.given for option in options)

    def values(self, option: str, frame: int) -> Any:
        """A frame's values of a given sinogram, or `None`. One sinogram may serve all frames."""
        sinograms = self.given.get(option)
        return sinograms[frame % len(sinograms)].data if sinograms else None
