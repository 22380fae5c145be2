"""Cohorts of images that are already reconstructed: `mkrem bids`, and `mkrem batch` with a `pet` column."""

import csv
import json
import shutil
import subprocess
from pathlib import Path

import nibabel
import numpy as np
import pytest

from cli.studio import invoke, mkrem, record, refused
from mkrem_adapters.formats.bids.dataset import find_scans
from mkrem_plugin import GaussianBlur, ImageGrid
from mkrem_plugin.evaluation import brain_phantom

pytest.importorskip("bids")
pytest.importorskip("distributed")

GRID = ImageGrid((44, 52, 16), 4.0)
HEAD = brain_phantom(GRID, lesion=False, variation=0)
SIDECAR = {
    "Units": "Bq/mL",
    "TracerRadionuclide": "F18",
    "InjectedRadioactivity": 100,
    "InjectedRadioactivityUnits": "MBq",
    "ScanStart": 0,
    "InjectionStart": 0,
    "ImageDecayCorrected": True,
    "ImageDecayCorrectionTime": 0,
    "FrameTimesStart": [0],
    "FrameDuration": [600],
}


def save(name, content):
    path = Path(name)
    path.parent.mkdir(parents=True, exist_ok=True)
    if isinstance(content, np.ndarray):
        nibabel.Nifti1Image(content.astype(np.float32), np.diag([4.0, 4, 4, 1])).to_filename(path)
    else:
        path.write_text(content if isinstance(content, str) else json.dumps(content))


def table(path):
    with Path(path).open(newline="", encoding="utf-8-sig") as file:
        return list(csv.DictReader(file, delimiter="\t" if path.endswith("tsv") else ","))


def validator_errors(folder):
    if not shutil.which("bids-validator-deno"):
        pytest.skip("the BIDS validator is not installed")
    done = subprocess.run(["bids-validator-deno", folder, "--json"], capture_output=True, check=False)
    return [each for each in json.loads(done.stdout)["issues"]["issues"] if each["severity"] == "error"]


@pytest.fixture
def dataset(tmp_path, monkeypatch):
    """Subject 01 has its T1 in another session, and a segmentation. Subject 02 has no T1."""
    monkeypatch.chdir(tmp_path)
    pet = 1000 * GaussianBlur(GRID.shape, 4.0, 7)(HEAD.activity)
    save("raw/dataset_description.json", {"Name": "Two heads", "BIDSVersion": "1.10.0"})
    save("raw/pet.json", SIDECAR)
    save("raw/participants.tsv", "participant_id\tweight\nsub-01\t50\nsub-02\t60\n")
    save("raw/sub-01/ses-a/anat/sub-01_ses-a_T1w.nii.gz", HEAD.guide)
    save("raw/sub-01/ses-b/pet/sub-01_ses-b_pet.nii.gz", pet)
    save("raw/sub-02/pet/sub-02_pet.nii.gz", pet)
    save(
        "raw/derivatives/seg/sub-01/ses-a/anat/sub-01_ses-a_dseg.nii.gz",
        (HEAD.grey > 0.8) + 2 * (HEAD.white > 0.8),
    )
    save("raw/derivatives/seg/dseg.tsv", "index\tname\n1\t=1+1\n2\tWhite\n")
    save("raw/derivatives/seg/dataset_description.json", {"Name": "Tissues", "BIDSVersion": "1.10.0"})
    return tmp_path


def test_each_pet_is_paired_with_its_own_sessions_t1_if_there_is_one(dataset):
    first, second = find_scans(dataset / "raw")
    assert (first.guide.name, first.weight, second.guide) == ("sub-01_ses-a_T1w.nii.gz", 50, None)
    assert first.segmentation.labels.name == "sub-01_ses-a_dseg.nii.gz"
    save("raw/sub-01/ses-b/anat/sub-01_ses-b_T1w.nii.gz", HEAD.guide)
    first, _ = find_scans(dataset / "raw")
    assert first.guide.name == "sub-01_ses-b_T1w.nii.gz"
    assert first.segmentation.drawn_on.name == "sub-01_ses-a_T1w.nii.gz"


def test_what_cannot_be_run_is_refused_with_the_reason(dataset):
    assert "sub-07" in refused(dataset, "bids raw out --participant-label 07")
    assert "T1" in refused(dataset, "bids raw out --participant-label 02")
    assert "not a BIDS data set" in refused(dataset, "bids raw/sub-01 out")


@pytest.mark.slow
def test_a_data_set_gives_derivatives_and_one_table(dataset):
    assert invoke("bids raw out --reference White --workers 1").exit_code == 1  # for the subject without a T1
    grey, white = table("out/regions.tsv")
    assert (grey["participant_id"], grey["session_id"], grey["name"]) == ("sub-01", "ses-b", "'=1+1")
    assert float(grey["suvr"]) == pytest.approx(3.4, rel=0.2)
    assert float(white["suv"]) == pytest.approx(float(white["mean"]) * 50_000 / 100e6, rel=1e-4)
    assert json.loads(Path("out/dataset_description.json").read_text())["DatasetType"] == "derivative"
    (image,) = Path("out").glob("sub-01/ses-b/pet/sub-01_ses-b_desc-*_pet.nii.gz")
    made = image.stat().st_mtime_ns
    mkrem("bids raw out participant --participant-label 01 --reference White --workers 1")
    assert image.stat().st_mtime_ns == made
    assert record(image)["anatomy"]["label_prior"]
    mkrem("bids raw out participant --participant-label 01 --reference White --workers 1 --no-label-prior")
    assert not record(image)["anatomy"]["label_prior"]


@pytest.mark.slow
def test_a_workbook_with_a_pet_column_is_enhanced_and_its_tables_are_joined(dataset):
    openpyxl = pytest.importorskip("openpyxl")
    files = [str(next(Path("raw").rglob(f"sub-01*_{kind}.nii.gz"))) for kind in ("pet", "T1w", "dseg")]
    book = openpyxl.Workbook()
    book.active.append(["id", "PET", "guide", "labels", "fwhm", "label prior"])
    for row in ([7, *files, 7, "yes"], ["b", *files, "NA", "NA"]):
        book.active.append(row)
    book.save("cohort.xlsx")
    mkrem("batch cohort.xlsx --output out --workers 1 --no-label-prior")
    assert [record(f"out/{name}/image.nii.gz")["anatomy"]["label_prior"] for name in "7b"] == [True, False]
    assert [(row["id"], row["label"]) for row in table("out/regions.tsv")] == [
        (n, r) for n in "7b" for r in "12"
    ]
    total = nibabel.load("out/7/image.nii.gz").get_fdata().sum()
    assert total == pytest.approx(nibabel.load(files[0]).get_fdata().sum(), rel=1e-4)
