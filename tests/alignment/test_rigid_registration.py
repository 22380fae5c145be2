"""The one rigid registration, against formulas and known moves."""

import numpy as np
import pytest
from scipy import ndimage

from mkrem_plugin import RigidMove
from mkrem_plugin.registration import (
    Registration,
    Samples,
    correlation,
    correlation_ratio,
    mutual_information,
    random_points,
    values_at,
)

RANDOM = np.random.default_rng(0)
FIXED = RANDOM.uniform(0.05, 0.95, 2000)
MOVING = np.clip(FIXED**2 + RANDOM.normal(0, 0.1, 2000), 0.01, 0.99)
REGIONS, WEIGHTS = (5 * FIXED).astype(int), np.full(2000, 1 / 2000)
TEXTURE = ndimage.gaussian_filter(RANDOM.normal(size=(40, 40, 40)), 3)
TEXTURE = (TEXTURE - TEXTURE.min()) / np.ptp(TEXTURE)
AFFINE = np.diag([4.0, 4, 4, 1])


def test_the_similarities_are_those_of_the_textbook():
    assert correlation(FIXED, MOVING, WEIGHTS)[0].sum() == pytest.approx(np.corrcoef(FIXED, MOVING)[0, 1])
    within = sum(MOVING[each == REGIONS].var() * np.mean(each == REGIONS) for each in range(5))
    assert correlation_ratio(REGIONS, MOVING, WEIGHTS)[0].sum() == pytest.approx(1 - within / MOVING.var())
    coin = np.arange(2000) % 2.0
    assert mutual_information(coin, coin, WEIGHTS)[0].sum() == pytest.approx(np.log(2), abs=1e-4)


@pytest.mark.parametrize(
    ("similarity", "fixed"), [(mutual_information, FIXED), (correlation, FIXED), (correlation_ratio, REGIONS)]
)
def test_the_derivatives_are_those_of_the_value(similarity, fixed):
    step = 1e-5 * np.random.default_rng(1).normal(size=2000)
    after, before = (similarity(fixed, MOVING + sign * step, WEIGHTS)[0].sum() for sign in (1, -1))
    assert similarity(fixed, MOVING, WEIGHTS)[1] @ step == pytest.approx((after - before) / 2, rel=1e-3)


@pytest.mark.parametrize(
    ("similarity", "contrast"), [(mutual_information, lambda x: 4 * x * (1 - x)), (correlation, abs)]
)
def test_a_known_move_is_found_and_evident(similarity, contrast):
    move = RigidMove((3, -2, 4), (3, 1, -2), (80, 80, 80))
    points = random_points(np.pad(np.ones((30, 30, 30)), 5), AFFINE, 8000)
    samples = Samples(points, contrast(values_at(move(points), TEXTURE, AFFINE)), np.ones(8000))
    registration = Registration(samples, TEXTURE, AFFINE, similarity)
    found = registration.solve(np.eye(4))
    assert np.abs(RigidMove.from_matrix(found)(points) - move(points)).max() < 0.1
    assert registration.evidence(found) > 1000
