import numpy as np
import pytest
from scipy import ndimage

from mkrem_plugin import ImageGrid, InputError
from mkrem_plugin.evaluation import brain_phantom, phantom_from_maps

GRID = ImageGrid((96, 108), 2.0)


@pytest.fixture(scope="module")
def phantom():
    return brain_phantom(GRID)


def test_tissues_have_the_contrasts_of_fdg_and_of_a_t1(phantom):
    grey, white = phantom.grey > 0.99, phantom.white > 0.99
    assert phantom.healthy[grey].mean() == pytest.approx(4, rel=0.1)
    assert phantom.healthy[white].mean() == pytest.approx(1, rel=0.1)
    assert 0.06 < phantom.healthy[grey].std() / phantom.healthy[grey].mean() < 0.2
    assert phantom.guide[grey].mean() / phantom.guide[white].mean() == pytest.approx(0.68, abs=0.03)
    assert phantom.attenuation[white] == pytest.approx(0.0099, rel=0.01)
    assert phantom.attenuation.max() == pytest.approx(0.0143)


def test_the_cortex_is_folded_and_has_partial_volume(phantom):
    edge_mm = 2.0 * np.hypot(*np.gradient(phantom.white)).sum()
    assert edge_mm > 2.5 * np.pi * (68 + 86)
    assert np.mean((phantom.grey > 0.1) & (phantom.grey < 0.9)) > 0.1


def test_the_lesion_lies_in_white_matter_and_is_in_the_pet_alone(phantom):
    healthy = brain_phantom(GRID, lesion=False)
    assert np.array_equal(healthy.guide, phantom.guide)
    assert not healthy.lesion.any()
    assert phantom.white[phantom.lesion].min() > 0.99
    assert phantom.activity[phantom.lesion].max() == pytest.approx(6)
    assert np.array_equal(phantom.activity != healthy.activity, phantom.lesion_share > 0)


def test_a_lesion_has_the_size_and_place_asked_for(phantom):
    share = phantom.with_lesion(diameter=16, uptake=0, centre=(21, -30)).lesion_share
    assert 4 * share.sum() == pytest.approx(np.pi * 8**2, rel=0.02)
    assert GRID.origin + 2 * np.array(ndimage.center_of_mass(share)) == pytest.approx((21, -30), abs=0.1)


def test_a_seed_is_one_head_on_every_grid(phantom):
    coarse = phantom.grey.reshape(48, 2, 54, 2).mean(axis=(1, 3))
    slab = brain_phantom(ImageGrid((48, 54, 5), (4, 4, 1)))
    assert np.abs(slab.grey[:, :, 2] - coarse).mean() < 0.02
    assert np.abs(brain_phantom(ImageGrid((48, 54), 4), seed=1).grey - coarse).mean() > 0.08


def test_tissue_maps_get_a_skull_and_keep_their_guide():
    grid = ImageGrid((60, 60), 2.0)
    radius = np.hypot(grid.centres(0)[:, None], grid.centres(1))
    white, grey = radius < 25, (radius >= 25) & (radius < 35)
    made = phantom_from_maps(grid, grey, white, guide=radius, variation=0, lesion=False)
    assert np.allclose(made.guide, radius)
    assert np.allclose(made.activity[white], 1)
    assert np.allclose(made.activity[grey], 4)
    assert made.attenuation[np.abs(radius - 39.5) < 1] == pytest.approx(0.0143)
    assert not made.attenuation[radius > 51].any()


@pytest.mark.parametrize(
    ("grey", "white", "message"),
    [(255, 0, "fractions from 0 to 1"), (1, 1, "more than 1"), (0.5, 0, "mostly white"), (np.nan, 1, "NaN")],
)
def test_wrong_maps_are_refused(grey, white, message):
    with pytest.raises(InputError, match=message):
        phantom_from_maps(ImageGrid((8, 8), 2), np.full((8, 8), grey), np.full((8, 8), white))


def test_a_huge_grid_is_refused():
    with pytest.raises(InputError, match="too large"):
        brain_phantom(ImageGrid((400, 400, 400), 1))
