"""Siemens' 32-bit PETLINK list mode.

A word whose top bit is 0 is a coincidence: the next bit is 1 for a prompt, and the other 30 are its address in
the header's sinogram. A word that starts with 100 holds the time in ms, one with 101 a bucket's singles,
one with 1011 1 how many of the last million events the electronics lost, and one with 1100 0100 the bed's
position. Other tags are skipped.
"""

import logging
import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from mkrem_adapters.data import Frame
from mkrem_adapters.formats.interfile import Payload, byte_order, find_payload, interfile_files, kind_of
from mkrem_adapters.formats.raw.containers import acquisition_of, header_kind, open_header
from mkrem_adapters.formats.raw.events import (
    EVENTS_AT_ONCE,
    MAX_LISTMODE_BYTES,
    PAUSE,
    Batch,
    Chunk,
    ListMode,
    Loss,
    Singles,
    frame_of,
    pauses,
    rebinning,
)
from mkrem_adapters.formats.raw.interfile import Arrangement, read_listmode_arrangement
from mkrem_adapters.formats.scanners import describe_layout
from mkrem_adapters.refusals import blaming, refuse_unless_forced, refuse_unsupported, require_at_most
from mkrem_plugin.arrays import Array
from mkrem_plugin.errors import InputError
from mkrem_plugin.geometry import SinogramLayout

log = logging.getLogger(__name__)

_ADDRESS_BITS, _TIME_BITS = 2**30 - 1, 2**29 - 1
_PADDING = bytes(4096)  # as events, a thousand delayeds in a row in the very first bin
_MOST_STRAYS = 0.01
_LONGEST_UNTIMED = 2**25  # words
_BUCKETS, _SINGLES_SCALE = 224, 8  # the mMR's, for a header that states none
_FIRST_OTHER = 768  # higher numbers in a bucket's place mark the tallies of lost events
_MOST_SINGLES = 2**23  # readings: those of 20 hours
_BED_AT_REST = 1.0  # mm
_MOST_NEIGHBOURS = 1000  # files that are tried as the header of a data file
_TALLIED = 2**20 - 1  # the events that a tally is of


@dataclass(frozen=True, kw_only=True, eq=False)
class Petlink(ListMode):
    """A PETLINK file. Its events are addresses in the sinogram that `arrangement` describes."""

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


def is_petlink(path: Path) -> bool:
    return header_kind(path) == "listmode"


def open_petlink(path: Path) -> Petlink:
    """Read the file once, to count its events and to note which times each chunk holds."""
    with blaming(path):
        header = open_header(path if header_kind(path) else _header_beside(path))
        if (kind := kind_of(header)) != "listmode":
            raise InputError(f"this header describes {kind} data, but list mode is needed here.")
    with blaming(header.path):
        arrangement = read_listmode_arrangement(header)
        acquisition = acquisition_of(header)
        tick = header.integer("timing tagwords interval (msec)", default=1)
        order = byte_order(header, "littleendian")
        payload = find_payload(header)
        offset = header.integer("data offset in bytes", default=0, least=0)
        claimed = header.integer("total listmode word counts", default=0, least=0)
        buckets = header.integer("total number of singles blocks", default=_BUCKETS, least=0)
        singles_scale = header.positive("singles scale factor") or _SINGLES_SCALE
    survey = _Survey(arrangement.layout, tick, min(buckets, _FIRST_OTHER), singles_scale)
    with blaming(data_file := payload.file):
        require_at_most(payload.size, MAX_LISTMODE_BYTES, "bytes of list mode")
        for place, words in _words(payload, offset, f"{order}u4"):
            survey.add(place, words)
        if not survey.prompts:
            raise InputError("it holds no prompt coincidences. Copy the file again, or check its header.")
    frame = survey.recorded(acquisition.frame, claimed, data_file)
    survey.check(data_file)
    listmode = Petlink(
        **vars(replace(acquisition, frame=frame, histogrammed=True)),
        files=tuple(dict.fromkeys([header.path, data_file])),
        singles=Singles.joined(survey.buckets, survey.singles),
        prompts=survey.prompts,
        delayeds=survey.delayeds,
        chunks=survey.timed_chunks(),
        losses=survey.losses(),
        arrangement=arrangement,
        word_type=f"{order}u4",
    )
    return replace(listmode, bucket_singles=listmode.singles_in(None))


