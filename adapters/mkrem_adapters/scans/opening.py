"""From the options of `reconstruct` to a checked scan."""

import logging
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from mkrem_adapters.formats.listmode import ListMode, histogram_layout, is_listmode
from mkrem_adapters.formats.listmode.events import event_placement
from mkrem_adapters.formats.listmode.petsird import Petsird
from mkrem_adapters.formats.placement import Placement
from mkrem_adapters.formats.scan import Sinogram, blaming
from mkrem_adapters.formats.siemens.norm import Norm, read_norm
from mkrem_adapters.formats.sinograms import require_same_scan
from mkrem_adapters.formats.volume import Frame, Volume
from mkrem_adapters.options.reconstruct import ReconstructOptions
from mkrem_adapters.runs.inputs import Inputs
from mkrem_adapters.runs.resources import require_memory
from mkrem_adapters.scans.attenuation import Bore
from mkrem_adapters.scans.binned import BinnedScan
from mkrem_adapters.scans.coordinates import Coordinates
from mkrem_adapters.scans.corrections.effects import ATTENUATION
from mkrem_adapters.scans.counts import Counts, histogrammed_counts, stored_counts
from mkrem_adapters.scans.doubts import check_axes, check_header
from mkrem_adapters.scans.events import EventScan
from mkrem_adapters.scans.folder import with_found_pieces
from mkrem_adapters.scans.given import FACTORS, check_all_values, check_layouts, read_given
from mkrem_adapters.scans.holes import without_holes
from mkrem_adapters.scans.measured import Measured
from mkrem_adapters.scans.placing import Placing
from mkrem_adapters.scans.projectors import widths
from mkrem_adapters.scans.recording import recorded_frames, timed
from mkrem_adapters.scans.terms import CorrectedScan
from mkrem_adapters.scans.timeline import Timeline, frames_of, make_timeline
from mkrem_plugin.errors import InputError
from mkrem_plugin.geometry import SinogramLayout

log = logging.getLogger(__name__)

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
