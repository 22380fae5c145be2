"""From the options of `reconstruct` to a checked scan.

What a header states that changes the meaning of its counts, and that the model does not follow.

`mkrem reconstruct FOLDER`: the pieces of an export fill the options that the user left open.
"""

import logging
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from mkrem_adapters.data import Frame, Volume
from mkrem_adapters.formats.interfile import sinogram
from mkrem_adapters.formats.interfile.header import Header, is_interfile
from mkrem_adapters.formats.listmode import ListMode, histogram_layout, is_listmode
from mkrem_adapters.formats.listmode.events import event_placement
from mkrem_adapters.formats.listmode.petsird import Petsird
from mkrem_adapters.formats.placement import Placement
from mkrem_adapters.formats.raw.containers import find_container, open_header
from mkrem_adapters.formats.raw.mmr import Kind, Norm, Piece, find_pieces, read_norm, without_extracted
from mkrem_adapters.formats.raw.scan import Sinogram, blaming, find_model
from mkrem_adapters.formats.sinograms import require_same_scan
from mkrem_adapters.options.reconstruct import ReconstructOptions
from mkrem_adapters.pipeline.placement import Bore, Placing
from mkrem_adapters.pipeline.coordinates import Coordinates
from mkrem_adapters.pipeline.counts import Counts, histogrammed_counts, stored_counts, widths
from mkrem_adapters.pipeline.effects import ATTENUATION, CorrectedScan
from mkrem_adapters.pipeline.given import FACTORS, check_all_values, check_layouts, read_given, without_holes
from mkrem_adapters.pipeline.raw import Measured
from mkrem_adapters.pipeline.terms import BinnedScan, EventScan
from mkrem_adapters.pipeline.timeline import Timeline, frames_of, make_timeline, recorded_frames, timed
from mkrem_adapters.refusals import doubt
from mkrem_adapters.runs.inputs import Inputs
from mkrem_adapters.runs.resources import require_memory
from mkrem_plugin.errors import InputError
from mkrem_plugin.geometry import Scanner, SinogramLayout

_NEUTRAL = {
    "gantry tilt angle (degrees)": (0, "the image is not tilted to match"),
    "bed zero offset (mm)": (0, "the image is not moved by it"),
    "GIM loss fraction": (1, "the events that the electronics lost are not made up for"),
    "PDR loss fraction": (1, "the events that the electronics lost are not made up for"),
    "decay correction factor": (1, "the counts are taken as not corrected for decay"),
    "number of energy windows": (1, "only the first is used"),
}
_METHODS = (
    "method of attenuation correction",
    "method of scatter correction",
    "method of random correction",
    "decay correction",
    "decay corrected",
)
_NOTHING = ("", "none", "no", "n", "false", "arccorrection", "radialarc-correction", "radialarccorrection")


def check_header(path: Path) -> None:
    """`path` is a file of prompts, in any format."""
    if is_interfile(path) or find_container(path):
        with blaming(path):
            for each in _doubts(open_header(path)):
                doubt("%s: %s. Correct the header if it is wrong.", path, each)


def check_axes(scanner: Scanner, path: Path) -> None:
    if (model := find_model(scanner.name)) and model.names[0].startswith("GE "):
        doubt(
            "%s is of a %s. STIR reads GE's raw data mirrored in x and z against the scanner's own images, so "
            "left and right, and head and feet, may be swapped. Compare the image with the scanner's, and if it "
            "is flipped, mirror the mu-map and the guide to match.",
            path, model.names[0],
        )  # fmt: skip


