"""The prior of the PET-only component `t`, which smooths noise away and keeps an edge."""

from collections.abc import Sequence

import numpy as np

from mkrem_plugin.arrays import Array
from mkrem_plugin.parameters import Parameters
from mkrem_plugin.projectors.compiled.vectors import outer_loop
from mkrem_plugin.threads import in_spans

STEP_MM = 2.0
"""Slopes are changes over this length."""


class EdgePrior:
    """`weight * knee * sum(4/3 * ((1 + q / knee^2)^(3/8) - 1))`, where `q = |grad t|^2 + (t / reach)^2`.

    That is the slope to the power of 3/4, rounded at zero. Total variation, of power 1, would spread a small lesion
    out. A lower power would make noise into edges.
    """

    def __init__(self, weight: float, voxel_size: Sequence[float]) -> None:
        self._weight = weight
        self.axes = np.square(STEP_MM / np.array(voxel_size), dtype=np.float32)
        self.plateau = np.float32((STEP_MM / Parameters.edge_reach) ** 2)

    def __call__(self, t: Array) -> tuple[float, Array, Array]:
        """The value, the gradient, and the stiffness `w` with which `sum(w q) / 2` has that gradient."""
        knee, sums = Parameters.edge_knee, np.zeros(len(t))
        stiffness, gradient, steps = np.empty_like(t), np.empty_like(t), t[0].size
        scales = np.float32(knee**-2), np.float32(self._weight / knee)
        in_spans(_stiffness, len(t), t, self.axes / 2, self.plateau, *scales, stiffness, sums, steps=steps)
        in_spans(_gradient, len(t), t, self.axes / 2, self.plateau, stiffness, gradient, steps=steps)
        return 4 / 3 * self._weight * knee * float(sums.sum()), gradient, stiffness


@outer_loop(fastmath=True)
def _stiffness(
    first: int,
    last: int,
    t: Array,
    halves: Array,
    plateau: float,
    scale: float,
    most: float,
    result: Array,
    sums: Array,
) -> None:
    """A squared slope is the mean of those to the two neighbours."""
    slabs, rows, length = t.shape
    one, x, y, z = np.float32(1), halves[0], halves[1], halves[2]
    for i in range(first, last):
        for j in range(rows):
            own, q, total = t[i, j], result[i, j], np.float32(0)
            left, right = t[max(i - 1, 0), j], t[min(i + 1, slabs - 1), j]
            front, back = t[i, max(j - 1, 0)], t[i, min(j + 1, rows - 1)]
            for k in range(length):
                q[k] = plateau * own[k] ** 2 + x * ((left[k] - own[k]) ** 2 + (right[k] - own[k]) ** 2)
                q[k] += y * ((front[k] - own[k]) ** 2 + (back[k] - own[k]) ** 2)
            for k in range(length - 1):
                q[k] += z * (own[k + 1] - own[k]) ** 2
            for k in range(length - 1):
                q[k + 1] += z * (own[k + 1] - own[k]) ** 2
            for k in range(length):
                base = one + scale * q[k]
                fourth_root = np.sqrt(np.sqrt(base))
                power = fourth_root * np.sqrt(fourth_root)
                total += power - one
                q[k] = most * power / base
            sums[i] += total


@outer_loop(fastmath=True)
def _gradient(
    first: int, last: int, t: Array, halves: Array, plateau: float, stiffness: Array, result: Array
) -> None:
    slabs, rows, length = t.shape
    x, y, z = halves[0], halves[1], halves[2]
    for i in range(first, last):
        for j in range(rows):
            own, w, out = t[i, j], stiffness[i, j], result[i, j]
            for k in range(length):
                out[k] = plateau * w[k] * own[k]
            left, right, front, back = (
                max(i - 1, 0),
                min(i + 1, slabs - 1),
                max(j - 1, 0),
                min(j + 1, rows - 1),
            )
            for a, b, scale in ((left, j, x), (right, j, x), (i, front, y), (i, back, y)):
                other, other_w = t[a, b], stiffness[a, b]
                for k in range(length):
                    out[k] += scale * (w[k] + other_w[k]) * (own[k] - other[k])
            for k in range(length - 1):
                out[k] += z * (w[k] + w[k + 1]) * (own[k] - own[k + 1])
            for k in range(length - 1):
                out[k + 1] += z * (w[k] + w[k + 1]) * (own[k + 1] - own[k])
