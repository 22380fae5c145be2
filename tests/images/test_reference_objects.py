"""SUV of the digital reference objects of oncoray/suv_computation, which is 0.2, 1 and 4 in every one.

Six are files. The other eleven are made here from the first, by their descriptions in its list.
"""

import copy
import math

import nibabel
import numpy as np
import pydicom
import pytest

from images.made import item, save
from mkrem_adapters import read_image, write_image
from mkrem_adapters.formats.suv import in_suv

F18, GA68 = 6586.2, 4062.6
# 70 kg and 175 cm, worked by hand: James's lean mass of a man, the mean ideal weight, and Du Bois's area.
LEAN, IDEAL, AREA = 56.52, 69.405, 18_481.4
MEAN_AT = 149.605  # seconds into a frame of 300 s at which fluorine-18 has its mean activity
GE = "GE MEDICAL SYSTEMS"
LATE = {"SeriesTime": "133000"}
NIGHT = {
    "SeriesDate": "20250102",
    "AcquisitionDate": "20250102",
    "SeriesTime": "003000",
    "AcquisitionTime": "003000",
}
GALLIUM = item(CodeValue="C-131A3", CodingSchemeDesignator="SRT", CodeMeaning="^68^Gallium")

# The factor on the first object's values, its header's changes, and those of its tracer.
DESCRIBED = {
    "2_1": (LEAN / 70 / 3600, {"Units": "GML", "SUVType": "LBMJAMES128", "PatientSex": "M"}, {}),
    "2_2": (IDEAL / 70 / 3600, {"Units": "GML", "SUVType": "IBW", "PatientSex": "O"}, {}),
    "2_3": (AREA / 70_000 / 3600, {"Units": "CM2ML", "SUVType": "BSA"}, {}),
    "3_0": (1, {}, {"RadionuclideTotalDose": 368.08}),
    "3_1": (2 ** (3600 / F18), {"DecayCorrection": "ADMIN"}, {}),
    "3_2": (1, LATE | {"AcquisitionTime": "110500", "FrameReferenceTime": 1000 * (300 + MEAN_AT)}, {}),
    "3_2 of GE": (
        1,
        LATE | {"AcquisitionTime": "110500", "FrameReferenceTime": 300_000, "Manufacturer": GE},
        {},
    ),
    "3_3": (1, LATE | {"AcquisitionTime": "112000", "Manufacturer": GE, 0x0009100D: "20250101110000.00"}, {}),
    "4_0": (1, {}, {"RadiopharmaceuticalStartTime": None}),
    "4_1": (1, {}, {"RadiopharmaceuticalStartDateTime": None}),
    "4_2": (1, NIGHT, {"RadiopharmaceuticalStartTime": "233000", "RadiopharmaceuticalStartDateTime": None}),
    "4_2 with a date": (
        1,
        NIGHT,
        {"RadiopharmaceuticalStartTime": "233000", "RadiopharmaceuticalStartDateTime": "20250101233000"},
    ),
    "5_0": (
        math.exp2(3600 / F18 - 3600 / GA68),
        {},
        {"RadionuclideHalfLife": GA68, "RadionuclideCodeSequence": [GALLIUM]},
    ),
}


def changed(dataset, changes):
    for key, value in changes.items():
        if value is None:
            del dataset[key]
        elif isinstance(key, int):
            dataset.add_new(key, "DT", value)
        else:
            setattr(dataset, key, round(value, 6) if isinstance(value, float) else value)


@pytest.fixture(scope="module")
def first_object(data):
    return list(map(pydicom.dcmread, sorted(data("dicom-suv-dro/DRO_0_0").iterdir())))


@pytest.fixture(scope="module")
def mask(data):
    return nibabel.as_closest_canonical(nibabel.load(data("dicom-suv-dro/DRO_mask.nii.gz"))).get_fdata() > 0


def suv_error(path, mask):
    image = in_suv(read_image(path))
    values = np.asarray(nibabel.as_closest_canonical(nibabel.Nifti1Image(image.data, image.affine)).dataobj)[
        mask
    ]
    return np.abs(np.quantile(values, [0, 0.5, 1]) / [0.2, 1, 4] - 1).max()


def check_in_every_format(series, mask, folder):
    volume = read_image(series)
    for name in ("a.nii", "a.hv", "a"):
        write_image(volume, folder / name)
    found = [suv_error(path, mask) for path in (series, folder / "a.nii", folder / "a.hv", folder / "a")]
    print(f"The largest error of SUV is {max(found):.4%}.")
    assert max(found) < 0.005
    assert np.ptp(found) < 0.001


@pytest.mark.parametrize("name", ["0_0", "1_0", "2_0", "2_4", "2_5", "3_4"])
def test_a_published_object(data, mask, tmp_path, name):
    check_in_every_format(data(f"dicom-suv-dro/DRO_{name}"), mask, tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("name", DESCRIBED)
def test_a_described_object(first_object, mask, tmp_path, name):
    factor, header, tracer = DESCRIBED[name]
    slices = copy.deepcopy(first_object)
    for each in slices:
        changed(each, header | {"RescaleSlope": f"{factor:.9g}"})
        changed(each.RadiopharmaceuticalInformationSequence[0], tracer)
    check_in_every_format(save(tmp_path / "series", slices), mask, tmp_path)
