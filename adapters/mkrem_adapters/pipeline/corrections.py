"""The corrections of a scan. `CORRECTIONS`, at the end, lists them in the order in which they are made.

Each is a function that fills in its part of the `Terms`, and notes there what it did. It may use the parts of those
before it. A part is computed when its frame is asked for, so only one frame's is held at a time.
"""

import logging
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mkrem_adapters.data import RAS_SIGNS, Frame, Volume, keeping_last
from mkrem_adapters.formats.listmode import (
    EventModel,
    ListMode,
    bore_radius,
    counted,
    efficiency_sinogram,
    histogram_layout,
    usable_prompts,
)
from mkrem_adapters.formats.raw.crystals import CrystalListMode, Crystals
from mkrem_adapters.motion.correction import MovedEventModel, MovedSinograms
from mkrem_adapters.motion.poses import HeadMotion, Motion, frame_edges
from mkrem_adapters.motion.search import FEWEST_TRUES, Poses, search_events, search_frames
from mkrem_adapters.pipeline.given import given_factors, hold_attenuation, may_hold_attenuation, share_outside
from mkrem_adapters.pipeline.placement import summed
from mkrem_adapters.pipeline.raw import BACKGROUNDS, FACTORS, RawScan, widths
from mkrem_adapters.pipeline.terms import (
    ATTENUATION,
    CALIBRATION,
    DEAD_TIME,
    DECAY,
    GAPS,
    HARDWARE,
    MOTION,
    NORMALISATION,
    RANDOMS,
    SCATTER,
    Terms,
    absent,
    product,
    total,
)
from mkrem_adapters.refusals import blaming, refuse_unless_forced
from mkrem_adapters.runs.log import step
from mkrem_plugin.arrays import Array
from mkrem_plugin.corrections import detector_factors, normalisation_factors
from mkrem_plugin.corrections.randoms import fit_randoms
from mkrem_plugin.corrections.scatter import (
    Body,
    CoarseCounts,
    EnergyWindow,
    Lines,
    Rebinning,
    ScatterTable,
    estimate_frames,
)
from mkrem_plugin.errors import InputError
from mkrem_plugin.geometry import SinogramLayout
from mkrem_plugin.method.monitor import Monitor

log = logging.getLogger(__name__)

_SHORTEST_POLLED = 4.0  # s; the buckets are read every 2 s, so a shorter excerpt need not hold them all
_SHORTEST_SCANNER = 40.0  # mm, in which a head can be followed
_MOST_OUTSIDE = 0.02  # of the counts, on LORs that miss the mu-map
_DRAWS, _PAIRS_IN_A_DRAW = 16, 2**20


def decay_and_calibration(scan: RawScan, terms: Terms, monitor: Monitor) -> None:
    """The timeline holds their factors."""
    timeline = scan.timeline
    if timeline.is_decay_corrected:
        terms.applied.note(
            f"to the start of the scan, with a half-life of {timeline.half_life or 0:g} s", DECAY
        )
    if timeline.is_activity:
        terms.applied.note(f"to Bq/ml, {timeline.calibrated_by}", CALIBRATION)


def normalisation(scan: RawScan, terms: Terms, monitor: Monitor) -> None:
    """The detectors' efficiencies: from the scanner's file, the user's, the list mode's, or the geometry alone."""
    layout, listmode, note = scan.layout, scan.listmode, terms.applied.note
    if scan.norm and layout:
        live, components = _dead_time(scan, terms), scan.norm.components
        terms.efficiency = keeping_last(lambda frame: normalisation_factors(layout, components, live[frame]))
        note("from the components of the normalisation file", NORMALISATION, GAPS)
    elif role := next(filter(scan.has, FACTORS), None):
        terms.efficiency = partial(given_factors, scan)
        effects = [NORMALISATION, GAPS, DEAD_TIME, ATTENUATION, HARDWARE]
        if (held := scan.given[role][0].holds) is not None:
            note("from the given factors", *(each for each in effects if each.name in held))
        else:  # nothing in them shows whether they hold the dead time
            effects = [
                NORMALISATION,
                GAPS,
                DEAD_TIME._replace(code=None),
                *[ATTENUATION] * may_hold_attenuation(scan),
            ]
            note("as far as the given factors hold it", *effects)
    elif listmode and not listmode.has_sinogram_addresses:
        if layout:
            with step(monitor.report, "Detector factors"):
                terms.efficiency = _for_all_frames(efficiency_sinogram(listmode, layout))
        note("from the file's efficiencies", NORMALISATION)
        note("from the positions of the crystals", GAPS)
    elif layout:
        with step(monitor.report, "Detector factors"):
            prompts, is_histogrammed = scan.prompts(scan.longest_frame), scan.acquisition.histogrammed
            terms.efficiency = _for_all_frames(
                detector_factors(layout, prompts, histogrammed=is_histogrammed)
            )
        note("from the scanner's description and the counts", GAPS)


