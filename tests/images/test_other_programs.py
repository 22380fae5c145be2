"""Images in the formats that mkrem only reads, and headers whose facts need a second look."""

import json
import zipfile
from pathlib import Path

import nibabel
import nrrd
import numpy as np
import pytest
from nibabel import ecat

from images.made import affine, item, save, stack
from mkrem_adapters import read_image
from mkrem_adapters.formats.suv import suv_factors
from mkrem_adapters.refusals import strict_checks
from mkrem_plugin import InputError

VALUES = np.arange(60, dtype=np.float32).reshape(3, 4, 5)
OBLIQUE = affine((-2, 3, 4), degrees=(10, 20, 30))
SCAN = {
    "Units": "Bq/mL",
    "TracerRadionuclide": "F18",
    "InjectedRadioactivity": 370,
    "InjectedRadioactivityUnits": "MBq",
    "BodyWeight": 74,
    "InjectionStart": 0,
    "ScanStart": 3000,
    "FrameTimesStart": [3000],
    "FrameDuration": [600],
    "ImageDecayCorrected": True,
    "ImageDecayCorrectionTime": 0,
}


@pytest.fixture(autouse=True)
def as_a_command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with strict_checks(True):
        yield


@pytest.mark.parametrize("name", ["a.mgz", "a.mgh"])
@pytest.mark.parametrize("stored", ["u1", "i2", "i4", "f4"])
def test_freesurfers_images(name, stored):
    nibabel.MGHImage(np.stack([VALUES, 2 * VALUES], -1).astype(stored), OBLIQUE).to_filename(name)
    volume = read_image(name)
    np.testing.assert_array_equal(volume.data, [VALUES, 2 * VALUES])
    np.testing.assert_allclose(volume.affine, OBLIQUE, atol=1e-4)


def test_analyze_is_placed_by_spms_matrix_and_refused_without_it():
    image = nibabel.Spm2AnalyzeImage(VALUES / 7, OBLIQUE)
    image.set_data_dtype("i2")
    image.to_filename("a.img")
    volume = read_image("a.hdr")
    np.testing.assert_allclose(volume.data, VALUES / 7, atol=1e-3)
    np.testing.assert_allclose(volume.affine, OBLIQUE, atol=1e-4)
    Path("a.mat").unlink()
    with pytest.raises(InputError, match="Left and right"):
        read_image("a.hdr")


def test_nrrd_in_lps():
    lps = np.diag([-1, -1, 1]) @ OBLIQUE[:3]
    nrrd.write(
        "a.nrrd", VALUES, {"space": "LPS", "space directions": lps[:, :3].T, "space origin": lps[:, 3]}
    )
    volume = read_image("a.nrrd")
    np.testing.assert_array_equal(volume.data, VALUES)
    np.testing.assert_allclose(volume.affine, OBLIQUE, atol=1e-4)


def ecat_image(scale=1.0, **facts):
    main, sub = (np.zeros((), kind.newbyteorder(">")) for kind in (ecat.hdr_dtype, ecat.subhdr_dtype))
    usual = {
        "magic_number": b"MATRIX72v",
        "file_type": 7,
        "patient_orientation": 3,
        "ecat_calibration_factor": 2e7,
    }
    for key, each in (usual | facts).items():
        main[key] = each
    sub["data_type"], sub["scale_factor"] = 6, scale
    for axis in "xyz":
        sub[f"{axis}_dimension"], sub[f"{axis}_pixel_size"] = 2, 0.2
    parts = (main, np.array([30, 2, 0, 1, 0x01010001, 3, 4, 1], ">i4"), sub, np.arange(-6, 2).astype(">i2"))
    Path("pet.v").write_bytes(b"".join(part.tobytes().ljust(512, b"\0") for part in parts))
    return read_image("pet.v")


@pytest.mark.parametrize(
    ("scale", "facts", "value", "units"),
    [
        (100, {"calibration_unitS": 0}, 2e9, "Bq/ml"),
        (100, {"calibration_unitS": 1}, 100, "Bq/ml"),
        (100, {"calibration_unitS": 2}, 100, "Bq/ml"),
        (1e-4, {"calibration_unitS": 1}, 2000, "Bq/ml"),
        (5, {"calibration_unitS": 1, "ecat_calibration_factor": 1, "data_units": b"cps"}, 5, "counts/s"),
        (0.096, {"acquisition_type": 2, "data_units": b"1/cm"}, 0.096, "1/cm"),
    ],
)
def test_an_ecat_image_is_calibrated_once(scale, facts, value, units):
    image = ecat_image(scale, **facts)
    assert (image.data.max(), image.data.min()) == pytest.approx((value, -6 * value))
    assert image.units == units


def test_an_ecat_image_of_a_patient_who_lies_feet_first_is_refused():
    with pytest.raises(InputError, match="orientation"):
        ecat_image(patient_orientation=2)


def suv(**changed):
    """Of 5 kBq/ml in 8 litres, which is 1 for the facts of `SCAN`."""
    nibabel.Nifti1Image(np.full((10, 10, 10), 5000, "f4"), np.diag([20, 20, 20, 1])).to_filename("pet.nii")
    Path("pet.json").write_text(json.dumps(SCAN | changed))
    return 5000 * suv_factors(read_image("pet.nii")).item()


@pytest.mark.parametrize(
    "changed",
    [
        {"InjectedRadioactivity": 10, "InjectedRadioactivityUnits": "mCi"},
        {"InjectedRadioactivityUnits": None},
        {"BodyWeight": 163.142, "BodyWeightUnits": "pounds"},
        {"BodyWeight": 74_000},
        {"FrameDuration": [600_000]},
    ],
)
def test_facts_in_other_units_give_the_same_suv(changed):
    assert suv(**changed) == pytest.approx(1, rel=1e-4)


@pytest.mark.parametrize(
    ("changed", "cause"),
    [
        ({"InjectedRadioactivity": 10, "InjectedRadioactivityUnits": None}, "the injected dose"),
        ({"InjectedRadioactivity": 10}, "holds 40 MBq"),
        ({"Units": "kBq/mL"}, "holds 4e.04 MBq"),
        ({"InjectedRadioactivityUnits": "Bq"}, "can be injected"),
        ({"BodyWeight": 740}, "weight in kg"),
        ({"FrameTimesStart": [0]}, "before ScanStart"),
        ({"FrameDuration": [600_000], "ImageDecayCorrected": False}, "durations in seconds"),
    ],
)
def test_facts_that_cannot_be_true_give_no_suv(changed, cause):
    with pytest.raises(InputError, match=cause):
        suv(**changed)


@pytest.mark.parametrize(("stated", "dose"), [(3.7e8, 3.7e8), (370, 3.7e8), (10, None)])
def test_a_dicom_dose_that_may_be_in_millicuries_is_not_used(tmp_path, stated, dose):
    slices = stack(RadiopharmaceuticalInformationSequence=[item(RadionuclideTotalDose=stated)])
    assert read_image(save(tmp_path / "pet", slices)).tracer.dose == dose


def test_dicom_in_a_zip_archive(tmp_path):
    folder = save(tmp_path / "pet", stack())
    with zipfile.ZipFile("pet.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for file in folder.iterdir():
            archive.write(file, f"study/{file.name}")
            archive.writestr(f"__MACOSX/._{file.name}", file.read_bytes()[:400])
    np.testing.assert_array_equal(read_image("pet.zip").data, read_image(folder).data)
