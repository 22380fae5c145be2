import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from mkrem_plugin.errors import InputError
from mkrem_plugin.geometry import FWHM_PER_SIGMA
from mkrem_plugin.projectors import GaussianBlur
from projectors.cases import assert_adjoint, assert_close, noise


@pytest.mark.parametrize(
    ("shape", "voxel_size", "fwhm"),
    [
        ((9, 12, 20), 2.0, 5.0),
        ((9, 12, 20), (1.0, 2.0, 3.0), (4.0, 0.0, 9.0)),
        ((17, 11), (1.0, 2.0), 4.0),
        ((3, 1, 2), 1.0, 4.0),  # it reaches past the mirrored image
    ],
)
@pytest.mark.parametrize("kind", [np.float32, np.float64])
def test_agrees_with_scipy_and_is_its_own_transpose(shape, voxel_size, fwhm, kind):
    blur, image = GaussianBlur(shape, voxel_size, fwhm), noise(shape).astype(kind)
    assert blur(image).dtype == kind
    assert_close(blur(image), gaussian_filter(image, np.divide(fwhm, voxel_size) / FWHM_PER_SIGMA))
    assert_adjoint(blur)


def test_a_point_falls_to_half_at_half_the_fwhm():
    point = np.zeros((41, 41))
    point[20, 20] = 1
    blurred = GaussianBlur(point.shape, (1.0, 2.0), 8.0)(point)
    np.testing.assert_allclose([blurred[24, 20], blurred[20, 18]], blurred[20, 20] / 2)


@pytest.mark.parametrize("fwhm", [-1, np.nan, np.inf, (1, 2), "wide"])
def test_refuses_bad_widths(fwhm):
    with pytest.raises(InputError, match="FWHM"):
        GaussianBlur((4, 4, 4), 1.0, fwhm)
