"""From the bins of one sinogram to those of a coarser one of the same scanner."""

import math
from collections.abc import Callable

import numpy as np

from mkrem_adapters.formats.interfile.arrangement import Arrangement
from mkrem_plugin.arrays import Array
from mkrem_plugin.errors import InputError
from mkrem_plugin.geometry import Segment, SinogramLayout, layout_differences


def rebinning(source: Arrangement, target: SinogramLayout) -> Callable[[Array], Array]:
    """A function from addresses in `source`, stored plane by plane, to flat indices in `target`, or -1."""
    fine = source.layout
    require_coarser(fine, target)
    timing, planes = (
        _timing_bins(fine, target)[list(source.timing_bins), None],
        _planes(fine, target)[source.stored_planes()],
    )
    sinograms = np.where((timing < 0) | (planes < 0), -1, timing * target.planes + planes).ravel()
    bins = np.arange(fine.bins) - fine.bins // 2 + target.bins // 2
    views = np.arange(fine.views)[:, None] // (fine.views // target.views)
    lines = np.where((bins < 0) | (bins >= target.bins), -1, views * target.bins + bins).ravel()

    def rebin(addresses: Array) -> Array:
        sinogram, line = np.divmod(addresses, lines.size)
        sinogram, line = sinograms[sinogram], lines[line]
        return np.where((sinogram < 0) | (line < 0), -1, sinogram * (target.views * target.bins) + line)

    return rebin


def require_coarser(fine: SinogramLayout, target: SinogramLayout) -> None:
    """Refuse a target of another scanner, or one whose views and bins are no sums of those of `fine`."""
    one_bin = (
        SinogramLayout(scanner=each.scanner, segments=(Segment(0, 0, 1),), views=1, bins=1)
        for each in (fine, target)
    )
    if differences := layout_differences(*one_bin):
        raise InputError(
            f"the events and the sinogram are of different scanners ({'; '.join(differences)}). "
            "Use sinograms of this scan."
        )
    if target.arc_bin_size is not None or fine.views % target.views:
        raise InputError(
            f"its {fine.views} views can be histogrammed only into a whole fraction of them, without arc "
            "correction. Use a sinogram of that kind."
        )


def _planes(fine: SinogramLayout, target: SinogramLayout) -> Array:
    from mkrem_plugin.corrections.pairs import ring_pair_planes

    old, new = ring_pair_planes(fine), ring_pair_planes(target)
    old, new = old[old >= 0], new[old >= 0]
    planes = np.full(fine.planes, -1)
    planes[old] = new
    if (planes[old] != new).any():
        central = fine.segments[len(fine.segments) // 2]
        span = central.max_ring_difference - central.min_ring_difference + 1
        raise InputError(
            f"the events are stored at span {span}, and their planes cannot be split. "
            f"Use span {span}, or an odd multiple of it."
        )
    return planes


def _timing_bins(fine: SinogramLayout, target: SinogramLayout) -> Array:
    count = fine.tof.bins if fine.tof else 1
    if target.tof is None:
        return np.zeros(count, int)
    mashing = target.tof.bin_width / fine.tof.bin_width if fine.tof else 0.0
    whole = round(mashing)
    if not whole or not math.isclose(mashing, whole, rel_tol=1e-3) or (target.tof.bins * whole - count) % 2:
        raise InputError(
            f"the events' {count} timing bin(s) do not add up to the sinogram's {target.tof.bins}. "
            "Use a sinogram without time of flight, or with whole groups of them."
        )
    bins = (np.arange(count) + (target.tof.bins * whole - count) // 2) // whole
    return np.where((bins < 0) | (bins >= target.tof.bins), -1, bins)
