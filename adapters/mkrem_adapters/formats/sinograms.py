"""Sinograms in any format: reading, checking, comparing and writing."""

import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mkrem_adapters.data import PLANES_AT_ONCE, Acquisition, Sinogram
from mkrem_adapters.formats import interfile
from mkrem_adapters.formats.interfile import kind_of
from mkrem_adapters.formats.raw import containers, numpy_sinogram
from mkrem_adapters.formats.raw.containers import acquisition_of, find_container, open_header
from mkrem_adapters.formats.raw.interfile import (
    read_arrangement,
    read_interfile_sinogram,
    write_interfile_sinogram,
)
from mkrem_adapters.refusals import blaming, doubt
from mkrem_plugin.arrays import Array
from mkrem_plugin.errors import InputError
from mkrem_plugin.geometry import SinogramLayout, layout_differences

__all__ = [
    "Acquisition",
    "Sinogram",
    "check_values",
    "count_frames",
    "describe_layout",
    "describe_sinogram",
    "is_sinogram",
    "output_files",
    "read_acquisition",
    "read_layout",
    "read_sinogram",
    "require_same_scan",
    "write_sinogram",
]


def is_sinogram(path: str | Path) -> bool:
    """Whether the file is a NumPy file, or an Interfile header of projections, or a container of one."""
    has_header = interfile.is_interfile(path) or find_container(Path(path))
    return _is_numpy(path) or bool(has_header and kind_of(open_header(Path(path))) == "sinogram")


def count_frames(path: Path) -> int:
    with blaming(path):
        return 1 if _is_numpy(path) else interfile.count_frames(open_header(path))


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
    path = Path(path)
    if _is_numpy(path):
        layout = numpy_sinogram.read_numpy_header(path)[0]
        return replace(layout, segments=tuple(sorted(layout.segments)))
    with blaming(path):
        return read_arrangement(open_header(path)).layout


def read_acquisition(path: str | Path) -> Acquisition:
    """The patient position, time frame and tracer from a sinogram's header alone."""
    path = Path(path)
    if _is_numpy(path):
        return numpy_sinogram.read_numpy_header(path)[1]
    with blaming(path):
        return acquisition_of(open_header(path))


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
    if not _is_numpy(path):
        header = open_header(Path(path))
        sinogram = read_interfile_sinogram(path, frame=frame, header=header)
        return replace(sinogram, **containers.added_facts(header, sinogram))
    if frame not in (None, 1):
        raise InputError(f"{path}: the file holds one time frame, so there is no frame {frame}.")
    return numpy_sinogram.read_numpy_sinogram(Path(path))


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
    if all(positions) and positions[0] != positions[1]:
        doubt("%s has the patient position %s, but %s has %s. Give files of one scan.", sinogram.files[0], positions[0],
                    reference.files[0], positions[1])  # fmt: skip
    beds = (sinogram.bed_position, reference.bed_position)
    if beds[0] and beds[1] and math.dist(beds[0], beds[1]) > 0.5:
        doubt("%s has the bed at %s mm, but %s has it at %s mm. Give files of one scan.", sinogram.files[0], beds[0],
                    reference.files[0], beds[1])  # fmt: skip
    if differences:
        raise InputError(
            f"{sinogram.files[0]}: its layout differs from that of {reference.files[0]}: "
            f"{'; '.join(differences)}. Make both from the same template."
        )


def output_files(path: str | Path) -> tuple[Path, ...]:
    """The files that `write_sinogram` makes for this path. It is refused if one of them belongs to another."""
    path = Path(path)
    if _is_numpy(path):
        numpy_sinogram.check_header_replaceable(path)
        return numpy_sinogram.numpy_files(path)
    if path.suffix.lower() != ".hs":
        raise InputError(f"{path}: a sinogram's name must end in .hs, .npy or .npz.")
    interfile.check_data_replaceable(path)
    return path, interfile.data_file_for(path)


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
    if _is_numpy(path):
        numpy_sinogram.write_numpy_sinogram(data, layout, path, acquisition)
    else:
        template = None if like is None or not interfile.is_interfile(like) else Path(like)
        write_interfile_sinogram(data, layout, path, acquisition, template)
    return files


def describe_layout(layout: SinogramLayout) -> dict[str, Any]:
    scanner, tof = layout.scanner, layout.tof
    central = min(layout.segments, key=lambda segment: abs(segment.mean_ring_difference))
    return {
        "scanner": scanner.name or None,
        "rings": scanner.rings,
        "detectors_per_ring": scanner.detectors_per_ring,
        "radius": scanner.radius,
        "ring_spacing": scanner.ring_spacing,
        "view_offset_degrees": round(math.degrees(scanner.view_offset), 9),
        "shape": list(layout.shape),
        "segments": len(layout.segments),
        "span": central.max_ring_difference - central.min_ring_difference + 1,
        "max_ring_difference": max(segment.max_ring_difference for segment in layout.segments),
        "planes": layout.planes,
        "views": layout.views,
        "bins": layout.bins,
        "arc_bin_size": layout.arc_bin_size,
        "time_of_flight": tof and dict(vars(tof)),
    }


def describe_sinogram(path: str | Path) -> dict[str, Any]:
    """Facts fit for JSON, in mm and seconds. If only the header can be read, `problem` says why."""
    path = Path(path)
    facts: dict[str, Any] = {"kind": "sinogram", "format": "NumPy", "frames": 1}
    facts |= describe_layout(read_layout(path)) | read_acquisition(path).describe()
    if not _is_numpy(path):
        with blaming(path):
            header = open_header(path)
            facts["format"] = f"Interfile ({'Siemens' if header.is_siemens else 'STIR'})"
            facts["frames"] = interfile.count_frames(header)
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


def _is_numpy(path: str | Path) -> bool:
    return Path(path).suffix.lower() in numpy_sinogram.SUFFIXES


def _pieces(data: Any) -> Iterator[Array]:
    for timing_bin in np.ndindex(data.shape[:-3]):
        for first in range(0, data.shape[-3], PLANES_AT_ONCE):
            yield data[(*timing_bin, slice(first, first + PLANES_AT_ONCE))]


def _statistics(data: Any) -> tuple[float, float, float]:
    with np.errstate(invalid="ignore"):
        rows = np.array([(each.min(), each.max(), each.sum(dtype=float)) for each in _pieces(data)])
        return float(rows[:, 0].min()), float(rows[:, 1].max()), float(rows[:, 2].sum())
