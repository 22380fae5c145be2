import numpy as np
import pytest

from mkrem_plugin.errors import InputError
from mkrem_plugin.geometry import RigidMove

QUARTER_TURN = RigidMove(rotation=(0, 0, 90), translation=(1, 2, 3), centre=(10, 0, 0))


def test_the_matrix_is_the_one_worked_by_hand():
    by_hand = [[0, -1, 0, 11], [1, 0, 0, -8], [0, 0, 1, 3], [0, 0, 0, 1]]
    np.testing.assert_allclose(QUARTER_TURN.matrix, by_hand, atol=1e-12)
    about_origin = RigidMove.from_matrix(by_hand)
    np.testing.assert_allclose(about_origin.rotation, (0, 0, 90), atol=1e-12)
    np.testing.assert_allclose(about_origin.translation, (11, -8, 3), atol=1e-12)


def test_the_right_hand_move_comes_first():
    step = RigidMove(translation=(1, 0, 0))
    np.testing.assert_allclose((QUARTER_TURN @ step)([10, 0, 0]), (11, 3, 3), atol=1e-12)
    np.testing.assert_allclose((step @ QUARTER_TURN)([10, 0, 0]), (12, 2, 3), atol=1e-12)
    np.testing.assert_allclose(QUARTER_TURN.inverse()([11, 3, 3]), (11, 0, 0), atol=1e-12)


def test_a_half_turn_moves_a_point_by_twice_its_distance_from_the_axis():
    points = np.array([[0, 3, 4], [7, 0, 0]])
    assert RigidMove(rotation=(180, 0, 0)).mean_displacement(points) == pytest.approx(5)


@pytest.mark.parametrize("diagonal", [(2, 1, 1, 1), (-1, 1, 1, 1), (1, 1, 1, 0), (np.nan, 1, 1, 1)])
def test_a_matrix_that_is_not_rigid_is_refused(diagonal):
    with pytest.raises(InputError, match="rigid"):
        RigidMove.from_matrix(np.diag(diagonal))
