"""A mu-map or a CT, on a grid in the scanner.

The image grid and the mu-maps of a scan, each put in its place in the scanner.
"""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from mkrem_adapters.alignment.resample import resample
from mkrem_adapters.data import Volume
from mkrem_adapters.formats.interfile import interfile_files
from mkrem_adapters.formats.placement import Placement
from mkrem_adapters.formats.raw.containers import find_container
from mkrem_adapters.formats.raw.mmr import is_hardware_map, read_hardware_map, with_vendor_units
from mkrem_adapters.formats.raw.scan import blaming
from mkrem_adapters.options.reconstruct import ReconstructOptions
from mkrem_adapters.pipeline.coordinates import ISOCENTRE, STIR, Coordinates
from mkrem_adapters.pipeline.counts import widths
from mkrem_adapters.runs.inputs import Inputs
from mkrem_plugin.arrays import Array
from mkrem_plugin.corrections import attenuation_factors, attenuation_map, hardware_map
from mkrem_plugin.errors import InputError
from mkrem_plugin.geometry import ImageGrid, SinogramLayout
from mkrem_plugin.projectors import SinogramProjector

log = logging.getLogger(__name__)

_LEAST_LENGTH = 0.9  # of the length that the image and the scanner share


class Bore(NamedTuple):
    """How far the scanner reaches from its centre, in mm."""

    radius: float
    half_length: float


@dataclass(frozen=True, eq=False)
class MuMap:
    """Coefficients in 1/mm."""

    values: Array
    grid: ImageGrid

    def factors(self, layout: SinogramLayout) -> Array:
        return attenuation_factors(SinogramProjector(replace(layout, tof=None), self.grid), self.values)

    def shifted(self, shift: Array) -> "MuMap":
        """By mm, on the same lattice. A neck that the map cuts off goes on beyond its end."""
        steps = shift / self.grid.voxel_size
        whole = np.append(np.rint(steps[:2]), 0)
        values = ndimage.shift(self.values, steps - whole, order=1, mode="nearest")
        origin = self.grid.origin + whole * self.grid.voxel_size
        return MuMap(values, ImageGrid(values.shape, self.grid.voxel_size, origin.tolist()))


def summed(maps: Sequence[MuMap | None]) -> MuMap | None:
    """One map of all that attenuates. The maps of a scan share a lattice, so nothing is interpolated."""
    parts = [each for each in maps if each]
    if len(parts) < 2:
        return next(iter(parts), None)
    size, origin = parts[0].grid.voxel_size, np.min([each.grid.origin for each in parts], axis=0)
    starts = [np.rint((each.grid.origin - origin) / size).astype(int) for each in parts]
    shape = np.max([start + each.grid.shape for start, each in zip(starts, parts, strict=True)], axis=0)
    values = np.zeros(shape, np.float32)
    for start, each in zip(starts, parts, strict=True):
        values[tuple(map(slice, start, start + each.grid.shape))] += each.values
    return MuMap(values, ImageGrid(values.shape, size, origin.tolist()))


def share_within(part: MuMap, other: MuMap) -> float:
    """How much of what attenuates in `part` does so in `other` too. The two share a lattice."""
    start = np.rint(np.subtract(part.grid.origin, other.grid.origin) / part.grid.voxel_size).astype(int)
    low, high = np.maximum(start, 0), np.minimum(start + part.grid.shape, other.grid.shape)
    if (high <= low).any() or not part.values.any():
        return 0.0
    own, others = part.values[*map(slice, low - start, high - start)], other.values[*map(slice, low, high)]
    return float(np.minimum(own, others).sum(dtype=float) / part.values.sum(dtype=float))


def in_per_mm(volume: Volume, path: Path, units: str | None) -> Volume:
    with blaming(path):
        kvp = volume.tube_voltage or getattr(volume.dicom_header, "KVP", None)
        units = units or with_vendor_units(volume).units
        return replace(volume, data=attenuation_map(volume.data, units=units, kvp=kvp), units="1/mm")


def on_lattice(mu: Volume, path: Path, placement: Placement, bore: Bore) -> MuMap:
    """The grid reaches beyond the image's, for whatever lies in the scanner attenuates."""
    with blaming(path):
        wide = placement.covering(mu, radius=bore.radius, half_length=bore.half_length)
    return MuMap(resample(mu, wide.grid.shape, wide.affine, name=str(path)), wide.grid)


