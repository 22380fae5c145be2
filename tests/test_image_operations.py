import numpy as np
import pytest
from scipy import ndimage

from mkrem_plugin import ImageGrid, RigidMove
from mkrem_plugin.images import body_mask, box_mean, filled, tissue_level, transformed

RANDOM = np.random.default_rng(0)


@pytest.mark.parametrize("shape", [(3, 2), (4, 3), (6, 4), (12, 8)])
def test_a_box_mean_is_the_mean_of_a_common_finer_grid(shape):
    image = RANDOM.random((6, 4))
    fine = image.repeat(2, axis=0).repeat(6, axis=1)
    expected = fine.reshape(shape[0], -1, shape[1], 24 // shape[1]).mean(axis=(1, 3))
    assert box_mean(image, shape) == pytest.approx(expected)


def test_a_box_over_the_edge_is_darkened_unless_only_the_inside_counts():
    boxes = {"first": np.array([-0.5]), "step": np.array([2.0])}
    assert box_mean(np.array([4.0, 2, 6]), (2,), **boxes).tolist() == [2, 4]
    assert box_mean(np.array([4.0, 2, 6]), (2,), **boxes, inside_only=True).tolist() == [4, 4]


def test_a_point_goes_where_its_move_takes_it():
    grid, move = ImageGrid((9, 9, 5), (2, 2, 3)), RigidMove((0, 0, 90), (2, 0, 3))
    image = np.zeros(grid.shape)
    image[6, 4, 2] = 1  # at (4, 0, 0) mm, which goes to (2, 4, 3)
    assert transformed(image, grid.affine, move.inverse().matrix)[5, 6, 3] == pytest.approx(1)


def test_beyond_its_edge_an_image_goes_on_or_has_the_given_value():
    small, large = ImageGrid((2, 2), 1), ImageGrid((4, 2), 1)
    for outside, end in ((None, 1), (-5, -5)):
        image = transformed(np.ones((2, 2)), small.affine, onto=(large.shape, large.affine), outside=outside)
        assert image[:, 0].tolist() == [end, 1, 1, end]


@pytest.mark.parametrize("air", [2, 60])
def test_the_body_does_not_depend_on_the_air_around_it(air):
    head = np.pad(np.pad(np.zeros((3, 3)), 4, constant_values=80), air)
    noisy = head + RANDOM.random(head.shape)
    assert tissue_level(noisy) == pytest.approx(80.5, abs=0.2)
    assert (body_mask(noisy) == np.pad(np.ones((11, 11), bool), air)).all()
    assert not body_mask(0 * head).any()


def test_holes_are_filled_in_each_slice():
    mask = RANDOM.random((20, 18, 4)) < 0.55
    expected = np.stack([ndimage.binary_fill_holes(mask[..., z]) for z in range(4)], axis=-1)
    assert (filled(mask) == expected).all()
    assert (filled(mask[..., 0]) == expected[..., 0]).all()
