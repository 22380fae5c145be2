"""From a scanner's files to a `RawScan`. Every check that needs no long work is made here."""

import logging
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from mkrem_adapters.data import RAS_SIGNS, Frame, Sinogram, Volume, keeping_last
from mkrem_adapters.formats.interfile import interfile_files
from mkrem_adapters.formats.listmode import (
    COMFORTABLE_BINS,
    ListMode,
    counted,
    event_placement,
    histogram_layout,
    is_listmode,
)
from mkrem_adapters.formats.placement import Placement
from mkrem_adapters.formats.raw import Kind, Piece, find_pieces, holds, read_norm, read_raw, without_extracted
from mkrem_adapters.formats.raw.containers import find_container
from mkrem_adapters.formats.raw.crystals import CrystalListMode
from mkrem_adapters.formats.sinograms import require_same_scan
from mkrem_adapters.motion.poses import Motion
from mkrem_adapters.pipeline.checks import check_axes, check_header, check_pieces
from mkrem_adapters.pipeline.corrections import energy_window, estimates_scatter
from mkrem_adapters.pipeline.given import check_given, check_layouts, read_given, without_holes
from mkrem_adapters.pipeline.placement import ISOCENTRE, STIR, Coordinates, MuMap, in_per_mm
from mkrem_adapters.pipeline.raw import BACKGROUNDS, FACTORS, RawScan, ScanSettings, widths
from mkrem_adapters.pipeline.terms import absent
from mkrem_adapters.pipeline.timeline import frames_of, make_timeline, recorded_frames, with_time_zero
from mkrem_adapters.refusals import blaming
from mkrem_adapters.runs.inputs import Inputs
from mkrem_adapters.runs.resources import require_memory
from mkrem_plugin.corrections import hardware_map
from mkrem_plugin.errors import InputError
from mkrem_plugin.geometry import SinogramLayout

log = logging.getLogger(__name__)

_MOST_LISTED = 12
_LEAST_LENGTH = 0.9  # of the length that the image and the scanner share, which a mu-map should cover
_IMAGES_HELD, _IMAGES_PER_FRAME = 20, 4
_LIBRARIES_BYTES, _BYTES_PER_EVENT = 2**28, 120


def open_raw(settings: ScanSettings, inputs: Inputs) -> RawScan:
    settings = replace(settings, **found_pieces(settings))
    lists = [path for path in settings.prompts if is_listmode(path)]
    if lists and len(settings.prompts) > 1:
        raise InputError(
            f"{lists[0]}: a list-mode file must be the only scan. Split it in time with `frames`."
        )
    scan = _open_listmode(settings, inputs) if lists else _open_sinograms(settings, inputs)
    for path in settings.prompts:
        check_header(path)
    return scan


def found_pieces(settings: ScanSettings) -> dict[str, Any]:
    """If the scan is an export's folder: its pieces, as the arguments that the user left open."""
    if not (folder := next((path for path in settings.prompts if path.is_dir()), None)):
        return {}
    if len(settings.prompts) > 1:
        raise InputError(f"{folder}: a folder must be the only scan. Give it alone, or name the files in it.")
    images = (settings.mu_map, settings.like, *settings.guide, *settings.hardware_mu_map)
    named = {path.resolve() for path in images if path}
    pieces = [
        each
        for each in without_extracted(find_pieces(folder))
        if each.series or each.path.resolve() not in named
    ]

    def the_one(kind: Kind, remedy: str) -> Piece | None:
        candidates = [each for each in pieces if each.kind == kind]
        if len(candidates) > 1:
            listed = "".join(f"\n  {each}" for each in candidates[:_MOST_LISTED])
            raise InputError(f"{folder}: it holds {len(candidates)} of a kind ({kind}). {remedy}:{listed}")
        for piece in candidates:
            log.info("Found the %s: %s", kind, piece)
        return next(iter(candidates), None)

    if damaged := next((each for each in pieces if each.kind == Kind.DAMAGED), None):
        raise InputError(f"{damaged.path}: {damaged.note} Or remove it from the folder.")
    choice = "Name the prompts in its place, with `norm` and `mu_map`"
    if not (scan := the_one(Kind.LIST_MODE, choice) or the_one(Kind.SINOGRAM, choice)):
        raise InputError(
            f"{folder}: it holds neither list mode nor a sinogram. `mkrem info` lists what it holds."
        )
    found: dict[str, Any] = {"prompts": (scan.path,)}
    if settings.multiplicative or settings.normalisation:  # they may hold attenuation too
        return found
    if not settings.norm and (norm := the_one(Kind.NORM, "Choose one with `norm`")):
        found["norm"] = norm.path
    choice = "Choose one with `mu_map`, and a DICOM series with `mu_series`"
    if settings.attenuation and not settings.mu_map and (mu := the_one(Kind.MU_MAP, choice)):
        found |= {"mu_map": mu.path, "mu_series": mu.series}
    # One map may be the sum of others, and the scanner's own set holds every coil, used or not.
    choice = "Give each that belongs to the scan with `hardware_mu_map`"
    if settings.attenuation and not settings.hardware_mu_map and (hardware := the_one(Kind.HARDWARE, choice)):
        found["hardware_mu_map"] = (hardware.path,)
    return found


