import logging
import re

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

from mkrem_adapters import read_image, resample
from mkrem_adapters.alignment.resample import coverage
from mkrem_plugin import ImageGrid, InputError, enhance
from mkrem_plugin.evaluation import brain_phantom, mse
from mkrem_plugin.guides import read_guides
from mkrem_plugin.method.enhancement import ResolutionAndNoise

SIZE = 3.0
PHANTOM = brain_phantom(ImageGrid((72, 72), SIZE))
TRUTH, GUIDE = PHANTOM.activity, PHANTOM.guide


def blurred(image, fwhm):
    return ndimage.gaussian_filter(image, fwhm / SIZE / 2.355)


def scanned(fwhm=7.0, counts=5.0, smoothing=0.0):
    noisy = np.random.default_rng(0).poisson(counts * blurred(TRUTH, fwhm)) / counts
    return blurred(noisy, smoothing).astype(np.float32)


@pytest.fixture(scope="module")
def enhanced():
    return enhance(scanned(), GUIDE, voxel_size=SIZE).image


@pytest.mark.parametrize(("counts", "smoothing"), [(1, 0), (3, 6), (300, 0)])
def test_noisy_filtered_and_clean_images_all_beat_the_best_filter(counts, smoothing):
    image = scanned(6.0, counts, smoothing)
    result = enhance(image, GUIDE, voxel_size=SIZE).image
    assert mse(result, TRUTH) < 0.6 * min(mse(blurred(image, fwhm), TRUTH) for fwhm in (0, 3, 5, 7, 9))
    assert result.sum() == pytest.approx(image.sum(), rel=1e-4)


@pytest.mark.parametrize(("fwhm", "counts"), [(5, 3), (9, 30)])
def test_blur_and_noise_are_estimated(fwhm, counts, caplog):
    with caplog.at_level(logging.INFO):
        enhance(scanned(fwhm, counts), GUIDE, voxel_size=SIZE, iterations=1, pet_only=False)
    assert 0.85 * fwhm < float(re.search(r"Resolution: (\S+) mm", caplog.text)[1]) < 1.15 * fwhm
    assert 0.1 * counts < float(re.search(r"had (\S+) counts", caplog.text)[1]) < 1.5 * counts


def test_a_smooth_tracer_is_not_taken_for_a_blurred_image():
    """The noise is too fine for so wide a blur. Undoing one would draw edges that the tracer lacks."""
    smooth = blurred(TRUTH, 12)
    image = blurred(np.random.default_rng(0).poisson(20 * smooth) / 20, 5)
    result = enhance(image, GUIDE, voxel_size=SIZE)
    assert "is assumed" in result.warnings[0]
    assert mse(result.image, smooth) < 1.5 * mse(image, smooth)


@pytest.mark.parametrize("scale", [1e-12, 1e9])
def test_units_are_kept(enhanced, scale):
    assert mse(enhance(scale * scanned(), GUIDE, voxel_size=SIZE).image / scale, enhanced) < 1e-5


def test_negative_voxels_add_no_activity():
    image = blurred(TRUTH, 7) + np.random.default_rng(0).normal(0, 0.2 * TRUTH.max(), TRUTH.shape)
    result = enhance(image, GUIDE, voxel_size=SIZE, fwhm=7).image
    assert result.min() >= 0
    assert result.sum() == pytest.approx(image.sum(), rel=1e-4)
    assert result[TRUTH > 0].sum() == pytest.approx(TRUTH.sum(), rel=0.08)
    assert mse(result, TRUTH) < 0.6 * mse(blurred(image, 6), TRUTH)


def test_a_mask_stays_zero_and_leaves_no_dark_border(enhanced):
    image = scanned()
    image[40:] = 0
    result = enhance(image, GUIDE, voxel_size=SIZE).image
    assert not result[40:].any()
    assert result[38:40].sum() == pytest.approx(enhanced[38:40].sum(), rel=0.1)


def test_what_the_guide_does_not_cover_is_left_alone():
    image, covered = scanned(), np.indices(TRUTH.shape)[0] < 40
    image.flags.writeable = False
    result = enhance(image, GUIDE * covered, voxel_size=SIZE, covered=covered)
    assert_array_equal(result.image[40:], image[40:])
    assert result.image.sum() == pytest.approx(image.sum(), rel=1e-4)
    assert mse(result.image[34:40], TRUTH[34:40]) < 0.6 * mse(image[34:40], TRUTH[34:40])
    assert any("outside the guide" in warning for warning in result.warnings)