def _doubts(header: Header) -> Iterator[str]:
    for key, (neutral, outcome) in _NEUTRAL.items():
        if (value := header.number(key)) and abs(value - neutral) > 1e-3:
            yield f"'{key}' is {value:g}, but {outcome}"
    start, end = (header.number(f"{which} horizontal bed position (mm)") for which in ("start", "end"))
    if start is not None and end is not None and abs(end - start) > 1:
        yield f"the bed moves from {start:g} to {end:g} mm, but is taken to stay where it starts"
    if start and abs(start) > 1 and header.is_siemens and header.word("patient orientation").startswith("ff"):
        yield (
            f"the bed is at {start:g} mm and the patient lies feet first, for which the direction of that move is "
            "not confirmed. Check that the mu-map fits the image along the bore"
        )
    yield from _of_siemens(header) if header.is_siemens else ()
    if header.integer("number of detector layers", default=1, least=-1) > 1:
        yield "its scanner has several layers of crystals, but all are taken to lie at one depth"
    applied = [
        each for each in header.word("applied corrections").strip("{}").split(",") if each not in _NOTHING
    ]
    applied += [key.removeprefix("method of ") for key in _METHODS if header.word(key) not in _NOTHING]
    if applied:
        yield (
            f"its values are corrected already ({', '.join(applied)[:200]}), but are taken for prompts as they were "
            "counted. Give those, or leave out what would be corrected twice"
        )
    if (kind := header.word("PET data type")) not in ("", "emission"):
        yield f"its 'PET data type' is {kind[:40]}, but it is taken for emission data"


def _of_siemens(header: Header) -> Iterator[str]:
    types = sinogram.read_data_types(header)
    if len(types) == 1 and types[0] not in ("", "prompts"):
        yield f"it holds {header.value('scan data type description')[:40]}, but they are taken for prompts"
    offset = re.findall(
        r"[xyz]=\s*(-?\d+\.?\d*)", "".join(line for _, line in header.lines if "gantry offset" in line)
    )
    if any(abs(float(each)) > 0.5 for each in offset):
        yield f"its comment gives a gantry offset of ({', '.join(offset[:3])}) mm, but the mu-map is not moved by it"
    if model := find_model(header.value("originating system")):
        lengths = {
            "distance between rings (cm)": model.ring_spacing,
            "gantry crystal radius (cm)": model.inner_radius,
        }
        for key, known in lengths.items():
            if (value := header.positive(key)) and not math.isclose(10 * value, known, rel_tol=0.025):
                yield f"'{key}' is {value:g}, but the {known / 10:g} cm of the {model.names[0]} are used"


log = logging.getLogger(__name__)

_MOST_LISTED = 12


def with_found_pieces(options: ReconstructOptions) -> ReconstructOptions:
    """The options as if each piece had been named. Those without a folder for their scan are returned as they are."""
    if not (folder := next((path for path in options.prompts if path.is_dir()), None)):
        return options
    if len(options.prompts) > 1:
        raise InputError(f"{folder}: a folder must be the only scan. Give it alone, or name the files in it.")
    pieces = without_extracted(find_pieces(folder))

    def of(kind: Kind) -> list[Piece]:
        named = {
            path.resolve()
            for path in (options.mu_map, options.like, *options.guide, *options.hardware_mu_map)
            if path
        }
        return [
            piece
            for piece in pieces
            if piece.kind == kind and (piece.series or piece.path.resolve() not in named)
        ]

    def the_one(candidates: Sequence[Piece], remedy: str) -> Piece | None:
        if len(candidates) > 1:
            listed = "".join(f"\n  {piece}" for piece in candidates[:_MOST_LISTED])
            raise InputError(
                f"{folder}: it holds {len(candidates)} of a kind ({candidates[0].kind}). {remedy}:{listed}"
            )
        return next(iter(candidates), None)

    for piece in of(Kind.DAMAGED):
        raise InputError(f"{piece.path}: {piece.note} Or remove it from the folder.")
    scan = the_one(
        of(Kind.LIST_MODE) or of(Kind.SINOGRAM), "Name the prompts in its place, with --norm and --mu-map"
    )
    if scan is None:
        raise InputError(
            f"{folder}: it holds neither list mode nor a sinogram. `mkrem info` lists what it holds."
        )
    found: dict[str, Any] = {"prompts": (scan.path,)}
    taken = [scan]
    has_factors = bool(options.multiplicative or options.normalisation)  # they may hold attenuation too
    if not (options.norm or has_factors) and (norm := the_one(of(Kind.NORM), "Choose one with --norm")):
        found["norm"] = norm.path
        taken.append(norm)
    needs_maps = options.attenuation and not has_factors
    choice = "Choose one with --mu-map, and a DICOM series with --mu-series"
    if needs_maps and not options.mu_map and (mu := the_one(of(Kind.MU_MAP), choice)):
        found |= {"mu_map": mu.path, "mu_series": mu.series}
        taken.append(mu)
    # One map may be the sum of others, and the scanner's own set holds every coil, used or not.
    choice = "Give each that belongs to the scan with --hardware-mu-map"
    if needs_maps and not options.hardware_mu_map and (hardware := the_one(of(Kind.HARDWARE), choice)):
        found["hardware_mu_map"] = (hardware.path,)
        taken.append(hardware)
    for piece in taken:
        log.info("Found the %s: %s", piece.kind, piece)
    return replace(options, **found)