def _open_sinograms(settings: ScanSettings, inputs: Inputs) -> RawScan:
    sinograms = inputs.sinograms("prompts", settings.prompts)
    first = sinograms[0]
    if settings.span is not None or (not settings.tof and first.layout.tof):
        raise InputError(
            f"{first.files[0]}: `span` and `tof=False` are for list mode, but this is a sinogram. Leave them out."
        )
    for other in sinograms[1:]:
        require_same_scan(other, first)
    frames = frames_of(sinograms, inputs.frames(settings.frames) if settings.frames else None)
    check_layouts(given := read_given(settings, inputs), first, len(sinograms))
    sinograms, given = without_holes(sinograms, given, first.layout)
    return assemble(settings, inputs, sinograms, first.layout, frames, given)


def _open_listmode(settings: ScanSettings, inputs: Inputs) -> RawScan:
    listmode = inputs.listmode("prompts", settings.prompts[0])
    if not listmode.prompts:
        raise InputError(f"{settings.prompts[0]}: it holds no prompts. Check the file.")
    listmode, asked = with_time_zero(listmode, settings.frames, settings.time_zero, inputs)
    frames, given = recorded_frames(listmode, asked), read_given(settings, inputs)
    needs_bins = listmode.has_sinogram_addresses or given or settings.norm or settings.span is not None
    if not needs_bins and settings.tof and settings.projector == "builtin":
        return assemble(settings, inputs, listmode, None, frames, given)
    layout = _histogram_layout(listmode, given, settings)
    log.info("The events are sorted into sinograms of %s bins.", " x ".join(map(str, layout.shape)))
    no_values: Any = None
    blank = Sinogram(**vars(listmode.acquisition()), layout=layout, data=no_values, files=listmode.files)
    check_layouts(given, blank, len(frames))
    return assemble(settings, inputs, listmode, layout, frames, without_holes([], given, layout)[1])


def _histogram_layout(
    listmode: ListMode, given: Mapping[str, Sequence[Sinogram]], settings: ScanSettings
) -> SinogramLayout:
    """That of the user's sinograms, if there are any."""
    if not given or settings.span is not None:
        return histogram_layout(listmode, span=settings.span, timing=settings.tof)
    firsts = [sinograms[0] for sinograms in given.values()]
    layout = next((each for each in firsts if each.layout.tof), firsts[0]).layout
    if not settings.tof or not (layout.tof or given.keys() & BACKGROUNDS):
        layout = replace(layout, tof=listmode.layout.tof if settings.tof else None)
    with blaming(firsts[0].files[0]):
        listmode.binning(layout)
    return layout


