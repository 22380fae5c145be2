"""Sums of an image over balls of given radii, at every voxel or around one."""

import math
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from numba import get_num_threads
from scipy import fft

from mkrem_plugin.arrays import Array, Shape

Box: TypeAlias = tuple[slice, ...]


class Balls:
    """Lengths are in mm. A ball's edge is a voxel wide, as partial volume makes it."""

    def __init__(self, shape: Shape, voxel_size: Sequence[float], radii: Sequence[float]) -> None:
        self._shape, self.voxel_size = shape, np.array(voxel_size)
        smallest = 0.8 * float(self.voxel_size.min())
        self.radii = [radius for radius in radii if radius >= smallest] or [smallest]
        reach = np.ceil(max(self.radii) / self.voxel_size).astype(int) + 1
        self.padded = [fft.next_fast_len(int(length), real=True) for length in shape + reach]
        axes = [
            fft.fftfreq(length, 1 / length) * size
            for length, size in zip(self.padded, voxel_size, strict=True)
        ]
        distances = length_of(np.ix_(*axes))
        self._spectra = [fft.rfftn(self.ball(distances, radius)).real.copy() for radius in self.radii]
        self.volumes = [float(spectrum.flat[0]) for spectrum in self._spectra]

    def ball(self, distances: Array, radius: float) -> Array:
        return np.clip((radius - distances) / self.voxel_size.min() + 0.5, 0, 1).astype(np.float32)

    def stencils(self, radii: Sequence[float] | Array, shift: Array | float = 0.0) -> Array:
        """Whole balls in one box of their own, `shift` voxels (at most half a voxel) from its middle."""
        reach = np.ceil(max(radii) / self.voxel_size + 0.5).astype(int)
        sides = zip(reach, np.broadcast_to(shift, reach.shape), self.voxel_size, strict=True)
        distances = length_of(
            np.ix_(*((np.arange(-far, far + 1) - step) * size for far, step, size in sides))
        )
        return np.stack([self.ball(distances, radius) for radius in radii])

    def sums(self, image: Array) -> list[Array]:
        """An image for each radius."""
        spectrum = self.spectrum(image)
        return [self._image(spectrum * ball) for ball in self._spectra]

    def spectrum(self, image: Array) -> Array:
        return np.asarray(fft.rfftn(image.astype(np.float32), self.padded, workers=get_num_threads()))

    def _image(self, spectrum: Array) -> Array:
        return np.asarray(
            fft.irfftn(spectrum, self.padded, workers=get_num_threads())[tuple(map(slice, self._shape))]
        )

    def around(self, centre: Sequence[int], reach: float) -> tuple[Box, Sequence[Array]]:
        """A box, and its voxels' offsets from the centre along each axis."""
        box, offsets = [], []
        for middle, size, length in zip(centre, self.voxel_size, self._shape, strict=True):
            voxels = math.ceil(reach / size)
            box.append(slice(max(middle - voxels, 0), min(middle + voxels + 1, length)))
            offsets.append((np.arange(box[-1].start, box[-1].stop) - middle) * size)
        return tuple(box), np.ix_(*offsets)


def length_of(offsets: Sequence[Array]) -> Array:
    return np.sqrt(sum(offset**2 for offset in offsets))
