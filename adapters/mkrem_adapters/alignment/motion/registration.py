"""Rigid registration of two PET images of one head, whose uptake may differ."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from mkrem_plugin.arrays import Array
from mkrem_plugin.geometry import FWHM_PER_SIGMA, ImageGrid, RigidMove
from mkrem_plugin.images import Box
from mkrem_plugin.projectors import GaussianBlur

_FINE, _REGIONAL, _WIDE = (
    3.5,
    10.0,
    25.0,
)  # mm: the standard deviations of blurs whose differences are compared
LARGEST_SECTION = 55_000.0  # mm^2, of a blurred head; a trunk's is larger
_FAINTEST = 0.15  # of the typical activity; fainter voxels are outside the head
_SKULL = (135.0, 155.0)  # mm below the blurred crown, between which the skull gives way to the neck
_CUT = 0.15  # of the head's widest section; one as large at the end of the view goes on beyond it
_BLOCK = 28.0  # mm; the errors of two such cubes are taken as independent
_FEWEST_BLOCKS = 20
_SETTLED, _LONGEST_STEP, _MOST_STEPS = 0.02, 5.0, 30  # mm
_NUDGE = 0.5  # mm


class Fit(NamedTuple):
    """`move` takes the fixed image's points to the other's.

    `distance` is the mean length of that move over the head, in mm. `evidence` is its chi-square, with 6 degrees
    of freedom, against how much the parts of the head disagree. Noise and a change of uptake both lower it.
    """

    move: RigidMove
    distance: float
    evidence: float


@dataclass(frozen=True, eq=False)
class Head:
    """An `image` of it on `grid`. `reliability` runs from 0 to 1, as the inverse of a voxel's variance."""

    image: Array
    grid: ImageGrid
    reliability: Array

    def blurred(self, sigma: float) -> Array:
        blur = GaussianBlur(self.grid.shape, self.grid.voxel_size, FWHM_PER_SIGMA * sigma)
        return np.asarray(blur(self.reliability * self.image) / np.maximum(blur(self.reliability), 1e-6))

    def evened(self, sigma: float) -> Array:
        """Without attenuation the middle of the head is dark. Dividing by the regional level evens that out."""
        return self.blurred(sigma) / (np.maximum(self.level, 0) + 0.3)

    def cropped(self, box: Box) -> "Head":
        origin = [self.grid.centres(axis)[part.start] for axis, part in enumerate(box)]
        image = self.image[box].copy()
        return Head(
            image, ImageGrid(image.shape, self.grid.voxel_size, np.array(origin)), self.reliability[box]
        )

    @property
    def inside(self) -> Array:
        return np.asarray((self.level > _FAINTEST) & (self.reliability > 0.02))

    @property
    def is_a_head(self) -> bool:
        """And not a trunk, which does not move as a whole."""
        sections = self.inside.sum(axis=(0, 1)) * np.prod(self.grid.voxel_size[:2])
        return bool(sections.any() and np.median(sections[sections > 0]) < LARGEST_SECTION)

    @cached_property
    def rigid(self) -> Array:
        """For each plane, from 1 in the skull to 0 in the neck, which stays behind and would pull a move toward none.

        The crown is at the end that the field of view does not cut. Without one such end, every plane counts.
        """
        areas, heights = self.inside.sum(axis=(0, 1)), self.grid.centres(2)
        seen = areas[self.reliability.max(axis=(0, 1)) > 0.1]
        is_cut = seen[[0, -1]] > _CUT * seen.max() if seen.size else (False, False)
        if is_cut[0] == is_cut[1]:
            return np.ones(len(areas))
        crown = heights[areas > 0][-1 if is_cut[0] else 0]
        return np.asarray(np.interp(np.abs(heights - crown), _SKULL, (1, 0)))

    @cached_property
    def level(self) -> Array:
        """The regional activity, where 1 is typical of the head."""
        return self._regional / self._typical

    @cached_property
    def points(self) -> Array:
        """Some hundreds of places in the head, in mm."""
        voxels = np.argwhere((self.level > 0.5) & (self.reliability > 0.1))
        if not len(voxels):
            return np.zeros((1, 3))
        return np.asarray(voxels[:: len(voxels) // 500 + 1] * self.grid.voxel_size + self.grid.origin)

    @cached_property
    def details(self) -> tuple[Array, Array]:
        """Wide and fine edges, without the regional level of uptake, and scaled so that their noise is even."""
        noise = np.sqrt(np.maximum(self.level, 0) + _FAINTEST) * self._typical
        return (self._regional - self.blurred(_WIDE)) / noise, (self.blurred(_FINE) - self._regional) / noise

    @cached_property
    def _regional(self) -> Array:
        return self.blurred(_REGIONAL)

    @cached_property
    def _typical(self) -> float:
        level = self._regional[self.reliability > 0.1]
        bright = level[level > level.mean()] if level.size else level
        return max(float(np.median(bright)), 1e-30) if bright.size else 1.0


def register(fixed: Head, other: Head, start: RigidMove | None = None) -> Fit:
    """Least squares by Gauss and Newton. The wide edges find a large move, unless `start` is within a few mm."""
    move = start or _Match(fixed, other, band=0, stride=3).solve(RigidMove())
    match = _Match(fixed, other, band=1, stride=1)
    move = match.solve(move)
    return Fit(move, move.mean_displacement(fixed.points), match.evidence(move))


def pulled_back(image: Array, grid: ImageGrid, move: RigidMove) -> Array:
    """An image of the pose at `move`, in the reference pose. Beyond the grid its edge goes on."""
    indices = np.linalg.solve(grid_affine(grid), move.matrix @ grid_affine(grid))
    return np.asarray(ndimage.affine_transform(image, indices, order=1, mode="nearest"))


def grid_affine(grid: ImageGrid) -> Array:
    """From a voxel's indices to its place in mm."""
    affine = np.diag([*grid.voxel_size, 1.0])
    affine[:3, 3] = grid.origin
    return affine


class _Match:
    """One band of both images. A step is three turns, as arcs at the head's radius, and three shifts: all in mm."""

    def __init__(self, fixed: Head, other: Head, *, band: int, stride: int) -> None:
        self._other, self._band, grid = other, band, fixed.grid
        voxels = np.argwhere((fixed.inside & (fixed.rigid > 0))[::stride, ::stride, ::stride]) * stride
        at = tuple(voxels.T)
        self._points = voxels * grid.voxel_size + grid.origin
        self._values, self._weights = fixed.details[band][at], (fixed.reliability * fixed.rigid)[at]
        self._centre = fixed.points.mean(axis=0)
        self._radius = max(float(np.linalg.norm(fixed.points - self._centre, axis=1).mean()), _BLOCK)
        slopes = np.stack([each[at] for each in np.gradient(fixed.details[band], *grid.voxel_size)], axis=1)
        self._slopes = np.hstack([np.cross(self._points - self._centre, slopes) / self._radius, slopes])
        self._curvature = (self._slopes.T * self._weights) @ self._slopes

    def solve(self, move: RigidMove) -> RigidMove:
        for _ in range(_MOST_STEPS):
            residuals, gain = self._residuals(move)
            if gain <= 0:
                break
            step = -np.linalg.lstsq(gain * self._curvature, residuals @ self._slopes)[0]
            length = float(np.linalg.norm(step))
            move = self._stepped(move, step * min(1, _LONGEST_STEP / max(length, 1e-9)))
            if length < _SETTLED:
                break
        return RigidMove.from_matrix(move.matrix)

    def evidence(self, move: RigidMove) -> float:
        """Wald's test, with the covariance told by the pulls of the blocks on the fitted move."""
        residuals, gain = self._residuals(move)
        blocks = np.unique((self._points // _BLOCK) @ (1, 1e3, 1e6), return_inverse=True)[1]
        about = RigidMove.from_matrix(move.matrix, self._centre)
        whole = np.concatenate([np.radians(about.rotation) * self._radius, about.translation])
        length = float(np.linalg.norm(whole))
        if gain <= 0 or length == 0 or blocks.max(initial=0) < _FEWEST_BLOCKS:
            return 0.0
        pulls = np.stack([np.bincount(blocks, residuals * slope) for slope in self._slopes.T], axis=1)
        nudged = self._residuals(self._stepped(move, whole * _NUDGE / length))[0]
        total = (
            (nudged - residuals) @ self._slopes * length / _NUDGE
        )  # the pull that no move at all would feel
        return float(total @ np.linalg.lstsq(pulls.T @ pulls, total)[0])

    def _residuals(self, move: RigidMove) -> tuple[Array, float]:
        """Weighted; and the factor by which the fixed image fits the other best."""
        grid = self._other.grid
        voxels = ((move(self._points) - grid.origin) / grid.voxel_size).T
        values = ndimage.map_coordinates(self._other.details[self._band], voxels, order=1)
        seen = ndimage.map_coordinates(self._other.reliability, voxels, order=1)
        weights = np.minimum(self._weights, 2 * seen)
        gain = float((weights * values) @ self._values / max((weights * self._values) @ self._values, 1e-30))
        return weights * (values - gain * self._values), gain

    def _stepped(self, move: RigidMove, step: Array) -> RigidMove:
        return move @ RigidMove(np.degrees(step[:3] / self._radius), step[3:], self._centre)
