"""A scan in a sinogram of 4 mm, from which an image takes a fraction of a second.

Such images show where the head lay, and so serve to place its poses, its mu-map and its guide.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numba import njit
from scipy import sparse

from mkrem_adapters.data import Frame
from mkrem_adapters.formats.raw.events import Batch, ListMode
from mkrem_plugin.arrays import Array
from mkrem_plugin.corrections.normalisation import summed_over_pieces
from mkrem_plugin.em import KernelEM
from mkrem_plugin.geometry import FWHM_PER_SIGMA, ImageGrid, RigidMove, Scanner, Segment, SinogramLayout
from mkrem_plugin.images import Box, transformed
from mkrem_plugin.projectors import GaussianBlur, SinogramProjector
from mkrem_plugin.registration import Samples, random_points, values_at

SIZE = 4.0  # mm: of a voxel, a bin and a ring
_REACH = 170.0  # mm from the axis; a head lies within it
_VIEWS = 42
_SLOPE_STEP, _MOST_STEPS = 0.066, 5  # between segments, and to either side
_SUBSETS = 7
LARGEST_SECTION = 55_000.0  # mm^2, of a blurred head; a trunk's is larger
_FINE, _REGIONAL, _WIDE = (
    3.5,
    10.0,
    25.0,
)  # mm: the standard deviations of blurs whose differences are compared
_FAINTEST = 0.15  # of the typical activity; fainter voxels are outside the head
_SKULL = (135.0, 155.0)  # mm below the blurred crown, between which the skull gives way to the neck
_CUT = 0.15  # of the head's widest section; one as large at the end of the view goes on beyond it


@dataclass(frozen=True, eq=False)
class CoarseImage:
    """A quick PET image on `grid`. `reliability` runs from 0 to 1, as the inverse of a voxel's variance."""

    image: Array
    grid: ImageGrid
    reliability: Array

    def blurred(self, sigma: float) -> Array:
        blur = GaussianBlur(self.grid.shape, self.grid.voxel_size, FWHM_PER_SIGMA * sigma)
        return np.asarray(blur(self.reliability * self.image) / np.maximum(blur(self.reliability), 1e-6))

    def cropped(self, box: Box) -> "CoarseImage":
        origin = [self.grid.centres(axis)[part.start] for axis, part in enumerate(box)]
        grid = ImageGrid(self.image[box].shape, self.grid.voxel_size, np.array(origin))
        return CoarseImage(self.image[box].copy(), grid, self.reliability[box])

    def moved_back(self, move: RigidMove) -> "CoarseImage":
        """An image of the pose at `move`, in the reference pose."""
        return replace(self, image=transformed(self.image, self.grid.affine, move.matrix))

    def samples(self, image: Array, mask: Array, count: int) -> Samples:
        """The values of an image on this grid, at random points of `mask`."""
        points = random_points(mask, self.grid.affine, count)
        return Samples(points, values_at(points, image, self.grid.affine), np.ones(len(points)))

    @cached_property
    def level(self) -> Array:
        """The regional activity, where 1 is typical of the head."""
        return self._regional / self._typical

    @property
    def flattened(self) -> Array:
        """The image over its regional level. Without attenuation correction its middle would be dark."""
        return self.blurred(2.5) / (np.maximum(self.level, 0) + 0.3)

    @cached_property
    def bands(self) -> tuple[Array, Array]:
        """Wide and fine edges: differences of Gaussians, scaled so that their noise is even."""
        noise = np.sqrt(np.maximum(self.level, 0) + _FAINTEST) * self._typical
        return (self._regional - self.blurred(_WIDE)) / noise, (self.blurred(_FINE) - self._regional) / noise

    @property
    def inside(self) -> Array:
        return np.asarray((self.level > _FAINTEST) & (self.reliability > 0.02))

    @property
    def is_a_head(self) -> bool:
        """Whether it is a head, and not a trunk, which does not move as a whole."""
        sections = self.inside.sum(axis=(0, 1)) * np.prod(self.grid.voxel_size[:2])
        return bool(sections.any() and np.median(sections[sections > 0]) < LARGEST_SECTION)

    @cached_property
    def skull(self) -> Array:
        """For each plane, from 1 in the skull to 0 in the neck, which stays behind and would pull a move toward none.

        The crown is at the end that the field of view does not cut. Without one such end, every plane counts.
        """
        areas, heights = self.inside.sum(axis=(0, 1)), self.grid.centres(2)
        seen = areas[self.reliability.max(axis=(0, 1)) > 0.1]
        is_cut = seen[[0, -1]] > _CUT * seen.max() if seen.size else (False, False)
        if is_cut[0] == is_cut[1]:
            return np.ones(len(areas))
        crown = heights[areas > 0][-1 if is_cut[0] else 0]
        return np.asarray(np.interp(np.abs(heights - crown), _SKULL, (1, 0)))

    @cached_property
    def points(self) -> Array:
        """Some hundreds of places in the head, in mm."""
        points = random_points((self.level > 0.5) & (self.reliability > 0.1), self.grid.affine, 500)
        return points if len(points) else np.zeros((1, 3))

    @cached_property
    def _regional(self) -> Array:
        return self.blurred(_REGIONAL)

    @cached_property
    def _typical(self) -> float:
        level = self._regional[self.reliability > 0.1]
        bright = level[level > level.mean()] if level.size else level
        return max(float(np.median(bright)), 1e-30) if bright.size else 1.0


