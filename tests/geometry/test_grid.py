import numpy as np
import pytest

from mkrem_plugin.errors import InputError
from mkrem_plugin.geometry import ImageGrid


def test_is_centred_unless_it_has_an_origin():
    assert ImageGrid((4, 3), (2, 5)).centres(0).tolist() == [-3, -1, 1, 3]
    assert ImageGrid((4, 3), (2, 5)).centres(1).tolist() == [-5, 0, 5]
    assert ImageGrid((2, 2, 2), 3, (0, 0, 10)).centres(2).tolist() == [10, 13]


def test_equal_grids_are_equal_however_they_were_given():
    assert len({ImageGrid((2, 3), 2), ImageGrid(np.array([2, 3]), np.float32([2, 2]), [-1, -2])}) == 1


@pytest.mark.parametrize(
    "arguments",
    [
        ((4,), 1),
        ((4, 0), 1),
        ((4, 2.5), 1),
        ((4, 4), 0),
        ((4, 4), np.nan),
        ((4, 4), (1, 1, 1)),
        ((4, 4), 1, (0,)),
        ((4, 4), 1, (0, np.inf)),
    ],
)
def test_refuses_impossible_grids(arguments):
    with pytest.raises(InputError, match="needs"):
        ImageGrid(*arguments)
