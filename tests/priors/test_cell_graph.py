import numpy as np
import pytest

from mkrem_plugin.priors.cell_graph import CellGraphPrior


def dense(prior):
    units = np.eye(np.prod(prior.shape)).reshape(-1, *prior.shape)
    return np.stack([prior.gradient(unit).ravel() for unit in units])


def test_it_is_a_laplacian_within_its_curvature():
    random = np.random.default_rng(0)
    support = random.random((9, 8, 3)) < 0.8
    points = random.normal(size=(support.sum(), 5))
    prior = CellGraphPrior(points, cell=7, partitions=4, support=support).with_beta(3.0)
    matrix, image = dense(prior), random.random(support.shape)
    np.testing.assert_allclose(matrix, matrix.T, atol=1e-6)
    np.testing.assert_allclose(matrix.sum(axis=1), 0, atol=1e-5)
    assert not matrix[~support.ravel()].any()
    assert (matrix - np.diag(np.diag(matrix))).max() <= 0
    eigenvalues = np.linalg.eigvalsh(matrix)
    assert eigenvalues[0] > -1e-5
    assert 0.9 * prior.curvature(image) < eigenvalues[-1] < 1.00001 * prior.curvature(image)
    assert prior(image) == pytest.approx(image.ravel() @ matrix @ image.ravel() / 2, rel=1e-4)


def test_groups_that_lie_apart_are_not_joined():
    groups = np.random.default_rng(1).permutation(np.repeat([0.0, 1.0, 2.0], 40))
    points = np.column_stack([groups, groups**2]) + np.random.default_rng(2).normal(0, 1e-3, (120, 2))
    prior = CellGraphPrior(points, cell=12, partitions=6, support=np.ones((12, 10), bool))
    assert not dense(prior)[groups[:, None] != groups].any()


def test_equal_points_share_cells_of_the_size_asked_for():
    prior = CellGraphPrior(np.ones((16, 3)), cell=4, partitions=1, support=np.ones((4, 4), bool))
    np.testing.assert_allclose(np.diag(dense(prior)), 3 / 4)
