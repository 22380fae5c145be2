"""Real series, against the values that dcm2niix and pydicom gave."""

import json
import shutil

import nibabel
import numpy as np
import pytest

from images.made import centroid, dciodvfy_errors, dcm2niix
from mkrem_adapters.formats.images import read_image, write_image
from mkrem_plugin.errors import InputError

COMPRESSED = [f"compressed_{name}" for name in ("j2k", "jpeg", "jpegls", "rle")]
SETS = {
    "dicom-sts002-pet-t1-ct": ["pet", "t1", "ct"],
    "dicom-nema-pet": ["pet"],
    "dicom-ct-head-phantom": ["ct"],
    "dicom-suv-dro": [f"DRO_{case}" for case in ("0_0", "1_0", "2_0", "2_4", "2_5", "3_4")],
    "dicom-mr-geometry": ["ge", "philips", "philips_enhanced", "siemens", "siemens_multiframe", *COMPRESSED],
}
SERIES = [(folder, name) for folder, names in SETS.items() for name in names]


def assert_as_expected(image, expected):
    image = nibabel.as_closest_canonical(image)
    values = image.get_fdata()
    assert list(values.shape) == expected["shape_ras"]
    assert values.sum() == pytest.approx(expected["sum"], rel=1e-4)
    np.testing.assert_allclose(centroid(values, image.affine), expected["centroid_ras_mm"], atol=0.05)
    np.testing.assert_allclose(image.affine, expected["affine_ras"], atol=0.01)


@pytest.mark.parametrize(("folder", "name"), SERIES)
def test_a_series_converts_to_the_expected_nifti(data, tmp_path, folder, name):
    write_image(read_image(data(folder) / name), tmp_path / "image.nii")
    expected = json.loads(data(f"{folder}/expected.json").read_text())[name]
    assert_as_expected(nibabel.load(tmp_path / "image.nii"), expected)


@pytest.mark.slow
@pytest.mark.parametrize(("folder", "name"), [pair for pair in SERIES if pair[1] not in COMPRESSED])
def test_a_series_written_again_is_valid_and_the_same_to_dcm2niix(data, tmp_path, folder, name):
    write_image(read_image(data(folder) / name), tmp_path / "series")
    errors = dciodvfy_errors(tmp_path / "series")
    assert errors <= dciodvfy_errors(data(folder) / name)
    assert all("Study" in error or "invalid data values" in error for error in errors)  # its identifiers
    expected = json.loads(data(f"{folder}/expected.json").read_text())[name]
    assert_as_expected(dcm2niix(tmp_path / "series"), expected)


def test_units_times_and_frame_of_reference_are_kept(data):
    study = data("dicom-sts002-pet-t1-ct")
    pet, ct = read_image(study, series="PT"), read_image(study / "ct")
    assert (pet.units, pet.decay_correction, pet.frames[0].duration) == ("g/ml", "ADMIN", 240)
    assert ct.units == "HU"
    assert pet.frame_of_reference == ct.frame_of_reference == ct.dicom_header.FrameOfReferenceUID
    assert read_image(data("dicom-nema-pet/pet")).units is None


@pytest.mark.parametrize("name", [*COMPRESSED, "ge", "philips_enhanced"])
def test_a_file_cut_short_is_refused_by_name(data, tmp_path, name):
    folder = shutil.copytree(data("dicom-mr-geometry") / name, tmp_path / name, copy_function=shutil.copyfile)
    last = max(folder.iterdir())
    last.write_bytes(last.read_bytes()[: -last.stat().st_size // 3])
    with pytest.raises(InputError, match=last.name):
        read_image(folder)
