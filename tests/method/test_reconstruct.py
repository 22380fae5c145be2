import json
from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from mkrem_plugin import (
    MKREM,
    ImageGrid,
    InputError,
    ListModeProjector,
    QuadraticPrior,
    Settings,
    SinogramProjector,
    reconstruct,
)
from mkrem_plugin.evaluation import brain_phantom, lesion_recovery, mse, simulate
from mkrem_plugin.method.methods import METHODS
from mkrem_plugin.method.tuning import _reweighted

GIVEN = object()


def run(scan, guide=GIVEN, **options):
    guide = scan.phantom.guide if guide is GIVEN else guide
    return reconstruct(scan.projector, scan.prompts, guide, **{**scan.terms, **options})


class FourMembers:
    def __init__(self, projector, factor=1.0):
        self.in_shape, self.out_shape = projector.in_shape, projector.out_shape
        self.adjoint = lambda values: factor * projector.adjoint(values)
        self._forward = lambda image: factor * projector(image)

    def __call__(self, image):
        return self._forward(image)


class Shelf(dict):
    """A checkpoint that dies at its `fatal`-th save."""

    fatal = 0
    load = dict.get

    def save(self, name, arrays):
        self.fatal -= 1
        if self.fatal == 0:
            raise KeyboardInterrupt
        self[name] = arrays


@pytest.fixture(scope="module")
def default(scan):
    return run(scan)


@pytest.mark.parametrize("method", [method for method in METHODS if method != "mkrem"])
def test_every_method_explains_the_counts_and_none_beats_the_default(scan, default, method):
    image = run(scan, method=method).image
    fitted = scan.multiplicative * scan.projector(image) + scan.background
    assert fitted.sum() == pytest.approx(scan.prompts.sum(), rel=0.03)
    # Unfiltered MLEM and OSEM are noisy, so the upper bound only tells an image from a blank, which has 1.
    assert 0.9 * mse(default.image, scan.truth) < mse(image, scan.truth) < 0.6


def test_mlem_is_the_plain_loop(scan):
    expected = MKREM(scan.projector, scan.prompts, **scan.terms).run(5)
    np.testing.assert_allclose(run(scan, None, method="mlem", iterations=5).image, expected, rtol=1e-5)


def test_without_a_guide_the_message_names_the_methods_that_need_none(scan):
    with pytest.raises(InputError, match="map, osem, mlem need none"):
        run(scan, None)


def test_a_guide_of_another_shape_is_refused(scan):
    with pytest.raises(InputError, match="Resample"):
        run(scan, scan.phantom.guide[1:])


def test_a_constant_guide_gives_a_finite_image_of_the_right_total(scan):
    image = run(scan, np.full(scan.truth.shape, 7)).image
    assert image.min() >= 0
    assert image.sum() == pytest.approx(scan.truth.sum(), rel=0.1)


@pytest.mark.parametrize("tune", [False, True])
def test_a_scan_without_counts_gives_an_empty_image(scan, tune):
    result = run(replace(scan, prompts=0 * scan.prompts), tune=tune)
    assert not result.image.any()
    assert not result.pet_only.any()


@pytest.mark.parametrize("counts", [3, 300])
def test_a_handful_of_counts_gives_a_finite_image(scan, counts):
    image = run(simulate(scan.phantom, counts=counts), tune=True).image
    assert 0 <= image.min() <= image.max() < 1000


def test_the_guides_units_do_not_matter(scan, default):
    assert mse(run(scan, 1000 * scan.phantom.guide).image, default.image) < 1e-4


@pytest.mark.parametrize("factor", [1e-10, 1e10])
def test_the_projectors_units_only_rescale_the_image(scan, factor):
    plain, scaled = (
        run(replace(scan, projector=FourMembers(scan.projector, each)), voxel_size=4.0).image
        for each in (1.0, factor)
    )
    assert mse(factor * scaled.astype(float), plain) < 1e-4


def test_concentration_depends_on_neither_voxel_size_nor_scan_length(scan, default):
    longer = simulate(scan.phantom, counts=300_000)
    fine = SinogramProjector(scan.projector.layout, ImageGrid((112, 112), 2.0))
    on_fine_grid = run(
        replace(scan, projector=fine), np.kron(scan.phantom.guide, np.ones((2, 2))), pet_only=False
    )
    for image in (default.image, run(longer).image, on_fine_grid.image):
        assert image.mean() == pytest.approx(scan.truth.mean(), rel=0.02)


