"""The part of normalisation that follows from the geometry: gaps, and the detector pairs in a bin."""

import logging
from typing import Any

import numpy as np

from mkrem_plugin.arrays import Array
from mkrem_plugin.corrections.marginals import marginals
from mkrem_plugin.corrections.pairs import detector_pairs, has_detector_pairs, ring_pair_counts
from mkrem_plugin.geometry import SinogramLayout

log = logging.getLogger(__name__)

_LEAST_FAN = 20  # counts; with fewer, a detector may have none by chance


def detector_factors(layout: SinogramLayout, counts: Any, *, histogrammed: bool) -> Array | None:
    """Multiplicative factors `[plane, view, bin]` for a scan without normalisation, or `None` if all are 1.

    Gaps get 0. In `histogrammed` counts a bin also weighs as many pairs of rings and detectors as it adds up;
    a projected sinogram has no such weight.

    Examples:
        >>> from mkrem_plugin import Scanner, SinogramLayout
        >>> from mkrem_plugin.corrections import detector_factors
        >>> scanner = Scanner(rings=1, detectors_per_ring=32, radius=100.0, ring_spacing=4.0, gaps=(0,))
        >>> layout = SinogramLayout.from_span(scanner, bins=9)
        >>> factors = detector_factors(layout, np.zeros(layout.shape), histogrammed=True)
        >>> print(np.sum(factors == 0))  # the fan of the one gap
        9
    """
    across = np.ones((layout.views, layout.bins), np.float32)
    if has_detector_pairs(layout):
        live = live_detectors(layout, marginals(layout, counts, "the counts")[1], histogrammed=histogrammed)
        first, second = detector_pairs(layout)
        working = live[first] & live[second]
        across = (working.sum(axis=2) if histogrammed else working.mean(axis=2)).astype(np.float32)
        if not live.all():
            log.info("Leaving out %d gaps among the %d detectors of a ring.", (~live).sum(), live.size)
    if histogrammed and (along := ring_pair_counts(layout)).max() > 1:
        return along.astype(np.float32)[:, None, None] * across
    return None if (across == 1).all() else np.broadcast_to(across, layout.shape[-3:])


def live_detectors(layout: SinogramLayout, by_line: Array, *, histogrammed: bool) -> Array:
    """Which places of a ring hold a crystal, from the scanner's description and the counts `[view, bin]`."""
    count = layout.scanner.detectors_per_ring
    first, second = detector_pairs(layout)
    shares = np.broadcast_to(by_line[:, :, None], first.shape).ravel()
    fans = np.bincount(first.ravel(), shares, count) + np.bincount(second.ravel(), shares, count)
    live = np.ones(count, bool)
    live[list(layout.scanner.gaps)] = False
    # A simulation, or a vendor's tool, may have filled the gaps. Mashed views hide whether it has.
    has_gaps = not fans[~live].any() if first.shape[2] == 1 else histogrammed
    if layout.scanner.gaps and has_gaps:
        return live
    # Gaps come block by block, so their pattern repeats around the ring. A small source leaves no such pattern.
    if fans.any() and np.median(fans[fans > 0]) > _LEAST_FAN and _repeats(fans > 0):
        return fans > 0
    return np.ones(count, bool)


def _repeats(pattern: Array) -> bool:
    return any(
        np.array_equal(pattern, np.roll(pattern, period)) for period in range(2, pattern.size // 4 + 1)
    )
