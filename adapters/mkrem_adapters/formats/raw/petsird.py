"""PETSIRD list mode, binary or NDJSON, through the `petsird` package.

That package makes a Python object of every event, so the file is read only once. Its coincidences are kept in a
temporary file, from which time frames are quick to take.

What a PETSIRD header says of the patient, the tracer, the time and the energies.

A PETSIRD file's coincidences, packed into a temporary file.
"""

import codecs
import logging
import math
import tempfile
import weakref
from array import array
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import cached_property
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from mkrem_adapters.data import (
    ENTRY_CODES,
    SIDE_CODES,
    Frame,
    Patient,
    Timing,
    Tracer,
    dose_in_becquerels,
    from_code,
)
from mkrem_adapters.formats.decay import Moment, find_nuclide, nuclide_name
from mkrem_adapters.formats.raw.crystals import (
    Crystals,
    PairTiming,
    fit_cylinder,
    line_binning,
    pair_number,
    read_crystals,
    read_timings,
)
from mkrem_adapters.formats.raw.events import (
    EVENTS_AT_ONCE,
    MAX_LISTMODE_BYTES,
    Batch,
    Chunk,
    ListMode,
    frame_of,
    milliseconds,
    pauses,
    require_coarser,
)
from mkrem_adapters.refusals import blaming, doubt, require_at_most
from mkrem_plugin.arrays import Array
from mkrem_plugin.errors import InputError
from mkrem_plugin.geometry import SinogramLayout


def read_exam(exam: Any, path: Path) -> dict[str, Any]:
    """Fields of an `Acquisition`. Time zero is the start of the acquisition, which time blocks count from."""
    if exam is None:
        return {}
    zero, patient = _moment(exam.start_of_acquisition), exam.patient
    facts: dict[str, Any] = {
        "patient_position": _position(exam, path),
        "patient": Patient.stated(patient.patients_weight, patient.patients_size, patient.patients_sex),
        "timing": zero.as_time_zero() if zero else Timing(),
    }
    if not exam.radiopharmaceuticals:
        return facts
    if len(exam.radiopharmaceuticals) > 1:
        doubt(
            "%s lists several tracers. The first one's half-life and dose are taken. Remove the others.", path
        )
    given = exam.radiopharmaceuticals[0]
    coded, injected = given.radionuclide_code_sequence, _moment(given.radiopharmaceutical_start_date_time)
    if nuclide := find_nuclide(coded.code_meaning, code=coded.code_value):
        facts |= {"half_life": nuclide.half_life, "branching_fraction": nuclide.positron_fraction}
    if zero and injected:
        facts["timing"] = zero.as_time_zero(
            injection=zero.seconds_to(injected, half_life=facts.get("half_life"))
        )
    facts["tracer"] = Tracer(
        name=given.radiopharmaceutical_code_sequence.code_meaning or None,
        radionuclide=nuclide.name if nuclide else nuclide_name(coded.code_meaning),
        dose=dose_in_becquerels(given.radionuclide_total_dose),
    )
    return facts


def read_energies(scanner: Any, module_type: int) -> dict[str, Any]:
    """Fields of an `Acquisition`. All the energy bins together make its window."""
    bins, resolutions = scanner.event_energy_bin_edges, scanner.energy_resolution_at_511
    edges = [float(edge) for edge in bins[module_type].edges] if module_type < len(bins) else []
    resolution = float(resolutions[module_type]) if module_type < len(resolutions) else 0.0
    return {
        "energy_window": (edges[0], edges[-1]) if edges and 0 < edges[0] < edges[-1] < np.inf else None,
        "energy_resolution": round(resolution, 6) if 0 < resolution < 1 else None,
    }


