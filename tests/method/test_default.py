"""What the default promises: findings in their own shape, guidance that the counts bear out, and fine alignment."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from mkrem_plugin import GaussianBlur, ImageGrid, Settings, SinogramProjector, enhance, reconstruct
from mkrem_plugin.evaluation import brain_phantom, mse, patient_from, simulate
from mkrem_plugin.geometry import RigidMove
from mkrem_plugin.method import problem
from mkrem_plugin.method.problem import Output
from mkrem_plugin.method.static import prepare

GRID = ImageGrid((80, 88), 2.5)


def run(scan, guide=None, **options):
    guide = scan.phantom.guide if guide is None else guide
    return reconstruct(scan.projector, scan.prompts, guide, **scan.terms, **options)


@pytest.fixture(scope="module")
def patient():
    return patient_from(brain_phantom(GRID, seed=3), seed=3)


@pytest.fixture(scope="module")
def scans(patient):
    """The control's and the patient's. They have the same noise, so that their difference shows the findings."""
    control, diseased = (simulate(each, counts=1e6, fwhm=4) for each in (patient.control, patient.diseased()))
    deviations = (control.prompts - control.expected) / np.sqrt(control.expected)
    prompts = np.maximum(diseased.expected + deviations * np.sqrt(diseased.expected), 0)
    return control, replace(diseased, prompts=prompts)


def test_each_finding_shows_as_in_osem_and_in_its_shape(patient, scans):
    osem = Settings(method="osem", subsets=10, iterations=7, post_filter=3)
    ours, theirs = ([run(scan, settings=settings).image for scan in scans] for settings in (None, osem))
    for name in patient.findings:
        kept, shape = (
            [score(diseased - control, name) for control, diseased in (ours, theirs)]
            for score in (patient.kept, patient.shape_error)
        )
        assert kept[1] - 0.1 < kept[0] < 1.15, name
        assert shape[0] < 1.25 * shape[1], name
    assert mse(ours[1], scans[1].truth) < 0.5 * mse(theirs[1], scans[1].truth)
    assert patient.false_finding(ours[0]) < 1.15 * patient.false_finding(theirs[0])


def test_a_bar_stays_a_bar():
    phantom = brain_phantom(GRID, lesion=False)
    x, y = np.meshgrid(
        *(GRID.centres(axis) - phantom.deepest(phantom.white)[axis] for axis in (0, 1)), indexing="ij"
    )
    bar = (np.abs(x) < 4) & (np.abs(y) < 16)
    image = run(
        simulate(replace(phantom, lesion_share=bar.astype(np.float32), lesion_uptake=9), counts=4e5)
    ).image
    seen = image - phantom.healthy > (9 - phantom.healthy) / 2
    assert (seen & bar).sum() > 0.7 * (seen | bar).sum()


def test_enhance_keeps_what_its_input_shows(patient):
    blur = GaussianBlur(GRID.shape, GRID.voxel_size, 6)
    noise = GaussianBlur(GRID.shape, GRID.voxel_size, 4)(np.random.default_rng(0).normal(size=GRID.shape))
    given = [blur(each.activity) for each in (patient.control, patient.diseased())]
    given = [image + 0.2 * noise * np.sqrt(image) for image in given]
    control, diseased = (
        enhance(image, patient.control.guide, voxel_size=2.5, fwhm=6).image for image in given
    )
    for name in patient.findings:
        assert (
            0.9 * patient.kept(given[1] - given[0], name) < patient.kept(diseased - control, name) < 1.15
        ), name
    assert mse(control, patient.control.activity) < 0.5 * mse(given[0], patient.control.activity)


def test_a_tracer_without_edges_gets_less_guidance_and_a_warning(patient, scans):
    smooth = replace(patient.control, healthy=GaussianBlur(GRID.shape, 2.5, 14)(patient.control.healthy))
    scan = simulate(smooth, counts=2e6)
    result, good = run(scan), run(scans[0])
    assert result.guidance < 0.5
    assert "follows the guide too little" in result.warnings[0]
    assert mse(result.image, scan.truth) < 0.6 * mse(run(scan, method="kem").image, scan.truth)
    assert (good.guidance, good.warnings) == (1, [])


class TestAlignment:
    def test_a_guide_in_its_place_is_left_there(self, scans):
        assert run(scans[0]).guide_moves == [None]

    def test_a_shift_is_found_to_a_fraction_of_a_voxel(self, scans):
        scan = scans[0]
        guide = np.maximum(ndimage.shift(scan.phantom.guide, (0.8, -0.6), order=5), 0)
        result = run(scan, guide)
        centre = np.array([100.0, 110.0, 0.0, 1.0])
        assert (result.guide_moves[0].matrix @ centre - centre)[:2] == pytest.approx([-2.0, 1.5], abs=0.5)
        unmoved = run(scan, guide, settings=Settings(align=False))
        assert unmoved.guide_moves == [None]
        assert mse(result.image, scan.truth) < 0.6 * mse(unmoved.image, scan.truth)

    def test_few_counts_neither_move_nor_bend_a_guide_in_its_place(self, caplog):
        caplog.set_level("INFO")
        head = brain_phantom(GRID, seed=3)
        scans = [simulate(head, counts=30_000, seed=seed) for seed in range(8)]
        assert all(run(scan, iterations=0).guide_moves == [None] for scan in scans)
        assert "distorted" not in caplog.text

    def test_a_distorted_guide_is_straightened(self, patient):
        scan, (x, y) = simulate(patient.control, counts=4e6, fwhm=4), np.indices(GRID.shape)
        bent = ndimage.map_coordinates(scan.phantom.guide, [x + 0.6 * np.sin(y / 9), y + 0.6 * np.sin(x / 9)])
        straightened, left = (
            run(scan, bent, settings=Settings(align=align)).image for align in (True, False)
        )
        assert mse(straightened, scan.truth) < 0.7 * mse(left, scan.truth)

    def test_another_method_gets_the_same_move_if_it_asks(self, scans):
        guide = np.roll(scans[0].phantom.guide, 1, axis=0)
        moved, left = (
            run(scans[0], guide, settings=Settings(method="kem", align=align)) for align in (True, None)
        )
        assert moved.guide_moves[0].translation == pytest.approx((-2.5, 0, 0), abs=0.4)
        assert mse(moved.image, scans[0].truth) < 0.7 * mse(left.image, scans[0].truth)


def test_a_move_on_the_working_grid_is_told_from_the_first_fine_voxel():
    move = Output((8, 8), (1.0, 1.0), (2, 2)).move(RigidMove((0, 0, 90)))
    assert move(np.array([[0.5, 0.5, 0.0]]))[0] == pytest.approx([0.5, 0.5, 0])


def test_a_ball_that_is_sharper_than_the_projector_keeps_its_total():
    grid = ImageGrid((24, 24), 4.0)
    ball = 1.0 * (np.hypot(grid.centres(0)[:, None], grid.centres(1)) < 16)
    layout = simulate(brain_phantom(ImageGrid((48, 48), 4.0))).projector.layout
    prompts = np.random.default_rng(0).poisson(20 * SinogramProjector(layout, grid)(ball))
    image = reconstruct(SinogramProjector(layout, grid, fwhm=6), prompts, ball).image
    assert image.sum() == pytest.approx(20 * ball.sum(), rel=0.01)


def test_voxels_finer_than_the_lines_get_their_detail_from_the_guide(caplog):
    caplog.set_level("INFO")
    fine = brain_phantom(ImageGrid((200, 220), 1.0), lesion=False)
    layout = simulate(brain_phantom(ImageGrid((100, 110), 2.0))).projector.layout
    scan = simulate(fine, counts=1e6, layout=layout, fwhm=4)
    result = run(scan)
    assert "voxels of 2 x 2 mm" in caplog.text
    assert result.image.sum() == pytest.approx(fine.activity.sum(), rel=0.01)
    assert ndimage.center_of_mass(result.image) == pytest.approx(
        ndimage.center_of_mass(fine.activity), abs=0.15
    )
    coarse = SinogramProjector(layout, ImageGrid((100, 110), 2.0), fwhm=4)
    blocks = reconstruct(
        coarse, scan.prompts, fine.guide.reshape(100, 2, 110, 2).mean((1, 3)), **scan.terms
    ).image
    assert mse(result.image, fine.activity) < 0.8 * mse(np.kron(blocks, np.ones((2, 2))), fine.activity)


@pytest.mark.parametrize("share", [0, 1e-5, 0.005, 0.02])
def test_a_scan_with_little_or_no_background_keeps_its_scale(share):
    scan = simulate(brain_phantom(GRID), counts=4e5, background_share=share)
    result = run(scan)
    assert result.image.sum() == pytest.approx(scan.truth.sum(), rel=0.01)
    assert mse(result.image, scan.truth) < 0.03
    assert not result.warnings


def test_many_counts_without_background_do_not_make_the_fields_run_away():
    scan = simulate(brain_phantom(GRID), counts=5e7, background_share=0)
    assert mse(run(scan).image, scan.truth) < 0.015


def test_coarse_voxels_do_not_turn_noise_into_hot_points():
    scan = simulate(brain_phantom(ImageGrid((44, 52, 16), 4.0)), counts=1e7)
    assert (run(scan).image - scan.truth).max() < 2.2  # grey matter has 4


def test_a_quick_outline_on_large_voxels_finds_the_same_body(monkeypatch):
    """The guide shows only half of the head, so the counts must show the rest."""
    scan = simulate(brain_phantom(ImageGrid((111, 120), 2.0)), counts=6e6)
    guide = scan.phantom.guide * (np.arange(120) < 60)
    quick = prepare(scan.projector, scan.prompts, guide, **scan.terms).problem
    assert problem._thinning(quick.likelihood.scan) > 1
    monkeypatch.setattr(problem, "_thinning", lambda _: 1)
    whole = prepare(scan.projector, scan.prompts, guide, **scan.terms).problem
    ours, theirs = (each.likelihood.embed(each.body) for each in (quick, whole))
    assert ours[scan.truth > 0.1 * scan.truth.max()].all()
    assert np.count_nonzero(ours != theirs) < 0.03 * np.count_nonzero(theirs)


def test_the_image_does_not_depend_on_the_threads(on_each_thread_count):
    scan = simulate(brain_phantom(ImageGrid((28, 30, 12), 7.0)), counts=3e5)
    np.testing.assert_array_equal(*on_each_thread_count(lambda: run(scan, iterations=2).image))


def test_the_fit_starts_with_a_labelled_region_and_a_hot_spot_in_place():
    phantom = brain_phantom(GRID).with_lesion(diameter=24, uptake=12)
    labels = (phantom.grey > 0.5) * (1 + (np.arange(88) < 44))
    scan = simulate(replace(phantom, healthy=phantom.healthy * np.where(labels == 2, 2, 1)), counts=1e6)
    start = prepare(scan.projector, scan.prompts, phantom.guide, labels=labels, **scan.terms).activity()
    for where in (labels == 1, labels == 2):
        assert start[where].mean() == pytest.approx(scan.truth[where].mean(), rel=0.15)
    assert (
        start[phantom.lesion].mean() > 0.6 * scan.truth[phantom.lesion].mean()
    )  # it is blurred by half its width
