"""The terms of the model, `prompts ~ multiplicative * (projection + additive) + background`, part by part:

    multiplicative = scale * efficiency * hardware * attenuation
    background     = randoms + scatter

A part is `None`, or anything that slices like the frame's sinogram; it may lack the TOF bins. For events it has a
value for each. Parts are combined only when they are sliced, so that those on disk stay there.
"""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial, reduce
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from mkrem_adapters.alignment.coarse import CoarseImage, CoarseScanner
from mkrem_adapters.formats.listmode import efficiency_sinogram, histogram_layout
from mkrem_adapters.motion.poses import HeadMotion, Motion
from mkrem_adapters.pipeline.raw import RawScan, make_projector
from mkrem_plugin.arrays import Array, ComputedArray, Shape
from mkrem_plugin.em import KernelEM
from mkrem_plugin.likelihood import Likelihood, Scan
from mkrem_plugin.projectors.protocol import Divisible

log = logging.getLogger(__name__)

Part: TypeAlias = Callable[[int], Any]
"""Gives the values of a frame, by its number from 0."""

_QUICK_SUBSETS = 8
_LEAST_EVENTS = 200_000  # for subsets; a sinogram's views share out even few counts evenly
_FEWEST_TRUES = 50_000  # for a coarse image


class Effect(NamedTuple):
    """What can be corrected for. `code` is DICOM's, and `if_missing` ends the warning for a scan that lacks it."""

    name: str
    code: str | None = None
    if_missing: str | None = None


NORMALISATION = Effect(
    "normalisation", "NORM", "The detectors' differences may show as rings. Give `norm` or `multiplicative`."
)
GAPS = Effect("detector gaps")
DEAD_TIME = Effect("dead time", "DTIM")
ATTENUATION = Effect("attenuation", "ATTN", "Deep tissue is several times too dark. Give `mu_map`.")
HARDWARE = Effect(
    "attenuation in table and coils",
    None,
    "Unless the mu-map holds them, values are too low. Give their maps with `hardware_mu_map`.",
)
RANDOMS = Effect("randoms", "RAN", "Values are too high, most of all where they are low. Give `delayeds`.")
SCATTER = Effect(
    "scatter",
    "SCAT",
    "Values are too high, by some 15% in a brain. Give `scatter`, or `mu_map` to estimate it.",
)
RESOLUTION = Effect("resolution")
DECAY = Effect("decay")  # an image has a field of its own for it
CALIBRATION = Effect("calibration", "DCAL")
MOTION = Effect("head motion", "PMOT")

_ALWAYS_LISTED = (
    NORMALISATION,
    GAPS,
    DEAD_TIME,
    ATTENUATION,
    RANDOMS,
    SCATTER,
    RESOLUTION,
    DECAY,
    CALIBRATION,
)
_BIDS_FIELDS = {
    "AttenuationCorrection": ATTENUATION,
    "ScatterCorrectionMethod": SCATTER,
    "RandomsCorrectionMethod": RANDOMS,
}


class Applied:
    """Which effects are corrected, and how. The log, the record, the report, DICOM and BIDS all read this."""

    def __init__(self) -> None:
        self._entries: dict[str, tuple[Effect, str | None]] = {
            each.name: (each, None) for each in _ALWAYS_LISTED
        }

    def __getitem__(self, effect: Effect) -> str | None:
        return self._entries.get(effect.name, (effect, None))[1]

    def note(self, how: str | None, *effects: Effect) -> None:
        """`how` are words that follow "applied,". `None` lists the effects as uncorrected, unless they are not."""
        self._entries |= {each.name: (each, how) for each in effects if how or not self[each]}

    @property
    def names(self) -> list[str]:
        return [name for name, (_, how) in self._entries.items() if how]

    @property
    def codes(self) -> tuple[str, ...]:
        return tuple(effect.code for effect, how in self._entries.values() if how and effect.code)

    def record(self) -> dict[str, str]:
        return {name: f"applied, {how}" if how else "not applied" for name, (_, how) in self._entries.items()}

    def sidecar_fields(self) -> dict[str, Any]:
        """The whole list, and the methods for which BIDS or dcm2niix have a field."""
        record = self.record()
        methods = {key: record[effect.name] for key, effect in _BIDS_FIELDS.items() if self[effect]}
        return methods | {"Corrections": record}

    def log(self) -> None:
        for name, text in self.record().items():
            log.info("Correction for %s: %s.", name, text)
        for effect, how in self._entries.values():
            if effect.if_missing and not how:
                log.warning("There is no correction for %s. %s", effect.name, effect.if_missing)


def absent(frame: int) -> None:
    """The part that a scan lacks."""


