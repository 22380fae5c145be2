"""The singles rates that a scanner polls from its buckets of detectors while it records."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mkrem_plugin.arrays import Array


@dataclass(frozen=True, eq=False)
class Singles:
    """Each reading has a time in ms, a bucket from 0 to `count`, and a rate in singles a second."""

    count: int
    times: Array
    buckets: Array
    rates: Array

    @classmethod
    def joined(cls, count: int, parts: Sequence[Array]) -> "Singles | None":
        """From arrays whose rows are times, buckets and rates. `None` if there is no reading."""
        times, buckets, rates = np.concatenate([np.zeros((3, 0), np.int32), *parts], axis=1)
        return cls(count, times, buckets, rates) if len(times) else None

    def mean(self, start: int, stop: int) -> tuple[float, ...]:
        """Each bucket's mean from `start` to `stop` ms.

        A bucket that was not polled then, as in a short frame, gets the rate between its neighbours in time.
        One that was never polled gets the mean of the others.
        """
        inside = (start <= self.times) & (self.times < stop)
        polls = np.bincount(self.buckets[inside], minlength=self.count)
        means = np.bincount(self.buckets[inside], self.rates[inside], self.count) / np.maximum(polls, 1)
        for bucket in np.flatnonzero(polls == 0):
            own = self.buckets == bucket
            means[bucket] = (
                np.interp((start + stop) / 2, self.times[own], self.rates[own]) if own.any() else 0
            )
        return tuple(np.where(means > 0, means, means[means > 0].mean()).tolist())
