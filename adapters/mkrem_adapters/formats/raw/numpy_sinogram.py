"""Sinograms as NumPy files: `.npz` with its header inside, or `.npy` with its header in a `.json` beside it."""

import json
import math
import os
import shutil
import tempfile
import weakref
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from mkrem_adapters.data import Acquisition, Block, Frame, MappedSinogram, Sinogram, parse_exam_fields
from mkrem_adapters.formats.output import staged
from mkrem_adapters.formats.scanners import require_within_limits
from mkrem_adapters.formats.tables import read_text
from mkrem_adapters.refusals import blaming, require_at_most
from mkrem_plugin.errors import InputError
from mkrem_plugin.geometry import Scanner, Segment, SinogramLayout, TimeOfFlight

FORMAT, VERSION = "mkrem-sinogram", 1
MAX_HEADER_BYTES = 2**22


def is_numpy(path: Path) -> bool:
    return path.suffix.lower() in (".npy", ".npz")


def numpy_files(path: Path) -> tuple[Path, ...]:
    return (path,) if path.suffix.lower() == ".npz" else (path, path.with_suffix(".json"))


def check_header_replaceable(path: Path) -> None:
    """Raise if the header of the output `path` would replace a file that is no sinogram's header."""
    beside = numpy_files(path)[-1]
    if beside == path or not os.path.lexists(beside):
        return
    with suppress(InputError, OSError, ValueError, AttributeError, RecursionError):
        if json.loads(read_text(beside, limit=MAX_HEADER_BYTES)).get("format") == FORMAT:
            return
    raise InputError(
        f"{path}: its header would replace {beside}, which is not a sinogram's. Choose another name."
    )


class NumpySinogram:
    """The `SinogramFile` of a `.npy` or `.npz`. Errors do not name the file."""

    format, frames = "NumPy", 1

    def __init__(self, path: Path) -> None:
        self._path = path
        with _reading():
            self._stored_layout, self._acquisition = _parse(json.loads(_header_text(path)))

    def layout(self) -> SinogramLayout:
        return _rising(self._stored_layout)

    def acquisition(self) -> Acquisition:
        return self._acquisition

    def read(self, frame: int) -> Sinogram:
        path = self._path
        with _reading():
            if path.suffix.lower() == ".npz":
                with zipfile.ZipFile(path) as archive:
                    data = _map_member(archive, path, self._stored_layout)
            else:
                with path.open("rb") as file:
                    data = _map(file, path, self._stored_layout, 0, path.stat().st_size)
        return Sinogram(layout=self.layout(), data=data, files=numpy_files(path), **vars(self._acquisition))


def _rising(layout: SinogramLayout) -> SinogramLayout:
    return replace(layout, segments=tuple(sorted(layout.segments)))


def _header_text(path: Path) -> Any:
    if path.suffix.lower() == ".npy":
        if not (beside := path.with_suffix(".json")).is_file():
            path.stat()
            raise InputError(
                f"its layout header {beside.name} is missing. Write both with mkrem_adapters.write_sinogram."
            )
        return read_text(beside, limit=MAX_HEADER_BYTES)
    with zipfile.ZipFile(path) as archive, _member(archive, "header") as file:
        shape, _, stored = _array_header(file)
        if stored.kind not in "US" or math.prod(shape) != 1:
            raise InputError("its 'header' must be one string of JSON. See the manual's page on raw data.")
        require_at_most(stored.itemsize, MAX_HEADER_BYTES, "bytes of header")
        return np.frombuffer(file.read(stored.itemsize), stored).item()


def write_numpy_sinogram(data: Any, layout: SinogramLayout, path: Path, acquisition: Acquisition) -> None:
    fields = {"format": FORMAT, "version": VERSION, "layout": asdict(layout), **acquisition.describe()}
    fields["bucket_singles"] = acquisition.bucket_singles
    header = json.dumps(fields, indent=1, default=lambda number: number.item())

    def write_data(file: IO[bytes]) -> None:
        shape = tuple(map(int, layout.shape))
        npy.write_array_header_1_0(file, {"descr": "<f4", "fortran_order": False, "shape": shape})
        for tof_bin in np.ndindex(layout.shape[:-3]):
            for planes in layout.segment_planes():
                file.write(np.asarray(data[(*tof_bin, planes)], "<f4").tobytes())

    with blaming(path), staged(path) as scratch:
        if path.suffix.lower() == ".npz":
            with zipfile.ZipFile(scratch, "w") as archive:
                with archive.open("header.npy", "w") as file:
                    npy.write_array(file, np.array(header))
                with archive.open("data.npy", "w", force_zip64=True) as file:
                    write_data(file)
        else:
            scratch.with_suffix(".json").write_text(header, encoding="utf-8")
            with scratch.open("wb") as plain_file:
                write_data(plain_file)


