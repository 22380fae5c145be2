"""The graph Laplacian prior."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from mkrem_plugin.arrays import Array, ArrayLike, HostArray, Shape, like
from mkrem_plugin.errors import InputError, whole_number
from mkrem_plugin.geometry import ImageGrid
from mkrem_plugin.guides.guide import GuideLike, read_guides
from mkrem_plugin.kernels.sparse import multiply
from mkrem_plugin.masks import read_support
from mkrem_plugin.priors.graph_features import context_features, patch_components
from mkrem_plugin.priors.protocol import Domain, WeightedPrior
from mkrem_plugin.threads import thread_count

_BANDWIDTH_NEIGHBOUR = 5
_EXACT_SEARCH_VOXELS = 50_000
_SEARCH_SLACK = 1.5  # beyond that many voxels, a neighbour may be 1 + this times as far as the true one
_SINKHORN_STEPS, _SINKHORN_TOLERANCE = 100, 1e-5
_POWER_TOLERANCE, _HIGHEST_CHOSEN_POWER = 1e-4, 20


class GraphLaplacianPrior(WeightedPrior):
    """`V(x) = beta / 2 * x . Q x` with `Q = I - Z ** power`: voxels that look alike in the guide should be alike.

    Each voxel is joined to its `neighbors` nearest in feature space, from the whole image, by the weight
    `exp(-(distance / b) ** 2)`, where `b` is the distance to its fifth. `Z` is `W + W^T`, scaled to be symmetric
    with rows that sum to 1, so that `Q x` is the exact gradient.

    `beta` is in counts over the square of the image's unit.

    Args:
        guide: One 2-D or 3-D image, or a list.
        power: The paper's `t`. `None` takes the first at which the features stop changing, as the paper does.
        features: `"context"` is a voxel's value, edge strength, surroundings, depth and position.
            `"patch"` is the paper's patch of side `patch`.
        voxel_size: In mm, for the context.
        support: A boolean image. Voxels outside it are left out of the graph.

    Examples:
        >>> from mkrem_plugin import GraphLaplacianPrior
        >>> guide = np.repeat([[1.0, 2.0]], 16, axis=0).repeat(8, axis=1)
        >>> prior = GraphLaplacianPrior(guide)
        >>> prior(guide) < 0.01 * prior(guide.T)  # an edge costs little where the guide has it
        True
    """

    def __init__(
        self,
        guide: GuideLike,
        *,
        beta: float = 1.0,
        power: int | None = 2,
        neighbors: int = 10,
        features: Literal["context", "patch"] = "context",
        patch: int = 3,
        voxel_size: float | Sequence[float] = 2.0,
        support: ArrayLike | None = None,
        acts_on: Domain = "image",
    ) -> None:
        super().__init__(beta, acts_on)
        neighbors = whole_number(neighbors, "neighbors")
        power = None if power is None else whole_number(power, "power")
        guides = read_guides(guide)
        self.shape: Shape = guides[0].image.shape
        self._support = read_support(support, self.shape)
        if features == "context":
            points = context_features(guides, ImageGrid(self.shape, voxel_size).voxel_size, self._support)
        elif features == "patch":
            points = patch_components(guides, patch, self._support)
        else:
            raise InputError(f'features must be "context" or "patch", not {features!r}')
        self._transitions = _doubly_stochastic(_affinities(points, neighbors))
        self.power = power or _settled_power(self._transitions, points)

    def __call__(self, x: ArrayLike, /) -> float:
        values = self._values(x)
        return 0.5 * self.beta * float(np.sum(values * self._laplacian(values).astype(np.float64)))

    def gradient(self, x: ArrayLike, /) -> HostArray:
        return like(self.beta * self._laplacian(self._values(x)), x)

    def curvature(self, x: ArrayLike, /) -> float:
        """The eigenvalues of `Z` lie between -1 and 1, so those of an even power are not negative."""
        return self.beta * (1 + self.power % 2)

    def _laplacian(self, image: Array) -> Array:
        diffused = values = image[self._support]
        for _ in range(self.power):
            diffused = multiply(self._transitions, diffused)
        result = np.zeros_like(image)
        result[self._support] = values - diffused
        return result


def _affinities(points: Array, neighbors: int) -> sparse.csr_array:
    """`W + W^T`. Each voxel is also its own neighbour."""
    count = len(points)
    neighbors = min(neighbors, count - 1)
    if neighbors < 1:
        return sparse.eye_array(count, format="csr", dtype=np.float32)
    # Identical points would make the tree one long leaf; this parts them in the order of the voxels.
    points = np.column_stack([points, np.arange(count) * (1e-6 / count)])
    tree = KDTree(points, leafsize=24, balanced_tree=False)
    slack = 0 if count <= _EXACT_SEARCH_VOXELS else _SEARCH_SLACK
    # In the tree's order, successive searches find their leaves in the cache.
    rows = tree.indices.astype(np.int32)
    distances, columns = tree.query(points[rows], neighbors + 1, eps=slack, workers=thread_count())
    widths = np.maximum(distances[:, [min(_BANDWIDTH_NEIGHBOUR, neighbors)]], 1e-6)
    weights = np.exp(-np.minimum((distances / widths).astype(np.float32) ** 2, 30))
    pairs = np.repeat(rows, neighbors + 1), columns.astype(np.int32).ravel()
    matrix = sparse.csr_array((weights.ravel(), pairs), shape=(count, count))
    return matrix + matrix.T


def _doubly_stochastic(weights: sparse.csr_array) -> sparse.csr_array:
    """Sinkhorn's scaling, in its symmetric form. What it leaves of each row's sum goes to the diagonal."""
    scale = np.ones(weights.shape[0])
    for _ in range(_SINKHORN_STEPS):
        sums = scale * multiply(weights, scale)
        if np.abs(sums - 1).max(initial=0) < _SINKHORN_TOLERANCE:
            break
        scale /= np.sqrt(sums)
    weights.data *= np.repeat(scale, np.diff(weights.indptr)) * scale[weights.indices]
    weights.setdiag(weights.diagonal() + 1 - multiply(weights, np.ones_like(scale)))
    return weights


def _settled_power(transitions: sparse.csr_array, features: Array) -> int:
    for power in range(1, _HIGHEST_CHOSEN_POWER):
        before, features = features, transitions @ features
        if np.sum((features - before) ** 2) <= _POWER_TOLERANCE * np.sum(before**2):
            return power
    return _HIGHEST_CHOSEN_POWER
