"""The dictionary prior."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
from scipy import ndimage
from scipy.sparse.linalg import LinearOperator, cg

from mkrem_plugin.arrays import (
    Array,
    ArrayLike,
    HostArray,
    Shape,
    as_floats,
    is_volume,
    like,
    require_finite,
    to_numpy,
)
from mkrem_plugin.errors import InputError, whole_number
from mkrem_plugin.guides.guide import Guide, GuideLike, read_guides
from mkrem_plugin.kernels import GaussianKernel, Kernel
from mkrem_plugin.masks import read_support
from mkrem_plugin.priors.coding import learn_atoms, patch_residuals, unit_rows
from mkrem_plugin.priors.protocol import Domain, WeightedPrior

_TRAINING_PATCHES, _TRAINING_ITERATIONS = 2000, 10
_DAMPING, _SOLVER_STEPS = 0.01, 100


class DictionaryPrior(WeightedPrior):
    """`V(a) = beta / (2 n) * sum_p |a_p - mean(a_p) - D c_p|^2`: patches should be made of the guide's shapes.

    The sum is over all patches `p` inside the support, and `n` is the number of patches that hold one voxel.
    `D` is learned from the guide by K-SVD. The codes `c_p` are found anew at each call by matching pursuit.

    `beta` is in counts over the square of the image's unit.

    Args:
        guide: One 2-D or 3-D image, or a list.
        patch: The side of a patch: by default 5 in 2-D and 3 in 3-D. With `"image"` the whole image is one
            patch, and each guide is one training sample.
        atoms: The size of the dictionary. Or the dictionary itself, with a patch's voxels in C order in each row,
            such as the `components_` that scikit-learn learned. Each row loses its mean and is scaled to a
            length of 1. Nothing is then learned, and the guide gives only the image's shape.
        sparsity: The most atoms in one patch. With as many as a patch has voxels, the prior vanishes.
        kernel: The paper's `K_Mb`: by default a Gaussian kernel of window 3, applied twice.
        training: `"smoothed"` learns from `K_Mb X`, as the paper's experiments do; `"inverse"` from a damped
            `K_Mb^-1 X`, as its theory does.
        map_to: The reconstruction's kernel `K_Ma`. With it, what is learned is carried into that kernel's
            coefficients by the paper's map `K~`, which solves `K_Ma a = K_Mb b`.
        staggered: Use only the patches on every `patch`-th diagonal. They cover the image as evenly, for less.
        support: A boolean image.

    Examples:
        >>> from mkrem_plugin import DictionaryPrior
        >>> step = np.array([[0.0, 1.0], [0.0, 1.0]])
        >>> prior = DictionaryPrior(step, patch=2, atoms=[step.ravel()])
        >>> round(prior(5 * step + 1), 6), round(prior(step.T), 6)  # only the shape that it knows is free
        (0.0, 0.5)
    """

    def __init__(
        self,
        guide: GuideLike,
        *,
        beta: float = 1.0,
        patch: int | Literal["image"] | None = None,
        atoms: int | ArrayLike = 48,
        sparsity: int = 3,
        kernel: Kernel | None = None,
        training: Literal["smoothed", "inverse"] = "smoothed",
        map_to: Kernel | None = None,
        staggered: bool = False,
        support: ArrayLike | None = None,
        acts_on: Domain = "coefficients",
        seed: int = 0,
    ) -> None:
        super().__init__(beta, acts_on)
        self.sparsity = whole_number(sparsity, "sparsity")
        if training not in ("smoothed", "inverse"):
            raise InputError(f'training must be "smoothed" or "inverse", not {training!r}')
        guides = read_guides(guide)
        self.shape: Shape = guides[0].image.shape
        mask = read_support(support, self.shape)
        self._corners, self._shifts, self._overlap = _patches(mask, patch, staggered)
        if to_numpy(atoms).ndim:
            learned = _checked_atoms(atoms, len(self._shifts))
        else:
            images = _training_images(guides, mask, kernel, training, map_to)
            learned = self._learn(images, whole_number(atoms, "atoms"), np.random.default_rng(seed))
        self.atoms = unit_rows(learned - learned.mean(axis=1, keepdims=True))

    def __call__(self, x: ArrayLike, /) -> float:
        # A patch's residual is orthogonal to its fit, so its square is its product with the patch.
        values = self._values(x)
        return 0.5 * self.beta * float(np.sum(values * self._residual(values).astype(np.float64)))

    def gradient(self, x: ArrayLike, /) -> HostArray:
        return like(self.beta * self._residual(self._values(x)), x)

    def curvature(self, x: ArrayLike, /) -> float:
        return self.beta

    def _learn(self, images: Sequence[Array], count: int, random: np.random.Generator) -> Array:
        corners = random.permutation(self._corners)[: _TRAINING_PATCHES // len(images) + 1, None]
        samples = np.concatenate([each.reshape(-1)[corners + self._shifts] for each in images], dtype=float)
        samples -= samples.mean(axis=1, keepdims=True)
        return learn_atoms(samples, count, self.sparsity, _TRAINING_ITERATIONS, random)

    def _residual(self, image: Array) -> Array:
        sums = patch_residuals(image.reshape(-1), self._corners, self._shifts, self.atoms, self.sparsity)
        return sums.reshape(self.shape) / self._overlap


def _checked_atoms(atoms: ArrayLike, voxels: int) -> Array:
    rows = as_floats(atoms, "the atoms").astype(np.float64)
    require_finite(rows, "the atoms")
    if rows.ndim != 2 or not len(rows) or rows.shape[1] != voxels:
        raise InputError(
            f"the atoms have shape {rows.shape}, but each must be a row of {voxels} values, one for each voxel "
            "of a patch. Give as `patch` the side that they were learned on."
        )
    return rows


def _training_images(
    guides: Sequence[Guide], support: Array, kernel: Kernel | None, training: str, map_to: Kernel | None
) -> list[Array]:
    if kernel is None:
        single = GaussianKernel(guides, window=3, support=support)
        kernel = single @ single
    images = [kernel(g.image) if training == "smoothed" else _solve(kernel, g.image, g.image) for g in guides]
    return images if map_to is None else [_solve(map_to, kernel(image), image) for image in images]


def _patches(support: Array, patch: int | str | None, staggered: bool) -> tuple[Array, Array, int]:
    """The flat index of each patch's first voxel, its voxels' offsets from that, and the most patches on a voxel."""
    if patch == "image" and support.any():
        voxels = np.flatnonzero(support)
        return voxels[:1], voxels - voxels[0], 1
    side = (3 if is_volume(support.shape) else 5) if patch in (None, "image") else patch
    side = whole_number(side, 'patch, unless it is "image",', 2, 15)
    sides: Shape = tuple(min(side, length) for length in support.shape)
    origin = [-(each // 2) for each in sides]
    fits = ndimage.minimum_filter(support, sides, mode="constant", origin=origin)
    period = max(sides) if staggered else 1
    corners = np.flatnonzero(fits & (sum(np.indices(support.shape, sparse=True)) % period == 0))
    shifts = np.ravel_multi_index(tuple(np.indices(sides)), support.shape).ravel()
    return corners, shifts, min(len(corners), len(shifts) // period) or 1


def _solve(kernel: Kernel, image: Array, near: Array) -> Array:
    """The `a` that minimises `|K a - image|^2 + damping * |a - near|^2`, by conjugate gradients."""

    def normal(flat: Array) -> Array:
        return np.asarray(kernel.adjoint(kernel(flat.reshape(image.shape))).ravel() + _DAMPING * flat)

    operator = LinearOperator((image.size, image.size), normal, dtype=np.float32)
    target = kernel.adjoint(image) + _DAMPING * near
    solution, _ = cg(operator, target.ravel(), near.ravel(), rtol=1e-5, maxiter=_SOLVER_STEPS)
    return np.asarray(solution.reshape(image.shape))
