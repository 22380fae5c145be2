import itertools

import nibabel
import numpy as np
import pytest

from images.made import affine, centroid, dcm2niix
from mkrem_adapters.data import Frame, Volume
from mkrem_adapters.formats.images import check_image_output, output_files, read_image, write_image
from mkrem_adapters.formats.output import refuse_overwriting, staged, staged_folder
from mkrem_plugin.errors import InputError

NAMES = ["a.nii.gz", "a.hv", "a"]


def upright(volume):
    return nibabel.as_closest_canonical(nibabel.Nifti1Image(np.moveaxis(volume.data, 0, -1), volume.affine))


@pytest.mark.parametrize("position", ["HFS", "FFP"])
@pytest.mark.parametrize(("first", "second"), list(itertools.permutations(NAMES, 2)))
def test_any_format_converts_to_any_other(tmp_path, first, second, position):
    values = np.random.default_rng(0).uniform(1, 2, (2, 5, 6, 7)).astype(np.float32)
    volume = Volume(values, affine(), "PT", "Bq/ml", (Frame(5, 60), Frame(65, 120)), "START", position)
    write_image(volume, tmp_path / "1" / first)
    write_image(read_image(tmp_path / "1" / first), tmp_path / "2" / second)
    found = read_image(tmp_path / "2" / second)
    np.testing.assert_allclose(upright(found).get_fdata(), upright(volume).get_fdata(), rtol=1e-4)
    np.testing.assert_allclose(upright(found).affine, volume.affine, atol=1e-4)
    for name in ("modality", "units", "frames", "decay_correction", "patient_position"):
        assert getattr(found, name) == getattr(volume, name)
    assert set(output_files(tmp_path / "2" / second)) == set((tmp_path / "2").iterdir())


def test_stirs_lesion_reaches_dicom_at_its_known_place(data, tmp_path):
    write_image(read_image(data("stir-brain/lesion.hv")), tmp_path / "series")
    found = dcm2niix(tmp_path / "series")
    np.testing.assert_allclose(centroid(found.get_fdata(), found.affine), [-22.7, -0.4, -35.3], atol=1)


def test_absent_and_empty_inputs_are_named(tmp_path):
    with pytest.raises(InputError, match=r"a\.nii: there is no such file"):
        read_image(tmp_path / "a.nii")
    (tmp_path / "a.nii").touch()
    with pytest.raises(InputError, match=r"a\.nii: the file is empty"):
        read_image(tmp_path / "a.nii")


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("a.png", "no image format"),
        ("file/a.nii", "cannot write"),
        ("b.nii", "is a folder"),
        ("file", "is a file"),
    ],
)
def test_a_bad_output_is_refused_before_any_work(tmp_path, name, cause):
    (tmp_path / "file").touch()
    (tmp_path / "b.nii").mkdir()
    with pytest.raises(InputError, match=cause):
        check_image_output(tmp_path / name)


def test_an_interrupted_write_leaves_the_old_output(tmp_path):
    def interrupt(stage, name, inner):
        with stage(tmp_path / name) as scratch:
            (scratch / inner).write_text("half")
            raise KeyboardInterrupt

    (tmp_path / "folder").mkdir()
    for stage, name, inner in [(staged, "file", ""), (staged_folder, "folder", "slice")]:
        (tmp_path / name / inner).write_text("old")
        with pytest.raises(KeyboardInterrupt):
            interrupt(stage, name, inner)
        assert (tmp_path / name / inner).read_text() == "old"
    assert sorted(path.name for path in tmp_path.rglob("*")) == ["file", "folder", "slice"]


@pytest.mark.parametrize("output", ["in/a.v", "in/../in/a.v", "soft", "hard", "in"])
def test_an_input_is_never_an_output(tmp_path, output):
    source = tmp_path / "in" / "a.v"
    source.parent.mkdir()
    source.touch()
    (tmp_path / "soft").symlink_to(source)
    (tmp_path / "hard").hardlink_to(source)
    refuse_overwriting([tmp_path / "in" / "b.v"], [source])
    with pytest.raises(InputError, match="would overwrite the input"):
        refuse_overwriting([tmp_path / output], [source])
