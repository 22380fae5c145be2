import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mkrem_plugin import (
    GaussianBlur,
    ImageGrid,
    InputError,
    RigidMove,
    Settings,
    enhance,
    reconstruct,
    reconstruct_frames,
)
from mkrem_plugin.guides import Anatomy
from mkrem_plugin.images import box_mean
from mkrem_plugin.method import static


def static_run(scan, guide, method=None, **options):
    return reconstruct(
        scan.projector, scan.prompts, guide, **scan.terms, method=method, iterations=2, **options
    )


def dynamic_run(scan, guide, method=None, **options):
    options |= scan.terms | {"method": method, "iterations": 2}
    return reconstruct_frames(scan.projector, [scan.prompts] * 2, guide, durations=[1, 1], **options)


def enhanced(scan, guide, method=None, **options):
    image = GaussianBlur(scan.truth.shape, 4.0, fwhm=8)(scan.truth)
    return enhance(
        image, guide, voxel_size=4, fwhm=8, iterations=2, settings=Settings(method=method), **options
    )


every_call = pytest.mark.parametrize("call", [static_run, dynamic_run, enhanced])


def finer(guide):
    """Twice and three times as fine, with detail that leaves each voxel's mean as it is."""
    return np.kron(guide, [[0.5, 1, 1.25], [1.5, 1, 0.75]])


def test_a_box_mean_is_the_mean_of_each_box():
    image = np.random.default_rng(0).random((4, 9, 2))
    means = box_mean(image, (2, 3, 2))
    for i, j, k in np.ndindex(2, 3, 2):
        assert means[i, j, k] == pytest.approx(image[2 * i : 2 * i + 2, 3 * j : 3 * j + 3, k].mean())


@every_call
def test_a_method_on_the_image_grid_takes_the_box_mean(scan, call):
    guide = np.round(100 * scan.phantom.guide / scan.phantom.guide.max())
    assert_allclose(
        call(scan, finer(guide), "kem").image, call(scan, guide, "kem").image, rtol=1e-4, atol=1e-6
    )


@every_call
def test_the_default_is_given_the_fine_guide_and_its_labels(scan, call, monkeypatch):
    seen, solve = [], static.new_fit
    monkeypatch.setattr(
        static, "new_fit", lambda problem, *rest: seen.append(problem) or solve(problem, *rest)
    )
    guide = finer(scan.phantom.guide)
    level = guide.max() / 2
    call(scan, [guide, 2 * guide], labels=7.0 * (guide > level))
    assert seen
    for problem in seen:
        first, second = problem.anatomy.images
        assert_allclose(first[first > level], guide[guide > level])  # `enhance` crops the air
        assert_array_equal(second, 2 * first)
        assert_array_equal(problem.anatomy.labels, 7 * (first > level))
        assert problem.anatomy.labels.dtype.kind == "i"


@every_call
@pytest.mark.parametrize("shape", [(84, 112), (28, 56), (112, 112, 1)])
def test_any_other_shape_is_refused(scan, call, shape):
    with pytest.raises(InputError, match=r"the guide has shape .* \(56, 56\).* whole factor"):
        call(scan, np.ones(shape))


@every_call
def test_guides_of_two_shapes_are_refused(scan, call):
    with pytest.raises(InputError, match="one grid"):
        call(scan, [scan.phantom.guide, finer(scan.phantom.guide)])


@every_call
@pytest.mark.parametrize(
    ("labels", "method", "message"),
    [
        (np.ones((56, 56), int), None, r"the guide has \(112, 168\)"),
        (np.full((112, 168), 0.5), None, "hold 0.5"),
        (np.full((112, 168), np.nan), None, "hold nan"),
        (np.full((112, 168), -1), None, "hold -1"),
        (np.full((112, 168), "cortex"), None, "whole numbers"),
        (np.ones((112, 168), int), "paper", "paper cannot use labels"),
    ],
)
def test_bad_labels_are_refused(scan, call, labels, method, message):
    with pytest.raises(InputError, match=message):
        call(scan, finer(scan.phantom.guide), method, labels=labels)


def test_labels_need_a_guide(scan):
    with pytest.raises(InputError, match="no guide"):
        dynamic_run(scan, None, labels=np.ones((56, 56), int))


def test_a_move_is_measured_from_the_images_first_voxel_and_labels_follow_the_first_guide():
    labels = np.random.default_rng(0).integers(1, 9, (12, 12, 4), np.int16)
    image = 100.0 * labels - 1000
    quarter_turn = RigidMove(rotation=(0, 0, 90), centre=(4.5, 4.5, 0))  # the middle of four voxels of 3 mm
    moved = Anatomy([image, image], labels).moved([quarter_turn, None], ImageGrid((4, 4, 4), (3, 3, 1)))
    assert_allclose(moved.images[0], np.rot90(image), atol=0.1)
    assert_array_equal(moved.labels, np.rot90(labels))
    assert_array_equal(moved.images[1], image)
