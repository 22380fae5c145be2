"""Randoms with little noise, from delayed coincidences.

The mean randoms of two detectors are in proportion to the product of their singles rates, `r_ij = s_i s_j`. The
rates are fitted to each detector's fan sum `F_i`, the delayeds that it took part in:

    s_i = F_i / sum_j s_j        over the detectors `j` in coincidence with `i`
"""

import logging
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import njit

from mkrem_plugin.arrays import Array
from mkrem_plugin.corrections.normalisation import (
    PairSums,
    detector_pairs,
    has_detector_pairs,
    live_detectors,
    marginals,
    ring_pair_counts,
    ring_pair_planes,
    ring_pairs_by_plane,
    summed_over_pieces,
)
from mkrem_plugin.geometry import SinogramLayout

log = logging.getLogger(__name__)

_ROUNDS = 40
_SETTLED = 1e-3
_NEGLIGIBLE = 0.01  # of the noise, for a round's change


def fit_singles(
    prior: Array,
    fans: Callable[[Array], tuple[Array, Array]],
    partners: Callable[[Array], Array],
    *,
    groups: Array | None = None,
    rounds: int = 1,
) -> Array:
    """Singles rates: `prior` times a factor for each detector, or each of their `groups`, fitted to the delayeds.

    `fans(rates)` gives each detector's counts and their variance. It needs the rates, and up to `rounds` calls,
    only where a bin's counts are shared out among pairs. `partners(rates)` sums the rates of the detectors that
    each is in coincidence with.

    The factors have a gamma prior as wide as the spread that the counts show beyond their noise. So many counts
    give the maximum-likelihood rates, and few leave `prior` as it is, but for its scale.
    """
    labels = np.arange(prior.size) if groups is None else groups.ravel()

    def grouped(values: Array) -> Array:
        return np.bincount(labels, values.ravel())

    rates = prior
    for round_number in range(rounds):
        counts, variance = map(grouped, fans(rates))
        if round_number == 0:
            if not counts.any():
                return np.zeros_like(prior, float)
            rates = prior = prior * np.sqrt(counts.sum() / (prior * partners(prior)).sum())
            expected, factors = grouped(prior * partners(prior)), np.ones(len(counts))
            excess = ((counts - expected) ** 2 - variance).sum()
            if excess <= 2 * np.sqrt(2 * (variance**2).sum()):  # within two standard errors of none
                return prior
            strength = (expected**2).sum() / excess
        before = factors.copy()
        for _ in range(100):
            # Both ends of a pair move at once, so each takes half a step.
            step = np.sqrt((counts + strength) / (grouped(prior * partners(rates)) + strength) / factors)
            factors *= step
            rates = prior * factors[labels].reshape(prior.shape)
            if np.abs(step - 1).max() < _SETTLED:
                break
        if (((factors - before) * expected) ** 2).sum() < _NEGLIGIBLE * variance.sum():
            break
    return np.asarray(rates * np.sqrt(counts.sum() / (rates * partners(rates)).sum()))


def estimate_randoms(layout: SinogramLayout, delayeds: Any) -> Array:
    """The mean randoms `[plane, view, bin]` in counts; with time of flight, those of each TOF bin.

    Each crystal gets a singles rate, fitted to all the delayeds that it took part in, and a pair's randoms are the
    product of its two rates. The total is kept: `estimate_randoms(layout, delayeds).sum()` is `delayeds.sum()`,
    over the number of TOF bins.

    The randoms between crystals `i` and `j` are in proportion to the product `s_i s_j` of their rates.

    Examples:
        >>> from mkrem_plugin import Scanner, SinogramLayout
        >>> from mkrem_plugin.corrections import estimate_randoms
        >>> scanner = Scanner(rings=1, detectors_per_ring=32, radius=100.0, ring_spacing=4.0)
        >>> layout = SinogramLayout.from_span(scanner, bins=9)
        >>> delayeds = np.random.default_rng(0).poisson(5, layout.shape)
        >>> randoms = estimate_randoms(layout, delayeds)
        >>> print(np.isclose(randoms.sum(), delayeds.sum()), randoms.std() < 0.7 * delayeds.std())
        True True
    """
    return np.asarray(fit_randoms(layout, delayeds))


