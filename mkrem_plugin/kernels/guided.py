"""Kernels whose weights come from guide images: Gaussian, polynomial, and the hybrid one of HKEM."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from scipy import sparse

from mkrem_plugin.arrays import Array, ArrayLike, is_volume
from mkrem_plugin.errors import InputError, non_negative, whole_number
from mkrem_plugin.guides import Guide, GuideLike, read_guides
from mkrem_plugin.images import read_support
from mkrem_plugin.kernels.base import Kernel
from mkrem_plugin.kernels.neighbourhood import (
    FEATURE_SCALE,
    Neighbourhood,
    gaussian_sums,
    multiply,
    polynomial_sums,
    scattered,
    similar_pairs,
    window_offsets,
)
from mkrem_plugin.projectors.protocol import Projector

_COLD = 0.05  # of the typical coefficient; relative differences below it are noise


class _GuidedKernel(Kernel):
    """A kernel `K = D^-1 W` of symmetric weights `W` in a window, divided by their row sums `D`.

    Keeping only the most similar neighbours breaks the symmetry, so that kind is stored as a sparse matrix.
    """

    def __init__(
        self, features: Array, offsets: Array, neighbors: int | None, support: ArrayLike | None
    ) -> None:
        super().__init__(features.shape[1:])
        self._support = read_support(support, self.in_shape)
        self._matrices: tuple[sparse.csr_array, sparse.csr_array] | None = None
        if neighbors is not None:
            self._matrices = self._sparse_matrices(features, offsets, neighbors)
            return
        self._window = Neighbourhood(self._support, offsets)
        self._features = np.stack([self._window.flatten(channel) for channel in features])
        row_sums = self._weighted_sums(self._window.inside.astype(np.float32))
        self._row_scale = np.divide(1, row_sums, out=np.zeros_like(row_sums), where=self._window.inside)

    @abstractmethod
    def _weighted_sums(self, flat: Array) -> Array:
        """`W` times a flat image."""

    @abstractmethod
    def _pair_weights(self, features: Array, rows: Array, columns: Array, neighbours: Array) -> Array:
        """The entries of `W` for pairs of voxels, whose offsets are the window's `neighbours`."""

    def _sparse_matrices(
        self, features: Array, offsets: Array, count: int
    ) -> tuple[sparse.csr_array, sparse.csr_array]:
        rows, columns, neighbours = similar_pairs(
            features, self._support, offsets, whole_number(count, "neighbors")
        )
        weights = self._pair_weights(features[:, self._support], rows, columns, neighbours)
        weights /= np.bincount(rows, weights)[rows]
        matrix = sparse.csr_array((weights, (rows, columns)), shape=(int(self._support.sum()),) * 2)
        return matrix, matrix.T.tocsr()

    def _apply(self, coefficients: Array) -> Array:
        if self._matrices:
            return self._multiply(self._matrices[0], coefficients)
        return self._window.unflatten(
            self._weighted_sums(self._window.flatten(coefficients)) * self._row_scale
        )

    def _transpose(self, image: Array) -> Array:
        if self._matrices:
            return self._multiply(self._matrices[1], image)
        return self._window.unflatten(self._weighted_sums(self._window.flatten(image) * self._row_scale))

    def _multiply(self, matrix: sparse.csr_array, image: Array) -> Array:
        result = np.zeros_like(image)
        result[self._support] = multiply(matrix, image[self._support])
        return result


