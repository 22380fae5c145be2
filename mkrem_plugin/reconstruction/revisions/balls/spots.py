"""Spots of PET-only activity, and how they change an image."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from mkrem_plugin.arrays import Array, Shape
from mkrem_plugin.masks import Box
from mkrem_plugin.reconstruction.revisions.first import BallSearch


@dataclass(frozen=True)
class Peak:
    """Where the image is too low (`sign` 1) or too high (-1). `evidence` is the log odds that this is real."""

    voxel: tuple[int, ...]
    sign: int
    evidence: float

    @property
    def belief(self) -> float:
        """The fraction of its spot that is shown. It is steeper than a probability, to keep noise out."""
        return float(special.expit(BallSearch.belief_steepness * self.evidence))

    @property
    def is_likely(self) -> bool:
        return self.evidence > 0

    @property
    def is_clearly_hot(self) -> bool:
        return self.sign > 0 and self.evidence > BallSearch.clear_evidence


@dataclass(frozen=True)
class Spot:
    """In `box`, the image becomes `kept * image + added`, as far as the peak is believed."""

    peak: Peak
    box: Box
    kept: Array
    added: Array


def hot_spot(change: Array) -> tuple[Array, Array]:
    """`kept` and `added`: activity on top of the tissue's."""
    return np.ones_like(change), np.maximum(change, 0)


def cold_spot(change: Array, image: Array) -> tuple[Array, Array]:
    """`kept` and `added`: the highest voxels are levelled until as much is gone as in `change`.

    Subtracting would dig below the surroundings wherever the spot's outline is a little off.
    """
    shape = np.maximum(change / change.min(), 0)
    outline = np.minimum(BallSearch.cold_reach * shape, 1 - BallSearch.least_kept)
    ceilings = np.linspace(image[shape > 0].max(), 0, 64)
    losses = [np.sum(shape * outline * np.maximum(image - ceiling, 0)) for ceiling in ceilings]
    ceiling = float(np.interp(-np.sum(shape * change), losses, ceilings))
    surroundings = image[(shape > 0) & (shape < BallSearch.rim)]
    around = float(np.median(surroundings)) if surroundings.size else ceiling
    if ceiling - around < BallSearch.remnant * (ceilings[0] - around):
        ceiling = min(ceiling, around)
    levelled = outline * (image > ceiling)
    return 1 - levelled, levelled * ceiling


def overlay(spots: Sequence[Spot], shape: Shape) -> tuple[Array, Array]:
    """`kept` and `added` of all the spots, laid on in turn."""
    kept, added = np.ones(shape, np.float32), np.zeros(shape, np.float32)
    for spot in spots:
        fraction = 1 - spot.peak.belief * (1 - spot.kept)
        kept[spot.box] *= fraction
        added[spot.box] = fraction * added[spot.box] + spot.peak.belief * spot.added
    return kept, added


def with_spots(tissue: Array, spots: Sequence[Spot]) -> Array:
    kept, added = overlay(spots, tissue.shape)
    return np.asarray(kept * tissue + added)
