"""Bowsher's prior: smoothing between the neighbours that look most alike in the guide."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from mkrem_plugin.arrays import Array, Shape, as_floats, is_volume, like
from mkrem_plugin.errors import non_negative, whole_number
from mkrem_plugin.kernels.guide import read_guides
from mkrem_plugin.kernels.neighbourhood import window_offsets
from mkrem_plugin.kernels.sparse import multiply, similar_pairs
from mkrem_plugin.masks import read_support
from mkrem_plugin.priors.protocol import Domain, WeightedPrior, checked_domain


class BowsherPrior(WeightedPrior):
    """Each voxel `i` is pulled toward the set `B_i` of its neighbours that are most like it in the guide.

    Its value is `V(x) = beta / 4 * sum_i sum_{j in B_i} (x_i - x_j)^2`.

    The default, asymmetric form (Vunckx and Nuyts, 2010) takes `beta * sum_{j in B_i} (x_i - x_j)` as its
    `gradient`: a voxel is not pulled by those that chose it. That keeps edges better, but it is the gradient of
    no function unless all choices are mutual. An algorithm then seeks a fixed point, and `V` need not fall.
    With `symmetric=True` the gradient is exactly that of `V`.

    Args:
        guide: One 2-D or 3-D image, or a list.
        neighbors: The size of `B_i`: by default 4 in 2-D and 6 in 3-D. Of equally similar voxels the nearest win.
        window: The side of the neighbourhood to choose from: by default 5 in 2-D and 3 in 3-D.
        support: A boolean image. Voxels outside it neither choose nor are chosen.
    """

    def __init__(
        self,
        guide: Any,
        *,
        beta: float = 1.0,
        neighbors: int | None = None,
        window: int | Sequence[int] | None = None,
        symmetric: bool = False,
        support: Any = None,
        acts_on: Domain = "image",
    ) -> None:
        self.beta, self.acts_on, self.symmetric = (
            non_negative(beta, "beta"),
            checked_domain(acts_on),
            symmetric,
        )
        features = np.stack([each.image for each in read_guides(guide)])
        self.shape: Shape = features.shape[1:]
        count = whole_number(
            (6 if is_volume(self.shape) else 4) if neighbors is None else neighbors, "neighbors"
        )
        offsets = window_offsets(
            (3 if is_volume(self.shape) else 5) if window is None else window, self.shape
        )
        self._support = read_support(support, self.shape)
        choices = _choices(features, self._support, _in_opposite_pairs(offsets), count)
        self._weights = (choices + choices.T) * np.float32(0.5) if symmetric else choices
        self._totals = multiply(self._weights, np.ones(choices.shape[0], np.float32))

    def __call__(self, x: Any, /) -> float:
        values = self._inside(x).astype(np.float64)
        squares = values**2
        cross = multiply(self._weights, squares) - 2 * values * multiply(self._weights, values)
        return 0.25 * self.beta * max(float(np.sum(self._totals * squares + cross)), 0.0)

    def gradient(self, x: Any, /) -> Any:
        values = self._inside(x)
        return self._image(self._totals * values - multiply(self._weights, values), x)

    def hessian_diagonal(self, x: Any, /) -> Any:
        return self._image(self._totals.astype(as_floats(x, "the prior's input", self.shape).dtype), x)

    def curvature(self, x: Any, /) -> Any:
        return 2 * self.hessian_diagonal(x)

    def _inside(self, x: Any) -> Array:
        return np.asarray(as_floats(x, "the prior's input", self.shape)[self._support])

    def _image(self, values: Array, template: Any) -> Any:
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