class GaussianKernel(_GuidedKernel):
    """A kernel that averages each voxel with those near it that look alike in the guide.

    `K[i, j]` is in proportion to `exp(-|f_i - f_j|^2 / (2 sigma^2))` for `j` near `i`, with rows that sum to 1.

    Args:
        guide: One 2-D or 3-D image, or a list. Their weights multiply, so an edge in any of them counts.
        window: The side of the neighbourhood in voxels, or one for each axis. By default 11 in 2-D and 5 in 3-D.
        sigma: The width, or one for each guide, in units of the guide's contrast: half the mean step from air
            to tissue. By default it follows the guide's noise.
        neighbors: Keep only this many of the window's most similar voxels. This stores a sparse matrix.
        patch: The side of the patch that makes up a feature `f`. Distances are means over the patch.
        spatial_sigma: Also fall off with distance, as a Gaussian of this width in voxels (or one for each axis).
        samples: Use about this many of the window's voxels, scattered over it, so that a wide window stays cheap.
        support: A boolean image. Rows and columns outside it are zero, and cost nothing.

    Examples:
        >>> from mkrem_plugin import GaussianKernel
        >>> guide = np.array([[1.0, 1.0, 2.0, 2.0]])
        >>> kernel = GaussianKernel(guide, window=3, sigma=0.1)
        >>> kernel(np.array([[0.0, 2.0, 10.0, 20.0]])).round(3)  # it averages, but not across the edge
        array([[ 1.,  1., 15., 15.]])
    """

    def __init__(
        self,
        guide: GuideLike,
        *,
        window: int | Sequence[int] | None = None,
        sigma: float | Sequence[float] | None = None,
        neighbors: int | None = None,
        patch: int = 1,
        spatial_sigma: float | Sequence[float] = math.inf,
        samples: int | None = None,
        support: ArrayLike | None = None,
    ) -> None:
        guides = read_guides(guide)
        shape = guides[0].image.shape
        offsets = _offsets(window, shape)
        if samples is not None:
            offsets = scattered(offsets, samples)
        widths = [each.default_sigma for each in guides] if sigma is None else sigma
        self.sigma = _one_each(widths, len(guides), "sigma", "guide")
        reach = _one_each(spatial_sigma, len(shape), "spatial_sigma", "axis")
        self._distances = ((offsets * FEATURE_SCALE / reach) ** 2).sum(axis=1, dtype=np.float32)
        scales = [FEATURE_SCALE / max(width, 1e-9) for width in self.sigma]
        features = [
            patch_features(each.image * scale, patch) for each, scale in zip(guides, scales, strict=True)
        ]
        super().__init__(np.concatenate(features), offsets, neighbors, support)

    def _weighted_sums(self, flat: Array) -> Array:
        shifts = self._window.shifts
        ahead = shifts > 0
        return gaussian_sums(self._features, flat, self._window.blocks, shifts[ahead], self._distances[ahead])

    def _pair_weights(self, features: Array, rows: Array, columns: Array, neighbours: Array) -> Array:
        squared = sum((channel[rows] - channel[columns]) ** 2 for channel in features)
        return np.asarray(np.exp2(-squared - self._distances[neighbours]))


class PolynomialKernel(_GuidedKernel):
    """A kernel whose weights are a power of the inner product of the guide's features.

    `K[i, j]` is in proportion to `(f_i . f_j + gamma) ** degree` for `j` near `i`, with rows that sum to 1.
    Features are in units of each guide's contrast, from 0 upward. The other arguments are `GaussianKernel`'s.

    Examples:
        >>> from mkrem_plugin import PolynomialKernel
        >>> kernel = PolynomialKernel(np.array([[0.0, 7.0]]), window=3, degree=1)  # the features are 0 and 2
        >>> kernel(np.array([[0.0, 6.0]])).round(3)
        array([[3., 5.]])
    """

    def __init__(
        self,
        guide: GuideLike,
        *,
        window: int | Sequence[int] | None = None,
        degree: int = 2,
        gamma: float = 1.0,
        neighbors: int | None = None,
        patch: int = 1,
        support: ArrayLike | None = None,
    ) -> None:
        if non_negative(gamma, "gamma") == 0:
            raise InputError("gamma must be positive, or the darkest voxels would have no neighbours")
        self.degree = whole_number(degree, "degree")
        images = [each.image for each in read_guides(guide)]
        constant = np.full((1, *images[0].shape), math.sqrt(gamma), np.float32)
        features = np.concatenate([*(patch_features(image, patch) for image in images), constant])
        lengths = np.linalg.norm(features, axis=0)
        if (lengths.min() / lengths.max()) ** (2 * self.degree) < 1e-30:
            raise InputError(
                f"degree {degree} with gamma {gamma} spans too many decades. Lower it or raise gamma."
            )
        # A common factor cancels in the rows, and this one keeps the powers from overflowing.
        super().__init__(features / lengths.max(), _offsets(window, images[0].shape), neighbors, support)

    def _weighted_sums(self, flat: Array) -> Array:
        return polynomial_sums(self._features, flat, self._window.blocks, self._window.shifts, self.degree)

    def _pair_weights(self, features: Array, rows: Array, columns: Array, neighbours: Array) -> Array:
        return np.asarray(sum(channel[rows] * channel[columns] for channel in features)) ** self.degree


