import json
from dataclasses import replace

import nibabel
import numpy as np
import pydicom
import pytest

from images.made import affine, dciodvfy_errors, dcm2niix, item, save, stack
from mkrem_adapters.data import Frame, Volume
from mkrem_adapters.formats.images import read_image, write_image
from mkrem_plugin.errors import InputError

POINTS = {100.0: (1, 2, 3), 200.0: (6, 1, 0), 300.0: (4, 7, 5)}
GRIDS = {
    "RAS": affine(),
    "LAS": affine((-2, 3, 4)),
    "RPI": affine((2, -3, -4)),
    "oblique": affine(degrees=(20, -10, 35)),
    "sagittal": affine(degrees=(95, 0, 80)),
}


def slices_in(folder):
    return [pydicom.dcmread(file) for file in sorted(folder.glob("*.dcm"))]


def noise(*shape):
    return np.random.default_rng(0).uniform(0.1, 1, shape).astype(np.float32)


@pytest.mark.parametrize("modality", ["PT", "MR"])
@pytest.mark.parametrize("grid", GRIDS)
def test_three_points_keep_their_patient_coordinates(tmp_path, grid, modality):
    values = np.zeros((8, 9, 7), np.float32)
    for value, index in POINTS.items():
        values[index] = value
    nibabel.save(nibabel.Nifti1Image(values, GRIDS[grid]), tmp_path / "points.nii.gz")
    write_image(replace(read_image(tmp_path / "points.nii.gz"), modality=modality), tmp_path / "series")
    found = dcm2niix(tmp_path / "series")
    for value, index in POINTS.items():
        (voxel,) = np.argwhere(np.isclose(found.get_fdata(), value))
        np.testing.assert_allclose(found.affine @ [*voxel, 1], GRIDS[grid] @ [*index, 1], atol=1e-3)


@pytest.mark.parametrize("position", ["HFS", "HFP", "FFS", "FFP", "HFDR", None])
def test_a_series_without_a_source_is_valid_anonymous_and_not_calibrated(tmp_path, position):
    write_image(Volume(noise(6, 5, 4), affine(), patient_position=position), tmp_path / "series")
    first = slices_in(tmp_path / "series")[0]
    assert (first.Modality, first.Units, first.PatientName) == ("PT", "NONE", "Anonymous^")
    assert first.ImageType[0] == "DERIVED"
    assert "derived research image" in first.SeriesDescription
    assert read_image(tmp_path / "series").patient_position == position
    assert dciodvfy_errors(tmp_path / "series") == set()


@pytest.mark.parametrize("scale", [1e-8, 1e-3, 1e7, -1.0])
def test_slopes_keep_16_bits(tmp_path, scale):
    values = scale * noise(6, 5, 4) * np.float32([1, 0.5, 0, 0.01])
    write_image(Volume(values, affine((-2, -3, 4))), tmp_path / "series")
    stored = [piece.pixel_array * float(piece.RescaleSlope) for piece in slices_in(tmp_path / "series")]
    tops = np.abs(values).max(axis=(0, 1)) if abs(scale) >= 1 else np.abs(values).max()
    assert np.all(np.abs(np.transpose(stored) - values) <= tops / 65_000)
    assert dcm2niix(tmp_path / "series").get_fdata().sum() == pytest.approx(values.sum(), rel=1e-4, abs=0)


def test_patient_study_and_frame_come_from_the_source(tmp_path):
    names = {"SpecificCharacterSet": "ISO_IR 100", "PatientName": "Müller^<script>", "PatientID": "P7"}
    originals = stack(Modality="MR", **names)
    source = read_image(save(tmp_path / "mr", originals))
    write_image(Volume(noise(6, 5, 4), affine(), "PT"), tmp_path / "series", source=source)
    written = slices_in(tmp_path / "series")
    for keyword in ("PatientName", "PatientID", "StudyInstanceUID", "FrameOfReferenceUID"):
        assert {str(piece.get(keyword)) for piece in written} == {str(originals[0].get(keyword))}
    assert written[0].SeriesInstanceUID != originals[0].SeriesInstanceUID
    assert len({piece.SOPInstanceUID for piece in written + originals}) == 8
    assert written[0].Units == "NONE"
    assert dciodvfy_errors(tmp_path / "series") == set()


