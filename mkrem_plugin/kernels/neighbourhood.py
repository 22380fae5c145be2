"""Windows of neighbours, on a padded and flattened copy of the image where each is a constant shift."""

import itertools
from collections.abc import Sequence

import numpy as np

from mkrem_plugin.arrays import Array, Shape
from mkrem_plugin.errors import InputError, whole_number
from mkrem_plugin.masks import bounding_box

BLOCK = 64
"""The loops work on this many consecutive voxels at once."""

MAX_NEIGHBOURS = 41**3


def window_offsets(window: int | Sequence[int], shape: Shape, name: str = "window") -> Array:
    """The `[neighbour, axis]` offsets in a window that can stay inside the image, nearest first."""
    sides = [
        whole_number(side, name) for side in (np.ravel(window) if np.ndim(window) else [window] * len(shape))
    ]
    if len(sides) != len(shape) or any(side % 2 == 0 for side in sides):
        raise InputError(f"{name} must be an odd number, or one for each of {len(shape)} axes, not {window}")
    radii = [min(side // 2, length - 1) for side, length in zip(sides, shape, strict=True)]
    if np.prod([2 * radius + 1 for radius in radii]) > MAX_NEIGHBOURS:
        raise InputError(f"a {name} of {window} holds more than the limit of {MAX_NEIGHBOURS} neighbours")
    offsets = np.array(list(itertools.product(*(range(-radius, radius + 1) for radius in radii))))
    return offsets[np.argsort((offsets**2).sum(axis=1), kind="stable")]


def scattered(offsets: Array, count: int) -> Array:
    """The centre, and a fixed random choice of opposite pairs, which keep the weights symmetric."""
    count = whole_number(count, "samples")
    half = offsets[np.lexsort(offsets.T)][: len(offsets) // 2]
    chosen = half[np.sort(np.random.default_rng(0).permutation(len(half))[: count // 2])]
    return offsets if count >= len(offsets) else np.concatenate([offsets[:1], chosen, -chosen])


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
