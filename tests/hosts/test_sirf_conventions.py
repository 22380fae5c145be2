"""SIRF's axes and units, by hand. These run without SIRF; `test_sirf.py` holds the same against it."""

import numpy as np
import pytest

from mkrem_adapters import Volume
from mkrem_adapters.hosts.stir.conventions import Geometry, filled_rows, live_factors, stated_position
from mkrem_plugin import InputError

SHAPE = (5, 6, 8)  # z, y, x


def geometry(steps, first):
    matrix = np.diag([*steps, 1.0])
    matrix[:3, 3] = first
    return Geometry(SHAPE, matrix)


HEAD_FIRST = geometry((2, 3, -4), (-8, -9, 0))
FEET_FIRST = geometry((-2, 3, 4), (8, -9, 0))
POINTS = {(1, 2, 7): 1.0, (4, 0, 3): 2.0, (0, 5, 1): 3.0}
IN_RAS = {
    HEAD_FIRST: [(-6, 3, -4), (2, 9, -16), (6, -6, 0)],
    FEET_FIRST: [(6, 3, 4), (-2, 9, 16), (-6, -6, 0)],
}


def points():
    values = np.zeros(SHAPE, np.float32)
    for index, value in POINTS.items():
        values[index] = value
    return values


def test_voxel_sizes_come_in_the_order_of_the_array():
    assert HEAD_FIRST.voxel_size == FEET_FIRST.voxel_size == (4, 3, 2)


@pytest.mark.parametrize("grid", IN_RAS, ids=["head first", "feet first"])
def test_three_points_keep_their_values_and_get_their_ras_coordinates(grid):
    volume = grid.volume(points())
    assert volume.shape == (8, 6, 5)
    for value, wanted in zip(POINTS.values(), IN_RAS[grid], strict=True):
        (index,) = np.argwhere(volume.data == value)
        assert tuple(volume.affine @ [*index, 1])[:3] == wanted


@pytest.mark.parametrize("grid", IN_RAS, ids=["head first", "feet first"])
def test_a_volume_in_another_order_lands_on_the_voxels_at_its_coordinates(grid):
    # Its axes are anterior, superior and right, and its voxel (10, 10, 10) is at the origin.
    affine = np.array([[0, 0, 2, -20], [3, 0, 0, -30], [0, 4, 0, -40], [0, 0, 0, 1.0]])
    data = np.zeros((21, 21, 21), np.float32)
    for value, (right, anterior, superior) in zip(POINTS.values(), IN_RAS[grid], strict=True):
        data[10 + anterior // 3, 10 + superior // 4, 10 + right // 2] = value
    np.testing.assert_allclose(grid.resampled(Volume(data, affine)), points(), atol=1e-5)


def test_frames_are_refused():
    with pytest.raises(InputError, match="one frame, not 2"):
        HEAD_FIRST.resampled(Volume(np.ones((2, 8, 6, 5)), HEAD_FIRST.affine))


@pytest.mark.parametrize(
    "other",
    [
        FEET_FIRST,
        geometry((2, 3, -4), (-8, -9, 1)),
        geometry((2.01, 3, -4), (-8, -9, 0)),
        Geometry((5, 8, 6), HEAD_FIRST.index_to_lps),
    ],
    ids=["mirrored", "shifted", "stretched", "another shape"],
)
def test_another_grid_is_refused_with_both_described(other):
    HEAD_FIRST.require_same(geometry((2.0001, 3, -4), (-8.001, -9, 0)), "a rounded header")
    with pytest.raises(
        InputError, match=r"the guide has shape .* steps of \(2, 3, -4\) mm from \(-8, -9, 0\)"
    ):
        HEAD_FIRST.require_same(other, "the guide")


def test_a_finer_guide_must_fill_the_same_space():
    def finer(first):
        return Geometry((20, 6, 16), geometry((1, 3, -1), first).index_to_lps)

    HEAD_FIRST.require_same(finer((-8.5, -9, 1.5)), "the guide")
    with pytest.raises(InputError, match="the guide has shape"):
        HEAD_FIRST.require_same(finer((-8, -9, 0)), "the guide")


@pytest.mark.parametrize(("stated", "position"), [("FFS", "FFS"), ("HFDR", "HFDR"), ("unknown", None)])
def test_the_patient_position_is_read_and_never_guessed(stated, position):
    assert stated_position(f"Modality: PT\nPatient position: {stated}\nScan start time: 0\n") == position


def test_gaps_get_a_factor_of_zero_again_and_small_factors_stay():
    kept = np.float32([0.8, 1e-12, 0])
    as_sirf_gives = 1 / (1 / np.maximum(kept, np.float32(1e-20)))
    assert as_sirf_gives[2] > 0
    np.testing.assert_allclose(live_factors(as_sirf_gives), kept, rtol=1e-6)


def test_a_row_belongs_to_a_subset_if_any_of_its_bins_does():
    projections = np.zeros((2, 3, 4, 5))
    projections[1, 2, 0, 4] = projections[0, 1, 3, 0] = 1
    assert np.argwhere(filled_rows(projections)).tolist() == [[1, 3], [2, 0]]
