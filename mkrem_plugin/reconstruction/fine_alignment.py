"""A small rigid move of the guide, found from a first unguided image.

That image's detail is regressed on the blurred tissue classes of the guide, so the two need not look alike. Each block
of the body has a regression of its own, since a shade of the guide may mean one tissue here and another there.
Gauss-Newton steps move the image until the regressions fit best.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice

import numpy as np
from scipy import ndimage

from mkrem_plugin.arrays import Array, is_volume
from mkrem_plugin.geometry.rigid import RigidMove
from mkrem_plugin.guides.guide import Guide, body_mask, value_bands
from mkrem_plugin.guides.moving import all_moved, moved
from mkrem_plugin.masks import bounding_box
from mkrem_plugin.model.likelihood import Likelihood
from mkrem_plugin.projectors import GaussianBlur
from mkrem_plugin.reconstruction.constants import Constants
from mkrem_plugin.reconstruction.monitor import log
from mkrem_plugin.reconstruction.move_evidence import move_evidence
from mkrem_plugin.threads import in_parallel

_MOST_SAMPLES, _LEAST_SAMPLES = 60_000, 300
_MOST_STEPS, _SETTLED_MM = 30, 0.01
_END_MM = 8.0  # the first and last planes are noisy, and blurred from one side
_RIDGE = 1e-3  # of a block's mean square; a class that a block lacks gets no uptake there


@dataclass(frozen=True)
class Alignment:
    """`move` takes the guide to the PET, in mm along the grid's axes from its first voxel.

    Attributes:
        distance: How far it moves the body on average, in mm.
        significance: The same in standard errors.
        explained: The share of the variance of the PET's detail that the guide explains, before and after.
    """

    move: RigidMove
    distance: float = 0.0
    significance: float = 0.0
    explained: tuple[float, float] = (0.0, 0.0)

    @property
    def is_clear(self) -> bool:
        before, after = self.explained
        gain = Constants.least_alignment_gain * np.clip(self.distance, *Constants.alignment_gain_range) ** 2
        return bool(
            Constants.least_move < self.distance < Constants.most_move
            and np.linalg.norm(self.move.rotation) < Constants.most_turn
            and self.significance > Constants.move_significance
            and after > max(Constants.least_aligned_explained, (1 + gain) * before)
        )


def aligned_guides(
    pet: Array,
    guides: Sequence[Guide],
    voxel_size: Sequence[float],
    valid: Array,
    counts: Likelihood | None = None,
) -> tuple[list[Guide], tuple[RigidMove | None, ...]]:
    """Each guide where it fits `pet` best, and how it was moved."""
    moves = tuple(clear_move(pet, guide, voxel_size, valid, counts) for guide in guides)
    return all_moved(guides, moves, voxel_size), moves


def clear_move(
    pet: Array, guide: Guide, voxel_size: Sequence[float], valid: Array, counts: Likelihood | None = None
) -> RigidMove | None:
    """The move of `fine_alignment` if it is clearly better than none. The log tells either way.

    If the `counts` that `pet` was made from are few, they must bear the move out.
    """
    if np.median(voxel_size) > Constants.coarsest_aligned_voxel:
        log.info(
            "Fine alignment leaves the guide where it is: the voxels are too large to show a small move."
        )
        return None
    found = fine_alignment(pet, guide, voxel_size, valid)
    if not (found.is_clear and _is_borne_out(found, pet, guide, voxel_size, counts)):
        log.info("Fine alignment leaves the guide where it is: no small move fits the PET clearly better.")
        return None
    shift, turn = (
        ", ".join(f"{each:.2f}" for each in part) for part in (found.move.translation, found.move.rotation)
    )
    log.info(
        "Fine alignment moves the guide by %.2f mm on average: (%s) mm along the image's axes, and (%s) degrees.",
        *(found.distance, shift, turn),
    )
    return found.move


def _is_borne_out(
    found: Alignment, pet: Array, guide: Guide, voxel_size: Sequence[float], counts: Likelihood | None
) -> bool:
    is_slice = not is_volume(pet.shape)
    if is_slice and found.distance <= Constants.least_move_in_a_slice:
        return False
    if counts is not None and counts.trues < Constants.sure_alignment_counts:
        after = moved(guide, found.move, voxel_size)
        return move_evidence(counts, pet, guide, after, voxel_size) > Constants.least_move_evidence
    return not is_slice or found.significance > Constants.slice_move_significance


def fine_alignment(pet: Array, guide: Guide, voxel_size: Sequence[float], valid: Array) -> Alignment:
    """`valid` marks where both images hold data. A slice is moved within its plane."""
    sizes, box = np.array([*voxel_size, 1.0][:3]), bounding_box(valid)
    corner = np.array([*(part.start for part in box), 0][:3]) * sizes
    pet, valid, guide = pet[box], valid[box], guide.cropped(box)
    anatomy = body_mask([guide]) & valid
    voxels, blocks = _samples(anatomy, valid, sizes)
    if len(voxels) < _LEAST_SAMPLES or not pet.any() or not guide.image.any():
        return Alignment(RigidMove())
    pet = (pet / np.abs(pet).max()).astype(np.float32)

    def blurred(image: Array, fwhm: float) -> Array:
        return np.atleast_3d(GaussianBlur(pet.shape, voxel_size, fwhm)(image))

    def detail(image: Array, blur: float = 0) -> Array:
        fine, coarse = (blurred(image, float(np.hypot(blur, width))) for width in Constants.alignment_band)
        return np.asarray(fine - coarse)

    at, points = tuple(voxels.T), corner + voxels * sizes
    level = np.maximum(blurred(pet, Constants.alignment_band[1]), 0)[at]
    weights = (level + 0.5 * level.mean() + 1e-12) ** -0.5  # as for Poisson noise
    shades = np.linspace(0, np.percentile(guide.image[anatomy], 97), Constants.alignment_classes)
    bands = islice(value_bands(guide.image, shades), 1, None)
    classes = in_parallel(partial(detail, blur=Constants.alignment_blur), bands, steps=pet.size)
    regressions = _Regressions(np.column_stack([each[at] * weights for each in classes]), blocks)
    slopes = np.stack(
        in_parallel(lambda each: _slopes(each, voxels, sizes) * weights[:, None], classes, steps=pet.size),
        axis=1,
    )
    free = np.array([length > 3 for length in classes[0].shape])
    free = np.r_[[free[others].all() for others in ([1, 2], [0, 2], [0, 1])], free]

    target, centre, explained = detail(pet), points.mean(axis=0), []

    def effects(slope: Array) -> Array:
        """`[sample, parameter]`: what each of the move's free parameters does to the residual."""
        columns = np.hstack([np.radians(np.cross(points - centre, slope)), slope])[:, free]
        return np.column_stack([regressions.residual(column) for column in columns.T])

    move = RigidMove(centre=centre)
    for step in range(_MOST_STEPS):
        places = ((move(points) - corner) / sizes).T
        seen = weights * ndimage.map_coordinates(target, places, order=1, mode="nearest")
        residual = regressions.residual(seen)
        explained.append(1 - residual @ residual / max(seen @ seen, 1e-30))
        if step % 3 == 0:  # the slopes are the guide's, as the image's own favour moves that blur its noise
            slope = np.einsum("sc,sca->sa", regressions.uptake(seen), slopes)
            jacobian = effects(slope)
            trusted = effects(regressions.sideways(slope)) * regressions.trust(residual)[:, None]
            inverse = np.linalg.pinv(trusted.T @ jacobian)
        change = np.zeros(6)
        change[free] = -inverse @ (trusted.T @ residual)
        update = RigidMove(change[:3], change[3:], centre)
        move = move @ update
        if update.mean_displacement(points[::50]) < _SETTLED_MM:
            break

    # Neighbours share their noise and their misfit, so the blocks are the independent samples.
    errors, found = (
        regressions.sums(trusted * residual[:, None]) @ inverse,
        np.r_[move.rotation, move.translation],
    )
    significance = np.sqrt(max(found[free] @ np.linalg.pinv(errors.T @ errors) @ found[free], 0))
    return Alignment(move, move.mean_displacement(points), float(significance), (explained[0], explained[-1]))


