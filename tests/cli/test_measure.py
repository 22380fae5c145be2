import csv
import json
from pathlib import Path

import nibabel
import numpy as np
import pytest

from cli.studio import GUIDED, MODEL, PLACEMENT, mkrem, phantom, record, refused, values
from images.made import affine
from mkrem_adapters import read_image
from mkrem_adapters.alignment.registration import save_transform

SIDECAR = {
    "Units": "kBq/mL",
    "TracerRadionuclide": "F18",
    "InjectedRadioactivity": 200,
    "InjectedRadioactivityUnits": "MBq",
    "ScanStart": 0,
    "InjectionStart": 0,
    "ImageDecayCorrected": True,
    "ImageDecayCorrectionTime": 0,
    "FrameTimesStart": [0, 60],
    "FrameDuration": [60, 240],
}


def save(path, data, grid):
    nibabel.Nifti1Image(np.asarray(data, np.float32), grid).to_filename(path)


def table(path):
    with Path(path).open(newline="") as file:
        return list(csv.DictReader(file, delimiter="\t" if str(path).endswith("tsv") else ","))


def column(path, name):
    return np.array([float(row[name]) for row in table(path)])


@pytest.fixture
def slabs(tmp_path, monkeypatch):
    """A PET whose halves, left and right of x = 0, hold 2 and 6 kBq/ml and then twice that. Labels at 1 mm."""
    monkeypatch.chdir(tmp_path)
    halves = np.broadcast_to(np.repeat([2, 6], 10)[:, None, None], (20, 10, 10))
    save("pet.nii", np.stack([halves, 2 * halves], axis=-1), affine((4, 4, 4), (-38, -18, -18)))
    Path("pet.json").write_text(json.dumps(SIDECAR))
    labels = np.broadcast_to(np.repeat([7, 0, 3], [10, 20, 10])[:, None, None], (40, 10, 10))
    save("dseg.nii.gz", labels, affine((-1, 1, 1), (19.5, -5, -5)))
    Path("dseg.tsv").write_text("index\tname\n3\t=1+1\n7\t<b>\n")
    return tmp_path


def test_the_table_has_a_row_for_each_region_and_frame(slabs):
    mkrem("measure pet.nii --labels dseg.nii.gz --reference =1+1 --body-weight 50 --output t.tsv")
    assert Path("t.tsv").read_text().replace("\t", " ").splitlines() == [
        "label name frame frame_start frame_duration volume_ml mean max peak units suv suv_max suv_peak suvr",
        "3 '=1+1 1 0 60 1 2000 2000 2000 Bq/ml 0.5 0.5 0.5 1",
        "3 '=1+1 2 60 240 1 4000 4000 4000 Bq/ml 1 1 1 1",
        "7 <b> 1 0 60 1 6000 6000 6000 Bq/ml 1.5 1.5 1.5 3",
        "7 <b> 2 60 240 1 12000 12000 12000 Bq/ml 3 3 3 3",
    ]


def test_suv_waits_for_what_it_needs_and_takes_what_is_given(slabs):
    result = mkrem("measure pet.nii --labels dseg.nii.gz --output t.csv --report t.html")
    assert "no SUV, which needs the patient's weight" in result.stderr
    assert "suv" not in table("t.csv")[0]
    assert "&lt;b&gt;" in Path("t.html").read_text()
    mkrem(
        "measure pet.nii --labels dseg.nii.gz -o t.csv --body-weight 50 --injected-dose 100 --uptake-time 109.77"
    )
    np.testing.assert_allclose(column("t.csv", "suv"), [2, 4, 6, 12], rtol=1e-3)


def test_labels_follow_the_transform_beside_the_image(slabs):
    save_transform(affine((1, 1, 1), (12, 0, 0)), "pet.nii.guide.tfm")
    mkrem("measure pet.nii --labels dseg.nii.gz -o t.tsv")
    assert column("t.tsv", "mean")[0] == pytest.approx(0.8 * 2000 + 0.2 * 6000)
    mkrem("measure pet.nii --labels dseg.nii.gz -o t.tsv --no-register")
    assert column("t.tsv", "mean")[0] == 2000


