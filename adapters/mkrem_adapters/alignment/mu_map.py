"""Where a head's mu-map must lie to fit an image of the counts that is not corrected for attenuation."""

import numpy as np
from scipy import ndimage, optimize

from mkrem_adapters.alignment.checks import mutual_information, scaled, smoothed
from mkrem_adapters.alignment.motion.registration import LARGEST_SECTION, Head, grid_affine
from mkrem_plugin.arrays import Array
from mkrem_plugin.geometry import ImageGrid

_TISSUE = 0.003  # 1/mm
_RIM = 16.0  # mm of air around the map, so that its outline counts
_PET_SIGMA, _MU_FWHM = 2.5, 8.0  # mm
_LEAST_FILLED = 0.4  # of the map, by activity; the outline of a small source would draw the map's onto it
_LEAST_SHIFT = 2.5  # mm
_LEAST_GAIN, _LEAST_RATIO = 0.04, 1.08  # in mutual information
_SAMPLES = 20_000


def clear_shift(head: Head, mu: Array, grid: ImageGrid) -> Array | None:
    """The shift in mm after which the map shares clearly more information with the image, if there is one.

    A body is not judged. Neither is the place along the bore of a head whose crown is out of view.
    """
    to_map = np.linalg.solve(grid_affine(grid), grid_affine(head.grid))
    is_seen = head.reliability > 0.2
    body = is_seen & (ndimage.affine_transform(mu, to_map, output_shape=head.grid.shape, order=1) > _TISSUE)
    sections = body.sum(axis=(0, 1))[is_seen.any(axis=(0, 1))] * np.prod(head.grid.voxel_size[:2])
    is_filled = np.count_nonzero(is_seen & (head.level > 0.5)) > _LEAST_FILLED * np.count_nonzero(body)
    if not (body.any() and is_filled and np.median(sections[sections > 0]) < LARGEST_SECTION):
        return None
    near = is_seen & ndimage.maximum_filter(body, 2 * round(_RIM / head.grid.voxel_size[0]) + 1)
    random, centres = np.random.default_rng(0), np.argwhere(near)
    # Points off the voxel centres keep interpolation from favouring a shift by whole voxels.
    voxels = centres[np.sort(random.integers(len(centres), size=_SAMPLES))] + random.uniform(
        -0.5, 0.5, (_SAMPLES, 3)
    )
    activity = ndimage.map_coordinates(
        scaled(head.evened(_PET_SIGMA), near), voxels.T, order=1, mode="nearest"
    )
    places, blurred = voxels @ to_map[:3, :3].T + to_map[:3, 3], smoothed(mu, grid.voxel_size, _MU_FWHM)
    blurred = scaled(blurred, blurred >= 0)

    def fit(shift: Array) -> float:
        moved = places - np.pad(shift, (0, 3 - len(shift))) / grid.voxel_size
        return mutual_information(
            activity, ndimage.map_coordinates(blurred, moved.T, order=1, mode="nearest")
        )

    axes = 3 if sections[[0, -1]].min() < 0.15 * sections.max() else 2
    options = {"initial_simplex": 6 * np.eye(axes + 1, axes), "xatol": 0.2, "fatol": 1e-3}
    best = optimize.minimize(lambda shift: -fit(shift), np.zeros(axes), method="Nelder-Mead", options=options)
    still = fit(np.zeros(3))
    is_clear = -best.fun > max(still + _LEAST_GAIN, still * _LEAST_RATIO)
    return np.pad(best.x, (0, 3 - axes)) if is_clear and np.linalg.norm(best.x) > _LEAST_SHIFT else None
