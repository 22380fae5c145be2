"""The fraction of a point's counts that falls in a timing bin."""

import math
from typing import NamedTuple

import numpy as np
from numba import uint64

from mkrem_plugin.arrays import Array
from mkrem_plugin.geometry import TimeOfFlight
from mkrem_plugin.projectors.compiled.vectors import inner_loop

_SIGMAS = 3
_ENTRIES = 2048


class TimingKernel(NamedTuple):
    """A table of `weights`, `density` to a mm, for a point's distance from a bin's centre. It is 0 past `reach`."""

    weights: Array
    density: float
    reach: float
    bin_width: float
    centres: Array


def timing_kernel(tof: TimeOfFlight, *, spent_variance: float = 0.0) -> TimingKernel:
    """A Gaussian integrated over a bin, cut 3 sigma past its edges and scaled to lose no counts by that.

    `spent_variance` is blur that the caller's own interpolation adds already.
    """
    half_width = tof.bin_width / 2
    reach = half_width + _SIGMAS * tof.sigma
    spread = math.sqrt(2 * max(tof.sigma**2 - spent_variance, tof.sigma**2 / 4))
    density = (_ENTRIES - 1) / reach  # the table ends just inside the reach, so rounding cannot matter there
    weights = np.zeros(_ENTRIES)
    weights[:-1] = [
        math.erfc((distance - half_width) / spread) - math.erfc((distance + half_width) / spread)
        for distance in np.arange(_ENTRIES - 1) / density
    ]
    weights *= tof.bin_width * density / (2 * weights.sum() - weights[0])
    centres = (np.arange(tof.bins) - (tof.bins - 1) / 2) * tof.bin_width
    return TimingKernel(weights.astype(np.float32), density, reach, float(tof.bin_width), centres)


@inner_loop
def timing_weight(timing: TimingKernel, distance: float) -> float:
    return timing.weights[uint64(int(min(abs(distance) * timing.density + 0.5, _ENTRIES - 1.0)))]
