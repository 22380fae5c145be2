import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.neighbors import NearestNeighbors

from kernels.formulas import matrix_of, patches, random_guide, two_tissues
from mkrem_plugin import GraphLaplacianPrior, InputError


def transitions(features, neighbors):
    """`Z`: adaptive Gaussian affinities to the nearest, made symmetric, then scaled by rows and columns in turn."""
    distances, nearest = (
        NearestNeighbors(n_neighbors=neighbors, algorithm="ball_tree").fit(features).kneighbors()
    )
    weights = np.eye(len(features))
    np.put_along_axis(weights, nearest, np.exp(-((distances / distances[:, [4]]) ** 2)), axis=1)
    weights = weights + weights.T
    for _ in range(1000):
        weights /= weights.sum(axis=1, keepdims=True)
        weights /= weights.sum(axis=0, keepdims=True)
    return weights


def hessian(prior):
    return matrix_of(prior.gradient, prior.shape)


@pytest.mark.parametrize("power", [1, 2, 5])
@pytest.mark.parametrize(("shape", "patch"), [((7, 8), 3), ((4, 5, 3), 1)])
def test_laplacian_is_its_formula(shape, patch, power):
    guide = random_guide(shape)
    diffusion = np.linalg.matrix_power(transitions(patches(guide.image, patch), 12), power)
    prior = GraphLaplacianPrior(guide, beta=0.7, power=power, neighbors=12, features="patch", patch=patch)
    assert_allclose(hessian(prior), 0.7 * (np.eye(len(diffusion)) - diffusion), atol=1e-4)


def test_voxels_outside_the_support_are_not_in_the_graph():
    guide, support = random_guide((7, 8)), np.random.default_rng(1).random((7, 8)) < 0.7
    inside, expected = support.ravel(), np.zeros((56, 56))
    expected[np.ix_(inside, inside)] = np.eye(inside.sum()) - transitions(patches(guide.image, 3)[inside], 8)
    prior = GraphLaplacianPrior(guide, power=1, neighbors=8, features="patch", support=support)
    assert_allclose(hessian(prior), expected, atol=1e-4)


def test_value_on_two_voxels():
    # Each is the other's farthest neighbour, so W is 1 on the diagonal and 1/e off it.
    joined = 1 / (1 + np.e)
    prior = GraphLaplacianPrior(np.array([[1.0, 2.0]]), beta=3, power=1)
    assert prior(np.array([[5.0, 1.0]])) == pytest.approx(3 / 2 * joined * (5 - 1) ** 2, rel=1e-4)


def test_the_chosen_power_is_the_first_at_which_the_features_settle():
    guide = random_guide((7, 8))
    features = patches(guide.image, 3)
    step = transitions(features, 12)
    diffused = [np.linalg.matrix_power(step, power) @ features for power in range(21)]
    settled = next(
        t
        for t in range(1, 21)
        if np.sum((diffused[t] - diffused[t - 1]) ** 2) <= 1e-4 * np.sum(diffused[t - 1] ** 2)
    )
    assert GraphLaplacianPrior(guide, power=None, neighbors=12, features="patch").power == settled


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
