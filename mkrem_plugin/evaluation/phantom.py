"""A brain whose true activity is known: FDG-like uptake, a T1-like guide, and a lesion in the PET alone.

A `Patient` adds findings that are no balls, and uptake that the guide explains only in part.

The head is drawn by formulas: x points right, y forward and z up, in mm from between the deep nuclei. Each shape is
a signed distance to its surface, positive inside. Sulci are where a random wave crosses zero.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import fft, ndimage

from mkrem_plugin.arrays import Array, ArrayLike, as_float32, require_finite
from mkrem_plugin.errors import InputError
from mkrem_plugin.geometry import ImageGrid
from mkrem_plugin.images import boxes, filled
from mkrem_plugin.projectors import GaussianBlur

_BRAIN_RADII = (68.0, 86.0, 66.0)
_CORTEX_MM, _SULCUS_MM, _FLUID_MM, _SKULL_MM, _SCALP_MM = 3.1, 0.7, 1.5, 6.5, 5.5
_FOLD_WAVELENGTH_MM = 29.0
_FIELD_SIDE, _FIELD_STEP_MM = 64, 3.0
_SAMPLE_MM = {2: 0.6, 3: 2.1}
_MOST_SAMPLES = 20_000_000

_Fractions = Mapping[str, Array]
"""The share of each voxel that grey and white matter, fluid, skull and scalp fill. The rest is air."""

# Centre, radii and turn about z in degrees, on the right side. The left is the mirror image.
_Blob = tuple[tuple[float, float, float], tuple[float, float, float], float]
_VENTRICLES: tuple[_Blob, ...] = (
    ((7, 27, 3), (3.6, 12, 11), -30),  # frontal horn
    ((9, -2, 19), (6, 30, 7), 6),  # body
    ((21, -36, 3), (4.2, 12, 15), 18),  # atrium
    ((0, -5, -3), (1.6, 13, 9), 0),  # third ventricle
)
_NUCLEI: tuple[_Blob, ...] = (
    ((13, 21, 2), (5.5, 10, 11), -18),  # caudate
    ((25, 6, -1), (5.2, 15.5, 12), 14),  # putamen
    ((10.5, -13, 1), (8.5, 14.5, 10), 16),  # thalamus
)

GRID = ImageGrid((120, 136), 1.6)
LESION_DIAMETER, LESION_UPTAKE = 10.0, 6.0

_UPTAKE = {"grey": 4.0, "white": 1.0, "skull": 0.1, "scalp": 0.6}
_T1 = {"grey": 0.68, "white": 1.0, "fluid": 0.2, "skull": 0.1, "scalp": 0.95}
_ATTENUATION = {"grey": 0.0099, "white": 0.0099, "fluid": 0.0096, "skull": 0.0143, "scalp": 0.0094}
_UPTAKE_WAVELENGTH_MM, _SHADING_WAVELENGTH_MM, _SHADING = 90.0, 190.0, 0.02
_SHELLS_MM = (2.0, 8.0, 13.0)  # fluid, skull and scalp around tissue maps end this far from the brain
FOCUS, LOBE, GLIOMA, METASTASIS = "cortical focus", "lobe", "glioma", "metastasis"

_PATCHINESS, _PATCH_WAVELENGTH_MM = 0.08, 35.0  # of uptake within one tissue
_FOCUS_FWHM_MM, _FOCUS_FALL = 14.0, 0.5
_LOBE_RADIUS_MM, _LOBE_FALL = 30.0, 0.3
_GLIOMA_RADIUS_MM, _GLIOMA_UPTAKE, _NECROSIS = 13.0, 5.0, 0.6
_METASTASIS_RADIUS_MM, _METASTASIS_UPTAKE = 4.0, 8.0
_SURROUNDINGS_MM, _SPOT_FWHM_MM = 4.0, 4.0


@dataclass(frozen=True, eq=False, kw_only=True)
class Phantom:
    """A brain with a known truth, as images on one grid. White matter takes up about 1, and grey matter about 4.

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
        distance = _distances(points, self.deepest(self.white) if centre is None else centre)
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
    shells = {"fluid": inner - brain, "skull": middle - inner, "scalp": outer - middle}
    tissues = {"grey": maps[0], "white": maps[1], **shells}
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


