"""List mode in any format: opening it, sorting its events into sinograms, and the system model of its events."""

import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from threading import Lock
from typing import Any, NamedTuple

import numpy as np
from numba import njit

from mkrem_adapters.data import Frame, Sinogram, Volume, known_position, scanner_affine
from mkrem_adapters.data import along_scanner_axes as along_scanner_axes
from mkrem_adapters.formats.frames import parse_frames
from mkrem_adapters.formats.placement import Placement, checked_grid, grid_around
from mkrem_adapters.formats.placement import agreed_position as agreed_position
from mkrem_adapters.formats.raw import Kind, holds, read_raw
from mkrem_adapters.formats.raw.containers import header_kind
from mkrem_adapters.formats.raw.crystals import EVENT, CrystalListMode, Crystals, PairTiming
from mkrem_adapters.formats.raw.events import Batch, ListMode
from mkrem_adapters.refusals import blaming, refuse_unless_forced
from mkrem_plugin.arrays import Array
from mkrem_plugin.corrections import attenuation_factors
from mkrem_plugin.corrections.randoms import fit_singles
from mkrem_plugin.errors import InputError
from mkrem_plugin.geometry import ImageGrid, SinogramLayout
from mkrem_plugin.projectors import GaussianBlur, ListModeProjector, Projector
from mkrem_plugin.projectors.adoption import JoinedProjector
from mkrem_plugin.threads import in_parallel

__all__ = [
    "EventModel",
    "ListMode",
    "event_placement",
    "histogram",
    "histogram_layout",
    "open_listmode",
    "parse_frames",
]

log = logging.getLogger(__name__)

MAX_HISTOGRAM_BINS = 2**30  # 4 GiB
COMFORTABLE_BINS = 2**27
_VENDOR_SPAN = 11
MAX_EVENTS = 2**28
MAX_CRYSTALS = 2**18
_HEAD_RADIUS = 100.0  # mm
_DATA_SUFFIXES = (".l", ".lm", ".lst", ".bf", ".petsird")


def is_listmode(path: str | Path) -> bool:
    """By its content or, for data without a header, by its suffix."""
    path = Path(path)
    with blaming(path):
        return holds(path, Kind.LIST_MODE) or (
            path.suffix.lower() in _DATA_SUFFIXES and not header_kind(path)
        )


def open_listmode(path: str | Path) -> ListMode:
    """Open PETSIRD, or PETLINK by its header, data file or container. The file is read through once.

    Examples:
        >>> from mkrem_adapters.formats.listmode import open_listmode
        >>> listmode = open_listmode("scan.l.hdr")
    """
    with blaming(Path(path)):
        listmode: ListMode = read_raw(Path(path), Kind.LIST_MODE)
    return listmode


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


