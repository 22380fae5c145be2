"""Spots of PET-only activity, and how they change an image."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mkrem_plugin.arrays import Array, Shape
from mkrem_plugin.reconstruction.balls import Box

_LEAST_KEPT = 0.02  # so that the tissue under a cold spot stays in the support
_COLD_REACH = 2.0


@dataclass(frozen=True)
class Spot:
    """In `box`, the image becomes `kept * image + added`. `belief` is how likely the spot is to be real."""

    centre: tuple[int, ...]
    radius: float
    belief: float
    box: Box
    kept: Array
    added: Array

    @property
    def is_likely(self) -> bool:
        return self.belief > 0.5


def hot_spot(change: Array) -> tuple[Array, Array]:
    """`kept` and `added`: activity on top of the tissue's."""
    return np.ones_like(change), np.maximum(change, 0)


def cold_spot(change: Array, image: Array) -> tuple[Array, Array]:
    """`kept` and `added`: the highest voxels are levelled until as much is gone as in `change`.

    Subtracting would dig below the surroundings wherever the spot's outline is a little off.
    """
    shape = np.maximum(change / change.min(), 0)
    outline = np.minimum(_COLD_REACH * shape, 1 - _LEAST_KEPT)
    ceilings = np.linspace(image[shape > 0].max(), 0, 64)
    losses = [np.sum(shape * outline * np.maximum(image - ceiling, 0)) for ceiling in ceilings]
    ceiling = float(np.interp(-np.sum(shape * change), losses, ceilings))
    levelled = outline * (image > ceiling)
    return 1 - levelled, levelled * ceiling


def overlay(spots: Sequence[Spot], shape: Shape) -> tuple[Array, Array]:
    """`kept` and `added` of all the spots, laid on in turn."""
    kept, added = np.ones(shape, np.float32), np.zeros(shape, np.float32)
    for spot in spots:
        share = 1 - spot.belief * (1 - spot.kept)
        kept[spot.box] *= share
        added[spot.box] = share * added[spot.box] + spot.belief * spot.added
    return kept, added


def with_spots(tissue: Array, spots: Sequence[Spot]) -> Array:
    kept, added = overlay(spots, tissue.shape)
    return np.asarray(kept * tissue + added)
