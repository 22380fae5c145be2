from dataclasses import replace

import numpy as np
import pytest

from mkrem_plugin import MKREM, ImageGrid, InputError
from mkrem_plugin.evaluation import bias_and_variance, brain_phantom, lesion_recovery, mse, simulate


@pytest.fixture(scope="module")
def phantom():
    return brain_phantom(ImageGrid((48, 54), 4.0))


def test_counts_background_and_noise(phantom):
    scan = simulate(phantom, counts=200_000)
    assert scan.expected.sum() == pytest.approx(200_000, rel=1e-4)
    assert scan.background.sum() == pytest.approx(40_000, rel=1e-4)
    assert np.mean((scan.prompts - scan.expected) ** 2 / scan.expected) == pytest.approx(1, abs=0.06)
    assert np.array_equal(scan.realisation(0).prompts, scan.prompts)
    assert not np.array_equal(scan.realisation(1).prompts, scan.prompts)


def test_a_disc_is_attenuated_along_its_chords(phantom):
    grid = phantom.grid
    disc = np.clip(0.5 + (80 - np.hypot(grid.centres(0)[:, None], grid.centres(1))) / 4, 0, 1)
    factors = simulate(replace(phantom, attenuation=0.01 * disc)).multiplicative[0]
    assert np.log(factors[:, 0] / factors[:, factors.shape[1] // 2]) == pytest.approx(0.01 * 160, rel=0.01)


def test_the_default_scan_has_the_papers_sinogram():
    assert simulate(brain_phantom()).prompts.shape == (1, 157, 219)


@pytest.mark.parametrize("grid", [ImageGrid((32, 36), 6.0), ImageGrid((24, 28, 4), 8.0)])
def test_many_counts_give_back_the_phantom_in_its_units(grid):
    scan = simulate(brain_phantom(grid), counts=1e9)
    assert mse(MKREM(scan.projector, scan.prompts, **scan.terms, momentum=True).run(80), scan.truth) < 0.005


@pytest.mark.parametrize("counts", [0, -1, np.nan, 1e30])
def test_impossible_counts_are_refused(phantom, counts):
    with pytest.raises(InputError, match="counts"):
        simulate(phantom, counts=counts)


def test_metrics_worked_by_hand():
    truth = np.array([[3.0, 4.0]])
    assert mse([[4, 2]], truth) == pytest.approx(5 / 25)
    assert bias_and_variance([[[4, 2]], [[6, 6]]], truth) == pytest.approx((4 / 25, 5 / 25))
    assert lesion_recovery([[4, 2]], truth, [[False, True]]) == 0.5


def test_metrics_refuse_what_has_no_answer():
    with pytest.raises(InputError, match="shape"):
        mse(np.ones((2, 1)), np.ones((2, 2)))
    with pytest.raises(InputError, match="zero everywhere"):
        mse(np.ones(2), np.zeros(2))
    with pytest.raises(InputError, match="empty"):
        lesion_recovery(np.ones(2), np.ones(2), np.zeros(2, bool))
