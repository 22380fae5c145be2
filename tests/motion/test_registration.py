import numpy as np
import pytest
from scipy import ndimage

from mkrem_adapters.alignment.coarse import CoarseImage
from mkrem_adapters.motion.search import register_poses
from mkrem_plugin import ImageGrid
from motion.heads import Phantom, distance, move

GRID = ImageGrid((48, 52, 64), 4.0)
NOD = move(degrees=(4, 0, 1), shift=(1, -2, 3))


def head_on_a_neck(phantom, pose):
    """The neck stays where it is, and leaves the field of view at its lower end."""
    to_phantom = np.linalg.solve(pose @ phantom.affine, GRID.affine)
    head = ndimage.affine_transform(
        ndimage.gaussian_filter(phantom.activity, 1), to_phantom, output_shape=GRID.shape
    )
    x, y, z = np.meshgrid(*map(GRID.centres, range(3)), indexing="ij")
    return head + 3 * ((np.hypot(x, y) < 55) & (z < -62))


@pytest.mark.parametrize("way", [1, -1], ids=["crown last", "crown first"])
def test_a_neck_that_stays_behind_does_not_hold_the_move_back(way):
    phantom, mirror = Phantom(radii=(70, 84, 72), centre=(0, 0, 14)), np.diag([1, 1, way, 1])
    first, second = (
        CoarseImage(head_on_a_neck(phantom, pose)[..., ::way], GRID, np.ones(GRID.shape))
        for pose in (move(), NOD)
    )
    found = mirror @ register_poses(first, second).move.matrix @ mirror
    assert distance(found, NOD, phantom.places[phantom.brain]) < 0.2
