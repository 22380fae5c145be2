"""A sparse matrix over the voxels of a support, applied with threads."""

import numpy as np
from numba import njit, uint32
from scipy import sparse

from mkrem_plugin.arrays import Array
from mkrem_plugin.kernels.loops import most_similar
from mkrem_plugin.kernels.neighbourhood import Neighbourhood
from mkrem_plugin.threads import in_spans


def multiply(matrix: sparse.csr_array, vector: Array) -> Array:
    """`matrix @ vector`, in the vector's type. SciPy's own product uses one thread."""
    result = np.zeros(matrix.shape[0], vector.dtype)
    arrays = matrix.indptr, matrix.indices, matrix.data, vector, result
    in_spans(_multiply, len(result), *arrays, steps=matrix.nnz // max(len(result), 1))
    return result


@njit(nogil=True, fastmath=True, cache=True)
def _multiply(
    first: int, last: int, starts: Array, columns: Array, entries: Array, vector: Array, result: Array
) -> None:
    for row in range(first, last):
        total = result[row]
        for entry in range(uint32(starts[row]), uint32(starts[row + 1])):
            total += entries[entry] * vector[uint32(columns[entry])]
        result[row] = total


def similar_pairs(features: Array, support: Array, offsets: Array, count: int) -> tuple[Array, Array, Array]:
    """Each voxel paired with its `count` most similar neighbours among `offsets`; ties go to the earlier offset.

    Returns the voxels and their neighbours, as positions in `image[support]`, and each pair's row of `offsets`.
    """
    neighbourhood = Neighbourhood(support, offsets)
    flat = np.stack([neighbourhood.flatten(channel) for channel in features])
    chosen = most_similar(flat, neighbourhood.inside, neighbourhood.shifts, min(count, len(offsets)))
    found = chosen >= 0
    rows = np.repeat(np.arange(len(chosen), dtype=np.int32), found.sum(axis=1))
    positions = np.cumsum(neighbourhood.inside, dtype=np.int32) - 1
    voxels = np.flatnonzero(neighbourhood.inside).astype(np.int32)
    return rows, positions[voxels[rows] + neighbourhood.shifts.astype(np.int32)[chosen[found]]], chosen[found]
