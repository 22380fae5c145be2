"""The body's outline."""

import numpy as np
import pytest
from scipy import ndimage

from mkrem_plugin.guides import filled


@pytest.mark.parametrize("shape", [(20, 30), (20, 30, 1), (15, 17, 5), (1, 9)])
def test_holes_are_filled_in_each_slice_as_scipy_fills_them(shape):
    mask = np.random.default_rng(0).random(shape) > 0.4
    slices = [ndimage.binary_fill_holes(each) for each in np.moveaxis(np.atleast_3d(mask), 2, 0)]
    assert np.array_equal(filled(mask), np.stack(slices, axis=2).reshape(shape))
