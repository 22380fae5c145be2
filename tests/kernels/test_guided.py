import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from kernels.formulas import (
    as_guide,
    gaussian_matrix,
    in_window,
    matrix_of,
    mean_squared_distances,
    normalised,
    patches,
    positions,
    random_guide,
    two_tissues,
)
from mkrem_plugin import GaussianKernel, HybridKernel, IdentityKernel, InputError, PolynomialKernel

SHAPES = [(6, 7), (4, 5, 6), (5, 6, 1), (3, 37)]


def assert_is_matrix(kernel, expected):
    assert_allclose(matrix_of(kernel, kernel.in_shape), expected, atol=2e-5)
    assert_allclose(matrix_of(kernel.adjoint, kernel.in_shape), expected.T, atol=2e-5)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("window", [1, 3, 5, 15])
def test_gaussian_kernel_is_its_formula(shape, window):
    guide = random_guide(shape)
    assert_is_matrix(
        GaussianKernel(guide, window=window, sigma=0.4), gaussian_matrix(guide.image, window, 0.4)
    )


@pytest.mark.parametrize("shape", SHAPES[:2])
def test_patch_features(shape):
    guide = random_guide(shape)
    kernel = GaussianKernel(guide, window=5, sigma=0.4, patch=3)
    assert_is_matrix(kernel, gaussian_matrix(guide.image, 5, 0.4, patch=3))


def test_window_and_fall_off_differ_by_axis():
    shape, window, reach = (4, 5, 6), (3, 1, 5), np.array([0.8, 1.0, 2.0])
    guide, places = random_guide(shape), positions(shape)
    spatial = np.exp(-0.5 * (((places[:, None] - places[None]) / reach) ** 2).sum(axis=-1))
    kernel = GaussianKernel(guide, window=window, sigma=0.4, spatial_sigma=reach)
    assert_is_matrix(kernel, normalised(gaussian_matrix(guide.image, window, 0.4) * spatial))


@pytest.mark.parametrize("neighbors", [None, 1000])
@pytest.mark.parametrize("shape", SHAPES)
def test_rows_and_columns_outside_the_support_are_zero(shape, neighbors):
    guide, support = random_guide(shape), np.random.default_rng(1).random(shape) < 0.6
    support[0] = False
    kernel = GaussianKernel(guide, window=5, sigma=0.4, support=support, neighbors=neighbors)
    assert_is_matrix(kernel, gaussian_matrix(guide.image, 5, 0.4, support=support))


@pytest.mark.parametrize("neighbors", [None, 4])
def test_an_empty_support_gives_zero(neighbors):
    kernel = GaussianKernel(random_guide((5, 5)), support=np.zeros((5, 5), bool), neighbors=neighbors)
    assert not kernel(np.ones((5, 5))).any()


@pytest.mark.parametrize("shape", SHAPES[:2])
def test_nearest_neighbours_are_the_most_similar_in_the_window(shape):
    guide = random_guide(shape)
    distances = np.where(in_window(shape, 5), mean_squared_distances(guide.image), np.inf)
    nearest = distances <= np.sort(distances, axis=1)[:, [5]]
    kernel = GaussianKernel(guide, window=5, sigma=0.4, neighbors=6)
    assert_is_matrix(kernel, normalised(np.exp(-distances / (2 * 0.4**2)) * nearest))


@pytest.mark.parametrize("neighbors", [None, 1000])
@pytest.mark.parametrize(("shape", "patch"), [((6, 7), 1), ((6, 7), 3), ((4, 5, 6), 1)])
def test_polynomial_kernel_is_its_formula(shape, patch, neighbors):
    guide = random_guide(shape)
    features = patches(guide.image, patch)
    weights = (features @ features.T / features.shape[1] + 0.5) ** 3 * in_window(shape, 3)
    kernel = PolynomialKernel(guide, window=3, degree=3, gamma=0.5, patch=patch, neighbors=neighbors)
    assert_is_matrix(kernel, normalised(weights))


def test_weights_of_several_guides_multiply():
    guides, widths = [random_guide((6, 7), seed) for seed in range(3)], [0.3, 0.6, 1.0]
    each = [gaussian_matrix(guide.image, 5, width) for guide, width in zip(guides, widths, strict=True)]
    assert_is_matrix(GaussianKernel(guides, window=5, sigma=widths), normalised(np.prod(each, axis=0)))


def test_products_and_sums_are_those_of_the_matrices():
    guide = random_guide((6, 7))
    first, second = GaussianKernel(guide, window=3, sigma=0.3), GaussianKernel(guide, window=5, sigma=0.9)
    one, two = gaussian_matrix(guide.image, 3, 0.3), gaussian_matrix(guide.image, 5, 0.9)
    assert_is_matrix(first @ second, one @ two)
    assert_is_matrix(0.7 * first + second * 0.3, 0.7 * one + 0.3 * two)
    assert_is_matrix(first + second + IdentityKernel((6, 7)), (one + two + np.eye(42)) / 3)
    assert_is_matrix((np.float32(3) * first + second) @ first, (0.75 * one + 0.25 * two) @ one)


def test_hybrid_kernel_also_parts_what_only_the_coefficients_part():
    coefficients = np.ones((8, 8), np.float32)
    coefficients[:, 4:] = 8
    hybrid = HybridKernel(np.ones((8, 8)), window=5, pet_sigma=0.3)
    assert hybrid.guided(coefficients)[4, 3] == pytest.approx((3 * 1 + 2 * 8) / 5, rel=1e-4)
    assert_allclose(hybrid.adapted(coefficients)(coefficients), coefficients, rtol=1e-4)
    assert_allclose(hybrid.adapted(1e-12 * coefficients)(coefficients), coefficients, rtol=1e-4)