def histogram_layout(listmode: ListMode, *, span: int | None = None, timing: bool = True) -> SinogramLayout:
    """The sinogram of the file's scanner at this axial compression, with its TOF bins if `timing`.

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
        if span is None and is_uncompressed and math.prod(layout.shape) > COMFORTABLE_BINS:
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
    """The prompts of `frame`, or of the whole file, and its `delayeds`, which get no TOF bins.

    Each bin holds the number of its events.

    Examples:
        >>> from mkrem_adapters import Frame
        >>> from mkrem_adapters.formats.listmode import histogram, histogram_layout, open_listmode
        >>> listmode = open_listmode("scan.l.hdr")
        >>> layout = histogram_layout(listmode)
        >>> histogram(listmode, layout, Frame(start=0, duration=1)).data.shape == layout.shape
        True
    """
    own: dict[str, Any] = {"frame": listmode.recorded(frame), "bucket_singles": listmode.singles_in(frame)}
    return Sinogram(
        **vars(listmode.acquisition()) | own,
        layout=layout,
        data=counted(listmode, layout, frame, dtype=np.float32),
        delayeds=counted(listmode, layout, frame, delayeds=True, dtype=np.float32) if delayeds else None,
        files=listmode.files,
    )


def counted(
    listmode: ListMode,
    layout: SinogramLayout,
    frame: Frame | None,
    *,
    delayeds: bool = False,
    dtype: Any = np.uint8,
) -> Array:
    """The prompts in each bin, or the `delayeds` without TOF bins. If `dtype` cannot hold them, they are float32."""
    layout = replace(layout, tof=None) if delayeds else layout
    with blaming(listmode.files[0]):
        binning, counts, lock = listmode.binning(layout), _zeros(layout, dtype), Lock()

    def add(read: Callable[[], Batch]) -> tuple[int, int]:
        nonlocal counts
        events, _, is_prompt = read()
        bins = binning(events[is_prompt != delayeds])
        with lock:
            if (done := _count(counts.reshape(-1), bins)) < len(bins):
                counts = counts.astype(np.float32)
                _count(counts.reshape(-1), bins[done:])
        return len(bins), int(np.count_nonzero(bins < 0))

    total, outside = np.sum([(0, 0), *in_parallel(add, listmode.readers(frame))], axis=0)
    if outside and not delayeds:
        log.warning("%s: %d of %d prompts fall outside the sinogram.", listmode.files[0], outside, total)
    return counts


@njit(cache=True, nogil=True)
def _count(counts: Array, bins: Array) -> int:
    """Adds 1 at each of the `bins` that is not negative. Returns how many it got through before one was full."""
    for event, place in enumerate(bins):
        if place >= 0:
            counts[place] += 1
            if not counts[place]:
                counts[place] -= 1
                return event
    return len(bins)


def efficiency_sinogram(listmode: ListMode, layout: SinogramLayout) -> Array | None:
    """The normalisation `[plane, view, bin]` of a histogram, if the file holds its scanner's efficiencies."""
    if not isinstance(listmode, CrystalListMode):
        return None
    untimed = replace(layout, tof=None)
    with blaming(listmode.files[0]):
        bin_lines, factors = listmode.line_binning(untimed), _zeros(untimed)
        for first, second, efficiency in listmode.crystals.lines():
            bins = bin_lines(first, second)
            np.add.at(factors.reshape(-1), bins[bins >= 0], efficiency[bins >= 0])
    return factors


def _zeros(layout: SinogramLayout, dtype: Any = np.float32) -> Array:
    size = math.prod(layout.shape)
    remedy = "Use a larger span, or leave out time of flight."
    if size > MAX_HISTOGRAM_BINS:
        raise InputError(
            f"a histogram of {size:,} bins is over the limit of {MAX_HISTOGRAM_BINS:,}. {remedy}"
        )
    try:
        return np.zeros(layout.shape, dtype)
    except MemoryError as error:
        raise InputError(f"a histogram of {size:,} bins does not fit in memory. {remedy}") from error


_BORE = 0.85  # the share of a ring's radius that is imaged; further out, too few lines meet a voxel


class Events(NamedTuple):
    """The prompts of a frame: their projector, and for each its factor and its mean randoms, if known."""

    projector: Projector
    multiplicative: Array
    background: Array | None
    frame: Frame


