"""Each term of the default's model earns its place, and guides of any contrast serve it."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from mkrem_plugin import ImageGrid, Settings, SinogramProjector, locate_findings, reconstruct
from mkrem_plugin.evaluation import brain_phantom, mse, simulate
from mkrem_plugin.method.parameters import Parameters

FINE, GRID = ImageGrid((192, 216), 1.0), ImageGrid((96, 108), 2.0)
HEAD = brain_phantom(FINE, lesion=False)
X, Y = np.meshgrid(FINE.centres(0), FINE.centres(1), indexing="ij")
BRAIN = ndimage.binary_fill_holes(HEAD.grey + HEAD.white > 0.5)
GREY = HEAD.grey > 0.5


def halved(image):
    return image.reshape(96, 2, 108, 2).mean((1, 3))


class Case:
    def __init__(self, head):
        layout = simulate(brain_phantom(GRID)).projector.layout
        self.scan, self.truth = simulate(head, counts=2e6, layout=layout, fwhm=4), halved(head.activity)
        self.projector = SinogramProjector(layout, GRID, fwhm=4)

    def run(self, guide=HEAD.guide, **options):
        return reconstruct(self.projector, self.scan.prompts, guide, **self.scan.terms, **options)

    def error(self, guide=HEAD.guide, **options):
        return mse(self.run(guide, **options).image, self.truth)


@pytest.fixture(scope="module")
def plain():
    return Case(HEAD)


@pytest.fixture(scope="module")
def error(plain):
    return plain.error()


@pytest.fixture(scope="module")
def lesion():
    head = HEAD.with_lesion(diameter=10, uptake=6)
    return Case(head), halved(head.lesion_share) > 0.9


def test_fractions_at_the_guides_own_resolution_beat_those_of_its_means(plain, error):
    assert error < 0.8 * plain.error(halved(HEAD.guide))


def test_each_class_has_a_field_of_its_own(monkeypatch):
    case = Case(replace(HEAD, healthy=HEAD.healthy * (1 + 0.6 * HEAD.grey * np.sin(X / 15))))
    whole = case.error()
    monkeypatch.setattr(Parameters, "grey_deviation", 1e-3)
    monkeypatch.setattr(Parameters, "field_deviation", 1e-3)
    assert whole < 0.7 * case.error()


def test_the_field_outside_the_brain_follows_what_a_slab_misses(plain, monkeypatch):
    slab = HEAD.guide * (Y < 20)
    whole = plain.error(slab, pet_only=False)
    monkeypatch.setattr(Parameters, "outside_deviation", 0.01)
    assert whole < 0.8 * plain.error(slab, pet_only=False)


def test_the_pet_only_component_keeps_a_lesion_and_lists_it_alone(lesion):
    case, inside = lesion
    result = case.run()
    assert result.image[inside].mean() == pytest.approx(6, rel=0.15)
    assert case.run(pet_only=False).image[inside].mean() < 4
    (finding,) = locate_findings(result.image, result.pet_only, result.significance, 2.0)
    assert inside[tuple(round(mm / 2) for mm in finding.position[:2])]


def test_the_edge_prior_holds_the_noise_down(plain, error, monkeypatch):
    monkeypatch.setattr(Parameters, "edge_weight", 0.1)
    assert error < 0.5 * plain.error()


def test_a_healthy_scan_lists_nothing(plain):
    result = plain.run()
    assert not locate_findings(result.image, result.pet_only, result.significance, 2.0)


def test_a_coils_shading_is_taken_off(plain, error, monkeypatch):
    shaded = HEAD.guide * np.exp(X / 400 + (Y / 250) ** 2)
    assert plain.error(shaded) < 1.2 * error
    monkeypatch.setattr(Parameters, "shading_degree", 0)
    assert plain.error(shaded) > 2 * error


def test_a_noisy_guide_is_denoised(plain, monkeypatch):
    noisy = HEAD.guide + np.random.default_rng(0).normal(0, HEAD.guide.max() / 12, FINE.shape) * BRAIN
    whole = plain.error(noisy)
    monkeypatch.setattr(Parameters, "denoising", 1e-3)
    assert whole < 0.9 * plain.error(noisy)


def contrast(fluid, grey, white, outside):
    return np.where(BRAIN, fluid + (grey - fluid) * HEAD.grey + (white - fluid) * HEAD.white, outside)


@pytest.mark.parametrize(
    "guide",
    [
        pytest.param(HEAD.guide * BRAIN, id="stripped"),
        pytest.param(contrast(1.0, 0.5, 0.35, 0.4 * HEAD.guide / HEAD.guide.max()), id="T2"),
        pytest.param(contrast(0.1, 1.0, 0.75, HEAD.guide / HEAD.guide.max()), id="FLAIR"),
        pytest.param(contrast(0.1, 0.5, 0.8, np.random.default_rng(0).random(FINE.shape)), id="MP2RAGE"),
        pytest.param(
            contrast(5, 40, 28, np.where(ndimage.binary_dilation(BRAIN, iterations=7), 1200, -1000)), id="CT"
        ),
    ],
)
def test_any_contrast_guides(plain, guide):
    unguided = plain.error(None, settings=Settings(method="osem", subsets=10, iterations=7, post_filter=3))
    assert plain.error(guide) < 0.5 * unguided


def test_a_second_guide_draws_what_the_first_lacks():
    band = np.abs(Y - 30) < 2
    case = Case(replace(HEAD, healthy=HEAD.healthy * (1 + 0.5 * band)))
    both, first = (case.run(guide).image for guide in ([HEAD.guide, 1 + band * BRAIN], HEAD.guide))
    inside = halved(band * BRAIN) > 0.9
    assert both[inside].mean() == pytest.approx(case.truth[inside].mean(), rel=0.05)
    assert first[inside].mean() < 0.9 * case.truth[inside].mean()
    assert mse(both, case.truth) < mse(first, case.truth)


class TestLabels:
    PARCELS = GREY * (1 + ((np.arctan2(X, Y) + np.pi) * 4).astype(int))

    def test_they_give_each_region_its_own_level(self):
        levels = np.exp(np.random.default_rng(0).normal(0, 0.4, self.PARCELS.max() + 1))
        case = Case(replace(HEAD, healthy=HEAD.healthy * np.where(GREY, levels[self.PARCELS], 1)))
        assert case.error(labels=self.PARCELS) < 0.8 * case.error()

    def test_wrong_ones_do_little_harm(self, plain, error):
        assert plain.error(labels=(X // 20 + 10 * (Y // 20) + 100).astype(int)) < 1.25 * error

    def test_a_lesion_across_their_border_survives(self, lesion):
        case, inside = lesion
        sides = 1 + (np.indices(FINE.shape)[0] > 2 * np.argwhere(inside)[:, 0].mean())
        assert case.run(labels=sides * BRAIN).image[inside].mean() == pytest.approx(6, rel=0.15)


def test_the_regional_means_have_settled(plain):
    usual, long = (plain.run(iterations=passes).image for passes in (None, 30))
    for region in (halved(HEAD.grey) > 0.5, halved(HEAD.white) > 0.5):
        assert usual[region].mean() == pytest.approx(long[region].mean(), rel=0.02)