class _Survey:
    """The totals, times and tags of a file, gathered chunk by chunk."""

    def __init__(self, layout: SinogramLayout, tick: int, buckets: int, singles_scale: float) -> None:
        self.layout, self.tick, self.buckets, self.singles_scale = layout, tick, buckets, singles_scale
        self.singles: list[Array] = []
        self.bed: list[float] = []  # its least and greatest positions in each chunk, in mm
        self._readings = self._ticks = 0
        self._jumps: list[tuple[int, int]] = []  # of the clock, over more than a pause
        self._tallies: list[tuple[int, int, int]] = []  # each with the unit that counted, and its time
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
        self._add_other_tags(words[words >= 2**31], times)
        self._add_steps(times[times >= 0])
        self._now = int(times[-1])
        self.words += len(words)
        self.prompts += int(prompts)
        self.delayeds += int(events - prompts)
        self.strays += int(strays)

    def _add_steps(self, times: Array) -> None:
        steps = np.diff(times)
        self.reversals += int(np.count_nonzero(steps < 0))
        self._ticks += int(np.count_nonzero(steps == self.tick))
        jumps = np.flatnonzero(steps > max(PAUSE, self.tick))[:PAUSE]
        self._jumps += zip((times[jumps] + self.tick).tolist(), times[jumps + 1].tolist(), strict=True)

    def _add_other_tags(self, tags: Array, times: Array) -> None:
        """`times` are those before the first time tag, and after each."""
        times = times[np.cumsum(_is_time(tags))]
        buckets, rates = tags >> 19 & 0x3FF, (tags & 0x7FFFF) * self.singles_scale
        polled = (tags >> 29 == 0b101) & (buckets < self.buckets) & (rates > 0)
        if polled.any() and self._readings < _MOST_SINGLES:
            self._readings += int(np.count_nonzero(polled))
            self.singles.append(np.stack([times, buckets, rates])[:, polled].astype(int))
        tallied = tags >> 27 == 0b1011_1
        units, lost = tags[tallied] >> 26 & 1, tags[tallied] & _TALLIED
        self._tallies += zip(lost.tolist(), units.tolist(), times[tallied].tolist(), strict=True)
        if (beds := tags[tags >> 24 == 0b1100_0100]).size:
            positions = ((beds << 12).astype(np.int32) >> 12) / 100  # 20 bits with a sign, in 0.01 mm
            self.bed += [float(positions.min()), float(positions.max())]

    def check(self, path: Path) -> None:
        """Report what the words say that the model does not follow."""
        if self.strays:
            log.warning("%s: skipping %d events that lie outside the header's sinogram.", path, self.strays)
        if self.reversals:
            refuse_unless_forced(
                "%s: its clock runs backwards %d times, so time frames may be wrong, and with them the values. "
                "Copy the file again.",
                path, self.reversals,
            )  # fmt: skip
        if self.bed and (travel := max(self.bed) - min(self.bed)) > _BED_AT_REST:
            refuse_unless_forced(
                "%s: by its tags the bed moves by %g mm, but is taken to rest. Choose --frames in which it does.",
                path, travel,
            )  # fmt: skip

    def losses(self) -> tuple[Loss, ...]:
        """A tally is of the time since its unit's last."""
        # A file with few tags says nothing of the time between them.
        has_ticks = self._ticks > len(self._jumps)
        losses = pauses(*np.reshape(self._jumps, (-1, 2)).T) if has_ticks else []
        since = [self._start or 0] * 2
        for lost, unit, time in self._tallies:
            stop = max(time + self.tick, since[unit])
            losses += [Loss(since[unit], stop, lost / (_TALLIED + 1))] if lost else []
            since[unit] = stop
        return tuple(losses)

    def timed_chunks(self) -> tuple[Chunk, ...]:
        """Events ahead of the first tag belong to the tick before it."""
        start = self._start or 0
        return tuple(
            chunk._replace(time_before=start, earliest=0, latest=max(chunk.latest, start))
            if chunk.time_before < 0
            else chunk
            for chunk in self._chunks
        )

    def recorded(self, stated: Frame | None, claimed: int, path: Path) -> Frame:
        """The time that the tags span, or else the header's. `claimed` is the header's number of words."""
        if self._start is None:
            (log.warning if stated and self.words >= claimed else refuse_unless_forced)(
                "%s holds no time tags, so only a whole file with its 'image duration' gives the events' rate.",
                path,
            )
            return stated or frame_of(0, self.tick)
        frame = frame_of(self._start, max(chunk.latest for chunk in self._chunks) + self.tick)
        if self.words < claimed:
            log.warning(
                "%s holds %d of the %d words that its header claims: reading it as far as it goes, %g s.",
                *(path, self.words, claimed, frame.duration),
            )
        return frame


def _words(payload: Payload, skipped: int, word_type: str) -> Iterator[tuple[int, Array]]:
    """Chunks of words, each with its place in the file."""
    path, end = payload.file, payload.offset + payload.size
    with path.open("rb") as file:
        offset = file.seek(min(payload.offset + skipped, end))
        while raw := file.read(min(4 * EVENTS_AT_ONCE, end - offset)):
            padding = raw.find(_PADDING)
            if padding >= 0:
                if offset + padding > payload.offset:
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


def _header_beside(path: Path) -> Path:
    """The one list-mode header in the folder that names this data file."""
    if not path.stat().st_size or not path.is_file():
        raise InputError(
            f"{'it is empty' if path.is_file() else 'this is not a regular file'}. Name list mode."
        )
    neighbours = sorted(each for each in path.parent.iterdir() if ".h" in each.name.lower())
    headers = [each for each in neighbours[:_MOST_NEIGHBOURS] if _is_header_of(each, path)]
    if len(headers) > 1:
        raise InputError(f"both {headers[0].name} and {headers[1].name} describe it. Name the header to use.")
    if not headers:
        refuse_unsupported(path)
        raise InputError(
            "this is neither PETSIRD nor a PETLINK header, and no header beside it names it. Give the .l.hdr "
            "file, or put the .dcm file that was exported with it beside it."
        )
    return headers[0]


def _is_header_of(header: Path, data: Path) -> bool:
    with suppress(InputError):
        return interfile_files(header)[1].samefile(data) and is_petlink(header)
    return False