def _dead_time(scan: RawScan, terms: Terms) -> list[Any]:
    """For each frame, the live fraction of each crystal, which the normalisation takes into its sums over pairs."""
    listmode, ones = scan.listmode, [1.0] * len(scan.timeline)
    if not (scan.norm and scan.settings.dead_time):
        return ones
    files: Any = [listmode] * len(ones) if listmode else scan.source
    singles = (
        list(map(listmode.singles_in, scan.timeline.frames))
        if listmode
        else [each.bucket_singles for each in files]
    )
    if lacking := [
        file for file, rates in zip(files, singles, strict=True) if len(rates or ()) != scan.norm.buckets
    ]:
        (log.warning if listmode and listmode.frame.duration < _SHORTEST_POLLED else refuse_unless_forced)(
            "%s holds no singles rates of the %d buckets, so there is no correction for dead time. Values are too "
            "low by that loss, some 2 to 7%% in a brain scan. Give the file as it was exported, or `dead_time=False`.",
            *(lacking[0].files[0], scan.norm.buckets),
        )
        return ones
    live = [np.asarray(scan.norm.live_fractions(rates)) for rates in singles]
    losses = dict.fromkeys(f"{end(1 - np.mean(each) ** 2 for each in live):.1%}" for end in (min, max))
    terms.applied.note(f"from the bucket singles, for a loss of {' to '.join(losses)}", DEAD_TIME)
    return live


def hardware_attenuation(scan: RawScan, terms: Terms, monitor: Monitor) -> None:
    """In the table and the coils, which stay where they are when the head moves."""
    if scan.layout and (mu := summed(scan.hardware)):
        with step(monitor.report, "Hardware attenuation"):
            terms.hardware = _for_all_frames(mu.factors(scan.layout))
    if scan.hardware or (scan.norm and scan.mu):
        terms.applied.note("from their mu-maps" if scan.hardware else None, HARDWARE)


def randoms(scan: RawScan, terms: Terms, monitor: Monitor) -> None:
    """Smoothed from the delayed coincidences, and with any background that the user estimated elsewhere."""
    layout, source, note = scan.layout, scan.source, terms.applied.note
    is_estimated = scan.has_delayeds and scan.settings.randoms and not scan.has("background", "additive")

    @keeping_last
    def estimate(frame: int) -> Any:
        if not (is_estimated and layout):
            return None
        if (delayeds := scan.values("delayeds", frame)) is None:
            times = scan.timeline.frames
            delayeds = (
                counted(source, layout, times[frame], delayeds=True)
                if isinstance(source, ListMode)
                else source[frame].delayeds
            )
        return fit_randoms(layout, delayeds)

    terms.randoms = lambda frame: total(
        scan.values("background", frame), scan.values("scatter", frame), estimate(frame)
    )
    if scan.has("additive"):  # it goes with factors that hold neither duration, decay nor calibration
        terms.additive = lambda frame: product(
            scan.values("additive", frame), 1 / scan.timeline.scales[frame]
        )
    note("from the delayeds" if is_estimated else None, RANDOMS)
    note("from the given scatter" if scan.has("scatter") else None, SCATTER)
    for role in filter(scan.has, ("background", "additive")):
        if (held := scan.given[role][0].holds) is None:
            note("as far as the given background holds it", RANDOMS, SCATTER)
        else:
            note("from the given background", *(each for each in (RANDOMS, SCATTER) if each.name in held))


