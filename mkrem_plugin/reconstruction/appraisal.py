"""The resolution and noise of a reconstructed image, from the image and its guides.

The image's fine structure is regressed on that of the guides' tissue classes, blurred. The blur that fits best is
the resolution, and what no class explains is noise. A reconstruction's noise is correlated, so it is measured
at the size of the structures that are to be recovered, and not between neighbouring voxels.
"""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage, optimize

from mkrem_plugin.arrays import Array
from mkrem_plugin.geometry import FWHM_PER_SIGMA
from mkrem_plugin.kernels.guide import MAD_PER_SIGMA, Guide, body_mask
from mkrem_plugin.masks import Box, bounding_box
from mkrem_plugin.projectors import GaussianBlur
from mkrem_plugin.reconstruction.tissues import TissueClasses

_CLASSES = 12
_DEPTH_WEIGHT, _DEPTH_MM = 2.0, 20.0  # depth keeps scalp apart from the brain tissue that it looks like
_FWHM_RANGE_MM = (2.0, 14.0)
_CAUTION = 0.92  # what the classes miss favours a wider blur, which would make hot spots overshoot
_TYPICAL_FWHM_MM, _TYPICAL_FWHM_VOXELS = 5.0, 1.2
_LEAST_EXPLAINED = 0.1  # of the fine structure's variance; a guide that explains less cannot tell the blur
_FINE_MM, _NOISE_MM, _COARSE_MM = 3.0, 6.0, 20.0  # FWHMs
_EXPLAINED, _TRUST = (0.1, 0.35), (6.0, 0.4)
"""Where the guide explains little, most of the rest is uptake and not noise. Where it explains much, the image
is trusted less than its noise suggests, as a Gaussian is only a rough model of its blur."""
_FAINTEST = 0.2  # of the median in the body
_MOST_COUNTS, _LEAST_COUNTS = 1e4, 0.05  # in a typical voxel
_MOST_VOXELS = 2**19


class Appraisal:
    """`image` is not negative, and `valid` marks where both it and the guides hold data."""

    def __init__(
        self, image: Array, guides: Sequence[Guide], voxel_size: Sequence[float], valid: Array
    ) -> None:
        self._voxel_size = voxel_size
        local = GaussianBlur(image.shape, voxel_size, _COARSE_MM)(image)
        anatomy = body_mask(guides)
        body = valid & anatomy & (local > 0)
        body = body if body.any() else valid & (local > 0)
        self._level = float(np.median(local[body]))
        body &= local > _FAINTEST * self._level
        self.plane_weights = _plane_weights(image, local, body)
        box = _central_box(body)
        self._image, self._body = image[box] / np.float32(self._level), body[box]
        self._deviations = np.sqrt(
            local[box] / self._level / np.broadcast_to(self.plane_weights, image.shape)[box]
        )[self._body]
        features = [guide.image[box] for guide in guides]
        if not anatomy.all():
            features.append(
                _DEPTH_WEIGHT * np.tanh(ndimage.distance_transform_edt(anatomy, voxel_size)[box] / _DEPTH_MM)
            )
        tissues = TissueClasses(features, np.ones_like(self._body), _CLASSES, seed=0)
        self._classes = [tissues(unit) for unit in np.eye(tissues.in_shape[0], dtype=np.float32)]

    def resolution(self) -> tuple[float, bool]:
        """The FWHM in mm, and whether the guides could tell it."""
        target = self._band(self._image, 0, _FINE_MM)
        best = optimize.minimize_scalar(
            lambda fwhm: np.mean(self._residual(target, fwhm, _FINE_MM) ** 2),
            bounds=_FWHM_RANGE_MM,
            options={"xatol": 0.2},
        )
        if best.fun < (1 - _LEAST_EXPLAINED) * np.mean(target**2) and best.x < _FWHM_RANGE_MM[1] - 0.5:
            return round(_CAUTION * float(best.x), 1), True
        return round(
            max(_TYPICAL_FWHM_MM, _TYPICAL_FWHM_VOXELS * float(np.median(self._voxel_size))), 1
        ), False

    def counts_per_unit(self, fwhm: Sequence[float]) -> float:
        """The factor that turns the image into Poisson counts that deserve as much trust."""
        target = self._band(self._image, 0, _NOISE_MM)
        residual = self._residual(target, fwhm, _NOISE_MM)
        explained = 1 - np.sum(residual**2) / max(np.sum(target**2), 1e-30)
        variance = max((np.median(np.abs(residual)) / MAD_PER_SIGMA) ** 2, 1e-30)
        counts = np.interp(explained, _EXPLAINED, _TRUST) * self._variance_of_white_noise() / variance
        return float(np.clip(counts, _LEAST_COUNTS, _MOST_COUNTS)) / self._level

    def _variance_of_white_noise(self) -> float:
        """The share of it that lies in the band where noise is measured."""
        sides = 2 * np.ceil(_COARSE_MM / np.array(self._voxel_size)).astype(int) + 1
        point = np.zeros(np.where(np.array(self._body.shape) > 1, sides, 1))
        point[tuple(length // 2 for length in point.shape)] = 1
        return float(np.sum((self._blur(point, _NOISE_MM) - self._blur(point, _COARSE_MM)) ** 2))

    def _residual(self, target: Array, fwhm: float | Sequence[float], finest: float) -> Array:
        columns = np.column_stack([self._band(each, fwhm, finest) for each in self._classes])
        return np.asarray(target - columns @ np.linalg.lstsq(columns, target, rcond=1e-4)[0])

    def _band(self, image: Array, fwhm: float | Sequence[float], finest: float) -> Array:
        """After a blur of `fwhm`, the detail between `finest` and the coarse width, scaled to even noise."""
        blurred = self._blur(image, fwhm)
        detail = self._blur(blurred, finest) - self._blur(blurred, _COARSE_MM)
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
