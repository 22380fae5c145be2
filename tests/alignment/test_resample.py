import numpy as np
import pytest
from nibabel.affines import apply_affine

from images.made import affine, centroid
from mkrem_adapters.alignment.resample import check_frames_of_reference, coverage, resample
from mkrem_adapters.data import Volume
from mkrem_plugin.errors import InputError

TURNS = [(0, 0, 0), (90, 0, 180), (10, -20, 30)]


def centred(shape, sizes, degrees=(0, 0, 0), offset=0.0):
    grid = affine(sizes, (0, 0, 0), degrees)
    grid[:3, 3] = offset - apply_affine(grid, (np.array(shape) - 1) / 2)
    return grid


def positions(shape, grid):
    return apply_affine(grid, np.moveaxis(np.indices(shape), 0, -1))


def sampled(function, degrees, shape=(60, 61, 62)):
    grid = centred(shape, (-1, 1, 1), degrees)
    return Volume(function(positions(shape, grid)), grid)


def test_coarser_voxels_are_means_of_blocks():
    values = np.random.default_rng(0).random((2, 6, 8, 4))
    coarse = resample(Volume(values, centred((6, 8, 4), (1, 1, 1))), (2, 4, 4), centred((2, 4, 4), (3, 2, 1)))
    np.testing.assert_allclose(coarse, values.reshape(2, 2, 3, 4, 2, 4).mean(axis=(2, 4)), rtol=1e-5)


@pytest.mark.parametrize("degrees", TURNS)
@pytest.mark.parametrize("size", [0.6, 3])
def test_a_ramp_keeps_its_value_at_each_patient_position(degrees, size):
    def ramp(places):
        return 100 + places @ [1, 2, -0.5]

    grid = centred((7, 8, 9), (size,) * 3, offset=0.3)
    found = resample(sampled(ramp, degrees), (7, 8, 9), grid)
    np.testing.assert_allclose(found, ramp(positions((7, 8, 9), grid)), atol=0.15)


@pytest.mark.parametrize("degrees", TURNS)
@pytest.mark.parametrize(("count", "offset"), [(14, 0), (15, 0), (14, 1.1), (15, -0.7)])
def test_a_point_stays_within_a_tenth_of_a_voxel(degrees, count, offset):
    place = np.array([4.2, -3.1, 1.7])
    guide = sampled(lambda places: np.exp(-((places - place) ** 2).sum(axis=-1) / 8), degrees)
    grid = centred((count,) * 3, (2.5,) * 3, offset=offset)
    np.testing.assert_allclose(centroid(resample(guide, (count,) * 3, grid), grid), place, atol=0.05)


@pytest.mark.parametrize("degrees", [(0, 0, 0), (3, 4, 5)])
def test_fine_stripes_do_not_alias(degrees):
    stripes = np.broadcast_to(np.arange(60)[:, None, None] % 2, (60, 60, 60))
    guide = Volume(stripes, centred(stripes.shape, (1, 1, 1), degrees))
    found = resample(guide, (8, 8, 8), centred((8, 8, 8), (4.2,) * 3, offset=0.5))
    assert np.abs(found - 0.5).max() < 0.05  # sampling at the centres would give 0.5


def test_the_same_shape_elsewhere_is_not_used_voxel_for_voxel():
    values = np.arange(1, 6.0)[:, None, None] * np.ones((5, 3, 3))
    guide, grid = Volume(values, affine(origin=(0, 0, 0))), affine(origin=(4, 0, 0))
    np.testing.assert_allclose(resample(guide, (5, 3, 3), grid)[:, 1, 1], [3, 4, 5, 0, 0])
    assert coverage(guide, (5, 3, 3), grid)[:, 1, 1].tolist() == [True, True, True, False, False]


@pytest.mark.parametrize(
    ("guide", "cause"),
    [
        ({"affine": affine(origin=(500, 0, 0))}, "misses the field of view"),
        ({"affine": affine(origin=(36, 0, 0))}, r"barely overlaps the field of view \(10%\)"),
        ({"affine": affine((0.002, 0.003, 0.004), (0, 0, 0))}, "Check the voxel size"),
        ({"has_position": False}, "no position"),
        ({"data": np.full((20, 20, 20), np.nan)}, "NaN"),
    ],
)
def test_an_unusable_guide_is_refused_by_name(guide, cause):
    volume = Volume(**{"data": np.ones((20, 20, 20)), "affine": affine(origin=(1, 0, 0))} | guide)
    with pytest.raises(InputError, match=f"t1.*{cause}"):
        resample(volume, (20, 20, 20), affine(origin=(0, 0, 0)), name="t1")


@pytest.mark.parametrize(("other", "agree"), [("1.2", True), (None, True), ("1.3", False)])
def test_another_frame_of_reference_names_registration(caplog, other, agree):
    pet, guide = (Volume(np.ones((2, 2, 2)), affine(), frame_of_reference=uid) for uid in ("1.2", other))
    assert check_frames_of_reference(pet, guide) == agree
    assert ("--no-register" in caplog.text) != agree
