"""A PETSIRD file's coincidences, packed into a temporary file."""

import tempfile
import weakref
from array import array
from typing import Any

import numpy as np

from mkrem_adapters.formats.listmode import base
from mkrem_adapters.formats.listmode.base import Chunk
from mkrem_adapters.formats.listmode.crystals import Crystals
from mkrem_adapters.formats.listmode.timing import PairTiming, pair_number
from mkrem_plugin.arrays import Array
from mkrem_plugin.errors import InputError

EVENT = np.dtype(
    [("first", "u4"), ("second", "u4"), ("time", "u4"), ("timing_bin", "u2"), ("is_prompt", "?")]
)


class Spool:
    """Takes time blocks, and gives their events back as arrays of `EVENT`, with `first >= second`."""

    def __init__(self, crystals: Crystals, timings: tuple[PairTiming, ...]) -> None:
        self.chunks: list[Chunk] = []
        self.prompts = self.delayeds = self.strays = 0
        self._starts, self._timings = crystals.type_starts.tolist(), timings
        self._pending: list[Array] = []
        self._waiting = 0
        self._intervals = array("q")
        self._file = tempfile.TemporaryFile(prefix="mkrem-")  # noqa: SIM115 (closed with the spool)
        weakref.finalize(self, self._file.close)

    def add(self, block: Any) -> None:
        start, stop = block.time_interval.start, block.time_interval.stop
        if not 0 <= start < 2**32 or not 0 <= stop < 2**32:
            raise InputError("a time block has no sensible time, so the file is damaged. Copy it again.")
        self._intervals.extend((start, max(stop, start + 1)))
        for is_prompt, lists in ((True, block.prompt_events), (False, block.delayed_events)):
            for one, row in enumerate(lists):
                for other, events in enumerate(row):
                    if not other <= one < len(self._starts) - 1:
                        self.strays += len(events)  # the package's own example repeats its last row
                    elif events:
                        self._pack(events, one, other, start, is_prompt)
        if self._waiting >= base.EVENTS_AT_ONCE:
            self.flush()

    def flush(self) -> None:
        if not self._pending:
            return
        events = np.concatenate(self._pending)
        times = events["time"]
        self.chunks.append(Chunk(self._file.tell(), len(events), int(times.min()), int(times.max())))
        try:
            self._file.write(events.tobytes())
            self._file.flush()
        except OSError as error:
            raise InputError(
                f"its events do not fit in {tempfile.gettempdir()} ({error.strerror}). Point TMPDIR at a larger disk."
            ) from error
        prompts = int(np.count_nonzero(events["is_prompt"]))
        self.prompts += prompts
        self.delayeds += len(events) - prompts
        self._pending, self._waiting = [], 0

    def read(self, chunk: Chunk) -> Array:
        self._file.seek(chunk.offset)
        return np.frombuffer(self._file.read(chunk.size * EVENT.itemsize), EVENT)

    def span(self) -> tuple[int, int]:
        """The start of the first block and the end of the last, in ms."""
        return min(self._intervals), max(self._intervals)

    def between_blocks(self) -> tuple[Array, Array]:
        """Where the blocks so far end, and where the next starts."""
        intervals = np.array(self._intervals).reshape(-1, 2)
        starts, stops = intervals[np.argsort(intervals[:, 0])].T
        return np.maximum.accumulate(stops)[:-1], starts[1:]

    def cuts_a_block(self, time: int) -> bool:
        starts, stops = np.array(self._intervals).reshape(-1, 2).T
        return bool(((starts < time) & (time < stops)).any())

    def _pack(self, events: list[Any], one: int, other: int, time: int, is_prompt: bool) -> None:
        # As floats, numbers of any size compare without overflow.
        first, second, timing_bin = np.array(
            [(*each.detection_bins, each.tof_idx) for each in events], float
        ).T
        starts = self._starts
        timing = self._timings[pair_number(one, other)]
        if timing.tof is None or not is_prompt:
            timing_bin[:] = 0
        limits = (starts[one + 1] - starts[one], starts[other + 1] - starts[other], timing.bins)
        for values, limit in zip((first, second, timing_bin), limits, strict=True):
            if not 0 <= values.min() <= values.max() < limit:
                raise InputError(
                    f"an event at {time / 1000:g} s names a detector or timing bin that its header does not "
                    "describe. Check the program that wrote it."
                )
        first, second = first + starts[one], second + starts[other]
        if timing.tof:  # some writers leave a pair unordered; from the other end the timing bins are mirrored
            mirrored = timing.bins - 1 - timing_bin - round(2 * timing.offset / timing.tof.bin_width)
            timing_bin = np.where(first < second, mirrored.clip(0, timing.bins - 1), timing_bin)
        packed = np.empty(len(events), EVENT)
        packed["first"], packed["second"] = np.maximum(first, second), np.minimum(first, second)
        packed["timing_bin"], packed["time"], packed["is_prompt"] = timing_bin, time, is_prompt
        self._pending.append(packed)
        self._waiting += len(packed)
