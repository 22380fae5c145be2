"""Regions from an atlas: `mkrem label`, TemplateFlow, and a data set of PET and T1 alone."""

import shutil
from pathlib import Path

import nibabel
import numpy as np
import pytest
from scipy import ndimage

from cli.studio import mkrem, refused
from cohort.test_finished_images import SIDECAR, save, table, validator_errors
from mkrem_adapters import Volume, read_image, write_image
from mkrem_adapters.alignment.atlas import find_atlas, warp_atlas
from mkrem_plugin import InputError

pytest.importorskip("SimpleITK")

TEMPLATE = "MNI152NLin2009cSym"
# The right thalamus, the left putamen and the right precuneus, in CerebrA and in FreeSurfer.
PAIRS = {40: 49, 72: 12, 31: 2025}


def halved(path):
    volume = read_image(path)
    return Volume(volume.data[::2, ::2, ::2], volume.affine @ np.diag([2, 2, 2, 1]))


def dice(one, other):
    return 2 * (one & other).sum() / (one.sum() + other.sum())


@pytest.fixture(scope="module")
def images(data):
    names = ("mni-template/t1", "mni-template/cerebra", "brain-freesurfer/t1", "brain-freesurfer/labels")
    return [halved(data(f"{name}.nii.gz")) for name in names]


@pytest.fixture
def home(tmp_path, monkeypatch):
    """An empty TemplateFlow folder, on a machine that is offline."""

    def offline(*_, **__):
        raise ConnectionError

    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("TEMPLATEFLOW_HOME", str(tmp_path / "templateflow"))
    pytest.importorskip("templateflow")
    monkeypatch.setattr("requests.get", offline)
    return tmp_path / "templateflow"


@pytest.fixture
def fetched(home, images, data):
    """With CerebrA, under the names that TemplateFlow has for its files."""
    stem = home / f"tpl-{TEMPLATE}/tpl-{TEMPLATE}"
    write_image(images[0], f"{stem}_res-1_T1w.nii.gz")
    write_image(images[1], f"{stem}_res-1_atlas-CerebrA_dseg.nii.gz")
    shutil.copyfile(data("mni-template/cerebra.tsv"), f"{stem}_atlas-CerebA_dseg.tsv")


def test_templateflows_own_listing_gives_the_files_or_the_choices(home):
    with pytest.raises(InputError, match=r"It has: .*CerebrA.*Schaefer2018"):
        find_atlas("Cerebro")
    with pytest.raises(InputError, match="one of: HOCPAL_desc-th0, HOCPAL_desc-th25"):
        find_atlas("HOCPAL")
    stem = home / "tpl-MNI152NLin2009cAsym/tpl-MNI152NLin2009cAsym"
    variant = "atlas-Schaefer2018_desc-100Parcels7Networks_dseg"
    files = [
        Path(f"{stem}_{end}") for end in (f"res-01_{variant}.nii.gz", "res-01_T1w.nii.gz", f"{variant}.tsv")
    ]
    for path in files:
        path.write_text("fetched")
    assert list(vars(find_atlas("schaefer2018_desc-100Parcels7Networks")).values()) == files


@pytest.mark.slow
def test_what_is_lacking_is_fetched_and_offline_the_message_says_what_to_do(home, monkeypatch):
    for path in (
        "tpl-A_res-1_atlas-B_dseg.nii.gz",
        "tpl-A_res-1_T1w.nii.gz",
        "tpl-A_res-1_desc-brain_T1w.nii.gz",
    ):
        save(home / "tpl-A" / path, "")
    with pytest.raises(InputError, match=r"offline.*templateflow get A.*TEMPLATEFLOW_HOME"):
        find_atlas("B")

    class Reply:
        status_code, headers = 200, {}

        def __init__(self, url, **_):
            self.iter_content = lambda _: [url.rpartition("/")[2].encode()]

    monkeypatch.setattr("requests.get", Reply)
    atlas = find_atlas("B")
    assert [path.read_text() for path in (atlas.labels, atlas.template)] == [
        atlas.labels.name,
        "tpl-A_res-1_T1w.nii.gz",
    ]
    assert sum(bool(path.stat().st_size) for path in home.glob("tpl-A/*")) == 2