def patch_features(image: Array, patch: int) -> Array:
    """`[channel, ...]`: the patch around each voxel, scaled so that its squared norm is a mean."""
    offsets = window_offsets(patch, image.shape, "patch")
    radius = int(np.abs(offsets).max())
    padded = np.pad(image, radius, mode="edge")
    windows = np.lib.stride_tricks.sliding_window_view(padded, image.shape)
    shifted = [windows[*(radius + offset)] for offset in offsets]
    return np.stack(shifted) / np.float32(math.sqrt(len(offsets)))


def _offsets(window: int | Sequence[int] | None, shape: tuple[int, ...]) -> Array:
    return window_offsets((5 if is_volume(shape) else 11) if window is None else window, shape)


def _one_each(values: float | Sequence[float], count: int, name: str, owner: str) -> tuple[float, ...]:
    each = np.atleast_1d(np.asarray(values, dtype=float))
    if each.shape not in ((1,), (count,)):
        raise InputError(f"{name} has {each.size} values: give one, or one for each {owner} ({count})")
    if not (each > 0).all():
        raise InputError(f"{name} must be positive, not {values}")
    return tuple(np.broadcast_to(each, count).tolist())


class HybridKernel:
    """A Gaussian kernel on the guide and on the logarithm of the coefficients (after Deidda et al., 2019).

    `MKREM` rebuilds it from its coefficients before each iteration but the first.

    `GaussianKernel`'s weights are multiplied by `exp(-(p_i - p_j)^2 / (2 pet_sigma^2))`, with `p = log(a / m + 0.05)`
    and the typical coefficient `m = sum(a^2) / sum(a)`.

    Args:
        pet_sigma: The width for relative differences between coefficients.
        freeze_after: The kernel of this iteration is kept for all later ones. By default it never freezes.

    The other arguments are `GaussianKernel`'s.

    Examples:
        >>> from mkrem_plugin import HybridKernel
        >>> coefficients = np.array([[1.0, 1.0, 50.0]])  # a hot voxel that the flat guide lacks
        >>> kernel = HybridKernel(np.ones((1, 3)), window=3).adapted(coefficients)
        >>> kernel(coefficients).round(2)
        array([[ 1.,  1., 50.]])
    """

    def __init__(
        self,
        guide: GuideLike,
        *,
        window: int | Sequence[int] | None = None,
        sigma: float | Sequence[float] | None = None,
        pet_sigma: float = 0.5,
        freeze_after: int | None = None,
        support: ArrayLike | None = None,
    ) -> None:
        if not 0 < pet_sigma < math.inf or (freeze_after is not None and freeze_after < 1):
            raise InputError(
                f"pet_sigma and freeze_after must be positive, not {pet_sigma} and {freeze_after}"
            )
        self._guides, self._window, self._support = read_guides(guide), window, support
        self.pet_sigma, self.freeze_after = pet_sigma, freeze_after
        self.guided = GaussianKernel(self._guides, window=window, sigma=sigma, support=support)
        self.in_shape = self.out_shape = self.guided.in_shape

    def is_frozen(self, finished_iterations: int) -> bool:
        return self.freeze_after is not None and finished_iterations >= self.freeze_after

    def adapted(self, coefficients: Array) -> GaussianKernel:
        values = coefficients.astype(np.float64)
        if not values.any():
            return self.guided
        typical = np.sum(values**2) / np.sum(values)
        feature = Guide(np.log(values / typical + _COLD).astype(np.float32), 0.0)
        sigma = (*self.guided.sigma, self.pet_sigma)
        return GaussianKernel(
            [*self._guides, feature], window=self._window, sigma=sigma, support=self._support
        )


KernelLike: TypeAlias = Projector | HybridKernel
"""What `MKREM` takes as its kernel: any non-negative operator with a projector's four members, or a hybrid one."""
