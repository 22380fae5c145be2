"""Sparse coding: orthogonal matching pursuit with a Gram matrix, and K-SVD."""

import numpy as np

from mkrem_plugin.arrays import Array
from mkrem_plugin.kernels.neighbourhood import runs
from mkrem_plugin.projectors.compiled.vectors import inner_loop, outer_loop, uint64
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
