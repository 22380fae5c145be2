"""The resolution and noise of a reconstructed image, from the image and its guides.

The image's fine structure is regressed on that of the guides' tissue classes, blurred. The blur that fits best is
the resolution, and what no class explains is noise. A reconstruction's noise is correlated, so it is measured
at the size of the structures that are to be recovered, and not between neighbouring voxels.
"""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import ndimage, optimize

from mkrem_plugin.arrays import Array
from mkrem_plugin.geometry import FWHM_PER_SIGMA
from mkrem_plugin.guides.guide import MAD_PER_SIGMA, Guide, body_mask
from mkrem_plugin.guides.tissue_classes import TissueClasses
from mkrem_plugin.masks import Box, bounding_box
from mkrem_plugin.projectors import GaussianBlur
from mkrem_plugin.reconstruction.constants import Constants

_MOST_VOXELS = 2**19


class ResolutionAndNoise:
    """`image` is not negative, and `valid` marks where both it and the guides hold data."""

    def __init__(
        self,
        image: Array,
        guides: Sequence[Guide],
        voxel_size: Sequence[float],
        valid: Array,
        constants: Constants,
    ) -> None:
        self._voxel_size, self._constants = voxel_size, constants
        local = GaussianBlur(image.shape, voxel_size, constants.coarse_fwhm)(image)
        anatomy = body_mask(guides)
        body = valid & anatomy & (local > 0)
        body = body if body.any() else valid & (local > 0)
        self.level = float(np.median(local[body]))
        body &= local > constants.faintest_measured * self.level
        self.plane_weights = _plane_weights(image, local, body)
        box = _central_box(body)
        self._image, self._body = image[box] / np.float32(self.level), body[box]
        self._deviations = np.sqrt(
            local[box] / self.level / np.broadcast_to(self.plane_weights, image.shape)[box]
        )[self._body]
        features = [guide.image[box] for guide in guides]
        if not anatomy.all():
            depths = ndimage.distance_transform_edt(anatomy, voxel_size)[box]
            features.append(constants.depth_weight * np.tanh(depths / constants.depth_scale))
        tissues = TissueClasses(features, np.ones_like(self._body), constants.enhancement_classes, seed=0)
        self._classes = [tissues(unit) for unit in np.eye(tissues.in_shape[0], dtype=np.float32)]

    def resolution(self) -> tuple[float, bool]:
        """The FWHM in mm, and whether the guides could tell it."""
        constants, target = self._constants, self._band(self._image, 0, self._constants.fine_fwhm)
        typical = max(
            constants.typical_fwhm, constants.typical_fwhm_voxels * float(np.median(self._voxel_size))
        )
        grain, doubt, most = self._grain, constants.fwhm_doubts[0], math.inf
        if grain > constants.least_grain:
            typical = max(typical, constants.fwhm_per_grain * min(grain, constants.widest_grain))
            doubt, most = constants.fwhm_doubts[1], math.hypot(grain, constants.widest_scanner_fwhm)

        def misfit(fwhm: float) -> float:
            surprise = doubt * math.log(constants.fwhm_caution * fwhm / typical) ** 2
            return float(np.mean(self._residual(target, fwhm, constants.fine_fwhm) ** 2)) * (1 + surprise)

        best = optimize.minimize_scalar(misfit, bounds=constants.fwhm_range, options={"xatol": 0.2})
        is_explained = best.fun < (1 - constants.least_explained) * np.mean(target**2)
        found = constants.fwhm_caution * float(best.x)
        if is_explained and best.x < constants.fwhm_range[1] - 0.5 and found < most:
            return round(found, 1), True
        return round(typical, 1), False

    def counts_per_unit(self, fwhm: Sequence[float]) -> float:
        """The factor that turns the image into Poisson counts that deserve as much trust."""
        constants, target = self._constants, self._band(self._image, 0, self._constants.noise_fwhm)
        residual = self._residual(target, fwhm, constants.noise_fwhm)
        explained = 1 - np.sum(residual**2) / max(np.sum(target**2), 1e-30)
        variance = max((np.median(np.abs(residual)) / MAD_PER_SIGMA) ** 2, 1e-30)
        trust_range = constants.trust_range
        if self._grain > constants.least_grain:
            trust_range = constants.filtered_trust_range
        trust = np.interp(explained, constants.explained_range, trust_range)
        counts = trust * self._variance_of_white_noise() / variance
        return float(np.clip(counts, *constants.equivalent_counts_range)) / self.level

    @cached_property
    def _grain(self) -> float:
        """The FWHM of a Gaussian that makes white noise as smooth as the finest detail in the image's planes."""
        widths, angles = np.linspace(0, 20, 41), np.linspace(0, np.pi, 100)
        gains, grains = (2 - 2 * np.cos(angles)) ** 2, []  # of a second difference
        for axis, size in enumerate(self._voxel_size[:2]):
            second = ndimage.correlate1d(self._image, [1, -2, 1], axis)
            fourth = ndimage.correlate1d(second, [1, -2, 1], axis)
            sizes = [np.median(np.abs(each[self._body])) + 1e-12 for each in (second, fourth)]
            powers = gains * np.exp(-((angles * widths[:, None] / FWHM_PER_SIGMA / size) ** 2))
            grains.append(
                np.interp((sizes[0] / sizes[1]) ** 2, powers.sum(axis=1) / (powers @ gains), widths)
            )
        return float(np.mean(grains))

    def _variance_of_white_noise(self) -> float:
        """The part of it that lies in the band where noise is measured."""
        fine, coarse = self._constants.noise_fwhm, self._constants.coarse_fwhm
        sides = 2 * np.ceil(coarse / np.array(self._voxel_size)).astype(int) + 1
        point = np.zeros(np.where(np.array(self._body.shape) > 1, sides, 1))
        point[tuple(length // 2 for length in point.shape)] = 1
        return float(np.sum((self._blur(point, fine) - self._blur(point, coarse)) ** 2))

    def _residual(self, target: Array, fwhm: float | Sequence[float], finest: float) -> Array:
        columns = np.column_stack([self._band(each, fwhm, finest) for each in self._classes])
        return np.asarray(target - columns @ np.linalg.lstsq(columns, target, rcond=1e-4)[0])

    def _band(self, image: Array, fwhm: float | Sequence[float], finest: float) -> Array:
        """After a blur of `fwhm`, the detail between `finest` and the coarse width, scaled to even noise."""
        blurred = self._blur(image, fwhm)
        detail = self._blur(blurred, finest) - self._blur(blurred, self._constants.coarse_fwhm)
        return np.asarray(detail[self._body] / self._deviations, np.float64)

    def _blur(self, image: Array, fwhm: float | Sequence[float]) -> Array:
        return np.asarray(GaussianBlur(image.shape, self._voxel_size, fwhm)(image))


def _plane_weights(image: Array, local: Array, body: Array) -> Array:
    """Less than 1 for the planes at either end that are noisier than most, as a scanner sees them less."""
    if image.ndim == 2:
        return np.ones(1, np.float32)
    sigma = 2 / FWHM_PER_SIGMA
    detail = (image - ndimage.gaussian_filter(image, (sigma, sigma, 0))) ** 2
    counts = body.sum(axis=(0, 1))
    variances = np.divide(detail, local, out=np.zeros_like(detail), where=body).sum(axis=(0, 1)) / np.maximum(
        counts, 1
    )
    typical = 1.5 * np.median(variances[counts > 0])
    is_noisier = (variances > typical) & (counts >= 200) & (typical > 0)
    weights = np.where(is_noisier, np.maximum(typical / np.maximum(variances, 1e-30), 0.05), 1).astype(
        np.float32
    )
    # Away from the ends, a rough plane is more likely to hold a tumour.
    return np.minimum(np.maximum.accumulate(weights), np.maximum.accumulate(weights[::-1])[::-1])


def _central_box(body: Array) -> Box:
    """The body's box; of a large one, only the planes around the fullest."""
    box = bounding_box(body)
    planes = max(_MOST_VOXELS * body[box].shape[-1] // body[box].size, 16)
    if planes >= body[box].shape[-1]:
        return box
    fullest = int(np.argmax(body.reshape(-1, body.shape[-1]).sum(axis=0)))
    first = min(max(fullest - planes // 2, box[-1].start), box[-1].stop - planes)
    return (*box[:-1], slice(first, first + planes))
