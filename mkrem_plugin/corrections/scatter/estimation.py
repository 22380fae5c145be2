"""A scan's scatter, from its counts and its mu-map."""

import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mkrem_plugin.arrays import Array, ArrayLike
from mkrem_plugin.corrections.scatter.body import Body, Matter
from mkrem_plugin.corrections.scatter.compton import EnergyWindow
from mkrem_plugin.corrections.scatter.lines import CoarseDetectors
from mkrem_plugin.corrections.scatter.multiple import with_multiple_scatter
from mkrem_plugin.corrections.scatter.rebinning import CoarseCounts, Lines, Rebinning
from mkrem_plugin.corrections.scatter.simulation import POINTS, Simulation
from mkrem_plugin.corrections.scatter.table import ScatterSinogram, ScatterTable
from mkrem_plugin.corrections.scatter.tails import (
    TailFit,
    Tails,
    fit_tails,
    measure_tails,
    share_in_thin_slices,
)
from mkrem_plugin.geometry import ImageGrid, SinogramLayout

log = logging.getLogger(__name__)

_POINTS_BY_ROUND = (POINTS // 4, POINTS // 4, POINTS)
_MOST_SCATTER = 0.9  # of the counts through the body that are not randoms
_USUAL_SCALES = (0.6, 1.6)
_MOST_ERROR, _MOST_THIN = 0.05, 0.5


@dataclass(frozen=True, eq=False, kw_only=True)
class Scatter(ScatterSinogram):
    """A frame's mean scatter in counts. It slices like its sinogram, and `np.asarray` gives all of it.

    Attributes:
        table: The scatter for an efficiency of 1, on coarse lines. `table.at` gives it for events.
        fraction: The share of scatter among the trues and scatter on the lines through the body.
        scale: The scatter on those lines, over what the simulation alone predicts. It should be near 1.
        activity: The coarse image, on `grid`, that the scatter was simulated for.
        scales: The factors of the tails, for each pair of the table's rings, which `table` already holds.
    """

    fraction: float
    scale: float
    activity: Array
    grid: ImageGrid
    scales: Array


def estimate_scatter(
    layout: SinogramLayout,
    prompts: ArrayLike | Lines,
    mu: ArrayLike,
    grid: ImageGrid,
    *,
    efficiencies: ArrayLike | Lines | None = None,
    randoms: ArrayLike | Lines | None = None,
    hardware: Sequence[Matter] = (),
    energy: EnergyWindow | None = None,
) -> Scatter:
    """The scatter `s`, in counts, of `prompts ~ efficiencies * attenuation * projection + randoms + s`.

    A quick OSEM gives the activity, `simulate_scatter` its single scatter, and the lines that miss the body the
    scale, which takes in multiple scatter and activity outside the view. The three steps are done three times.

    Args:
        layout: The scanner's sinogram. With time of flight the estimate has its timing bins.
        prompts: A sinogram, which may be on disk, or the events as `Lines`.
        mu: The patient's attenuation coefficients in 1/mm, on the 3-D `grid`.
        efficiencies: The normalisation without attenuation, in any unit: a sinogram, or `Lines` with weights.
        randoms: Their mean in counts, or the delayeds: a sinogram or `Lines`.
        hardware: A mu-map and its grid for each thing that holds no activity, such as the table.
        energy: The scanner's energy window and resolution.

    Examples:
        >>> from mkrem_plugin import ImageGrid, Scanner, SinogramLayout, SinogramProjector
        >>> scanner = Scanner(rings=2, detectors_per_ring=96, radius=300, ring_spacing=40)
        >>> layout, grid = SinogramLayout.from_span(scanner, bins=49), ImageGrid((12, 12, 24), 10)
        >>> activity, mu = np.ones(grid.shape), np.full(grid.shape, 0.0096)
        >>> from mkrem_plugin import estimate_scatter, simulate_scatter
        >>> projector = SinogramProjector(layout, grid)
        >>> true_scatter = np.asarray(simulate_scatter(layout, activity, mu, grid).sinogram(layout))
        >>> prompts = 100 * (np.exp(-projector(mu)) * projector(activity) + true_scatter)
        >>> scatter = estimate_scatter(layout, prompts, mu, grid, randoms=0)
        >>> print(f"{np.sum(scatter) / true_scatter.sum() / 100:.1f}")
        1.0
    """
    rebinning = Rebinning(layout)
    body = Body(rebinning, (mu, grid), hardware)
    (scatter,) = estimate_frames(
        [rebinning(prompts, efficiencies, randoms)], [body], energy or EnergyWindow()
    )
    return (
        scatter if isinstance(efficiencies, Lines | Iterator) else replace(scatter, efficiencies=efficiencies)
    )


def estimate_frames(
    counts: Sequence[CoarseCounts],
    bodies: Sequence[Body],
    energy: EnergyWindow,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> list[Scatter]:
    """The scatter of each frame, in order of time, for an efficiency of 1. Frames with poor tails borrow others'.

    Each frame has its body; frames in which the patient lies alike share one.
    """
    layout = bodies[0].rebinning.fine
    detectors = CoarseDetectors.spanning(layout)
    for body in dict.fromkeys(bodies):
        body.add_active_parts(
            _summed([each for each, own in zip(counts, bodies, strict=True) if own is body])
        )
    frames = [_Frame(each, body, energy) for each, body in zip(counts, bodies, strict=True)]
    steps = len(frames) * (len(_POINTS_BY_ROUND) + 1)
    for turn, points in enumerate(_POINTS_BY_ROUND):
        simulations = {
            body: Simulation(detectors, body.mu, body.grid, energy, points) for body in set(bodies)
        }
        tails = []
        for number, frame in enumerate(frames):
            progress(turn * len(frames) + number, steps)
            tails.append(frame.simulate(simulations[frame.body]))
        fits = fit_tails(tails, detectors)
        for frame, fit in zip(frames, fits, strict=True):
            frame.scales = fit.scales[:, :, None, None]
    estimates = []
    for number, frame in enumerate(frames):
        progress(steps - len(frames) + number, steps)
        estimates.append(frame.estimate())
        if layout.tof:
            rough = Simulation(detectors, frame.body.mu, frame.body.grid, energy, _POINTS_BY_ROUND[0])
            timed = rough.timed(estimates[-1].table, estimates[-1].activity, layout.tof)
            estimates[-1] = replace(estimates[-1], table=timed)
    progress(steps, steps)
    thin = [
        share_in_thin_slices(each, frame.layout, frame.in_counts(frame.simulated))
        for each, frame in zip(tails, frames, strict=True)
    ]
    _tell(estimates, fits, thin)
    return estimates


class _Frame:
    """One frame's estimate while it is refined: `simulated` for `activity`, times `scales` from the tails."""

    def __init__(self, counts: CoarseCounts, body: Body, energy: EnergyWindow) -> None:
        self.counts, self.body, self.layout = counts, body, body.rebinning.coarse
        self.scales: Array = np.ones(1)
        self._energy, self._has_scatter = energy, False
        self._net = max(self._through_body(counts.prompts - counts.smooth_randoms), 0.0)

    def simulate(self, simulation: Simulation) -> Tails:
        background = self.counts.smooth_randoms
        if self._has_scatter:
            background = background + self.in_counts(self.estimate().table)
        image = self.body.reconstruct(self.counts, background)
        trues, self.activity = self.body.trues(self.counts, image), self.body.continued(image)
        depth = -float(np.vdot(trues, np.log(self.body.survival + 1e-30))) / (float(trues.sum()) or 1.0)
        self.simulated = with_multiple_scatter(simulation(self.activity), depth, self._energy)
        self._has_scatter = True
        # The image was made with the scatter of the round before. Scaling both to the counts saves several rounds.
        expected = self._through_body(trues + self.in_counts(self.simulated.scaled(self.scales)))
        gain = self._net / expected if expected else 0.0
        self.activity, self.simulated = self.activity * np.float32(gain), self.simulated.scaled(gain)
        return measure_tails(self.simulated, self.layout, self.counts, self.body.tails)

    def estimate(self) -> Scatter:
        simulated, fitted = (
            self._through_body(self.in_counts(self.simulated.scaled(scales))) for scales in (1, self.scales)
        )
        kept = min(_MOST_SCATTER * self._net / fitted, 1.0) if fitted else 1.0
        return Scatter(
            self.simulated.scaled(kept * self.scales),
            self.body.rebinning.fine,
            fraction=kept * fitted / self._net if fitted else 0.0,
            scale=fitted / simulated if simulated else 1.0,
            activity=self.activity,
            grid=self.body.grid,
            scales=kept * self.scales,
        )

    def in_counts(self, table: ScatterTable) -> Array:
        return np.asarray(table.sinogram(self.layout, self.counts.efficiencies))

    def _through_body(self, sinogram: Array) -> float:
        return float(sinogram.sum(where=~self.body.tails, dtype=float))


def _summed(frames: Sequence[CoarseCounts]) -> CoarseCounts:
    randoms = [each.randoms for each in frames if each.randoms is not None]
    return CoarseCounts(
        sum((each.prompts for each in frames[1:]), frames[0].prompts),
        sum((each.efficiencies for each in frames[1:]), frames[0].efficiencies),
        sum(randoms[1:], randoms[0]) if randoms else None,
    )


def _tell(estimates: Sequence[Scatter], fits: Sequence[TailFit], thin: Sequence[float]) -> None:
    def frames(chosen: Sequence[bool]) -> str:
        numbers = [str(frame + 1) for frame in np.flatnonzero(chosen)]
        return f" of frame{'s' * (len(numbers) > 1)} {', '.join(numbers)}" * (len(chosen) > 1)

    for frame, (estimate, share) in enumerate(zip(estimates, thin, strict=True)):
        aside = f" Planes with {share:.0%} of it have poor tails, and borrow from their neighbours."
        log.info(
            "Scatter%s: %.1f%% of the counts through the body, and %.2f times the simulation's.%s",
            f" of frame {frame + 1}" * (len(fits) > 1), 100 * estimate.fraction, estimate.scale,
            aside if share > 0.005 else "",
        )  # fmt: skip
    if any(unsure := [fit.error > _MOST_ERROR for fit in fits]):
        log.warning(
            "Too few counts miss the body to scale the scatter%s within %.0f%%, as with a large body or a short scan. "
            "The scale leans on the simulation alone.",
            frames(unsure), 100 * _MOST_ERROR,
        )  # fmt: skip
    if any(borrowing := [len(fit.frames) > 1 for fit in fits]):
        log.warning(
            "The tails%s are too thin or too noisy to scale the scatter, so they borrow from neighbouring frames.",
            frames(borrowing),
        )
    elif any(poor := [share > _MOST_THIN for share in thin]) and not any(unsure):
        log.warning(
            "In most planes%s the tails are too thin or too noisy to scale the scatter, so they borrow from "
            "neighbouring planes.",
            frames(poor),
        )
    scales = [estimate.scale for estimate in estimates]
    if any(odd := [not _USUAL_SCALES[0] < scale < _USUAL_SCALES[1] for scale in scales]):
        log.warning(
            "The tails%s hold %.2f times the scatter that the mu-map predicts. Check the mu-map's position, the "
            "randoms and the energy window, and that the counts still hold their scatter.",
            frames(odd), scales[odd.index(True)],
        )  # fmt: skip
