"""The efficiency of each bin from the components of a normalisation, and the losses to dead time."""

from dataclasses import dataclass

import numpy as np

from mkrem_plugin.arrays import Array
from mkrem_plugin.corrections.pair_sums import PairSums
from mkrem_plugin.corrections.pairs import has_detector_pairs, ring_pair_planes
from mkrem_plugin.errors import InputError
from mkrem_plugin.geometry import SinogramLayout


@dataclass(frozen=True, kw_only=True, eq=False)
class NormComponents:
    """Factors without a unit, whose product is the efficiency of a pair of crystals (r1, d1) and (r2, d2):

        crystals[r1, d1] * crystals[r2, d2] * axial[r1, r2] * geometric[r1 + r2, bin] * interference[bin, view % n]

    `crystals` is 0 at gaps, and `axial` is 0 for rings that are not in coincidence. The scanner's axis is at
    bin `bins // 2`, and `n` is the number of crystals across a block.
    """

    crystals: Array
    axial: Array
    geometric: Array
    interference: Array


def normalisation_factors(
    layout: SinogramLayout, norm: NormComponents, live: Array | float = 1.0
) -> PairSums:
    """Efficiencies `[plane, view, bin]`, which multiply the projection. They are computed when they are sliced.

    A bin adds up the efficiencies of its pairs of crystals, at any span and view mashing. `live` is each crystal's
    live fraction, as `[ring, detector]`. For example, `normalisation_factors(layout, norm)[0]` is the first plane.
    """
    require_fitting(layout, norm)
    first = len(norm.interference) // 2 - layout.bins // 2
    bins, views = slice(first, first + layout.bins), np.arange(layout.scanner.detectors_per_ring // 2)
    return PairSums(
        layout,
        norm.crystals * live,
        axial=norm.axial,
        radial=norm.geometric[:, bins],
        lines=norm.interference[bins].T[views % norm.interference.shape[1]],
    )


def require_fitting(layout: SinogramLayout, norm: NormComponents) -> None:
    """Refuse a layout that has bins of which the components say nothing."""
    scanner, remedy = (
        layout.scanner,
        "Use the normalisation of this scanner, with the data as they were counted.",
    )
    if norm.crystals.shape != (scanner.rings, scanner.detectors_per_ring):
        raise InputError(
            f"the normalisation has {norm.crystals.shape[0]} rings of {norm.crystals.shape[1]} crystals, but the "
            f"data have {scanner.rings} of {scanner.detectors_per_ring}. {remedy}"
        )
    if not has_detector_pairs(layout):
        raise InputError(
            "the normalisation is of pairs of crystals, but the data's bins blend these, by arc correction or "
            f"uneven view mashing. {remedy}"
        )
    if layout.bins > len(norm.interference):
        raise InputError(
            f"the normalisation has {len(norm.interference)} radial bins, but the data have {layout.bins}. {remedy}"
        )
    lacking = np.argwhere((ring_pair_planes(layout) >= 0) & (norm.axial == 0))
    if lacking.size:
        raise InputError(
            f"the normalisation lacks the data's ring difference of {np.ptp(lacking, axis=1).max()}. {remedy}"
        )


def live_fractions(singles: Array, paralysing: Array | float, non_paralysing: Array | float) -> Array:
    """The share of its photons that a detector records, at `singles` per second. The dead times are in seconds.

        live = exp(-paralysing * singles / (1 + non_paralysing * singles)) / (1 + non_paralysing * singles)

    A pair's live fraction is the product of its two. For example, `live_fractions(1e4, 1e-6, 0)` is 0.99.
    """
    slowing = 1 + non_paralysing * singles
    return np.asarray(np.exp(-paralysing * singles / slowing) / slowing)
