import itertools

import numpy as np
import pytest

from mkrem_plugin import (
    MKREM,
    BowsherPrior,
    GaussianKernel,
    InputError,
    QuadraticPrior,
    RelativeDifferencePrior,
)

SHAPE = (4, 5, 6)
GUIDE = np.random.default_rng(0).random(SHAPE)
IMAGE = np.random.default_rng(1).random(SHAPE) + 0.1
SUPPORT = np.random.default_rng(2).random(SHAPE) > 0.3
SIZES = (2.0, 3.0, 1.5)

WITH_POTENTIAL = {
    "quadratic": lambda **options: QuadraticPrior(voxel_size=SIZES, **options),
    "rdp": lambda **options: RelativeDifferencePrior(voxel_size=SIZES, **options),
    "gentle rdp": lambda **options: RelativeDifferencePrior(gamma=0.2, epsilon=0.05, **options),
    "symmetric bowsher": lambda **options: BowsherPrior(GUIDE, symmetric=True, **options),
}
ALL = {**WITH_POTENTIAL, "bowsher": lambda **options: BowsherPrior(GUIDE, **options)}
each_potential = pytest.mark.parametrize("build", WITH_POTENTIAL.values(), ids=WITH_POTENTIAL)
each_prior = pytest.mark.parametrize("build", ALL.values(), ids=ALL)


def derivative(function, x, step=1e-6):
    nudges = step * np.eye(x.size).reshape(-1, *x.shape)
    return np.array([np.ravel(function(x + each) - function(x - each)) for each in nudges]) / (2 * step)


@each_potential
@pytest.mark.parametrize("support", [None, SUPPORT], ids=["whole", "support"])
def test_gradient_matches_finite_differences_at_every_voxel(build, support):
    prior = build(beta=0.7, support=support)
    np.testing.assert_allclose(prior.gradient(IMAGE).ravel(), derivative(prior, IMAGE)[:, 0], atol=1e-6)


def test_relative_difference_gradient_holds_for_negative_values():
    prior, signed = RelativeDifferencePrior(epsilon=0.1), IMAGE - 0.5
    np.testing.assert_allclose(prior.gradient(signed).ravel(), derivative(prior, signed)[:, 0], atol=1e-6)


@each_prior
def test_hessian_diagonal_matches_finite_differences(build):
    prior = build(beta=0.7, support=SUPPORT)
    expected = np.diag(derivative(prior.gradient, IMAGE))
    np.testing.assert_allclose(prior.hessian_diagonal(IMAGE).ravel(), expected, rtol=1e-4, atol=1e-6)


@each_potential
@pytest.mark.parametrize("image", [IMAGE, IMAGE**6], ids=["mild", "spiky"])
def test_curvature_bounds_the_hessian(build, image):
    prior = build(beta=0.7)
    hessian = derivative(prior.gradient, image, 1e-9)
    scale = prior.curvature(image).ravel() ** -0.5
    assert 0.4 < np.linalg.eigvalsh(scale[:, None] * hessian * scale).max() <= 1.001


@pytest.mark.parametrize("shape", [(2, 1), (1, 1, 2)])
def test_two_voxels_give_the_documented_formulas(shape):
    x = np.reshape([5.0, 2.0], shape)
    assert QuadraticPrior(beta=3)(x) == pytest.approx(3 / 2 * 9)
    assert RelativeDifferencePrior(beta=3, gamma=2, epsilon=0.5)(x) == pytest.approx(3 * 9 / (7 + 6 + 0.5))
    for symmetric in (False, True):
        bowsher = BowsherPrior(x, beta=3, symmetric=symmetric)
        assert bowsher(x) == pytest.approx(3 / 4 * (9 + 9))
        np.testing.assert_allclose(bowsher.gradient(x).ravel(), [9, -9])


@pytest.mark.parametrize("axes", [2, 3])
def test_values_match_a_sum_over_pairs(axes):
    image, support = (each if axes == 3 else each[0] for each in (IMAGE, SUPPORT))
    sizes, quadratic, relative = np.array(SIZES[:axes]), 0.0, 0.0
    for i, j in itertools.combinations(np.argwhere(support), 2):
        if np.abs(i - j).max() == 1:
            weight, a, b = sizes[0] / np.linalg.norm((i - j) * sizes), image[tuple(i)], image[tuple(j)]
            quadratic += weight * (a - b) ** 2 / 2
            relative += weight * (a - b) ** 2 / (a + b + 2 * abs(a - b))
    assert QuadraticPrior(voxel_size=sizes, support=support)(image) == pytest.approx(quadratic)
    assert RelativeDifferencePrior(voxel_size=sizes, support=support)(image) == pytest.approx(relative)


def test_asymmetric_bowsher_is_pulled_only_by_its_own_choices():
    guide, x = np.array([[0.0, 1.0, 10.0]]), np.array([[1.0, 2.0, 7.0]])
    # The first two choose each other. The third chooses the second, which does not answer.
    np.testing.assert_allclose(BowsherPrior(guide, neighbors=1, window=3).gradient(x), [[-1, 1, 5]])
    symmetric = BowsherPrior(guide, neighbors=1, window=3, symmetric=True)
    np.testing.assert_allclose(symmetric.gradient(x), [[-1, 1 - 2.5, 2.5]])


