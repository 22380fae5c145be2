"""Scatter, simulated from the counts and the mu-map."""

import logging
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from mkrem_adapters.formats.listmode import efficiency_sinogram, histogram_layout
from mkrem_adapters.formats.listmode.events import bore_radius
from mkrem_adapters.formats.listmode.petsird import Petsird
from mkrem_adapters.formats.scan import blaming
from mkrem_adapters.options.parsing import flag
from mkrem_adapters.scans import event_scatter
from mkrem_adapters.scans.corrections.effects import SCATTER, Effect
from mkrem_adapters.scans.corrections.step import Correction, Model, Stage
from mkrem_adapters.scans.measured import Measured
from mkrem_plugin.corrections.scatter import (
    Body,
    CoarseCounts,
    EnergyWindow,
    Rebinning,
    Scatter,
    ScatterSinogram,
    estimate_frames,
)
from mkrem_plugin.errors import InputError
from mkrem_plugin.reconstruction.monitor import Monitor

log = logging.getLogger(__name__)

_HOLDING_SCATTER = ("scatter", "background", "additive")


class EstimatedScatter(Correction):
    """Only each frame's coarse `estimates` are kept. They are expanded when the background is sliced."""

    stage = Stage.SCATTER
    estimates: list[Scatter]

    def __init__(self, scan: Measured) -> None:
        super().__init__(scan)
        if obstacle := _obstacle(scan):
            raise InputError(f"{scan.options.prompts[0]}: its scatter cannot be estimated. {obstacle}")
        self.energy = _energy_window(scan)
        self._petsird = scan.listmode if scan.events and isinstance(scan.listmode, Petsird) else None

    @classmethod
    def applies_to(cls, scan: Measured) -> bool:
        if scan.options.estimate_scatter is not None:
            return scan.options.estimate_scatter
        if scan.options.scatter_output:
            return True
        return scan.is_from_a_scanner and not _obstacle(scan)

    def describe(self) -> Mapping[Effect, str | None]:
        return {SCATTER: f"by single-scatter simulation for {self.energy}, scaled to the tails"}

    def prepare(self, earlier: Model, monitor: Monitor) -> None:
        scan, frames, stage = self.scan, len(self.scan.timeline), "Tails of the scatter"
        assert scan.mu
        self._earlier = earlier
        rebinning = Rebinning(
            event_scatter.layout_of(self._petsird) if self._petsird else scan.sinograms.layout
        )
        monitor.report(stage, 0, frames)
        with blaming(scan.options.mu_map or scan.options.prompts[0]):
            hardware = [(each.values, each.grid) for each in scan.hardware]
            body = Body(rebinning, (scan.mu.values, scan.mu.grid), hardware)
        counts: list[CoarseCounts] = []
        for frame in range(frames):
            counts.append(self._rebinned(rebinning, frame, counts))
            monitor.report(stage, frame + 1, frames)
        self.estimates = estimate_frames(
            counts, [body] * frames, self.energy, partial(monitor.report, "Scatter")
        )

    def background(self, frame: int) -> Any:
        if self._petsird:
            table, times = self.estimates[frame].table, self.scan.timeline.frames[frame]
            return event_scatter.of_prompts(self._petsird, times, table)
        return self.sinogram(frame)

    def sinogram(self, frame: int) -> ScatterSinogram:
        """In counts. For events it has the layout that `mkrem histogram` gives them."""
        table = self.estimates[frame].table
        if self._petsird:
            layout = histogram_layout(self._petsird)
            return table.sinogram(layout, efficiency_sinogram(self._petsird, layout))
        return table.sinogram(self.scan.sinograms.layout, self._efficiencies(frame))

    def _efficiencies(self, frame: int) -> Any:
        return self._earlier.of(Stage.DETECTORS).factors(frame)

    def _rebinned(self, rebinning: Rebinning, frame: int, earlier: list[CoarseCounts]) -> CoarseCounts:
        if self._petsird:
            efficiencies = earlier[0].efficiencies if earlier else None
            return event_scatter.rebinned(
                self._petsird, self.scan.timeline.frames[frame], rebinning, efficiencies
            )
        randoms = self._earlier.of(Stage.RANDOMS).background(frame)
        return rebinning(self.scan.sinograms.frame(frame).data, self._efficiencies(frame), randoms)


def _obstacle(scan: Measured) -> str | None:
    asking = "--scatter-output" if scan.options.scatter_output else "--estimate-scatter"
    if given := next(filter(scan.has, _HOLDING_SCATTER), None):
        return f"{flag(given)} holds it already. Leave out that, or {asking}."
    if scan.mu is None:
        return "The simulation needs the patient's --mu-map."
    if isinstance(scan.listmode, Petsird) and bore_radius(scan.listmode.crystals) is None:
        return f"The simulation needs crystals that form rings. Leave out {asking}."
    return None


def _energy_window(scan: Measured) -> EnergyWindow:
    """From the flags, or else from the header or the scanner."""
    options, stated, usual = scan.options, scan.acquisition, EnergyWindow()
    window = options.energy_window or stated.energy_window
    resolution = options.energy_resolution or stated.energy_resolution
    try:
        energy = EnergyWindow(*window) if window else usual
        energy = replace(energy, resolution=resolution or usual.resolution)
    except InputError as error:
        raise InputError(
            f"{options.prompts[0]}: {error} Use --energy-window and --energy-resolution, or --no-estimate-scatter."
        ) from error
    if unknown := [name for name, value in (("window", window), ("resolution", resolution)) if not value]:
        log.log(
            logging.INFO if window else logging.WARNING,
            "%s states no energy %s, so the scatter is simulated for %s. Give %s if the scanner's differ.",
            options.prompts[0], " or ".join(unknown), energy, " and ".join(f"--energy-{name}" for name in unknown),
        )  # fmt: skip
    return energy
