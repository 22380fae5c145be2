import numpy as np
import pytest

from hosts.toys import BINS, SHAPE, VIEWS, counted, dense_matrix, phantom
from mkrem_plugin import reconstruct


@pytest.fixture
def scan():
    activity, guide = phantom(SHAPE)
    halves = list(
        dense_matrix().reshape(VIEWS // 2, 2, BINS, -1).swapaxes(0, 1).reshape(2, -1, activity.size)
    )
    return halves, [counted(20 * half @ activity.ravel()) for half in halves], guide


def test_each_preview_of_osem_is_the_update_from_the_next_subset(scan):
    shown = []
    result = reconstruct(*scan, method="osem", iterations=2, preview=shown.append)
    assert len(shown) == 4
    matrix, counts, before = scan[0][1], scan[1][1], shown[0].ravel()
    wanted = before * (matrix.T @ (counts / np.maximum(matrix @ before, 1e-20))) / matrix.sum(axis=0)
    np.testing.assert_allclose(shown[1].ravel(), wanted, rtol=1e-4)
    np.testing.assert_array_equal(shown[-1], result.image)


def test_previews_of_the_default_are_whole_images_and_leave_the_result_alone(scan):
    shown = []
    image = reconstruct(*scan, iterations=12, preview=shown.append).image
    np.testing.assert_array_equal(image, reconstruct(*scan, iterations=12).image)
    assert {each.shape for each in shown} == {SHAPE}
    assert np.linalg.norm(shown[-1] - image) < 0.2 * np.linalg.norm(shown[0] - image)