def test_bowsher_spares_an_edge_that_only_one_of_two_guides_shows():
    edge = (np.indices((10, 10))[0] > 4).astype(float)
    assert not BowsherPrior([np.ones((10, 10)), edge]).gradient(edge).any()
    assert BowsherPrior(np.ones((10, 10))).gradient(edge).any()


@pytest.mark.parametrize("neighbors", [2, 4, 6, 10])
def test_bowsher_does_not_drift_where_the_guide_is_flat(neighbors):
    ramp = np.tensordot([1.0, 2.0, 4.0], np.indices((5, 5, 5)), 1)
    gradient = BowsherPrior(np.ones((5, 5, 5)), neighbors=neighbors).gradient(ramp)
    assert not gradient[1:-1, 1:-1, 1:-1].any()


def test_bowsher_ignores_the_guides_units():
    np.testing.assert_array_equal(
        BowsherPrior(1000 * GUIDE).gradient(IMAGE), BowsherPrior(GUIDE).gradient(IMAGE)
    )


@pytest.mark.parametrize("scale", [1e-20, 1e20])
def test_relative_difference_gradient_ignores_the_images_units(scale):
    prior, image = RelativeDifferencePrior(), IMAGE.astype(np.float32)
    np.testing.assert_allclose(prior.gradient(image * np.float32(scale)), prior.gradient(image), atol=1e-4)


class Identity:
    in_shape = out_shape = SHAPE
    __call__ = adjoint = staticmethod(np.array)


@each_prior
@pytest.mark.parametrize("beta", [1.0, 1e12])
@pytest.mark.parametrize("acts_on", ["image", "coefficients"])
def test_zeros_and_denormals_stay_finite(build, beta, acts_on):
    x = np.random.default_rng(3).choice(np.array([0, 1e-44, 1e-30, 1], np.float32), SHAPE)
    x[:2, :3, :3] = 0
    prior = build(beta=beta, acts_on=acts_on)
    assert all(np.isfinite(each(x)).all() for each in (prior, prior.gradient, prior.curvature))
    kernel = GaussianKernel(GUIDE, window=3)
    image = MKREM(Identity(), np.rint(3 * x), kernel=kernel, priors=[prior], initial=x).run(50)
    assert np.isfinite(image).all()
    assert image.min() >= 0


@each_potential
@pytest.mark.parametrize("beta", [0.1, 10.0])
def test_the_objective_falls_at_every_step(build, beta):
    counts = np.random.default_rng(4).poisson(20 * IMAGE**3)
    algorithm = MKREM(Identity(), counts, background=0.1, priors=[build(beta=beta)], initial=30 * GUIDE)
    algorithm.run(30)
    assert np.diff(algorithm.history).max() < 1e-6 * abs(algorithm.history[-1])
    assert algorithm.history[-1] < algorithm.history[0]


@each_prior
def test_any_kind_of_array_gives_the_same_and_is_left_alone(build):
    prior, whole = build(beta=np.float64(2)), np.rint(10 * IMAGE)
    expected = prior.gradient(whole)
    frozen = whole.astype(np.float32)
    frozen.flags.writeable = False
    strided = np.repeat(whole, 2, axis=1)[:, ::2]
    for x in (frozen, np.asfortranarray(whole), strided, whole.astype(np.uint8), whole.astype(">f4")):
        for method in (prior.gradient, prior.curvature):
            assert method(x).dtype == (np.float64 if x.dtype == np.float64 else np.float32)
        np.testing.assert_allclose(prior.gradient(x), expected, atol=1e-4)
        np.testing.assert_array_equal(x, np.rint(10 * IMAGE))


@each_prior
def test_with_beta_leaves_the_first_prior_alone(build):
    prior = build(beta=1)
    np.testing.assert_allclose(prior.with_beta(3).gradient(IMAGE), 3 * prior.gradient(IMAGE))


@each_prior
def test_an_empty_support_gives_nothing(build):
    prior = build(support=np.zeros(SHAPE, bool))
    assert prior(IMAGE) == 0
    assert not prior.gradient(IMAGE).any()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: QuadraticPrior(beta=-1), "beta"),
        (lambda: QuadraticPrior(acts_on="sinogram"), "acts_on"),
        (lambda: QuadraticPrior(support=SUPPORT).gradient(IMAGE.T), "shape"),
        (lambda: QuadraticPrior(voxel_size=(1, 2)).gradient(IMAGE), "voxel sizes"),
        (lambda: QuadraticPrior().gradient(IMAGE.ravel()), "2 or 3"),
        (lambda: RelativeDifferencePrior(gamma=-1), "gamma"),
        (lambda: RelativeDifferencePrior(epsilon=np.nan), "epsilon"),
        (lambda: BowsherPrior(GUIDE, neighbors=0), "neighbors"),
        (lambda: BowsherPrior(GUIDE, window=4), "odd"),
        (lambda: BowsherPrior(None), "guide"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(InputError, match=message):
        call()
