"""The checks of the terms, which go a block at a time, and the likelihood against its formula."""

import numpy as np
import pytest

from mkrem_plugin import InputError, SinogramProjector, likelihood
from mkrem_plugin.likelihood import Likelihood, Scan, broadcast_terms, count_ratios, totals
from projectors.cases import GRID, SPAN3, ball


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(likelihood, "_BLOCK", 5)


def test_every_block_counts():
    prompts = np.full((3, 4, 5), 2.0)
    prompts[-1, -1, -1] = 2.5
    assert totals(broadcast_terms(prompts.shape, prompts, 3.0, additive=0.25)) == (120.5, 45, False)


def test_a_fault_in_the_last_block_is_found():
    prompts = np.ones((3, 4, 5))
    prompts[-1, -1, -1] = np.nan
    with pytest.raises(InputError, match="NaN"):
        totals(broadcast_terms(prompts.shape, prompts))


def test_the_value_and_the_gradient_are_the_formulas():
    random = np.random.default_rng(0)
    matrix, factors, image = random.random((12, 4)), random.uniform(1, 2, 12), random.random(4, np.float32)
    prompts, means = random.poisson(5, 12), factors * (matrix @ image) + 0.5
    function = Likelihood(Scan(matrix, prompts, multiplicative=factors, background=0.5), subsets=3)
    value, gradient = function.value_and_gradient(image)
    constant = prompts @ np.log(factors) - 12 * 0.5
    assert value == pytest.approx(np.sum(means - prompts * np.log(means)) + constant, rel=1e-5)
    assert gradient == pytest.approx(matrix.T @ (factors * (1 - prompts / means)), rel=1e-4)
    assert function.gradient(image) == pytest.approx(gradient, rel=1e-5)


def test_ratios_and_score_are_numpys_over_forty_powers_of_ten():
    random = np.random.default_rng(0)
    for scale in 10.0 ** np.arange(-20, 21, 5):
        projection, additive = (scale * random.uniform(0.1, 9, (2, 40_000))).astype(np.float32)
        counts = random.poisson(2, 40_000).astype(np.float32)
        ratios, score = count_ratios(projection, counts, additive, True)
        means = (projection + additive).astype(float)
        np.testing.assert_allclose(ratios, counts / means, rtol=1e-6)
        assert score == pytest.approx(np.sum(counts * np.log(means)), rel=1e-6)


def test_the_information_and_the_noises_covariance_are_the_formulas():
    random = np.random.default_rng(0)
    matrix, image, prompts = random.random((40, 3)), random.random(3, np.float32), random.poisson(2, 40)
    weights = 2**2 * prompts / (matrix @ image + 0.5) ** 2
    function = Likelihood(Scan(matrix, prompts.astype(np.uint8), background=0.5), subsets=2)
    information, draws = function.information_and_noise(image, 2.0, random, 3000)
    assert information == pytest.approx(matrix.T @ weights, rel=1e-4)
    assert np.cov(np.transpose(draws)) == pytest.approx(matrix.T * weights @ matrix, rel=0.1)


@pytest.mark.parametrize("counts", [0.02, 3], ids=["few bins", "all bins"])
def test_subsets_that_share_their_psf_give_the_whole_projectors_gradient(counts):
    projector, random = SinogramProjector(SPAN3, GRID, fwhm=5), np.random.default_rng(0)
    prompts = random.poisson(counts, projector.out_shape)
    function = Likelihood(
        Scan(projector, prompts, additive=counts / 2), subsets=3, support=ball(GRID), crop=True
    )
    image = random.random(function.shape, np.float32) * function.support
    expected = projector.adjoint(1 - prompts / (projector(function.embed(image)) + counts / 2))[function.box]
    assert function.gradient(image) == pytest.approx(expected * function.support, rel=1e-3, abs=1e-3)
