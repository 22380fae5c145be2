"""Siemens' 32-bit PETLINK list mode.

A word whose top bit is 0 is a coincidence: the next bit is 1 for a prompt, and the other 30 are its address in
the header's sinogram. A word that starts with 100 holds the time in ms. Other tags are skipped.
"""

import logging
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from mkrem_adapters.formats.interfile import exam, siemens, storage
from mkrem_adapters.formats.interfile.arrangement import Arrangement
from mkrem_adapters.formats.interfile.header import Header
from mkrem_adapters.formats.limits import require_at_most
from mkrem_adapters.formats.listmode import base
from mkrem_adapters.formats.listmode.base import Batch, Chunk, ListMode, frame_of
from mkrem_adapters.formats.listmode.rebinning import rebinning
from mkrem_adapters.formats.scan import blaming
from mkrem_adapters.formats.sinograms import describe_layout
from mkrem_adapters.formats.volume import Frame
from mkrem_plugin.arrays import Array
from mkrem_plugin.errors import InputError
from mkrem_plugin.geometry import SinogramLayout

log = logging.getLogger(__name__)

_ADDRESS_BITS, _TIME_BITS = 2**30 - 1, 2**29 - 1
_PADDING = bytes(4096)  # as events, a thousand delayeds in a row in the very first bin
_MOST_STRAYS = 0.01
_LONGEST_UNTIMED = 2**25  # words


@dataclass(frozen=True, kw_only=True, eq=False)
class Petlink(ListMode):
    """Its events are addresses in the sinogram that `arrangement` describes."""

    format = "PETLINK (32-bit)"
    has_sinogram_addresses = True

    arrangement: Arrangement
    word_type: str

    @property
    def layout(self) -> SinogramLayout:
        return self.arrangement.layout

    def describe_scanner(self) -> dict[str, Any]:
        return describe_layout(self.layout)

    def binning(self, layout: SinogramLayout) -> Callable[[Array], Array]:
        return rebinning(self.arrangement, layout)

    def read(self, chunk: Chunk) -> Batch:
        words = np.fromfile(self.files[-1], self.word_type, chunk.size, offset=chunk.offset)
        if len(words) < chunk.size:
            raise InputError("the file has shrunk since it was opened. Copy it again.")
        tags = np.flatnonzero(_is_time(words))
        stamps = np.concatenate([[chunk.time_before], words[tags] & _TIME_BITS]).astype(np.int32)
        times = np.repeat(stamps, np.diff(tags, prepend=0, append=len(words)))
        kept = _is_event(words, self.layout)
        events = words[kept]
        return Batch(events & _ADDRESS_BITS, times[kept], events > _ADDRESS_BITS)


def open_petlink(path: Path) -> Petlink:
    """Read the file once, to count its events and to note which times each chunk holds."""
    with blaming(path):
        header = Header(path)
        arrangement = siemens.read_listmode_arrangement(header)
        acquisition = exam.read_acquisition(header)
        tick = header.integer("timing tagwords interval (msec)", default=1)
        order = storage.byte_order(header, "littleendian")
        data_file, offset = (
            storage.find_data_file(header),
            header.integer("data offset in bytes", default=0, least=0),
        )
        claimed = header.integer("total listmode word counts", default=0, least=0)
    with blaming(data_file):
        require_at_most(data_file.stat().st_size, base.MAX_LISTMODE_BYTES, "bytes of list mode")
        survey = _Survey(arrangement.layout, tick)
        for place, words in _words(data_file, offset, f"{order}u4"):
            survey.add(place, words)
        if not survey.prompts:
            raise InputError("it holds no prompt coincidences. Copy the file again, or check its header.")
    chunks, frame = survey.timed_chunks(), survey.frame()
    if frame is None:
        log.warning("%s holds no time tags: all its events count as at time 0.", data_file)
        frame = acquisition.frame or frame_of(0, tick)
    if survey.words < claimed:
        log.warning(
            "%s holds %d of the %d words that its header claims: reading it as far as it goes, %g s.",
            data_file, survey.words, claimed, frame.duration,
        )  # fmt: skip
    if survey.strays:
        log.warning(
            "%s: skipping %d events that lie outside the header's sinogram.", data_file, survey.strays
        )
    if survey.reversals:
        log.warning(
            "%s: its clock runs backwards %d times, so time frames may be wrong.", data_file, survey.reversals
        )
    return Petlink(
        **vars(replace(acquisition, frame=frame, histogrammed=True)),
        files=(path, data_file),
        prompts=survey.prompts,
        delayeds=survey.delayeds,
        chunks=chunks,
        arrangement=arrangement,
        word_type=f"{order}u4",
    )