class _Regressions:
    """Least squares on `columns`, which are `[sample, class]`, in each block alone. The samples come block by block."""

    def __init__(self, columns: Array, blocks: Array) -> None:
        self._columns = columns.astype(np.float64)
        _, self._starts, self._blocks, self._sizes = np.unique(blocks, True, True, True)
        squares = np.stack([part.T @ part for part in np.split(self._columns, self._starts[1:])])
        ridge = _RIDGE * np.einsum("bcc->b", squares) / columns.shape[1] + 1e-20
        self._inverses = np.linalg.inv(squares + ridge[:, None, None] * np.eye(columns.shape[1]))

    def sums(self, values: Array) -> Array:
        return np.add.reduceat(values, self._starts)

    def uptake(self, values: Array) -> Array:
        """`[sample, class]`: the coefficients of each sample's block."""
        products = self.sums(self._columns * values[:, None])
        return np.asarray(np.einsum("bcd,bd->bc", self._inverses, products)[self._blocks])

    def residual(self, values: Array) -> Array:
        return np.asarray(values - np.einsum("sc,sc->s", self._columns, self.uptake(values)))

    def trust(self, residual: Array) -> Array:
        """Less than 1 for the samples of a block that fits worse than most, such as one with a tumour."""
        variances = (self.sums(residual**2) / self._sizes)[self._blocks] + 1e-30
        return np.asarray(np.minimum(np.median(variances) / variances, 1))

    def sideways(self, slopes: Array) -> Array:
        """Without their part along each block's main direction.

        Layers such as skin, fat and bone can be matched at any of several depths, so a move across them tells nothing.
        """
        main = np.linalg.eigh(self.sums(slopes[:, :, None] * slopes[:, None]))[1][self._blocks, :, -1]
        return np.asarray(slopes - main * np.sum(main * slopes, axis=1, keepdims=True))


def _samples(body: Array, valid: Array, sizes: Array) -> tuple[Array, Array]:
    """`[sample, axis]`, always with three voxel indices; and the number of each sample's block, which never falls."""
    if is_volume(body.shape):
        planes = min(round(_END_MM / sizes[2]), body.shape[2] // 4)
        body = body & ndimage.minimum_filter1d(valid, 2 * planes + 1, axis=2, mode="constant")
    voxels = np.argwhere(np.atleast_3d(body))
    voxels = voxels[np.sort(np.random.default_rng(0).permutation(len(voxels))[:_MOST_SAMPLES])]
    cells = (voxels * sizes // Constants.alignment_block).astype(int)
    blocks = np.ravel_multi_index(tuple(cells.T), cells.max(axis=0, initial=0) + 1)
    order = np.argsort(blocks, kind="stable")
    order = order[np.bincount(blocks)[blocks[order]] > 3 * Constants.alignment_classes]
    return voxels[order], blocks[order]


def _slopes(image: Array, voxels: Array, sizes: Array) -> Array:
    """`[sample, axis]`, by central differences."""

    def beside(step: Array) -> Array:
        return np.asarray(image[tuple(np.clip(voxels + step, 0, np.array(image.shape) - 1).T)])

    return np.column_stack([beside(step) - beside(-step) for step in np.eye(3, dtype=int)]) / (2 * sizes)
