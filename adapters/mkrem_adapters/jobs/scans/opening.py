"""From the options of `reconstruct` to a checked scan."""

import logging
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mkrem_adapters.formats.listmode import ListMode, histogram, histogram_layout, is_listmode
from mkrem_adapters.formats.listmode.events import event_placement
from mkrem_adapters.formats.placement import Placement, default_placement, grid_of
from mkrem_adapters.formats.scan import Sinogram, blaming
from mkrem_adapters.formats.sinograms import require_same_scan
from mkrem_adapters.formats.volume import Frame, Volume
from mkrem_adapters.jobs.inputs import Inputs
from mkrem_adapters.jobs.options import ReconstructOptions
from mkrem_adapters.jobs.projectors import widths
from mkrem_adapters.jobs.resources import require_memory
from mkrem_adapters.jobs.scans.attenuation import MuMap, in_per_mm, placed
from mkrem_adapters.jobs.scans.binned import BinnedScan, Counts, read_corrections
from mkrem_adapters.jobs.scans.events import EventScan
from mkrem_adapters.jobs.scans.terms import CorrectedScan
from mkrem_adapters.jobs.scans.timeline import Timeline, frames_of, make_timeline
from mkrem_plugin.errors import InputError

log = logging.getLogger(__name__)

_IMAGES_HELD, _IMAGES_PER_FRAME = 20, 4
_LIBRARIES_BYTES = 2**28


def open_scan(options: ReconstructOptions, like: Volume | None, inputs: Inputs) -> CorrectedScan:
    """Every check that needs no long work is made here. `like` gives the image grid."""
    lists = [path for path in options.prompts if is_listmode(path)]
    if lists and len(options.prompts) > 1:
        raise InputError(
            f"{lists[0]}: a list-mode file must be the only scan. Split it in time with --frames."
        )
    return _open_listmode(options, like, inputs) if lists else _open_sinograms(options, like, inputs)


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
    has_delayeds = all(each.delayeds is not None for each in sinograms)
    counts = Counts(first=first, frame=sinograms.__getitem__, has_delayeds=has_delayeds)
    given = read_corrections(options, inputs)
    return _binned(counts, given, frames, _place(first, like, options), options, inputs)


def _open_listmode(options: ReconstructOptions, like: Volume | None, inputs: Inputs) -> CorrectedScan:
    listmode = inputs.listmode("prompts", options.prompts[0])
    if not listmode.prompts:
        raise InputError(f"{options.prompts[0]}: it holds no prompts. Check the file.")
    frames = _recorded_frames(listmode, options, inputs)
    given = read_corrections(options, inputs)
    placement = None
    if not listmode.has_sinogram_addresses:
        with blaming(options.like or options.prompts[0]):
            placement = event_placement(listmode, like=like, voxel_size=widths(options.voxel_size))
        if not given and options.span is None and options.tof and options.projector == "builtin":
            return _events(listmode, frames, placement, options, inputs)
    first = _empty_histogram(listmode, given, options)
    log.info("The events are sorted into sinograms of %s bins.", " x ".join(map(str, first.layout.shape)))
    has_delayeds = listmode.delayeds > 0
    counts = Counts(
        first=first,
        frame=lambda frame: histogram(listmode, first.layout, frames[frame], delayeds=has_delayeds),
        has_delayeds=has_delayeds,
        listmode=listmode,
    )
    return _binned(counts, given, frames, placement or _place(first, like, options), options, inputs)


def _binned(
    counts: Counts,
    given: Mapping[str, Sequence[Sinogram]],
    frames: tuple[Frame, ...],
    placement: Placement,
    options: ReconstructOptions,
    inputs: Inputs,
) -> CorrectedScan:
    scanner = counts.first.layout.scanner
    timeline = make_timeline(frames, counts.first, options, factors=len(given.get("multiplicative", ())))
    _require_memory(0, placement, timeline, options)  # before a mu-map is put on a grid that is too fine
    mu = _mu_map(options, inputs, placement, scanner.radius, scanner.rings * scanner.ring_spacing / 2)
    scan = BinnedScan(
        counts=counts, given=given, mu=mu, placement=placement, timeline=timeline, options=options
    )
    _require_memory(scan.memory, placement, timeline, options)
    scan.check_values()
    return scan


def _events(
    listmode: Any,
    frames: tuple[Frame, ...],
    placement: Placement,
    options: ReconstructOptions,
    inputs: Inputs,
) -> CorrectedScan:
    timeline = make_timeline(frames, listmode, options, factors=0)
    _require_memory(0, placement, timeline, options)
    mu = _mu_map(options, inputs, placement, listmode.crystals.radius, listmode.crystals.half_length)
    scan = EventScan(listmode, mu, placement, timeline, options)
    _require_memory(scan.memory, placement, timeline, options)
    return scan


def _recorded_frames(listmode: ListMode, options: ReconstructOptions, inputs: Inputs) -> tuple[Frame, ...]:
    if not options.frames:
        return (listmode.frame,)
    asked = inputs.frames(options.frames, within=listmode.frame)
    start, end = listmode.frame.start, listmode.frame.start + listmode.frame.duration
    inside = [frame for frame in asked if frame.start < end and frame.start + frame.duration > start]
    if len(inside) < len(asked):
        log.warning(
            "%s records %g to %g s, so %d of the %d frames are left out.",
            listmode.files[0], start, end, len(asked) - len(inside), len(asked),
        )  # fmt: skip
    return tuple(map(listmode.recorded, inside))


def _empty_histogram(
    listmode: ListMode, given: Mapping[str, Sequence[Sinogram]], options: ReconstructOptions
) -> Sinogram:
    """The layout is that of the user's sinograms, if there are any."""
    if given and options.span is None:
        layouts = [sinograms[0].layout for sinograms in given.values()]
        layout = next((each for each in layouts if each.tof), layouts[0])
        if not options.tof or not (layout.tof or {"background", "additive", "scatter"} & set(given)):
            layout = replace(layout, tof=listmode.layout.tof if options.tof else None)
        with blaming(next(iter(given.values()))[0].files[0]):
            listmode.binning(layout)
    else:
        layout = histogram_layout(listmode, span=options.span, timing=options.tof)
    nothing = np.broadcast_to(np.float32(0), layout.shape)
    return Sinogram(**vars(listmode.acquisition()), layout=layout, data=nothing, files=listmode.files)


def _place(prompts: Sinogram, like: Volume | None, options: ReconstructOptions) -> Placement:
    with blaming(options.like or options.prompts[0]):
        if like is None:
            return default_placement(prompts.layout, prompts.patient_position, widths(options.voxel_size))
        return grid_of(like, prompts.layout, prompts.patient_position)


def _mu_map(
    options: ReconstructOptions, inputs: Inputs, placement: Placement, radius: float, half_length: float
) -> MuMap | None:
    if options.mu_map is None:
        return None
    mu = in_per_mm(
        inputs.still_image("mu_map", options.mu_map, options.mu_series), options.mu_map, options.mu_units
    )
    if options.multiplicative:
        log.info(
            "The factors of --mu-map multiply those of --multiplicative, which must hold no attenuation."
        )
    return placed(mu, options.mu_map, placement, radius=radius, half_length=half_length)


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
