"""`--projector parallelproj`, with the real library where it is installed."""

import importlib.util

import nibabel
import numpy as np
import pytest

from cli.studio import (
    GUIDED,
    MODEL,
    centroid,
    difference,
    mkrem,
    phantom,
    projection,
    reconstructed,
    record,
    refused,
    save_sinogram,
    values,
)
from mkrem_adapters import read_sinogram

HAS_IT = importlib.util.find_spec("parallelproj") is not None
needs_it = pytest.mark.skipif(not HAS_IT, reason="needs parallelproj")
HOST = "--projector parallelproj"


def assert_is_the_brain(image, share=1.0):
    truth = nibabel.load("truth.nii")
    assert centroid(image) == pytest.approx(centroid(truth), abs=1)
    assert image.get_fdata().sum() == pytest.approx(share * truth.get_fdata().sum(), rel=0.03)


@pytest.mark.skipif(HAS_IT, reason="needs parallelproj to be absent")
def test_its_absence_is_explained(here):
    assert "conda" in refused(here, f"reconstruct {GUIDED} {HOST} --output out.nii")


@needs_it
def test_it_is_used(here):
    command = f"{MODEL} --method osem --iterations 2"
    assert 0 < difference(reconstructed(f"{command} {HOST}"), reconstructed(command)) < 0.1


@needs_it
@pytest.mark.slow
def test_the_pet_only_component_finds_a_lesion(here):
    lesion = np.zeros(phantom().activity.shape, np.float32)
    lesion[tuple(slice(each - 1, each + 1) for each in np.array(lesion.shape) // 2 + (4, 3, 0))] = 15
    more = np.random.default_rng(0).poisson(read_sinogram("factors.hs").data[...] * projection(lesion))
    save_sinogram("more.hs", read_sinogram("prompts.hs").data[...] + more)
    heights = []
    for projector in (HOST, ""):
        reconstructed(f"{GUIDED.replace('prompts', 'more')} {projector} --pet-only-output spots.nii")
        heights.append(values("spots.nii")[lesion > 0].mean())
    assert heights[0] == pytest.approx(heights[1], rel=0.1)
    assert heights[0] == pytest.approx(15, rel=0.4)  # such coarse voxels keep about two thirds


@needs_it
@pytest.mark.slow
def test_a_tuned_run_resumes_from_its_checkpoint(here):
    command = f"reconstruct {GUIDED} {HOST} --tune --iterations 3 --checkpoint state --output"
    mkrem(command, "first.nii")
    assert len(record("first.nii")["tuning"]) > 1
    assert_is_the_brain(nibabel.load("first.nii"))
    next(here.glob("state/mkrem-*.npz")).unlink()
    assert "Carrying on" in mkrem(command, "second.nii").stderr
    assert difference(values("second.nii"), values("first.nii")) < 1e-3


@needs_it
@pytest.mark.slow
def test_frames_are_rates(here):
    twice = "--frames 1,2 prompts.hs --background background.hs"
    reconstructed(f"{GUIDED} {twice} {HOST} --iterations 3 --checkpoint state")
    for frame, share in zip(nibabel.four_to_three(nibabel.load("out.nii")), (1, 0.5), strict=True):
        assert_is_the_brain(frame, share)
