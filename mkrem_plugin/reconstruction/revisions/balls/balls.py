"""Sums of an image over balls of given radii, at every voxel or around one."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import fft

from mkrem_plugin.arrays import Array, Shape
from mkrem_plugin.masks import Box
from mkrem_plugin.threads import thread_count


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
        self._others: dict[Shape, Balls] = {}

    def ball(self, distances: Array, radius: float) -> Array:
        return np.clip((radius - distances) / self.voxel_size.min() + 0.5, 0, 1).astype(np.float32)

    def stencils(self, radii: Sequence[float] | Array, shift: Array) -> Array:
        """Whole balls in one box of their own, `shift` voxels (at most half a voxel) from its middle."""
        reach = np.ceil(max(radii) / self.voxel_size + 0.5).astype(int)
        sides = zip(reach, shift, self.voxel_size, strict=True)
        distances = length_of(
            np.ix_(*((np.arange(-far, far + 1) - step) * size for far, step, size in sides))
        )
        return np.stack([self.ball(distances, radius) for radius in radii])

    def sums(self, image: Array) -> list[Array]:
        """An image for each radius."""
        spectrum = self.spectrum(image)
        return [self._image(spectrum * ball) for ball in self._spectra]

    def spectrum(self, image: Array) -> Array:
        return np.asarray(fft.rfftn(image.astype(np.float32), self.padded, workers=thread_count()))

    def _image(self, spectrum: Array) -> Array:
        return np.asarray(
            fft.irfftn(spectrum, self.padded, workers=thread_count())[tuple(map(slice, self._shape))]
        )

    def within(self, shape: Shape) -> "Balls":
        """The same balls, for images of another shape."""
        if shape not in self._others:
            self._others[shape] = Balls(shape, self.voxel_size.tolist(), self.radii)
        return self._others[shape]

    def around(self, centre: Sequence[int], reach: float) -> tuple[Box, Sequence[Array]]:
        """A box, and its voxels' offsets from the centre along each axis."""
        box, _ = self.clipped(centre, [math.ceil(reach / size) for size in self.voxel_size])
        sides = zip(box, centre, self.voxel_size, strict=True)
        return box, np.ix_(
            *((np.arange(side.start, side.stop) - middle) * size for side, middle, size in sides)
        )

    def clipped(self, centre: Sequence[int], reach: Sequence[int]) -> tuple[Box, Box]:
        """What the image has of the box that reaches so many voxels: as a part of the image, and of that box."""
        box, inside = [], []
        for middle, far, length in zip(centre, reach, self._shape, strict=True):
            first, stop = max(middle - far, 0), min(middle + far + 1, length)
            box.append(slice(first, stop))
            inside.append(slice(first - middle + far, stop - middle + far))
        return tuple(box), tuple(inside)


def length_of(offsets: Sequence[Array]) -> Array:
    return np.sqrt(sum(offset**2 for offset in offsets))