class _Survey:
    """Totals and times, gathered chunk by chunk."""

    def __init__(self, layout: SinogramLayout, tick: int) -> None:
        self.layout, self.tick = layout, tick
        self.words = self.prompts = self.delayeds = self.strays = self.reversals = 0
        self._chunks: list[Chunk] = []
        self._start: int | None = None
        self._now = -1  # until the first tag

    def add(self, offset: int, words: Array) -> None:
        kept, is_time = _is_event(words, self.layout), _is_time(words)
        events, prompts = np.count_nonzero(kept), np.count_nonzero(kept & (words > _ADDRESS_BITS))
        strays = np.count_nonzero(words < 2**31) - events
        if strays > _MOST_STRAYS * len(words) + 1:
            raise InputError(
                f"{strays:,} of the {len(words):,} words from byte {offset:,} lie outside the header's sinogram, "
                "so this is not its 32-bit list mode. Check that the header belongs to the file."
            )
        stamps = (words[is_time] & _TIME_BITS).astype(np.int64)
        if self._start is None and stamps.size:
            preceded = self.prompts + self.delayeds or kept[: is_time.argmax()].any()
            self._start = max(int(stamps[0]) - (self.tick if preceded else 0), 0)
        if self._start is None and self.words > _LONGEST_UNTIMED:
            raise InputError(
                f"its first {self.words:,} words hold no time tag, so it is not PETLINK. Check it."
            )
        times = np.concatenate([[self._now], stamps])
        self._chunks.append(Chunk(offset, len(words), int(times.min()), int(times.max()), self._now))
        self.reversals += int(np.count_nonzero(np.diff(times) < 0))
        self._now = int(times[-1])
        self.words += len(words)
        self.prompts += int(prompts)
        self.delayeds += int(events - prompts)
        self.strays += int(strays)

    def timed_chunks(self) -> tuple[Chunk, ...]:
        """Events ahead of the first tag belong to the tick before it."""
        start = self._start or 0
        return tuple(
            chunk._replace(time_before=start, earliest=0, latest=max(chunk.latest, start))
            if chunk.time_before < 0
            else chunk
            for chunk in self._chunks
        )

    def frame(self) -> Frame | None:
        if self._start is None:
            return None
        return frame_of(self._start, max(chunk.latest for chunk in self._chunks) + self.tick)


def _words(path: Path, offset: int, word_type: str) -> Iterator[tuple[int, Array]]:
    with path.open("rb") as file:
        file.seek(min(offset, path.stat().st_size))
        while raw := file.read(4 * base.EVENTS_AT_ONCE):
            padding = raw.find(_PADDING)
            if padding >= 0:
                if offset + padding:
                    log.warning(
                        "%s has a run of zeros at byte %d: reading it that far.", path, offset + padding
                    )
                yield offset, np.frombuffer(raw, word_type, -(-padding // 4))
                return
            if len(raw) % 4:
                log.warning("%s ends in the middle of a word: reading it as far as it goes.", path)
            yield offset, np.frombuffer(raw, word_type, len(raw) // 4)
            offset += len(raw)


def _is_time(words: Array) -> Array:
    return np.asarray(words >> 29 == 0b100)


def _is_event(words: Array, layout: SinogramLayout) -> Array:
    return np.asarray((words < 2**31) & (words & _ADDRESS_BITS < math.prod(layout.shape)))
