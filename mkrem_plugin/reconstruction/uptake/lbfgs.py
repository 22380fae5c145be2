"""Limited-memory BFGS (Nocedal and Wright, algorithm 7.5).

SciPy's takes no preconditioner, and in double precision its own work would cost more than the objective does.
"""

import math
from collections import deque
from collections.abc import Callable, Iterable

import numpy as np

from mkrem_plugin.arrays import Array, dot
from mkrem_plugin.projectors.compiled.vectors import outer_loop
from mkrem_plugin.reconstruction.uptake.objective import Point

_MEMORY = 5
_MOST_BACKTRACKS = 10
_ARMIJO = 1e-4
_RESCALE_EVERY = 4  # steps, as it takes one more use of the preconditioner


class LBFGS:
    """Its memory of the curvature outlasts a change of the objective's slope, such as a pass through the data makes."""

    def __init__(self, state: Iterable[Array] = ()) -> None:
        self._pairs = deque(((s, y, 1 / dot(s, y)) for s, y in state), _MEMORY)

    def state(self) -> Array:
        return np.array([(s, y) for s, y, _ in self._pairs], np.float32)

    def minimise(
        self,
        objective: Callable[[Array], Point],
        point: Point,
        precondition: Callable[[Array], Array],
        steps: int,
    ) -> Point:
        """From `point`. `precondition` is close to the inverse Hessian, up to a factor."""
        pairs, gamma = self._pairs, 0.2
        for step in range(steps):
            if pairs and (step % _RESCALE_EVERY == 0 or len(pairs) == 1):
                _, y, rho = pairs[-1]
                gamma = 1 / max(rho * dot(y, precondition(y)), 1e-30)
            q, alphas = -point.gradient, []
            for s, y, rho in reversed(pairs):
                alphas.append(rho * dot(s, q))
                _add(q, -alphas[-1], y)
            direction = precondition(q)
            direction *= gamma
            for (s, y, rho), alpha in zip(pairs, reversed(alphas), strict=True):
                _add(direction, alpha - rho * dot(y, direction), s)
            if (lower := _backtrack(objective, point, direction)) is None:
                pairs.clear()
                break
            s, y, point = direction, lower.gradient - point.gradient, lower
            if (curvature := dot(s, y)) > 0:
                pairs.append((s, y, 1 / curvature))
        return point


def _backtrack(objective: Callable[[Array], Point], start: Point, step: Array) -> Point | None:
    """Shortens `step` in place until the objective falls. `None` if rounding hides any further fall."""
    for _ in range(_MOST_BACKTRACKS):
        if not (slope := dot(start.gradient, step)) < 0:
            break
        with np.errstate(over="ignore", invalid="ignore"):
            trial = objective(start.vector + step)
        if (rise := trial.value - start.value) <= _ARMIJO * slope:
            return trial
        step *= min(max(slope / (2 * (slope - rise)), 0.1), 0.5) if math.isfinite(rise) else 0.1
    return None


@outer_loop(fastmath=True)
def _add(total: Array, factor: float, term: Array) -> None:
    for index in range(len(total)):
        total[index] += np.float32(factor) * term[index]