KINDS = {
    "gaussian": GaussianKernel,
    "nearest": lambda guide: GaussianKernel(guide, neighbors=9, patch=3),
    "polynomial": PolynomialKernel,
    "product": lambda guide: GaussianKernel(guide) @ PolynomialKernel(guide, window=3),
    "sum": lambda guide: 2 * GaussianKernel(guide) + GaussianKernel(guide, neighbors=4),
}


@pytest.fixture(params=KINDS.values(), ids=KINDS)
def make(request):
    return request.param


@pytest.mark.parametrize("shape", [(20, 22), (11, 12, 40)])
def test_adjoint_on_signed_input_and_rows_sum_to_one(make, shape):
    kernel = make(two_tissues(shape))
    a, x = np.random.default_rng(2).normal(size=(2, *shape))
    assert np.vdot(kernel(a), x) == pytest.approx(np.vdot(a, kernel.adjoint(x)), abs=1e-9)
    assert_allclose(kernel(np.ones(shape, np.float32)), 1, rtol=1e-5)


@pytest.mark.parametrize(("scale", "offset"), [(1000, 0), (1e-12, 0), (3, -1024)])
def test_the_guides_units_do_not_matter(make, scale, offset):
    guide, a = two_tissues(), np.random.default_rng(2).random((20, 22))
    assert_allclose(make(scale * guide + offset)(a), make(guide)(a), atol=1e-5)


def test_air_around_the_guide_does_not_matter():
    guide, a = two_tissues(), np.random.default_rng(2).random((20, 22))
    padded = GaussianKernel(np.pad(guide, 30), window=5)(np.pad(a, 30))
    assert_allclose(padded[33:-33, 33:-33], GaussianKernel(guide, window=5)(a)[3:-3, 3:-3], atol=1e-5)


def test_the_default_width_follows_the_guides_noise():
    clean = two_tissues((60, 60))
    noisy = clean + np.random.default_rng(3).normal(0, 0.1, clean.shape) * (clean > 0)
    noise_in_contrasts = 0.1 / (1.3 / 2)
    assert GaussianKernel(clean).sigma[0] < 0.6 * noise_in_contrasts < GaussianKernel(noisy).sigma[0]


def test_a_constant_guide_gives_a_box_filter():
    assert_is_matrix(GaussianKernel(np.full((5, 6), 7.0), window=3), normalised(1.0 * in_window((5, 6), 3)))


def test_an_edge_in_one_of_two_guides_survives():
    with_edge = two_tissues()
    image = np.where(with_edge > 1.3, 5.0, 1.0) * (with_edge > 0)
    without = 1.0 * (with_edge > 0)
    for guides in ([with_edge, without], [without, with_edge]):
        assert_allclose(GaussianKernel(guides)(image), image, atol=1e-3)
    assert np.abs(GaussianKernel(without)(image) - image).max() > 1


def test_any_array_layout_and_type_gives_the_same_and_is_left_alone(make):
    guide, a = np.round(100 * two_tissues()), np.random.default_rng(2).integers(0, 50, (20, 22))
    expected = make(guide)(a.astype(float))
    forms = (
        np.asfortranarray,
        lambda x: np.repeat(x, 2, axis=1)[:, ::2],
        np.int16,
        lambda x: x.astype(">f4"),
    )
    for form in forms:
        given, coefficients = form(guide), form(a)
        given.flags.writeable = coefficients.flags.writeable = False
        assert_allclose(make(given)(coefficients), expected, rtol=1e-4, atol=1e-4)
        assert_array_equal(coefficients, a)


@pytest.mark.parametrize(
    ("guide", "options", "message"),
    [
        ([two_tissues()] * 2, {"sigma": [1, 2, 3]}, r"3 values.*each guide \(2\)"),
        ([two_tissues(), np.ones((4, 4))], {}, "Resample"),
        (np.full((4, 4), np.nan), {}, "NaN"),
        (np.ones(4), {}, "2-D or 3-D"),
        ([], {}, "empty"),
        (two_tissues(), {"window": 4}, "odd"),
        (two_tissues(), {"sigma": 0}, "positive"),
        (two_tissues(), {"neighbors": 0}, "at least 1"),
        (two_tissues(), {"support": np.ones((3, 3))}, "support"),
        (np.ones((50, 50, 50)), {"window": 99}, "limit"),
    ],
)
def test_bad_input_is_refused(guide, options, message):
    with pytest.raises(InputError, match=message):
        GaussianKernel(guide, **options)


def test_bad_combinations_are_refused():
    kernel = GaussianKernel(as_guide(np.ones((4, 4))))
    with pytest.raises(InputError, match="one shape"):
        kernel @ IdentityKernel((4, 5))
    with pytest.raises(InputError, match="negative"):
        -1 * kernel
    with pytest.raises(InputError, match="shape"):
        kernel(np.ones((4, 5)))


def test_a_sampled_window_is_a_symmetric_part_of_the_whole():
    guide = random_guide((9, 10))
    matrix = matrix_of(GaussianKernel(guide, window=7, sigma=5.0, samples=15), (9, 10))
    used = matrix > 0
    assert used.sum(axis=1).max() == 15
    assert_array_equal(used, used.T)
    assert_allclose(matrix, normalised(used * gaussian_matrix(guide.image, 7, 5.0)), atol=1e-5)
