"""Sizing a spot from a known shortfall."""

import numpy as np
import pytest
from scipy import ndimage, signal

from mkrem_plugin import ImageGrid, reconstruct
from mkrem_plugin.evaluation import brain_phantom, simulate
from mkrem_plugin.model.likelihood import Likelihood
from mkrem_plugin.model.scan import Scan
from mkrem_plugin.reconstruction.problem import Problem
from mkrem_plugin.reconstruction.revisions import REVISIONS
from mkrem_plugin.reconstruction.revisions.balls import stages
from mkrem_plugin.reconstruction.revisions.balls.balls import Balls
from mkrem_plugin.reconstruction.revisions.balls.curvature import FineCurvature
from mkrem_plugin.reconstruction.revisions.balls.spot_search import SpotSearch
from mkrem_plugin.reconstruction.revisions.balls.spots import Peak, Spot, with_spots


def sizing_of(scan, counts, body, image):
    likelihood = Likelihood(Scan(scan.projector, counts, **scan.terms))
    problem = Problem(likelihood, [], scan.phantom.grid.voxel_size, body, REVISIONS[1])
    return SpotSearch(problem, image, np.random.default_rng(0)).sizing


def sized(scan, body, voxel):
    """The change that one hot spot makes to the healthy phantom, from counts without noise."""
    healthy = scan.phantom.healthy
    sizing = sizing_of(scan, scan.expected, body, healthy)
    return with_spots(healthy, sizing.sized(healthy, [], [Peak(voxel, 1, 20.0)])) - healthy


def middle(scan):
    return tuple(np.argwhere(scan.phantom.lesion).mean(axis=0).round().astype(int))


def test_a_spot_holds_the_missing_activity(scan):
    change = sized(scan, scan.phantom.healthy > 0, middle(scan))
    assert change.sum() == pytest.approx((scan.truth - scan.phantom.healthy).sum(), rel=0.35)


@pytest.mark.parametrize("centre", [(34, 70), (34.5, 70), (34.5, 69.5)])
def test_sizing_again_settles_on_a_balls_total_and_its_centre_between_voxels(centre):
    phantom = brain_phantom(ImageGrid((96, 108), 2.0), lesion=False)
    scan, healthy, (x, y) = simulate(phantom, counts=4e6), phantom.healthy, np.indices(phantom.grid.shape)
    ball = 3 * np.clip(3 - np.hypot(x - centre[0], y - centre[1]), 0, 1).astype(np.float32)
    counts = scan.expected + scan.multiplicative * scan.projector(ball)
    sizing = sizing_of(scan, counts, healthy > 0, healthy)
    first = sizing.sized(healthy, [], [Peak((34, 70), 1, 20.0)])
    change = with_spots(healthy, sizing.sized(healthy, first)) - healthy
    assert change.sum() == pytest.approx(ball.sum(), rel=0.1)
    assert ndimage.center_of_mass(change) == pytest.approx(centre, abs=0.05)


def test_a_spot_in_a_corner_of_the_body_stays_bounded(scan):
    x, y = middle(scan)
    body = np.zeros(scan.truth.shape, bool)
    body[x:, y:] = scan.phantom.healthy[x:, y:] > 0
    assert 0 < sized(scan, body, (x, y)).max() < 2 * scan.truth.max()


def test_little_of_a_ventricles_excess_is_taken_from_the_grey_matter_beside_it():
    phantom = brain_phantom(ImageGrid((96, 108), 2.0), lesion=False)
    scan, truth = simulate(phantom, counts=400_000), phantom.healthy
    x, y = np.ix_(*map(phantom.grid.centres, range(2)))
    ventricle = (np.hypot(x - 7, y - 27) < 12) & (truth < 0.5)
    image, voxel = truth + 2 * ventricle, tuple(np.argwhere(ventricle).mean(axis=0).round().astype(int))
    sizing = sizing_of(scan, scan.expected, phantom.attenuation > 0, image)
    spots = sizing.sized(image, [], [Peak(voxel, -1, 20.0)])
    loss = image - with_spots(image, spots)
    assert loss[truth > 3].sum() < (image - truth).sum() / 3


def test_the_curvature_is_the_fine_part_of_the_noises_autocovariance():
    balls, draw = Balls((40, 44), (2.0, 3.0), [20.0]), np.zeros((40, 44), np.float32)
    draw[18:21, 20:22] = [[1, 2], [0, -1], [3, 1]]
    covariance = np.pad(signal.correlate(draw[18:21, 20:22], draw[18:21, 20:22]) / 5, [(18, 18), (19, 19)])
    fine = covariance - ndimage.gaussian_filter(covariance, (3, 2), mode="constant")
    change = np.random.default_rng(0).standard_normal((7, 9), np.float32)
    expected = signal.convolve(change, fine, "same")
    np.testing.assert_allclose(FineCurvature(balls, [draw], 5, 6.0).times(change), expected, atol=2e-3)


def test_spots_that_the_counts_refute_are_left_out_with_a_warning(scan, monkeypatch):
    box = np.s_[20:24, 20:24]
    wrong = Spot(Peak((22, 22), 1, 20.0), box, np.ones((4, 4)), np.full((4, 4), 100.0))
    monkeypatch.setattr(stages, "_find_spots", lambda *_: [wrong])
    result = reconstruct(scan.projector, scan.prompts, scan.phantom.guide, **scan.terms, revision=1)
    assert "left out" in result.warnings[0]
    assert not result.pet_only.any()
