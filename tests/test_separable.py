"""Separable maps against NumPy's and SciPy's own sums."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import fft

from mkrem_plugin.separable import Separable, cosine_transform


def normal(shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape, np.float32)


@pytest.mark.parametrize("is_banded", [False, True])
@pytest.mark.parametrize(
    ("old", "new"),
    [
        ((6, 7, 5), (3, 9, 1)),
        ((1, 1, 1), (2, 3, 4)),
        ((20, 33, 1), (41, 17, 1)),
        ((13, 30, 17), (25, 12, 117)),
        ((50, 61, 83), (50, 83, 61)),
    ],
)
def test_a_map_between_two_factors_is_the_triple_sum(old, new, is_banded):
    matrices = [normal(shape, axis) for axis, shape in enumerate(zip(new, old, strict=True))]
    matrices = [np.triu(np.tril(each, 2), -1) if is_banded else each for each in matrices]
    stack, before, after = normal((2, *old)), normal(old, 1), normal(new, 2)
    expected = after * np.einsum("ai,bj,ck,nijk->nabc", *matrices, np.float64(before * stack), optimize=True)
    assert_allclose(Separable(matrices)(stack, before, after), expected, atol=1e-5 * np.abs(expected).max())


def test_the_cosine_transform_is_scipys_and_may_overwrite_its_input():
    image = normal((40, 70, 100))
    expected = fft.dctn(image, norm="ortho")
    assert cosine_transform(image.shape)(image, out=image) is image
    assert_allclose(image, expected, atol=1e-5)


def test_a_volume_of_another_shape_is_refused():
    with pytest.raises(ValueError, match="takes volumes"):
        cosine_transform((4, 5, 6))(normal((5, 4, 6)))
