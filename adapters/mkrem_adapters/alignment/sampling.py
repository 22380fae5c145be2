"""The hot loop of oblique resampling."""

import numba
import numpy as np

from mkrem_plugin.arrays import Array


@numba.njit(cache=True, inline="always")
def _neighbours(position: float, size: int) -> tuple[int, int, float]:
    """The voxels on either side of a position, and the weight of the second. The edge value is held."""
    position = min(max(position, 0.0), size - 1.0)
    low = int(position)
    return low, min(low + 1, size - 1), position - low


@numba.njit(cache=True, fastmath=True, nogil=True)
def mean_of_samples(data: Array, to_source: Array, offsets: Array, covered: Array) -> Array:
    """For each covered voxel, the mean of `data` interpolated at `offsets` from that voxel's centre."""
    means = np.zeros(covered.shape, np.float32)
    for i, j, k in np.ndindex(covered.shape):
        if not covered[i, j, k]:
            continue
        x = to_source[0, 0] * i + to_source[0, 1] * j + to_source[0, 2] * k + to_source[0, 3]
        y = to_source[1, 0] * i + to_source[1, 1] * j + to_source[1, 2] * k + to_source[1, 3]
        z = to_source[2, 0] * i + to_source[2, 1] * j + to_source[2, 2] * k + to_source[2, 3]
        total = 0.0
        for sample in range(len(offsets)):
            x0, x1, u = _neighbours(x + offsets[sample, 0], data.shape[0])
            y0, y1, v = _neighbours(y + offsets[sample, 1], data.shape[1])
            z0, z1, w = _neighbours(z + offsets[sample, 2], data.shape[2])
            near = (1 - v) * ((1 - w) * data[x0, y0, z0] + w * data[x0, y0, z1])
            near += v * ((1 - w) * data[x0, y1, z0] + w * data[x0, y1, z1])
            far = (1 - v) * ((1 - w) * data[x1, y0, z0] + w * data[x1, y0, z1])
            far += v * ((1 - w) * data[x1, y1, z0] + w * data[x1, y1, z1])
            total += (1 - u) * near + u * far
        means[i, j, k] = total / len(offsets)
    return means
