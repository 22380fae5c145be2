"""PETSIRD list mode, binary or NDJSON, through the `petsird` package.

That package makes a Python object of every event, so the file is read only once. Its coincidences are kept in a
temporary file, from which time frames are quick to take.
"""

import codecs
import logging
import math
import tempfile
import weakref
from array import array
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from datetime import datetime, timedelta
from importlib.metadata import version
from pathlib import Path
from threading import Lock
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
from mkrem_adapters.formats import file_start
from mkrem_adapters.formats.decay import Moment, find_nuclide, nuclide_name
from mkrem_adapters.formats.raw.crystals import (
    EVENT,
    CrystalListMode,
    Crystals,
    PairFactors,
    PairTiming,
    pair_number,
)
from mkrem_adapters.formats.raw.events import (
    EVENTS_AT_ONCE,
    MAX_LISTMODE_BYTES,
    Batch,
    Chunk,
    frame_of,
    milliseconds,
    pauses,
)
from mkrem_adapters.refusals import MAX_LENGTH, MAX_TOF_BINS, blaming, refuse_unless_forced, require_at_most
from mkrem_plugin.arrays import Array
from mkrem_plugin.errors import InputError
from mkrem_plugin.geometry import FWHM_PER_SIGMA, TimeOfFlight

log = logging.getLogger(__name__)

MAX_DETECTION_BINS = 2**22
MAX_MODULE_TYPES = 16
# PETSIRD's z runs into the bore, as in ACR-NEMA 300; ours runs out of it, as in STIR.
TO_SCANNER_AXES = np.array([1.0, 1.0, -1.0])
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


class Spool:
    """A temporary file of coincidences. It takes time blocks, and gives `EVENT`s with `first >= second`."""

    def __init__(self, crystals: Crystals, timings: tuple[PairTiming, ...]) -> None:
        self.chunks: list[Chunk] = []
        self.prompts = self.delayeds = self.strays = 0
        self._starts, self._timings = crystals.type_starts.tolist(), timings
        self._pending: list[Array] = []
        self._waiting = 0
        self._intervals = array("q")
        self._lock = Lock()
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
        with self._lock:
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
        first, second, tof_bin = np.array([(*each.detection_bins, each.tof_idx) for each in events], float).T
        starts = self._starts
        timing = self._timings[pair_number(one, other)]
        if timing.tof is None or not is_prompt:
            tof_bin[:] = 0
        limits = (starts[one + 1] - starts[one], starts[other + 1] - starts[other], timing.bins)
        for values, limit in zip((first, second, tof_bin), limits, strict=True):
            if not 0 <= values.min() <= values.max() < limit:
                raise InputError(
                    f"an event at {time / 1000:g} s names a detector or TOF bin that its header does not "
                    "describe. Check the program that wrote it."
                )
        first, second = first + starts[one], second + starts[other]
        if timing.tof:  # some writers leave a pair unordered; from the other end the TOF bins are mirrored
            mirrored = timing.bins - 1 - tof_bin - round(2 * timing.offset / timing.tof.bin_width)
            tof_bin = np.where(first < second, mirrored.clip(0, timing.bins - 1), tof_bin)
        packed = np.empty(len(events), EVENT)
        packed["first"], packed["second"] = np.maximum(first, second), np.minimum(first, second)
        packed["tof_bin"], packed["time"], packed["is_prompt"] = tof_bin, time, is_prompt
        self._pending.append(packed)
        self._waiting += len(packed)


@dataclass(frozen=True, kw_only=True, eq=False)
class Petsird(CrystalListMode):
    """A PETSIRD file."""

    format = "PETSIRD"

    spool: Spool

    def read(self, chunk: Chunk) -> Batch:
        events = self.spool.read(chunk)
        return Batch(events, events["time"], events["is_prompt"])

    def recorded(self, frame: Frame | None) -> Frame:
        if frame and any(self.spool.cuts_a_block(time) for time in milliseconds(frame)):
            refuse_unless_forced(
                "%s: the frame from %g s starts or ends inside a time block, which counts where it starts, "
                "so its value would be wrong. Choose --frames at the blocks' borders.",
                self.files[0], frame.start,
            )  # fmt: skip
        return super().recorded(frame)


