import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.decomposition import MiniBatchDictionaryLearning
from sklearn.feature_extraction.image import extract_patches_2d
from sklearn.linear_model import orthogonal_mp

from kernels.formulas import gaussian_matrix, matrix_of, positions, random_guide, two_tissues
from mkrem_plugin import DictionaryPrior, GaussianKernel, IdentityKernel, InputError
from mkrem_plugin.priors.dictionary import learn_atoms, sparse_codes


def unit(rows):
    return rows / np.linalg.norm(rows, axis=-1, keepdims=True)


def pursuit(signal, atoms, sparsity):
    return orthogonal_mp(atoms.T, signal, n_nonzero_coefs=sparsity)


def penalty(x, atoms, side, sparsity, support):
    total = 0.0
    for corner in positions(np.array(x.shape) - side + 1):
        box = tuple(slice(start, start + side) for start in corner)
        if support[box].all():
            patch = x[box].ravel() - x[box].mean()
            total += np.sum((patch - pursuit(patch, atoms, sparsity) @ atoms) ** 2)
    return total / (2 * side**x.ndim)


@pytest.mark.parametrize("sparsity", [1, 3, 8])
def test_codes_are_those_of_scikit_learn(sparsity):
    random = np.random.default_rng(0)
    atoms, signals = unit(random.normal(size=(30, 12))), random.normal(size=(50, 12))
    expected = [pursuit(signal, atoms, sparsity) for signal in signals]
    assert_allclose(sparse_codes(signals, atoms, sparsity), expected, atol=1e-9)


def test_pursuit_copes_with_repeated_atoms_and_empty_signals():
    atoms, signals = np.eye(3)[[0, 0, 1]], np.array([[2.0, 0, 5], [0, 0, 0], [0, 0, 1]])
    assert_allclose(sparse_codes(signals, atoms, 3) @ atoms, [[2, 0, 0], [0, 0, 0], [0, 0, 0]])


def test_learning_finds_the_atoms_that_made_the_signals():
    random = np.random.default_rng(0)
    atoms = unit(random.normal(size=(12, 20)))
    signals = np.array(
        [random.normal(size=2) @ atoms[random.choice(12, 2, replace=False)] for _ in range(600)]
    )
    learned = learn_atoms(signals, 12, 2, 30, random)
    assert_allclose(np.linalg.norm(learned, axis=1), 1)
    assert (np.abs(atoms @ learned.T).max(axis=1) > 0.99).sum() >= 10


@pytest.mark.parametrize(("shape", "side"), [((14, 15), 5), ((12, 9), 4), ((6, 7, 8), 3), ((5, 4, 5), 2)])
@pytest.mark.parametrize("has_hole", [False, True])
def test_value_is_its_formula(shape, side, has_hole):
    support = np.ones(shape, bool)
    support[(1,) * len(shape)] = not has_hole
    prior = DictionaryPrior(random_guide(shape), beta=0.7, patch=side, atoms=10, sparsity=2, support=support)
    x = np.random.default_rng(1).normal(size=shape)
    expected = 0.7 * penalty(x, prior.atoms, side, 2, support)
    assert prior(x) == pytest.approx(expected, rel=1e-9)
    assert prior(x.astype(np.float32)) == pytest.approx(expected, rel=1e-4)


def test_value_on_two_voxels():
    # A constant guide has no shapes to teach, so all but the mean is penalised.
    prior = DictionaryPrior(np.ones((1, 2)), beta=3)
    assert prior(np.array([[5.0, 1.0]])) == pytest.approx(3 / 2 * (2**2 + 2**2))


VARIANTS = {
    "default": {},
    "inverse": {"training": "inverse"},
    "whole image": {"patch": "image"},
    "mapped": {"map_to": GaussianKernel(random_guide((4, 5, 6)), window=3, sigma=0.3)},
}


@pytest.mark.parametrize("options", VARIANTS.values(), ids=VARIANTS)
def test_gradient_matches_finite_differences_and_curvature_bounds_the_hessian(options):
    shape = (4, 5, 6)
    prior = DictionaryPrior(random_guide(shape), beta=0.7, atoms=8, **options)
    x = np.random.default_rng(2).normal(size=shape)
    differences = matrix_of(lambda step: (prior(x + 1e-6 * step) - prior(x - 1e-6 * step)) / 2e-6, shape)
    assert_allclose(prior.gradient(x).ravel(), differences[0], atol=1e-6)
    hessian = matrix_of(lambda step: (prior.gradient(x + 1e-6 * step) - prior.gradient(x)) / 1e-6, shape)
    assert 0 < np.linalg.eigvalsh(hessian)[-1] <= prior.curvature(x) + 1e-6


