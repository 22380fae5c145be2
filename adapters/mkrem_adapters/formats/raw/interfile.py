"""Interfile sinograms, read in the dialects of STIR and Siemens, and written in STIR's.

STIR's header describes the scanner. Siemens' gives it by its model number, and describes in the same way the sinogram
that a list-mode file's addresses or a normalisation's factors count through.
"""

import logging
import math
import re
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from mkrem_adapters.data import Acquisition, Block, MappedSinogram, Sinogram
from mkrem_adapters.formats.interfile import (
    Header,
    acquisition_lines,
    count_frames,
    data_file_for,
    kind_of,
    locate_data_sets,
    plain,
    scale_factors,
    storage_lines,
    stored_type,
    write_header,
)
from mkrem_adapters.formats.output import staged
from mkrem_adapters.formats.raw.containers import acquisition_of, open_header
from mkrem_adapters.formats.scanners import Model, find_model, require_within_limits
from mkrem_adapters.refusals import blaming
from mkrem_plugin.errors import InputError
from mkrem_plugin.geometry import (
    FWHM_PER_SIGMA,
    MM_PER_PICOSECOND,
    Scanner,
    Segment,
    SinogramLayout,
    TimeOfFlight,
)

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Arrangement:
    """The order of a sinogram's bins in its file.

    `tof_bins` and `segments` are the layout's indices in that order, slowest first. Within a segment the views
    are slower than the planes if `by_view`, and else faster.
    """

    layout: SinogramLayout
    tof_bins: tuple[int, ...]
    segments: tuple[int, ...]
    by_view: bool

    @classmethod
    def rising(cls, layout: SinogramLayout) -> "Arrangement":
        """What STIR writes by default."""
        tof_bins = layout.tof.bins if layout.tof else 1
        return cls(layout, tuple(range(tof_bins)), tuple(range(len(layout.segments))), by_view=True)

    def stored_planes(self) -> list[int]:
        """The layout's planes in the file's order."""
        planes, by_segment = range(self.layout.planes), self.layout.segment_planes()
        return [plane for segment in self.segments for plane in planes[by_segment[segment]]]

    def blocks(self, offset: int, item_size: int) -> list[Block]:
        row, views = self.layout.bins * item_size, self.layout.views
        segment_planes = self.layout.segment_planes()
        blocks = []
        for tof_bin in self.tof_bins:
            for segment in self.segments:
                planes = self.layout.segments[segment].planes
                strides = (row, planes * row) if self.by_view else (views * row, row)
                blocks.append(Block(tof_bin, segment_planes[segment], offset, (*strides, item_size)))
                offset += planes * views * row
        return blocks


def outwards(count: int, first_step: int) -> tuple[int, ...]:
    """An odd count of indices from the middle one, to alternate sides: Siemens' order."""
    return tuple(
        count // 2 + (place + 1) // 2 * first_step * (1 if place % 2 else -1) for place in range(count)
    )


_GEOMETRY = "Scanner geometry (BlocksOnCylindrical/Cylindrical/Generic)"
_RING_DIFFERENCES = ("minimum ring difference per segment", "maximum ring difference per segment")