_IMAGES_HELD, _IMAGES_PER_FRAME = 20, 4
_LIBRARIES_BYTES = 2**28


def open_scan(options: ReconstructOptions, like: Volume | None, inputs: Inputs) -> CorrectedScan:
    """Every check that needs no long work is made here. `like` gives the image grid."""
    options = with_found_pieces(options)
    lists = [path for path in options.prompts if is_listmode(path)]
    if lists and len(options.prompts) > 1:
        raise InputError(
            f"{lists[0]}: a list-mode file must be the only scan. Split it in time with --frames."
        )
    scan = _open_listmode(options, like, inputs) if lists else _open_sinograms(options, like, inputs)
    for path in options.prompts:
        check_header(path)
    is_calibrated = options.norm or (scan.timeline.calibration and not options.calibration)
    if is_calibrated and options.attenuation and not scan.corrections[ATTENUATION.name]:
        raise InputError(
            f"{options.prompts[0]}: it comes with no mu-map, without which deep tissue is several times too dark. "
            "Give one with --mu-map, or give --no-attenuation for an image that is not in Bq/ml."
        )
    return scan


def binned_scan(
    counts: Counts,
    frames: tuple[Frame, ...],
    options: ReconstructOptions,
    inputs: Inputs,
    *,
    listmode: ListMode | None = None,
    given: Mapping[str, Sequence[Sinogram]] | None = None,
    like: Volume | None = None,
) -> BinnedScan:
    """The corrections that `options` ask for, for counts in sinograms."""
    given, scanner, norm = given or {}, counts.layout.scanner, _norm(options, inputs)
    per_ml = listmode.per_ml if isinstance(listmode, Petsird) and given.keys().isdisjoint(FACTORS) else None
    timeline = make_timeline(
        frames, counts.first, options, factors=given.get("multiplicative", ()), norm=norm, per_ml=per_ml
    )
    if listmode and not listmode.has_sinogram_addresses:
        placing, placement = Placing(options, inputs, None), _event_placement(listmode, like, options)
    else:
        placing = Placing(options, inputs, Coordinates(counts, listmode, options.coordinates))
        placement = placing.image_grid(like)
        check_axes(scanner, options.prompts[0])
    _require_memory(0, placement, timeline, options)  # before a mu-map is put on a grid that is too fine
    bore = Bore(scanner.radius, scanner.rings * scanner.ring_spacing / 2)
    measured = Measured(
        options=options,
        inputs=inputs,
        acquisition=counts.first,
        placement=placement,
        timeline=timeline,
        listmode=listmode,
        counts=counts,
        given=given,
        mu=placing.patient(placement, bore),
        hardware=placing.hardware(placement, bore),
        norm=norm,
        coordinates=placing.coordinates,
    )
    check_all_values(measured)
    scan = BinnedScan(measured)
    _require_memory(scan.memory, placement, timeline, options)
    return scan


def _open_sinograms(options: ReconstructOptions, like: Volume | None, inputs: Inputs) -> CorrectedScan:
    sinograms = inputs.sinograms("prompts", options.prompts)
    first = sinograms[0]
    if options.span is not None or (not options.tof and first.layout.tof):
        raise InputError(
            f"{first.files[0]}: --span and --no-tof are for list mode, but this is a sinogram. Leave them out."
        )
    for other in sinograms[1:]:
        require_same_scan(other, first)
    frames = frames_of(sinograms, inputs.frames(options.frames) if options.frames else None)
    given = read_given(options, inputs)
    check_layouts(given, first, len(sinograms))
    sinograms, given = without_holes(sinograms, given, first.layout)
    return binned_scan(stored_counts(sinograms), frames, options, inputs, given=given, like=like)


