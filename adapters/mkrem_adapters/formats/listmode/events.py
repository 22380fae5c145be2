"""What a reconstruction needs to work from PETSIRD's events, whatever the scanner's shape."""

import logging
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from mkrem_adapters.data import Frame, Volume, along_scanner_axes, known_position, scanner_affine
from mkrem_adapters.formats.listmode.base import ListMode
from mkrem_adapters.formats.listmode.crystals import Crystals, PairTiming
from mkrem_adapters.formats.listmode.petsird import EVENT, Petsird
from mkrem_adapters.formats.placement import Placement, agreed_position, checked_grid
from mkrem_plugin.arrays import Array
from mkrem_plugin.corrections import attenuation_factors
from mkrem_plugin.corrections.randoms import fit_singles
from mkrem_plugin.errors import InputError
from mkrem_plugin.geometry import ImageGrid
from mkrem_plugin.projectors import GaussianBlur, ListModeProjector, Projector
from mkrem_plugin.projectors.adoption import JoinedProjector

log = logging.getLogger(__name__)

MAX_EVENTS = 2**28
MAX_CRYSTALS = 2**18
_BORE = 0.85  # the share of a ring's radius that is imaged; further out, too few lines meet a voxel


class Events(NamedTuple):
    """The prompts of a frame: their projector, and for each its factor and its mean randoms, if known."""

    projector: Projector
    multiplicative: Array
    background: Array | None
    frame: Frame


class EventModel:
    """The system model of a PETSIRD file on `grid`: lines between crystal centres, efficiencies and attenuation.

    `mu` is in 1/mm, on `mu_grid` or else on `grid`. `fwhm` is the resolution model's width in mm.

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
                "%s: leaving out %d prompts between crystals that cannot detect a pair.",
                listmode.files[0],
                unusable,
            )
        efficiency, pairs = (
            crystals.efficiency(prompts["first"], prompts["second"]),
            listmode.pair_numbers(prompts),
        )
        start, end, survival = self._lines(prompts["first"], prompts["second"], prompts["time"].astype(int))
        parts = []
        for pair in np.unique(pairs) if len(pairs) else [0]:
            run = slice(*np.searchsorted(pairs, [pair, pair + 1]))
            parts.append(
                self._projector(start[run], end[run], prompts["timing_bin"][run], listmode.timings[pair])
            )
        background = None
        if listmode.delayeds:
            rates = self._singles(fans)
            timing_bins = np.array([each.bins if each.tof else 1 for each in listmode.timings])[pairs]
            background = (rates[prompts["first"]] * rates[prompts["second"]] / timing_bins).astype(np.float32)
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

    def _projector(
        self, start: Array, end: Array, timing_bins: Array, timing: PairTiming
    ) -> ListModeProjector:
        if timing.tof is None:
            return ListModeProjector(start, end, self._grid, fwhm=self._fwhm)
        if abs(timing.offset) > 1e-3:
            # A projector centres the bins on the line, so lengthen it on their side.
            extra = 2 * timing.offset * (end - start) / np.linalg.norm(end - start, axis=1, keepdims=True)
            start, end = (start, end + extra) if timing.offset > 0 else (start + extra, end)
        return ListModeProjector(
            start, end, self._grid, tof=timing.tof, tof_bins=timing_bins, fwhm=self._fwhm
        )

    def _lines(self, first: Array, second: Array, times: Array) -> tuple[Array, Array, Array]:
        """The starts and ends of the lines between crystals at these times, and the share of pairs that survive."""
        start, end = self._crystals.positions[first], self._crystals.positions[second]
        return start, end, surviving(start, end, self._mu, self._mu_grid)


def usable_prompts(listmode: Petsird, frame: Frame | None) -> tuple[Array, Array, int]:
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
    position = agreed_position(like, listmode.patient_position)
    data, size, first_voxel = along_scanner_axes(like.data, like.affine, position)
    half_extent = (np.array(data.shape[-3:]) - 1) / 2 * size
    origin = first_voxel - crystals.centre
    if (np.abs(origin + half_extent) > reach + size).any():
        log.warning("The image's centre lies outside the scanner's crystals: putting it at their centre.")
        origin = -half_extent
    return Placement(
        checked_grid(data.shape[-3:], size, origin), scanner_affine(position, size, first_voxel), position
    )


def _with_crystals(listmode: ListMode) -> Petsird:
    if not isinstance(listmode, Petsird):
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
