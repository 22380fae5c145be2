"""List-mode files are known by their content.

Sinograms from list mode, one time frame at a time.
"""

import logging
import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mkrem_adapters.data import Frame
from mkrem_adapters.formats import interfile
from mkrem_adapters.formats.interfile.header import kind_of
from mkrem_adapters.formats.listmode.base import ListMode
from mkrem_adapters.formats.listmode.petlink import open_petlink
from mkrem_adapters.formats.listmode.petsird import Petsird, is_petsird, open_petsird
from mkrem_adapters.formats.raw.containers import find_container, open_header
from mkrem_adapters.formats.raw.scan import Sinogram, blaming, refuse_unsupported
from mkrem_plugin.arrays import Array
from mkrem_plugin.errors import InputError
from mkrem_plugin.geometry import SinogramLayout

_PETLINK_SUFFIXES = (".l", ".lm", ".lst", ".bf")
_MOST_NEIGHBOURS = 1000


def is_listmode(path: str | Path) -> bool:
    """Whether the file is PETSIRD, or the header, the data or the container of PETLINK."""
    path = Path(path)
    if interfile.is_interfile(path) or find_container(path):
        return kind_of(open_header(path)) == "listmode"
    return is_petsird(path) or path.suffix.lower() in (*_PETLINK_SUFFIXES, ".petsird")


def open_listmode(path: str | Path) -> ListMode:
    """Open PETSIRD, or PETLINK by its header, data file or container. The file is read through once.

    Examples:
        >>> from mkrem_adapters.formats.listmode import open_listmode
        >>> listmode = open_listmode("scan.l.hdr")
    """
    path = Path(path)
    if is_petsird(path):
        return open_petsird(path)
    with blaming(path):
        if not (interfile.is_interfile(path) or find_container(path)):
            return open_petlink(_header_beside(path))
        if (kind := kind_of(open_header(path))) != "listmode":
            raise InputError(f"this header describes {kind} data, but list mode is needed here.")
    return open_petlink(path)


def describe_listmode(path: str | Path) -> dict[str, Any]:
    """Facts fit for JSON, in mm and seconds."""
    listmode = open_listmode(path)
    return {
        "kind": "listmode",
        "format": listmode.format,
        "files": [str(file) for file in listmode.files],
        "prompts": listmode.prompts,
        "delayeds": listmode.delayeds,
        **listmode.describe_scanner(),
        **listmode.describe(),
    }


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
    try:
        _, named = interfile.interfile_files(header)
        return named.samefile(data) and interfile.interfile_kind(header) == "listmode"
    except InputError:
        return False


log = logging.getLogger(__name__)

MAX_HISTOGRAM_BINS = 2**30  # 4 GiB
_COMFORTABLE_BINS = 2**27
_VENDOR_SPAN = 11


def histogram_layout(listmode: ListMode, *, span: int | None = None, timing: bool = True) -> SinogramLayout:
    """The sinogram of the file's scanner at this axial compression, with its timing bins if `timing`.

    The default span is the file's own, or 11 if that is 1 and the sinogram would be over 512 MiB.

    Examples:
        >>> from mkrem_adapters.formats.listmode import histogram_layout, open_listmode
        >>> histogram_layout(open_listmode("scan.l.hdr"), span=1).scanner.rings
        64
    """
    with blaming(listmode.files[0]):
        layout = listmode.layout if timing else replace(listmode.layout, tof=None)
        largest = layout.segments[-1].max_ring_difference
        is_uncompressed = len(layout.segments) == 2 * largest + 1
        if span is None and is_uncompressed and math.prod(layout.shape) > _COMFORTABLE_BINS:
            span = min(_VENDOR_SPAN, 2 * largest + 1)
        if span is not None:
            spanned = SinogramLayout.from_span(
                layout.scanner, bins=layout.bins, span=span, max_ring_difference=largest
            )
            layout = replace(layout, segments=spanned.segments)
        listmode.binning(layout)  # to refuse it before any long work
        return layout


def histogram(
    listmode: ListMode, layout: SinogramLayout, frame: Frame | None = None, *, delayeds: bool = True
) -> Sinogram:
    """The prompts of `frame`, or of the whole file, and its `delayeds`, which get no timing bins.

    Each bin holds the number of its events.

    Examples:
        >>> from mkrem_adapters import Frame
        >>> from mkrem_adapters.formats.listmode import histogram, histogram_layout, open_listmode
        >>> listmode = open_listmode("scan.l.hdr")
        >>> layout = histogram_layout(listmode)
        >>> histogram(listmode, layout, Frame(start=0, duration=1)).data.shape == layout.shape
        True
    """
    untimed = replace(layout, tof=None)
    with blaming(listmode.files[0]):
        bin_prompts, bin_delayeds = listmode.binning(layout), listmode.binning(untimed)
        prompt_counts = _zeros(layout)
        delayed_counts = _zeros(untimed) if delayeds else None
    total = outside = 0
    for prompt_events, delayed_events in listmode.events(frame):
        total += len(prompt_events)
        outside += _add(prompt_counts, bin_prompts(prompt_events))
        if delayed_counts is not None:
            _add(delayed_counts, bin_delayeds(delayed_events))
    if outside:
        log.warning("%s: %d of %d prompts fall outside the sinogram.", listmode.files[0], outside, total)
    own: dict[str, Any] = {"frame": listmode.recorded(frame), "bucket_singles": listmode.singles_in(frame)}
    return Sinogram(
        **vars(listmode.acquisition()) | own,
        layout=layout,
        data=prompt_counts,
        delayeds=delayed_counts,
        files=listmode.files,
    )


def delayeds_histogram(listmode: ListMode, layout: SinogramLayout, frame: Frame | None = None) -> Array:
    """The delayeds of `frame` alone, as `[plane, view, bin]`."""
    untimed = replace(layout, tof=None)
    with blaming(listmode.files[0]):
        binning, counts = listmode.binning(untimed), _zeros(untimed)
    for _, events in listmode.events(frame):
        _add(counts, binning(events))
    return counts


def efficiency_sinogram(listmode: ListMode, layout: SinogramLayout) -> Array | None:
    """The normalisation `[plane, view, bin]` of a histogram, if the file holds its scanner's efficiencies."""
    if not isinstance(listmode, Petsird):
        return None
    untimed = replace(layout, tof=None)
    with blaming(listmode.files[0]):
        bin_lines, factors = listmode.line_binning(untimed), _zeros(untimed)
        for first, second, efficiency in listmode.crystals.lines():
            _add(factors, bin_lines(first, second), efficiency)
    return factors


def _zeros(layout: SinogramLayout) -> Array:
    size = math.prod(layout.shape)
    remedy = "Use a larger span, or leave out time of flight."
    if size > MAX_HISTOGRAM_BINS:
        raise InputError(
            f"a histogram of {size:,} bins is over the limit of {MAX_HISTOGRAM_BINS:,}. {remedy}"
        )
    try:
        return np.zeros(layout.shape, np.float32)
    except MemoryError as error:
        raise InputError(f"a histogram of {size:,} bins does not fit in memory. {remedy}") from error


def _add(sinogram: Array, bins: Array, weights: Array | None = None) -> int:
    """Returns how many lay outside."""
    inside = bins >= 0
    np.add.at(sinogram.reshape(-1), bins[inside], np.float32(1) if weights is None else weights[inside])
    return len(bins) - int(np.count_nonzero(inside))
