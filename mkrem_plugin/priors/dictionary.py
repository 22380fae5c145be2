"""The dictionary prior, with its sparse coding: orthogonal matching pursuit on a Gram matrix, and K-SVD."""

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
from mkrem_plugin.guides import Guide, GuideLike, read_guides
from mkrem_plugin.images import read_support
from mkrem_plugin.kernels import GaussianKernel, Kernel
from mkrem_plugin.kernels.neighbourhood import runs
from mkrem_plugin.priors.protocol import Domain, WeightedPrior
from mkrem_plugin.projectors.vectors import inner_loop, outer_loop, uint64
from mkrem_plugin.threads import in_spans

_NEGLIGIBLE = 1e-5


def learn_atoms(
    signals: Array, count: int, sparsity: int, iterations: int, random: np.random.Generator
) -> Array:
    """K-SVD: at most `count` unit rows, of which each row of `signals` needs only `sparsity`."""
    lengths = np.linalg.norm(signals, axis=1)
    signals = signals[lengths > _NEGLIGIBLE * max(lengths.max(initial=0), 1)].astype(np.float64)
    atoms = unit_rows(signals[random.permutation(len(signals))[:count]])
    for _ in range(iterations if len(signals) > count else 0):
        codes = sparse_codes(signals, atoms, sparsity)
        residuals = signals - codes @ atoms
        worst = iter(np.argsort(-np.linalg.norm(residuals, axis=1)))
        for atom, weights in zip(atoms, codes.T, strict=True):
            users = np.flatnonzero(weights)
            if not users.size:
                atom[:] = unit_rows(signals[[next(worst)]])
                continue
            # One step of power iteration stands for the singular value decomposition (Rubinstein et al., 2008).
            without = residuals[users] + np.outer(weights[users], atom)
            atom[:] = unit_rows(weights[None, users] @ without)
            residuals[users] = without - np.outer(without @ atom, atom)
    return atoms


def unit_rows(rows: Array) -> Array:
    return np.asarray(rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300))


def sparse_codes(signals: Array, atoms: Array, sparsity: int) -> Array:
    """`[signal, atom]`, with at most `sparsity` entries in a row."""
    correlations = signals @ atoms.T
    codes = np.zeros_like(correlations)
    _sparse_codes(correlations, atoms @ atoms.T, codes, *_pursuit_scratch(atoms, sparsity))
    return codes


def patch_residuals(image: Array, corners: Array, shifts: Array, atoms: Array, sparsity: int) -> Array:
    """The sum, over the patches `image[corner + shifts]`, of what their mean and their atoms leave unexplained."""
    atoms = atoms.astype(image.dtype)
    edges = runs(corners, int(shifts[-1]) + 1)
    residuals = np.zeros_like(image)
    tables = atoms, np.ascontiguousarray(atoms.T), atoms @ atoms.T
    steps = len(corners) * atoms.size // len(edges)

    def add(first: int, last: int, every_other: Array) -> None:
        vectors = np.empty(len(shifts), image.dtype), np.empty(len(atoms), image.dtype)
        scratch = *vectors, *_pursuit_scratch(atoms, sparsity)
        _patch_residuals(first, last, image, corners, every_other, shifts, tables, scratch, residuals)

    for every_other in (edges, edges[1:]):
        in_spans(add, len(every_other) // 2, every_other, steps=steps)
    return residuals


def _pursuit_scratch(atoms: Array, sparsity: int) -> tuple[Array, Array, Array]:
    """For `_pursue`. Arrays that a loop makes itself take long to compile."""
    most = min(sparsity, len(atoms))
    return np.empty(most, np.uint64), np.empty(most, atoms.dtype), np.empty((most, len(atoms)), atoms.dtype)


@inner_loop(fastmath=True)
def _pursue(correlations: Array, gram: Array, chosen: Array, weights: Array, rows: Array) -> int:
    """Fill `chosen` and `weights`, and return how many atoms were taken. `correlations` is used up.

    `rows[k]` holds the products of all atoms with the `k`-th vector of the chosen atoms' orthonormal basis.
    """
    size, taken, first = uint64(len(correlations)), 0, 0.0
    for k in range(len(chosen)):
        best, largest = uint64(0), abs(correlations[0])
        for atom in range(size):
            strength = abs(correlations[atom])
            if strength > largest:
                best, largest = uint64(atom), strength
        first = max(first, largest)
        for atom in range(size):
            rows[k, atom] = gram[best, atom]
        for earlier in range(k):
            overlap = rows[earlier, best]
            for atom in range(size):
                rows[k, atom] -= overlap * rows[earlier, atom]
        if largest <= _NEGLIGIBLE * first or rows[k, best] < _NEGLIGIBLE:
            break
        scale = np.sqrt(rows[k, best]) / rows[k, best]
        weight = correlations[best] * scale
        for atom in range(size):
            rows[k, atom] *= scale
            correlations[atom] -= weight * rows[k, atom]
        chosen[k], weights[k], taken = best, weight, k + 1
    for k in range(taken - 1, -1, -1):
        for later in range(k + 1, taken):
            weights[k] -= rows[k, chosen[later]] * weights[later]
        weights[k] /= rows[k, chosen[k]]
    return taken


@outer_loop
def _sparse_codes(
    correlations: Array, gram: Array, codes: Array, chosen: Array, weights: Array, rows: Array
) -> None:
    for signal in range(len(codes)):
        for k in range(_pursue(correlations[signal], gram, chosen, weights, rows)):
            codes[signal, chosen[k]] = weights[k]


@outer_loop(fastmath=True)
def _patch_residuals(
    first_run: int,
    last_run: int,
    image: Array,
    corners: Array,
    edges: Array,
    shifts: Array,
    tables: tuple[Array, Array, Array],
    scratch: tuple[Array, ...],
    residuals: Array,
) -> None:
    atoms, transposed, gram = tables
    patch, correlations, chosen, weights, rows = scratch
    size, count = uint64(len(shifts)), uint64(len(atoms))
    for run in range(first_run, last_run):
        for index in range(edges[2 * run], edges[2 * run + 1]):
            corner = corners[index]
            for i in range(size):
                patch[i] = image[uint64(corner + shifts[i])]
            mean = patch[0]
            for i in range(uint64(1), size):
                mean += patch[i]
            for i in range(size):
                patch[i] -= mean / size
            for atom in range(count):
                correlations[atom] = 0
            for i in range(size):
                for atom in range(count):
                    correlations[atom] += patch[i] * transposed[i, atom]
            for k in range(_pursue(correlations, gram, chosen, weights, rows)):
                for i in range(size):
                    patch[i] -= weights[k] * atoms[chosen[k], i]
            for i in range(size):
                residuals[uint64(corner + shifts[i])] += patch[i]


_TRAINING_PATCHES, _TRAINING_ITERATIONS = 2000, 10
_DAMPING, _SOLVER_STEPS = 0.01, 100


class DictionaryPrior(WeightedPrior):
    """The dictionary prior: patches should be made of the guide's shapes.

    `V(a) = beta / (2 n) * sum_p |a_p - mean(a_p) - D c_p|^2`.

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