def _filled_in(
    tissues: _Fractions, grid: ImageGrid, seed: int, variation: float, guide_noise: float
) -> Phantom:
    random, points = np.random.default_rng([seed, 1]), voxel_points(grid)

    def mixed(values: Mapping[str, float | Array]) -> Array:
        return np.asarray(sum(value * tissues[name] for name, value in values.items()), np.float32)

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
        grey=tissues["grey"],
        white=tissues["white"],
        lesion_share=np.zeros(grid.shape, np.float32),
    )


@dataclass(frozen=True, eq=False)
class Patient:
    """A `control` phantom, and `findings`: images that disease adds to its activity, and the guide lacks.

    Examples:
        >>> from mkrem_plugin import ImageGrid
        >>> from mkrem_plugin.evaluation import brain_phantom, patient_from
        >>> patient = patient_from(brain_phantom(ImageGrid((48, 48), 4.5)))
        >>> halved = (patient.diseased().activity - patient.control.activity) / 2
        >>> print(f"{patient.kept(halved, 'glioma'):.1f}")
        0.5
    """

    control: Phantom
    findings: Mapping[str, Array]

    def diseased(self, names: Sequence[str] | None = None) -> Phantom:
        """With these findings, or with all."""
        change = sum(self.findings[name] for name in names or self.findings)
        return replace(self.control, healthy=np.maximum(self.control.healthy + change, 0))

    def kept(self, difference: Array, name: str) -> float:
        """How much of a finding `f` shows in the patient's image less the control's: `<difference, f> / <f, f>`."""
        finding = self.findings[name]
        return float(np.vdot(difference, finding) / np.vdot(self._change, finding))

    def shape_error(self, difference: Array, name: str) -> float:
        """The relative error of that difference, in the finding and within 4 mm of it."""
        size = np.abs(self.findings[name])
        distance = ndimage.distance_transform_edt(size < 0.2 * size.max(), self.control.grid.voxel_size)
        near = distance <= _SURROUNDINGS_MM
        return float(np.linalg.norm((difference - self._change)[near]) / np.linalg.norm(self._change[near]))

    def false_finding(self, image: Array) -> float:
        """The worst error in an image of the control after a blur of 4 mm, over the brain's mean activity."""
        control = self.control
        brain = control.grey + control.white > 0.5
        errors = GaussianBlur(image.shape, control.grid.voxel_size, _SPOT_FWHM_MM)(image - control.activity)
        return float(np.abs(errors[brain]).max() / control.activity[brain].mean())

    @property
    def _change(self) -> Array:
        return np.asarray(self.diseased().activity - self.control.activity)


def patient_from(phantom: Phantom, *, seed: int = 0) -> Patient:
    """The phantom without its lesion, with patchy uptake, and with a finding in each quarter of the brain.

    A small cortical focus falls by up to 50%, and a lobe's grey matter by 30%. An irregular glioma with a necrotic
    core rises to 5, and a metastasis of 8 mm to 8, where white matter is 1. Each seed draws other outlines.

    Examples:
        >>> from mkrem_plugin import ImageGrid
        >>> from mkrem_plugin.evaluation import brain_phantom, patient_from
        >>> list(patient_from(brain_phantom(ImageGrid((48, 48), 4.5))).findings)
        ['cortical focus', 'lobe', 'glioma', 'metastasis']
    """
    random, points = np.random.default_rng([seed, 2]), voxel_points(phantom.grid)
    healthy = phantom.healthy * np.exp(_PATCHINESS * RandomField(_PATCH_WAVELENGTH_MM, random)(points))
    middle = np.array([np.average(along, weights=phantom.grey + phantom.white) for along in points])
    right, front = (points[axis] > middle[axis] for axis in (0, 1))
    from_middle = _distances(points, middle)
    cortex = phantom.grey * (from_middle > np.average(from_middle, weights=phantom.grey))

    def distance(tissue: Array) -> Array:
        return _distances(points[: tissue.ndim], phantom.deepest(tissue))

    def ragged(distances: Array, radius: float) -> Array:
        return np.asarray(distances * np.exp(0.25 * RandomField(2.5 * radius, random)(points)))

    def within(distances: Array, radius: float, rim: float = max(phantom.grid.voxel_size)) -> Array:
        return np.asarray(np.clip(0.5 + (radius - distances) / rim, 0, 1))

    focus = 0.5 ** ((2 * distance(cortex * (right & front)) / _FOCUS_FWHM_MM) ** 2)
    lobe = within(ragged(distance(cortex * (~right & ~front)), _LOBE_RADIUS_MM), _LOBE_RADIUS_MM, 15)
    from_glioma = ragged(distance(phantom.white * (~right & front)), _GLIOMA_RADIUS_MM)
    viable = 1 - _NECROSIS * within(from_glioma, 0.4 * _GLIOMA_RADIUS_MM)
    metastasis = within(distance(phantom.white * (right & ~front)), _METASTASIS_RADIUS_MM)
    findings = {
        FOCUS: -_FOCUS_FALL * focus * phantom.grey * healthy,
        LOBE: -_LOBE_FALL * lobe * phantom.grey * healthy,
        GLIOMA: within(from_glioma, _GLIOMA_RADIUS_MM) * (_GLIOMA_UPTAKE * viable - healthy),
        METASTASIS: metastasis * (_METASTASIS_UPTAKE - healthy),
    }
    control = replace(phantom.without_lesion(), healthy=healthy.astype(np.float32))
    return Patient(control, {name: change.astype(np.float32) for name, change in findings.items()})


