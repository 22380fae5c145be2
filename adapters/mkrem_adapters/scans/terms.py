"""What every kind of scan gives a reconstruction."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from mkrem_adapters.formats.placement import Placement
from mkrem_adapters.scans.timeline import Timeline
from mkrem_plugin.arrays import Array, ComputedArray, Shape
from mkrem_plugin.reconstruction.monitor import Monitor

if TYPE_CHECKING:
    from mkrem_adapters.scans.corrections import Corrections, Model
    from mkrem_adapters.scans.measured import Measured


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