def head_motion(scan: RawScan, terms: Terms, monitor: Monitor) -> None:
    """Finds the head's poses, and moves the counts and the parts so far to the reference pose."""
    request, stage, given = scan.settings.motion_request, "Head motion", terms.poses
    if request.is_off or not (scan.listmode or len(scan.timeline) > 1):
        return
    if obstacle := _obstacle_to_imaging(scan):
        level = logging.WARNING if request.needs_poses and not given else logging.INFO
        log.log(level, "%s cannot be checked for head motion: %s.", scan.path, obstacle)
        if not request.needs_poses:
            return
    with step(monitor.report, stage):  # a resumed run must keep its poses
        saved = monitor.remember(stage, lambda: _find_motion(scan, terms, can_look=not obstacle).arrays())
    terms.motion, terms.poses = (found := HeadMotion.from_arrays(saved)), None
    if given or not obstacle:
        found.log()
    if found.is_corrected:
        terms.applied.note(
            "from the table of moves" if given else None if obstacle else "as the counts show it", MOTION
        )
    if not found.is_corrected or found.motion.is_still:
        return
    if may_hold_attenuation(scan):
        refuse_unless_forced(
            "The head moved, but given factors stay with the scanner, so any attenuation in them does not follow "
            "it. Give the efficiencies alone and `mu_map`, or `motion='off'`."
        )
    terms.poses = found.motion.in_axes(RAS_SIGNS[scan.placement.patient_position])
    if scan.layout:
        _move_sinograms(
            scan, terms, MovedSinograms(scan.source, scan.layout, scan.timeline.frames, terms.poses)
        )


def _obstacle_to_imaging(scan: RawScan) -> str | None:
    """Why coarse images cannot show where the head lies, if they cannot."""
    if listmode := scan.listmode:
        share = scan.span.duration / max(listmode.frame.duration, 1e-3)
        if share * (listmode.prompts - listmode.delayeds) < 2 * FEWEST_TRUES:
            return f"it has fewer than {2 * FEWEST_TRUES:,} true counts"
    try:
        layout = scan.layout or histogram_layout(listmode, timing=False)  # type: ignore[arg-type]
    except InputError as error:
        return str(error).removeprefix(f"{scan.path}: ").rstrip(".")
    is_short = (
        min(layout.scanner.rings * layout.scanner.ring_spacing, 2 * layout.field_radius) < _SHORTEST_SCANNER
    )
    return f"its field of view is under {_SHORTEST_SCANNER:g} mm" if is_short else None


def _find_motion(scan: RawScan, terms: Terms, *, can_look: bool) -> HeadMotion:
    request, listmode, edges = scan.settings.motion_request, scan.listmode, frame_edges(scan.timeline.frames)
    poses = Poses(terms.poses or Motion.still(edges[0], edges[-1]))
    if can_look and not listmode:
        scanner = terms.coarse_scanner()
        images = [scanner.image(scanner.rebinned(scan.prompts(frame))) for frame in scan.frame_numbers]
        poses = search_frames(images, edges, terms.poses)
    elif can_look and listmode:
        scanner = terms.coarse_scanner()
        poses = search_events(scanner, listmode, scan.span, terms.poses, is_thorough=request.needs_poses)
    # A guide that may yet be registered follows any pose, so it counts only without a mu-map.
    guides = scan.guides if not scan.mu or scan.settings.register is False else ()
    anatomy = {
        "the mu-map": [Volume(scan.mu.values, scan.mu.grid.affine)] if scan.mu else [],
        "the guide": [
            Volume(each.image, scan.placement.grid.affine) for each in guides if each.image is not None
        ],
    }
    return poses.summary(request, anatomy).in_axes(RAS_SIGNS[scan.placement.patient_position], scan.isocentre)