@dataclass(eq=False)
class Terms:
    """The parts of the model of `scan`, which its corrections fill in one by one.

    Attributes:
        randoms: With any background that the user gave.
        event_projector: For a scan that stays a list of events. It has a `sensitivity` image too.
        scatter_sinogram: The estimated scatter in a sinogram, even if the scan is of events.
        motion: What was learnt of the head's motion, if it was looked for.
        poses: The motion that is corrected, along the scanner's axes. A table's is here from the start.
        mu_map_shift: By how many mm the mu-map was moved onto the counts, if it could be held against them.
    """

    scan: RawScan
    efficiency: Part = absent
    hardware: Part = absent
    attenuation: Part = absent
    randoms: Part = absent
    scatter: Part = absent
    additive: Part = absent
    event_projector: Part = absent
    sensitivity: Part = absent
    scatter_sinogram: Part = absent
    applied: Applied = field(default_factory=Applied)
    motion: HeadMotion | None = None
    poses: Motion | None = None
    mu_map_shift: float | None = None
    _projectors: dict[tuple[float, ...], Any] = field(default_factory=dict)

    def projector(self, frame: int) -> Any:
        scan = self.scan
        if scan.layout and scan.fwhm not in self._projectors:
            made = make_projector(scan.settings.projector, scan.layout, scan.placement.grid, scan.fwhm)
            self._projectors = {scan.fwhm: made}
        return self._projectors[scan.fwhm] if scan.layout else self.event_projector(frame)

    def multiplicative(self, frame: int) -> Any:
        parts = (each(frame) for each in (self.efficiency, self.hardware, self.attenuation))
        factors = product(self.scan.timeline.scales[frame], *parts)
        return factors if self.scan.layout else np.asarray(factors)

    def background(self, frame: int) -> Any:
        background = total(self.randoms(frame), self.scatter(frame))
        return background if self.scan.layout or background is None else np.asarray(background)

    def of_frame(self, frame: int) -> dict[str, Any]:
        """As the arguments of `reconstruct`. Events have a `sensitivity` and no `prompts`."""
        background = self.background(frame)  # first, so that the delayeds are gone before the prompts come
        return {
            "projector": self.projector(frame),
            "prompts": self.scan.prompts(frame),
            "multiplicative": self.multiplicative(frame),
            "background": background,
            "additive": self.additive(frame),
            "sensitivity": self.sensitivity(frame),
        }

    def background_in_counts(self, frame: int) -> Any:
        """With the additive term."""
        additive = self.additive(frame)
        return total(
            self.background(frame),
            None if additive is None else product(additive, self.multiplicative(frame)),
        )

    def osem(self, frame: int, updates: int, support: Array | None = None) -> Array:
        """A quick unguided image. A `support` makes it quicker still."""
        terms = self.of_frame(frame)
        projector, is_binned = terms["projector"], bool(self.scan.layout)
        is_plenty = is_binned or math.prod(projector.out_shape) >= _LEAST_EVENTS
        subsets = _QUICK_SUBSETS if is_plenty and isinstance(projector, Divisible) else 1
        if subsets > 1 and is_binned and projector.out_shape[-2] >= 2 * updates:
            subsets = updates // 2  # there are views enough for two passes to do
        likelihood = Likelihood(Scan(**terms), subsets=subsets, support=support, crop=True)
        algorithm = KernelEM(likelihood)
        algorithm.run(updates // subsets)
        return likelihood.embed(algorithm.activity)

    def coarse_scanner(self) -> CoarseScanner:
        """With the factors that are known so far. Events have only their efficiencies, and must form a cylinder."""
        scan, parts = self.scan, (self.efficiency, self.hardware, self.attenuation)
        if not scan.layout:
            return self._event_scanner
        ones = np.broadcast_to(np.float32(1), scan.layout.shape[-3:])
        return CoarseScanner(
            scan.layout, lambda: product(ones, *(each(scan.longest_frame) for each in parts))
        )

    @cached_property
    def _event_scanner(self) -> CoarseScanner:
        assert self.scan.listmode
        layout = histogram_layout(self.scan.listmode, timing=False)
        return CoarseScanner(layout, partial(efficiency_sinogram, self.scan.listmode, layout))

    def coarse_image(self, iterations: int = 2) -> CoarseImage | None:
        """Of all counts, with the terms that are known so far, or `None` if the counts are too few."""
        scan, scanner = self.scan, self.coarse_scanner()
        if scan.listmode and not self.poses and (len(scan.timeline) > 1 or not scan.layout):
            prompts, background = scanner.histogram(scanner.events(scan.listmode, scan.span))  # in one pass
        else:
            prompts, background = np.zeros((2, *scanner.layout.shape), np.float32)
            for frame in scan.frame_numbers:
                if (own := self.background_in_counts(frame)) is not None:
                    background += scanner.rebinned(own)
                prompts += scanner.rebinned(scan.prompts(frame))
        trues = prompts.sum(dtype=float) - background.sum(dtype=float)
        return scanner.image(prompts, background, iterations) if trues > _FEWEST_TRUES else None


@dataclass(frozen=True, eq=False)
class Combined(ComputedArray):
    """Sinograms that are combined bin by bin when they are sliced. A part may be a number, or lack the TOF bins."""

    operation: Callable[[Any, Any], Any]
    parts: tuple[Any, ...]

    @property
    def shape(self) -> Shape:
        return tuple(max((np.shape(part) for part in self.parts), key=len))

    def _part(self, keys: list[Any]) -> Array:
        pieces = (part[tuple(keys[-part.ndim :])] if np.ndim(part) else part for part in self.parts)
        return np.asarray(reduce(self.operation, pieces), np.float32)


def product(*parts: Any) -> Any:
    """Leaves out what is `None` or 1, and gives `None` if nothing is left."""
    return _combined(np.multiply, [part for part in parts if not (isinstance(part, float) and part == 1)])


def total(*parts: Any) -> Any:
    return _combined(np.add, list(parts))


def reciprocal(sinogram: Any) -> Combined:
    """Zero stays zero: it marks a gap in either convention."""
    return Combined(lambda one, values: one / np.where(values > 0, values, np.inf), (1.0, sinogram))


def _combined(operation: Callable[[Any, Any], Any], parts: list[Any]) -> Any:
    parts = [part for part in parts if part is not None]
    return Combined(operation, tuple(parts)) if len(parts) > 1 else next(iter(parts), None)
