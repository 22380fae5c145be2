"""The BrainWeb slice, through a projector that is only a sparse matrix. Rivals' errors are for their best settings."""

from dataclasses import replace

import numpy as np
import pytest
from accuracy import HIGH, LOW, error, ours
from brains import disc, study_case
from scipy import ndimage

from mkrem_plugin.evaluation import lesion_recovery

BEST_KEM = {LOW: 0.061, HIGH: 0.033}
BEST_FILTERED_MLEM = 0.101

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def brain(data):
    data("brain-slice/slice.npz")
    return study_case()


@pytest.mark.parametrize(("counts", "least_kept"), [(LOW, 0.55), (HIGH, 0.75)])
def test_the_defaults_beat_the_best_kem_and_keep_the_lesion(brain, counts, least_kept):
    images = ours(brain, counts)
    assert error(images, brain) < 0.65 * BEST_KEM[counts]
    assert (
        least_kept < np.mean([lesion_recovery(image, brain.truth, brain.lesion) for image in images]) < 1.15
    )


def test_many_iterations_do_no_harm(brain):
    assert error(ours(brain, LOW, [0], iterations=40), brain) < 1.15 * error(ours(brain, LOW, [0]), brain)


def test_no_lesion_is_invented(brain):
    white = ndimage.binary_erosion(np.abs(brain.healthy().truth - 1) < 0.05)
    assert max(image[white].max() for image in ours(brain.healthy(), LOW, range(8))) < 2.5


def test_a_spot_in_the_guide_alone_loses_two_thirds_of_its_contrast(brain):
    spot = disc(np.argwhere(brain.lesion).mean(axis=0), 10)
    guide = brain.guide * (1 - spot) + spot * np.median(brain.guide[brain.healthy().truth > 3.9])
    assert np.mean(ours(replace(brain.healthy(), guide=guide), HIGH), axis=0)[spot > 0.9].mean() < 2


def test_a_guide_4_mm_off_is_put_back(brain):
    shifted = replace(brain, guide=np.roll(brain.guide, 2, axis=0))
    assert error(ours(shifted, HIGH, [0]), brain) < 0.3 * BEST_FILTERED_MLEM
