"""What every list-mode format offers: its events for a time frame, a chunk at a time."""

import logging
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, Self

from mkrem_adapters.formats.doubts import doubt
from mkrem_adapters.formats.listmode.singles import Singles
from mkrem_adapters.formats.scan import Acquisition, blaming
from mkrem_adapters.formats.volume import Frame
from mkrem_plugin.arrays import Array
from mkrem_plugin.geometry import SinogramLayout

log = logging.getLogger(__name__)

MAX_LISTMODE_BYTES = 2**38
EVENTS_AT_ONCE = 2**20
_MOST_LOST = 0.005
PAUSE = 1000  # ms; a shorter stretch without a record may only lack events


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
    has_sinogram_addresses: ClassVar[bool]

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
        start, stop = self._by_clock(frame) if frame else (0, math.inf)
        for chunk in self.chunks:
            if chunk.latest < start or chunk.earliest >= stop:
                continue
            size = math.ceil(min(chunk.size, rate * (chunk.latest - chunk.earliest + 1) / 1000))
            with blaming(self.files[-1]):
                batch = self.read(chunk._replace(size=size))
            if chunk.earliest < start or stop <= chunk.latest:
                inside = (start <= batch.times) & (batch.times < stop)
                batch = Batch(*(each[inside] for each in batch))
            yield batch._replace(times=batch.times - self.zero) if self.zero else batch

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
            self.files[0],
            first / 1000,
            last / 1000,
            frame.duration,
            frame.start,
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
            cause = (
                "records nothing"
                if worst.share == 1
                else f"lost {worst.share:.1%} of the events, by its tags,"
            )
            doubt(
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