def test_flat_and_empty_images_and_a_constant_guide():
    flat = np.full((12, 12, 3), 5.0)
    assert_allclose(enhance(flat, flat, voxel_size=SIZE).image, flat, rtol=0.02)
    assert not enhance(0 * flat, flat, voxel_size=SIZE).image.any()
    result = enhance(scanned(), np.ones(TRUTH.shape), voxel_size=SIZE)
    assert np.isfinite(result.image).all()
    assert any("is assumed" in warning for warning in result.warnings)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"image": np.full(TRUTH.shape, np.nan)}, "NaN"),
        ({"image": -TRUTH}, "no positive total"),
        ({"image": np.ones((2, 3, 4, 5))}, "have time frames"),
        ({"guide": np.eye(5)}, "Resample"),
        ({"guide": None}, "guide"),
        ({"fwhm": -1}, "FWHM"),
        ({"voxel_size": 0}, "voxel"),
        ({"covered": np.zeros(TRUTH.shape)}, "covered"),
    ],
)
def test_bad_input_is_refused(changes, message):
    with pytest.raises(InputError, match=message):
        enhance(**{"image": TRUTH, "guide": GUIDE, "voxel_size": SIZE} | changes)


def enhanced_file(image_path, guide_path):
    pet, t1 = read_image(image_path), read_image(guide_path)
    guide, covered = (each(t1, pet.shape, pet.affine) for each in (resample, coverage))
    return pet, enhance(pet.data, guide, voxel_size=pet.voxel_size, covered=covered).image


def test_a_tumours_hot_rim_and_cold_core_survive_a_t1_that_lacks_them(data):
    pet, result = enhanced_file(*(data(f"dicom-sts002-pet-t1-ct/{name}") for name in ("pet", "t1")))
    rim, core = pet.data > 0.5 * pet.data.max(), np.s_[15:18, 12:15, 21:27]
    shift = np.linalg.norm(np.subtract(*map(ndimage.center_of_mass, (result, pet.data))) * pet.voxel_size)
    ratios = [result[each].mean() / pet.data[each].mean() for each in (rim, core)]
    print(f"\nrim x {ratios[0]:.2f}, core x {ratios[1]:.2f}, centroid moved {shift:.2f} mm")
    assert pet.data[core].mean() < 0.15 * pet.data[rim].mean()
    assert 0.95 < ratios[0] < 1.4
    assert ratios[1] < 1.2
    assert shift < 1.5
    assert result.sum() == pytest.approx(pet.data.sum(), rel=1e-4)


@pytest.mark.slow
def test_stirs_osem_image(data):
    _, result = enhanced_file(data("stir-brain/osem.hv"), data("stir-brain/t1.nii.gz"))
    truth, lesion = (read_image(data(f"stir-brain/{name}.hv")).data for name in ("truth", "lesion"))
    recovery = result[lesion > 0].mean() / truth[lesion > 0].mean()
    print(f"\nMSE {mse(result, truth):.4f}, lesion recovery {recovery:.2f}")
    assert mse(result, truth) < 0.45 * 0.1011  # STIR's OSEM with its best filter
    assert 0.7 < recovery < 1.4


def test_noisy_end_planes_that_the_guide_lacks_are_trusted_less():
    head, random = brain_phantom(ImageGrid((40, 44, 30), 5.0)), np.random.default_rng(0)
    neck = np.pad(
        np.full((24, 24, 8), np.median(head.activity[head.activity > 0])), [(8, 8), (10, 10), (0, 0)]
    )
    activity, guide = (np.dstack(each) for each in ((neck, head.activity), (0 * neck, head.guide)))
    counts = np.where(np.arange(38) < 2, 0.5, 20) / activity.max()
    image, valid = np.float32(random.poisson(counts * activity) / counts), np.ones(guide.shape, bool)
    weights = ResolutionAndNoise(image, read_guides(guide), (5.0,) * 3, valid).plane_weights
    assert weights[:2].max() < 0.2
    assert weights[12:30].min() == 1
