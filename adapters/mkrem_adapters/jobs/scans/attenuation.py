"""A mu-map or a CT, on a grid in the scanner."""

import logging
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

log = logging.getLogger(__name__)

_LEAST_LENGTH = 0.9  # of the length that the image and the scanner share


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
    if (distance := placement.distance_from_stirs(mu)) > placement.grid.voxel_size[2] / 2:
        log.warning(
            "%s is placed by its coordinates, %.1f mm along the bore from where STIR would centre it. If it was "
            "made for STIR, turn it into factors with `mkrem project --attenuation`, which places it as STIR does.",
            path, distance,
        )  # fmt: skip
    covered, imaged = (_length(each.grid, half_length) for each in (wide, placement))
    if covered < _LEAST_LENGTH * imaged:
        log.warning(
            "%s covers only %.0f of the image's %.0f mm along the bore. What lies beyond it is taken for air.",
            path, covered, imaged,
        )  # fmt: skip
    return MuMap(resample(mu, wide.grid.shape, wide.affine, name=str(path)), wide.grid)


def _length(grid: ImageGrid, half_length: float) -> float:
    """How much of the scanner's length the grid spans."""
    return int((abs(grid.centres(2)) <= half_length).sum()) * grid.voxel_size[2]