def _moment(stated: Any) -> Moment | None:
    """A time that was never set reads as the start of 1970."""
    nanoseconds = 0 if stated is None else int(stated.numpy_value.astype(np.int64))
    moment = Moment.of(datetime(1970, 1, 1) + timedelta(microseconds=nanoseconds // 1000))
    return moment if nanoseconds else None


def _position(exam: Any, path: Path) -> str | None:
    stated = exam.patient_orientation
    end, lying = (
        stated.patient_gantry_relationship_code_sequence,
        stated.patient_orientation_modifier_code_sequence,
    )
    entry = from_code(ENTRY_CODES, end.code_value, end.code_meaning)
    side = from_code(SIDE_CODES, lying.code_value, lying.code_meaning)
    if not (entry and side) and (entry or "HF") + (side or "S") != "HFS":
        raise InputError(
            f"{path}: it states only half the patient position ({entry or side}). Add the other."
        )
    return entry + side if entry and side else None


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
        if self._waiting >= EVENTS_AT_ONCE:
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


log = logging.getLogger(__name__)

_BINARY_MARK = b"yardl"
# What the package raises on bytes that it cannot make sense of.
_DAMAGE = (
    EOFError,
    BufferError,
    ValueError,
    LookupError,
    TypeError,
    OverflowError,
    MemoryError,
    RuntimeError,
)


@dataclass(frozen=True, kw_only=True, eq=False)
class Petsird(ListMode):
    """Its events have the fields `first` and `second`, which index `crystals`, and `timing_bin`."""

    format = "PETSIRD"
    has_sinogram_addresses = False

    scanner_name: str
    crystals: Crystals
    timings: tuple[PairTiming, ...]
    spool: Spool

    @cached_property
    def layout(self) -> SinogramLayout:
        main = self.crystals.main_type
        tof = self.timings[pair_number(main, main)].tof
        is_timed = all(each.tof for each in self.timings)
        return fit_cylinder(self.crystals, self.scanner_name, tof if is_timed else None)

    @cached_property
    def per_ml(self) -> float | None:
        events = self.spool.read(self.chunks[0])
        return self.crystals.per_ml(events["first"], events["second"])

    def describe_scanner(self) -> dict[str, Any]:
        return {
            "scanner": self.scanner_name or None,
            "module_types": len(self.crystals.windows),
            "crystals": len(self.crystals.crystals),
            "radius": self.crystals.radius,
            "length": 2 * self.crystals.half_length,
            "time_of_flight": [each.tof and dict(vars(each.tof)) for each in self.timings],
        }

    def read(self, chunk: Chunk) -> Batch:
        events = self.spool.read(chunk)
        return Batch(events, events["time"], events["is_prompt"])

    def recorded(self, frame: Frame | None) -> Frame:
        if frame and any(self.spool.cuts_a_block(time) for time in milliseconds(frame)):
            doubt(
                "%s: the frame from %g s starts or ends inside a time block, which counts where it starts, "
                "so its value would be wrong. Choose --frames at the blocks' borders.",
                self.files[0], frame.start,
            )  # fmt: skip
        return super().recorded(frame)

    def pair_numbers(self, events: Array) -> Array:
        """Each event's index in `timings`."""
        return np.asarray(
            pair_number(self.crystals.types[events["first"]], self.crystals.types[events["second"]])
        )

    def line_binning(self, layout: SinogramLayout) -> Callable[..., Array]:
        """As `binning`, for pairs of crystals and, with timing bins, distances from their midpoints."""
        require_coarser(self.layout, layout)
        if layout.tof and not self.layout.tof:
            raise InputError("its events have no time of flight. Use a sinogram without timing bins.")
        binned, positions = line_binning(layout), self.crystals.positions
        return lambda first, second, distances=None: binned(positions[first], positions[second], distances)

    def binning(self, layout: SinogramLayout) -> Callable[[Array], Array]:
        binned = self.line_binning(layout)
        widths = np.array([each.tof.bin_width if each.tof else 0 for each in self.timings])
        firsts = np.array([each.offset for each in self.timings]) - widths * [
            (each.bins - 1) / 2 for each in self.timings
        ]

        def bin_events(events: Array) -> Array:
            pairs = self.pair_numbers(events)
            return binned(
                events["first"], events["second"], firsts[pairs] + widths[pairs] * events["timing_bin"]
            )

        return bin_events


def is_petsird(path: Path) -> bool:
    start = b"".join(_start(path).split()).removeprefix(codecs.BOM_UTF8)
    return start.startswith((_BINARY_MARK, b'{"yardl"'))


def open_petsird(path: Path) -> Petsird:
    with blaming(path), ExitStack() as stack:
        require_at_most(path.stat().st_size, MAX_LISTMODE_BYTES, "bytes of list mode")
        with _reading_header():
            reader = _reader(path, stack)
            header = reader.read_header()
            crystals = read_crystals(header.scanner)
            timings = read_timings(header.scanner, len(crystals.windows))
        spool = Spool(crystals, timings)
        for block in _event_blocks(reader, path):
            spool.add(block)
        spool.flush()
        if not spool.prompts:
            raise InputError(
                "it holds no prompt coincidences. Singles must be sorted into coincidences first."
            )
    if spool.strays:
        log.warning("%s: skipping %d events listed under no pair of its module types.", path, spool.strays)
    return Petsird(
        **read_energies(header.scanner, crystals.main_type),
        **read_exam(header.exam, path),
        frame=frame_of(*spool.span()),
        histogrammed=True,
        files=(path,),
        prompts=spool.prompts,
        delayeds=spool.delayeds,
        chunks=tuple(spool.chunks),
        scanner_name=header.scanner.model_name,
        crystals=crystals,
        timings=timings,
        spool=spool,
        losses=tuple(pauses(*spool.between_blocks())),
    )


def _start(path: Path) -> bytes:
    try:
        if not path.is_file():
            return b""
        with path.open("rb") as file:
            return file.read(32)
    except OSError:
        return b""


def _reader(path: Path, stack: ExitStack) -> Any:
    try:
        import petsird
    except ImportError as error:
        raise InputError(
            "reading PETSIRD needs its package. In mkrem's checkout, run: pip install '.[petsird]'"
        ) from error
    if _start(path).startswith(_BINARY_MARK):
        return petsird.BinaryPETSIRDReader(stack.enter_context(path.open("rb")))
    return petsird.NDJsonPETSIRDReader(stack.enter_context(path.open(encoding="utf-8-sig")))


@contextmanager
def _reading_header() -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except _DAMAGE as error:
        if "schema" in str(error).lower():
            raise InputError(
                f"it follows another version of PETSIRD than the installed petsird {version('petsird')}. "
                "Write it again with this version."
            ) from error
        raise InputError("its PETSIRD header is damaged or cut short. Copy it again.") from error


def _event_blocks(reader: Any, path: Path) -> Iterator[Any]:
    """The blocks of events, up to any damage. Movement is refused, since it would blur the image unseen."""
    moves: list[Any] = []
    first_event, has_dead_time = math.inf, False
    try:
        for tagged in reader.read_time_blocks():
            block = tagged.value
            if tagged.tag == "EventTimeBlock":
                if any(len(events) for pairs in block.prompt_events for events in pairs):
                    first_event = min(first_event, block.time_interval.start)
                yield block
            elif tagged.tag == "BedMovementTimeBlock":
                moves.append(block)
                _require_still("bed", block.transform.matrix, moves[0].transform.matrix)
            elif tagged.tag == "GantryMovementTimeBlock":
                for transform in block.transforms:
                    _require_still("gantry", transform.matrix, np.eye(3, 4))
            elif tagged.tag == "DeadTimeTimeBlock":
                has_dead_time = True
    except InputError:
        raise
    except _DAMAGE:
        log.warning("%s is cut short or damaged: reading it as far as it goes.", path)
    if not np.allclose(_bed_position(moves, first_event), np.eye(3, 4), atol=1e-3):
        doubt(
            "%s gives a bed position, which is not applied: coordinates are the gantry's. Give images in those.",
            path,
        )
    if has_dead_time:
        doubt(
            "%s records dead time, which is not corrected for, so values are too low. Give it in --multiplicative.",
            path,
        )


def _bed_position(moves: list[Any], first_event: float) -> Array:
    """Until its first move, the bed is at the reference position. No events may have been recorded there."""
    position = moves[0].transform.matrix if moves else np.eye(3, 4)
    if moves and first_event < min(move.time_interval.start for move in moves):
        _require_still("bed", position, np.eye(3, 4))
    return np.asarray(position)


def _require_still(part: str, transform: Array, before: Array) -> None:
    if not np.allclose(transform, before, atol=1e-3):
        raise InputError(
            f"the {part} moves, which is not supported. Export each position to a file of its own."
        )