def assemble(
    settings: ScanSettings,
    inputs: Inputs,
    source: ListMode | Sequence[Sinogram],
    layout: SinogramLayout | None,
    frames: tuple[Frame, ...],
    given: Mapping[str, Sequence[Sinogram]],
) -> RawScan:
    """The counts, with their times, their place and the other files that `settings` name."""
    norm = read_norm(settings.norm) if settings.norm else None
    inputs.add("norm", norm.files if norm else ())
    timeline = make_timeline(
        settings.prompts[0],
        source if isinstance(source, ListMode) else source[0],
        frames,
        given.get("multiplicative", ()),
        half_life=settings.half_life,
        calibration=settings.calibration or norm,
        per_ml=source.per_ml if isinstance(source, ListMode) and given.keys().isdisjoint(FACTORS) else None,
        corrects_decay=settings.decay_correction,
        corrects_attenuation=settings.attenuation,
    )
    prompts: Any = absent
    if not isinstance(source, ListMode):
        prompts = [each.data for each in source].__getitem__
    elif layout:
        dtype = "uint8" if math.prod(layout.shape) > COMFORTABLE_BINS else "float32"
        prompts = keeping_last(lambda frame: counted(source, layout, frames[frame], dtype=dtype))
    images = _Images(settings, inputs, source if isinstance(source, ListMode) else source[-1], layout)
    scan = RawScan(
        settings=settings,
        source=source,
        layout=layout,
        prompts=prompts,
        timeline=timeline,
        placement=images.placement,
        coordinates=images.coordinates,
        given=given,
        norm=norm,
        like=images.like,
    )
    require_scan_memory(scan, copies=0)  # before a mu-map is put on a grid that is too fine
    scan.mu, scan.hardware = images.patient(), images.hardware()
    check_given(scan)
    check_pieces(scan)
    scan.scatter_energy = energy_window(scan) if estimates_scatter(scan) else None
    require_scan_memory(scan)
    return scan


def given_motion(scan: RawScan, inputs: Inputs) -> Motion | None:
    """That of the user's table, along the scanner's axes."""
    request, frames = scan.settings.motion_request, scan.timeline.frames
    if request.needs_poses and not scan.listmode and len(frames) < 2:
        raise InputError(
            f"{scan.path}: one sinogram has no times within it, so the head cannot be followed. Give the list mode "
            "or several time frames, or leave out `motion` and its output."
        )
    if not request.table:
        return None
    table = inputs.motion_table(request.table)
    return table.motion(frames, scan.isocentre, by_frame=not scan.listmode).in_axes(
        RAS_SIGNS[scan.placement.patient_position]
    )


def require_scan_memory(scan: RawScan, *, copies: int = 1, subsets: int = 0) -> float:
    """Returns the bytes that a reconstruction needs, if it holds so many `copies` of the data."""
    shape, frames = scan.placement.grid.shape, len(scan.timeline)
    if scan.layout:
        # The plugin keeps the counts and the background, and sums frames into composites. Corrections come on top.
        has_background = bool(scan.has_delayeds or scan.has(*BACKGROUNDS) or scan.scatter_energy)
        # Each is in float32 sinograms. Attenuation takes half of one, and counts in bytes a quarter.
        counts = 0.25 if scan.listmode and math.prod(scan.layout.shape) > COMFORTABLE_BINS else 1
        timed = counts * (1 + bool(scan.listmode)) + has_background + 3 * (frames > 1)
        untimed = (not (scan.norm or scan.has(*FACTORS))) + (bool(scan.mu) + bool(scan.hardware)) / 2
        untimed += (
            scan.has_delayeds * (0.25 if scan.listmode else 1) + 3 * scan.settings.motion_request.must_correct
        )
        data = 4.0 * (timed * math.prod(scan.layout.shape) + untimed * math.prod(scan.layout.shape[-3:]))
    else:
        assert scan.listmode
        share = scan.timeline.frames[scan.longest_frame].duration / scan.listmode.frame.duration
        data = _BYTES_PER_EVENT * scan.listmode.prompts * share
    images = _IMAGES_HELD + subsets + _IMAGES_PER_FRAME * frames
    need = _LIBRARIES_BYTES + copies * data + 4.0 * images * math.prod(shape)
    require_memory(
        need,
        f"{scan.path}: reconstructing it on {' x '.join(map(str, shape))} voxels",
        "Use larger voxels (`voxel_size`) or a sinogram of a larger span, or ask for more memory.",
    )
    return need