def _move_sinograms(scan: RawScan, terms: Terms, moved: MovedSinograms) -> None:
    fixed = replace(terms)  # as they are in the scanner

    def hardware(frame: int) -> Array:
        """The mean over the poses, each weighted by its efficiency."""
        both = moved.averaged(product(fixed.efficiency(frame), fixed.hardware(frame)), frame)
        survival = np.ones(both.shape, np.float16)
        for own, factors, efficiency in zip(survival, both, terms.efficiency(frame), strict=True):
            np.divide(factors, efficiency, out=own, where=efficiency > 0)
        return survival

    def background(frame: int) -> Array | None:
        counts = replace(fixed, attenuation=terms.attenuation).background_in_counts(frame)
        return (
            None if counts is None else moved.averaged(counts, frame, is_randoms=not scan.has(*BACKGROUNDS))
        )

    scan.prompts, scan.moving_blur = moved.prompts, moved.blur
    terms.efficiency = keeping_last(lambda frame: moved.averaged(fixed.efficiency(frame), frame))
    terms.hardware = keeping_last(hardware) if scan.hardware else absent
    terms.randoms, terms.additive = keeping_last(background), absent


def attenuation(scan: RawScan, terms: Terms, monitor: Monitor) -> None:
    """In the patient. A head's mu-map is first moved onto the counts, if it lies beside them."""
    if not scan.mu:
        return
    remedy = "Values are too high, by some 15% in a brain. Give `scatter`, or `estimate_scatter`."
    terms.applied.note("from the mu-map", ATTENUATION)
    terms.applied.note(None, SCATTER._replace(if_missing=remedy))
    if not scan.layout:
        if not (terms.poses or _obstacle_to_imaging(scan)):
            _align_mu_map(scan, terms)
        return
    with step(monitor.report, "Attenuation factors"):
        _align_mu_map(scan, terms)
        terms.attenuation = _for_all_frames(survival := scan.mu.factors(scan.layout))
        if (share := share_outside(scan.layout, scan.prompts(scan.longest_frame), survival)) > _MOST_OUTSIDE:
            refuse_unless_forced(
                "%s and the body do not overlap fully: at least %.0f%% of the counts come from where the mu-map has "
                "air. Check that it is of this scan, that it covers the body, and that it is aligned with it.",
                *(scan.settings.mu_map, 100 * share),
            )
        for role in filter(scan.has, FACTORS):
            if hold_attenuation(given_factors(scan, 0), survival):
                refuse_unless_forced(
                    "%s already holds the attenuation of `mu_map`, so it is corrected twice and the image is "
                    "too high. Leave out `mu_map`, or give `%s` the efficiencies alone.",
                    *(scan.given[role][0].files[0], role),
                )
        if scan.hardware and not terms.poses:  # one sinogram then holds both
            survival.include(terms.hardware(0))
            terms.hardware = absent


def _align_mu_map(scan: RawScan, terms: Terms) -> None:
    # A given additive term is in counts only with the attenuation, so the image goes without it.
    counts = replace(
        terms, additive=absent, randoms=absent if scan.has("additive") else terms.randoms
    ).coarse_image()
    if not (scan.mu and counts and scan.mu.shows_a_head(counts)):
        return
    path, terms.mu_map_shift = scan.settings.mu_map, 0.0
    if not (found := scan.mu.misalignment(counts)):
        return
    move, distance = found
    if scan.settings.register is False:
        refuse_unless_forced(
            "%s is not aligned with the counts, which lie %.1f mm away. Leave out `register=False`.",
            path,
            distance,
        )
        return
    log.info(
        "%s is moved by %.1f mm and %.1f degrees, onto the head in the counts.", path, move.shift, move.angle
    )
    scan.mu, terms.mu_map_shift = scan.mu.moved(move), distance