@contextmanager
def _reading() -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (KeyError, TypeError, AttributeError, OverflowError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise InputError(
            f"its layout header is not valid ({cause}). See the manual's page on raw data."
        ) from error
    except (ValueError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"the file or its layout header is damaged ({error}). Write it again.") from error


def _parse(fields: dict[str, Any]) -> tuple[SinogramLayout, Acquisition]:
    if (fields.get("format"), fields.get("version")) != (FORMAT, VERSION):
        raise InputError(
            f"its header has format {fields.get('format')!r}, version {fields.get('version')!r}, but this mkrem "
            f"reads {FORMAT!r}, version {VERSION}. Upgrade mkrem, or correct the header."
        )
    given, frame, bed = fields["layout"], fields.get("frame"), fields.get("bed_position")
    scanner = {**given["scanner"], "gaps": tuple(given["scanner"].get("gaps", ()))}
    parts = {
        "scanner": Scanner(**scanner),
        "segments": tuple(Segment(**each) for each in given["segments"]),
        "tof": TimeOfFlight(**given["tof"]) if given.get("tof") else None,
    }
    layout = SinogramLayout(**{**given, **parts})
    counts = [*layout.shape, layout.scanner.rings, layout.scanner.detectors_per_ring, *layout.scanner.gaps]
    counts += [count for each in layout.segments for count in vars(each).values()]
    if not all(type(count) is int for count in counts) or not isinstance(layout.scanner.name, str):
        raise TypeError("counts must be whole numbers, and the name a string")
    if len(set(layout.segments)) < len(layout.segments):
        raise TypeError("a segment is listed twice")
    positive: dict[str, Any] = {
        name: _positive(fields[name])
        for name in ("half_life", "branching_fraction", "calibration_factor", "energy_resolution")
        if fields.get(name) is not None
    }
    acquisition = Acquisition(
        patient_position=(fields.get("patient_position") or "").strip().upper() or None,
        frame=Frame(_finite(frame["start"]), _positive(frame["duration"])) if frame else None,
        bed_position=(_finite(bed[0]), _finite([*bed, 0][1])) if bed else None,
        histogrammed=fields.get("histogrammed") is True,
        energy_window=_numbers(fields.get("energy_window"), 2),
        bucket_singles=_numbers(fields.get("bucket_singles")),
        gantry_offset=_numbers(fields.get("gantry_offset"), 3),
        holds=None if fields.get("holds") is None else tuple(map(str, fields["holds"])),
        **parse_exam_fields(fields),
        **positive,
    )
    return require_within_limits(layout), acquisition


def _numbers(values: Any, count: int | None = None) -> Any:
    if values and len(values) != (count or len(values)):
        raise TypeError(f"{count} numbers are needed, not {len(values)}")
    return tuple(map(_finite, values)) if values else None


def _finite(value: Any) -> float:
    if not math.isfinite(value):
        raise TypeError(f"{value} is not finite")
    return float(value)


def _positive(value: Any) -> float:
    if _finite(value) <= 0:
        raise TypeError(f"{value} is not positive")
    return float(value)


def _member(archive: zipfile.ZipFile, name: str) -> IO[bytes]:
    if f"{name}.npy" not in archive.namelist():
        raise InputError(
            f"it holds no array '{name}'. A sinogram needs 'data' and 'header': "
            "write it with mkrem_adapters.write_sinogram."
        )
    return archive.open(f"{name}.npy")


def _array_header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    read = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    return read(file)


def _map_member(archive: zipfile.ZipFile, path: Path, layout: SinogramLayout) -> MappedSinogram:
    with _member(archive, "data") as member:
        entry = archive.getinfo("data.npy")
        if entry.compress_type == zipfile.ZIP_STORED:
            # The member follows a header of 30 bytes, which ends with the lengths of two more fields.
            lengths = np.fromfile(path, "<u2", 2, offset=entry.header_offset + 26).tolist()
            return _map(member, path, layout, entry.header_offset + 30 + sum(lengths), entry.file_size)
        data = _map(member, path, layout, 0, entry.file_size)
        room = shutil.disk_usage(tempfile.gettempdir()).free
        if entry.file_size > min(room, 16 * data.size + 2**16):
            raise InputError(f"its {entry.file_size:,} bytes are too many to unpack. Save it uncompressed.")
        folder = Path(tempfile.mkdtemp(prefix="mkrem-"))
        data = replace(data, path=folder / "data.npy")
        weakref.finalize(data, shutil.rmtree, folder, ignore_errors=True)
        archive.extract(entry, folder)
        return data


def _map(file: IO[bytes], path: Path, layout: SinogramLayout, start: int, length: int) -> MappedSinogram:
    shape, fortran_order, stored = _array_header(file)
    if stored.kind not in "fiub":
        raise InputError(f"it holds {stored} values, but real numbers are needed. Pickles are never loaded.")
    if shape != layout.shape:
        raise InputError(
            f"it has shape {shape}, but its header describes {layout.shape}. Correct one of them."
        )
    if length < file.tell() + math.prod(shape) * stored.itemsize:
        raise InputError(f"the file is too short for its shape {shape}. Copy it again.")
    sizes = (1, *shape)[-4:]
    faster = (sizes[:n] if fortran_order else sizes[n + 1 :] for n in range(4))
    strides = tuple(stored.itemsize * math.prod(each) for each in faster)
    rising = _rising(layout)
    places = dict(zip(rising.segments, rising.segment_planes(), strict=True))
    start += file.tell()
    blocks = [
        Block(tof_bin, places[segment], start + tof_bin * strides[0] + planes.start * strides[1], strides[1:])
        for tof_bin in range(sizes[0])
        for segment, planes in zip(layout.segments, layout.segment_planes(), strict=True)
    ]
    return MappedSinogram(path.absolute(), shape, stored, blocks)