def test_the_additive_term_sits_inside_the_factors(scan, default):
    image = run(scan, background=None, additive=scan.background / scan.multiplicative).image
    assert mse(image, default.image) < 1e-4


def test_a_background_above_the_prompts_is_refused(scan):
    with pytest.raises(InputError, match="additive"):
        run(scan, background=6 * scan.background)


def test_activity_that_the_guide_does_not_cover_is_kept(scan):
    guide = scan.phantom.guide.copy()
    guide[:20] = 0
    assert run(scan, guide).image[:20].sum() == pytest.approx(scan.truth[:20].sum(), rel=0.05)


def test_the_settings_repeat_the_image_through_json(scan, default):
    settings = Settings.from_dict(json.loads(json.dumps(default.settings.to_dict())))
    np.testing.assert_array_equal(run(scan, settings=settings).image, default.image)


def test_the_settings_state_the_subsets_that_the_projector_made(scan):
    result = run(scan, None, method="osem", iterations=1, settings=Settings(subsets=1000))
    assert result.settings.subsets == scan.projector.layout.views


def test_iterations_are_shared_between_the_stages(scan):
    history = run(scan, iterations=12, pet_only=False).history
    assert sum(map(len, history.values())) == 12
    assert all(history.values())


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"method": "art"}, "must be one of"),
        ({"iterations": -1}, "whole number"),
        ({"sigma": "wide"}, "finite number"),
        ({"priors": {"tv": 1}}, "a prior must be one of"),
        ({"priors": [1]}, "wrong form"),
        ({"windw": 5}, "unknown settings windw"),
    ],
)
def test_bad_settings_are_named(values, message):
    with pytest.raises(InputError, match=message):
        Settings.from_dict(values)


def test_prior_objects_see_the_whole_grid(scan):
    shapes = set()

    class Watched(QuadraticPrior):
        def gradient(self, x):
            shapes.add(x.shape)
            return super().gradient(x)

    run(scan, method="map", priors=[Watched(beta=1.0)], iterations=1)
    assert shapes == {scan.truth.shape}


@pytest.mark.parametrize("saves", [2, 5, 7])
def test_a_stopped_run_resumes_to_the_same_image(scan, default, saves):
    shelf = Shelf()
    shelf.fatal = saves
    with pytest.raises(KeyboardInterrupt):
        run(scan, checkpoint=shelf)
    np.testing.assert_array_equal(run(scan, checkpoint=shelf).image, default.image)


class TestPetOnly:
    def test_it_keeps_the_lesion_that_guidance_erases(self, scan, default):
        plain = run(scan, pet_only=False)
        assert plain.pet_only is None
        assert lesion_recovery(plain.image, scan.truth, scan.phantom.lesion) < 0.65
        assert lesion_recovery(default.image, scan.truth, scan.phantom.lesion) == pytest.approx(1, abs=0.2)

    def test_too_few_iterations_to_find_it_give_a_warning(self, scan, default):
        assert "may erase a lesion" in run(scan, iterations=2).warnings[0]
        assert not default.warnings

    def test_its_image_holds_the_lesion_and_nothing_else_is_as_significant(self, scan, default):
        excess, near = (
            scan.truth - scan.phantom.healthy,
            ndimage.binary_dilation(scan.phantom.lesion, iterations=2),
        )
        # The lesion is 3.5 voxels wide, so most of this is the noise of its rim. A blank has 1.
        assert mse(default.pet_only[near], excess[near]) < 0.3
        assert default.significance[near].max() > 6
        assert np.abs(default.significance[~near]).max() < 4.5

    def test_a_large_bright_lesion_is_not_left_to_the_tissue(self, scan):
        phantom = scan.phantom.with_lesion(diameter=24, uptake=10)
        result = run(simulate(phantom, counts=400_000))
        near = ndimage.binary_dilation(phantom.lesion, iterations=3)
        assert mse(result.pet_only[near], (phantom.activity - phantom.healthy)[near]) < 0.15

    def test_a_cold_lesion_is_negative(self, scan):
        phantom = scan.phantom.with_lesion(
            diameter=18, uptake=0, centre=scan.phantom.deepest(scan.phantom.grey)
        )
        result = run(simulate(phantom, counts=600_000))
        assert result.pet_only[phantom.lesion].mean() < -1
        # The lesion's rim holds healthy tissue, and cold regions settle last.
        assert result.image[phantom.lesion].mean() < 0.4 * phantom.healthy[phantom.lesion].mean()
        assert result.image.min() >= 0

    def test_it_works_in_list_mode(self, scan):
        bins = np.repeat(np.arange(scan.prompts.size), scan.prompts.astype(int).ravel())
        bins = np.random.default_rng(0).permutation(bins)
        result = reconstruct(
            ListModeProjector.from_bins(scan.projector.layout, scan.phantom.grid, bins),
            None,
            scan.phantom.guide,
            sensitivity=scan.projector.adjoint(scan.multiplicative),
            **{name: term.ravel()[bins] for name, term in scan.terms.items()},
        )
        assert lesion_recovery(result.image, scan.truth, scan.phantom.lesion) == pytest.approx(1, abs=0.2)

    @pytest.mark.slow
    def test_it_finds_several_lesions_in_a_volume(self):
        phantom = brain_phantom(ImageGrid((48, 56, 12), 4.0), lesion=False)
        lesions = [
            phantom.with_lesion(diameter=14, centre=(x, 20, z)).lesion_share for x, z in ((-28, 6), (28, -6))
        ]
        scan = simulate(replace(phantom, lesion_share=sum(lesions), lesion_uptake=9), counts=2e6)
        image = run(scan).image
        for share in lesions:
            assert lesion_recovery(image, scan.truth, share > 0.9) == pytest.approx(1, abs=0.25)


