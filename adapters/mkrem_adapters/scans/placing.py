"""The image grid and the mu-maps of a scan, each put in its place in the scanner."""

from dataclasses import dataclass, replace
from pathlib import Path

from mkrem_adapters.formats.interfile import interfile_files
from mkrem_adapters.formats.placement import Placement
from mkrem_adapters.formats.scan import blaming
from mkrem_adapters.formats.siemens.containers import find_container
from mkrem_adapters.formats.siemens.hardware import is_hardware_map, read_hardware_map
from mkrem_adapters.formats.volume import Volume
from mkrem_adapters.options.reconstruct import ReconstructOptions
from mkrem_adapters.runs.inputs import Inputs
from mkrem_adapters.scans.attenuation import (
    Bore,
    MuMap,
    in_per_mm,
    on_lattice,
    warn_if_off_stirs_place,
    warn_if_short,
)
from mkrem_adapters.scans.coordinates import ISOCENTRE, STIR, Coordinates
from mkrem_adapters.scans.projectors import widths
from mkrem_plugin.corrections import hardware_map
from mkrem_plugin.errors import InputError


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