def test_a_region_that_the_image_cuts_off_is_named(slabs):
    save("far.nii", np.repeat([1, 2], 4).reshape(8, 1, 1), affine((4, 4, 4), (34, 2, 2)))
    assert "1 (50%), 2 (0%)" in mkrem("measure pet.nii --labels far.nii -o t.tsv").stderr
    assert [(row["volume_ml"], row["mean"]) for row in table("t.tsv")[::2]] == [
        ("0.128", "6000"),
        ("0", "n/a"),
    ]


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("--labels dseg.nii.gz -o t.xlsx", "must end in .tsv or .csv"),
        ("--labels dseg.nii.gz -o dseg.tsv", "would overwrite the input"),
        ("--labels dseg.nii.gz --reference 3,4 -o t.tsv", "no region '4'"),
        ("--labels dseg.nii.gz --reference <bb> -o t.tsv", "Did you mean <b>"),
        ("--labels dseg.nii.gz --body-weight 70000 -o t.tsv", "a weight in kg"),
        ("--labels pet.nii -o t.tsv", "holds 2 volumes"),
        ("--labels grey.nii -o t.tsv", "grey.nii: the labels must be whole numbers"),
        ("--labels far.nii -o t.tsv", "far.nii: no region lies in pet.nii"),
        ("--labels nowhere.nii -o t.tsv", "gives no position"),
    ],
)
def test_what_cannot_be_measured_is_refused(slabs, words, cause):
    save("grey.nii", np.full((3, 3, 3), 1.5), np.eye(4))
    save("far.nii", np.ones((3, 3, 3)), affine(origin=(300, 0, 0)))
    save("nowhere.nii", np.ones((3, 3, 3)), None)
    assert cause in refused(slabs, f"measure pet.nii {words}")


@pytest.mark.parametrize("series", ["0_0", "1_0", "2_0", "2_4", "2_5", "3_4"])
def test_the_reference_objects_have_their_known_suv(data, tmp_path, series):
    """The regions are the cold sphere, the background and the hot sphere of the plainest series."""
    plain = read_image(data("dicom-suv-dro/DRO_0_0"))
    save(
        tmp_path / "labels.nii",
        sum(n * (plain.data == x) for n, x in enumerate((720, 3600, 14400), 1)),
        plain.affine,
    )
    mkrem(
        "measure",
        data(f"dicom-suv-dro/DRO_{series}"),
        "--labels",
        tmp_path / "labels.nii",
        "-o",
        tmp_path / "t.tsv",
    )
    np.testing.assert_allclose(column(tmp_path / "t.tsv", "suv"), [0.2, 1, 4], rtol=0.005)


def save_quarters(grid=PLACEMENT.affine):
    """Four regions of the tiny scan's brain."""
    i, j, _ = np.indices(PLACEMENT.grid.shape)
    middle = np.array(PLACEMENT.grid.shape) // 2
    labels = (1 + (i > middle[0]) + 2 * (j > middle[1])) * (phantom().activity > 0.9)
    save("labels.nii", labels, grid)
    return labels


@pytest.mark.slow
def test_reconstruct_gives_regions_error_bars_and_a_report(here):
    labels = save_quarters()
    mkrem(
        f"reconstruct {GUIDED} --labels labels.nii --reference 1 --uncertainty 3 -o out.nii --report out.html"
    )
    means = np.array([values("out.nii")[labels == number].mean() for number in range(1, 5)])
    np.testing.assert_allclose(column("out_regions.tsv", "mean"), means, rtol=1e-5)
    np.testing.assert_allclose(column("out_regions.tsv", "suvr"), means / means[0], rtol=1e-5)
    voxel_noise = values("out_sd.nii")[labels > 0].mean()
    assert 0.01 * voxel_noise < column("out_regions.tsv", "sd").mean() < voxel_noise < 0.3 * means[0]
    assert all(word in Path("out.html").read_text() for word in ("SUVR SD", "Noise (SD)", "Labels"))
    mkrem("reconstruct --settings out.nii.mkrem.json -o again.nii")
    assert table("again_regions.tsv") == table("out_regions.tsv")


def test_suv_and_regions_are_checked_before_the_work(here):
    assert "--suv needs the patient's weight" in refused(
        here, f"reconstruct {MODEL} --method osem --suv -o out.nii"
    )
    assert "--reference needs regions" in refused(here, f"reconstruct {GUIDED} --reference 1 -o out.nii")


@pytest.mark.slow
def test_enhance_writes_suv_and_keeps_the_table_in_becquerels(here):
    labels = save_quarters()
    Path("truth.json").write_text(json.dumps(SIDECAR | {"FrameTimesStart": [0], "FrameDuration": [60]}))
    mkrem("enhance truth.nii --guide t1.nii --fwhm 7 --labels labels.nii --suv --body-weight 80 -o out.nii")
    assert json.loads(Path("out.json").read_text())["Units"] == "g/mL"
    assert values("out.nii").sum() == pytest.approx(0.4 * values("truth.nii").sum(), rel=0.01)
    assert column("out_regions.tsv", "suv")[0] == pytest.approx(
        values("out.nii")[labels == 1].mean(), rel=1e-5
    )
    np.testing.assert_allclose(
        column("out_regions.tsv", "mean"), 2500 * column("out_regions.tsv", "suv"), rtol=1e-5
    )
    assert record("out.nii")["options"]["body_weight"] == 80