def fit_randoms(layout: SinogramLayout, delayeds: Any) -> PairSums | Array:
    """As `estimate_randoms`, but computed when they are sliced wherever the bins are whole pairs of crystals."""
    by_plane, by_lor = marginals(layout, delayeds, "the delayeds")
    total, tof_bins = by_plane.sum(), layout.tof.bins if layout.tof else 1
    if total == 0:
        log.warning("There are no delayed coincidences, so the randoms are taken as zero.")
        return np.zeros(layout.shape[-3:], np.float32)
    if has_detector_pairs(layout) and ring_pair_counts(layout).all():
        return PairSums(layout, _singles(layout, delayeds, by_plane, by_lor), axial=1 / tof_bins)
    log.info("The bins are not whole detector pairs: fitting the randoms by plane, view and bin.")
    across = np.outer(by_lor.sum(axis=1), by_lor.sum(axis=0)) / total**2 / tof_bins
    return np.asarray(by_plane.astype(np.float32)[:, None, None] * across.astype(np.float32))


def _singles(layout: SinogramLayout, delayeds: Any, by_plane: Array, by_lor: Array) -> Array:
    """First a rate for each ring and for each place around the ring, which few counts can tell; then each crystal."""
    rings, count = layout.scanner.rings, layout.scanner.detectors_per_ring
    table, (first, second) = ring_pair_planes(layout), detector_pairs(layout)
    ring_pairs, starts = ring_pairs_by_plane(layout)
    planes = table[tuple(ring_pairs.T)]
    first, second = (each.reshape(by_lor.size, -1) for each in (first, second))
    lors = np.repeat(np.arange(by_lor.size), first.shape[1])

    live = live_detectors(layout, by_lor, histogrammed=True).astype(float)
    along = _fit_marginal(np.ones(rings), ring_pairs[:, 0], ring_pairs[:, 1], planes, by_plane)
    around = _fit_marginal(live, first.ravel(), second.ravel(), lors, by_lor.ravel())

    ring_mask, detector_mask = (table >= 0).astype(float), np.zeros((count, count))
    detector_mask[first, second] = 1

    def partners(rates: Array) -> Array:
        return np.asarray(ring_mask @ rates @ detector_mask.T + ring_mask.T @ rates @ detector_mask)

    def fans(rates: Array) -> tuple[Array, Array]:
        def add(sums: Array, plane: int, piece: Array) -> None:
            _share_out(piece.reshape(len(piece), -1), rates, ring_pairs, starts[plane:], first, second, *sums)

        counts, variance = summed_over_pieces(layout, delayeds, add, (2, rings, count))
        return counts, variance

    is_shared = len(ring_pairs) > layout.planes or first.shape[1] > 1
    rates = fit_singles(np.outer(along, around), fans, partners, rounds=_ROUNDS if is_shared else 1)
    fitted = (rates * partners(rates)).sum() / 2
    return np.asarray(rates * np.sqrt(by_plane.sum() / fitted)) if fitted else rates


def _fit_marginal(prior: Array, first: Array, second: Array, bins: Array, totals: Array) -> Array:
    """Rates along one axis. Pair `i`, of `first[i]` and `second[i]`, adds to `totals[bins[i]]`."""

    def at_both_ends(values: Array) -> Array:
        return np.bincount(first, values, prior.size) + np.bincount(second, values, prior.size)

    def fans(rates: Array) -> tuple[Array, Array]:
        means = rates[first] * rates[second]
        shares = means / np.maximum(np.bincount(bins, means), 1e-300)[bins]
        return at_both_ends(totals[bins] * shares), at_both_ends(totals[bins] * shares**2)

    def partners(rates: Array) -> Array:
        return np.bincount(first, rates[second], prior.size) + np.bincount(second, rates[first], prior.size)

    return fit_singles(prior, fans, partners, rounds=_ROUNDS if len(bins) > len(totals) else 1)


@njit(cache=True, nogil=True)
def _share_out(
    delayeds: Array,
    rates: Array,
    ring_pairs: Array,
    starts: Array,
    first: Array,
    second: Array,
    counts: Array,
    variance: Array,
) -> None:
    """Give each bin's counts to its pairs' crystals, in proportion to the pairs' means."""
    for plane in range(len(delayeds)):
        for lor in np.flatnonzero(delayeds[plane]):
            mean = 0.0
            for pair in range(starts[plane], starts[plane + 1]):
                for part in range(first.shape[1]):
                    one = ring_pairs[pair, 0], first[lor, part]
                    other = ring_pairs[pair, 1], second[lor, part]
                    mean += rates[one] * rates[other]
            if mean == 0:
                continue
            for pair in range(starts[plane], starts[plane + 1]):
                for part in range(first.shape[1]):
                    one = ring_pairs[pair, 0], first[lor, part]
                    other = ring_pairs[pair, 1], second[lor, part]
                    share = rates[one] * rates[other] / mean
                    given = delayeds[plane, lor] * share
                    counts[one] += given
                    counts[other] += given
                    variance[one] += given * share
                    variance[other] += given * share