class EventModel:
    """The system model of a PETSIRD file on `grid`: LORs between crystal centres, efficiencies and attenuation.

    `mu` is in 1/mm, on `mu_grid` or else on `grid`. `fwhm` is the PSF's width in mm.

    Examples:
        >>> from mkrem_adapters.formats.listmode import EventModel, event_placement, open_listmode
        >>> from mkrem_plugin import MKREM
        >>> listmode = open_listmode("scan.petsird")
        >>> model = EventModel(listmode, event_placement(listmode, voxel_size=8.0).grid)
        >>> events = model.events()
        >>> terms = {"multiplicative": events.multiplicative, "background": events.background}
        >>> image = MKREM(events.projector, sensitivity=model.sensitivity(), **terms).run(2)
    """

    def __init__(
        self,
        listmode: ListMode,
        grid: ImageGrid,
        *,
        mu: Array | None = None,
        mu_grid: ImageGrid | None = None,
        fwhm: float | Sequence[float] = 0.0,
    ) -> None:
        self._listmode = _with_crystals(listmode)
        self._crystals = self._listmode.crystals
        self._grid, self._fwhm = grid, fwhm
        self._mu, self._mu_grid = mu, mu_grid or grid

    def sensitivity(self, progress: Callable[[float], None] | None = None) -> Array:
        """The back projection of every pair of crystals. `progress` hears which share is done."""
        crystals, grid = self._crystals, self._grid
        if len(crystals.crystals) > MAX_CRYSTALS:
            raise InputError(
                f"{self._listmode.files[0]}: its {len(crystals.crystals):,} crystals are over the limit of "
                f"{MAX_CRYSTALS:,} for a sensitivity image. Use the scanner's own software."
            )
        image = np.zeros(grid.shape)
        for first, second, efficiency in crystals.lines():
            start, end, survival = self._lines(first, second, np.zeros(len(first), int))
            image += ListModeProjector(start, end, grid).adjoint(efficiency * survival)
            if progress:
                progress(float(first[-1] / crystals.crystals[-1]) ** 2)
        if np.any(self._fwhm):
            image = GaussianBlur(grid.shape, grid.voxel_size, self._fwhm).adjoint(image)
        if (radius := bore_radius(crystals)) is not None:
            image[np.hypot(grid.centres(0)[:, None], grid.centres(1)) > radius] = 0
        return image.astype(np.float32)

    def events(self, frame: Frame | None = None) -> Events:
        """The prompts of `frame`, or of the whole file. Only these are held in memory."""
        listmode, crystals = self._listmode, self._crystals
        prompts, fans, unusable = usable_prompts(listmode, frame)
        if unusable:
            log.warning(
                "%s: leaving out %d prompts that their crystals cannot detect.", listmode.files[0], unusable
            )
        efficiency = crystals.efficiency(prompts["first"], prompts["second"])
        pairs = listmode.pair_numbers(prompts)
        start, end, survival = self._lines(prompts["first"], prompts["second"], prompts["time"].astype(int))
        parts = []
        for pair in np.unique(pairs) if len(pairs) else [0]:
            run = slice(*np.searchsorted(pairs, [pair, pair + 1]))
            parts.append(
                self._projector(start[run], end[run], prompts["tof_bin"][run], listmode.timings[pair])
            )
        background = None
        if listmode.delayeds:
            rates = self._singles(fans)
            tof_bins = np.array([each.bins if each.tof else 1 for each in listmode.timings])[pairs]
            background = (rates[prompts["first"]] * rates[prompts["second"]] / tof_bins).astype(np.float32)
        projector = parts[0] if len(parts) == 1 else JoinedProjector(parts)
        return Events(projector, efficiency * survival, background, listmode.recorded(frame))

    def _singles(self, fans: Array) -> Array:
        """From the efficiencies, refined by energy window and type, then by module, then bin by bin."""
        crystals = self._crystals
        windows = crystals.places % crystals.windows[crystals.types] + crystals.types * crystals.windows.max()
        rates = crystals.efficiencies.astype(float)
        for groups in (windows, crystals.modules, None):
            rates = fit_singles(rates, lambda _: (fans, fans), crystals.partners, groups=groups)
        return rates

    def _projector(self, start: Array, end: Array, tof_bins: Array, timing: PairTiming) -> ListModeProjector:
        if timing.tof is None:
            return ListModeProjector(start, end, self._grid, fwhm=self._fwhm)
        reach = timing.bins * timing.tof.bin_width / 2 - abs(timing.offset)
        if reach < min(
            _HEAD_RADIUS, self._crystals.radius / 2
        ):  # the sensitivity counts the whole of each LOR
            refuse_unless_forced(
                "%s: its TOF bins reach only %.0f mm from an LOR's middle, so values further out would be too low. "
                "Write it with bins that span the field of view.",
                *(self._listmode.files[0], reach),
            )
        if abs(timing.offset) > 1e-3:
            # A projector centres the bins on the line, so lengthen it on their side.
            extra = 2 * timing.offset * (end - start) / np.linalg.norm(end - start, axis=1, keepdims=True)
            start, end = (start, end + extra) if timing.offset > 0 else (start + extra, end)
        return ListModeProjector(start, end, self._grid, tof=timing.tof, tof_bins=tof_bins, fwhm=self._fwhm)

    def _lines(self, first: Array, second: Array, times: Array) -> tuple[Array, Array, Array]:
        """The starts and ends of the lines between crystals at these times, and the share of pairs that survive."""
        start, end = self._crystals.positions[first], self._crystals.positions[second]
        return start, end, surviving(start, end, self._mu, self._mu_grid)


