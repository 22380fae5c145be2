"""Our sinogram layouts on parallelproj's projector.

Versions 1 and 2 number their sinograms differently, and neither as STIR does, so they are given end points.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from mkrem_adapters.hosts.pieces import require
from mkrem_plugin.arrays import Array, ArrayLike, HostArray, Shape, as_float32, like, to_numpy
from mkrem_plugin.errors import whole_number
from mkrem_plugin.geometry import ImageGrid, SinogramLayout, TimeOfFlight
from mkrem_plugin.projectors import GaussianBlur, SinogramProjector, Subset
from mkrem_plugin.projectors.psf import Widths

host, host_timing = require("parallelproj.projectors"), require("parallelproj.tof")

_IS_VERSION_1 = not hasattr(require("parallelproj"), "__version__")
_BATCH = 2**21  # lines whose end points are held at a time


def layout_projector(layout: SinogramLayout, grid: ImageGrid, *, fwhm: Widths = 0.0) -> "LayoutProjector":
    """A stand-in for `SinogramProjector`, with the same bins in the same order, that parallelproj computes.

    It gives line integrals in value x mm.

    Examples:
        >>> from mkrem_adapters.hosts.parallelproj import layout_projector
        >>> from mkrem_plugin import ImageGrid, Scanner, SinogramLayout
        >>> scanner = Scanner(rings=1, detectors_per_ring=32, radius=100.0, ring_spacing=4.0)
        >>> layout = SinogramLayout.from_span(scanner, bins=9)
        >>> layout_projector(layout, ImageGrid((8, 8), 4.0)).out_shape
        (1, 16, 9)
    """
    return LayoutProjector(SinogramProjector(layout, grid, fwhm=fwhm), range(layout.views))


class LayoutProjector:
    """The lines of some `views` of the built-in projector's layout. One line stands for each bin."""

    def __init__(self, built_in: SinogramProjector, views: range) -> None:
        self._built_in, self._views = built_in, views
        self.layout, self.grid, self.fwhm = built_in.layout, built_in.grid, built_in.fwhm
        self.voxel_size, self.field_of_view = built_in.voxel_size, built_in.field_of_view
        self.in_shape: Shape = self.grid.shape
        self.out_shape: Shape = (*self.layout.shape[:-2], len(views), self.layout.bins)
        self._blur = GaussianBlur(self.in_shape, self.voxel_size, self.fwhm)
        # A 2-D image is one slice, in the plane of the lines.
        self._volume = ImageGrid(
            (*self.grid.shape, 1)[:3], (*self.grid.voxel_size, 1.0)[:3], (*self.grid.origin, 0.0)[:3]
        )

    def __call__(self, image: ArrayLike, /) -> HostArray:
        volume = as_float32(self._blur(as_float32(image, "the image", self.in_shape)), "the image")
        sinogram = np.empty(self.out_shape, np.float32)
        for batch, projector in self._batches():
            sinogram[..., batch, :] = projector(volume.reshape(self._volume.shape)).T[: len(sinogram)]
        return like(sinogram, image)

    def adjoint(self, projections: ArrayLike, /) -> HostArray:
        sinogram = as_float32(projections, "the projections", self.out_shape)
        volume = np.zeros(self._volume.shape, np.float32)
        for batch, projector in self._batches():
            values = np.zeros(projector.out_shape, np.float32)
            values.T[: len(sinogram)] = sinogram[..., batch, :]
            volume += projector.adjoint(values)
        return like(self._blur.adjoint(volume.reshape(self.in_shape)), projections)

    def subsets(self, count: int) -> list[Subset]:
        """Subset `i` holds every `count`-th view from view `i`."""
        count = min(whole_number(count, "subsets"), len(self._views))
        interleaved = [slice(first, None, count) for first in range(count)]
        return [
            Subset(LayoutProjector(self._built_in, self._views[views]), partial(_select, views))
            for views in interleaved
        ]

    def _batches(self) -> Iterator[tuple[slice, Any]]:
        """Each projector's axes are ours in reverse, which is also its fastest order."""
        size = max(_BATCH // math.prod((self.layout.planes, self.layout.bins)), 1)
        grid = self._volume
        for first in range(0, len(self._views), size):
            batch = slice(first, first + size)
            views = np.array(self._views[batch])
            projector = host.RegularPolygonPETProjector(
                _Lines(self.layout), grid.shape, grid.voxel_size, grid.origin, views
            )
            if self.layout.tof:
                projector.tof_parameters = _tof_parameters(self.layout.tof)
            yield batch, projector


@dataclass(frozen=True)
class _Lines:
    """All that parallelproj's sinogram projector asks of a descriptor of lines."""

    layout: SinogramLayout
    xp, dev, view_axis_num = np, "cpu", 1

    @property
    def spatial_sinogram_shape(self) -> Shape:
        return self.layout.bins, self.layout.views, self.layout.planes

    def get_lor_coordinates(self, views: Array) -> tuple[Array, Array]:
        planes, bins = np.arange(self.layout.planes), np.arange(self.layout.bins)
        start, end = self.layout.endpoints(planes, views[:, None], bins[:, None, None])
        return np.ascontiguousarray(start), np.ascontiguousarray(end)


def _tof_parameters(tof: TimeOfFlight) -> Any:
    """Version 1 takes odd numbers of bins alone, so there an even number gets a spare one at its end."""
    spare = 1 - tof.bins % 2 if _IS_VERSION_1 else 0
    return host_timing.TOFParameters(
        num_tofbins=tof.bins + spare,
        tofbin_width=float(tof.bin_width),
        sigma_tof=float(tof.sigma),
        num_sigmas=3 + tof.bin_width / (2 * tof.sigma),  # three sigma past a bin's edge
        tofcenter_offset=spare * tof.bin_width / 2,
    )


def _select(views: slice, data: Array) -> Array:
    return to_numpy(data[..., views, :])
