import gzip
import json

import nibabel
import numpy as np
import pytest

from images.made import affine, item, save, stack
from mkrem_adapters.data import Frame, Volume
from mkrem_adapters.formats.images import describe_image, input_files, output_files, read_image, write_image
from mkrem_plugin.errors import InputError

VALUES = np.arange(60, dtype=np.float32).reshape(3, 4, 5)
OBLIQUE = affine((-2, 3, 4), degrees=(10, 20, 30))
SIDECAR = {"Units": "Bq/mL", "FrameTimesStart": [0, 30], "FrameDuration": [30, 60]}


def nifti(path, values=VALUES, **fields):
    """A file by nibabel, with header fields overwritten after it has had its say."""
    content = nibabel.Nifti1Image(values, OBLIQUE).to_bytes()
    header = nibabel.Nifti1Header(content[:348])
    for name, value in fields.items():
        header[name] = value
    path.write_bytes(header.binaryblock + content[348:])
    return path


@pytest.mark.parametrize(
    ("kind", "name", "stored"),
    [
        (nibabel.Nifti1Image, "a.nii", "<f4"),
        (nibabel.Nifti1Image, "é b.nii.gz", ">i2"),
        (nibabel.Nifti2Image, "a.nii", ">f8"),
        (nibabel.Nifti1Pair, "a.img", "u1"),
        (nibabel.Nifti1Pair, "a.hdr", "<i4"),
    ],
)
def test_files_that_nibabel_wrote(tmp_path, kind, name, stored):
    header = kind.header_class(endianness=">" if ">" in stored else "<")
    header.set_data_dtype(stored)
    nibabel.save(kind(VALUES / 7 - 3, OBLIQUE, header), tmp_path / name)
    volume = read_image(tmp_path / name)
    np.testing.assert_allclose(volume.data, nibabel.load(tmp_path / name).get_fdata(), atol=1e-5)
    np.testing.assert_allclose(volume.affine, OBLIQUE, atol=1e-5)
    assert set(input_files(tmp_path / name)) == set(tmp_path.iterdir())


def test_content_decides_and_not_the_name(tmp_path):
    (tmp_path / "packed.nii").write_bytes(gzip.compress(nifti(tmp_path / "plain.nii.gz").read_bytes()))
    for name in ("packed.nii", "plain.nii.gz"):
        np.testing.assert_array_equal(read_image(tmp_path / name).data, VALUES)


def test_the_qform_serves_without_an_sform_and_metres_become_mm(tmp_path):
    path = nifti(tmp_path / "a.nii", sform_code=0, srow_x=0, qform_code=1, xyzt_units=1)
    np.testing.assert_allclose(read_image(path).affine[:3], 1000 * OBLIQUE[:3], atol=0.01)


def test_forms_that_disagree_are_reported(tmp_path, caplog):
    volume = read_image(nifti(tmp_path / "a.nii", qform_code=1, qoffset_x=-1))
    assert "differ by up to 10.0 mm" in caplog.text
    np.testing.assert_allclose(volume.affine, OBLIQUE, atol=1e-5)


def test_a_missing_position_is_reported_and_never_invented(tmp_path, caplog):
    volume = read_image(nifti(tmp_path / "a.nii", sform_code=0))
    assert "no position" in caplog.text
    write_image(volume, tmp_path / "b.nii")
    header = nibabel.load(tmp_path / "b.nii").header
    assert header["sform_code"] == header["qform_code"] == 0
    np.testing.assert_allclose(header.get_zooms(), [2, 3, 4], rtol=1e-6)


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"dim": [3, 30_000, 30_000, 30_000, 1, 1, 1, 1]}, "more than the limit"),
        ({"dim": [3, 1000, 1000, 1000, 1, 1, 1, 1]}, "cut short"),
        ({"dim": [3, 3, -4, 5, 1, 1, 1, 1]}, "positive"),
        ({"dim": [5, 3, 4, 1, 1, 5, 1, 1]}, "vector"),
        ({"datatype": 128}, "colours"),
        ({"srow_x": np.nan}, "orientation"),
        ({"vox_offset": np.nan}, "offset"),
        ({"magic": b"xyz"}, "not a NIfTI, Interfile or DICOM"),
    ],
)
def test_a_faulty_header_is_refused(tmp_path, fields, cause):
    with pytest.raises(InputError, match=rf"a\.nii.*{cause}"):
        read_image(nifti(tmp_path / "a.nii", **fields))


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_a_file_cut_anywhere_is_refused(tmp_path, pack):
    whole = pack(nifti(tmp_path / "a.nii").read_bytes())
    for length in range(0, len(whole), 7):
        (tmp_path / "a.nii").write_bytes(whole[:length])
        with pytest.raises(InputError, match=r"a\.nii"):
            read_image(tmp_path / "a.nii")


