"""What every list-mode format offers: the events of a time frame, a chunk at a time, and their bins in a sinogram."""

import logging
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from mkrem_adapters.data import Acquisition, Frame
from mkrem_adapters.formats.raw.interfile import Arrangement
from mkrem_adapters.refusals import blaming, refuse_unless_forced
from mkrem_plugin.arrays import Array
from mkrem_plugin.errors import InputError
from mkrem_plugin.geometry import Segment, SinogramLayout, layout_differences

log = logging.getLogger(__name__)

MAX_LISTMODE_BYTES = 2**38
EVENTS_AT_ONCE = 2**20
_MOST_LOST = 0.005
PAUSE = 1000  # ms; a shorter stretch without a record may only lack events


@dataclass(frozen=True, eq=False)
class Singles:
    """The singles rates that a scanner polls: each has a time in ms, one of `count` buckets, and a rate in 1/s."""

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


class Chunk(NamedTuple):
    """A stretch of a file. Times are in whole ms, and `earliest` and `latest` bound those of its events."""

    offset: int
    size: int
    earliest: int
    latest: int
    time_before: int = 0


class Loss(NamedTuple):
    """From `start` to `stop`, in ms by the file's clock, it lacks this `share` of the events."""

    start: int
    stop: int
    share: float = 1.0


class Batch(NamedTuple):
    """Coincidences in a format's own encoding, with their times in ms and whether each is a prompt."""

    events: Array
    times: Array
    is_prompt: Array


@dataclass(frozen=True, kw_only=True, eq=False)
class ListMode(Acquisition, ABC):
    """An opened list-mode file. `frame` is the time that it records; `prompts` and `delayeds` are its counts.

    Frames count from the moment when the file's clock, by which `chunks` and `singles` go, reads `zero` ms.
    """

    format: ClassVar[str]
    has_sinogram_addresses: ClassVar[bool]  # or else its events name two crystals
    has_patient_coordinates: ClassVar[bool] = False  # the gantry's origin is that of the scan's images
    counts_from_scan_start: ClassVar[bool] = False  # its clock reads 0 at the time zero of `timing`

    frame: Frame
    files: tuple[Path, ...]
    prompts: int
    delayeds: int
    chunks: tuple[Chunk, ...]
    singles: Singles | None = None
    zero: int = 0
    losses: tuple[Loss, ...] = ()

    __eq__ = object.__eq__
    __hash__ = object.__hash__

    @property
    @abstractmethod
    def layout(self) -> SinogramLayout:
        """The finest sinogram that the events can fill."""

    @property
    def crystal_width(self) -> float:
        """The spacing of the crystals, in mm."""
        return 2 * math.pi * self.layout.scanner.radius / self.layout.scanner.detectors_per_ring

    @property
    def per_ml(self) -> float | None:
        """What turns an image into annihilations per ml, if the file holds absolute efficiencies."""
        return None

    @abstractmethod
    def binning(self, layout: SinogramLayout) -> Callable[[Array], Array]:
        """A function from events to their flat indices in `layout.shape`, or -1 outside it."""

    @abstractmethod
    def describe_scanner(self) -> dict[str, Any]: ...

    @abstractmethod
    def read(self, chunk: Chunk) -> Batch: ...

    def events(self, frame: Frame | None = None) -> Iterator[tuple[Array, Array]]:
        """Prompts and delayeds in the format's own encoding. A frame holds its start, but not its end."""
        for events, _, is_prompt in self.batches(frame):
            yield events[is_prompt], events[~is_prompt]

    def batches(self, frame: Frame | None = None, *, rate: float = math.inf) -> Iterator[Batch]:
        """The same with their times, from time zero. Of each chunk, only the first `rate` a second are read."""
        return (read() for read in self.readers(frame, rate=rate))

    def readers(self, frame: Frame | None = None, *, rate: float = math.inf) -> list[Callable[[], Batch]]:
        """Each reads one of those batches. Threads may call them side by side."""
        start, stop = self._by_clock(frame) if frame else (0, math.inf)

        def read(chunk: Chunk) -> Batch:
            size = math.ceil(min(chunk.size, rate * (chunk.latest - chunk.earliest + 1) / 1000))
            with blaming(self.files[-1]):
                batch = self.read(chunk._replace(size=size))
            if chunk.earliest < start or stop <= chunk.latest:
                inside = (start <= batch.times) & (batch.times < stop)
                batch = Batch(*(each[inside] for each in batch))
            return batch._replace(times=batch.times - self.zero) if self.zero else batch

        return [partial(read, each) for each in self.chunks if start <= each.latest and each.earliest < stop]

    def from_its_start(self) -> Self:
        """The same events, with time zero at the start of the recording."""
        start = milliseconds(self.frame)[0]
        return replace(self, frame=Frame(0.0, self.frame.duration), zero=self.zero + start)

    def singles_in(self, frame: Frame | None) -> tuple[float, ...] | None:
        """Each bucket's mean singles a second, if the file holds any."""
        return self.singles.mean(*self._by_clock(frame or self.frame)) if self.singles else None

    def _by_clock(self, frame: Frame) -> tuple[int, int]:
        start, stop = milliseconds(frame)
        return start + self.zero, stop + self.zero

    def recorded(self, frame: Frame | None) -> Frame:
        """The part of `frame` that the file records, so that its duration goes with its counts."""
        self._check_losses(frame or self.frame)
        if frame is None:
            return self.frame
        (start, stop), (first, last) = milliseconds(frame), milliseconds(self.frame)
        if first <= start and stop <= last:
            return frame
        start, stop = max(start, first), min(stop, last)
        log.warning(
            "%s records %g to %g s, so the frame of %g s from %g s is %s.",
            *(self.files[0], first / 1000, last / 1000, frame.duration, frame.start),
            f"cut to {(stop - start) / 1000:g} s" if start < stop else "empty",
        )
        return frame_of(start, stop) if start < stop else frame

    def _check_losses(self, frame: Frame) -> None:
        start, stop = self._by_clock(frame)
        lost = {
            each: each.share * max(min(stop, each.stop) - max(start, each.start), 0) for each in self.losses
        }
        if sum(lost.values()) > _MOST_LOST * (stop - start):
            worst = max(lost, key=lost.__getitem__)
            share = f"lost {worst.share:.1%} of the events, by its tags,"
            cause = "records nothing" if worst.share == 1 else share
            refuse_unless_forced(
                "%s %s from %g to %g s, so the frame from %g s would be %.1f%% too low. Choose --frames that leave "
                "that out.",
                self.files[0], cause, (worst.start - self.zero) / 1000, (worst.stop - self.zero) / 1000, frame.start,
                100 * sum(lost.values()) / (stop - start),
            )  # fmt: skip


