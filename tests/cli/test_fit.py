"""A model that cannot explain the counts stops the run."""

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