def event_model(scan: RawScan, terms: Terms, monitor: Monitor) -> None:
    """For a scan that stays a list of events: each one's LOR, factor and randoms, and the sensitivity image."""
    if scan.layout or not (listmode := scan.listmode):
        return
    grid, fwhm, frames = scan.placement.grid, widths(scan.fwhm) or 0.0, scan.timeline.frames
    if terms.poses:
        in_pose = partial(MovedEventModel, listmode, grid, terms.poses, scan.mu, summed(scan.hardware), fwhm)
        model: EventModel = in_pose()
        held: list[EventModel] = [in_pose(pose) for pose in range(len(terms.poses.moves))]
        shares = np.array([in_pose().shares(frame) for frame in frames])
    else:
        mu, mu_grid = summed([scan.mu, *scan.hardware]) or (None, None)
        model = EventModel(listmode, grid, mu=mu, mu_grid=mu_grid, fwhm=fwhm)
        held, shares = [model], np.ones((1, 1))
    images, stage = np.zeros((len(shares), *grid.shape), np.float32), "Sensitivity image"

    def sensitivity(pose: int) -> dict[str, Array]:
        return {
            "image": held[pose].sensitivity(
                lambda done: monitor.report(stage, int(99 * (pose + done) / len(held)), 100)
            )
        }

    monitor.report(stage, 0, 100)
    for pose, by_frame in enumerate(shares.T):
        image = monitor.remember(f"{stage} {pose + 1}", partial(sensitivity, pose))["image"]
        images += by_frame.astype(np.float32)[:, None, None, None] * image
    monitor.report(stage, 100, 100)
    events = keeping_last(lambda frame: model.events(frames[frame]))
    terms.event_projector = lambda frame: events(frame).projector
    terms.efficiency = lambda frame: events(frame).multiplicative  # with the attenuation
    terms.randoms = (lambda frame: events(frame).background) if terms.applied[RANDOMS] else absent
    terms.sensitivity = lambda frame: images[frame % len(images)] * np.float32(scan.timeline.scales[frame])


def scatter(scan: RawScan, terms: Terms, monitor: Monitor) -> None:
    """Simulated from the counts and the mu-map. Only each frame's coarse table is kept."""
    if not (scan.mu and (energy := scan.scatter_energy)):
        return
    frames, stage = scan.timeline.frames, "Tails of the scatter"
    events = scan.source if isinstance(scan.source, CrystalListMode) and not scan.layout else None
    rebinning = Rebinning(_cylinder_of(events) if events else scan.layout)  # type: ignore[arg-type]
    monitor.report(stage, 0, len(scan.timeline))
    with blaming(scan.settings.mu_map or scan.path):
        body = Body(rebinning, scan.mu, scan.hardware)
    counts: list[CoarseCounts] = []
    efficiencies = rebinning.summed(_crystal_pairs(events.crystals), "the efficiencies") if events else None
    for frame in scan.frame_numbers:
        if events and efficiencies is not None:
            counts.append(_rebinned_events(events, frames[frame], rebinning, efficiencies))
        else:
            background = terms.randoms(frame)
            counts.append(rebinning(scan.prompts(frame), terms.efficiency(frame), background))
        monitor.report(stage, frame + 1, len(scan.timeline))
    estimates = estimate_frames(counts, [body] * len(counts), energy, partial(monitor.report, "Scatter"))

    def sinogram(frame: int) -> Any:
        """For events it has the layout that `mkrem histogram` gives them."""
        layout = scan.layout or histogram_layout(scan.source)  # type: ignore[arg-type]
        return estimates[frame].table.sinogram(
            layout, efficiency_sinogram(events, layout) if events else terms.efficiency(frame)
        )

    terms.scatter = terms.scatter_sinogram = sinogram
    if events:
        terms.scatter = keeping_last(
            lambda frame: _scatter_of_events(events, frames[frame], estimates[frame].table)
        )
    terms.applied.note(f"by single-scatter simulation for {energy}, scaled to the tails", SCATTER)


def estimates_scatter(scan: RawScan) -> bool:
    """By default it does for measured data, if it can. If it is asked for and cannot, the scan is refused."""
    obstacle = None
    if given := next(filter(scan.has, BACKGROUNDS), None):
        obstacle = f"`{given}` holds it already. Leave out that, or the estimate."
    elif scan.mu is None:
        obstacle = "The simulation needs the patient's `mu_map`."
    elif isinstance(scan.source, CrystalListMode) and bore_radius(scan.source.crystals) is None:
        obstacle = "The simulation needs crystals that form rings. Leave out the estimate."
    if scan.settings.estimate_scatter is None:
        return scan.is_measured and not obstacle
    if scan.settings.estimate_scatter and obstacle:
        raise InputError(f"{scan.path}: its scatter cannot be estimated. {obstacle}")
    return scan.settings.estimate_scatter


