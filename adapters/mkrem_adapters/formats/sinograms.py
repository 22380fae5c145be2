"""Sinograms in any format: reading, checking, comparing and writing."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mkrem_adapters.data import PLANES_AT_ONCE
from mkrem_adapters.data import Acquisition as Acquisition
from mkrem_adapters.data import Sinogram as Sinogram
from mkrem_adapters.formats.interfile import check_data_replaceable, data_file_for, is_interfile
from mkrem_adapters.formats.raw import Kind, SinogramFile, holds, numpy_sinogram, read_raw
from mkrem_adapters.formats.raw.interfile import write_interfile_sinogram
from mkrem_adapters.formats.raw.numpy_sinogram import is_numpy
from mkrem_adapters.formats.scanners import describe_layout
from mkrem_adapters.refusals import blaming, refuse_unless_forced
from mkrem_plugin.arrays import Array
from mkrem_plugin.errors import InputError
from mkrem_plugin.geometry import SinogramLayout, layout_differences


def is_sinogram(path: str | Path) -> bool:
    return holds(Path(path), Kind.SINOGRAM)


@contextmanager
def _opened(path: str | Path) -> Iterator[SinogramFile]:
    with blaming(Path(path)):
        yield read_raw(Path(path), Kind.SINOGRAM)


def count_frames(path: Path) -> int:
    with _opened(path) as file:
        return file.frames


def read_layout(path: str | Path) -> SinogramLayout:
    """A sinogram's geometry from its header alone. The segments come by rising ring difference.

    Examples:
        >>> from mkrem_adapters import read_layout, write_sinogram
        >>> from mkrem_plugin import Scanner, SinogramLayout
        >>> scanner = Scanner(rings=2, detectors_per_ring=32, radius=100.0, ring_spacing=4.0)
        >>> layout = SinogramLayout.from_span(scanner, bins=9)
        >>> files = write_sinogram(np.ones(layout.shape), layout, "prompts.hs")
        >>> read_layout("prompts.hs").scanner.ring_spacing  # mm
        4.0
    """
    with _opened(path) as file:
        return file.layout()


def read_acquisition(path: str | Path) -> Acquisition:
    """The patient position, time frame and tracer from a sinogram's header alone."""
    with _opened(path) as file:
        return file.acquisition()


def read_sinogram(path: str | Path, *, frame: int | None = None) -> Sinogram:
    """Open a sinogram, whose values stay on disk. `frame` picks one of several time frames, from 1.

    Examples:
        >>> from mkrem_adapters import read_sinogram, write_sinogram
        >>> from mkrem_plugin import Scanner, SinogramLayout
        >>> scanner = Scanner(rings=2, detectors_per_ring=32, radius=100.0, ring_spacing=4.0)
        >>> layout = SinogramLayout.from_span(scanner, bins=9)
        >>> files = write_sinogram(np.ones(layout.shape), layout, "prompts.hs")
        >>> read_sinogram("prompts.hs").data.shape  # planes, views, bins
        (4, 16, 9)
    """
    with _opened(path) as file:
        if (frame is None and file.frames > 1) or not (frame is None or 1 <= frame <= file.frames):
            raise InputError(
                f"the file holds {file.frames} time frame(s). Choose one, from 1 to {file.frames}."
            )
        return file.read(frame or 1)


def check_values(sinogram: Sinogram, *, allow_negative: bool = False) -> float:
    """Refuse NaN, infinite and negative values, reading a few planes at a time. Returns the sum."""
    low, high, total = _statistics(sinogram.data)
    if not (math.isfinite(low) and math.isfinite(high)):
        raise InputError(
            f"{sinogram.files[0]}: it holds NaN or infinite values. "
            "Replace them, or check the header's number format and byte order."
        )
    if low < 0 and not allow_negative:
        raise InputError(
            f"{sinogram.files[0]}: it holds negative values, down to {low:.4g}. "
            "Give data from which nothing was subtracted, and randoms and scatter as the background."
        )
    return total


