"""Normalisation: the efficiency of each sinogram bin, which is a sum over the pairs of detectors in it.

`normalisation_factors` builds it from a scanner's measured components and its dead time. Without those,
`detector_factors` gives the part that follows from the geometry.

Detector `d` of a ring lies at the angle `a = 2 pi d / N + view offset`, at `x = R sin(a)` and `y = -R cos(a)`.
A bin's first detector is at the end of its LOR, and the ring difference is the second's ring less the first's.
"""

import logging
import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from itertools import product
from typing import Any

import numpy as np
from numba import njit

from mkrem_plugin.arrays import Array, ComputedArray, Shape, as_float32, require_non_negative
from mkrem_plugin.errors import InputError
from mkrem_plugin.geometry import SinogramLayout
from mkrem_plugin.threads import in_parallel, is_thread_safe

log = logging.getLogger(__name__)

_LEAST_FAN = 20  # counts; with fewer, a detector may have none by chance
_BINS_AT_ONCE = 2**20
_GROUPS = 8  # of pieces; fixed, so that a sum does not depend on the number of threads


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


class PairSums(ComputedArray):
    """A sinogram of sums over pairs of crystals, `[plane, view, bin]`, that takes no memory until it is sliced.

    A bin holds the sum, over its pairs of crystals (r1, d1) and (r2, d2), of

        crystals[r1, d1] * crystals[r2, d2] * axial[r1, r2] * radial[r1 + r2, bin] * transaxial[view, bin]

    where `view` counts the scanner's unmashed views. `sums[:, ::7]` computes every seventh view, and
    `np.asarray(sums)` all of them.
    """

    def __init__(
        self,
        layout: SinogramLayout,
        crystals: Array,
        *,
        axial: Array | float = 1.0,
        radial: Array | float = 1.0,
        transaxial: Array | float = 1.0,
    ) -> None:
        self._shape = layout.shape[-3:]
        rings, views = layout.scanner.rings, layout.scanner.detectors_per_ring // 2
        self._ring_pairs, self._starts = ring_pairs_by_plane(layout)
        self._axial = np.broadcast_to(axial, (rings, rings)).astype(np.float32, order="C")
        self._radial = np.broadcast_to(radial, (2 * rings - 1, layout.bins)).astype(np.float32, order="C")
        # Each end's values are laid out as `[view, ring, bin]`, so that the inner loop runs on vectors.
        values = np.asarray(crystals, np.float32)
        self._first, self._second = (
            np.stack([values[:, detectors] for detectors in end.swapaxes(1, 2).reshape(views, -1)])
            .astype(np.float32, order="C")
            for end in detector_pairs(layout)
        )  # fmt: skip
        self._second *= np.broadcast_to(transaxial, (views, layout.bins))[:, None]

    @property
    def shape(self) -> Shape:
        return self._shape

    def __len__(self) -> int:
        return self.shape[0]

    def _part(self, keys: list[Any]) -> Array:
        planes, views = (np.arange(size)[each] for size, each in zip(self.shape[:2], keys, strict=False))
        sums = np.zeros((planes.size, views.size, self.shape[2]), np.float32)
        mashing = len(self._first) // self.shape[1]
        factors = self._first, self._second, self._axial, self._radial
        _add_pairs(sums, planes.flatten(), views.flatten(), mashing, self._ring_pairs, self._starts, factors)
        return np.asarray(sums.reshape(*planes.shape, *views.shape, self.shape[2])[(..., *keys[2:])])


@njit(cache=True, nogil=True)
def _add_pairs(
    sums: Array, planes: Array, views: Array, mashing: int, ring_pairs: Array, starts: Array, factors: Any
) -> None:
    first, second, axial, radial = factors
    for column in range(len(views)):
        for view in range(views[column] * mashing, (views[column] + 1) * mashing):
            for row in range(len(planes)):
                line = sums[row, column]
                for pair in range(starts[planes[row]], starts[planes[row] + 1]):
                    r1, r2 = ring_pairs[pair, 0], ring_pairs[pair, 1]
                    one, other, profile = first[view, r1], second[view, r2], radial[r1 + r2]
                    weight = axial[r1, r2]
                    for place in range(len(line)):
                        line[place] += weight * profile[place] * one[place] * other[place]


@dataclass(frozen=True, kw_only=True, eq=False)
class NormComponents:
    """A component-based normalisation. The efficiency of the crystals (r1, d1) and (r2, d2), without a unit, is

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
        transaxial=norm.interference[bins].T[views % norm.interference.shape[1]],
    )


def require_fitting(layout: SinogramLayout, norm: NormComponents) -> None:
    """Refuse a layout that has bins of which the components say nothing."""
    scanner = layout.scanner
    remedy = "Use the normalisation of this scanner, with the data as they were counted."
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


def summed_over_pieces(
    layout: SinogramLayout,
    counts: Any,
    add: Callable[[Array, int, Array], None],
    shape: Shape,
    dtype: Any = float,
) -> Array:
    """Sums of this `shape`, from `add(sums, first plane, values)` on runs of planes. TOF bins come one by one."""
    if tuple(counts.shape) not in (layout.shape, layout.shape[-3:]):
        raise InputError(f"the counts have shape {tuple(counts.shape)}, but the layout {layout.shape}")
    size = max(_BINS_AT_ONCE // (layout.views * layout.bins), 1)
    pieces = list(product(np.ndindex(*counts.shape[:-3]), range(0, layout.planes, size)))
    groups = min(len(pieces), _GROUPS)

    def of_group(group: int) -> Array:
        sums = np.zeros(shape, dtype)
        for tof_bin, first in pieces[group * len(pieces) // groups : (group + 1) * len(pieces) // groups]:
            add(sums, first, as_float32(counts[*tof_bin, first : first + size], "the counts"))
        return sums

    return reduce(operator.iadd, in_parallel(of_group, range(groups), allowed=is_thread_safe(counts)))


def marginals(layout: SinogramLayout, counts: Any, name: str) -> tuple[Array, Array]:
    """The total of each plane, and of each `[view, bin]`."""

    def add(sums: Array, first: int, piece: Array) -> None:
        require_non_negative(piece, name)
        sums[first : first + len(piece)] += piece.sum(axis=(1, 2))
        sums[layout.planes :] += piece.sum(axis=0).ravel()

    sums = summed_over_pieces(layout, counts, add, (layout.planes + layout.views * layout.bins,))
    return sums[: layout.planes], sums[layout.planes :].reshape(layout.views, layout.bins)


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


def live_detectors(layout: SinogramLayout, by_lor: Array, *, histogrammed: bool) -> Array:
    """Which places of a ring hold a crystal, from the scanner's description and the counts `[view, bin]`."""
    count = layout.scanner.detectors_per_ring
    first, second = detector_pairs(layout)
    shares = np.broadcast_to(by_lor[:, :, None], first.shape).ravel()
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
