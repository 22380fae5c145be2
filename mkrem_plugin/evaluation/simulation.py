"""A phantom's scan: attenuation, a flat background and Poisson noise, through the built-in projector."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mkrem_plugin.arrays import Array
from mkrem_plugin.errors import InputError
from mkrem_plugin.evaluation.phantom import Phantom
from mkrem_plugin.geometry import ImageGrid, Scanner, SinogramLayout
from mkrem_plugin.projectors import SinogramProjector

_MOST_COUNTS = 1e12
_PAPER_VIEWS, _PAPER_BINS, _PAPER_BIN_MM = 157, 219, 1.6
_LARGEST_RING_DIFFERENCE = 4


@dataclass(frozen=True, eq=False, kw_only=True)
class Simulation:
    """`prompts ~ Poisson(expected)`, where `expected = multiplicative * projector(truth) + background`.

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
    """`counts` prompts are expected in all, and `background_share` of them are scatter and randoms.

    The default layout is the paper's for voxels of 1.6 mm, 157 views of 219 bins, and follows the voxel size.
    `fwhm` is the scanner's blur in mm, which the scan's projector then models.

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
    """In 3-D there is a ring for each slice."""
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