def warn_if_off_stirs_place(mu: Volume, path: Path, placement: Placement) -> None:
    if (distance := placement.distance_from_stirs(mu)) > placement.grid.voxel_size[2] / 2:
        log.warning(
            "%s is placed by its coordinates, %.1f mm along the bore from where STIR would centre it. If it was "
            "made for STIR, turn it into factors with `mkrem project --attenuation`, which places it as STIR does.",
            path, distance,
        )  # fmt: skip


def warn_if_short(mu: MuMap, path: Path, image: ImageGrid, bore: Bore) -> None:
    covered, imaged = (_length(grid, bore.half_length) for grid in (mu.grid, image))
    if covered < _LEAST_LENGTH * imaged:
        log.warning(
            "%s covers only %.0f of the image's %.0f mm along the bore. What lies beyond it is taken for air.",
            path, covered, imaged,
        )  # fmt: skip


def _length(grid: ImageGrid, half_length: float) -> float:
    """How much of the scanner's length the grid spans."""
    return int((abs(grid.centres(2)) <= half_length).sum()) * grid.voxel_size[2]


@dataclass(eq=False)
class Placing:
    """A scan has no `coordinates` to judge if its own are the patient's, as PETSIRD's are."""

    options: ReconstructOptions
    inputs: Inputs
    coordinates: Coordinates | None

    def __post_init__(self) -> None:
        self._mu, self._kind = None, None
        if path := self.options.mu_map:
            volume = self.inputs.still_image("mu_map", path, self.options.mu_series)
            self._mu = in_per_mm(volume, path, self.options.mu_units)
            self._kind = self.coordinates.judged(self._mu) if self.coordinates else None

    def image_grid(self, like: Volume | None) -> Placement:
        """The output is in the coordinates of `like`, or else of the guide, or else of the mu-map."""
        options, coordinates = self.options, self.coordinates
        assert coordinates
        if like:
            with blaming(options.like or options.prompts[0]):
                return coordinates.place_like(like)
        guides = [] if options.register else options.guides_with_series()[:1]
        kinds = [coordinates.judged(self.inputs.preview("guide", *guide)) for guide in guides]
        own = options.coordinates or next(
            filter(None, [*kinds, self._kind]), ISOCENTRE if options.norm else STIR
        )
        with blaming(options.prompts[0]):
            return coordinates.place_by_default(widths(options.voxel_size), own)

    def patient(self, placement: Placement, bore: Bore) -> MuMap | None:
        if not (self._mu and (path := self.options.mu_map)):
            return None
        own = self.coordinates.for_image(self._kind, placement, path) if self.coordinates else placement
        mu = on_lattice(self._mu, path, own, bore)
        if self._kind != ISOCENTRE:
            warn_if_off_stirs_place(self._mu, path, own)
        warn_if_short(mu, path, placement.grid, bore)
        return mu

    def hardware(self, placement: Placement, bore: Bore) -> tuple[MuMap, ...]:
        paths = self.options.hardware_mu_map
        for place, path in enumerate(paths):
            if path.resolve() in (
                other.resolve() for other in (*paths[:place], self.options.mu_map) if other
            ):
                raise InputError(
                    f"{path}: it is given twice, and would attenuate twice. Give each mu-map once."
                )
        return tuple(self._one_part(path, placement, bore) for path in paths)

    def _one_part(self, path: Path, placement: Placement, bore: Bore) -> MuMap:
        if self.coordinates and is_hardware_map(path):
            container = find_container(self.options.prompts[0])
            dataset, header = container and container.dataset, self._mu and self._mu.dicom_header
            volume = read_hardware_map(path, scan=dataset, mu_map=header)
            self.inputs.add("hardware_mu_map", interfile_files(path))
            placement = self.coordinates.for_table(placement)
        else:
            volume = self.inputs.still_image("hardware_mu_map", path)
            if self.coordinates:
                kind = self.coordinates.judged(volume, holds_activity=False) or self._kind
                placement = self.coordinates.for_image(kind, placement, path)
        with blaming(path):
            volume = replace(volume, data=hardware_map(volume.data, units=volume.units), units="1/mm")
        return on_lattice(volume, path, placement, bore)