def test_frames_go_last_with_a_bids_sidecar(tmp_path):
    frames = (Frame(0, 30), Frame(30, 60))
    volume = Volume(np.stack([VALUES, 2 * VALUES]), OBLIQUE, "PT", "Bq/ml", frames, "START")
    write_image(volume, tmp_path / "sub-01_pet.nii.gz")
    image = nibabel.load(tmp_path / "sub-01_pet.nii.gz")
    np.testing.assert_array_equal(image.get_fdata()[..., 1], 2 * VALUES)
    for form in (image.get_sform(), image.get_qform()):
        np.testing.assert_allclose(form, OBLIQUE, atol=1e-5)
    sidecar = json.loads((tmp_path / "sub-01_pet.json").read_text())
    assert {key: sidecar[key] for key in SIDECAR} == SIDECAR
    assert (sidecar["ImageDecayCorrected"], sidecar["ImageDecayCorrectionTime"]) == (True, 0)
    assert set(output_files(tmp_path / "sub-01_pet.nii.gz")) == set(tmp_path.iterdir())


@pytest.mark.parametrize(
    "injection",
    [
        {"RadiopharmaceuticalStartTime": "233000"},
        {"RadiopharmaceuticalStartDateTime": "20240101233000"},
        {"RadiopharmaceuticalStartDateTime": "19990505233000"},
    ],
)
def test_the_sidecar_has_the_injection_but_not_the_patient(tmp_path, injection):
    slices = stack(
        PatientName="Secret^Name",
        SeriesDate="20240102",
        SeriesTime="003000",
        DecayCorrection="ADMIN",
        RadiopharmaceuticalInformationSequence=[item(RadionuclideTotalDose=3.7e8, **injection)],
    )
    write_image(read_image(save(tmp_path / "pet", slices)), tmp_path / "a.nii")
    text = (tmp_path / "a.json").read_text()
    sidecar = json.loads(text)
    assert (sidecar["TimeZero"], sidecar["InjectedRadioactivity"]) == ("00:30:00", 370)
    assert sidecar["InjectionStart"] == sidecar["ImageDecayCorrectionTime"] == -3600
    assert "Secret" not in text


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "latin-1"])
def test_a_sidecar_is_read_in_any_encoding(tmp_path, encoding):
    (tmp_path / "a.json").write_text(
        json.dumps(SIDECAR | {"Site": "é"}, ensure_ascii=False), encoding=encoding
    )
    volume = read_image(nifti(tmp_path / "a.nii", np.stack([VALUES, 2 * VALUES], axis=-1)))
    assert (volume.units, volume.frames) == ("Bq/ml", (Frame(0, 30), Frame(30, 60)))
    np.testing.assert_array_equal(volume.data[1], 2 * VALUES)


@pytest.mark.parametrize(("time", "meaning"), [("0", "START"), (-60, "ADMIN"), (5, None), ("n/a", None)])
def test_the_time_of_decay_correction_may_be_text(tmp_path, time, meaning):
    fields = {"ImageDecayCorrected": "True", "ImageDecayCorrectionTime": time, "InjectionStart": "-60"}
    (tmp_path / "a.json").write_text(json.dumps(fields))
    assert read_image(nifti(tmp_path / "a.nii")).decay_correction == meaning


def test_a_stale_sidecar_of_ours_does_not_calibrate_a_new_image(tmp_path):
    write_image(Volume(VALUES, OBLIQUE, units="Bq/ml"), tmp_path / "a.nii")
    write_image(Volume(VALUES, OBLIQUE), tmp_path / "a.nii")
    assert read_image(tmp_path / "a.nii").units is None


def test_the_sidecar_of_another_program_is_kept(tmp_path, caplog):
    (tmp_path / "a.json").write_text('{"mine": 1}')
    write_image(Volume(VALUES, OBLIQUE, units="Bq/ml"), tmp_path / "a.nii")
    assert (tmp_path / "a.json").read_text() == '{"mine": 1}'
    assert "another program's" in caplog.text


def test_the_description_is_strict_json_even_with_nan(tmp_path):
    facts = describe_image(nifti(tmp_path / "a.nii", np.where(VALUES < 2, np.nan, VALUES)))
    facts = json.loads(json.dumps(facts, allow_nan=False))
    assert [facts[key] for key in ("shape", "not_finite", "sum", "orientation")] == [
        [3, 4, 5],
        2,
        1769,
        "LAS",
    ]


def test_labels_are_written_as_integers(tmp_path):
    write_image(Volume(VALUES.astype(np.int64) + 2**25, OBLIQUE), tmp_path / "a.nii")
    stored = np.asarray(nibabel.load(tmp_path / "a.nii").dataobj)
    assert (stored.dtype, stored.max()) == (np.int32, 2**25 + 59)
