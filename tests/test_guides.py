import nibabel
import numpy as np
import pytest
from scipy import ndimage

from mkrem_adapters import Volume
from mkrem_adapters.alignment.resample import DividedGrid
from mkrem_plugin import ImageGrid
from mkrem_plugin.geometry import RigidMove
from mkrem_plugin.guides import Anatomy, moved


def stripes(size, shift=0.0):
    """Waves of 8 mm along x, over 64 mm, of which the first 6 are air."""
    x = (np.arange(64 // size) + 0.5) * size - shift
    values = np.broadcast_to(
        ((2 + np.sin(2 * np.pi * x / 8)) * (x > 6))[:, None, None], (len(x), 8 // size, 8 // size)
    )
    return Volume(values.astype(np.float32), nibabel.affines.from_matvec(size * np.eye(3), [size / 2] * 3))


@pytest.mark.parametrize("size", [1, 2])
def test_fine_alignment_keeps_the_detail_of_a_file_with_any_voxels(size):
    """Linear interpolation by half a voxel of 2 mm would leave 0.71 of these waves."""
    grid = stripes(2)
    fine = DividedGrid.for_guides([stripes(size)], grid.shape, grid.affine)
    anatomy = Anatomy([fine.image(stripes(size))])
    shifted = anatomy.moved([RigidMove(translation=(1, 0, 0))], ImageGrid(grid.shape, 2))
    before, after = (each.guides(grid.shape)[0].image[8:24, 2, 2] for each in (anatomy, shifted))
    assert np.corrcoef(after, stripes(2, shift=1).data[8:24, 2, 2])[0, 1] > 0.999
    assert after.std() / after.mean() > 0.95 * before.std() / before.mean()


def test_edges_are_sharpened_after_half_a_voxel_and_left_alone_after_a_whole_one():
    steps = np.repeat(np.float32([0, 1, 2]), 12)
    guide = np.tile(steps[:, None], 5)
    half, whole = (moved(guide, RigidMove(translation=(x, 0, 0)), (2, 2))[:, 2] for x in (1, 2))
    splines = ndimage.shift(steps, 0.5, order=5, mode="nearest")
    assert half[25] - half[23] > 1.05 * (splines[25] - splines[23])
    assert half[24] == pytest.approx(1.5, abs=0.01)
    assert whole[1:] == pytest.approx(steps[:-1], abs=1e-3)
