import numpy as np
import pytest

from mkrem_plugin.likelihood import count_ratios


def test_ratios_and_score_are_numpys_over_forty_powers_of_ten():
    random = np.random.default_rng(0)
    for scale in 10.0 ** np.arange(-20, 21, 5):
        projection, additive = (scale * random.uniform(0.1, 9, (2, 40_000))).astype(np.float32)
        counts = random.poisson(2, 40_000).astype(np.float32)
        ratios, score = count_ratios(projection, counts, additive, True)
        means = (projection + additive).astype(float)
        np.testing.assert_allclose(ratios, counts / means, rtol=1e-6)
        assert score == pytest.approx(np.sum(counts * np.log(means)), rel=1e-6)
