"""Sinogram geometry in STIR's dialect."""

import logging
import math
from itertools import pairwise

from mkrem_adapters.formats.interfile.arrangement import Arrangement
from mkrem_adapters.formats.interfile.header import Header
from mkrem_adapters.formats.limits import require_within_limits
from mkrem_adapters.formats.scanners import Model, find_model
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

_GEOMETRY = "Scanner geometry (BlocksOnCylindrical/Cylindrical/Generic)"
_RING_DIFFERENCES = ("minimum ring difference per segment", "maximum ring difference per segment")


def read_arrangement(header: Header) -> Arrangement:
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
    timing_bins = header.integer("matrix size", 5) if dimensions == 5 else 1
    layout = SinogramLayout(
        scanner=_scanner(header, model),
        segments=tuple(segments),
        views=header.integer("matrix size", 3 if by_view else 2),
        bins=header.integer("matrix size", 1),
        arc_bin_size=_arc_bin_size(header, model),
        tof=_time_of_flight(header, model, timing_bins) if timing_bins > 1 else None,
    )
    require_within_limits(layout)
    order = [number + timing_bins // 2 for number in header.integers("TOF bin order")]
    if order and sorted(order) != list(range(timing_bins)):
        raise header.bad(
            "TOF bin order", 1, f"a list of all {timing_bins} bins from {-(timing_bins // 2)} up"
        )
    return Arrangement(
        layout, tuple(order or range(timing_bins)), tuple(map(segments.index, stored)), by_view
    )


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
            f"{unmashed:g} timing bins. Correct the header."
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
        order = [index - layout.tof.bins // 2 for index in arrangement.timing_bins]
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
