"""Sizing a spot from a known shortfall."""

import numpy as np
import pytest

from mkrem_plugin import reconstruct
from mkrem_plugin.algorithms.likelihood import Likelihood
from mkrem_plugin.algorithms.scan import Scan
from mkrem_plugin.reconstruction import stages
from mkrem_plugin.reconstruction.problem import Problem
from mkrem_plugin.reconstruction.spot_search import SpotSearch
from mkrem_plugin.reconstruction.spots import Peak, Spot, with_spots


def sized(scan, body, voxel):
    """The change that one hot spot makes to the healthy phantom, from counts without noise."""
    likelihood = Likelihood(Scan(scan.projector, scan.expected, **scan.terms))
    healthy, problem = scan.phantom.healthy, Problem(likelihood, [], scan.phantom.grid.voxel_size, body)
    search = SpotSearch(problem, healthy, np.random.default_rng(0))
    return with_spots(healthy, search.sizing.sized(healthy, [], [Peak(voxel, 1, 20.0)])) - healthy


def middle(scan):
    return tuple(np.argwhere(scan.phantom.lesion).mean(axis=0).round().astype(int))


def test_a_spot_holds_the_missing_activity(scan):
    change = sized(scan, scan.phantom.healthy > 0, middle(scan))
    assert change.sum() == pytest.approx((scan.truth - scan.phantom.healthy).sum(), rel=0.35)


def test_a_spot_in_a_corner_of_the_body_stays_bounded(scan):
    x, y = middle(scan)
    body = np.zeros(scan.truth.shape, bool)
    body[x:, y:] = scan.phantom.healthy[x:, y:] > 0
    assert 0 < sized(scan, body, (x, y)).max() < 2 * scan.truth.max()


def test_spots_that_the_counts_refute_are_left_out_with_a_warning(scan, monkeypatch):
    box = np.s_[20:24, 20:24]
    wrong = Spot(Peak((22, 22), 1, 20.0), box, np.ones((4, 4)), np.full((4, 4), 100.0))
    monkeypatch.setattr(stages, "_find_spots", lambda *_: [wrong])
    result = reconstruct(scan.projector, scan.prompts, scan.phantom.guide, **scan.terms)
    assert "left out" in result.warnings[0]
    assert not result.pet_only.any()
