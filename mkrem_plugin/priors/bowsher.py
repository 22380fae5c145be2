"""Bowsher's prior: smoothing between the neighbours that look most alike in the guide."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from mkrem_plugin.arrays import Array, ArrayLike, HostArray, Shape, is_volume, like
from mkrem_plugin.errors import whole_number
from mkrem_plugin.guides.guide import GuideLike, read_guides
from mkrem_plugin.kernels.neighbourhood import window_offsets
from mkrem_plugin.kernels.sparse import multiply, similar_pairs
from mkrem_plugin.masks import read_support
from mkrem_plugin.priors.protocol import Domain, WeightedPrior


class BowsherPrior(WeightedPrior):
    """Each voxel `i` is pulled toward the set `B_i` of its neighbours that are most like it in the guide.

    Its value is `V(x) = beta / 4 * sum_i sum_{j in B_i} (x_i - x_j)^2`.

    The default, asymmetric form (Vunckx and Nuyts, 2010) takes `beta * sum_{j in B_i} (x_i - x_j)` as its
    `gradient`: a voxel is not pulled by those that chose it. That keeps edges better, but it is the gradient of
    no function unless all choices are mutual. An algorithm then seeks a fixed point, and `V` need not fall.
    With `symmetric=True` the gradient is exactly that of `V`.

    `beta` is in counts over the square of the image's unit.

    Args:
        guide: One 2-D or 3-D image, or a list.
        neighbors: The size of `B_i`: by default 4 in 2-D and 6 in 3-D. Of equally similar voxels the nearest win.
        window: The side of the neighbourhood to choose from: by default 5 in 2-D and 3 in 3-D.
        support: A boolean image. Voxels outside it neither choose nor are chosen.

    Examples:
        >>> from mkrem_plugin import BowsherPrior
        >>> guide = np.array([[1.0, 1.0, 2.0, 2.0]])
        >>> prior = BowsherPrior(guide, neighbors=1)
        >>> prior.gradient(np.array([[1.0, 2.0, 9.0, 9.0]]))  # the step at the guide's edge is free
        array([[-1.,  1.,  0.,  0.]])
    """

    def __init__(
        self,
        guide: GuideLike,
        *,
        beta: float = 1.0,
        neighbors: int | None = None,
        window: int | Sequence[int] | None = None,
        symmetric: bool = False,
        support: ArrayLike | None = None,
        acts_on: Domain = "image",
    ) -> None:
        super().__init__(beta, acts_on)
        features = np.stack([each.image for each in read_guides(guide)])
        self.shape: Shape = features.shape[1:]
        self.symmetric = symmetric
        usual_neighbors, usual_window = (6, 3) if is_volume(self.shape) else (4, 5)
        count = whole_number(usual_neighbors if neighbors is None else neighbors, "neighbors")
        offsets = window_offsets(usual_window if window is None else window, self.shape)
        self._support = read_support(support, self.shape)
        choices = _choices(features, self._support, _in_opposite_pairs(offsets), count)
        self._weights = (choices + choices.T) * np.float32(0.5) if symmetric else choices
        self._totals = multiply(self._weights, np.ones(choices.shape[0], np.float32))

    def __call__(self, x: ArrayLike, /) -> float:
        values = self._inside(x).astype(np.float64)
        squares = values**2
        cross = multiply(self._weights, squares) - 2 * values * multiply(self._weights, values)
        return 0.25 * self.beta * max(float(np.sum(self._totals * squares + cross)), 0.0)

    def gradient(self, x: ArrayLike, /) -> HostArray:
        values = self._inside(x)
        return self._image(self._totals * values - multiply(self._weights, values), x)

    def hessian_diagonal(self, x: ArrayLike, /) -> HostArray:
        return self._image(self._totals.astype(self._values(x).dtype), x)

    def curvature(self, x: ArrayLike, /) -> HostArray:
        return 2 * self.hessian_diagonal(x)

    def _inside(self, x: ArrayLike) -> Array:
        return np.asarray(self._values(x)[self._support])

    def _image(self, values: Array, template: ArrayLike) -> HostArray:
        image = np.zeros(self.shape, values.dtype)
        image[self._support] = self.beta * values
        return like(image, template)


def _in_opposite_pairs(offsets: Array) -> Array:
    """Ties go to the earlier offset. Where the guide is flat, a one-sided choice would make the image drift."""
    rows = offsets.tolist()
    return np.array(sorted(rows, key=lambda row: (np.dot(row, row), max(row, [-step for step in row]))))


def _choices(features: Array, support: Array, offsets: Array, count: int) -> sparse.csr_array:
    """A 1 for each voxel's chosen neighbours. The voxel itself always comes first, and is dropped."""
    rows, columns, _ = similar_pairs(features, support, offsets, count + 1)
    others = rows != columns
    ones = np.ones(int(others.sum()), np.float32)
    return sparse.csr_array((ones, (rows[others], columns[others])), shape=(int(support.sum()),) * 2)