def test_taking_another_frame_of_reference_gives_a_warning(tmp_path, caplog):
    source = read_image(save(tmp_path / "mr", stack()))
    write_image(
        Volume(noise(6, 5, 4), affine(), frame_of_reference="2.25.1"), tmp_path / "out", source=source
    )
    assert "is not moved" in caplog.text


def test_a_derived_series_keeps_what_an_suv_needs(tmp_path):
    tracer = item(
        RadiopharmaceuticalStartTime="100000", RadionuclideTotalDose=3.7e8, RadionuclideHalfLife=6586
    )
    times = {"SeriesDate": "20240101", "SeriesTime": "110000", "AcquisitionTime": "110200"}
    originals = stack(
        Units="CNTS",
        DecayCorrection="START",
        PatientWeight=70,
        ActualFrameDuration=60_000,
        RadiopharmaceuticalInformationSequence=[tracer],
        **times,
    )
    for piece in originals:
        piece.add_new(0x70531000, "DS", "0.0005")
    pet = read_image(save(tmp_path / "pet", originals))
    write_image(replace(pet, data=pet.data * 1.5), tmp_path / "series")
    written = slices_in(tmp_path / "series")[0]
    for keyword in ("Units", "DecayCorrection", "PatientWeight", "ActualFrameDuration", *times):
        assert written.get(keyword) == originals[0].get(keyword)
    assert written.RadiopharmaceuticalInformationSequence[0].RadionuclideTotalDose == 3.7e8
    assert written[0x70531000].value == 0.0005


def test_a_dynamic_series_is_valid_and_has_its_times(tmp_path):
    frames = (Frame(0, 20), Frame(20, 40), Frame(600, 600))
    values = noise(3, 6, 5, 4) * np.float32([1, 100, 10])[:, None, None, None]
    volume = Volume(values, affine(), "PT", "Bq/ml", frames, "START", half_life=600)
    write_image(volume, tmp_path / "series")
    assert dciodvfy_errors(tmp_path / "series") == set()
    found = nibabel.as_closest_canonical(dcm2niix(tmp_path / "series"))
    np.testing.assert_allclose(np.moveaxis(found.get_fdata(), -1, 0), values, rtol=2e-4)
    sidecar = json.loads((tmp_path / "series-nifti" / "image.json").read_text())
    assert (sidecar["FrameTimesStart"], sidecar["FrameDuration"]) == ([0, 20, 600], [20, 40, 600])
    last = slices_in(tmp_path / "series")[-1]
    assert (last.Units, last.SeriesType[0], last.ImageIndex) == ("BQML", "DYNAMIC", 12)
    assert last.FrameReferenceTime == 900_000  # the frame's middle, in ms
    assert last.DecayFactor == pytest.approx(4 * np.log(2))  # the second half-life's mean is 1 / (4 ln 2)
    assert read_image(tmp_path / "series").frames == frames


def test_only_our_own_series_is_replaced(tmp_path):
    write_image(Volume(noise(6, 5, 4), affine()), tmp_path / "series")
    write_image(Volume(noise(6, 5, 2), affine()), tmp_path / "series")
    assert len(list((tmp_path / "series").iterdir())) == 2
    scanner = save(tmp_path / "scanner", stack())
    with pytest.raises(InputError, match="not empty"):
        write_image(Volume(noise(6, 5, 2), affine()), scanner)
    assert len(list(scanner.iterdir())) == 4


def test_nan_is_refused_and_nothing_is_left(tmp_path):
    with pytest.raises(InputError, match="NaN"):
        write_image(Volume(np.full((3, 3, 3), np.nan), affine()), tmp_path / "series")
    assert not list(tmp_path.iterdir())
