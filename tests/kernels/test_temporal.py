import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import chi2_contingency

from kernels.formulas import matrix_of
from mkrem_plugin.kernels.base import TemporalKernel


def test_temporal_kernel_is_its_formula():
    durations, middles = np.array([10.0, 10, 40, 90]), [5, 15, 40, 105]
    counts = np.random.default_rng(0).poisson(np.outer(durations, [1, 2, 5])).astype(float)
    weights = np.zeros((4, 4))
    for t, s in np.ndindex(4, 4):
        gap = (middles[t] - middles[s]) / np.sqrt(durations[t] * durations[s])
        chi_square = chi2_contingency(counts[[t, s]], correction=False).statistic / 3
        weights[t, s] = min(counts[t].sum(), counts[s].sum()) * np.exp(
            -((gap / 1.5) ** 2) / 2 - chi_square / 8
        )
    expected = np.kron(weights / weights.sum(axis=1, keepdims=True), np.eye(2))
    kernel = TemporalKernel(durations, counts, (2,))
    assert_allclose(matrix_of(kernel, (4, 2)), expected, atol=1e-12)
    assert_allclose(matrix_of(kernel.adjoint, (4, 2)), expected.T, atol=1e-12)


def test_clear_changes_and_empty_frames_are_not_mixed():
    counts = np.array([[900.0, 100], [900, 100], [0, 0], [100, 900]])
    matrix = TemporalKernel(np.ones(4), counts, (1,)).matrix
    assert matrix[0, 1] == pytest.approx(1 / (1 + np.exp(0.5 / 1.5**2)))
    assert_allclose(matrix[2:], np.eye(4)[2:], atol=1e-12)
