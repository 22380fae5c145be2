"""NaN and infinity in a sinogram's gaps, which a division by the efficiencies leaves there."""

import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mkrem_adapters.formats.mapped import PLANES_AT_ONCE
from mkrem_adapters.formats.scan import Sinogram
from mkrem_adapters.scans.given import FACTORS
from mkrem_adapters.scans.terms import Combined
from mkrem_plugin.arrays import Array
from mkrem_plugin.corrections.pairs import detector_pairs, has_detector_pairs
from mkrem_plugin.geometry import SinogramLayout

log = logging.getLogger(__name__)


def without_holes(
    prompts: Sequence[Sinogram], given: Mapping[str, Sequence[Sinogram]], layout: SinogramLayout
) -> tuple[list[Sinogram], dict[str, list[Sinogram]]]:
    """The same sinograms with 0 in their gaps. One that is not finite elsewhere is left as it is, to be refused.

    A gap is one of the scanner's, or a bin whose factor is 0, or one that has neither a factor nor counts.
    """
    factors = next((given[role] for role in FACTORS if role in given), ())
    known = _scanners_gaps(layout)

    def in_gaps(frame: int, planes: slice) -> Array:
        if not factors:
            return known
        values = factors[frame % len(factors)].data[..., planes, :, :]
        lacks_factor = _everywhere(~np.isfinite(values))
        for each in prompts if lacks_factor.any() else ():
            lacks_factor &= _everywhere(~(each.data[..., planes, :, :] > 0))
        return np.asarray(known | _everywhere(values == 0) | lacks_factor)

    def mended(sinograms: Sequence[Sinogram]) -> list[Sinogram]:
        return [_mended(each, frame, in_gaps) for frame, each in enumerate(sinograms)]

    return mended(prompts), {role: mended(sinograms) for role, sinograms in given.items()}


def _mended(sinogram: Sinogram, frame: int, in_gaps: Callable[[int, slice], Array]) -> Sinogram:
    count = 0
    for planes in _runs(sinogram.layout):
        holes = ~np.isfinite(sinogram.data[..., planes, :, :])
        if holes.any() and (holes & ~in_gaps(frame, planes)).any():
            return sinogram
        count += int(np.count_nonzero(holes))
    if not count:
        return sinogram
    log.info(
        "%s: taking 0 for the %d values in the detectors' gaps that are not finite.", sinogram.files[0], count
    )
    data: Any = Combined(
        lambda values, zero: np.where(np.isfinite(values), values, zero), (sinogram.data, 0.0)
    )
    return replace(sinogram, data=data)


def _scanners_gaps(layout: SinogramLayout) -> Array:
    if not has_detector_pairs(layout):
        return np.zeros((layout.views, layout.bins), bool)
    first, second = (np.isin(each, layout.scanner.gaps) for each in detector_pairs(layout))
    return np.asarray((first | second).all(axis=2))


def _runs(layout: SinogramLayout) -> Iterator[slice]:
    step = max(PLANES_AT_ONCE // (layout.tof.bins if layout.tof else 1), 1)
    return (slice(first, first + step) for first in range(0, layout.planes, step))


def _everywhere(mask: Array) -> Array:
    """In all timing bins."""
    return np.asarray(mask.all(axis=0)) if mask.ndim == 4 else mask
