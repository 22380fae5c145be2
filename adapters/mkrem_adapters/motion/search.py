"""The search for a head's poses, in list mode or in time frames.

1. A trace holds means over the counts of each second. It changes when the head moves, and with the uptake too.
2. The scan is cut where the trace changes. Time frames are cut already.
3. Coarse images of the pieces are registered, and neighbours that show no clear move are joined.
4. The pose that fits the mu-map or the guide becomes the reference.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np
from numba import njit
from scipy import ndimage
from scipy.special import chdtri

from mkrem_adapters.alignment.coarse import CoarseImage, CoarseScanner
from mkrem_adapters.alignment.registration import blurred, scaled
from mkrem_adapters.data import Frame, Volume
from mkrem_adapters.formats.raw.events import Batch, ListMode, milliseconds
from mkrem_adapters.motion.poses import MOST_POSES, HeadMotion, Moments, Motion, MotionRequest
from mkrem_plugin.arrays import Array
from mkrem_plugin.geometry import RigidMove
from mkrem_plugin.images import bounding_box
from mkrem_plugin.projectors.moved import MovedProjector
from mkrem_plugin.registration import Registration, correlation, mutual_information, values_at
from mkrem_plugin.threads import blas_on_one_thread, in_parallel

FEWEST_TRUES = 150_000  # in a piece; an image of fewer cannot be registered to a millimetre
_GLANCE_RATE = 30_000  # events of each second; they place the head to a few tenths of a mm in ten seconds
_GLANCE_PIECES, _POSES_CHECKED = 8, 5
_FEWEST_TICKS, _MOST_TICKS = 200, 3600  # between them, a tick is a second
_SHOWN_TRUES = 100_000  # in a point of the chart, which is then good to about 0.2 mm
_MOMENTS = 9
_CHANCE = 1e-5  # that noise alone pays for a cut at a given tick
_FEWEST_STEPS = 20  # to tell the noise by
_LEAST_EVIDENCE = 40.0  # a chi-square with 6 degrees of freedom
_LEAST_DISTANCE = 0.5  # mm; correcting less would blur as much as it sharpens
_LEAST_CORRECTED = 1.0  # mm, unless asked for; moving the counts blurs them by about as much
_MARGIN = 3  # voxels around the head
_SAMPLES, _WIDE_SAMPLES = 60_000, 4_000
_ANATOMY_FWHM = 8.0  # mm
_CLEARLY_BETTER = 1.01  # in mutual information; a move of 1 mm costs about as much


class Poses(NamedTuple):
    """The outcome of a search. `image` is of all counts in the reference pose of `motion`, if one could be made."""

    motion: Motion
    image: CoarseImage | None = None
    miss: float = 0.0  # by how many mm a given motion clearly misses the images
    moments: Moments | None = None

    @property
    def extent(self) -> float:
        return self.motion.extent(self.image.points if self.image else None)

    @property
    def is_worth_correcting(self) -> bool:
        return bool(self.image and self.image.is_a_head and self.extent > _LEAST_CORRECTED)

    def summary(self, request: MotionRequest, anatomy: Mapping[str, Sequence[Volume]]) -> HeadMotion:
        """With the reference pose that suits `anatomy`: by their name, images in the coordinates of the motion."""
        is_corrected, motion, words = request.must_correct or self.is_worth_correcting, self.motion, ""
        if (is_corrected or request.wants_poses) and not motion.is_still:
            motion, words = self._in_reference_pose(anatomy, has_zero=bool(request.table))
        return HeadMotion(
            motion=motion,
            centre=np.zeros(3),
            is_corrected=is_corrected,
            extent=self.extent,
            reference=words,
            miss=self.miss,
            moments=self.moments,
        )

    def _in_reference_pose(
        self, anatomy: Mapping[str, Sequence[Volume]], *, has_zero: bool
    ) -> tuple[Motion, str]:
        """From the pose that shares the most information with `anatomy`, or else from the longest.

        A table `has_zero`: a pose that its author chose, though the head may never have held it. That is kept unless
        another fits clearly better.
        """
        motion, fits, volumes = self.motion, None, [each for kind in anatomy.values() for each in kind]
        if self.image and volumes:
            fits = _information(self.image, volumes, [*motion.moves, *[RigidMove()] * has_zero])
        if has_zero and (fits is None or fits.max() <= _CLEARLY_BETTER * fits[-1]):
            return motion, "the table's zero"
        pose = int(np.argmax(motion.durations() if fits is None else fits))
        held = max(motion.frames(pose), key=lambda frame: frame.duration)
        names = " and ".join(name for name, kind in anatomy.items() if kind)
        why = "was held longest" if fits is None else f"fits {names} best"
        words = f"that from {held.start:g} to {held.start + held.duration:g} s, which {why}"
        return motion.relative_to(motion.moves[pose]), words


def search_events(
    scanner: CoarseScanner, listmode: ListMode, span: Frame, given: Motion | None, *, is_thorough: bool
) -> Poses:
    """A search that is not thorough glances at some of the events, and starts again if the head seems to move."""
    rate = math.inf if is_thorough else _GLANCE_RATE
    moments = _moment_trace(scanner, scanner.events(listmode, span, rate), span)
    if given:
        poses = _check_against_events(scanner, listmode, span, given)
    else:
        trace = _score_trace(scanner, listmode, span) if is_thorough else moments
        cuts = find_cuts(trace, MOST_POSES if is_thorough else _GLANCE_PIECES)
        pieces = [Frame(start, end - start) for start, end in pairwise(cuts)] if len(cuts) > 2 else []
        images = [scanner.image(*scanner.histogram(scanner.events(listmode, each, rate))) for each in pieces]
        poses = find_poses(images, cuts) if images else Poses(Motion.still(*cuts))
    if poses.is_worth_correcting and not is_thorough:
        return search_events(scanner, listmode, span, given, is_thorough=True)
    return poses._replace(moments=_centre_and_spread(moments))


def search_frames(images: Sequence[CoarseImage], edges: Array, given: Motion | None) -> Poses:
    """`images` are of the frames between `edges`. `given`, like the result, has a stretch of time for each."""
    if given:
        order = np.argsort([-each.image.sum() for each in images], kind="stable")
        return _check_poses(given, [images[n] for n in order], [given.moves[given.poses[n]] for n in order])
    poses = find_poses(images, edges)
    return poses._replace(motion=Motion(edges, poses.motion.pose_at(edges[:-1]), poses.motion.moves))


@blas_on_one_thread()
def find_poses(images: Sequence[CoarseImage], edges: Array) -> Poses:
    """The poses of the pieces between `edges`, with the first as the reference. Their images add up as their counts do.

    Neighbours that show no clear move are joined, the least clear first. So a piece that is too noisy to register
    joins a neighbour, and a slow drift shows once enough of it has gathered on either side.
    """
    box = bounding_box(_sum(images).inside, _MARGIN)
    images, times = [each.cropped(box) for each in images], list(edges)
    fits = in_parallel(lambda pair: register_poses(*pair), pairwise(images))
    while fits and fits[at := int(np.argmin([fit.clarity for fit in fits]))].clarity < 1:
        images[at : at + 2] = [_sum(images[at : at + 2])]
        del fits[at], times[at + 1]
        first = max(at - 1, 0)
        fits[first : at + 1] = in_parallel(
            lambda pair: register_poses(*pair), pairwise(images[first : at + 2])
        )
    moves = list(accumulate(fits, lambda move, fit: fit.move @ move, initial=RigidMove()))
    moves = _refined(images, moves) if len(images) > 2 else moves
    return Poses(Motion.of_pieces(times, moves), _sum(list(map(CoarseImage.moved_back, images, moves))))


class Fit(NamedTuple):
    """A `move` from one image's points to another's, with its mean `distance` in mm and its chi-square."""

    move: RigidMove
    distance: float
    evidence: float

    @property
    def clarity(self) -> float:
        """At least 1 for a move that is both sure and large enough."""
        return min(self.evidence / _LEAST_EVIDENCE, (self.distance / _LEAST_DISTANCE) ** 2)


def register_poses(fixed: CoarseImage, moving: CoarseImage, start: RigidMove | None = None) -> Fit:
    """By their edges, as the uptake may differ. The wide ones find a large move, unless `start` is within a few mm."""

    def match(band: int, count: int) -> Registration:
        samples = fixed.samples(fixed.bands[band], fixed.inside & (fixed.skull > 0), count)
        weights = values_at(samples.points, fixed.reliability * fixed.skull, fixed.grid.affine)
        return Registration(
            samples._replace(weights=weights),
            moving.bands[band],
            moving.grid.affine,
            correlation,
            reliability=2 * moving.reliability,
        )

    fine = match(1, _SAMPLES)
    matrix = fine.solve(start.matrix if start else match(0, _WIDE_SAMPLES).solve(np.eye(4)))
    move = RigidMove.from_matrix(matrix)
    return Fit(move, move.mean_displacement(fixed.points), fine.evidence(matrix))


def _refined(images: Sequence[CoarseImage], moves: list[RigidMove]) -> list[RigidMove]:
    """Each piece against the sum of the others, so that the errors of the steps do not add up."""
    total = _sum(list(map(CoarseImage.moved_back, images, moves))).image
    for number, each in enumerate(images):
        others = total - each.moved_back(moves[number]).image
        moves[number] = register_poses(replace(each, image=others), each, moves[number]).move
        total = others + each.moved_back(moves[number]).image
    return [RigidMove(), *(move @ moves[0].inverse() for move in moves[1:])]


def _sum(images: Sequence[CoarseImage]) -> CoarseImage:
    return replace(images[0], image=np.asarray(sum(each.image for each in images)))


def _check_against_events(scanner: CoarseScanner, listmode: ListMode, span: Frame, motion: Motion) -> Poses:
    """Only the poses that were held longest are looked at."""
    images, moves = [], []
    for pose in np.argsort(-motion.durations(), kind="stable")[:_POSES_CHECKED].tolist():
        prompts, randoms = scanner.histogram(
            Batch(np.where(motion.pose_at(times / 1000) == pose, bins, np.int32(-1)), times, is_prompt)
            for bins, times, is_prompt in scanner.events(listmode, span)
        )
        if prompts.sum(dtype=float) - randoms.sum(dtype=float) >= FEWEST_TRUES:
            images.append(scanner.image(prompts, randoms))
            moves.append(motion.moves[pose])
    return _check_poses(motion, images, moves) if images else Poses(motion)


def _check_poses(motion: Motion, images: Sequence[CoarseImage], moves: Sequence[RigidMove]) -> Poses:
    """`images` are of some poses of `motion`, the clearest first, and `moves` are said to lead to them."""
    aligned = list(map(CoarseImage.moved_back, images, moves))
    fits = [register_poses(aligned[0], other) for other in aligned[1:]]
    miss = max((fit.distance for fit in fits if fit.evidence > _LEAST_EVIDENCE), default=0.0)
    return Poses(motion, _sum(aligned), miss)


def _information(pet: CoarseImage, anatomy: Sequence[Volume], moves: Sequence[RigidMove]) -> Array:
    """For each move of the head, its mutual information with each of the images, summed."""
    samples = pet.samples(scaled(pet.flattened, pet.inside), pet.inside & (pet.reliability > 0.2), 200_000)
    samples, fits = (
        samples._replace(weights=samples.weights / max(len(samples.points), 1)),
        np.zeros(len(moves)),
    )
    for volume in anatomy:
        image = blurred(volume, _ANATOMY_FWHM).data
        match = Registration(
            samples, scaled(image, image >= image.mean() / 100), volume.affine, mutual_information
        )
        fits += [match.score(move.matrix, samples) for move in moves]
    return fits


@dataclass(frozen=True, eq=False)
class Trace:
    """For each tick between `times`: the sums of some features over the prompts, less those over the delayeds."""

    times: Array
    sums: Array
    prompts: Array
    delayeds: Array

    @property
    def trues(self) -> Array:
        return np.asarray(self.prompts - self.delayeds)


def _moment_trace(scanner: CoarseScanner, events: Iterable[Batch], frame: Frame) -> Trace:
    """The features' means are the moments of the counts: x, y, z; xx, yy, zz; xy, xz, yz.

    An LOR tells only the place across it, `s = x cos + y sin`. Over all directions that gives the moments.
    """
    layout = scanner.layout
    distance, angle = layout.bin_positions(), layout.view_angles()[:, None]
    x, y = 2 * distance * np.cos(angle), 2 * distance * np.sin(angle)
    xx, yy = (distance**2 * (1 + 2 * sign * np.cos(2 * angle)) for sign in (1, -1))
    lors = np.stack([x, y, xx, yy, x * y], axis=-1).reshape(-1, 5)
    return _trace(events, frame, _MOMENTS, _add_moments, layout.plane_positions(), lors)


def _score_trace(scanner: CoarseScanner, listmode: ListMode, frame: Frame) -> Trace:
    """The features are the scores: the gradient of a count's log-likelihood by the six parameters of a move.

    No other features tell a small move as well. They need an image, and so cost more than the moments.
    """
    prompts, randoms = scanner.histogram(scanner.events(listmode, frame))
    image = ndimage.gaussian_filter(scanner.image(prompts, randoms).image, 1)
    still = scanner.projector(image)
    per_count = scanner.factors / np.maximum(scanner.factors * (still + 0.05 * still.mean()) + randoms, 1e-20)
    scores = np.empty((per_count.size, 6), np.float32)
    for parameter, step in enumerate(np.eye(6)):
        forth, back = (MovedProjector(scanner.projector, RigidMove(*np.split(s * step, 2))) for s in (1, -1))
        scores[:, parameter] = ((forth(image) - back(image)) * per_count).ravel()
    return _trace(scanner.events(listmode, frame), frame, 6, _add_features, scores)


def _centre_and_spread(moments: Trace) -> Moments:
    """For a chart, along the scanner's axes. Ticks are pooled until their noise is low."""
    passed = np.maximum.accumulate(np.cumsum(moments.trues)).clip(0)
    groups = np.unique(
        (passed // _SHOWN_TRUES).clip(max=passed[-1] // _SHOWN_TRUES - 1), return_inverse=True
    )[1]
    trues = np.maximum(np.bincount(groups, moments.trues), 1)
    means = np.stack([np.bincount(groups, column) / trues for column in moments.sums.T[:6]], axis=1)
    middles = np.bincount(groups, moments.times[:-1] + np.diff(moments.times) / 2) / np.bincount(groups)
    return Moments(middles, means[:, :3], np.sqrt(np.maximum(means[:, 3:] - means[:, :3] ** 2, 0)))


def _trace(
    events: Iterable[Batch], frame: Frame, features: int, add: Callable[..., None], *tables: Any
) -> Trace:
    start, stop = milliseconds(frame)
    tick = math.ceil(min(max(1000, (stop - start) / _MOST_TICKS), (stop - start) / _FEWEST_TICKS))
    times = np.append(np.arange(start, stop, tick), stop)
    sums, counts = np.zeros((len(times) - 1, features)), np.zeros((len(times) - 1, 2))
    for bins, when, is_prompt in events:
        add(bins, ((when - start) // tick).astype(np.int32), is_prompt, *tables, sums, counts)
    return Trace(times / 1000, sums, prompts=counts[:, 1], delayeds=counts[:, 0])


@njit(cache=True, nogil=True)
def _add_moments(
    bins: Array, ticks: Array, is_prompt: Array, heights: Array, lors: Array, sums: Array, counts: Array
) -> None:
    for event, index in enumerate(bins):
        if index < 0:
            continue
        plane, lor = divmod(np.uint32(index), np.uint32(len(lors)))
        x, y, z, sign = lors[lor, 0], lors[lor, 1], heights[plane], 2 * is_prompt[event] - 1
        values = (x, y, z, lors[lor, 2], lors[lor, 3], z * z, lors[lor, 4], x * z, y * z)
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
