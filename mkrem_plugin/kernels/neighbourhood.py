"""Windows of neighbours, on a padded and flattened copy of the image where each is a constant shift."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from mkrem_plugin.arrays import Array, Shape, to_numpy
from mkrem_plugin.errors import InputError

BLOCK = 64
"""The loops work on this many consecutive voxels at once."""

MAX_NEIGHBOURS = 41**3


def window_offsets(window: int | Sequence[int], shape: Shape, name: str = "window") -> Array:
    """The `[neighbour, axis]` offsets in a window that can stay inside the image, nearest first."""
    sides = list(window) if isinstance(window, Sequence) else [window] * len(shape)
    if len(sides) != len(shape) or any(side != int(side) or side < 1 or side % 2 == 0 for side in sides):
        raise InputError(
            f"{name} must be a positive odd number, or one for each of {len(shape)} axes, not {window}"
        )
    radii = [min(int(side) // 2, length - 1) for side, length in zip(sides, shape, strict=True)]
    if np.prod([2 * radius + 1 for radius in radii]) > MAX_NEIGHBOURS:
        raise InputError(f"a {name} of {window} holds more than the limit of {MAX_NEIGHBOURS} neighbours")
    offsets = np.array(list(itertools.product(*(range(-radius, radius + 1) for radius in radii))))
    return offsets[np.argsort((offsets**2).sum(axis=1), kind="stable")]


def scattered(offsets: Array, count: int) -> Array:
    """The centre, and a fixed random choice of opposite pairs, which keep the weights symmetric."""
    if count != int(count) or count < 1:
        raise InputError(f"samples must be a positive whole number, not {count}")
    half = offsets[np.lexsort(offsets.T)][: len(offsets) // 2]
    chosen = half[np.sort(np.random.default_rng(0).permutation(len(half))[: int(count) // 2])]
    return offsets if count >= len(offsets) else np.concatenate([offsets[:1], chosen, -chosen])


def read_support(support: Any, shape: Shape) -> Array:
    """A boolean image; `None` means every voxel."""
    mask = np.ones(shape, bool) if support is None else to_numpy(support).astype(bool)
    if mask.shape != shape:
        raise InputError(f"the support has shape {mask.shape}, but {shape} is needed")
    return mask


def bounding_box(mask: Array) -> tuple[slice, ...]:
    """The smallest box that holds a mask, or the first voxel if it is empty."""
    box = []
    for axis in range(mask.ndim):
        filled = np.flatnonzero(mask.any(axis=tuple(other for other in range(mask.ndim) if other != axis)))
        box.append(slice(int(filled[0]), int(filled[-1]) + 1) if filled.size else slice(0, 1))
    return tuple(box)


def runs(starts: Array, reach: int) -> Array:
    """Edges that cut the rising `starts` into runs, for work that writes less than `reach` past each start.

    Runs that are two apart cannot overlap, so threads need no locks and results repeat.
    """
    return np.searchsorted(starts, np.arange(0, starts.max(initial=0) + reach + 1, reach))


class Neighbourhood:
    """The support's bounding box, padded so that no neighbour needs a bounds check.

    `shifts` are the flat offsets of the neighbours. `blocks` are the starts of disjoint runs of
    `BLOCK` voxels that cover the support. `inside` marks the support in the flat array.
    """

    def __init__(self, support: Array, offsets: Array) -> None:
        self.shape: Shape = support.shape
        self._box = bounding_box(support)
        self._support = support[self._box]
        radii = np.abs(offsets).max(axis=0)
        # One pad between two rows serves the end of the first and the start of the second.
        self._padded = tuple(int(length) for length in self._support.shape + radii)
        strides = np.cumprod((1, *self._padded[:0:-1]))[::-1]
        self.shifts = offsets @ strides
        self._margin = int(radii @ strides) + BLOCK
        self.inside = self.flatten(support)
        self.blocks = _cover(self.inside)

    def flatten(self, image: Array) -> Array:
        """The flat copy of an image, zero outside the support."""
        flat = np.zeros(int(np.prod(self._padded)) + 2 * self._margin, image.dtype)
        np.copyto(self._interior(flat), image[self._box], where=self._support)
        return flat

    def unflatten(self, flat: Array) -> Array:
        image = np.zeros(self.shape, flat.dtype)
        np.copyto(image[self._box], self._interior(flat), where=self._support)
        return image

    def _interior(self, flat: Array) -> Array:
        padded = flat[self._margin : -self._margin].reshape(self._padded)
        return padded[tuple(slice(length) for length in self._support.shape)]


def _cover(inside: Array) -> Array:
    edges = np.flatnonzero(np.diff(inside)) + 1
    starts: list[int] = []
    covered = 0
    for first, end in edges.reshape(-1, 2).tolist():
        starts.extend(range(max(first, covered), end, BLOCK))
        covered = starts[-1] + BLOCK
    return np.array(starts, np.int64)