def test_a_whole_image_atom_is_the_guide_carried_through_the_kernels():
    guide = random_guide((6, 7))
    small, large = gaussian_matrix(guide.image, 3, 0.1), gaussian_matrix(guide.image, 5, 0.05)
    kernel, other = GaussianKernel(guide, window=3, sigma=0.1), GaussianKernel(guide, window=5, sigma=0.05)

    def damped_solution(matrix, target, near):
        return np.linalg.solve(matrix.T @ matrix + 0.01 * np.eye(42), matrix.T @ target + 0.01 * near)

    image = guide.image.ravel().astype(float)
    smoothed = small @ image
    for options, expected in [
        ({}, smoothed),
        ({"training": "inverse"}, damped_solution(small, image, image)),
        ({"map_to": other}, damped_solution(large, small @ smoothed, smoothed)),
    ]:
        prior = DictionaryPrior(guide, patch="image", kernel=kernel, **options)
        assert_allclose(prior.atoms, [unit(expected - expected.mean())], atol=3e-4)


def test_the_guides_shapes_cost_little_at_any_contrast():
    guide = two_tissues((30, 30))
    prior = DictionaryPrior(guide, kernel=IdentityKernel(guide.shape))
    noise = np.random.default_rng(1).normal(0, guide.std(), guide.shape)
    assert prior(5 - guide) < 0.01 * prior(noise)


def test_the_prior_vanishes_with_as_many_atoms_as_a_patch_has_voxels():
    x, guide = np.random.default_rng(1).normal(size=(12, 12)), random_guide((12, 12))
    assert DictionaryPrior(guide, patch=3, sparsity=9)(x) < 1e-6 * DictionaryPrior(guide, patch=3)(x)


def test_units_do_not_matter():
    guide, x = two_tissues(), np.random.default_rng(2).integers(0, 999, (22, 20)).T
    expected = DictionaryPrior(guide).gradient(x.astype(float))
    assert_allclose(DictionaryPrior(1000 * guide).gradient(x), expected, atol=0.01)
    assert_allclose(DictionaryPrior(guide).with_beta(1e10).gradient(1e-10 * x), expected, atol=1e-6)


@pytest.mark.parametrize("guide", [np.ones((6, 6)), np.eye(6)], ids=["constant", "diagonal"])
@pytest.mark.parametrize("patch", [3, "image"])
@pytest.mark.parametrize("voxels", [0, 1, 36])
def test_tiny_values_and_degenerate_dictionaries_stay_finite(guide, patch, voxels):
    prior = DictionaryPrior(guide, patch=patch, support=np.arange(36).reshape(6, 6) < voxels)
    for values in ([0, 1e-44, 1e-30, 1], [0, 1e-44, 1e-30, 0, 0]):
        x = np.resize(np.float32(values), (6, 6))
        assert np.isfinite(prior(x))
        assert np.isfinite(prior.gradient(x)).all()


@pytest.mark.parametrize(
    "options", [{"beta": -1}, {"atoms": 0}, {"sparsity": 1.5}, {"patch": 1}, {"training": "x"}]
)
def test_bad_options_are_refused(options):
    with pytest.raises(InputError, match=next(iter(options))):
        DictionaryPrior(two_tissues(), **options)


def test_staggered_patches_are_every_third_diagonal_with_three_times_the_weight():
    prior = DictionaryPrior(random_guide((7, 8)), patch=3, sparsity=2, staggered=True)
    x, total = np.random.default_rng(0).random((7, 8)), 0.0
    for row, column in np.ndindex(5, 6):
        if (row + column) % 3 == 0:
            patch = x[row : row + 3, column : column + 3].ravel()
            patch = patch - patch.mean()
            total += np.sum((patch - pursuit(patch, prior.atoms, 2) @ prior.atoms) ** 2)
    assert prior(x) == pytest.approx(total / (2 * 3))


def test_atoms_that_scikit_learn_learned_give_the_residuals_of_its_own_coding():
    def centred_patches(image):
        rows = extract_patches_2d(image, (4, 4)).reshape(-1, 16)
        return rows - rows.mean(axis=1, keepdims=True)

    guide, x = random_guide((15, 12)).image.astype(float), np.random.default_rng(1).normal(size=(15, 12))
    learner = MiniBatchDictionaryLearning(
        10, alpha=0.1, max_iter=5, transform_n_nonzero_coefs=2, random_state=0
    ).fit(centred_patches(guide))
    learner.components_ = unit(learner.components_ - learner.components_.mean(axis=1, keepdims=True))
    residuals = centred_patches(x) - learner.transform(centred_patches(x)) @ learner.components_
    prior = DictionaryPrior(guide, patch=4, atoms=3 * learner.components_ + 1, sparsity=2)
    assert prior(x) == pytest.approx(np.sum(residuals**2) / (2 * 16))


@pytest.mark.parametrize("atoms", [np.ones((3, 24)), np.ones(25), np.ones((0, 25)), np.full((3, 25), np.nan)])
def test_atoms_that_do_not_fit_a_patch_are_refused(atoms):
    with pytest.raises(InputError, match="the atoms"):
        DictionaryPrior(two_tissues(), atoms=atoms)
