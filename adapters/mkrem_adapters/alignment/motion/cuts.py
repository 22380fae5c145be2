"""The times at which a trace changes."""

import numpy as np
from scipy.special import chdtri

from mkrem_adapters.alignment.motion.trace import Trace
from mkrem_plugin.arrays import Array

FEWEST_TRUES = 150_000  # in a piece; an image of fewer cannot be registered to a millimetre
_CHANCE = 1e-5  # that noise alone pays for a cut at a given tick
_FEWEST_STEPS = 20  # to tell the noise by


def find_cuts(trace: Trace, most: int) -> Array:
    """The start of each piece and the end of the last, in seconds. There are at most `most` pieces.

    The pieces minimise the trace's chi-square about their means, plus a price for each. So a sudden move is cut
    where it happens, and a drift as often as the counts can tell. No piece is too short to register.
    """
    # With prompts p and delayeds d, a tick's mean is sums / (p - d), and its variance goes as (p + d) / (p - d)^2.
    trues = np.maximum(trace.trues, 0)
    share = trues / np.maximum(trace.prompts + trace.delayeds, 1)
    weights, weighted = trues * share, trace.sums * share[:, None]
    useful = weights > 0.1 * weights.mean()
    if trace.trues.sum() < 2 * FEWEST_TRUES or useful.sum() <= _FEWEST_STEPS:
        return trace.times[[0, -1]]
    centred = weighted - weights[:, None] * weighted.sum(axis=0) / weights.sum()
    whitened = centred @ _whitening(centred[useful] / weights[useful, None], weights[useful])
    price = float(chdtri(whitened.shape[1], _CHANCE))
    while len(cuts := _partition(whitened, weights, trace.trues, price)) - 1 > most:
        price *= max((len(cuts) / most) ** 2, 1.5)
    return trace.times[cuts]


def _whitening(means: Array, weights: Array) -> Array:
    """The matrix that gives a tick of weight 1 unit noise. It is told by the steps, less those that are moves."""
    steps = np.diff(means, axis=0) / np.sqrt(1 / weights[1:] + 1 / weights[:-1])[:, None]
    steps /= (scale := np.maximum(np.median(np.abs(steps), axis=0), 1e-30))
    quiet = steps[np.abs(steps).max(axis=1) < 7]  # some 5 standard deviations
    variances, axes = np.linalg.eigh(quiet.T @ quiet / max(len(quiet), 1))
    return np.asarray(axes / np.sqrt(np.maximum(variances, 1e-6)) / scale[:, None])


def _partition(weighted: Array, weights: Array, trues: Array, price: float) -> list[int]:
    """The best of all partitions, by dynamic programming."""
    sums, totals, counts = (
        np.insert(np.cumsum(each, axis=0), 0, 0, axis=0) for each in (weighted, weights, trues)
    )
    costs, starts = np.zeros(len(totals)), np.zeros(len(totals), int)
    for end in range(1, len(totals)):
        explained = ((sums[end] - sums[:end]) ** 2).sum(axis=1) / np.maximum(totals[end] - totals[:end], 1e-9)
        options = np.where(
            counts[end] - counts[:end] >= FEWEST_TRUES, costs[:end] + price - explained, np.inf
        )
        starts[end] = options.argmin()
        costs[end] = options[starts[end]]
    cuts = [len(totals) - 1]
    while cuts[-1]:
        cuts.append(int(starts[cuts[-1]]))
    return cuts[::-1]
