import weakref
from dataclasses import dataclass

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from mkrem_plugin import (
    GaussianBlur,
    ImageGrid,
    InputError,
    ListModeProjector,
    Scanner,
    Settings,
    SinogramLayout,
    SinogramProjector,
    TimeOfFlight,
    enhance,
    reconstruct,
    reconstruct_frames,
)
from mkrem_plugin.projectors.adoption import OmittedTerms

GRID = ImageGrid((24, 24), 6.0)
DURATIONS = np.array([10.0, 10, 20, 40, 60, 60])
CURVES = np.array([[2, 8, 6, 5, 4, 4], [0.5, 2, 2, 2, 2, 2], [1, 2, 4, 8, 12, 16]])
_ROWS, _COLUMNS = np.indices(GRID.shape) - 11.5
LESION = np.hypot(_ROWS - 1.5, _COLUMNS + 1.5) < 1.9
WHITE = (np.hypot(_ROWS, 1.2 * _COLUMNS) < 6.5) & ~LESION
GREY = (np.hypot(_ROWS, 1.2 * _COLUMNS) < 9.5) & ~WHITE & ~LESION
GUIDE = 1.0 * GREY + 1.5 * (WHITE | LESION)
TRUTH = np.tensordot(CURVES.T, [GREY, WHITE, LESION], 1)


@dataclass
class Study:
    projector: SinogramProjector
    prompts: np.ndarray
    terms: dict

    def run(self, **changes):
        given = {"projector": self.projector, "prompts": self.prompts, "guide": GUIDE, "durations": DURATIONS}
        return reconstruct_frames(**given | self.terms | changes)

    def frame(self, index, **options):
        terms = {name: values[index] for name, values in self.terms.items()}
        return reconstruct(self.projector, self.prompts[index], **terms, **options).image


def simulated(tof=None):
    scanner = Scanner(rings=1, detectors_per_ring=80, radius=130, ring_spacing=6)
    projector = SinogramProjector(SinogramLayout.from_span(scanner, bins=31, tof=tof), GRID)
    lines = SinogramProjector(SinogramLayout.from_span(scanner, bins=31), GRID)
    factors = np.multiply.outer(DURATIONS, 0.003 * np.exp(-0.006 * lines(np.roll(GUIDE, 2, axis=0))))
    trues = np.array([each * projector(image) for each, image in zip(factors, TRUTH, strict=True)])
    background = np.array([np.full(each.shape, 0.2 * each.mean()) for each in trues])
    prompts = np.random.default_rng(0).poisson(trues + background)
    return Study(projector, prompts, {"multiplicative": factors, "background": background})


@pytest.fixture(scope="module")
def study():
    return simulated()


@pytest.fixture(scope="module")
def result(study):
    return study.run()


def error(images, truth=TRUTH):
    return np.mean(np.sum((images - truth) ** 2, axis=(1, 2)) / np.sum(truth**2, axis=(1, 2)))


def assert_follows_the_curves(images):
    assert_allclose(images[:, GREY].mean(axis=1), CURVES[0], rtol=0.15)
    assert_allclose(images[2:, WHITE].mean(axis=1), CURVES[1, 2:], rtol=0.2)
    assert_allclose(images[3:, LESION].mean(axis=1), CURVES[2, 3:], rtol=0.25)
    assert images[1, LESION].mean() < 0.6 * CURVES[0, 1]


def assert_same_curves(images, others):
    """The noise in single voxels depends on the projector's model of an LOR, and on its field of view."""
    assert_allclose(images[:, GREY].mean(axis=1), others[:, GREY].mean(axis=1), rtol=0.06)
    # The first frame's white matter has so few counts that the seed alone moves it by 0.1.
    assert_allclose(images[:, WHITE].mean(axis=1), others[:, WHITE].mean(axis=1), rtol=0.04, atol=0.08)
    assert error(images) < 1.15 * error(others)


def test_each_tissue_follows_its_own_curve(result):
    assert result.image.shape == result.pet_only.shape == TRUTH.shape
    assert_follows_the_curves(result.image)
    assert result.pet_only[-1][LESION].mean() > 1 > 5 * abs(result.pet_only[-1][GREY].mean())


def test_a_vessel_keeps_a_first_pass_that_no_other_frame_shows(study):
    vessel = np.hypot(_ROWS + 6.5, _COLUMNS - 0.5) < 1.1
    truth = TRUTH + np.multiply.outer([60, 10, 0, 0, 0, 0], vessel)
    means = (
        study.terms["multiplicative"] * [study.projector(each) for each in truth] + study.terms["background"]
    )
    prompts = np.random.default_rng(1).poisson(means)
    found = study.run(prompts=prompts).image[:, vessel].mean(axis=1)
    assert found[0] == pytest.approx(62, rel=0.15)
    assert found[3:] == pytest.approx(CURVES[0, 3:], abs=0.04 * 62)


