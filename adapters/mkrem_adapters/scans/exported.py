"""A scan's corrections as sinograms for another program, each with a list of the effects that it holds."""

from typing import Any

import numpy as np

from mkrem_adapters.formats.scan import Acquisition
from mkrem_adapters.runs.log import Progress
from mkrem_adapters.scans.binned import BinnedScan
from mkrem_adapters.scans.corrections import Stage
from mkrem_adapters.scans.given import OVER_FACTORS
from mkrem_adapters.scans.terms import product, reciprocal
from mkrem_adapters.scans.timeline import DURATION
from mkrem_plugin.reconstruction.monitor import Monitor

_BACKGROUND = (Stage.RANDOMS, Stage.SCATTER)


class ExportedTerms:
    def __init__(self, scan: BinnedScan) -> None:
        self._scan = scan

    def prepare(self, progress: Progress) -> dict[str, str]:
        """Do the long work, and return what the provenance record says of the corrections."""
        self._scan.corrections.log()
        self._scan.prepare(Monitor(progress))
        return self._scan.corrections.record()

    def term(self, name: str, frame: int) -> tuple[Any, Acquisition]:
        """A frame's "multiplicative", "background", "additive" or "scatter_output" term, and what its header says."""
        scan, layout = self._scan, self._scan.layout
        factors = _spread(scan.model.factors(frame), 1.0, layout.shape[-3:])
        if name == "multiplicative":
            values, steps = factors, scan.model.without(*_BACKGROUND)
        else:
            steps = scan.model.of(Stage.SCATTER) if name == "scatter_output" else scan.model.of(*_BACKGROUND)
            values = _spread(steps.background(frame), 0.0, layout.shape)
        held = [effect for effect, how in steps.corrections.items() if how]
        held += [DURATION] if name == "multiplicative" and scan.timeline.is_rate else []
        held += [OVER_FACTORS] if name == "additive" else []
        acquisition = Acquisition(
            patient_position=scan.measured.acquisition.patient_position,
            bed_position=scan.measured.acquisition.bed_position,
            frame=scan.timeline.frames[frame],
            holds=tuple(held),
        )
        return product(values, reciprocal(factors)) if name == "additive" else values, acquisition


def _spread(term: Any, neutral: float, shape: tuple[int, ...]) -> Any:
    """A term in this shape, though it may be absent, a number, or the same in all timing bins."""
    if term is not None and np.shape(term) == shape:
        return term
    ones = np.broadcast_to(np.float32(1), shape)
    return product(ones, neutral if term is None else term)
