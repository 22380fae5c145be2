"""What can be corrected for, and the one list of what was.

One correction, and the model that several of them make.

What every kind of scan gives a reconstruction.
"""

import logging
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from enum import IntEnum, auto
from functools import reduce
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Protocol

import numpy as np

from mkrem_adapters.formats.placement import Placement
from mkrem_adapters.pipeline.raw import Measured
from mkrem_adapters.pipeline.timeline import Timeline
from mkrem_plugin.arrays import Array, ComputedArray, Shape
from mkrem_plugin.method.monitor import Monitor

if TYPE_CHECKING:
    from mkrem_adapters.pipeline.raw import Measured

log = logging.getLogger(__name__)


class Effect(NamedTuple):
    """`code` is its term in DICOM's Corrected Image. `if_missing` ends the warning for a scan that lacks it."""

    name: str
    code: str | None = None
    if_missing: str | None = None


NORMALISATION = Effect(
    "normalisation", "NORM", "The detectors' differences may show as rings. Give --norm or --multiplicative."
)
GAPS = Effect("detector gaps")
DEAD_TIME = Effect("dead time", "DTIM")
ATTENUATION = Effect("attenuation", "ATTN", "Deep tissue is several times too dark. Give --mu-map.")
HARDWARE = Effect(
    "attenuation in table and coils",
    None,
    "Unless the mu-map holds them, values are too low. Give their maps with --hardware-mu-map.",
)
RANDOMS = Effect("randoms", "RAN", "Values are too high, most of all where they are low. Give --delayeds.")
SCATTER = Effect(
    "scatter",
    "SCAT",
    "Values are too high, by some 15% in a brain. Give --scatter, or --mu-map to estimate it.",
)
RESOLUTION = Effect("resolution")
DECAY = Effect("decay")  # an image has a field of its own for it
CALIBRATION = Effect("calibration", "DCAL")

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
_FIELDS = {
    "AttenuationCorrection": ATTENUATION,
    "ScatterCorrectionMethod": SCATTER,
    "RandomsCorrectionMethod": RANDOMS,
}


class Corrections(Mapping[str, str | None]):
    """By the name of an effect, how it is corrected, or `None` if it is not.

    `described` has what each step says. Where two speak of one effect, the later one counts.
    """

    def __init__(self, described: Iterable[Mapping[Effect, str | None]]) -> None:
        self._entries: dict[str, tuple[Effect, str | None]] = {
            each.name: (each, None) for each in _ALWAYS_LISTED
        }
        for effect, how in (entry for step in described for entry in step.items()):
            if how or not self.get(effect.name):
                self._entries[effect.name] = effect, how

    def __getitem__(self, name: str) -> str | None:
        return self._entries[name][1]

    def __iter__(self) -> Iterator[str]:
        return iter(self._entries)

    def __len__(self) -> int:
        return len(self._entries)

    @property
    def codes(self) -> tuple[str, ...]:
        """For DICOM's Corrected Image and the BIDS sidecar."""
        made = (effect for effect, how in self._entries.values() if how)
        return tuple(effect.code for effect in made if effect.code)

    def record(self) -> dict[str, str]:
        """For the provenance record and the report."""
        return {name: f"applied, {how}" if how else "not applied" for name, how in self.items()}

    def sidecar_fields(self) -> dict[str, Any]:
        """The whole list, and the methods for which BIDS or dcm2niix have a field."""
        record = self.record()
        methods = {field: record[effect.name] for field, effect in _FIELDS.items() if self[effect.name]}
        return methods | {"Corrections": record}

    def log(self) -> None:
        for name, text in self.record().items():
            log.info("Correction for %s: %s.", name, text)
        for effect, how in self._entries.values():
            if effect.if_missing and not how:
                log.warning("There is no correction for %s. %s", effect.name, effect.if_missing)


@dataclass(frozen=True, eq=False)
class Terms:
    """One time frame, named as the arguments of `reconstruct`. Events have a `sensitivity` and no `prompts`."""

    projector: Any
    prompts: Any = None
    multiplicative: Any = None
    background: Any = None
    additive: Any = None
    sensitivity: Array | None = None


class CorrectedScan(Protocol):
    """Making one checks the input; the long work is left to `prepare`."""

    placement: Placement
    timeline: Timeline
    measured: "Measured"
    model: "Model"  # the corrections, step by step
    memory: float  # bytes that the data need during a reconstruction

    @property
    def corrections(self) -> "Corrections":
        """By effect, how it is corrected, or `None` if it is not."""

    def prepare(self, monitor: Monitor) -> None: ...

    def terms(self, frame: int) -> Terms:
        """Frames count from 0."""


@dataclass(frozen=True, eq=False)
class Combined(ComputedArray):
    """Sinograms combined bin by bin when they are sliced, so that they stay on disk.

    A part may be a number, or lack the axis of the timing bins.
    """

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


class Stage(IntEnum):
    """Where a step acts. Steps are prepared in this order, and each may use those before it."""

    ACTIVITY = auto()  # on the image as a whole
    CRYSTALS = auto()  # on single crystals
    DETECTORS = auto()  # on pairs of them
    HARDWARE = auto()  # on lines through matter that stays where it is
    HEAD = auto()  # on lines through the patient: the only factors that move with the head
    RANDOMS = auto()
    SCATTER = auto()


class Correction:
    """A step towards `prompts ~ factors * (projection + additive) + background`.

    Making one checks its input, and leaves the long work to `prepare`. A term is `None`, a number, or anything that
    slices like the frame's sinogram; it may lack the timing bins. For events it has a value for each.
    """

    stage: ClassVar[Stage]
    sinograms_held = 0  # in memory, without timing bins

    def __init__(self, scan: Measured) -> None:
        self.scan = scan

    @classmethod
    def applies_to(cls, scan: Measured) -> bool:
        return True

    def describe(self) -> Mapping[Effect, str | None]:
        """For each effect, words that follow "applied,". `None` says that it is left uncorrected."""
        raise NotImplementedError

    def prepare(self, earlier: "Model", monitor: Monitor) -> None:
        """`earlier` holds the steps before this one, which are ready."""

    def crystal_factors(self, frame: int) -> Array | None:
        """Factors `[ring, detector]`, which the normalisation takes into its sums over pairs of crystals."""
        return None

    def factors(self, frame: int) -> Any:
        return None

    def background(self, frame: int) -> Any:
        """In counts."""
        return None

    def additive(self, frame: int) -> Any:
        """In the units of the projection."""
        return None


@dataclass(frozen=True)
class Model:
    """The terms of several steps together: combined when they are sliced, and `None` if no step has one."""

    steps: Sequence[Correction]

    def of(self, *stages: Stage) -> "Model":
        return Model([step for step in self.steps if step.stage in stages])

    def without(self, *stages: Stage) -> "Model":
        return Model([step for step in self.steps if step.stage not in stages])

    @property
    def corrections(self) -> Corrections:
        return Corrections(step.describe() for step in self.steps)

    def prepare(self, monitor: Monitor) -> None:
        for place, step in enumerate(self.steps):
            step.prepare(Model(self.steps[:place]), monitor)

    def crystal_factors(self, frame: int) -> Any:
        return product(*(step.crystal_factors(frame) for step in self.steps))

    def factors(self, frame: int) -> Any:
        return product(*(step.factors(frame) for step in self.steps))

    def background(self, frame: int) -> Any:
        return total(*(step.background(frame) for step in self.steps))

    def additive(self, frame: int) -> Any:
        return total(*(step.additive(frame) for step in self.steps))
