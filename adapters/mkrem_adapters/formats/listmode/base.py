"""What every list-mode format offers: its events for a time frame, a chunk at a time."""

import logging
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import numpy as np

from mkrem_adapters.formats.scan import Acquisition, blaming
from mkrem_adapters.formats.volume import Frame
from mkrem_plugin.arrays import Array
from mkrem_plugin.geometry import SinogramLayout

log = logging.getLogger(__name__)

MAX_LISTMODE_BYTES = 2**38
EVENTS_AT_ONCE = 2**20


class Chunk(NamedTuple):
    """A stretch of a file. Times are in whole ms, and `earliest` and `latest` bound those of its events."""

    offset: int
    size: int
    earliest: int
    latest: int
    time_before: int = 0


class Batch(NamedTuple):
    """Coincidences in a format's own encoding, with their times in ms and whether each is a prompt."""

    events: Array
    times: Array
    is_prompt: Array


@dataclass(frozen=True, kw_only=True, eq=False)
class ListMode(Acquisition, ABC):
    """An opened list-mode file. `frame` is the time that it records; `prompts` and `delayeds` are its counts."""

    format: ClassVar[str]
    has_sinogram_addresses: ClassVar[bool]

    frame: Frame
    files: tuple[Path, ...]
    prompts: int
    delayeds: int
    chunks: tuple[Chunk, ...]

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
        start, stop = milliseconds(frame) if frame else (0, math.inf)
        for chunk in self.chunks:
            if chunk.latest < start or chunk.earliest >= stop:
                continue
            with blaming(self.files[-1]):
                events, times, is_prompt = self.read(chunk)
            inside = (
                np.True_
                if start <= chunk.earliest and chunk.latest < stop
                else (start <= times) & (times < stop)
            )
            yield events[is_prompt & inside], events[~is_prompt & inside]

    def recorded(self, frame: Frame | None) -> Frame:
        """The part of `frame` that the file records, so that its duration goes with its counts."""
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


def milliseconds(frame: Frame) -> tuple[int, int]:
    """A frame's first ms, and the first after it. Rounding keeps 0.1 + 0.2 s from passing 300 ms."""
    start, stop = (math.ceil(round(1000 * time, 5)) for time in (frame.start, frame.start + frame.duration))
    return start, stop


def frame_of(start: int, stop: int) -> Frame:
    """From times in ms."""
    return Frame(start / 1000, (stop - start) / 1000)
