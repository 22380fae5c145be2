import numpy as np
import pytest
from nibabel.affines import apply_affine, from_matvec
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from mkrem_adapters import Volume
from mkrem_adapters.alignment.resample import DividedGrid

MMR = (2.09, 2.09, 2.03)
# Voxels of 2 x 3 x 4 mm from the corner (0, 0, 0), so that fine voxel i spans from i to i + 1 mm.
GRID = DividedGrid((10, 6, 4), from_matvec(np.diag([2, 3, 4.0]), [1, 1.5, 2]), (2, 3, 4))
CENTRES = np.moveaxis(np.indices((20, 18, 16)), 0, -1) + 0.5
OBLIQUE = from_matvec(1.3 * Rotation.from_rotvec([0.2, -0.3, 0.5]).as_matrix(), [6, 2, -1])


@pytest.mark.parametrize(
    ("shape", "sizes", "guides", "factors"),
    [
        ((172, 172, 127), MMR, [(1, 1, 1)], (2, 2, 2)),
        ((344, 344, 127), MMR, [(1, 1, 1)], (2, 2, 2)),
        ((172, 172, 127), MMR, [(0.4, 0.4, 0.4)], (2, 2, 2)),
        ((172, 172, 127), MMR, [(0.9, 0.9, 5)], (2, 2, 1)),
        ((172, 172, 127), MMR, [(0.9, 0.9, 5), (3, 3, 1)], (2, 2, 2)),
        ((172, 172, 127), MMR, [(2, 2, 2)], (1, 1, 1)),
        ((200, 200, 200), (1.2, 1.2, 1.2), [(0.5, 0.5, 0.5)], (1, 1, 1)),
        ((64, 64, 1), (4, 2.5, 4), [(1, 1.0001, 1)], (4, 3, 1)),
        ((200, 200, 400), (4, 4, 3), [(1, 1, 1)], (2, 2, 2)),  # a whole body at 1 mm would take 3 GB
    ],
)
def test_the_fine_voxels_are_near_the_guides_own(shape, sizes, guides, factors):
    volumes = [Volume(np.ones((2, 2, 2)), np.diag([*each, 1.0])) for each in guides]
    assert DividedGrid.for_guides(volumes, shape, np.diag([*sizes, 1])).factors == factors


def test_thick_slices_count_along_their_own_direction():
    sagittal = Volume(np.ones((2, 2, 2)), from_matvec(np.array([[0, 0, -4.0], [1, 0, 0], [0, 1, 0]])))
    assert DividedGrid.for_guides([sagittal], (9, 9, 9), np.diag([3, 3, 3, 1.0])).factors == (1, 3, 3)


@pytest.mark.parametrize(("modality", "outside"), [("MR", 0), ("CT", -1000)])
def test_a_guide_on_the_fine_voxels_keeps_each_value_and_is_empty_elsewhere(modality, outside):
    data = np.random.default_rng(0).uniform(1, 2, (7, 30, 5)).astype(np.float32)
    image = GRID.image(Volume(data, from_matvec(np.diag([-1, 1, 1.0]), [9.5, -3.5, 2.5]), modality=modality))
    expected = np.full((20, 18, 16), outside, np.float32)
    expected[3:10, :, 2:7] = data[::-1, 4:22]
    assert_allclose(image, expected, rtol=1e-6)
    assert image.dtype == np.float32


def test_an_oblique_ramp_has_its_value_at_each_fine_centre():
    indices, slope = np.moveaxis(np.indices((9, 10, 11)), 0, -1), [1, 2, 3]
    image = GRID.image(Volume(50 + apply_affine(OBLIQUE, indices) @ slope, OBLIQUE, modality="MR"))
    places = apply_affine(np.linalg.inv(OBLIQUE), CENTRES)
    inner = ((places >= 0) & (places <= (8, 9, 10))).all(axis=-1)
    assert_allclose(image[inner], 50 + CENTRES[inner] @ slope, rtol=1e-5)
    assert_array_equal(image > 0, (np.abs(places - (4, 4.5, 5)) <= np.add((4.5, 5, 5.5), 1e-3)).all(axis=-1))


@pytest.mark.parametrize(("highest", "dtype"), [(2035, np.int16), (100_000, np.int32)])
def test_each_fine_voxel_gets_the_nearest_label(highest, dtype):
    data = np.random.default_rng(0).integers(1, highest, (9, 10, 11), np.int32)
    padded = np.pad(data, 1)
    tree = KDTree(apply_affine(OBLIQUE, np.argwhere(padded >= 0) - 1))
    distances, nearest = tree.query(CENTRES, 2)
    is_clear = distances[..., 1] - distances[..., 0] > 0.01
    labels = GRID.labels(Volume(data, OBLIQUE))
    assert_array_equal(labels[is_clear], padded.ravel()[nearest[..., 0]][is_clear])
    assert labels.dtype == dtype


def test_a_voxel_that_the_guide_covers_in_part_is_not_covered():
    slab = Volume(np.ones((20, 18, 10)), from_matvec(np.eye(3), [0.5, 0.5, 1.5]))  # from 1 to 11 mm along z
    assert_array_equal(GRID.covered(slab), np.broadcast_to([False, True, False, False], GRID.shape))


def test_a_coarse_guide_that_was_moved_by_half_a_voxel_keeps_its_detail():
    """Linear interpolation would leave 0.71 of these waves."""
    waves = np.broadcast_to(np.sin(np.arange(40) * np.pi / 2)[:, None, None], (40, 4, 4))
    moved = Volume(np.float32(2 + waves), from_matvec(2 * np.eye(3), [1, 0, 0]))
    image = DividedGrid((40, 4, 4), np.diag([2.0, 2, 2, 1]), (1, 1, 1)).image(moved, was_moved=True)
    assert_allclose(image[8:32, 2, 2], 2 + np.sin((np.arange(8, 32) - 0.5) * np.pi / 2), atol=0.03)
