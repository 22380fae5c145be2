from dataclasses import replace

import numpy as np
import pytest
from nibabel.affines import apply_affine, from_matvec
from scipy.spatial.transform import Rotation

from images.made import affine
from mkrem_adapters.alignment.registration import (
    misalignment,
    moved,
    needs_registration,
    register,
    save_transform,
)
from mkrem_adapters.data import Volume
from mkrem_adapters.formats.images import read_image, write_image
from mkrem_adapters.refusals import strict_checks
from mkrem_plugin import ImageGrid
from mkrem_plugin.errors import InputError
from mkrem_plugin.evaluation import brain_phantom


@pytest.fixture(scope="module")
def pet(data):
    return read_image(data("stir-brain/osem.hv"))


@pytest.fixture(scope="module")
def t1(data):
    return read_image(data("stir-brain/t1.nii.gz"))


@pytest.fixture(scope="module")
def brain(data):
    truth = read_image(data("stir-brain/truth.hv"))
    return apply_affine(truth.affine, np.argwhere(truth.data > 0.9))


def move(points, shift, axis, degrees):
    """A turn about the centre of `points`, and a shift."""
    turn = Rotation.from_rotvec(degrees * np.array(axis) / np.linalg.norm(axis), degrees=True).as_matrix()
    centre = points.mean(axis=0)
    return from_matvec(turn, centre - turn @ centre + shift)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shift", "axis", "degrees"),
    [
        ((8, 0, 0), (0, 0, 1), 5),
        ((0, -8, 0), (0, 1, 0), 5),
        ((0, 0, 8), (1, 0, 0), 5),
        ((-4.6, 4.6, -4.6), (-1, 1, 1), 5),
        ((120, -90, 400), (1, 0.3, 0.2), 15),  # as from another scanner
    ],
)
def test_a_moved_guide_comes_back_within_half_a_millimetre(pet, t1, brain, shift, axis, degrees):
    error = move(brain, shift, axis, degrees)
    found = register(moved(t1, error), pet)
    assert np.linalg.norm(apply_affine(found @ error, brain) - brain, axis=1).max() < 0.5


@pytest.mark.slow
def test_an_aligned_guide_of_another_contrast_stays_near_and_the_result_repeats(data):
    pet, t1 = (read_image(data("dicom-sts002-pet-t1-ct") / name) for name in ("pet", "t1"))
    found = register(t1, pet)
    assert np.degrees(Rotation.from_matrix(found[:3, :3]).magnitude()) < 5
    np.testing.assert_array_equal(register(t1, pet), found)


def test_itk_resamples_the_guide_with_the_saved_transform(tmp_path):
    sitk = pytest.importorskip("SimpleITK")
    values = np.zeros((9, 9, 9), np.float32)
    values[5, 6, 3] = 1  # at RAS (2, 4, -2)
    write_image(Volume(values, affine((2, 2, 2), (-8, -8, -8))), tmp_path / "guide.nii")
    save_transform(affine((1, 1, 1), (2, 0, 4), (0, 0, 90)), tmp_path / "guide.tfm")  # to (-2, 2, 2)
    guide = sitk.ReadImage(tmp_path / "guide.nii")
    result = sitk.Resample(guide, sitk.ReadTransform(tmp_path / "guide.tfm"))
    assert result[3, 5, 5] == pytest.approx(1)


@pytest.mark.parametrize("axis", [(1, 0, 0), (0, 1, 0), (0, 0, 1)])
def test_a_header_that_is_turned_by_half_is_found(pet, t1, brain, axis):
    turned = move(brain, (3, 0, -5), axis, 180)
    assert needs_registration(moved(t1, turned), pet)
    assert np.allclose((register(moved(t1, turned), pet) @ turned)[:3, :3], np.eye(3), atol=0.02)


def test_a_head_is_found_above_a_chest():
    head = brain_phantom(ImageGrid((32, 38, 30), 6.0))
    body = np.pad(head.activity, ((19, 19), (3, 3), (60, 0)))
    x, y, z = np.indices(body.shape) - np.reshape([35, 22, 0], (3, 1, 1, 1))
    body += (
        0.2 * body.max() * (np.hypot(x / np.where(z < 50, 30, 9), y / np.where(z < 50, 17, 9)) < 1) * (z < 62)
    )
    pet = Volume(body, affine((6, 6, 6), (-114, -18, -360)))
    transform = register(Volume(head.guide, affine((6, 6, 6), (20, -30, -200))), pet)
    assert transform @ [116, 84, -110, 1] == pytest.approx([96, 114, 90, 1], abs=2)


def test_a_guide_that_lies_right_is_left_there_in_the_body_too(pet, t1, data):
    assert not needs_registration(t1, pet)
    pet, t1 = (read_image(data("dicom-sts002-pet-t1-ct") / name) for name in ("pet", "t1"))
    assert not needs_registration(t1, pet)


def test_a_mirrored_guide_and_one_that_fits_nowhere_are_refused(pet, t1):
    noise = replace(t1, data=np.random.default_rng(0).random(t1.shape))
    with strict_checks(True):
        with pytest.raises(InputError, match="mirrored"):
            needs_registration(moved(t1, np.diag([-1.0, 1, 1, 1])), pet)
        with pytest.raises(InputError, match="nowhere"):
            register(noise, pet)


def test_a_constant_image_cannot_be_registered():
    image = Volume(np.ones((5, 5, 5)), affine())
    with pytest.raises(InputError, match="constant"):
        register(image, image)


def test_an_aligned_guide_is_not_misaligned(pet, t1):
    assert misalignment(t1, pet) is None


def test_a_real_mismatch_of_contrast_is_not_taken_for_misalignment(data):
    pet, t1 = (read_image(data("dicom-sts002-pet-t1-ct") / name) for name in ("pet", "t1"))
    assert misalignment(t1, pet) is None


@pytest.mark.parametrize(
    ("shift", "degrees", "distance"), [((0, 0, 4), 0, 4), ((0, 0, 0), 5, 6), ((8, 0, 0), 5, 9)]
)
def test_the_distance_of_a_moved_guide_is_told(pet, t1, brain, shift, degrees, distance):
    assert misalignment(moved(t1, move(brain, shift, (0, 0, 1), degrees)), pet) == pytest.approx(
        distance, abs=1.5
    )


@pytest.mark.parametrize("kind", ["empty", "noise"])
def test_an_image_that_shows_nothing_shows_no_misalignment(pet, t1, kind):
    values = np.random.default_rng(0).random(pet.shape) * (kind == "noise")
    assert misalignment(t1, replace(pet, data=values)) is None