def test_enhance_takes_frames_as_one_scan():
    blur, random = GaussianBlur(GRID.shape, 6.0, 9.0), np.random.default_rng(0)
    frames = np.array(
        [
            random.poisson(seconds / 10 * blur(x)) * 10 / seconds
            for seconds, x in zip(DURATIONS, TRUTH, strict=True)
        ]
    )
    options = {"guide": GUIDE, "voxel_size": 6.0, "fwhm": 9.0}
    together = enhance(frames, **options)
    assert together.image.shape == together.pet_only.shape == TRUTH.shape
    assert_allclose(together.image.sum(axis=(1, 2)), frames.sum(axis=(1, 2)), rtol=1e-4)
    assert error(together.image) < 0.8 * error([enhance(frame, **options).image for frame in frames])
    assert together.image[1, LESION].mean() < 0.6 * CURVES[0, 1] < 0.5 * together.image[-1, LESION].mean()


def test_enhance_sets_a_frame_of_noise_to_zero():
    frames = np.concatenate([np.random.default_rng(0).normal(-0.01, 0.1, (1, *GRID.shape)), TRUTH[-2:]])
    result = enhance(frames, GUIDE, voxel_size=6.0, fwhm=3.0)
    assert not result.image[0].any()
    assert any(warning.endswith("zero: 1") for warning in result.warnings)
    assert error(result.image[1:], TRUTH[-2:]) < 0.02


def test_voxels_finer_than_the_lors_follow_the_same_curves():
    layout = SinogramLayout.from_span(
        Scanner(rings=1, detectors_per_ring=200, radius=130, ring_spacing=6), bins=71
    )
    projector, block = SinogramProjector(layout, ImageGrid((144, 144), 1.0)), np.ones((6, 6))
    factors, truth = 0.001 * DURATIONS, np.kron(TRUTH, block)
    prompts = np.random.default_rng(0).poisson(
        [m * projector(x) for m, x in zip(factors, truth, strict=True)]
    )
    fine = reconstruct_frames(
        projector, prompts, np.kron(GUIDE, block), durations=DURATIONS, multiplicative=factors
    )
    assert_follows_the_curves(fine.image.reshape(6, 24, 6, 24, 6).mean(axis=(2, 4)))


def test_without_a_guide_it_beats_frames_taken_alone(study):
    alone = [study.frame(index, method="map") for index in range(len(DURATIONS))]
    assert error(study.run(guide=None).image) < 0.9 * error(alone)


def test_other_methods_take_each_frame_alone(study):
    assert_array_equal(
        study.run(method="osem", iterations=2).image[3], study.frame(3, method="osem", iterations=2)
    )


@pytest.mark.slow
def test_time_of_flight_with_factors_that_lack_its_axis():
    assert_follows_the_curves(simulated(TimeOfFlight(bins=5, bin_width=36, sigma=25)).run().image)


@pytest.mark.slow
def test_lists_of_events_give_the_curves_of_their_sinograms(study, result):
    bins = [np.repeat(np.arange(each.size), each.ravel()) for each in study.prompts]
    bins = [np.random.default_rng(0).permutation(each) for each in bins]
    listed = study.run(
        projector=[ListModeProjector.from_bins(study.projector.layout, GRID, each) for each in bins],
        prompts=None,
        sensitivity=[study.projector.adjoint(each) for each in study.terms["multiplicative"]],
        **{
            name: [a.ravel()[b] for a, b in zip(term, bins, strict=True)]
            for name, term in study.terms.items()
        },
    )
    assert_follows_the_curves(listed.image)
    assert_same_curves(listed.image, result.image)


def test_list_mode_with_an_empty_frame(study):
    bins = [np.repeat(np.arange(study.prompts[2].size), study.prompts[2].ravel()), np.zeros(0, int)]
    projectors = [ListModeProjector.from_bins(study.projector.layout, GRID, each) for each in bins]
    sensitivity = study.projector.adjoint(study.terms["multiplicative"][2])
    image = reconstruct_frames(projectors, None, GUIDE, durations=[20, 20], sensitivity=sensitivity).image
    assert image[0][GREY].mean() == pytest.approx(CURVES[0, 2], rel=0.15)
    assert not image[1].any()


def test_a_matrix_for_each_frame(study, result):
    units = np.eye(GUIDE.size).reshape(-1, *GUIDE.shape)
    matrix = sparse.csr_array(np.stack([study.projector(unit).ravel() for unit in units], axis=1))
    image = study.run(projector=[matrix.copy() for _ in DURATIONS], voxel_size=6).image
    assert_follows_the_curves(image)
    assert_same_curves(image, result.image)