def energy_window(scan: RawScan) -> EnergyWindow:
    """From the user, or else from the header or the scanner."""
    settings, stated, usual = scan.settings, scan.acquisition, EnergyWindow()
    window = settings.energy_window or stated.energy_window
    resolution = settings.energy_resolution or stated.energy_resolution
    try:
        energy = EnergyWindow(*window) if window else usual
        energy = replace(energy, resolution=resolution or usual.resolution)
    except InputError as error:
        raise InputError(
            f"{scan.path}: {error} Use `energy_window` and `energy_resolution`, or `estimate_scatter=False`."
        ) from error
    if unknown := [name for name, value in (("window", window), ("resolution", resolution)) if not value]:
        log.log(
            logging.INFO if window else logging.WARNING,
            "%s states no energy %s, so the scatter is simulated for %s. Give %s if the scanner's differ.",
            scan.path, " or ".join(unknown), energy, " and ".join(f"`energy_{name}`" for name in unknown),
        )  # fmt: skip
    return energy


def _for_all_frames(values: Any) -> Callable[[int], Any]:
    return lambda frame: values


def _cylinder_of(listmode: CrystalListMode) -> SinogramLayout:
    """The cylinder that fits the crystals. It has TOF bins if any pair of them has."""
    layout = listmode.layout
    return replace(layout, tof=layout.tof or next((each.tof for each in listmode.timings if each.tof), None))


def _rebinned_events(
    listmode: CrystalListMode, frame: Frame, rebinning: Rebinning, efficiencies: Array
) -> CoarseCounts:
    def lors(kind: int) -> Iterator[Lines]:
        for events in listmode.events(frame):
            yield _lors(listmode.crystals, events[kind]["first"], events[kind]["second"])

    randoms = rebinning.summed(lors(1), "the delayeds") if listmode.delayeds else None
    return CoarseCounts(rebinning.summed(lors(0), "the prompts"), efficiencies, randoms)


def _scatter_of_events(listmode: CrystalListMode, frame: Frame, table: ScatterTable) -> Array:
    """The mean scatter in the bin of each of the frame's events, in their order."""
    prompts, crystals = usable_prompts(listmode, frame)[0], listmode.crystals
    scatter, pairs = crystals.efficiency(prompts["first"], prompts["second"]), listmode.pair_numbers(prompts)
    for pair, timing in enumerate(listmode.timings):
        own = pairs == pair
        start, end, _ = _lors(crystals, prompts["first"][own], prompts["second"][own])
        if timing.tof and table.tof:
            offsets = timing.offset + timing.tof.bin_width * (prompts["tof_bin"][own] - (timing.bins - 1) / 2)
            scatter[own] *= table.at(start, end, offsets) * (timing.tof.bin_width / table.tof.bin_width)
        else:
            scatter[own] *= table.at(start, end)
    return scatter


def _crystal_pairs(crystals: Crystals) -> Iterator[Lines]:
    """Every pair of crystals with its efficiency, or a random sample that stands for them if they are many."""
    count, drawn = len(crystals.positions), _DRAWS * _PAIRS_IN_A_DRAW
    if count**2 / 2 <= drawn:
        for first, second, efficiency in crystals.lines():
            yield _lors(crystals, first, second, efficiency)
        return
    rng = np.random.default_rng(0)
    for _ in range(_DRAWS):
        one, other = rng.integers(count, size=(2, _PAIRS_IN_A_DRAW))
        first, second = np.maximum(one, other), np.minimum(one, other)
        yield _lors(crystals, first, second, crystals.efficiency(first, second) * (count**2 / 2 / drawn))


def _lors(crystals: Crystals, first: Array, second: Array, weights: Array | None = None) -> Lines:
    return Lines(crystals.positions[first], crystals.positions[second], weights)


CORRECTIONS: tuple[Callable[[RawScan, Terms, Monitor], None], ...] = (
    decay_and_calibration,
    normalisation,
    hardware_attenuation,
    randoms,
    head_motion,
    attenuation,
    event_model,
    scatter,
)
