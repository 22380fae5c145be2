"""Noise-free curves from an ODE solver, which shares nothing with the models' convolutions."""

from functools import cache

import numpy as np
from scipy.integrate import solve_ivp

DURATIONS = np.repeat([10, 20, 30, 60, 120, 300, 600], [6, 3, 6, 5, 5, 8, 3])
STARTS = np.cumsum(DURATIONS) - DURATIONS
SAMPLE_TIMES = np.concatenate([np.arange(0, 300, 2), np.arange(300, 5401, 60)])
REFERENCE = (0.5, 0.1)


def plasma(minutes):
    """Feng's input function, which arrives after 15 s."""
    t = np.maximum(minutes - 0.25, 0)
    return 1e3 * ((850 * t - 42) * np.exp(-4.1 * t) + 22 * np.exp(-0.12 * t) + 20 * np.exp(-0.0104 * t))


def whole_blood(minutes):
    return plasma(minutes) * (0.8 + 0.01 * minutes)


@cache
def tissue(k1, k2, k3=0.0, k4=0.0, vb=0.0):
    """The frames' means of a tissue with two compartments. Rates are in 1/min."""

    def slopes(t, y):
        free, bound, _ = y
        seen = (1 - vb) * (free + bound) + vb * whole_blood(t)
        return k1 * plasma(t) - (k2 + k3) * free + k4 * bound, k3 * free - k4 * bound, seen

    edges = np.append(STARTS, STARTS[-1] + DURATIONS[-1]) / 60
    area = solve_ivp(
        slopes, edges[[0, -1]], [0, 0, 0], "LSODA", edges, rtol=1e-10, atol=1e-6, max_step=0.2
    ).y[2]
    return np.diff(area) / np.diff(edges)


def binding(bp, r1):
    """A tissue for which SRTM holds, with REFERENCE as the reference region."""
    return tissue(r1 * REFERENCE[0], r1 * REFERENCE[1] / (1 + bp))