def test_bad_input_is_refused_with_the_cause(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save("t1.nii", np.indices((8, 8, 2))[0])
    assert "--template" in refused(tmp_path, "label t1.nii --atlas t1.nii -o dseg.nii")
    assert "no such atlas" in refused(
        tmp_path, "label t1.nii --atlas lost.nii --template t1.nii -o dseg.nii -q"
    )
    assert "whole brain" in refused(tmp_path, "label t1.nii --atlas t1.nii --template t1.nii -o dseg.nii -q")


@pytest.mark.slow
def test_the_regions_are_freesurfers(fetched, images):
    write_image(images[2], "t1.nii")
    mkrem("label t1.nii --atlas CerebrA --output dseg.nii.gz")
    labels = read_image("dseg.nii.gz").data
    overlaps = [dice(labels == ours, images[3].data == theirs) for ours, theirs in PAIRS.items()]
    assert np.greater(overlaps, (0.8, 0.72, 0.65)).all()
    assert {"index": "72", "name": "Left Putamen"} in table("dseg.tsv")


@pytest.mark.slow
def test_a_stack_keeps_its_masks_and_its_probabilities(images):
    template, atlas, t1, truth = images
    stack = np.float32([atlas.data == 31, ndimage.gaussian_filter(np.float32(atlas.data == 40), 1)])
    mask, probabilities = warp_atlas(Volume(stack, atlas.affine), template, t1).data
    assert set(np.unique(mask)) == {0, 1}
    assert dice(mask > 0, truth.data == 2025) > 0.65
    assert len(np.unique(probabilities)) > 100
    assert dice(probabilities > 0.5, truth.data == 49) > 0.8


@pytest.mark.slow
def test_another_contrast_is_refused(fetched, data, tmp_path):
    write_image(halved(data("brain-ms-patient/flair.nii.gz")), "flair.nii")
    assert "T1-weighted" in refused(tmp_path, "label flair.nii --atlas CerebrA --output dseg.nii.gz -q")


@pytest.mark.slow
def test_pet_and_t1_alone_give_the_groups_suvr_in_a_valid_derivative(fetched, images):
    pytest.importorskip("distributed")
    *_, t1, truth = images
    activity = np.select(
        [np.isin(truth.data, (10, 49)), np.isin(truth.data, (2, 41, 7, 46))], [2, 0.7], truth.data > 0
    )
    pet = 1000 * ndimage.gaussian_filter(activity, 1.1)[::2, ::2, ::2]
    save("raw/dataset_description.json", {"Name": "One head", "BIDSVersion": "1.10.0"})
    save("raw/pet.json", SIDECAR | {"TimeZero": "10:00:00"})
    for name, volume in {
        "pet/sub-01_pet": Volume(pet, t1.affine @ np.diag([2, 2, 2, 1])),
        "anat/sub-01_T1w": t1,
    }.items():
        (path := Path(f"raw/sub-01/{name}.nii.gz")).parent.mkdir(parents=True)
        nibabel.Nifti1Image(np.float32(volume.data), volume.affine).to_filename(path)
    mkrem("bids raw out --atlas CerebrA --reference 46,97 --no-register --fwhm 5.2 --workers 1")
    mkrem("bids raw out group")
    rows = {row["name"]: row for row in table("out/regions.tsv")}
    assert {row["segmentation"] for row in rows.values()} == {"atlas-CerebrA"}
    assert float(rows["Left Thalamus"]["suvr"]) == pytest.approx(2, rel=0.1)
    (curves,) = table("out/sub-01/pet/sub-01_seg-CerebrA_desc-mkrem_tacs.tsv")
    volumes = table("out/sub-01/pet/sub-01_seg-CerebrA_desc-mkrem_morph.tsv")
    assert list(curves) == ["frame_start", "frame_end", *(row["name"] for row in volumes)]
    assert float(volumes[0]["volume-mm3"]) == pytest.approx(
        1000 * float(rows[volumes[0]["name"]]["volume_ml"])
    )
    assert validator_errors("out") == []