class _Images:
    """The image grid and the mu-maps of a scan, each put in its place in the scanner."""

    def __init__(
        self,
        settings: ScanSettings,
        inputs: Inputs,
        counts: ListMode | Sinogram,
        layout: SinogramLayout | None,
    ) -> None:
        self._settings, self._inputs, self._mu, self._kind = settings, inputs, None, None
        self.like = inputs.image("like", settings.like, settings.like_series) if settings.like else None
        has_own = isinstance(counts, ListMode) and counts.has_patient_coordinates
        self.coordinates = (
            None if has_own or not layout else Coordinates(counts, layout, settings.coordinates)
        )
        if path := settings.mu_map:
            self._mu = in_per_mm(
                inputs.still_image("mu_map", path, settings.mu_series), path, settings.mu_units
            )
            self._kind = self.coordinates.judged(self._mu) if self.coordinates else None
        if layout:
            self._bore = layout.scanner.radius, layout.scanner.rings * layout.scanner.ring_spacing / 2
        elif isinstance(counts, CrystalListMode):
            self._bore = counts.crystals.radius, counts.crystals.half_length
        if self.coordinates and layout:
            self.placement = self._image_grid(self.coordinates)
            check_axes(layout.scanner, settings.prompts[0])
        elif isinstance(counts, ListMode):
            with blaming(settings.like or settings.prompts[0]):
                self.placement = event_placement(
                    counts, like=self.like, voxel_size=widths(settings.voxel_size)
                )

    def _image_grid(self, coordinates: Coordinates) -> Placement:
        """The output is in the coordinates of `like`, or else of the guide, or else of the mu-map."""
        settings = self._settings
        if self.like and settings.like:
            with blaming(settings.like):
                return coordinates.place_like(self.like)
        guides = [] if settings.register else settings.guides[:1]
        kinds = [*(coordinates.judged(self._inputs.preview("guide", *each)) for each in guides), self._kind]
        own = settings.coordinates or next(filter(None, kinds), ISOCENTRE if settings.norm else STIR)
        with blaming(settings.prompts[0]):
            return coordinates.place_by_default(widths(settings.voxel_size), own)

    def patient(self) -> MuMap | None:
        if not (self._mu and (path := self._settings.mu_map)):
            return None
        own = (
            self.coordinates.for_image(self._kind, self.placement, path)
            if self.coordinates
            else self.placement
        )
        mu = MuMap.of(self._mu, path, own, self._bore)
        if (
            self._kind != ISOCENTRE
            and (distance := own.distance_from_stirs(self._mu)) > own.grid.voxel_size[2] / 2
        ):
            log.warning(
                "%s is placed by its coordinates, %.1f mm along the bore from where STIR would centre it. If it was "
                "made for STIR, turn it into factors with `mkrem project`, which places it as STIR does.",
                *(path, distance),
            )
        covered, imaged = (
            (abs(grid.centres(2)) <= self._bore[1]).sum() * grid.voxel_size[2] for grid in (mu.grid, own.grid)
        )
        if covered < _LEAST_LENGTH * imaged:
            log.warning(
                "%s covers only %.0f of the image's %.0f mm along the bore. What lies beyond it is taken for air.",
                *(path, covered, imaged),
            )
        return mu

    def hardware(self) -> tuple[MuMap, ...]:
        paths = self._settings.hardware_mu_map
        for place, path in enumerate(paths):
            if path.resolve() in (
                other.resolve() for other in (*paths[:place], self._settings.mu_map) if other
            ):
                raise InputError(
                    f"{path}: it is given twice, and would attenuate twice. Give each mu-map once."
                )
        return tuple(map(self._one_part, paths))

    def _one_part(self, path: Path) -> MuMap:
        placement, coordinates = self.placement, self.coordinates
        volume: Volume
        if coordinates and holds(path, Kind.HARDWARE):
            container = find_container(self._settings.prompts[0])
            volume = read_raw(
                path,
                Kind.HARDWARE,
                scan=container and container.dataset,
                mu_map=self._mu and self._mu.dicom_header,
            )
            self._inputs.add("hardware_mu_map", interfile_files(path))
            placement = coordinates.for_table(placement)
        else:
            volume = self._inputs.still_image("hardware_mu_map", path)
            if coordinates:
                placement = coordinates.for_image(
                    coordinates.judged(volume, holds_activity=False) or self._kind, placement, path
                )
        with blaming(path):
            volume = replace(volume, data=hardware_map(volume.data, units=volume.units), units="1/mm")
        return MuMap.of(volume, path, placement, self._bore)