def _open_listmode(options: ReconstructOptions, like: Volume | None, inputs: Inputs) -> CorrectedScan:
    listmode = inputs.listmode("prompts", options.prompts[0])
    if not listmode.prompts:
        raise InputError(f"{options.prompts[0]}: it holds no prompts. Check the file.")
    listmode, asked = timed(listmode, options.frames, options.time_zero, inputs)
    frames, given = recorded_frames(listmode, asked), read_given(options, inputs)
    needs_bins = listmode.has_sinogram_addresses or given or options.norm or options.span is not None
    if not needs_bins and options.tof and options.projector == "builtin":
        return _events(listmode, frames, like, options, inputs)
    counts = histogrammed_counts(listmode, _histogram_layout(listmode, given, options), frames)
    log.info("The events are sorted into sinograms of %s bins.", " x ".join(map(str, counts.layout.shape)))
    check_layouts(given, counts.first, len(frames))
    given = without_holes([], given, counts.layout)[1]
    return binned_scan(counts, frames, options, inputs, listmode=listmode, given=given, like=like)


def _events(
    listmode: Any, frames: tuple[Frame, ...], like: Volume | None, options: ReconstructOptions, inputs: Inputs
) -> CorrectedScan:
    placement = _event_placement(listmode, like, options)
    timeline = make_timeline(frames, listmode, options, per_ml=listmode.per_ml)
    _require_memory(0, placement, timeline, options)
    placing, bore = (
        Placing(options, inputs, None),
        Bore(listmode.crystals.radius, listmode.crystals.half_length),
    )
    measured = Measured(
        options=options,
        inputs=inputs,
        acquisition=listmode,
        placement=placement,
        timeline=timeline,
        listmode=listmode,
        mu=placing.patient(placement, bore),
        hardware=placing.hardware(placement, bore),
    )
    scan = EventScan(measured, listmode)
    _require_memory(scan.memory, placement, timeline, options)
    return scan


def _event_placement(listmode: ListMode, like: Volume | None, options: ReconstructOptions) -> Placement:
    with blaming(options.like or options.prompts[0]):
        return event_placement(listmode, like=like, voxel_size=widths(options.voxel_size))


def _norm(options: ReconstructOptions, inputs: Inputs) -> Norm | None:
    if options.norm is None:
        return None
    norm = read_norm(options.norm)
    inputs.add("norm", norm.files)
    return norm


def _histogram_layout(
    listmode: ListMode, given: Mapping[str, Sequence[Sinogram]], options: ReconstructOptions
) -> SinogramLayout:
    """The layout is that of the user's sinograms, if there are any."""
    if given and options.span is None:
        layouts = [sinograms[0].layout for sinograms in given.values()]
        layout = next((each for each in layouts if each.tof), layouts[0])
        if not options.tof or not (layout.tof or {"background", "additive", "scatter"} & set(given)):
            layout = replace(layout, tof=listmode.layout.tof if options.tof else None)
        with blaming(next(iter(given.values()))[0].files[0]):
            listmode.binning(layout)
        return layout
    return histogram_layout(listmode, span=options.span, timing=options.tof)


def _require_memory(
    data: float, placement: Placement, timeline: Timeline, options: ReconstructOptions
) -> None:
    shape = placement.grid.shape
    images = _IMAGES_HELD + (options.subsets or 0) + _IMAGES_PER_FRAME * len(timeline)
    need = _LIBRARIES_BYTES + data * (2 if options.tune else 1) + 4.0 * images * math.prod(shape)
    require_memory(
        need,
        f"{options.prompts[0]}: reconstructing it on {' x '.join(map(str, shape))} voxels",
        "Use larger voxels (--voxel-size) or a sinogram of a larger span, or ask for more memory.",
    )
    if data:
        log.info("Memory needed: about %.1f GiB.", need / 2**30)
