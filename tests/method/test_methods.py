import numpy as np
import pytest

from mkrem_plugin import MKREM, PolynomialKernel, Settings, reconstruct, reconstruct_frames
from mkrem_plugin.evaluation import mse
from mkrem_plugin.method.methods import METHODS, Method


def run(scan, **options):
    return reconstruct(scan.projector, scan.prompts, scan.phantom.guide, **scan.terms, **options)


def test_an_entry_in_the_table_is_a_whole_method(scan, monkeypatch):
    method = Method(
        summary="a polynomial kernel",
        kernel=lambda _, window: PolynomialKernel(scan.phantom.guide, window=window),
        kernel_settings=("window",),
        defaults=lambda _: {"window": 3, "iterations": 2},
        uses_guide=False,
        most_subsets=1,
    )
    monkeypatch.setitem(METHODS, "polynomial", method)
    kernel = PolynomialKernel(scan.phantom.guide, window=3)
    by_hand = MKREM(scan.projector, scan.prompts, **scan.terms, kernel=kernel).run(2)
    np.testing.assert_allclose(run(scan, method="polynomial").image, by_hand, rtol=1e-5)


@pytest.mark.parametrize(
    ("method", "name", "value"),
    [
        ("osem", "window", 5),
        ("map", "sigma", 0.1),
        ("hkem", "depth", 2),
        ("kem", "pet_sigma", 2),
        ("kem", "pet_only", True),
        ("krem", "freeze_after", 1),
        ("paper", "pet_only", True),
    ],
)
def test_a_setting_that_the_method_ignores_gives_a_warning(scan, method, name, value):
    plain = run(scan, method=method, iterations=2)
    result = run(scan, method=method, iterations=2, settings=Settings(**{name: value}))
    assert result.warnings == [f"the method {method} ignores these settings: {name}", *plain.warnings]
    np.testing.assert_array_equal(result.image, plain.image)


@pytest.mark.parametrize("method", METHODS)
def test_a_method_ignores_none_of_its_own_settings(scan, method):
    assert (
        METHODS[method].ignored(run(scan, method=method, iterations=0, pet_only=False).settings.given()) == []
    )


@pytest.mark.parametrize(("method", "depth"), [("paper", 2), ("krem", 1)])
def test_the_papers_methods_are_one_loop_whose_priors_lower_the_error(scan, method, depth):
    result = run(scan, method=method)
    assert (list(result.history), result.settings.depth, result.pet_only) == ([method.upper()], depth, None)
    for name in ("dictionary", "graph"):
        without = run(scan, method=method, priors={**result.settings.priors, name: 0})
        assert not np.allclose(without.image, result.image, rtol=1e-3)
    assert mse(result.image, scan.truth) < mse(run(scan, method=method, priors={}).image, scan.truth)


def test_a_dynamic_scan_warns_once(scan):
    result = reconstruct_frames(
        scan.projector,
        [scan.prompts] * 2,
        durations=[1, 1],
        method="osem",
        iterations=1,
        settings=Settings(window=5),
    )
    assert result.warnings == ["the method osem ignores these settings: window"]