def read_stir_arrangement(header: Header) -> Arrangement:
    dimensions = header.integer("number of dimensions")
    if dimensions not in (4, 5):
        raise header.bad("number of dimensions", 1, "4, or 5 with time of flight")
    by_view = header.word("matrix axis label", 3) == "view"
    for axis, label in enumerate(_labels(by_view)[:dimensions], 1):
        if header.word("matrix axis label", axis) != label.replace(" ", ""):
            raise header.bad("matrix axis label", axis, f"'{label}': other storage orders are not supported")
    model = find_model(header.value("originating system")) or find_model(header.value("Scanner type"))
    stored = _segments(header, plane_axis=2 if by_view else 3)
    segments = sorted(stored)
    tof_bins = header.integer("matrix size", 5) if dimensions == 5 else 1
    layout = SinogramLayout(
        scanner=_scanner(header, model),
        segments=tuple(segments),
        views=header.integer("matrix size", 3 if by_view else 2),
        bins=header.integer("matrix size", 1),
        arc_bin_size=_arc_bin_size(header, model),
        tof=_time_of_flight(header, model, tof_bins) if tof_bins > 1 else None,
    )
    require_within_limits(layout)
    order = [number + tof_bins // 2 for number in header.integers("TOF bin order")]
    if order and sorted(order) != list(range(tof_bins)):
        raise header.bad("TOF bin order", 1, f"a list of all {tof_bins} bins from {-(tof_bins // 2)} up")
    return Arrangement(layout, tuple(order or range(tof_bins)), tuple(map(segments.index, stored)), by_view)


def _labels(by_view: bool) -> list[str]:
    middle = ["axial coordinate", "view"] if by_view else ["view", "axial coordinate"]
    return ["tangential coordinate", *middle, "segment", "timing positions"]


def _segments(header: Header, plane_axis: int) -> list[Segment]:
    count = header.integer("matrix size", 4)
    keys = [*((key, 1) for key in _RING_DIFFERENCES), ("matrix size", plane_axis)]
    columns = [header.integers(*key) for key in keys]
    for key, column in zip(keys, columns, strict=True):
        if len(column) != count:
            raise header.bad(*key, f"a list of {count}, one for each segment")
    segments = [Segment(*row) for row in zip(*columns, strict=True)]
    if any(low.max_ring_difference >= high.min_ring_difference for low, high in pairwise(sorted(segments))):
        raise InputError("the segments' ring differences overlap. Correct the header.")
    return segments


def _length(header: Header, key: str, known: float | None) -> float:
    """In mm, from a key in cm or else from the scanner's model."""
    value = header.number(key)
    if value is not None and value >= 0:
        return round(10 * value, 9)
    if known is None:
        raise header.bad(key, 1, "given, since 'originating system' names no scanner that mkrem knows")
    return known


def _scanner(header: Header, model: Model | None) -> Scanner:
    if header.word(_GEOMETRY) not in ("", "cylindrical") or header.text("Name of crystal map"):
        raise InputError(
            f"the scanner geometry '{header.value(_GEOMETRY) or 'crystal map'}' is not supported for sinograms. "
            "Make the sinogram with the geometry 'Cylindrical', or reconstruct from PETSIRD list mode."
        )
    rings = header.integer("number of rings", default=model.rings if model else None)
    detectors = header.integer(
        "number of detectors per ring", default=model.detectors_per_ring if model else None
    )
    diameter = _length(header, "inner ring diameter (cm)", 2 * model.inner_radius if model else None)
    depth = _length(header, "average depth of interaction (cm)", model.interaction_depth if model else 0.0)
    return Scanner(
        rings=rings,
        detectors_per_ring=detectors,
        radius=diameter / 2 + depth,
        ring_spacing=_length(header, "distance between rings (cm)", model.ring_spacing if model else None),
        # As in STIR, a header without this key means 0, whatever the model's own offset.
        view_offset=math.radians(header.number("view offset (degrees)") or 0.0),
        name=model.names[0] if model else header.value("originating system"),
        gaps=model.gaps if model and detectors == model.detectors_per_ring else (),
    )


def _arc_bin_size(header: Header, model: Model | None) -> float | None:
    corrections = header.word("applied corrections").strip("{}")
    if not corrections:
        log.warning(
            "%s states no 'applied corrections': taking it as arc-corrected, as STIR does.", header.path
        )
    elif not is_arc_corrected(header):
        return None
    effective = "effective central bin size (cm)"
    key = effective if header.positive(effective) else "default bin size (cm)"
    return _length(header, key, model.arc_bin_size if model else None)


def is_arc_corrected(header: Header) -> bool:
    return "arccorrect" in header.word("applied corrections").replace("-", "")


def _time_of_flight(header: Header, model: Model | None, bins: int) -> TimeOfFlight:
    def stated(key: str, older_key: str, known: float | None) -> float:
        value = header.positive(key) or header.positive(older_key) or known
        if value is None:
            raise header.bad(key, 1, "a positive number in a sinogram with timing positions")
        return value

    known = model.timing if model and model.timing else (None, None, None)
    mashing = header.integer("TOF mashing factor", default=1)
    unmashed = stated(
        "Maximum number of (unmashed) TOF time bins", "Number of TOF time bins", known[0] or bins * mashing
    )
    if unmashed != bins * mashing:
        raise InputError(
            f"{bins} timing positions with a 'TOF mashing factor' of {mashing} do not make up the scanner's "
            f"{unmashed:g} TOF bins. Correct the header."
        )
    width = stated("Size of unmashed TOF time bins (ps)", "Size of timing bin (ps)", known[1])
    resolution = stated("TOF timing resolution (ps)", "timing resolution (ps)", known[2])
    return timing_in_mm(bins, width * mashing, resolution)


def timing_in_mm(bins: int, width: float, resolution: float) -> TimeOfFlight:
    """From a bin's width and the resolution's FWHM in ps."""
    sigma = resolution * MM_PER_PICOSECOND / FWHM_PER_SIGMA
    return TimeOfFlight(bins=bins, bin_width=width * MM_PER_PICOSECOND, sigma=sigma)


def geometry_lines(arrangement: Arrangement) -> list[str]:
    layout = arrangement.layout
    segments = [layout.segments[index] for index in arrangement.segments]
    planes = _listed([each.planes for each in segments])
    middle = [planes, layout.views] if arrangement.by_view else [layout.views, planes]
    sizes = [layout.bins, *middle, len(segments), *([layout.tof.bins] if layout.tof else [])]
    lines = [
        "!imaging modality := PT",
        f"originating system := {layout.scanner.name or 'Userdefined'}",
        "!version of keys := STIR6.0",
        "!type of data := PET",
        "!PET data type := Emission",
        f"applied corrections := {{{'arc correction' if layout.arc_bin_size else 'None'}}}",
        f"number of dimensions := {len(sizes)}",
    ]
    for axis, (label, size) in enumerate(zip(_labels(arrangement.by_view), sizes, strict=False), 1):
        lines += [f"matrix axis label [{axis}] := {label}", f"!matrix size [{axis}] := {size}"]
    if layout.tof:
        order = [index - layout.tof.bins // 2 for index in arrangement.tof_bins]
        lines += ["TOF mashing factor := 1", f"TOF bin order := {_listed(order)}"]
    lines += [
        f"{_RING_DIFFERENCES[0]} := {_listed([each.min_ring_difference for each in segments])}",
        f"{_RING_DIFFERENCES[1]} := {_listed([each.max_ring_difference for each in segments])}",
        "Scanner parameters :=",
        *(f"  {key} := {value:.12g}" for key, value in _scanner_numbers(layout).items()),
        "End scanner parameters :=",
    ]
    if layout.arc_bin_size:
        lines.append(f"effective central bin size (cm) := {layout.arc_bin_size / 10:.12g}")
    return lines


def _scanner_numbers(layout: SinogramLayout) -> dict[str, float]:
    scanner, model = layout.scanner, find_model(layout.scanner.name)
    depth = model.interaction_depth if model and model.interaction_depth < scanner.radius else 0.0
    numbers = {
        "Number of rings": scanner.rings,
        "Number of detectors per ring": scanner.detectors_per_ring,
        "Inner ring diameter (cm)": (scanner.radius - depth) / 5,
        "Average depth of interaction (cm)": depth / 10,
        "Distance between rings (cm)": scanner.ring_spacing / 10,
        "View offset (degrees)": math.degrees(scanner.view_offset),
    }
    if model is None:
        numbers["Default bin size (cm)"] = layout.central_bin_width / 10
        numbers["Maximum number of non-arc-corrected bins"] = layout.bins
        numbers["Default number of arc-corrected bins"] = layout.bins
    if layout.tof:
        numbers["Maximum number of (unmashed) TOF time bins"] = layout.tof.bins
        numbers["Size of unmashed TOF time bins (ps)"] = layout.tof.bin_width / MM_PER_PICOSECOND
        numbers["TOF timing resolution (ps)"] = layout.tof.sigma * FWHM_PER_SIGMA / MM_PER_PICOSECOND
    return numbers


def _listed(numbers: list[int]) -> str:
    return "{" + ",".join(map(str, numbers)) + "}"


_LABELS = (
    ("bin", "x", "sinogram projections"),
    ("projection", "sinogram views"),
    ("plane", "number of sinograms"),
    ("TOF bin",),
)


def read_siemens_arrangement(header: Header) -> Arrangement:
    if header.text("number of normalization components"):
        raise InputError(
            "it holds Siemens' normalisation components, which are no sinogram. Give it as --norm."
        )
    dimensions = header.integer("number of dimensions")
    if dimensions not in (3, 4):
        raise header.bad("number of dimensions", 1, "3, or 4 with time of flight")
    for axis, labels in enumerate(_LABELS[:dimensions], 1):
        if header.word("matrix axis label", axis) not in (label.replace(" ", "").lower() for label in labels):
            raise header.bad("matrix axis label", axis, f"'{labels[0]}': other orders are not supported")
    model = _model(header)
    layout = _read_span(header, bins=header.integer("matrix size", 1), views=header.integer("matrix size", 2))
    if is_arc_corrected(header):
        layout = replace(
            layout, arc_bin_size=header.positive("scale factor (mm/pixel)") or model.arc_bin_size
        )
    tof_bins = header.integer("number of TOF time bins", default=1)
    if dimensions == 4:
        tof_bins = header.integer("matrix size", 4)
    arrangement = _arrangement(layout, model, tof_bins)
    planes = [layout.segments[index].planes for index in arrangement.segments]
    if header.integers("segment table") not in ([], planes):
        raise header.bad("segment table", 1, "the one that follows from the span and maximum ring difference")
    if header.integer("matrix size", 3) not in (layout.planes, layout.planes * tof_bins):
        raise header.bad("matrix size", 3, f"{layout.planes}, the planes of this span and ring difference")
    return arrangement


def read_listmode_arrangement(header: Header) -> Arrangement:
    """The sinogram that a PETLINK file's addresses count through. Its segment table may be stale, so it is not read."""
    bits = header.integer("LM event and tag words format (bits)", default=32)
    if bits != 32:
        raise InputError(
            f"{bits}-bit PETLINK is not supported, only 32-bit. Convert it with the vendor's e7 tools, or to PETSIRD."
        )
    if header.word("compression") == "on":
        raise InputError(
            "Siemens' compression is not supported. Uncompress the file with the vendor's e7 tools."
        )
    if header.word("horizontal bed translation") == "continuous":
        raise InputError("continuous bed motion is not supported. Use a scan with the bed at rest.")
    bins, views = header.integer("number of projections"), header.integer("number of views")
    tof_bins = header.integer("number of TOF time bins", default=1)
    return _arrangement(_read_span(header, bins=bins, views=views), _model(header), tof_bins)


def read_norm_arrangement(header: Header, *, bins: int) -> Arrangement:
    """The sinogram whose planes a normalisation's axial factors count through."""
    model = _model(header)
    return _arrangement(_read_span(header, bins=bins, views=model.detectors_per_ring // 2), model, 1)


def _arrangement(layout: SinogramLayout, model: Model, tof_bins: int) -> Arrangement:
    """Siemens stores segments and TOF bins from the middle outwards, and plane by plane."""
    if tof_bins > 1:
        if model.timing is None or tof_bins % 2 == 0 or model.timing.bins % tof_bins:
            raise InputError(f"the {model.names[0]} cannot have {tof_bins} TOF bins. Correct the header.")
        width = model.timing.bin_width * model.timing.bins / tof_bins
        layout = replace(layout, tof=timing_in_mm(tof_bins, width, model.timing.resolution))
    segments = outwards(len(layout.segments), -1)
    return Arrangement(require_within_limits(layout), outwards(tof_bins, +1), segments, by_view=False)


def _read_span(header: Header, *, bins: int, views: int) -> SinogramLayout:
    """The layout without timing that the axial compression and the maximum ring difference give."""
    scanner = _model(header).scanner()
    if header.integer("number of rings", default=scanner.rings) != scanner.rings:
        raise header.bad("number of rings", 1, f"{scanner.rings} for the {scanner.name}")
    largest = header.integer("maximum ring difference", least=0)
    if largest >= scanner.rings:
        raise header.bad("maximum ring difference", 1, f"below the {scanner.rings} rings")
    span = header.integer("axial compression")
    layout = SinogramLayout.from_span(scanner, bins=bins, views=views, span=span, max_ring_difference=largest)
    return require_within_limits(layout)


def read_data_types(header: Header) -> list[str]:
    """What each data set in the file holds, such as 'prompts' and 'randoms'."""
    if header.integer("total number of data sets", default=1) > 1:
        raise InputError(
            "Siemens files with several beds, gates or frames ('total number of data sets') are not supported. "
            "Export each to a file of its own."
        )
    count = header.integer("number of scan data types", default=1)
    if count > 8:
        raise header.bad("number of scan data types", 1, "at most 8")
    return [header.word("scan data type description", number) for number in range(1, count + 1)]


def read_rescaling(header: Header) -> tuple[float, float]:
    """The slope and the intercept that turn stored numbers into values."""
    return header.number("image slope") or 1.0, header.number("image intercept") or 0.0


def _model(header: Header) -> Model:
    model = find_model(header.value("originating system"))
    if model is None:
        raise header.bad("originating system", 1, "a scanner that mkrem knows, such as 2008 for the mMR")
    return model


# The starts of a template's keys that describe its values and not its geometry.
_NOT_INHERITED = re.compile(
    plain(
        "interfile|name of data file|image|number (format|of bytes|of time frames)|data|quantification units"
        "|compression|patient|radionuclide|isotope|calibration factor|start (horizontal|vertical)"
        "|study (date|time)|(maximum|minimum) pixel|relative time of|radiopharmaceutical|tracer"
        "|(number of )?energy window|bucket singles|gantry offset|effects held"
    )
)


def read_arrangement(header: Header) -> Arrangement:
    kind = kind_of(header)
    if kind == "listmode":
        raise InputError("this is list-mode data, not a sinogram. Make one with `mkrem histogram`.")
    if kind == "image":
        raise InputError("this header describes no sinogram. Is it an image's?")
    if header.word("type of data") == "tomographic" or header.word("imaging modality") in ("nm", "nucmed"):
        raise InputError(
            "SPECT projections are not supported. Reconstruct them from Python with a host's projector."
        )
    is_siemens = header.is_siemens and not header.text("minimum ring difference per segment")
    return read_siemens_arrangement(header) if is_siemens else read_stir_arrangement(header)


class InterfileSinogram:
    """The `SinogramFile` of a header or a container. Errors do not name the file."""

    def __init__(self, path: Path) -> None:
        self._header = open_header(path)
        self.format = f"Interfile ({'Siemens' if self._header.is_siemens else 'STIR'})"
        self.frames = count_frames(self._header)

    def layout(self) -> SinogramLayout:
        return read_arrangement(self._header).layout

    def acquisition(self) -> Acquisition:
        return acquisition_of(self._header)

    def read(self, frame: int) -> Sinogram:
        header, frames = self._header, self.frames
        arrangement, stored, types = read_arrangement(header), stored_type(header), read_data_types(header)
        if len(types) > 1 and (frames > 1 or "prompts" not in types):
            raise InputError(
                f"the file holds {frames} frame(s) of the data types {types}, but only one frame with prompts "
                "is supported. Export the prompts to a file of their own."
            )
        # Siemens keeps no TOF bins for the delayed coincidences.
        untimed = replace(arrangement, layout=replace(arrangement.layout, tof=None), tof_bins=(0,))
        delayed = [len(types) > 1 and name in ("randoms", "delayeds", "delayed") for name in types] * frames
        sets = [untimed if each else arrangement for each in delayed]
        sizes = [math.prod(each.layout.shape) * stored.itemsize for each in sets]
        data_file, offsets = locate_data_sets(header, sizes)

        def mapped(index: int) -> MappedSinogram:
            factors = set(scale_factors(header, index + 1))
            if len(factors) > 1:
                raise header.bad("image scaling factor", index + 1, "one factor for the whole sinogram")
            shape, blocks = sets[index].layout.shape, sets[index].blocks(offsets[index], stored.itemsize)
            slope, intercept = read_rescaling(header)
            return MappedSinogram(
                data_file.absolute(), shape, stored, blocks, factors.pop() * slope, intercept
            )

        return Sinogram(
            layout=arrangement.layout,
            data=mapped(types.index("prompts") if len(types) > 1 else frame - 1),
            delayeds=mapped(delayed.index(True)) if any(delayed) else None,
            files=tuple(dict.fromkeys([header.path, data_file])),
            **vars(acquisition_of(header, frame)),
        )


def write_interfile_sinogram(
    data: Any, layout: SinogramLayout, path: Path, acquisition: Acquisition, like: Path | None = None
) -> None:
    """Write float32 values. `like` is a header of the same layout, whose order and scanner keys are kept."""
    arrangement = Arrangement.rising(layout)
    lines = geometry_lines(arrangement)
    if like is not None:
        with blaming(like):
            template = Header(like)
            arrangement = read_arrangement(template)
        inherited = [line for key, line in template.lines if not _NOT_INHERITED.match(key)]
        lines = geometry_lines(arrangement) if template.is_siemens else inherited
    with blaming(path), staged(path) as scratch:
        write_header(scratch, [*lines, *storage_lines(path), *acquisition_lines(acquisition)])
        with data_file_for(scratch).open("wb") as file:
            for block in arrangement.blocks(0, 4):
                values = np.asarray(data[block.tof_bin, block.planes] if layout.tof else data[block.planes])
                ordered = values.swapaxes(0, 1) if arrangement.by_view else values
                file.write(np.ascontiguousarray(ordered, "<f4").data)
