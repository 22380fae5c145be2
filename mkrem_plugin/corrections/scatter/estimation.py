"""The estimate of a scan's scatter, from its counts and its mu-map.

The counts are first summed into a small sinogram (`Rebinning`), and the mu-map into coarse voxels (`Body`). Then
three steps are repeated:

1. A quick OSEM gives the activity.
2. The simulation gives the shape of its scatter.
3. The tails give the scale. They are the LORs that miss the body, and so hold no true counts.
"""

import logging
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy.ndimage import binary_dilation, gaussian_filter

from mkrem_plugin.arrays import Array, ArrayLike, as_float32, require_non_negative
from mkrem_plugin.corrections.normalisation import summed_over_pieces
from mkrem_plugin.corrections.scatter.simulation import (
    POINTS,
    VOXELS_PER_RADIUS,
    EnergyWindow,
    Simulation,
    averaged,
    checked_volume,
    with_multiple_scatter,
)
from mkrem_plugin.corrections.scatter.table import (
    CoarseDetectors,
    ScatterSinogram,
    ScatterTable,
    cylinder_coordinates,
    event_batches,
)
from mkrem_plugin.em import KernelEM
from mkrem_plugin.errors import InputError
from mkrem_plugin.geometry import ImageGrid, SinogramLayout
from mkrem_plugin.images import body_mask
from mkrem_plugin.projectors import SinogramProjector

log = logging.getLogger(__name__)

_VIEWS, _MOST_RINGS, _SPAN = 48, 32, 3
_TIE = 0.501  # LORs that lie just between two coarse ones all go the same way

Matter: TypeAlias = tuple[Any, ImageGrid]
"""A mu-map in 1/mm, and its grid."""

_TISSUE, _DENSEST_TISSUE = 0.002, 0.04  # 1/mm: less than lung, and more than any bone
_BEYOND = 0.3  # of the radius: how far past each end of the scanner the body is taken to go on
_END_SLICES = 3
_ACTIVE = 0.12  # of the body's mean activity; scatter alone puts half of that around a head or a trunk
_ITERATIONS, _SUBSETS, _COUNTS_PER_SUBSET = 2, 8, 5000

_NEAR, _FAR = 0.05, 0.002  # of a plane's highest scatter: tails are fitted above one, empty below the other

# What is believed of the scale before the tails are seen, as standard deviations about 1.
_OVERALL, _ALONG, _AT_ENDS = 0.3, 0.1, 0.5
_REACH = 0.25  # of the radius: over this distance along the bore the scale hardly changes