HALVES = np.repeat([2000.0, 6000.0], 10)
PET_GRID = affine((4, 4, 4), (-38, -18, -18))


def across(*profiles):
    """Images on the PET's grid that vary from left to right: one, or a stack."""
    return np.squeeze(np.broadcast_to(np.transpose(profiles)[:, None, None], (20, 10, 10, len(profiles))))


@pytest.mark.parametrize("full", [1, 100, 255])
def test_a_stack_holds_masks_or_probabilities_and_its_names_may_count_from_0(slabs, full):
    left, ramp = np.arange(20) < 10, np.arange(20) // 4 / 4
    save("stack.nii", across(full * left, full * ramp), PET_GRID)
    Path("stack.tsv").write_text("index\tname\n0\tleft\n1\tramp\n")
    mkrem("measure pet.nii --labels stack.nii --reference left -o t.tsv")
    assert [(row["label"], row["name"]) for row in table("t.tsv")[::2]] == [("1", "left"), ("2", "ramp")]
    np.testing.assert_allclose(
        column("t.tsv", "mean")[::2], [HALVES[left].mean(), HALVES @ ramp / ramp.sum()], 1e-6
    )
    np.testing.assert_allclose(column("t.tsv", "volume_ml")[::2], [64, 64], 1e-6)


def test_masks_and_pools_join_the_labels(slabs):
    save("edge.nii.gz", across(7 * (np.arange(20) < 2)), PET_GRID)
    save("sub-01_label-GM_probseg.nii", across(np.full(20, 0.5)), PET_GRID)
    masks = "--mask edge.nii.gz --mask sub-01_label-GM_probseg.nii"
    mkrem(f"measure pet.nii --labels dseg.nii.gz {masks} --pool both=3,<* --reference both -o t.tsv")
    assert [(row["label"], row["name"], float(row["suvr"])) for row in table("t.tsv")[4::2]] == [
        ("-1", "edge", 0.5),
        ("-2", "GM", 1),
        ("-3", "both", 1),
    ]
    mkrem(f"measure pet.nii {masks} --reference edge -o t.tsv")
    assert column("t.tsv", "suvr").tolist() == [1, 1, 2, 2]


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("--mask dseg.nii.gz", "neither a mask nor"),
        ("--mask tpl-MNI152_mask.nii", "lies in a template"),
        ("--labels dseg.nii.gz --pool <b>=3", "another name"),
        ("--labels dseg.nii.gz --pool all=x*", "which --pool names"),
        ("--labels dseg.nii.gz --label-names names.txt --log names.txt", "a file of its own"),
        ("--labels two.nii", "neither a mask nor"),
        ("--labels tpl-MNI152_mask.nii --labels-mr tpl-MNI152_mask.nii", "lies in a template"),
        ("--labels dseg.nii.gz --template two.nii", "belongs to an atlas"),
        ("--atlas dseg.nii.gz --template two.nii", "Give that with --labels-mr"),
        ("", "--labels is missing"),
    ],
)
def test_what_gives_no_regions_is_refused(slabs, words, cause):
    save("tpl-MNI152_mask.nii", np.ones((3, 3, 3)), np.eye(4))
    save("two.nii", across(np.arange(20), np.arange(20) // 2), PET_GRID)
    Path("names.txt").write_text("3 left\n7 right\n")
    assert cause in refused(slabs, f"measure pet.nii {words} -o t.tsv")


@pytest.mark.parametrize("fill", [np.nan, np.inf, 0, -1, -32768])
def test_what_a_program_filled_in_is_no_value(slabs, fill):
    save("cut.nii", across(np.where(np.arange(20) < 5, fill, HALVES)), PET_GRID)
    save("thirds.nii", across(np.repeat([1, 2, 3], [3, 7, 10])), PET_GRID)
    mkrem("measure cut.nii --labels thirds.nii --reference 2 -o t.tsv")
    assert [row["suvr"] for row in table("t.tsv")] == ["n/a", "1", "3"]
    assert "no values in the region" in refused(
        slabs, "measure cut.nii --labels thirds.nii --reference 1 -o u.tsv"
    )