class TestTuning:
    def test_fractions_are_refused_with_the_reason(self, scan):
        with pytest.raises(InputError, match="whole counts"):
            run(replace(scan, prompts=scan.expected), tune=True)

    def test_a_good_guide_is_kept_and_a_seed_repeats(self, scan, default):
        first, second = (run(scan, tune=True, seed=3) for _ in range(2))
        np.testing.assert_array_equal(first.image, second.image)
        np.testing.assert_array_equal(run(scan, settings=first.settings).image, first.image)
        assert not first.warnings
        assert mse(first.image, scan.truth) < 1.2 * mse(default.image, scan.truth)

    def test_a_misaligned_guide_is_found_and_the_user_is_told(self, scan):
        guide = np.roll(scan.phantom.guide, 2, axis=0)
        plain, tuned = (run(scan, guide, tune=tune, method="paper") for tune in (False, True))
        assert "misaligned" in tuned.warnings[0]
        assert mse(tuned.image, scan.truth) < 0.9 * mse(plain.image, scan.truth)

    def test_the_useless_one_of_two_guides_is_named(self, scan):
        clutter = np.random.default_rng(0).random(scan.truth.shape)
        clutter = ndimage.gaussian_filter(clutter, 1.5) - ndimage.gaussian_filter(clutter, 3)
        result = run(
            simulate(scan.phantom, counts=20_000), [clutter, scan.phantom.guide], tune=True, method="paper"
        )
        assert result.settings.guide_weights[0] < 1
        assert "guide 1 did not help" in result.warnings[0]

    def test_the_dictionary_keeps_its_weight_beside_other_priors(self):
        settings = Settings(priors={"dictionary": 0.1, "graph": 0.5})
        assert _reweighted("stronger", 2).changes(settings) == {"priors": {"dictionary": 0.1, "graph": 1.0}}

    def test_the_default_tries_its_priors_strength_unless_that_is_given(self, scan):
        free, fixed = (run(scan, tune=True, settings=Settings(smoothing=each)).tuning for each in (None, 2))
        assert any(row["score"] for row in free if row["candidate"] == "stronger priors")
        assert not any("priors" in row["candidate"] for row in fixed)

    def test_mlem_gets_a_stopping_point_or_a_filter(self, scan):
        plain, tuned = (run(scan, None, method="mlem", tune=tune) for tune in (False, True))
        assert mse(tuned.image, scan.truth) < 0.9 * mse(plain.image, scan.truth)

    def test_what_the_user_set_is_left_alone(self, scan):
        result = run(scan, tune=True, priors={"graph": 1e-4}, iterations=6)
        assert result.settings.priors == {"graph": 1e-4}
        assert result.settings.iterations == 6