_FRAME_PRECISION, _SLICE_PRECISION = 0.03, 0.1
_POINTS_BY_ROUND = (POINTS // 4, POINTS // 4, POINTS)
_MOST_SCATTER = 0.9  # of the counts through the body that are not randoms
_USUAL_SCALES = (0.6, 1.6)
_MOST_ERROR, _MOST_THIN = 0.05, 0.5


class Lines(NamedTuple):
    """Events, or pairs of crystals, by their `start` and `end` points `[line, 3]` in mm.

    Each counts once, or as much as its entry in `weights`.

    Examples:
        >>> from mkrem_plugin.corrections.scatter import Lines
        >>> events = Lines(np.array([[0, 335, 10]]), np.array([[20, -334, -40]]))
    """

    start: Any
    end: Any
    weights: Any = None


@dataclass(frozen=True, eq=False)
class CoarseCounts:
    """A scan on a coarse layout: each bin sums the LORs and TOF bins nearest to it. `randoms` may be unknown."""

    prompts: Array
    efficiencies: Array
    randoms: Array | None

    @cached_property
    def smooth_randoms(self) -> Array:
        """Without the noise that delayed events have."""
        if self.randoms is None:
            return np.zeros_like(self.prompts)
        randoms, seen = (gaussian_filter(each, (0, 2, 2)) for each in (self.randoms, self.efficiencies))
        return np.asarray(self.efficiencies * randoms / np.where(seen > 0, seen, np.inf), np.float32)


class Rebinning:
    """The sum of the LORs of the layout `fine` into those of `coarse`, some 8 mm apart in a scanner for people."""

    def __init__(self, fine: SinogramLayout) -> None:
        scanner = fine.scanner
        size, length = scanner.radius / VOXELS_PER_RADIUS, scanner.rings * scanner.ring_spacing
        rings = min(max(round(length / (2 * size)), 1), scanner.rings, _MOST_RINGS)
        views, angles = min(_VIEWS, fine.views), fine.view_angles()
        # The coarse views tile the same half turn as the fine ones, so that none of those has to be reversed.
        first_view = angles[0] + math.pi / 2 * (1 / views - 1 / fine.views)
        coarse_scanner = replace(
            scanner,
            rings=rings,
            ring_spacing=length / rings,
            detectors_per_ring=2 * views,
            view_offset=first_view,
            gaps=(),
        )
        steepest = min(round(np.abs(fine.plane_drops()).max() * rings / length), rings - 1)
        span = _SPAN if steepest else 1
        spanned = SinogramLayout.from_span(coarse_scanner, bins=1, span=span, max_ring_difference=steepest)
        bins = 2 * min(round(fine.field_radius / size), VOXELS_PER_RADIUS - 1) + 1
        self.fine, self.coarse = fine, replace(spanned, bins=bins, arc_bin_size=size)

    def __call__(self, prompts: Any, efficiencies: Any = None, randoms: Any = None) -> CoarseCounts:
        """Each term is a sinogram, `Lines`, or an iterator over `Lines`. All but the prompts may be numbers.

        A sinogram of efficiencies or randoms that lacks the TOF bins holds the value of each.
        """
        if not isinstance(prompts, Lines | Iterator) and tuple(np.shape(prompts)) != self.fine.shape:
            raise InputError(f"the prompts have shape {np.shape(prompts)}, but the layout {self.fine.shape}")
        return CoarseCounts(
            self.summed(prompts, "the prompts"),
            self.summed(1.0 if efficiencies is None else efficiencies, "the efficiencies", is_factor=True),
            None if randoms is None else self.summed(randoms, "the randoms"),
        )

    def summed(self, term: Any, name: str, *, is_factor: bool = False) -> Array:
        """One term on the coarse LORs. Counts are added over the TOF bins, and factors averaged."""
        if isinstance(term, Lines | Iterator):
            sums = np.zeros(self.coarse.shape)
            for lines in [term] if isinstance(term, Lines) else term:
                self._add_lines(sums.reshape(-1), lines, name)
        else:
            sums = self._of_sinogram(term, name)
            tof_bins = self.fine.tof.bins if self.fine.tof else 1
            sums *= (1 if np.ndim(term) == 4 else tof_bins) / (tof_bins if is_factor else 1)
        require_non_negative(sums, f"the sum of {name}")
        return sums.astype(np.float32)

    def _of_sinogram(self, term: Any, name: str) -> Array:
        fine, (_, views, bins) = self.fine, self.coarse.shape
        planes = self._planes(fine.plane_positions(), fine.plane_drops())
        by_view = np.eye(views, dtype=np.float32)[self._views(fine.view_angles())].T
        by_bin = np.eye(bins, dtype=np.float32)[self._bins(fine.bin_positions())]
        if np.ndim(term) == 0:
            counts = np.bincount(planes, minlength=self.coarse.planes)[:, None, None]
            return np.asarray(float(term) * counts * np.outer(by_view.sum(axis=1), by_bin.sum(axis=0)))
        if tuple(term.shape) not in (fine.shape, fine.shape[-3:]):
            raise InputError(f"{name} have shape {tuple(term.shape)}, but the layout {fine.shape}")

        def add(sums: Array, first: int, piece: Array) -> None:
            for plane, values in zip(planes[first:], by_view @ piece @ by_bin, strict=False):
                sums[plane] += values

        return summed_over_pieces(fine, term, add, self.coarse.shape)

    def _add_lines(self, sums: Array, lines: Lines, name: str) -> None:
        weights = None if lines.weights is None else as_float32(lines.weights, name, (len(lines.start),))
        layout = self.coarse
        edge = layout.scanner.view_offset - math.pi / layout.views / 2
        for batch, start, end in event_batches(lines.start, lines.end):
            found = cylinder_coordinates(start, end, layout.scanner.radius, edge)
            planes = self._planes((found.start_z + found.end_z) / 2, found.start_z - found.end_z)
            bins = (planes * layout.views + self._views(found.angle)) * layout.bins + self._bins(
                found.distance
            )
            seen = np.abs(found.distance) < layout.field_radius + self.bin_size / 2
            sums += np.bincount(bins, seen if weights is None else seen * weights[batch], len(sums))

    @property
    def bin_size(self) -> float:
        return self.fine.scanner.radius / VOXELS_PER_RADIUS

    def _planes(self, middles: Array, drops: Array) -> Array:
        layout = self.coarse
        firsts = np.array([planes.start for planes in layout.segment_planes()])
        slopes = layout.plane_drops()[firsts]
        segment = np.searchsorted((slopes[1:] + slopes[:-1]) / 2, drops + 1e-3)
        counts, steps = np.array([(each.planes, each.plane_step) for each in layout.segments])[segment].T
        places = middles / (steps * layout.scanner.ring_spacing / 2) + (counts - 1) / 2
        return np.asarray(firsts[segment] + _nearest(places, counts))

    def _views(self, angles: Array) -> Array:
        layout = self.coarse
        return _nearest((angles - layout.scanner.view_offset) / math.pi * layout.views, layout.views)

    def _bins(self, distances: Array) -> Array:
        return _nearest(distances / self.bin_size + self.coarse.bins // 2, self.coarse.bins)


def _nearest(places: Array, count: Any) -> Array:
    return np.asarray(np.clip(np.floor(places + _TIE), 0, count - 1).astype(np.intp))


class Body:
    """The matter in the scanner, on coarse voxels: where it scatters, and where activity can be.

    The `patient` holds the activity, and the `hardware`, such as the table and coils, holds none.
    `mu` holds both, on a `grid` that reaches past the scanner's ends. A map that stops at an end is continued.
    """

    def __init__(self, rebinning: Rebinning, patient: Matter, hardware: Sequence[Matter] = ()) -> None:
        self.rebinning, scanner = rebinning, rebinning.coarse.scanner
        sizes = (rebinning.bin_size, rebinning.bin_size, scanner.ring_spacing / 2)
        beyond = math.ceil(_BEYOND * scanner.radius / sizes[2])
        slices, width = 2 * scanner.rings, 2 * VOXELS_PER_RADIUS
        self.grid = ImageGrid((width, width, slices + 2 * beyond), sizes)
        self._in_view = slice(beyond, beyond + slices)
        own = self._coarsened(*patient, "the mu-map")
        self.mu = own + sum(self._coarsened(*each, "the hardware's mu-map") for each in hardware)
        self._projector = SinogramProjector(rebinning.coarse, ImageGrid((width, width, slices), sizes))
        self._field = self._projector.field_of_view().any(axis=2, keepdims=True).repeat(slices, axis=2)
        self.survival = np.exp(-self._projector(self.mu[:, :, self._in_view]))
        self._tissue = own > _TISSUE
        if not (self._tissue[:, :, self._in_view] & self._field).any():
            raise InputError(
                "the mu-map has no tissue inside the scanner, so its scatter cannot be simulated. "
                "Check its position, and that it is in 1/mm."
            )
        if (typical := np.median(own[self._tissue])) > _DENSEST_TISSUE:
            raise InputError(f"the mu-map is typically {typical:.3g}, but water is 0.0096. Give it in 1/mm.")
        self._set_outline(body_mask(own[:, :, self._in_view], _TISSUE))

    def add_active_parts(self, counts: CoarseCounts) -> None:
        """Take into the body whatever emits outside the mu-map, such as arms that it cuts off."""
        image = gaussian_filter(self._osem(counts, counts.smooth_randoms, self._field), 1.5)
        active = image > _ACTIVE * image[self._outline & self._field].mean()
        # The blur carries a hot surface out over the outline; only what lies clear of the outline is missing.
        missing = active & ~binary_dilation(self._outline, iterations=3)
        if missing.any():
            self._set_outline(self._outline | binary_dilation(missing, iterations=3, mask=active))

    def reconstruct(self, counts: CoarseCounts, background: Array) -> Array:
        """A quick image of the activity in the scanner's view."""
        return self._osem(counts, background, self._support)

    def trues(self, counts: CoarseCounts, image: Array) -> Array:
        return np.asarray(counts.efficiencies * self.survival * self._projector(image))

    def continued(self, image: Array) -> Array:
        """An image of the view, on `grid`: tissue beyond each end gets the mean activity of the tissue at that end."""
        activity = np.zeros(self.grid.shape, np.float32)
        activity[:, :, self._in_view] = image
        tissue, view = self._tissue[:, :, self._in_view], self._in_view
        ends = (np.s_[:_END_SLICES], np.s_[: view.start]), (np.s_[-_END_SLICES:], np.s_[view.stop :])
        for end, beyond in ends:
            if (values := image[:, :, end][tissue[:, :, end]]).size:
                activity[:, :, beyond] = self._tissue[:, :, beyond] * values.mean()
        return activity

    def _set_outline(self, outline: Array) -> None:
        """The `tails` are the LORs that pass the body at more than a voxel's distance."""
        self._outline, widened = outline, binary_dilation(outline)
        self._support = widened & self._field
        self.tails = self._projector(widened.astype(np.float32)) < self.rebinning.bin_size / 10

    def _osem(self, counts: CoarseCounts, background: Array, support: Array) -> Array:
        total, factors = float(counts.prompts.sum(dtype=float)), counts.efficiencies * self.survival
        if total <= background.sum(dtype=float):
            return np.zeros(support.shape, np.float32)
        subsets = int(np.clip(total // _COUNTS_PER_SUBSET, 1, _SUBSETS))
        terms: dict[str, Any] = {"multiplicative": factors, "background": background}
        algorithm = KernelEM(self._projector, counts.prompts, subsets=subsets, support=support, **terms)
        algorithm.run(math.ceil(_ITERATIONS * _SUBSETS / subsets))
        return algorithm.activity

    def _coarsened(self, image: Any, grid: ImageGrid, name: str) -> Array:
        """A mu-map on `grid`. If it stops at an end of the scanner, its last slice goes on beyond."""
        values = checked_volume(image, grid, name)
        mu = averaged(values, grid, self.grid)
        column = np.ones((1, 1, grid.shape[2]), np.float32)
        shares = averaged(column, _axis_of(grid), _axis_of(self.grid)).ravel()
        covered = np.flatnonzero(shares > 0.5)
        if len(covered) and covered[0] <= self._in_view.start + 1:
            mu[:, :, : covered[0] + 1] = mu[:, :, covered[:1]] / shares[covered[0]]
        if len(covered) and covered[-1] >= self._in_view.stop - 2:
            mu[:, :, covered[-1] :] = mu[:, :, covered[-1:]] / shares[covered[-1]]
        return mu


def _axis_of(grid: ImageGrid) -> ImageGrid:
    return ImageGrid((1, 1, grid.shape[2]), (1, 1, grid.voxel_size[2]), (0, 0, grid.origin[2]))


@dataclass(frozen=True, eq=False)
class Tails:
    """The scatter in each plane's tails: as `measured`, and as `simulated[plane, ring pair]`.

    LORs are weighted by their share of scatter among all counts, so that a plane's variance is its simulated sum.
    """

    measured: Array
    simulated: Array

    @property
    def information(self) -> Array:
        """For each plane, one over the variance of the scale that its own tails give."""
        return np.asarray(self.simulated.sum(axis=1))


@dataclass(frozen=True, eq=False)
class TailFit:
    """`scales[start ring, end ring]` for a table, from the tails of these `frames`, with a standard `error` overall."""

    scales: Array
    error: float
    frames: range


def measure_tails(table: ScatterTable, layout: SinogramLayout, counts: CoarseCounts, misses: Array) -> Tails:
    """The tails of one frame. `misses` marks the bins of `layout` whose LORs miss the body.

    Unknown randoms are taken to be as high as the counts where scatter does not reach.
    """
    sinogram = table.sinogram(layout)
    shape = np.asarray(sinogram)
    peaks = shape.max(axis=(1, 2), keepdims=True)
    randoms, smooth = counts.randoms, counts.smooth_randoms
    if randoms is None:
        far = misses & (shape < _FAR * peaks)
        seen = (counts.efficiencies * far).sum(dtype=float)
        randoms = smooth = counts.efficiencies * (
            (counts.prompts * far).sum(dtype=float) / seen if seen else 0.0
        )
    scatter = shape * counts.efficiencies
    weights = np.where(misses & (shape > _NEAR * peaks), scatter / np.maximum(scatter + smooth, 1e-30), 0)
    measured = (weights * (counts.prompts - randoms)).sum(axis=(1, 2), dtype=float)
    return Tails(measured, sinogram.by_ring_pair(weights * counts.efficiencies))


def fit_tails(tails: Sequence[Tails], detectors: CoarseDetectors) -> list[TailFit]:
    """The most probable scales of each frame, under a Gaussian prior that is smooth along the bore.

        scales = 1 + (C^-1 + S^T V^-1 S)^-1 S^T V^-1 (measured - S 1)

    `S` is `simulated`, `V` holds its row sums as the variances, and `C` is the prior's covariance.
    So a plane with poor tails follows its neighbours, and without any tails the scale is 1. A frame whose tails
    cannot tell its scale within 3% adds those of the nearest frames until they can.
    """
    prior, fits = _prior_covariance(detectors), []
    totals = np.array([each.information.sum() for each in tails])
    for frame in range(len(tails)):
        frames = range(frame, frame + 1)
        while totals[frames].sum() < _FRAME_PRECISION**-2 and len(frames) < len(tails):
            frames = range(max(frames.start - 1, 0), min(frames.stop + 1, len(tails)))
        measured = np.sum([tails[i].measured for i in frames], axis=0)
        simulated = np.sum([tails[i].simulated for i in frames], axis=0)
        expected = simulated.sum(axis=1)
        weighted = simulated.T / np.maximum(expected, 1e-12)
        posterior = np.linalg.solve(np.eye(len(prior)) + prior @ weighted @ simulated, prior)
        scales = 1 + posterior @ weighted @ (measured - expected)
        error = 1 / math.sqrt(_OVERALL**-2 + totals[frames].sum())
        fits.append(TailFit(np.maximum(scales, 0).reshape(detectors.rings, -1), error, frames))
    return fits


def share_in_thin_slices(tails: Tails, layout: SinogramLayout, scatter: Array) -> float:
    """How much of `scatter` lies in slices whose own tails cannot tell their scale within 10%."""
    slices = np.unique(layout.plane_positions().round(3), return_inverse=True)[1]
    is_thin = np.bincount(slices, tails.information) < _SLICE_PRECISION**-2
    by_plane = scatter.sum(axis=(1, 2), dtype=float)
    return float(by_plane[is_thin[slices]].sum() / by_plane.sum()) if by_plane.any() else 0.0


def _prior_covariance(detectors: CoarseDetectors) -> Array:
    """A pair of rings has one scale, whichever is the start. Activity outside the view adds most near the ends."""
    start, end = np.meshgrid(detectors.ring_positions, detectors.ring_positions, indexing="ij")
    low, high = np.minimum(start, end).ravel(), np.maximum(start, end).ravel()
    reach = _REACH * detectors.radius
    alike = np.exp(-((low - low[:, None]) ** 2 + (high - high[:, None]) ** 2) / (2 * reach**2))
    from_end = detectors.half_length - np.abs(low + high) / 2
    spread = _ALONG + _AT_ENDS * np.exp(-2 * from_end / reach)
    return np.asarray(_OVERALL**2 + alike * np.outer(spread, spread))


@dataclass(frozen=True, eq=False, kw_only=True)
class Scatter(ScatterSinogram):
    """A frame's mean scatter in counts. It slices like its sinogram, and `np.asarray` gives all of it.

    Attributes:
        table: The scatter for an efficiency of 1, on coarse LORs. `table.at` gives it for events.
        fraction: The share of scatter among the trues and scatter on the LORs through the body.
        scale: The scatter on those LORs, over what the simulation alone predicts. It should be near 1.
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

    A quick OSEM gives the activity, `simulate_scatter` its single scatter, and the LORs that miss the body the
    scale, which takes in multiple scatter and activity outside the view. The three steps are done three times.

    Args:
        layout: The scanner's sinogram. With time of flight the estimate has its TOF bins.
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
    for repeat, points in enumerate(_POINTS_BY_ROUND):
        simulations = {
            body: Simulation(detectors, body.mu, body.grid, energy, points) for body in set(bodies)
        }
        tails = []
        for number, frame in enumerate(frames):
            progress(repeat * len(frames) + number, steps)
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
    _report(estimates, fits, thin)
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


def _report(estimates: Sequence[Scatter], fits: Sequence[TailFit], thin: Sequence[float]) -> None:
    """Log each estimate, and warn where the tails cannot be trusted."""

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
