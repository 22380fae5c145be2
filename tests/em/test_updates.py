"""The updates against dense matrices, and where they lead."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

from em.toy import SHAPE, Matrix, Quadratic, toy
from kernels.formulas import gaussian_matrix, matrix_of
from mkrem_plugin import MKREM, DictionaryPrior, GaussianKernel, GraphLaplacianPrior, IdentityKernel

SCAN = toy()
H = SCAN.system
K = gaussian_matrix(SCAN.guide.image, 3, 0.1) @ gaussian_matrix(SCAN.guide.image, 5, 0.05)
START = np.random.default_rng(1).uniform(0.5, 4, SHAPE)


@pytest.fixture(scope="module")
def kernel():
    return GaussianKernel(SCAN.guide, window=3, sigma=0.1) @ GaussianKernel(SCAN.guide, window=5, sigma=0.05)


@pytest.fixture(scope="module")
def graph():
    return GraphLaplacianPrior(SCAN.guide, beta=2, power=3, features="patch")


@pytest.fixture(scope="module")
def dictionary():
    return DictionaryPrior(SCAN.guide, beta=1.5, patch=3, atoms=6, sparsity=2)


def stepped(iterations=1, **options):
    algorithm = SCAN.algorithm(initial=START, **options)
    algorithm.run(iterations)
    return algorithm


@pytest.mark.parametrize("subsets", [1, 4])
@pytest.mark.parametrize("identity", [None, IdentityKernel(SHAPE), GaussianKernel(SCAN.guide, window=1)])
def test_without_a_kernel_it_is_osem(subsets, identity):
    x = START.ravel()
    for first in list(range(subsets)) * 3:
        rows = slice(first, None, subsets)
        x = x * (H[rows].T @ SCAN.ratios(x)[rows]) / H[rows].sum(axis=0)
    assert_allclose(stepped(3, subsets=subsets, kernel=identity).image.ravel(), x, rtol=2e-5)


@pytest.mark.parametrize("update", ["convergent", "paper"])
@pytest.mark.parametrize("subsets", [1, 4])
def test_without_priors_it_is_kem(kernel, update, subsets):
    a = START.ravel()
    for first in list(range(subsets)) * 3:
        rows = slice(first, None, subsets)
        a = a * (K.T @ H[rows].T @ SCAN.ratios(K @ a)[rows]) / (K.T @ H[rows].sum(axis=0))
    algorithm = stepped(3, kernel=kernel, update=update, subsets=subsets)
    assert_allclose(algorithm.coefficients.ravel(), a, rtol=1e-4)
    assert_allclose(algorithm.image.ravel(), K @ a, rtol=1e-4)


def test_the_papers_update_is_as_printed(kernel, dictionary, graph):
    a, laplacian = START.ravel(), matrix_of(graph.gradient, SHAPE)
    denominator = K.T @ (H.sum(axis=0) + dictionary.gradient(START).ravel() + K.T @ laplacian @ K @ a)
    expected = a * (K.T @ H.T @ SCAN.ratios(K @ a)) / denominator
    algorithm = stepped(kernel=kernel, priors=[dictionary, graph], update="paper")
    assert_allclose(algorithm.coefficients.ravel(), expected, rtol=1e-4)


def test_the_convergent_update_is_the_root_of_its_quadratic(kernel, dictionary, graph):
    a, laplacian = START.ravel(), matrix_of(graph.gradient, SHAPE)
    s, e = K.T @ H.sum(axis=0), a * (K.T @ H.T @ SCAN.ratios(K @ a))
    g = dictionary.gradient(START).ravel() + K.T @ laplacian @ K @ a
    c = dictionary.beta + graph.beta * K.sum(axis=0)
    expected = [np.roots(each).max() for each in zip(c, s + g - c * a, -e, strict=True)]
    assert_allclose(
        stepped(kernel=kernel, priors=[dictionary, graph]).coefficients.ravel(), expected, rtol=1e-4
    )


def test_the_objective_is_the_formula_up_to_a_constant(kernel, dictionary, graph):
    algorithm, gaps = stepped(0, kernel=kernel, priors=[dictionary, graph]), []
    for _ in range(3):
        x, a, objective = algorithm.image, algorithm.coefficients, algorithm.objective()
        gaps.append(SCAN.negative_log_likelihood(x.ravel()) + dictionary(a) + graph(x) - objective)
        algorithm.step()
        assert algorithm.history[-1] == pytest.approx(objective, abs=0.01)
    assert np.ptp(gaps) < 0.01


@pytest.mark.parametrize("strength", [0, 1, 100, 1e4])
def test_the_objective_never_rises(kernel, graph, strength):
    # With one atom to a patch, the pursuit finds the best code.
    dictionary = DictionaryPrior(SCAN.guide, beta=strength, patch=3, atoms=6, sparsity=1)
    history = stepped(60, kernel=kernel, priors=[dictionary, graph.with_beta(strength)]).history
    assert np.diff(history).max() < 0.005 < history[0] - history[-1]


@pytest.fixture(scope="module")
def minimum(graph):
    laplacian = matrix_of(graph.with_beta(10).gradient, SHAPE)

    def objective(a):
        x = K @ a
        value = SCAN.negative_log_likelihood(x) + x @ laplacian @ x / 2 + a @ a / 2
        return value, K.T @ (H.T @ (1 - SCAN.ratios(x)) + laplacian @ x) + a

    options = {"ftol": 1e-15, "gtol": 1e-9}
    return (
        K @ minimize(objective, START.ravel(), jac=True, bounds=[(0, None)] * START.size, options=options).x
    )


@pytest.mark.parametrize(
    ("options", "iterations"),
    [
        ({}, 600),
        ({"momentum": True}, 150),
        ({"subsets": 6}, 100),
        ({"subsets": 6, "momentum": True}, 40),
    ],
)
def test_it_reaches_the_minimum_that_a_general_optimiser_finds(kernel, graph, minimum, options, iterations):
    priors = [graph.with_beta(10), Quadratic(np.eye(START.size), "coefficients")]
    assert_allclose(
        stepped(iterations, kernel=kernel, priors=priors, **options).image.ravel(), minimum, rtol=1e-3
    )


def test_plain_subsets_stop_short_of_the_minimum(kernel, graph, minimum):
    priors = [graph.with_beta(10), Quadratic(np.eye(START.size), "coefficients")]
    image = stepped(100, kernel=kernel, priors=priors, subsets=6, variance_reduction=False).image
    # The lower bound is the claim. The upper one only tells a limit cycle from divergence.
    assert 0.01 < np.abs(image.ravel() / minimum - 1).max() < 0.5


def test_a_prior_with_only_a_gradient_leads_to_the_same_image(graph):
    strong = graph.with_beta(300)
    own = stepped(400, priors=[Quadratic(matrix_of(strong.gradient, SHAPE))], momentum=True)
    assert_allclose(own.image, stepped(400, priors=[strong], momentum=True).image, rtol=2e-3)


def test_a_list_of_projectors_makes_subsets():
    def parts(values):
        return [values[first::4] for first in range(4)]

    terms = {"multiplicative": parts(SCAN.factors), "background": parts(SCAN.background)}
    listed = MKREM([Matrix(each) for each in parts(SCAN.matrix)], parts(SCAN.prompts), initial=START, **terms)
    assert_allclose(listed.run(3), stepped(3, subsets=4).image, rtol=1e-5)


def test_the_additive_term_sits_inside_the_factors():
    inside = stepped(3, background=None, additive=SCAN.background / SCAN.factors)
    assert_allclose(inside.image, stepped(3).image, rtol=1e-5)


def test_a_subset_without_variance_reduction_bears_its_share_of_the_prior(graph):
    """Three copies of a scan, as three subsets, make each update that of one copy with a third of the prior."""
    terms = {"multiplicative": SCAN.factors, "background": SCAN.background}
    copies = {name: [term] * 3 for name, term in terms.items()}
    projector = Matrix(SCAN.matrix)
    thrice = MKREM([projector] * 3, [SCAN.prompts] * 3, **copies, priors=[graph], variance_reduction=False)
    once = MKREM(projector, SCAN.prompts, **terms, priors=[graph.with_beta(graph.beta / 3)])
    assert_allclose(thrice.run(1), once.run(3), rtol=1e-4)
