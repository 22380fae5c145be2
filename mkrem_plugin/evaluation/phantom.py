"""A brain whose true activity is known: FDG-like uptake, a T1-like guide, and a lesion in the PET alone."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import ndimage

from mkrem_plugin.arrays import Array, ArrayLike, as_float32, require_finite
from mkrem_plugin.errors import InputError
from mkrem_plugin.evaluation.anatomy import RandomField, Tissues, draw_head, voxel_points
from mkrem_plugin.geometry import ImageGrid
from mkrem_plugin.guides.guide import filled

GRID = ImageGrid((120, 136), 1.6)
LESION_DIAMETER, LESION_UPTAKE = 10.0, 6.0

_UPTAKE = {"grey": 4.0, "white": 1.0, "skull": 0.1, "scalp": 0.6}
_T1 = {"grey": 0.68, "white": 1.0, "fluid": 0.2, "skull": 0.1, "scalp": 0.95}
_ATTENUATION = {"grey": 0.0099, "white": 0.0099, "fluid": 0.0096, "skull": 0.0143, "scalp": 0.0094}
_UPTAKE_WAVELENGTH_MM, _SHADING_WAVELENGTH_MM, _SHADING = 90.0, 190.0, 0.02
_SHELLS_MM = (2.0, 8.0, 13.0)  # fluid, skull and scalp around tissue maps end this far from the brain


@dataclass(frozen=True, eq=False, kw_only=True)
class Phantom:
    """Images on one grid. White matter takes up about 1, and grey matter about 4.

    The activity is `healthy + lesion_share * (lesion_uptake - healthy)`, in arbitrary units.

    Attributes:
        healthy: The activity without the lesion.
        attenuation: In 1/mm.
        grey, white: The fraction of each voxel.
        lesion_share: The fraction of each voxel that the lesion fills.

    Examples:
        >>> from mkrem_plugin import ImageGrid
        >>> from mkrem_plugin.evaluation import brain_phantom
        >>> phantom = brain_phantom(ImageGrid((48, 48), 4.5)).with_lesion(diameter=20, uptake=9)
        >>> print(f"{phantom.activity.max():.1f}")
        9.0
    """

    grid: ImageGrid
    healthy: Array
    guide: Array
    attenuation: Array
    grey: Array
    white: Array
    lesion_share: Array
    lesion_uptake: float = LESION_UPTAKE

    @cached_property
    def activity(self) -> Array:
        return np.asarray(self.healthy + self.lesion_share * (self.lesion_uptake - self.healthy), np.float32)

    @cached_property
    def lesion(self) -> Array:
        """The voxels that are mostly lesion: a boolean image."""
        return np.asarray(self.lesion_share > 0.5 * self.lesion_share.max())

    def with_lesion(
        self,
        *,
        diameter: float = LESION_DIAMETER,
        uptake: float = LESION_UPTAKE,
        centre: Sequence[float] | None = None,
    ) -> "Phantom":
        """Another lesion in place of this one: a ball, in mm. By default it lies deepest in white matter."""
        if not (0 < diameter < math.inf and 0 <= uptake < math.inf):
            raise InputError(f"a lesion needs a positive diameter and an uptake, not {diameter} and {uptake}")
        points = voxel_points(self.grid)[: len(self.grid.shape)]
        centre = self.deepest(self.white) if centre is None else centre
        distance = np.sqrt(sum((along - start) ** 2 for along, start in zip(points, centre, strict=True)))
        share = np.clip(0.5 + (diameter / 2 - distance) / np.mean(self.grid.voxel_size), 0, 1)
        return replace(self, lesion_share=share.astype(np.float32), lesion_uptake=uptake)

    def without_lesion(self) -> "Phantom":
        return replace(self, lesion_share=np.zeros_like(self.lesion_share))

    def deepest(self, tissue: Array) -> tuple[float, ...]:
        """The position in mm of the voxel that lies furthest inside `grey` or `white`."""
        depths = ndimage.distance_transform_edt(np.pad(tissue > 0.5, 1), self.grid.voxel_size)
        index = np.unravel_index(depths[(slice(1, -1),) * tissue.ndim].argmax(), tissue.shape)
        return tuple(float(self.grid.centres(axis)[place]) for axis, place in enumerate(index))


def brain_phantom(
    grid: ImageGrid = GRID,
    *,
    seed: int = 0,
    lesion: bool = True,
    variation: float = 0.12,
    guide_noise: float = 0.03,
) -> Phantom:
    """A head about 165 mm wide and 200 mm long, in 2-D or 3-D. Each seed folds another cortex.

    Args:
        variation: How much uptake differs between regions of one tissue, as a relative standard deviation.
        guide_noise: The standard deviation of the guide's Rician noise, where white matter is 1.

    Examples:
        >>> from mkrem_plugin import ImageGrid
        >>> from mkrem_plugin.evaluation import brain_phantom
        >>> brain_phantom(ImageGrid((48, 48), 4.5), seed=1).guide.shape
        (48, 48)
    """
    phantom = _filled_in(draw_head(grid, seed), grid, seed, variation, guide_noise)
    return phantom.with_lesion() if lesion else phantom


def phantom_from_maps(
    grid: ImageGrid,
    grey: ArrayLike,
    white: ArrayLike,
    *,
    fluid: ArrayLike | None = None,
    guide: ArrayLike | None = None,
    seed: int = 0,
    lesion: bool = True,
    variation: float = 0.12,
    guide_noise: float = 0.03,
) -> Phantom:
    """A phantom from tissue fractions of 0 to 1. Skull and scalp are drawn around them.

    Without a `guide`, one is made from the fractions. The other arguments are `brain_phantom`'s.

    In the brain the activity is `4 * grey + white`, with regional variation.

    Examples:
        >>> from mkrem_plugin import ImageGrid
        >>> from mkrem_plugin.evaluation import phantom_from_maps
        >>> white = np.pad(np.ones((8, 8)), 8)
        >>> grey = np.pad(np.ones((12, 12)), 6) - white
        >>> phantom = phantom_from_maps(ImageGrid((24, 24), 4.0), grey, white, lesion=False, variation=0)
        >>> print(phantom.activity[12, 6], phantom.activity[12, 12])
        4.0 1.0
    """
    given = {
        "grey matter": grey,
        "white matter": white,
        "CSF": np.zeros(grid.shape) if fluid is None else fluid,
    }
    maps = np.stack([_fractions(values, name, grid) for name, values in given.items()])
    total = maps.sum(axis=0)
    if not (maps[1] > 0.5).any() or not maps[0].any():
        raise InputError("the tissue maps hold no grey matter, or no voxel that is mostly white matter")
    if np.mean(total[total > 0.5] > 1.2) > 0.05:
        raise InputError("the tissue maps add up to more than 1. Check that each shows another tissue.")
    maps /= np.maximum(total, 1)
    brain = maps[0] + maps[1]
    distance = _distance_outside(total > 0.5, grid)
    inner, middle, outer = (
        np.maximum(np.clip(0.5 + (reach - distance) / np.mean(grid.voxel_size), 0, 1), maps.sum(axis=0))
        for reach in _SHELLS_MM
    )
    tissues = Tissues(
        grey=maps[0], white=maps[1], fluid=inner - brain, skull=middle - inner, scalp=outer - middle
    )
    phantom = _filled_in(tissues, grid, seed, variation, guide_noise)
    if guide is not None:
        phantom = replace(phantom, guide=as_float32(guide, "the guide", grid.shape))
    return phantom.with_lesion() if lesion else phantom


def _fractions(values: ArrayLike, tissue: str, grid: ImageGrid) -> Array:
    name = f"the map of {tissue}"
    fractions = as_float32(values, name, grid.shape)
    require_finite(fractions, name)
    if fractions.min() < -0.05 or fractions.max() > 1.05:
        raise InputError(
            f"{name} runs from {fractions.min():.4g} to {fractions.max():.4g}. Give fractions from 0 to 1."
        )
    return np.clip(fractions, 0, 1)


def _distance_outside(brain: Array, grid: ImageGrid, bridge: float = 30.0) -> Array:
    """In mm from the brain's hull, which spans gaps of up to twice `bridge`."""
    margin = math.ceil(bridge / min(grid.voxel_size)) + 1
    padded = np.pad(brain, [(margin, margin)] * 2 + [(0, 0)] * (brain.ndim - 2))
    grown = filled(ndimage.distance_transform_edt(~padded, grid.voxel_size) <= bridge)
    hull = ndimage.distance_transform_edt(grown, grid.voxel_size) > bridge
    return np.asarray(ndimage.distance_transform_edt(~hull, grid.voxel_size)[margin:-margin, margin:-margin])


def _filled_in(tissues: Tissues, grid: ImageGrid, seed: int, variation: float, guide_noise: float) -> Phantom:
    random, points = np.random.default_rng([seed, 1]), voxel_points(grid)

    def mixed(values: Mapping[str, float | Array]) -> Array:
        return np.asarray(sum(value * getattr(tissues, name) for name, value in values.items()), np.float32)

    regional = {
        name: _UPTAKE[name] * np.exp(variation * RandomField(_UPTAKE_WAVELENGTH_MM, random)(points))
        for name in ("grey", "white")
    }
    shaded = mixed(_T1) * (1 + _SHADING * RandomField(_SHADING_WAVELENGTH_MM, random)(points))
    real, imaginary = guide_noise * random.standard_normal((2, *grid.shape))
    return Phantom(
        grid=grid,
        healthy=mixed(_UPTAKE | regional),
        guide=np.hypot(shaded + real, imaginary).astype(np.float32),
        attenuation=mixed(_ATTENUATION),
        grey=tissues.grey,
        white=tissues.white,
        lesion_share=np.zeros(grid.shape, np.float32),
    )