def milliseconds(frame: Frame) -> tuple[int, int]:
    """A frame's first ms, and the first after it. Rounding keeps 0.1 + 0.2 s from passing 300 ms."""
    start, stop = (math.ceil(round(1000 * time, 5)) for time in (frame.start, frame.start + frame.duration))
    return start, stop


def pauses(starts: Array, stops: Array) -> list[Loss]:
    """`starts` and `stops` bound the stretches, in ms, for which the file has no record."""
    long = stops - starts > PAUSE
    return list(map(Loss, starts[long].tolist(), stops[long].tolist()))


def frame_of(start: int, stop: int) -> Frame:
    """From times in ms."""
    return Frame(start / 1000, (stop - start) / 1000)


def rebinning(source: Arrangement, target: SinogramLayout) -> Callable[[Array], Array]:
    """A function from addresses in `source`, stored plane by plane, to flat indices in `target`, or -1."""
    fine = source.layout
    require_coarser(fine, target)
    timing = _tof_bins(fine, target)[list(source.tof_bins), None]
    planes = _planes(fine, target)[source.stored_planes()]
    sinograms = np.where((timing < 0) | (planes < 0), -1, timing * target.planes + planes).ravel()
    bins = np.arange(fine.bins) - fine.bins // 2 + target.bins // 2
    views = np.arange(fine.views)[:, None] // (fine.views // target.views)
    lines = np.where((bins < 0) | (bins >= target.bins), -1, views * target.bins + bins).ravel()

    outside = -(2**60)  # a sum with it stays negative
    starts = np.where(sinograms < 0, outside, sinograms * target.views * target.bins)
    lines = np.where(lines < 0, outside, lines)

    def rebin(addresses: Array) -> Array:
        sinogram = addresses // lines.size
        return np.asarray(
            np.maximum(starts.take(sinogram) + lines.take(addresses - sinogram * lines.size), -1)
        )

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
    from mkrem_plugin.corrections.normalisation import ring_pair_planes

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


def _tof_bins(fine: SinogramLayout, target: SinogramLayout) -> Array:
    count = fine.tof.bins if fine.tof else 1
    if target.tof is None:
        return np.zeros(count, int)
    mashing = target.tof.bin_width / fine.tof.bin_width if fine.tof else 0.0
    whole = round(mashing)
    if not whole or not math.isclose(mashing, whole, rel_tol=1e-3) or (target.tof.bins * whole - count) % 2:
        raise InputError(
            f"the events' {count} TOF bin(s) do not add up to the sinogram's {target.tof.bins}. "
            "Use a sinogram without time of flight, or with whole groups of them."
        )
    bins = (np.arange(count) + (target.tof.bins * whole - count) // 2) // whole
    return np.where((bins < 0) | (bins >= target.tof.bins), -1, bins)