def is_petsird(path: Path) -> bool:
    start = b"".join(file_start(path, 32).split()).removeprefix(codecs.BOM_UTF8)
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
    listmode = Petsird(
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
    if spool.strays:  # without absolute efficiencies, the image has no unit that their loss would spoil
        (refuse_unless_forced if listmode.per_ml and spool.strays > 0.005 * spool.prompts else log.warning)(
            "%s: skipping %d events listed under no pair of its module types. Check the program that wrote it.",
            *(path, spool.strays),
        )
    return listmode


def _reader(path: Path, stack: ExitStack) -> Any:
    try:
        import petsird
    except ImportError as error:
        raise InputError(
            "reading PETSIRD needs its package. In mkrem's checkout, run: pip install '.[petsird]'"
        ) from error
    if file_start(path, 32).startswith(_BINARY_MARK):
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
        refuse_unless_forced(
            "%s gives a bed position, which is not applied: coordinates are the gantry's. Give images in those.",
            path,
        )
    if has_dead_time:
        refuse_unless_forced(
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
        refuse_unless_forced(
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


def read_crystals(scanner: Any) -> Crystals:
    """From PETSIRD's `ScannerInformation`."""
    kinds = scanner.scanner_geometry.replicated_modules
    windows = [max(len(each.edges) - 1, 1) for each in scanner.event_energy_bin_edges] or [1] * len(kinds)
    shapes = [
        (len(kind.transforms), len(kind.object.detecting_elements.transforms), count)
        for kind, count in zip(kinds, windows, strict=True)
    ]
    sizes = [math.prod(shape) for shape in shapes]
    if not sizes or min(sizes) == 0:
        raise InputError("its header describes no detectors. Check the program that wrote it.")
    require_at_most(len(kinds), MAX_MODULE_TYPES, "module types")
    require_at_most(sum(sizes), MAX_DETECTION_BINS, "detection bins")
    centres, crystal_widths = zip(*map(_geometry, kinds), strict=True)
    positions = np.concatenate(
        [np.repeat(each, count, axis=0) for each, count in zip(centres, windows, strict=True)]
    )
    if scanner.gantry_alignment is not None:
        positions = _transformed([scanner.gantry_alignment], positions)[0]
    positions *= TO_SCANNER_AXES
    if not np.abs(positions).max() < MAX_LENGTH or not 0 < min(crystal_widths) < MAX_LENGTH:
        raise InputError(
            "its crystals have no sensible size or position in mm. Check the program that wrote it."
        )
    types = np.repeat(np.arange(len(kinds)), sizes)
    main = int(np.argmax([np.ptp(positions[types == kind, :2], axis=0).sum() for kind in range(len(kinds))]))
    middle = (positions[:, 2].min() + positions[:, 2].max()) / 2
    centre = np.append(_axis(positions[types == main]), middle).round(3)
    widths = np.repeat([elements * count for _, elements, count in shapes], [shape[0] for shape in shapes])
    given = scanner.detection_efficiencies
    singles = given.detection_bin_efficiencies or [[]] * len(kinds)
    return Crystals(
        positions=(positions - centre).astype(np.float32),
        centre=centre,
        types=types,
        main_type=main,
        modules=np.repeat(np.arange(len(widths)), widths),
        places=np.concatenate([np.arange(width) for width in widths]),
        windows=np.array(windows),
        efficiencies=np.concatenate(
            [_factors(each, (size,)) for each, size in zip(singles, sizes, strict=True)]
        ),
        calibration=float(_factors([given.calibration_factor or 1.0], (1,))[0]),
        pair_factors=_pair_factors(given, [shape[0] for shape in shapes], widths),
        width=crystal_widths[main],
    )


def _geometry(kind: Any) -> tuple[Array, float]:
    """The centres of a module type's crystals, and a crystal's shortest edge."""
    elements = kind.object.detecting_elements
    corners = np.array([corner.c for corner in elements.object.shape.corners], float)
    in_module = _transformed(elements.transforms, corners.mean(axis=0)[None])[:, 0]
    edges = np.linalg.norm(corners - corners[0], axis=1)
    return _transformed(kind.transforms, in_module).reshape(-1, 3), float(
        edges[edges > 0].min(initial=math.inf)
    )


def _transformed(transforms: Any, points: Array) -> Array:
    matrices = np.array([each.matrix for each in transforms], float)
    return np.asarray(points @ matrices[:, :, :3].swapaxes(1, 2) + matrices[:, None, :, 3])


def _axis(points: Array) -> Array:
    """The x and y that crystals surround: the gantry's origin, unless their mean is more nearly their centre."""
    candidates = (np.zeros(2), points[:, :2].mean(axis=0))
    return min(candidates, key=lambda axis: round(np.hypot(*(points[:, :2] - axis).T).std(), 2))


def _factors(values: Any, shape: tuple[int, ...]) -> Array:
    """PETSIRD leaves out factors that are 1."""
    factors = np.array(values, np.float32) if len(values) else np.ones(shape, np.float32)
    if factors.shape != shape or not (np.isfinite(factors) & (factors >= 0)).all():
        raise InputError(
            f"its efficiencies must be {shape} finite values, none negative, but they have shape {factors.shape} "
            f"and run from {factors.min():g} to {factors.max():g}. Check the program that wrote it."
        )
    return factors


def _pair_factors(given: Any, module_counts: list[int], widths: Array) -> PairFactors | None:
    lookups, vectors = given.module_pair_sgidlut, given.module_pair_efficiencies_vectors
    if not any(len(lookup) for row in lookups for lookup in row):
        return None
    has_tables = any(len(table.values) for row in vectors for vector in row for table in vector)
    firsts = np.cumsum([0, *module_counts])
    starts, tables, size = np.full((len(widths), len(widths)), -1), [np.zeros(0, np.float32)], 0
    for one, other in zip(*np.tril_indices(len(module_counts)), strict=True):
        groups = np.zeros((module_counts[one], module_counts[other]), int)
        for module, row in enumerate(lookups[one][other]):
            groups[module, : len(row)] = row
        if one == other:
            groups[np.triu_indices(len(groups), 1)] = -1
        shape = (int(widths[firsts[one]]), int(widths[firsts[other]]))
        starts[firsts[one] : firsts[one + 1], firsts[other] : firsts[other + 1]] = np.where(
            groups < 0, -1, size + groups * math.prod(shape)
        )
        for group in range(groups.max() + 1 if has_tables else 0):
            vector = vectors[one][other]
            tables.append(_factors(vector[group].values if vector else [], shape).ravel())
            size += math.prod(shape)
    return PairFactors(starts, np.concatenate(tables), widths)


def read_timings(scanner: Any, types: int) -> tuple[PairTiming, ...]:
    """By `pair_number`."""
    pairs = [(one, other) for one in range(types) for other in range(one + 1)]
    if not scanner.tof_bin_edges:
        return (PairTiming(1),) * len(pairs)
    resolutions = scanner.tof_resolution or np.zeros((types, types))
    return tuple(_timing(scanner.tof_bin_edges[a][b].edges, resolutions[a][b]) for a, b in pairs)


def _timing(edges: Any, fwhm: float) -> PairTiming:
    widths = np.diff(np.asarray(edges, float))
    require_at_most(len(widths), 64 * MAX_TOF_BINS, "TOF bins")
    if len(widths) < 2:
        return PairTiming(1)
    width = float(widths.mean())
    if not (0 < fwhm < np.inf and 0 < width < np.inf and np.allclose(widths, width, rtol=1e-2)):
        log.warning("The TOF bins differ in width or have no resolution, so time of flight is not used.")
        return PairTiming(len(widths))
    tof = TimeOfFlight(bins=len(widths), bin_width=width, sigma=float(fwhm) / FWHM_PER_SIGMA)
    return PairTiming(len(widths), tof, float(edges[0] + edges[-1]) / 2)
