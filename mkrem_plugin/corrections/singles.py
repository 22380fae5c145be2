"""Singles rates from delayed coincidences: the mean of a pair's randoms is the product of its two rates."""

from collections.abc import Callable

import numpy as np

from mkrem_plugin.arrays import Array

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
    """`prior` times a factor for each detector, or for each of their `groups`, fitted to the delayeds.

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
