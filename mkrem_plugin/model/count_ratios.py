"""Measured over expected counts, and the log-likelihood, in one pass over the bins."""

import math

import numpy as np
from numba import njit

from mkrem_plugin.arrays import Array
from mkrem_plugin.projectors.compiled.vectors import inner_loop, outer_loop
from mkrem_plugin.threads import in_spans

_CHUNK = 2**14  # fixed, so that sums do not depend on the number of threads
_BITS_OF_ROOT_OF_HALF = 0x3F3504F3
_NEGLIGIBLE = 1e-12
"""Of the largest expectation. Bins that expect less can tell nothing, and dividing by them overflows."""


def count_ratios(
    projection: Array, counts: Array, additive: Array | None, scored: bool
) -> tuple[Array, float]:
    """`counts / (projection + additive)`, and if `scored` the sum of `counts * log(projection + additive)`."""
    floor = np.float32(max(_NEGLIGIBLE * float(projection.max(initial=0)), 1e-36))
    flat = None if additive is None else additive.reshape(-1)
    ratios, scores = np.empty(counts.size, np.float32), np.zeros(-(-counts.size // _CHUNK))
    terms = projection.reshape(-1), counts.reshape(-1), flat, floor
    in_spans(_count_ratios, len(scores), *terms, scored, ratios, scores, steps=_CHUNK)
    return ratios.reshape(counts.shape), float(scores.sum())


@outer_loop(fastmath=False)
def _count_ratios(
    first_chunk: int,
    last_chunk: int,
    projection: Array,
    counts: Array,
    additive: Array | None,
    floor: np.float32,
    scored: bool,
    ratios: Array,
    scores: Array,
) -> None:
    for chunk in range(first_chunk, last_chunk):
        first, last = np.uint64(chunk * _CHUNK), np.uint64(min((chunk + 1) * _CHUNK, len(counts)))
        for i in range(first, last):
            mean = projection[i] if additive is None else projection[i] + additive[i]
            ratios[i] = counts[i] / mean if mean > floor else np.float32(0)
        scores[chunk] = _score(counts[first:last], ratios[first:last]) if scored else 0.0


@inner_loop(fastmath={"reassoc", "contract"})
def _score(counts: Array, ratios: Array) -> float:
    score = 0.0
    for i in range(len(counts)):
        score += counts[i] * _log(counts[i] / ratios[i] if ratios[i] > 0 else np.float32(1))
    return score


@njit(inline="always", error_model="numpy")
def _log(value: np.float32) -> float:
    """Of a positive number, to 1e-9. The C library's is not vectorised, and would take a tenth of a whole run."""
    bits = np.float32(value).view(np.int32)
    exponent = np.int32(bits - _BITS_OF_ROOT_OF_HALF) >> 23
    mantissa = np.float64(np.int32(bits - (exponent << 23)).view(np.float32))
    s = (mantissa - 1) / (mantissa + 1)
    t = s * s
    return float(exponent * math.log(2) + 2 * s * (1 + t * (1 / 3 + t * (1 / 5 + t * (1 / 7 + t / 9)))))
