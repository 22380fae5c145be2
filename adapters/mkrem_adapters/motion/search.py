"""Head motion from the counts.

Means over the counts of each second, which change when the head moves. They change with the uptake too.

The times at which a trace changes.

From images of consecutive pieces of a scan to the poses that the head took.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np
from numba import njit
from scipy import ndimage
from scipy.special import chdtri

from mkrem_adapters.alignment.coarse import CoarseScan, Histogram
from mkrem_adapters.motion.poses import Moments, Motion
from mkrem_adapters.alignment.motion.registration import Fit, Head, pulled_back, register
from mkrem_adapters.data import Frame
from mkrem_adapters.formats.listmode.base import milliseconds
from mkrem_plugin.arrays import Array
from mkrem_plugin.geometry import RigidMove
from mkrem_plugin.images import bounding_box
from mkrem_plugin.projectors.moved import MovedProjector

_FEWEST_TICKS, _MOST_TICKS = 200, 3600  # between them, a tick is a second
_SHOWN_TRUES = 100_000  # in a point of the chart, which is then good to about 0.2 mm
_MOMENTS = 9


@dataclass(frozen=True, eq=False)
class Trace:
    """From `times[i]` to `times[i + 1]`: the sums of some features over the prompts, less those over the delayeds."""

    times: Array
    sums: Array
    prompts: Array
    delayeds: Array

    @property
    def trues(self) -> Array:
        return np.asarray(self.prompts - self.delayeds)


def moment_trace(scan: CoarseScan, frame: Frame) -> Trace:
    """The features' means are the moments of the counts: x, y, z; xx, yy, zz; xy, xz, yz.

    A line tells only the place across it, `s = x cos + y sin`. Over all directions that gives the moments.
    """
    layout = scan.layout
    distance, angle = layout.bin_positions(), layout.view_angles()[:, None]
    x, y = 2 * distance * np.cos(angle), 2 * distance * np.sin(angle)
    xx, yy = (distance**2 * (1 + 2 * sign * np.cos(2 * angle)) for sign in (1, -1))
    lines = np.stack([x, y, xx, yy, x * y], axis=-1).reshape(-1, 5)
    return _trace(scan, frame, _MOMENTS, _add_moments, layout.plane_positions(), lines)


def matched_trace(scan: CoarseScan, frame: Frame) -> Trace:
    """The features are the slopes of a count's log-likelihood along the six ways to move.

    No other features tell a small move as well. They need an image, and so cost more than the moments.
    """
    counts = scan.histogram(frame)
    image = ndimage.gaussian_filter(scan.image(counts), 1)
    still = scan.projector(image)
    per_count = scan.factors / np.maximum(
        scan.factors * (still + 0.05 * still.mean()) + scan.randoms(counts), 1e-20
    )
    slopes = np.empty((per_count.size, 6), np.float32)
    for way, step in enumerate(np.eye(6)):
        forth, back = (MovedProjector(scan.projector, RigidMove(*np.split(s * step, 2))) for s in (1, -1))
        slopes[:, way] = ((forth(image) - back(image)) * per_count).ravel()
    return _trace(scan, frame, 6, _add_features, slopes)


def centre_and_spread(moments: Trace) -> Moments:
    """For a chart, along the scanner's axes. Ticks are pooled until their noise is low."""
    passed = np.maximum.accumulate(np.cumsum(moments.trues)).clip(0)
    groups = np.unique(
        (passed // _SHOWN_TRUES).clip(max=passed[-1] // _SHOWN_TRUES - 1), return_inverse=True
    )[1]
    trues = np.maximum(np.bincount(groups, moments.trues), 1)
    means = np.stack([np.bincount(groups, column) / trues for column in moments.sums.T[:6]], axis=1)
    middles = np.bincount(groups, moments.times[:-1] + np.diff(moments.times) / 2) / np.bincount(groups)
    return Moments(middles, means[:, :3], np.sqrt(np.maximum(means[:, 3:] - means[:, :3] ** 2, 0)))


def _trace(scan: CoarseScan, frame: Frame, features: int, add: Callable[..., None], *tables: Any) -> Trace:
    start, stop = milliseconds(frame)
    tick = math.ceil(min(max(1000, (stop - start) / _MOST_TICKS), (stop - start) / _FEWEST_TICKS))
    times = np.append(np.arange(start, stop, tick), stop)
    sums, counts = np.zeros((len(times) - 1, features)), np.zeros((len(times) - 1, 2))
    for bins, when, is_prompt in scan.events(frame):
        add(bins, ((when - start) // tick).astype(np.int32), is_prompt, *tables, sums, counts)
    return Trace(times / 1000, sums, prompts=counts[:, 1], delayeds=counts[:, 0])


@njit(cache=True, nogil=True)
def _add_moments(
    bins: Array, ticks: Array, is_prompt: Array, heights: Array, lines: Array, sums: Array, counts: Array
) -> None:
    for event, index in enumerate(bins):
        if index < 0:
            continue
        plane, line = divmod(np.uint32(index), np.uint32(len(lines)))
        x, y, z, sign = lines[line, 0], lines[line, 1], heights[plane], 2 * is_prompt[event] - 1
        values = (x, y, z, lines[line, 2], lines[line, 3], z * z, lines[line, 4], x * z, y * z)
        for moment in range(_MOMENTS):
            sums[ticks[event], moment] += sign * values[moment]
        counts[ticks[event], int(is_prompt[event])] += 1


@njit(cache=True, nogil=True)
def _add_features(
    bins: Array, ticks: Array, is_prompt: Array, table: Array, sums: Array, counts: Array
) -> None:
    for event, index in enumerate(bins):
        if index >= 0:
            for feature in range(table.shape[1]):
                sums[ticks[event], feature] += (2 * is_prompt[event] - 1) * table[index, feature]
            counts[ticks[event], int(is_prompt[event])] += 1


FEWEST_TRUES = 150_000  # in a piece; an image of fewer cannot be registered to a millimetre
_CHANCE = 1e-5  # that noise alone pays for a cut at a given tick
_FEWEST_STEPS = 20  # to tell the noise by


def find_cuts(trace: Trace, most: int) -> Array:
    """The start of each piece and the end of the last, in seconds. There are at most `most` pieces.

    The pieces minimise the trace's chi-square about their means, plus a price for each. So a sudden move is cut
    where it happens, and a drift as often as the counts can tell. No piece is too short to register.
    """
    # With prompts p and delayeds d, a tick's mean is sums / (p - d), and its variance goes as (p + d) / (p - d)^2.
    trues = np.maximum(trace.trues, 0)
    share = trues / np.maximum(trace.prompts + trace.delayeds, 1)
    weights, weighted = trues * share, trace.sums * share[:, None]
    useful = weights > 0.1 * weights.mean()
    if trace.trues.sum() < 2 * FEWEST_TRUES or useful.sum() <= _FEWEST_STEPS:
        return trace.times[[0, -1]]
    centred = weighted - weights[:, None] * weighted.sum(axis=0) / weights.sum()
    whitened = centred @ _whitening(centred[useful] / weights[useful, None], weights[useful])
    price = float(chdtri(whitened.shape[1], _CHANCE))
    while len(cuts := _partition(whitened, weights, trace.trues, price)) - 1 > most:
        price *= max((len(cuts) / most) ** 2, 1.5)
    return trace.times[cuts]


def _whitening(means: Array, weights: Array) -> Array:
    """The matrix that gives a tick of weight 1 unit noise. It is told by the steps, less those that are moves."""
    steps = np.diff(means, axis=0) / np.sqrt(1 / weights[1:] + 1 / weights[:-1])[:, None]
    steps /= (scale := np.maximum(np.median(np.abs(steps), axis=0), 1e-30))
    quiet = steps[np.abs(steps).max(axis=1) < 7]  # some 5 standard deviations
    variances, axes = np.linalg.eigh(quiet.T @ quiet / max(len(quiet), 1))
    return np.asarray(axes / np.sqrt(np.maximum(variances, 1e-6)) / scale[:, None])


def _partition(weighted: Array, weights: Array, trues: Array, price: float) -> list[int]:
    """The best of all partitions, by dynamic programming."""
    sums, totals, counts = (
        np.insert(np.cumsum(each, axis=0), 0, 0, axis=0) for each in (weighted, weights, trues)
    )
    costs, starts = np.zeros(len(totals)), np.zeros(len(totals), int)
    for end in range(1, len(totals)):
        explained = ((sums[end] - sums[:end]) ** 2).sum(axis=1) / np.maximum(totals[end] - totals[:end], 1e-9)
        options = np.where(
            counts[end] - counts[:end] >= FEWEST_TRUES, costs[:end] + price - explained, np.inf
        )
        starts[end] = options.argmin()
        costs[end] = options[starts[end]]
    cuts = [len(totals) - 1]
    while cuts[-1]:
        cuts.append(int(starts[cuts[-1]]))
    return cuts[::-1]


LEAST_EVIDENCE = 40.0  # a chi-square with 6 degrees of freedom
_MARGIN = 3  # voxels around the head
_LEAST_DISTANCE = 0.5  # mm; correcting less would blur as much as it sharpens


@dataclass(frozen=True, eq=False)
class Piece:
    """From `start` on. An image is in proportion to its counts, so those of several pieces add up."""

    start: float
    head: Head

    def __add__(self, later: "Piece") -> "Piece":
        return replace(self, head=replace(self.head, image=self.head.image + later.head.image))


def find_poses(pieces: Sequence[Piece]) -> tuple[list[Piece], list[RigidMove]]:
    """The pieces that lie apart, and the move from the first to each.

    Neighbours that show no clear move are joined, the least clear first. So a piece that is too noisy to register
    joins a neighbour, and a slow drift shows once enough of it has gathered on either side.
    """
    whole = replace(pieces[0].head, image=np.asarray(sum(piece.head.image for piece in pieces)))
    box = bounding_box(whole.inside, _MARGIN)
    pieces = [replace(piece, head=piece.head.cropped(box)) for piece in pieces]
    fits = [register(one.head, other.head) for one, other in pairwise(pieces)]
    while fits and _clarity(fits[at := min(range(len(fits)), key=lambda n: _clarity(fits[n]))]) < 1:
        pieces[at : at + 2] = [pieces[at] + pieces[at + 1]]
        del fits[at]
        for near in range(max(at - 1, 0), min(at + 1, len(fits))):
            fits[near] = register(pieces[near].head, pieces[near + 1].head)
    moves = list(accumulate(fits, lambda move, fit: fit.move @ move, initial=RigidMove()))
    return pieces, _refined(pieces, moves) if len(pieces) > 2 else moves


def aligned_sum(heads: Sequence[Head], moves: Sequence[RigidMove]) -> Head:
    """All images together, in the reference pose."""
    return replace(heads[0], image=np.asarray(sum(map(_aligned, heads, moves))))


def _clarity(fit: Fit) -> float:
    return min(fit.evidence / LEAST_EVIDENCE, (fit.distance / _LEAST_DISTANCE) ** 2)


def _refined(pieces: Sequence[Piece], moves: list[RigidMove]) -> list[RigidMove]:
    """Each piece against the sum of the others, so that the errors of the steps do not add up."""
    heads = [piece.head for piece in pieces]
    total = aligned_sum(heads, moves).image
    for number, head in enumerate(heads):
        others = total - _aligned(head, moves[number])
        moves[number] = register(replace(head, image=others), head, moves[number]).move
        total = others + _aligned(head, moves[number])
    return [RigidMove(), *(move @ moves[0].inverse() for move in moves[1:])]


def _aligned(head: Head, move: RigidMove) -> Array:
    return pulled_back(head.image, head.grid, move)


_POSES_CHECKED = 5
_LEAST_CORRECTED = 1.0  # mm; moving the counts blurs them by about as much


class Found(NamedTuple):
    """`head` is a quick image in the reference pose of `motion`, if one was needed and could be made."""

    motion: Motion
    head: Head | None = None
    miss: float = 0.0

    @property
    def is_worth_correcting(self) -> bool:
        """Without being asked to."""
        return bool(self.head and self.head.is_a_head and self.motion.extent(self.head) > _LEAST_CORRECTED)


def find_motion(scan: CoarseScan, cuts: Array) -> Found:
    """The poses between `cuts`, with the first as the reference. A cut counts only if images show a move there."""
    if len(cuts) == 2:
        return Found(Motion.still(*cuts))
    pieces, moves = find_poses(
        [
            Piece(start, _head(scan, scan.histogram(Frame(start, end - start))))
            for start, end in pairwise(cuts)
        ]
    )
    motion = Motion.of_pieces([*(piece.start for piece in pieces), cuts[-1]], moves)
    return Found(motion, aligned_sum([piece.head for piece in pieces], moves))


def check_motion(scan: CoarseScan, motion: Motion) -> Found:
    """For motion that something else measured. `miss` is by how many mm it clearly misses the longest poses."""
    span = Frame(motion.times[0], motion.times[-1] - motion.times[0])
    heads, moves = [], []
    for pose in np.argsort(-motion.durations(), kind="stable")[:_POSES_CHECKED].tolist():
        counts = scan.histogram(span, lambda times, pose=pose: motion.pose_at(times) == pose)  # type: ignore[misc]
        if counts.trues >= FEWEST_TRUES:
            heads.append(_head(scan, counts))
            moves.append(motion.moves[pose])
    return checked(motion, heads, moves)


def checked(motion: Motion, heads: Sequence[Head], moves: Sequence[RigidMove]) -> Found:
    """`heads` are images of some poses of `motion`, the clearest first, and `moves` are said to lead to them."""
    if not heads:
        return Found(motion)
    first, *others = (
        Head(pulled_back(head.image, head.grid, move), head.grid, head.reliability)
        for head, move in zip(heads, moves, strict=True)
    )
    fits = [register(first, other) for other in others]
    miss = max((fit.distance for fit in fits if fit.evidence > LEAST_EVIDENCE), default=0.0)
    return Found(motion, aligned_sum(heads, moves), miss)


def _head(scan: CoarseScan, counts: Histogram) -> Head:
    return Head(scan.image(counts), scan.grid, scan.sensitivity)
