import numpy as np
import pytest
from numpy.testing import assert_allclose

from kernels.formulas import matrix_of, patches, random_guide, two_tissues
from mkrem_plugin import GraphLaplacianPrior, InputError


def hessian(prior):
    return matrix_of(prior.gradient, prior.shape)


def transitions(guide, **options):
    """`Z`."""
    laplacian = hessian(GraphLaplacianPrior(guide, **options))
    return np.eye(len(laplacian)) - laplacian


def test_it_is_the_laplacian_of_a_graph_on_the_support():
    support = np.random.default_rng(0).random((9, 8, 3)) < 0.8
    matrix = hessian(GraphLaplacianPrior(random_guide(support.shape), neighbors=7, support=support))
    assert_allclose(matrix, matrix.T, atol=1e-6)
    assert_allclose(matrix.sum(axis=1), 0, atol=1e-5)
    assert not matrix[~support.ravel()].any()
    assert (matrix - np.diag(np.diag(matrix))).max() <= 0
    assert np.linalg.eigvalsh(matrix)[-1] > 0.9


def test_one_cell_gives_the_variance():
    x = np.random.default_rng(0).random((3, 4))
    prior = GraphLaplacianPrior(random_guide((3, 4)), beta=3, neighbors=12)
    assert prior(x) == pytest.approx(3 / 2 * 12 * x.var(), rel=1e-5)


def test_voxels_that_look_unlike_are_not_joined():
    random = np.random.default_rng(1)
    groups = random.permutation(np.repeat([0.0, 1.0, 2.0], 40))
    guide = (groups + random.normal(0, 1e-3, 120)).reshape(12, 10)
    joined = transitions(guide, features="patch", patch=1)
    assert not joined[groups[:, None] != groups].any()
    assert np.diag(joined).mean() < 0.5


def test_equal_voxels_share_cells_of_the_size_asked_for():
    assert_allclose(np.diag(transitions(np.ones((4, 4)), neighbors=4, features="patch")), 1 / 4, atol=1e-6)


@pytest.mark.parametrize("power", [2, 5])
def test_a_power_is_so_many_steps(power):
    guide = random_guide((7, 8))
    assert_allclose(
        transitions(guide, power=power), np.linalg.matrix_power(transitions(guide), power), atol=1e-5
    )


def test_the_chosen_power_is_the_first_at_which_the_features_settle():
    guide = random_guide((7, 8))
    features = patches(guide.image, 3)
    step = transitions(guide, features="patch")
    diffused = [np.linalg.matrix_power(step, power) @ features for power in range(21)]
    settled = next(
        t
        for t in range(1, 21)
        if np.sum((diffused[t] - diffused[t - 1]) ** 2) <= 1e-4 * np.sum(diffused[t - 1] ** 2)
    )
    assert GraphLaplacianPrior(guide, power=None, features="patch").power == settled


@pytest.mark.parametrize("features", ["context", "patch"])
@pytest.mark.parametrize("power", [1, 2, 3])
def test_gradient_matches_finite_differences_and_curvature_bounds_the_hessian(features, power):
    shape = (4, 5, 6)
    prior = GraphLaplacianPrior(random_guide(shape), beta=0.7, power=power, features=features)
    x = np.random.default_rng(2).normal(size=shape)
    differences = matrix_of(lambda unit: (prior(x + 1e-3 * unit) - prior(x - 1e-3 * unit)) / 2e-3, shape)
    assert_allclose(prior.gradient(x).ravel(), differences[0], atol=1e-6)
    eigenvalues = np.linalg.eigvalsh(hessian(prior))
    assert eigenvalues[0] > -1e-6
    assert eigenvalues[-1] <= prior.curvature(x) + 1e-6
    assert_allclose(prior.gradient(np.ones(shape)), 0, atol=1e-6)


def test_an_image_that_follows_the_guide_costs_little():
    guide = two_tissues((30, 30))
    prior, image = GraphLaplacianPrior(guide), np.where(guide > 1.3, 1.0, 4.0) * (guide > 0)
    assert prior(image) < 0.01 * prior(image.T)


def test_the_guides_units_do_not_matter():
    guide, x = two_tissues(), np.random.default_rng(2).random((20, 22))
    assert_allclose(
        GraphLaplacianPrior(1000 * guide).gradient(x), GraphLaplacianPrior(guide).gradient(x), atol=1e-6
    )


@pytest.mark.parametrize("features", ["context", "patch"])
@pytest.mark.parametrize("guide", [np.ones((6, 6)), np.eye(6)], ids=["constant", "diagonal"])
@pytest.mark.parametrize("voxels", [0, 1, 36])
def test_tiny_values_and_degenerate_graphs_stay_finite(guide, features, voxels):
    prior = GraphLaplacianPrior(guide, features=features, support=np.arange(36).reshape(6, 6) < voxels)
    x = np.resize(np.float32([0, 1e-44, 1e-30, 1]), (6, 6))
    assert np.isfinite(prior(x))
    assert np.isfinite(prior.gradient(x)).all()


def test_another_weight_leaves_the_first_prior_alone():
    prior, x = GraphLaplacianPrior(two_tissues(), beta=2), np.random.default_rng(2).integers(0, 9, (22, 20)).T
    assert prior.with_beta(6)(x) == pytest.approx(3 * prior(x.astype(float)), rel=1e-4)


@pytest.mark.parametrize(
    "options",
    [{"beta": -1}, {"beta": np.nan}, {"power": 0}, {"neighbors": 1.5}, {"features": "x"}, {"acts_on": "x"}],
)
def test_bad_options_are_refused(options):
    with pytest.raises(InputError, match=next(iter(options))):
        GraphLaplacianPrior(two_tissues(), **options)
