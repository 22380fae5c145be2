from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from mkrem_plugin import ImageGrid, InputError, ListModeProjector, SinogramProjector, reconstruct
from mkrem_plugin.geometry import RigidMove
from mkrem_plugin.projectors.moved import ImageMove, MovedProjector
from projectors.cases import (
    GRID,
    GRIDS,
    SPAN3,
    TOF,
    all_endpoints,
    assert_adjoint,
    assert_close,
    ball,
    blob,
    blob_integrals,
    noise,
    relative_error,
)

MOVE = RigidMove(rotation=(6, -9, 14), translation=(-4.3, 3.1, -2.6), centre=(5, -3, 2))
TURN = RigidMove(rotation=(0, 0, 20), translation=(1.3, -0.4, 0))


class Plain:
    """Only the four members of the protocol."""

    def __init__(self, matrix, shape):
        self.matrix, self.in_shape, self.out_shape = matrix, shape, matrix.shape[:1]

    def __call__(self, image):
        return self.matrix @ image.ravel()

    def adjoint(self, projections):
        return (self.matrix.T @ projections).reshape(self.in_shape)


@pytest.mark.parametrize("name", ["even", "offset", "unequal sides"])
def test_it_gives_the_line_integrals_of_the_moved_object(name):
    start, end = all_endpoints(SPAN3)
    expected = blob_integrals(MOVE.inverse()(start), MOVE.inverse()(end))
    projector = SinogramProjector(SPAN3, GRIDS[name])
    assert relative_error(MovedProjector(projector, MOVE)(blob(GRIDS[name])), expected) < 0.03
    assert relative_error(projector(blob(GRIDS[name])), expected) > 0.2


def test_the_move_is_scipys_linear_interpolation():
    grid, image = GRIDS["unequal sides"], noise(GRIDS["unequal sides"].shape)
    points = np.stack(np.meshgrid(*map(grid.centres, range(3)), indexing="ij"), axis=-1)
    indices = (MOVE.inverse()(points) - grid.origin) / grid.voxel_size
    expected = ndimage.map_coordinates(image, np.moveaxis(indices, -1, 0), order=1, mode="grid-constant")
    assert_close(ImageMove(grid, MOVE)(image), expected)


def test_the_adjoint_is_exact():
    start, end = (each.reshape(-1, 3)[::7] for each in all_endpoints(SPAN3))
    assert_adjoint(MovedProjector(SinogramProjector(replace(SPAN3, tof=TOF), GRID, fwhm=4), MOVE))
    assert_adjoint(MovedProjector(ListModeProjector(start, end, GRIDS["offset"]), MOVE))


@pytest.mark.parametrize("wrap", [lambda matrix: matrix, lambda matrix: Plain(matrix, (9, 7))])
def test_it_takes_any_projector(wrap):
    grid, matrix = ImageGrid((9, 7), (2.0, 3.0)), noise((30, 63))
    moved, image = MovedProjector(wrap(matrix), TURN, grid), noise((9, 7), 2)
    assert_close(moved(image), matrix @ ImageMove(grid, TURN)(image).ravel())
    assert_adjoint(moved)


def test_its_shortcuts_change_nothing():
    whole, support = MovedProjector(SinogramProjector(SPAN3, GRID), MOVE), ball(GRID)
    image = noise(GRID.shape) * support
    expected = whole(image)
    subsets = whole.restricted(support).subsets(4)
    assert len(subsets) == 4
    back = sum(part.adjoint(select(expected)) for part, select in subsets)
    assert_close(back * support, whole.adjoint(expected) * support)
    for part, select in subsets:
        assert_close(part(image), select(expected))
    sparse = whole.sparsified(noise(SPAN3.shape) > 2)
    assert_close(sparse.projector(image), sparse.select(expected))


def test_a_list_of_poses_gives_one_sharp_image():
    start, end = all_endpoints(SPAN3)
    moves, projector = [RigidMove(), MOVE, MOVE.inverse()], SinogramProjector(SPAN3, GRID)
    prompts = [blob_integrals(move.inverse()(start), move.inverse()(end)).clip(0) for move in moves]
    poses = [MovedProjector(projector, move) for move in moves]
    sharp = reconstruct(poses, prompts, method="osem", iterations=8).image
    blurred = reconstruct([projector] * 3, prompts, method="osem", iterations=8).image
    assert relative_error(sharp, blob(GRID)) < 0.08 < 0.2 < relative_error(blurred, blob(GRID))


def test_what_cannot_be_moved_is_refused():
    flat = ImageGrid((9, 7), 2.0)
    with pytest.raises(InputError, match="Give `grid`"):
        MovedProjector(Plain(noise((3, 63)), (9, 7)), TURN)
    with pytest.raises(InputError, match="turn about z"):
        MovedProjector(noise((3, 63)), MOVE, flat)
    with pytest.raises(InputError, match="the projector takes"):
        MovedProjector(Plain(noise((3, 63)), (7, 9)), TURN, flat)
