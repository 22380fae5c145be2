import pickle

import numpy as np
import pytest
from scipy import sparse

from method.test_frames import GREY, GUIDE, TRUTH, WHITE, simulated
from mkrem_plugin import InputError, Regions, measure, reconstruct
from mkrem_plugin.method.static import Replicates

COUNTS = np.array([[400, 25], [100, 900]])
SECTORS = (1 + np.indices(GUIDE.shape) // 12 * np.array([1, 2])[:, None, None]).sum(axis=0) - 1
REGIONS = Regions(SECTORS * GREY + (4 + SECTORS) * WHITE, 6.0)


def counted(**options):
    """Each voxel has a bin of its own, so the image is counts / 2."""
    given = {"method": "mlem", "iterations": 1, "multiplicative": 2.0} | options
    return reconstruct(sparse.eye_array(4), given.pop("prompts", COUNTS.reshape(-1)), COUNTS, **given)


def test_a_voxel_that_is_counted_directly_has_poisson_noise():
    result = counted(uncertainty=400)
    np.testing.assert_allclose(result.image, COUNTS / 2, rtol=1e-5)
    np.testing.assert_allclose(result.uncertainty, np.sqrt(COUNTS) / 2, rtol=0.1)
    values = measure(result.image, Regions([[1, 1], [2, 2]], 2.0), replicates=result.replicates)
    np.testing.assert_allclose(values.sd, np.sqrt([425, 1000]) / 4, rtol=0.1)


def test_events_are_resampled_as_their_bins_are():
    voxels = np.repeat(np.arange(4), COUNTS.reshape(-1))
    events = sparse.csr_array((np.ones(len(voxels)), (np.arange(len(voxels)), voxels)))
    sensitivity = np.full((2, 2), 2.0)
    result = reconstruct(events, None, COUNTS, sensitivity=sensitivity, method="mlem", uncertainty=400)
    np.testing.assert_allclose(result.uncertainty, np.sqrt(COUNTS) / 2, rtol=0.1)


def test_replicates_repeat_with_their_seed_and_can_be_stored():
    first, again, other = (counted(uncertainty=3, seed=seed) for seed in (0, 0, 1))
    np.testing.assert_array_equal(list(pickle.loads(pickle.dumps(first)).replicates), list(again.replicates))
    assert (first.uncertainty != other.uncertainty).all()
    assert counted().uncertainty is None


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"uncertainty": 1}, "from 2 to 1000"),
        ({"uncertainty": 4, "prompts": np.full(4, 2.5)}, "whole counts"),
    ],
)
def test_what_cannot_be_resampled_is_refused(options, cause):
    with pytest.raises(InputError, match=cause):
        counted(**options)


@pytest.fixture(scope="module")
def scans():
    """A dynamic study, and the prompts of 24 more scans of its subject."""
    study = simulated()
    expected = study.terms["multiplicative"] * list(map(study.projector, TRUTH)) + study.terms["background"]
    return study, np.random.default_rng(1).poisson(expected, (24, *expected.shape))


def ratios_to_spread(result, others):
    spread = np.std([measure(other.image, REGIONS).mean for other in others], axis=0, ddof=1)
    return measure(result.image, REGIONS, replicates=result.replicates).sd / spread


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"method": "osem"}], ids=str)
def test_the_error_bars_are_the_spread_of_independent_scans(scans, options):
    study, repeats = scans
    terms = {name: values[4] for name, values in study.terms.items()} | options
    result = reconstruct(study.projector, repeats[0, 4], GUIDE, **terms, uncertainty=24)
    others = [reconstruct(study.projector, prompts[4], GUIDE, **terms) for prompts in repeats]
    np.testing.assert_array_equal(result.image, others[0].image)
    assert 0.7 < np.median(ratios_to_spread(result, others)) < 1.25  # a slice's template has noise too


@pytest.mark.slow
@pytest.mark.parametrize("method", ["mkrem", "osem"])
def test_each_frame_has_error_bars(scans, method):
    study, repeats = scans
    result = study.run(method=method, uncertainty=12)
    ratios = ratios_to_spread(result, [study.run(method=method, prompts=prompts) for prompts in repeats[:12]])
    assert result.uncertainty.shape == TRUTH.shape
    assert 0.7 < np.median(ratios) < 1.3  # each deviation is of 12 samples, and so uncertain by a fifth


def test_the_deviation_of_few_replicates_is_a_samples():
    replicates = Replicates([np.array([[1.0], [2.0], [3.0]])], [np.array([[False, True]])])
    assert replicates.deviation().tolist() == [[0, 1]]
