"""A model that cannot explain the counts stops the run."""

import re
from pathlib import Path

import numpy as np
import pytest

from cli.studio import LAYOUT, MODEL, mkrem, save_sinogram, stopped, surprises
from mkrem_adapters import read_sinogram

OSEM = "--like truth.nii --method osem --iterations 1 -o out.nii"


def sinogram(name):
    return read_sinogram(f"{name}.hs").data[...]


@pytest.mark.parametrize("highest", [0.05, 1.3])
def test_a_background_in_counts_is_no_additive_term(here, highest):
    save_sinogram("scaled.hs", sinogram("factors") * highest / sinogram("factors").max())
    save_sinogram("uneven.hs", sinogram("background") * np.linspace(0.95, 1.05, LAYOUT.bins))
    assert "--background" in stopped(
        f"reconstruct prompts.hs --multiplicative scaled.hs --additive uneven.hs {OSEM}"
    )


def test_the_factors_of_a_turned_head_are_refused(here):
    save_sinogram("turned.hs", np.roll(sinogram("factors"), LAYOUT.views // 2, axis=1))
    command = f"reconstruct prompts.hs --multiplicative turned.hs --background background.hs {OSEM}"
    assert "no image fits" in stopped(command)
    assert "no image fits" in mkrem(command, "--force").stderr


def test_an_image_that_has_not_converged_is_no_misfit(here):
    assert not surprises(mkrem(f"reconstruct {MODEL} --method mlem --iterations 1 -o out.nii"))


@pytest.mark.parametrize(("factor", "outcome"), [(0.55, "high"), (0.8, "high"), (1.2, "low")])
def test_a_background_that_misses_the_tails_is_refused(here, factor, outcome):
    save_sinogram("background.hs", factor * sinogram("background"))
    message = stopped(f"reconstruct {MODEL} --method osem --iterations 1 -o out.nii")
    assert f"too {outcome}" in message
    assert float(re.search(r"(\d+)% of the counts", message)[1]) == pytest.approx(100 * factor, rel=0.04)


def test_a_body_in_bq_per_ml_needs_its_mu_map_and_its_randoms(here):
    save_sinogram("measured.hs", sinogram("prompts"), histogrammed=True)
    command = f"reconstruct measured.hs --calibration 2 --frames 60 --half-life 6586 {OSEM}"
    assert "no mu-map" in stopped(f"{command} --background background.hs")
    mkrem(f"{command} --background background.hs --no-attenuation")
    Path("out.nii").unlink()
    assert "are randoms" in stopped(f"{command} --multiplicative factors.hs")
    mkrem(f"{command} --multiplicative factors.hs --no-randoms")
