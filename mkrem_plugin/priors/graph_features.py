"""What makes two voxels alike, wherever in the image they lie."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from mkrem_plugin.arrays import Array
from mkrem_plugin.guides.guide import Guide, body_depth
from mkrem_plugin.kernels.guided import patch_features

_SURROUNDINGS = ((5.0, 0.15), (16.0, 0.3))  # the width of a Gaussian in mm, and the weight of its mean
_EDGE_WEIGHT = 0.8
_DEPTH_WEIGHT, _DEPTH_MM = 0.5, 20.0
_POSITION_PER_MM = 0.0003
_PATCH_COMPONENTS = 9  # each feature takes a share of a cell's 64-bit key


def context_features(guides: Sequence[Guide], voxel_size: Sequence[float], support: Array) -> Array:
    """`[voxel, feature]`: each guide's value, edge strength and surroundings; depth in the body; and position.

    Surroundings and depth keep apart tissues that look alike, such as scalp and grey matter.
    """
    features = []
    for guide in guides:
        features += [guide.image, _EDGE_WEIGHT * ndimage.gaussian_gradient_magnitude(guide.image, 0.6)]
        for width, weight in _SURROUNDINGS:
            features.append(
                weight * ndimage.gaussian_filter(guide.image, np.divide(width, voxel_size), truncate=3)
            )
    depth = body_depth(guides, voxel_size)
    if np.isfinite(depth).all():
        features.append(_DEPTH_WEIGHT * np.tanh(depth / _DEPTH_MM))
    position = _POSITION_PER_MM * np.argwhere(support) * voxel_size
    return np.column_stack([*(feature[support] for feature in features), position])


def patch_components(guides: Sequence[Guide], patch: int, support: Array) -> Array:
    """`[voxel, feature]`: the paper's patches. Large ones are reduced to their principal components."""
    patches = np.concatenate([patch_features(guide.image, patch)[:, support] for guide in guides]).T
    if patches.shape[1] <= _PATCH_COMPONENTS or len(patches) < 2:
        return patches
    _, axes = np.linalg.eigh(np.cov(patches[:: max(len(patches) // 50_000, 1)].T))
    return np.asarray(patches @ axes[:, -_PATCH_COMPONENTS:])
