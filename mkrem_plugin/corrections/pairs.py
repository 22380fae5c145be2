"""Which pairs of detectors a sinogram's bins add up.

Detector `d` of a ring lies at the angle `a = 2 pi d / N + view offset`, at `x = R sin(a)` and `y = -R cos(a)`.
A bin's first detector is at the end of its line, and the ring difference is the second's ring less the first's.
"""

import numpy as np

from mkrem_plugin.arrays import Array
from mkrem_plugin.geometry import SinogramLayout


def has_detector_pairs(layout: SinogramLayout) -> bool:
    """Whether each bin is a sum of whole pairs. Arc correction and uneven view mashing blend them."""
    return layout.arc_bin_size is None and layout.scanner.detectors_per_ring % (2 * layout.views) == 0


def detector_pairs(layout: SinogramLayout) -> tuple[Array, Array]:
    """The first and the second detector, each `[view, bin, pair]`. A mashed view has several pairs in a bin."""
    count = layout.scanner.detectors_per_ring
    views = np.arange(count // 2).reshape(layout.views, 1, -1)
    offsets = np.arange(layout.bins)[:, None] - layout.bins // 2
    return (views + offsets // 2) % count, (views - (offsets + 1) // 2 + count // 2) % count


def ring_pair_planes(layout: SinogramLayout) -> Array:
    """The plane of each `[first ring, second ring]`, or -1 for none."""
    rings = layout.scanner.rings
    first, second = np.ogrid[:rings, :rings]
    table = np.full((rings, rings), -1)
    for segment, planes in zip(layout.segments, layout.segment_planes(), strict=True):
        # A pair's midpoint is `first + second - (rings - 1)` half rings from the centre.
        twice = 2 * (first + second - (rings - 1)) + (segment.planes - 1) * segment.plane_step
        plane, rest = np.divmod(twice, 2 * segment.plane_step)
        inside = (segment.min_ring_difference <= second - first) & (
            second - first <= segment.max_ring_difference
        )
        inside &= (rest == 0) & (plane >= 0) & (plane < segment.planes)
        table[inside] = planes.start + plane[inside]
    return table


def ring_pair_counts(layout: SinogramLayout) -> Array:
    """How many pairs of rings each plane adds up."""
    table = ring_pair_planes(layout)
    return np.bincount(table[table >= 0], minlength=layout.planes)


def ring_pairs_by_plane(layout: SinogramLayout) -> tuple[Array, Array]:
    """The pairs of rings as `[pair, 2]`, and `starts`: plane `p` adds up `pairs[starts[p] : starts[p + 1]]`."""
    table = ring_pair_planes(layout)
    pairs = np.ascontiguousarray(np.argwhere(table >= 0)[np.argsort(table[table >= 0], kind="stable")])
    return pairs, np.searchsorted(table[tuple(pairs.T)], np.arange(layout.planes + 1))
