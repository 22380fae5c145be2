"""One correction, and the model that several of them make."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import IntEnum, auto
from typing import Any, ClassVar

from mkrem_adapters.scans.corrections.effects import Corrections, Effect
from mkrem_adapters.scans.measured import Measured
from mkrem_adapters.scans.terms import product, total
from mkrem_plugin.arrays import Array
from mkrem_plugin.reconstruction.monitor import Monitor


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
