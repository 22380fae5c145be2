"""A scan as it was measured: opened, checked and placed in the scanner, but not yet corrected."""

import math
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self, get_args, get_origin, get_type_hints

import numpy as np

from mkrem_adapters.data import RAS_SIGNS, Acquisition, Frame, Sinogram, Volume
from mkrem_adapters.formats.listmode import ListMode
from mkrem_adapters.formats.placement import Placement
from mkrem_adapters.formats.raw import Norm
from mkrem_adapters.motion.poses import MotionRequest
from mkrem_adapters.pipeline.placement import Coordinates, MuMap
from mkrem_adapters.pipeline.timeline import Timeline
from mkrem_adapters.runs.guides import Guide
from mkrem_plugin.arrays import Array, Shape
from mkrem_plugin.corrections.scatter import EnergyWindow
from mkrem_plugin.errors import InputError
from mkrem_plugin.geometry import ImageGrid, SinogramLayout

FACTORS = ("multiplicative", "normalisation")
BACKGROUNDS = ("background", "additive", "scatter")
GIVEN = (*FACTORS, *BACKGROUNDS, "delayeds")  # the sinograms that may come beside the prompts
WIDEST_CRYSTAL = 8.0  # mm; anything wider is a block, whose size says nothing of the resolution
_PSF_PER_CRYSTAL = 0.8  # the projector's voxels and interpolation give the rest of its width, in quadrature
_RIVALS = (
    ("norm", *FACTORS),
    ("background", "additive", "scatter"),
    ("background", "additive", "delayeds"),
    ("like", "voxel_size"),
)


@dataclass(frozen=True, kw_only=True)
class ScanSettings:
    """The arguments of `open_scan`, which describes them."""

    prompts: tuple[Path, ...]
    guide: tuple[Path, ...] = ()
    norm: Path | None = None
    mu_map: Path | None = None
    hardware_mu_map: tuple[Path, ...] = ()
    like: Path | None = None
    voxel_size: tuple[float, ...] = ()
    fwhm: tuple[float, ...] = ()
    frames: str | None = None
    span: int | None = None
    tof: bool = True
    time_zero: str = "start"
    motion: str | Path | None = None
    find_poses: bool = False
    register: bool | None = None
    coordinates: str | None = None
    attenuation: bool = True
    dead_time: bool = True
    randoms: bool = True
    estimate_scatter: bool | None = None
    decay_correction: bool = True
    calibration: float | None = None
    half_life: float | None = None
    energy_window: tuple[float, ...] = ()
    energy_resolution: float | None = None
    multiplicative: tuple[Path, ...] = ()
    normalisation: tuple[Path, ...] = ()
    background: tuple[Path, ...] = ()
    additive: tuple[Path, ...] = ()
    delayeds: tuple[Path, ...] = ()
    scatter: tuple[Path, ...] = ()
    mu_units: str | None = None
    mu_series: str | None = None
    like_series: str | None = None
    guide_series: tuple[str, ...] = ()
    projector: str = "builtin"

    @classmethod
    def of(cls, values: Mapping[str, Any]) -> Self:
        """From those of `values` that it has a field for. Text may stand for a path, and one value for several."""
        taken: dict[str, Any] = {}
        for name, hint in get_type_hints(cls).items():
            if (value := values.get(name)) is None:
                continue
            if get_origin(hint) is tuple:
                many = [value] if isinstance(value, str | os.PathLike) or np.isscalar(value) else value
                value = tuple(map(get_args(hint)[0], many))
            taken[name] = Path(str(value)) if hint == Path | None else value
        return cls(**taken)

    def __post_init__(self) -> None:
        if not self.prompts:
            raise InputError("No scan is given. Name a sinogram of prompts, or a list-mode file.")
        for names in _RIVALS:
            if len(given := [name for name in names if getattr(self, name)]) > 1:
                raise InputError(f"`{given[0]}` and `{given[1]}` cannot go together. Give one of them.")
        if self.mu_map and not self.attenuation:
            raise InputError("`attenuation=False` leaves no use for `mu_map`. Leave out one of them.")
        if self.delayeds and not self.randoms:
            raise InputError("`randoms=False` leaves no use for `delayeds`. Leave out one of them.")
        if len(self.guide_series) not in (0, len(self.guide)):
            raise InputError("Give `guide_series` once for each `guide`, in the same order.")
        for name in ("calibration", "half_life"):
            if (value := getattr(self, name)) is not None and not 0 < value < math.inf:
                raise InputError(f"`{name}` takes a positive number, not {value:g}.")
        choices = {"time_zero": ("start", "clock"), "coordinates": ("isocentre", "stir")}
        for name, known in (choices | {"projector": ("builtin", "parallelproj")}).items():
            if getattr(self, name) not in (None, *known):
                raise InputError(f"`{name}` takes {' or '.join(known)}, not {getattr(self, name)!r}.")

    @property
    def guides(self) -> list[tuple[Path, str | None]]:
        """Each with its DICOM series."""
        return list(zip(self.guide, self.guide_series or [None] * len(self.guide), strict=True))

    @property
    def motion_request(self) -> MotionRequest:
        return MotionRequest(self.motion, self.find_poses)


