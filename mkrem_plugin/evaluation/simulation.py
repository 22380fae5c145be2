"""A phantom's simulated scan, and the measures of how far an image is from its truth.

The scan has attenuation, a flat background and Poisson noise. Errors are over the truth's sum of squares, as in
the paper.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mkrem_plugin.arrays import Array, ArrayLike, as_floats, to_numpy
from mkrem_plugin.errors import InputError
from mkrem_plugin.evaluation.phantom import Phantom
from mkrem_plugin.geometry import ImageGrid, Scanner, SinogramLayout
from mkrem_plugin.projectors import SinogramProjector

_MOST_COUNTS = 1e12
_PAPER_VIEWS, _PAPER_BINS, _PAPER_BIN_MM = 157, 219, 1.6
_LARGEST_RING_DIFFERENCE = 4


@dataclass(frozen=True, eq=False, kw_only=True)
class Simulation:
    """A simulated scan of a phantom.

    `prompts ~ Poisson(expected)`, where `expected = multiplicative * projector(truth) + background`.
    The scan's length is part of `multiplicative`, so a reconstruction is in the phantom's units.

    Examples:
        >>> from mkrem_plugin import ImageGrid
        >>> from mkrem_plugin.evaluation import brain_phantom, simulate
        >>> scan = simulate(brain_phantom(ImageGrid((48, 48), 4.5)))
        >>> np.allclose(scan.expected, scan.multiplicative * scan.projector(scan.truth) + scan.background)
        True
    """

    phantom: Phantom
    projector: SinogramProjector
    multiplicative: Array
    background: Array
    expected: Array
    prompts: Array

    @property
    def truth(self) -> Array:
        return self.phantom.activity

    @property
    def terms(self) -> dict[str, Any]:
        """The keyword arguments that give `reconstruct` and `MKREM` this scan's model."""
        return {"multiplicative": self.multiplicative, "background": self.background}

    def realisation(self, seed: int | Sequence[int]) -> "Simulation":
        """The same scan with other noise."""
        return replace(self, prompts=_counted(self.expected, seed))


def simulate(
    phantom: Phantom,
    *,
    counts: float = 64_000,
    seed: int | Sequence[int] = 0,
    background_share: float = 0.2,
    layout: SinogramLayout | None = None,
    fwhm: float = 0.0,
) -> Simulation:
    """A scan in which `counts` prompts are expected, and `background_share` of them are scatter and randoms.

    The default layout is the paper's for voxels of 1.6 mm, 157 views of 219 bins, and follows the voxel size.
    `fwhm` is that of the scanner's PSF in mm, which the scan's projector then models.

    Examples:
        >>> from mkrem_plugin import ImageGrid
        >>> from mkrem_plugin.evaluation import brain_phantom, simulate
        >>> scan = simulate(brain_phantom(ImageGrid((48, 48), 4.5)), counts=50_000)
        >>> print(f"{scan.expected.sum():.0f} {scan.background.sum():.0f}")
        50000 10000
    """
    require_counts(counts)
    if not 0 <= background_share < 1:
        raise InputError(f"the background's share must be at least 0 and below 1, not {background_share}")
    layout = layout or _layout_for(phantom.grid)
    projector = SinogramProjector(layout, phantom.grid, fwhm=fwhm)
    survival = np.exp(-SinogramProjector(replace(layout, tof=None), phantom.grid)(phantom.attenuation))
    trues = survival * projector(phantom.activity)
    if not trues.any():
        raise InputError("the scanner sees none of the phantom's activity. Centre the grid on the scanner.")
    scale = np.float32((1 - background_share) * counts / trues.sum(dtype=np.float64))
    background = np.full(layout.shape, background_share * counts / trues.size, np.float32)
    expected = scale * trues + background
    return Simulation(
        phantom=phantom,
        projector=projector,
        multiplicative=scale * survival,
        background=background,
        expected=expected,
        prompts=_counted(expected, seed),
    )


def require_counts(counts: float) -> None:
    if not 1 <= counts <= _MOST_COUNTS:
        raise InputError(f"counts must be from 1 to {_MOST_COUNTS:g}, not {counts:g}")


def _counted(expected: Array, seed: int | Sequence[int]) -> Array:
    return np.random.default_rng(seed).poisson(np.maximum(expected, 0)).astype(np.float32)


def _layout_for(grid: ImageGrid) -> SinogramLayout:
    """The paper's sinogram, scaled to the voxels. In 3-D there is a ring for each slice."""
    size = min(grid.voxel_size[:2])
    corner = math.hypot(*(np.abs(grid.centres(axis)).max() for axis in (0, 1)))
    bins = 2 * math.ceil(max(_PAPER_BINS // 2 * _PAPER_BIN_MM, corner) / size - 1e-6) + 1
    views = math.ceil(_PAPER_VIEWS * _PAPER_BIN_MM / size - 1e-6)
    rings, spacing = (grid.shape[2], grid.voxel_size[2]) if len(grid.shape) == 3 else (1, size)
    scanner = Scanner(rings=rings, detectors_per_ring=2 * views, radius=bins * size, ring_spacing=spacing)
    spanned = SinogramLayout.from_span(
        scanner, bins=1, max_ring_difference=min(rings - 1, _LARGEST_RING_DIFFERENCE)
    )
    return replace(spanned, bins=bins, arc_bin_size=size)


def mse(image: ArrayLike, truth: ArrayLike) -> float:
    """The relative mean squared error, `sum((image - truth)^2) / sum(truth^2)`.

    It has no unit.

    Examples:
        >>> from mkrem_plugin.evaluation import mse
        >>> mse([3, 5], truth=[3, 4])
        0.04
    """
    true = _doubles(truth, "the truth")
    return float(np.sum((_doubles(image, "the image", true) - true) ** 2) / _energy(true))


def bias_and_variance(images: Iterable[ArrayLike], truth: ArrayLike) -> tuple[float, float]:
    """The squared bias of the mean of several realisations, and their variance. The sum is their mean `mse`.

    Both are summed over the voxels, and divided by `sum(truth^2)`.

    Examples:
        >>> from mkrem_plugin.evaluation import bias_and_variance
        >>> bias_and_variance([[3, 3], [3, 7]], truth=[3, 4])
        (0.04, 0.16)
    """
    true = _doubles(truth, "the truth")
    ensemble = np.array([_doubles(image, "an image", true) for image in images])
    if not len(ensemble):
        raise InputError("bias and variance need at least one image")
    return mse(ensemble.mean(axis=0), true), float(ensemble.var(axis=0).sum() / _energy(true))


def lesion_recovery(image: ArrayLike, truth: ArrayLike, lesion: ArrayLike) -> float:
    """The image's mean inside the boolean `lesion`, over the truth's.

    Examples:
        >>> from mkrem_plugin.evaluation import lesion_recovery
        >>> lesion_recovery([1, 3], truth=[1, 6], lesion=[False, True])
        0.5
    """
    true = _doubles(truth, "the truth")
    inside = _doubles(lesion, "the lesion", true) > 0
    if not true[inside].any():
        raise InputError("the lesion is empty, or holds no activity")
    return float(_doubles(image, "the image", true)[inside].sum() / true[inside].sum())


def _doubles(values: ArrayLike, name: str, like: Array | None = None) -> Array:
    return as_floats(to_numpy(values), name, None if like is None else like.shape).astype(np.float64)


def _energy(truth: Array) -> float:
    if not truth.any():
        raise InputError("the truth is zero everywhere, so no relative error exists")
    return float(np.sum(truth**2))
