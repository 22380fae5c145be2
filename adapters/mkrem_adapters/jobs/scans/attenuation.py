"""A mu-map or a CT, on a grid in the scanner."""

from dataclasses import dataclass, replace
from pathlib import Path

from mkrem_adapters.alignment.resample import resample
from mkrem_adapters.formats.placement import Placement
from mkrem_adapters.formats.scan import blaming
from mkrem_adapters.formats.volume import Volume
from mkrem_plugin.arrays import Array
from mkrem_plugin.corrections import attenuation_factors, attenuation_map
from mkrem_plugin.geometry import ImageGrid, SinogramLayout
from mkrem_plugin.projectors import SinogramProjector


@dataclass(frozen=True, eq=False)
class MuMap:
    """Coefficients in 1/mm."""

    values: Array
    grid: ImageGrid

    def factors(self, layout: SinogramLayout) -> Array:
        return attenuation_factors(SinogramProjector(replace(layout, tof=None), self.grid), self.values)


def in_per_mm(volume: Volume, path: Path, units: str | None) -> Volume:
    with blaming(path):
        kvp = getattr(volume.dicom_header, "KVP", None)
        return replace(volume, data=attenuation_map(volume.data, units=units or volume.units, kvp=kvp))


def placed(mu: Volume, path: Path, placement: Placement, *, radius: float, half_length: float) -> MuMap:
    """The grid reaches beyond the image's, for whatever lies in the scanner attenuates."""
    with blaming(path):
        wide = placement.covering(mu, radius=radius, half_length=half_length)
    return MuMap(resample(mu, wide.grid.shape, wide.affine, name=str(path)), wide.grid)
