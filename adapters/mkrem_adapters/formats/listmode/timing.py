"""A PETSIRD scanner's timing bins."""

import logging
from typing import Any, NamedTuple

import numpy as np

from mkrem_adapters.formats.limits import MAX_TIMING_BINS, require_at_most
from mkrem_plugin.geometry import FWHM_PER_SIGMA, TimeOfFlight

log = logging.getLogger(__name__)


class PairTiming(NamedTuple):
    """The timing of a pair of module types. The bins rise from the first crystal to the second.

    Their middle is `offset` mm past the line's midpoint. `tof` is `None` if they do not locate an event.
    """

    bins: int
    tof: TimeOfFlight | None = None
    offset: float = 0.0


def pair_number(one: Any, other: Any) -> Any:
    """Counts the pairs of module types, with `one >= other`."""
    return one * (one + 1) // 2 + other


def read_timings(scanner: Any, types: int) -> tuple[PairTiming, ...]:
    """By `pair_number`."""
    pairs = [(one, other) for one in range(types) for other in range(one + 1)]
    if not scanner.tof_bin_edges:
        return (PairTiming(1),) * len(pairs)
    resolutions = scanner.tof_resolution or np.zeros((types, types))
    return tuple(_timing(scanner.tof_bin_edges[a][b].edges, resolutions[a][b]) for a, b in pairs)


def _timing(edges: Any, fwhm: float) -> PairTiming:
    widths = np.diff(np.asarray(edges, float))
    require_at_most(len(widths), 64 * MAX_TIMING_BINS, "timing bins")
    if len(widths) < 2:
        return PairTiming(1)
    width = float(widths.mean())
    if not (0 < fwhm < np.inf and 0 < width < np.inf and np.allclose(widths, width, rtol=1e-2)):
        log.warning("The timing bins differ in width or have no resolution, so time of flight is not used.")
        return PairTiming(len(widths))
    tof = TimeOfFlight(bins=len(widths), bin_width=width, sigma=float(fwhm) / FWHM_PER_SIGMA)
    return PairTiming(len(widths), tof, float(edges[0] + edges[-1]) / 2)