class CoarseScanner:
    """The coarse sinogram of a scan in the `fine` layout, and its image grid.

    `factors` gives the scan's multiplicative sinogram. Only an image needs it.
    """

    def __init__(self, fine: SinogramLayout, factors: Callable[[], Any]) -> None:
        self._fine, self._fine_factors, scanner = replace(fine, tof=None), factors, fine.scanner
        self._timed = fine
        half = math.ceil(min(_REACH, 0.85 * scanner.radius, fine.field_radius) / SIZE - 1)
        rings = math.ceil(scanner.rings * scanner.ring_spacing / SIZE)
        step = max(round(_SLOPE_STEP * 2 * scanner.radius / SIZE), 1)
        steps = np.rint(fine.plane_drops() / SIZE / step).astype(int)
        most = min(int(np.abs(steps).max()), _MOST_STEPS, (rings - 1) // step)
        views = (np.arange(fine.views) + 0.5) * _VIEWS // fine.views
        # The coarse views lie amid the fine ones, so that no LOR is reversed.
        offset = float(np.mean(fine.view_angles() - math.pi * views / _VIEWS))
        self.layout = SinogramLayout(
            scanner=Scanner(
                rings=rings,
                detectors_per_ring=2 * _VIEWS,
                radius=scanner.radius,
                ring_spacing=SIZE,
                view_offset=offset,
            ),
            segments=tuple(Segment(n * step, n * step, rings) for n in range(-most, most + 1)),
            views=_VIEWS,
            bins=2 * half + 1,
            arc_bin_size=SIZE,
        )
        self.grid = ImageGrid((2 * half + 1, 2 * half + 1, rings), SIZE)
        self.projector = SinogramProjector(self.layout, self.grid)
        # For each fine plane, and each fine LOR of a plane: the coarse one, or -1.
        levels = np.rint(fine.plane_positions() / SIZE + (rings - 1) / 2).astype(int).clip(0, rings - 1)
        self._planes = np.where(np.abs(steps) <= most, (steps + most) * rings + levels, -1)
        bins = np.rint(fine.bin_positions() / SIZE)
        lors = views[:, None] * self.layout.bins + bins + half
        self._lors = np.where(np.abs(bins) <= half, lors, -1).astype(np.int32).ravel()

    def rebinned(self, sinogram: Any) -> Array:
        """The sums of a fine sinogram, over its TOF bins too."""
        kept, width = np.flatnonzero(self._lors >= 0), self.layout.views * self.layout.bins
        to_coarse = sparse.csr_array(
            (np.ones(len(kept), "f4"), (self._lors[kept], kept)), (width, len(self._lors))
        )

        def add(sums: Array, first: int, piece: Array) -> None:
            for plane, values in zip(self._planes[first:], piece, strict=False):
                if plane >= 0:
                    sums[plane] += to_coarse @ values.ravel()

        sums = summed_over_pieces(self._timed, sinogram, add, (self.layout.planes, width), np.float32)
        return sums.reshape(self.layout.shape)

    def events(self, listmode: ListMode, frame: Frame, rate: float = math.inf) -> Iterator[Batch]:
        """Each event as a flat index in the coarse sinogram, or -1. About `rate` events are read of each second."""
        binning, planes, lors = listmode.binning(self._fine), self._planes, self._lors
        if listmode.has_sinogram_addresses:  # an address is a bin already, so the tables can start from it
            own = listmode.layout
            starts = np.arange(0, math.prod(own.shape), own.views * own.bins)
            fine_planes = binning(starts + own.bins // 2) // len(lors)
            fine_lors = binning(starts[fine_planes.argmax()] + np.arange(own.views * own.bins))
            binning, planes = np.asarray, np.where(fine_planes < 0, -1, planes[fine_planes])
            lors = np.where(fine_lors < 0, np.int32(-1), lors[fine_lors % len(lors)])
        width = self.layout.views * self.layout.bins
        for batch in listmode.batches(frame, rate=rate):
            yield batch._replace(events=_coarse_bins(binning(batch.events), planes, lors, width))

    def histogram(self, events: Iterable[Batch]) -> tuple[Array, Array]:
        """The prompts of coarse events, and their randoms, which are spread as the factors are."""
        prompts, delayeds = np.zeros(self.layout.shape, np.float32), 0
        for bins, _, is_prompt in events:
            delayeds += _add(bins, is_prompt, prompts.reshape(-1))
        randoms = min(delayeds, float(prompts.sum(dtype=float)))
        return prompts, self.factors * np.float32(randoms / self.factors.sum(dtype=float))

    def image(self, prompts: Array, background: Array | None = None, iterations: int = 2) -> CoarseImage:
        """A short OSEM. With factors in which the head attenuates nothing, it is the same in every pose."""
        osem = KernelEM(
            self.projector, prompts, multiplicative=self.factors, background=background, subsets=_SUBSETS
        )
        osem.run(iterations)
        return CoarseImage(np.asarray(osem.activity), self.grid, self._sensitivity)

    @cached_property
    def factors(self) -> Array:
        return self.rebinned(self._fine_factors())

    @cached_property
    def _sensitivity(self) -> Array:
        image = self.projector.adjoint(self.factors) * self.projector.field_of_view()
        return np.asarray(image / image.max())


@njit(cache=True, nogil=True)
def _coarse_bins(fine: Array, planes: Array, lors: Array, width: int) -> Array:
    bins = np.full(len(fine), -1, np.int32)
    for event, index in enumerate(fine):
        if index >= 0:
            place, rest = divmod(np.uint32(index), np.uint32(len(lors)))
            if planes[place] >= 0 and lors[rest] >= 0:
                bins[event] = planes[place] * width + lors[rest]
    return bins


@njit(cache=True, nogil=True)
def _add(bins: Array, is_prompt: Array, prompts: Array) -> int:
    """Returns the number of delayeds."""
    delayeds = 0
    for event, index in enumerate(bins):
        if index >= 0:
            prompts[index] += is_prompt[event]
            delayeds += not is_prompt[event]
    return delayeds