def usable_prompts(listmode: CrystalListMode, frame: Frame | None) -> tuple[Array, Array, int]:
    """The prompts in the order of `Events`; how many delayeds each detection bin took part in; and how many
    prompts are left out, since their crystals cannot detect a pair.
    """
    crystals = listmode.crystals
    kept, count, fans = [np.zeros(0, EVENT)], 0, np.zeros(len(crystals.positions))
    for prompts, delayeds in listmode.events(frame):
        if (count := count + len(prompts)) > MAX_EVENTS:
            raise InputError(
                f"{listmode.files[0]}: a frame has more prompts than the limit of {MAX_EVENTS:,}. "
                "Use shorter frames, or `mkrem histogram`."
            )
        first, second = prompts["first"], prompts["second"]
        has_length = (crystals.positions[first] != crystals.positions[second]).any(axis=1)
        kept.append(prompts[has_length & (crystals.efficiency(first, second) > 0)])
        for end in ("first", "second"):
            fans += np.bincount(delayeds[end], minlength=len(fans))
    usable = np.concatenate(kept)
    return usable[np.argsort(listmode.pair_numbers(usable), kind="stable")], fans, count - len(usable)


def surviving(start: Array, end: Array, mu: Array | None, grid: ImageGrid) -> Array:
    if mu is None:
        return np.ones(len(start), np.float32)
    return attenuation_factors(ListModeProjector(start, end, grid), mu)


def event_placement(
    listmode: ListMode, *, like: Volume | None = None, voxel_size: float | Sequence[float] | None = None
) -> Placement:
    """The voxels of `like`, or a grid over the field of view. Patient coordinates share the gantry's origin.

    By default a voxel is half as wide as a crystal.

    Examples:
        >>> from mkrem_adapters.formats.listmode import event_placement, open_listmode
        >>> event_placement(open_listmode("scan.petsird"), voxel_size=4.0).grid.voxel_size
        (4.0, 4.0, 4.0)
    """
    crystals = _with_crystals(listmode).crystals
    reach = np.abs(crystals.positions).max(axis=0).astype(float)
    if like is None:
        position = known_position(listmode.patient_position, listmode.files[0])
        size = np.array(
            ImageGrid((1, 1, 1), crystals.width / 2 if voxel_size is None else voxel_size).voxel_size
        )
        reach[:2] = bore_radius(crystals) or reach[:2]
        grid = checked_grid(2 * np.ceil(reach / size - 1e-3) + 1, size)
        return Placement(grid, scanner_affine(position, size, grid.origin + crystals.centre), position)
    placement = grid_around(like, crystals.centre, listmode.patient_position)
    grid = placement.grid
    if (
        np.abs(grid.origin + (np.array(grid.shape) - 1) / 2 * grid.voxel_size) > reach + grid.voxel_size
    ).any():
        log.warning("The image's centre lies outside the scanner's crystals: putting it at their centre.")
        return replace(placement, grid=ImageGrid(grid.shape, grid.voxel_size))
    return placement


def _with_crystals(listmode: ListMode) -> CrystalListMode:
    if not isinstance(listmode, CrystalListMode):
        raise InputError(f"{listmode.files[0]}: its events are sinogram addresses. Histogram them instead.")
    return listmode


def bore_radius(crystals: Crystals) -> float | None:
    """`None` if the crystals form no ring, as with flat panels."""
    x, y, _ = crystals.positions[crystals.types == crystals.main_type].T
    angles, radii = np.sort(np.arctan2(y, x)), np.hypot(x, y)
    is_ring = (
        np.diff(angles, append=angles[0] + 2 * math.pi).max() < math.pi / 4 and radii.min() > radii.max() / 2
    )
    return _BORE * float(radii.min()) if is_ring else None