@dataclass(kw_only=True, eq=False)
class RawScan:
    """The counts, with all that their corrections need. Those for motion and attenuation move the counts and `mu`.

    Attributes:
        source: The list mode, or a sinogram for each frame.
        layout: That of the sinograms. Without one, the scan stays a list of events.
        prompts: Gives a frame's sinogram. Frames count from 0.
        given: The user's further sinograms, by the name of their argument.
        mu: The patient's mu-map, which moves with the head. Those of the `hardware` do not.
        coordinates: `None` for PETSIRD, whose own are the patient's.
        scatter_energy: The energies for which the scatter is simulated, if it is.
        moving_blur: The FWHM in mm by which moving the counts to one pose has blurred them.
    """

    settings: ScanSettings
    source: ListMode | Sequence[Sinogram]
    layout: SinogramLayout | None
    prompts: Callable[[int], Any]
    timeline: Timeline
    placement: Placement
    coordinates: Coordinates | None
    given: Mapping[str, Sequence[Sinogram]]
    norm: Norm | None
    like: Volume | None
    mu: MuMap | None = None
    hardware: tuple[MuMap, ...] = ()
    scatter_energy: EnergyWindow | None = None
    guides: Sequence[Guide] = field(default_factory=list)
    moving_blur: float = 0.0
    estimated_fwhm: float | None = None

    @property
    def path(self) -> Path:
        return self.settings.prompts[0]

    @property
    def listmode(self) -> ListMode | None:
        return self.source if isinstance(self.source, ListMode) else None

    @property
    def acquisition(self) -> Acquisition:
        return self.source if isinstance(self.source, ListMode) else self.source[0]

    @property
    def grid(self) -> tuple[Shape, Array]:
        """The output's shape and affine."""
        return self.placement.grid.shape, self.placement.affine

    @property
    def isocentre(self) -> Array:
        """The scanner's centre, in the output's RAS."""
        return np.multiply(RAS_SIGNS[self.placement.patient_position], self.placement.centre) + 0.0

    @property
    def frame_numbers(self) -> range:
        return range(len(self.timeline))

    @property
    def longest_frame(self) -> int:
        return int(np.argmax([frame.duration for frame in self.timeline.frames] or [0]))

    @property
    def span(self) -> Frame:
        """From the start of the first frame to the end of the last."""
        first, last = self.timeline.frames[0], self.timeline.frames[-1]
        return Frame(first.start, last.start + last.duration - first.start)

    @property
    def has_delayeds(self) -> bool:
        if isinstance(self.source, ListMode):
            return bool(self.source.delayeds) or self.has("delayeds")
        return all(each.delayeds is not None for each in self.source) or self.has("delayeds")

    @property
    def is_measured(self) -> bool:
        """A sinogram that shows no sign of a measurement may be a projection, which has neither scatter nor blur."""
        return bool(self.listmode or self.acquisition.histogrammed or self.norm or self.has_delayeds)

    @property
    def crystal_width(self) -> float:
        if self.listmode and not self.listmode.has_sinogram_addresses:
            return self.listmode.crystal_width
        assert self.layout
        return 2 * math.pi * self.layout.scanner.radius / self.layout.scanner.detectors_per_ring

    @property
    def scanner_fwhm(self) -> tuple[float, ...]:
        """The width of the scanner's PSF, if it is known: given, estimated, or close to that of a crystal."""
        if self.settings.fwhm:
            return self.settings.fwhm
        if self.is_measured and self.crystal_width < WIDEST_CRYSTAL:
            return (round(_PSF_PER_CRYSTAL * self.crystal_width, 1),)
        return () if self.estimated_fwhm is None else (self.estimated_fwhm,)

    @property
    def fwhm(self) -> tuple[float, ...]:
        """The blur that the projector models. A scan without a PSF stays without, even if its counts were moved."""
        if self.estimated_fwhm:  # from the moved counts
            return (self.estimated_fwhm,)
        return tuple(own and math.hypot(own, self.moving_blur) for own in self.scanner_fwhm)

    def to_output(self, volume: Volume, path: Path) -> Array | None:
        """The transform that an image needs if it is in STIR's coordinates and the output in the vendor's, or so."""
        return self.coordinates.shift(volume, self.placement, path) if self.coordinates else None

    def has(self, *names: str) -> bool:
        """Whether the user gave a sinogram under any of these names."""
        return any(name in self.given for name in names)

    def values(self, name: str, frame: int) -> Any:
        """A frame's values of a given sinogram, or `None`. One sinogram may serve all frames."""
        sinograms = self.given.get(name)
        return sinograms[frame % len(sinograms)].data if sinograms else None


def make_projector(name: str, layout: SinogramLayout, grid: ImageGrid, fwhm: tuple[float, ...] = ()) -> Any:
    """Cheap to make: the work starts with its first use."""
    if name == "parallelproj":
        from mkrem_adapters.hosts.parallelproj import layout_projector

        return layout_projector(layout, grid, fwhm=widths(fwhm) or 0.0)
    from mkrem_plugin.projectors import SinogramProjector

    return SinogramProjector(layout, grid, fwhm=widths(fwhm) or 0.0)


def widths(lengths: tuple[float, ...]) -> float | tuple[float, ...] | None:
    """One length or three, as the plugin takes them."""
    return lengths[0] if len(lengths) == 1 else lengths or None