def require_same_scan(sinogram: Sinogram, reference: Sinogram, *, timing_optional: bool = False) -> None:
    """Refuse a sinogram whose bins are not those of `reference`. With `timing_optional` it may lack TOF."""
    wanted = reference.layout
    if timing_optional and sinogram.layout.tof is None:
        wanted = replace(wanted, tof=None)
    differences = layout_differences(sinogram.layout, wanted)
    positions = (sinogram.patient_position, reference.patient_position)
    beds = (sinogram.bed_position, reference.bed_position)
    message, files = (
        "%s and %s differ in %s: %s and %s. Give files of one scan.",
        (sinogram.files[0], reference.files[0]),
    )
    if all(positions) and positions[0] != positions[1]:
        refuse_unless_forced(message, *files, "the patient position", *positions)
    if beds[0] and beds[1] and math.dist(beds[0], beds[1]) > 0.5:
        refuse_unless_forced(message, *files, "the bed's position in mm", *beds)
    if differences:
        raise InputError(
            f"{sinogram.files[0]}: its layout differs from that of {reference.files[0]}: "
            f"{'; '.join(differences)}. Make both from the same template."
        )


def output_files(path: str | Path) -> tuple[Path, ...]:
    """The files that `write_sinogram` makes for this path. It is refused if one of them belongs to another."""
    path = Path(path)
    if is_numpy(path):
        numpy_sinogram.check_header_replaceable(path)
        return numpy_sinogram.numpy_files(path)
    if path.suffix.lower() != ".hs":
        raise InputError(f"{path}: a sinogram's name must end in .hs, .npy or .npz.")
    check_data_replaceable(path)
    return path, data_file_for(path)


def write_sinogram(
    data: Any,
    layout: SinogramLayout,
    path: str | Path,
    *,
    acquisition: Acquisition | None = None,
    like: str | Path | None = None,
) -> tuple[Path, ...]:
    """Write `.hs`, `.npy` or `.npz`, whole or not at all, and return the files made.

    `like` is a sinogram of the same layout. It gives the default `acquisition`, and an Interfile output
    keeps its storage order, so that the two data files line up bin for bin.

    Examples:
        >>> from mkrem_adapters import write_sinogram
        >>> from mkrem_plugin import Scanner, SinogramLayout
        >>> scanner = Scanner(rings=2, detectors_per_ring=32, radius=100.0, ring_spacing=4.0)
        >>> layout = SinogramLayout.from_span(scanner, bins=9)
        >>> files = write_sinogram(np.ones(layout.shape), layout, "prompts.hs")
        >>> sorted(path.name for path in files)
        ['prompts.hs', 'prompts.s']
    """
    path, files = Path(path), output_files(path)
    if tuple(data.shape) != layout.shape:
        raise InputError(f"{path}: the values have shape {tuple(data.shape)}, but the layout {layout.shape}.")
    if like is not None and (differences := layout_differences(layout, read_layout(like))):
        raise InputError(f"{path}: the layout differs from that of {like}: {'; '.join(differences)}.")
    if acquisition is None:
        acquisition = (
            Acquisition() if like is None else replace(read_acquisition(like), histogrammed=False, holds=None)
        )
    if is_numpy(path):
        numpy_sinogram.write_numpy_sinogram(data, layout, path, acquisition)
    else:
        template = None if like is None or not is_interfile(like) else Path(like)
        write_interfile_sinogram(data, layout, path, acquisition, template)
    return files


def describe_sinogram(path: str | Path) -> dict[str, Any]:
    """Facts fit for JSON, in mm and seconds. If only the header can be read, `problem` says why."""
    with _opened(path) as file:
        facts: dict[str, Any] = {"kind": "sinogram", "format": file.format, "frames": file.frames}
        facts |= describe_layout(file.layout()) | file.acquisition().describe()
    try:
        sinogram = read_sinogram(path, frame=1)
    except InputError as error:
        return facts | {"files": [str(path)], "problem": str(error)}
    facts["files"] = [str(file) for file in sinogram.files]
    for name, value in zip(("min", "max", "sum"), _statistics(sinogram.data), strict=True):
        facts[name] = value if math.isfinite(value) else None
    if facts["sum"] is None:
        facts["problem"] = f"{path}: it holds NaN or infinite values."
    if sinogram.delayeds is not None:
        total = _statistics(sinogram.delayeds)[2]
        facts["delayeds"] = total if math.isfinite(total) else None
    return facts


def _pieces(data: Any) -> Iterator[Array]:
    for tof_bin in np.ndindex(data.shape[:-3]):
        for first in range(0, data.shape[-3], PLANES_AT_ONCE):
            yield data[(*tof_bin, slice(first, first + PLANES_AT_ONCE))]


def _statistics(data: Any) -> tuple[float, float, float]:
    with np.errstate(invalid="ignore"):
        rows = np.array([(each.min(), each.max(), each.sum(dtype=float)) for each in _pieces(data)])
        return float(rows[:, 0].min()), float(rows[:, 1].max()), float(rows[:, 2].sum())
