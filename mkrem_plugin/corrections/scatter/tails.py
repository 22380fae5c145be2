"""The scale of a simulated scatter, from the tails: lines that miss the body, and so hold no true counts."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mkrem_plugin.arrays import Array
from mkrem_plugin.corrections.scatter.lines import CoarseDetectors
from mkrem_plugin.corrections.scatter.rebinning import CoarseCounts
from mkrem_plugin.corrections.scatter.table import ScatterTable
from mkrem_plugin.geometry import SinogramLayout

_NEAR, _FAR = (
    0.05,
    0.002,
)  # of a plane's highest scatter: the tails are fitted above one, and empty below the other

# What is believed of the scale before the tails are seen, as standard deviations about 1.
_OVERALL, _ALONG, _AT_ENDS = 0.3, 0.1, 0.5
_REACH = 0.25  # of the radius: over this distance along the bore the scale hardly changes

_FRAME_PRECISION, _SLICE_PRECISION = 0.03, 0.1


@dataclass(frozen=True, eq=False)
class Tails:
    """For each plane, the `measured` scatter in its tails, and the part `simulated[plane, ring pair]`.

    Lines are weighted by their share of scatter among all counts, so that a plane's variance is its simulated sum.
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
    """`misses` marks the bins of `layout` whose lines miss the body.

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

    So a plane with poor tails follows its neighbours, and without any tails the scale is 1. A frame whose tails
    cannot tell its scale within 3% adds those of the nearest frames until they can.
    """
    prior, fits = _prior_covariance(detectors), []
    totals = np.array([each.information.sum() for each in tails])
    for frame in range(len(tails)):
        frames = range(frame, frame + 1)
        while totals[frames].sum() < _FRAME_PRECISION**-2 and len(frames) < len(tails):
            frames = range(max(frames.start - 1, 0), min(frames.stop + 1, len(tails)))
        measured, simulated = (
            np.asarray(sum(getattr(tails[i], name) for i in frames)) for name in ("measured", "simulated")
        )
        pooled = Tails(measured, simulated)
        weighted = simulated.T / np.maximum(pooled.information, 1e-12)
        posterior = np.linalg.solve(np.eye(len(prior)) + prior @ weighted @ simulated, prior)
        scales = 1 + posterior @ weighted @ (measured - pooled.information)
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
    low, high, reach = (
        np.minimum(start, end).ravel(),
        np.maximum(start, end).ravel(),
        _REACH * detectors.radius,
    )
    alike = np.exp(-((low - low[:, None]) ** 2 + (high - high[:, None]) ** 2) / (2 * reach**2))
    from_end = detectors.half_length - np.abs(low + high) / 2
    spread = _ALONG + _AT_ENDS * np.exp(-2 * from_end / reach)
    return np.asarray(_OVERALL**2 + alike * np.outer(spread, spread))
