"""PETSIRD list mode, binary or NDJSON, through the `petsird` package.

That package makes a Python object of every event, so the file is read only once. Its coincidences are kept in a
temporary file, from which time frames are quick to take.
"""

import codecs
import logging
import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cached_property
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from mkrem_adapters.formats.doubts import doubt
from mkrem_adapters.formats.limits import require_at_most
from mkrem_adapters.formats.listmode import base, cylinder
from mkrem_adapters.formats.listmode.base import Batch, Chunk, ListMode, frame_of, milliseconds
from mkrem_adapters.formats.listmode.crystals import Crystals, read_crystals
from mkrem_adapters.formats.listmode.petsird_exam import read_energies, read_exam
from mkrem_adapters.formats.listmode.rebinning import require_coarser
from mkrem_adapters.formats.listmode.spool import Spool
from mkrem_adapters.formats.listmode.timing import PairTiming, pair_number, read_timings
from mkrem_adapters.formats.scan import blaming
from mkrem_adapters.formats.volume import Frame
from mkrem_plugin.arrays import Array
from mkrem_plugin.errors import InputError
from mkrem_plugin.geometry import SinogramLayout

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
        return cylinder.fit_cylinder(self.crystals, self.scanner_name, tof if is_timed else None)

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
        binned, positions = cylinder.line_binning(layout), self.crystals.positions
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
        require_at_most(path.stat().st_size, base.MAX_LISTMODE_BYTES, "bytes of list mode")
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
        losses=tuple(base.pauses(*spool.between_blocks())),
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