def test_factors_that_a_projector_knows_are_applied_once(study, result):
    class Knowing(SinogramProjector):
        def omitted_terms(self):
            return OmittedTerms(study.terms["multiplicative"][0] / DURATIONS[0])

    image = study.run(projector=Knowing(study.projector.layout, GRID), multiplicative=DURATIONS).image
    assert error(image, result.image) < 0.001


def test_shared_factors_give_counts_per_frame(study, result):
    factors = study.terms["multiplicative"]
    additive = study.terms["background"] / factors[0]
    image = study.run(multiplicative=factors[0], background=None, additive=additive).image
    assert error(image * (DURATIONS[0] / DURATIONS)[:, None, None], result.image) < 0.005


class Lazy:
    """Makes each frame when it is asked for, and counts how many are in memory at once."""

    def __init__(self, frames):
        self.frames, self.given, self.most_alive = frames, [], 0

    def __len__(self):
        return len(self.frames)

    def __getitem__(self, index):
        frame = self.frames[index].astype(np.float32)
        self.given.append(weakref.ref(frame))
        self.most_alive = max(self.most_alive, sum(each() is not None for each in self.given))
        return frame


def test_lazy_frames_are_held_one_at_a_time(study, result):
    lazy = {name: Lazy(values) for name, values in (study.terms | {"prompts": study.prompts}).items()}
    assert_array_equal(study.run(**lazy, settings=result.settings).image, result.image)
    assert [each.most_alive for each in lazy.values()] == [1, 1, 1]


class Memory(dict):
    load, save = dict.get, dict.__setitem__


def test_a_stopped_run_resumes(study, result):
    checkpoint, stages = Memory(), []

    def stop(stage, done, total):
        if (stage, done, total) == ("Reading frames, pass 2", 3, 6):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        study.run(checkpoint=checkpoint, progress=stop)
    prompts = Lazy(study.prompts)
    resumed = study.run(prompts=prompts, checkpoint=checkpoint, progress=lambda *each: stages.append(each))
    assert_array_equal(resumed.image, result.image)
    assert resumed.history == result.history
    assert stages[-1] == ("Frames", 2, 2)
    assert len(prompts.given) == 1 + 6 + 6  # a first look, the sum, and the pass that was left


def test_empty_frames_are_zero_and_named(study):
    prompts = study.prompts * np.array([0, 1, 1, 0, 1, 1]).reshape(-1, 1, 1, 1)
    result = study.run(
        prompts=prompts, background=study.terms["background"] * prompts.any(axis=(1, 2, 3), keepdims=True)
    )
    assert not result.image[[0, 3]].any()
    assert error(result.image[[1, 2, 4, 5]], TRUTH[[1, 2, 4, 5]]) < 0.06
    assert any("1, 4" in warning for warning in result.warnings)


def test_frames_before_the_injection_hold_next_to_nothing(study):
    prompts, background = study.prompts.copy(), study.terms["background"]
    prompts[0] = 0
    prompts[1] = np.random.default_rng(1).poisson(background[1])
    image = study.run(prompts=prompts, background=background).image
    assert image[:2].max() < 0.3 * CURVES[0, 1]
    assert error(image[2:], TRUTH[2:]) < 0.05


def test_a_scan_without_counts_and_a_scan_of_one_frame(study):
    assert not study.run(prompts=0 * study.prompts, background=None).image.any()
    terms = {name: values[-1:] for name, values in study.terms.items()}
    single = study.run(prompts=study.prompts[-1:], durations=[60], settings=Settings(post_filter=1), **terms)
    assert error(single.image, TRUTH[-1:]) < 0.07


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"durations": DURATIONS[1:]}, "5 durations, but prompts for 6"),
        ({"durations": -DURATIONS}, "positive"),
        ({"durations": 60}, "each frame"),
        ({"background": [1, 2]}, "2 frames"),
        ({"background": [0, 0, np.nan, 0, 0, 0]}, "frame 3: .*NaN"),
        ({"guide": np.eye(5)}, "Resample"),
        ({"guide": None, "method": "kem"}, "needs a guide"),
        ({"prompts": None}, "sensitivity"),
    ],
)
def test_bad_input_is_refused(study, changes, message):
    with pytest.raises(InputError, match=message):
        study.run(**changes)


@pytest.mark.slow
def test_a_volume():
    layout = SinogramLayout.from_span(
        Scanner(rings=2, detectors_per_ring=80, radius=130, ring_spacing=12), bins=31
    )
    projector = SinogramProjector(layout, ImageGrid((24, 24, 3), 6.0))
    truth, guide = (np.repeat(each[..., None], 3, axis=-1) for each in (TRUTH, GUIDE))
    factors = 0.001 * DURATIONS
    prompts = np.random.default_rng(0).poisson(
        [m * projector(x) for m, x in zip(factors, truth, strict=True)]
    )
    image = reconstruct_frames(projector, prompts, guide, durations=DURATIONS, multiplicative=factors).image
    assert_follows_the_curves(image.mean(axis=-1))
