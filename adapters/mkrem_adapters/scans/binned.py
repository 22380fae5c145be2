"""A scan in sinograms, read from files or histogrammed a frame at a time."""

import math

from mkrem_adapters.scans.corrections import Corrections, Model, Stage, open_corrections
from mkrem_adapters.scans.measured import Measured
from mkrem_adapters.scans.projectors import make_projector
from mkrem_adapters.scans.terms import Terms
from mkrem_plugin.reconstruction.monitor import Monitor


class BinnedScan:
    def __init__(self, measured: Measured) -> None:
        self.placement, self.timeline, self.layout = (
            measured.placement,
            measured.timeline,
            measured.sinograms.layout,
        )
        self.take(measured)
        self.model = Model(open_corrections(measured))
        self.memory = self._estimate_memory()

    @property
    def corrections(self) -> Corrections:
        return self.model.corrections

    def prepare(self, monitor: Monitor) -> None:
        self.model.prepare(monitor)

    def take(self, measured: Measured) -> None:
        """Counts in the scan's layout, with the projector that suits their blur."""
        self.measured = measured
        self._projector = make_projector(
            measured.options.projector, self.layout, self.placement.grid, measured.fwhm
        )

    def terms(self, frame: int) -> Terms:
        background = self.model.background(
            frame
        )  # first, so that the delayeds are gone before the prompts come
        return Terms(
            self._projector,
            self.measured.sinograms.frame(frame).data,
            multiplicative=self.model.factors(frame),
            background=background,
            additive=self.model.additive(frame),
        )

    def _estimate_memory(self) -> float:
        """The plugin keeps counts and background; what the corrections hold comes on top."""
        bins, lines = math.prod(self.layout.shape), math.prod(self.layout.shape[-3:])
        has_background = bool(self.model.of(Stage.RANDOMS, Stage.SCATTER).steps)
        timed = 1 + has_background + bool(self.measured.listmode)
        timed += 3 * (len(self.timeline) > 1)  # frames are summed into composites
        return 4.0 * (timed * bins + sum(step.sinograms_held for step in self.model.steps) * lines)