class RandomField:
    """A smooth random function of position, with unit variance and waves of about one length."""

    def __init__(self, wavelength: float, random: np.random.Generator) -> None:
        along = fft.fftfreq(_FIELD_SIDE, _FIELD_STEP_MM) ** 2
        frequency = np.sqrt(along[:, None, None] + along[:, None] + along[: _FIELD_SIDE // 2 + 1])
        band = np.exp(-0.5 * ((frequency * wavelength - 1) / 0.25) ** 2) * (frequency > 0)
        values = fft.irfftn(fft.rfftn(random.standard_normal((_FIELD_SIDE,) * 3)) * band)
        self._values = (values / values.std()).astype(np.float32)

    def __call__(self, points: Array) -> Array:
        return _interpolate(self._values, points)

    def distance_to_zero(self, points: Array) -> Array:
        squares = sum(
            (np.roll(self._values, 1, axis) - np.roll(self._values, -1, axis)) ** 2 for axis in range(3)
        )
        slopes = np.sqrt(squares) / (2 * _FIELD_STEP_MM)
        return np.asarray(np.abs(self(points)) / _interpolate(slopes + 0.1 * slopes.mean(), points))


def _distances(points: Array, centre: Sequence[float] | Array) -> Array:
    return np.asarray(np.sqrt(sum((along - at) ** 2 for along, at in zip(points, centre, strict=True))))


def _interpolate(values: Array, points: Array) -> Array:
    closed = np.pad(values, (0, 1), mode="wrap")
    return np.asarray(ndimage.map_coordinates(closed, points / _FIELD_STEP_MM % _FIELD_SIDE, order=1))


def voxel_points(grid: ImageGrid, splits: Sequence[int] = (1, 1, 1)) -> Array:
    """`[xyz, ...]`: the centres of the voxels, each cut into `splits` parts. A 2-D grid lies at z = 0."""
    axes = [
        (grid.centres(axis)[:, None] + size * ((np.arange(parts) + 0.5) / parts - 0.5)).ravel()
        for axis, (size, parts) in enumerate(zip(grid.voxel_size, splits, strict=False))
    ]
    points = np.meshgrid(*(axis.astype(np.float32) for axis in axes), indexing="ij")
    return np.stack([*points, np.zeros_like(points[0])][:3])


def draw_head(grid: ImageGrid, seed: int) -> _Fractions:
    """The tissues of a head. The same seed gives the same head on any grid."""
    splits = [math.ceil(size / _SAMPLE_MM[len(grid.shape)]) for size in grid.voxel_size]
    if math.prod(grid.shape) * math.prod(splits) > _MOST_SAMPLES:
        raise InputError(
            f"a grid of {grid.shape} voxels of {grid.voxel_size} mm is too large for the phantom"
        )
    edge = float(np.mean(np.divide(grid.voxel_size, splits)))

    def fraction(depth: Array) -> Array:
        # `box_mean` would round differently, and a seed must give the very same phantom in every release.
        inside = boxes(np.clip(0.5 + depth / edge, 0, 1), grid.shape)
        return np.ascontiguousarray(inside.mean(axis=tuple(range(depth.ndim, inside.ndim))), np.float32)

    hull, brain, white = _depths(voxel_points(grid, splits), np.random.default_rng(seed))
    reaches = np.cumsum([_FLUID_MM, _SKULL_MM, _SCALP_MM], dtype=np.float32)
    nested = [fraction(depth) for depth in (white, brain, *(hull + reach for reach in reaches))]
    shells = np.diff(nested, axis=0, prepend=np.float32(0))
    return dict(zip(("white", "grey", "fluid", "skull", "scalp"), shells, strict=True))


def _depths(points: Array, random: np.random.Generator) -> tuple[Array, Array, Array]:
    """Into the brain's smooth hull, into the brain itself, and into its white matter."""
    x, y, z = points
    hull = _ellipsoid((x * (1 + 0.0011 * y), y, z), _BRAIN_RADII)  # narrower at the front
    bends = RandomField(28.0, random)
    bent = points + 1.5 * np.stack([bends(points + shift) for shift in (0, 50, 100)])
    folds = _sulci(bent, hull, random)
    x, y, z = 0.6 * points + 0.4 * bent
    midline = np.hypot(x, np.maximum(_ellipsoid((x, y - 1, z), (60, 43, 33)), 0))  # ends at the callosum
    insula = _sheet(np.abs(bent[0]) - 42 + 0.012 * (y - 3) ** 2, np.hypot(y - 3, z) - 21)
    lateral_fissure = _sheet(bent[1] - 12 + 0.8 * z, np.maximum(42 - np.abs(bent[0]), np.abs(z) - 30))
    cortex = _rounded_minimum(
        [hull, *(gap - _SULCUS_MM / 2 for gap in (folds, midline, insula, lateral_fissure))]
    )
    mirrored = np.stack([np.abs(x), y, z])
    outside_ventricles = -_union(mirrored, _VENTRICLES)
    white = np.minimum.reduce([cortex - _CORTEX_MM, -_union(mirrored, _NUCLEI), outside_ventricles])
    return hull, np.minimum(cortex, outside_ventricles), white


def _sulci(points: Array, hull: Array, random: np.random.Generator) -> Array:
    """The distance to the nearest. They run inward from the hull, and sideways from the midline."""
    waves, depths = RandomField(_FOLD_WAVELENGTH_MM, random), RandomField(45.0, random)
    x, y, z = points
    outward = 1 + 0.6 * np.clip(hull, 0, 30) / np.maximum(np.linalg.norm(points, axis=0), 30)
    reach = np.clip(19 + 4 * depths(points * outward), 9, 26)
    reach *= 1 - 0.4 * np.exp(-((y / 30) ** 2) - (z / 30) ** 2)  # shallow over the insula
    on_hull = np.stack([x, y, 0.5 * z]) * outward  # folds run more up and down than around
    lateral = _sheet(waves.distance_to_zero(on_hull) / outward, hull - reach)
    on_midline = np.stack([0.3 * x + 20 * np.sign(x), y, 0.5 * z])
    callosum = _ellipsoid((x, y - 1, z), (200, 48, 38))
    beyond = np.maximum.reduce([np.abs(x) - 0.7 * reach, callosum, reach + 2 - hull])
    return np.minimum(lateral, _sheet(waves.distance_to_zero(on_midline), beyond))


def _sheet(across: Array, beyond: Array) -> Array:
    """The distance to a sheet that ends where `beyond` turns positive."""
    return np.asarray(np.hypot(across, np.maximum(beyond, 0)))


def _rounded_minimum(depths: Sequence[Array], radius: float = 1.0) -> Array:
    return np.asarray(-radius * np.logaddexp.reduce(np.stack(depths) / -radius))


def _union(points: Array, blobs: Sequence[_Blob]) -> Array:
    depths = []
    for centre, radii, degrees in blobs:
        x, y, z = (along - start for along, start in zip(points, centre, strict=True))
        cos, sin = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
        depths.append(_ellipsoid((cos * x + sin * y, cos * y - sin * x, z), radii))
    return np.asarray(np.maximum.reduce(depths))


def _ellipsoid(offsets: Sequence[Array], radii: Sequence[float]) -> Array:
    """Exact at the surface, and close to the distance elsewhere."""
    squares = [(offset / radius) ** 2 + 1e-9 for offset, radius in zip(offsets, radii, strict=True)]
    level = np.sqrt(sum(squares))
    slope = np.sqrt(sum(square / radius**2 for square, radius in zip(squares, radii, strict=True))) / level
    return np.asarray((1 - level) / slope)
