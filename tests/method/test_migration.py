"""Settings as mkrem 0.1 stored them."""

import subprocess
import sys

import pytest

from mkrem_plugin import Settings

KEM = {
    "method": "kem",
    "iterations": 6,
    "subsets": 8,
    "update": "convergent",
    "momentum": False,
    "guide_weights": [1.0],
    "window": 7,
    "sigma": [0.2],
    "depth": 1,
    "priors": {},
    "pet_only": False,
    "post_filter": 0.0,
    "seed": 0,
}
DEFAULT = KEM | {
    "method": "mkrem",
    "momentum": True,
    "depth": 2,
    "priors": {"dictionary": 0.015, "graph": 0.2},
    "refinement_iterations": 2,
    "refinement_weight": 1.7,
    "pet_only": True,
    "refinement_scales": [{"weight": 1.0, "radius": 8.0, "sigma": [0.13]}],
}


@pytest.mark.parametrize("method", ["mkrem", "krem"])
@pytest.mark.parametrize("more", [{}, {"revision": 1}, {"revision": 2, "align": True}], ids=str)
def test_what_a_changed_method_chose_is_left_open(caplog, method, more):
    assert Settings.from_dict(DEFAULT | more | {"method": method}) == Settings(method=method)
    assert "chosen anew: iterations" in caplog.text


def test_what_the_user_chose_for_it_is_kept():
    own = {"pet_only": False, "align": False, "post_filter": 3.0, "seed": 5, "guide_weights": [1.0, 0.0]}
    assert Settings.from_dict(DEFAULT | own) == Settings(method="mkrem", **own)


@pytest.mark.parametrize("more", [{}, {"revision": 2}], ids=str)
def test_a_method_that_has_not_changed_keeps_all(caplog, more):
    assert Settings.from_dict(KEM | more) == Settings(**KEM)
    assert not caplog.text


@pytest.mark.parametrize("more", [{}, {"revision": None}], ids=str)
def test_a_users_own_settings_are_kept_in_silence(caplog, more):
    assert Settings.from_dict({"window": 5} | more) == Settings(window=5)
    assert not caplog.text


def test_a_setting_that_is_gone_is_named(caplog):
    assert Settings.from_dict({"window": 5, "refinement_iterations": 0}) == Settings(window=5)
    assert "gone: refinement_iterations" in caplog.text


def test_settings_can_be_checked_without_heavy_imports():
    code = "import sys, mkrem_plugin.method.settings; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
