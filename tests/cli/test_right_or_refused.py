"""Input that would give a wrong value with no sign of it: the value is right, or the run stops."""

import json
import re
import shutil
from pathlib import Path

import nibabel
import numpy as np
import pytest
from scipy import ndimage

from cli.studio import invoke, mkrem, record, refused, stopped
from cli.test_measure import SIDECAR, column, save, table
from images.made import affine
from mkrem_adapters.formats.output import located, relative, without_absolute_paths
from mkrem_plugin import ImageGrid
from mkrem_plugin.evaluation import brain_phantom
from mkrem_plugin.quantification.regions import without_data

HEAD = brain_phantom(ImageGrid((32, 38, 28), 6.0), lesion=False)
PET = 1000 * ndimage.gaussian_filter(HEAD.activity, 0.5) + 10
LABELS = np.where(HEAD.grey > 0.6, 1, 2 * (HEAD.white > 0.6))
GRID = affine((6, 6, 6), (-93, -111, -81))
MEASURE = "measure pet.nii --labels dseg.nii -o t.tsv"
ENHANCE = "enhance pet.nii --guide t1.nii --no-register --no-pet-only --iterations 1 --fwhm 8 -o out.nii"


def sidecar(**fields):
    static = {"Units": "Bq/mL", "FrameTimesStart": [0], "FrameDuration": [600], "BodyWeight": 70}
    Path("pet.json").write_text(json.dumps(SIDECAR | static | fields))


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    (own := tmp_path / "Doe Jane").mkdir()
    monkeypatch.chdir(own)
    for name, data in {"pet": PET, "t1": HEAD.guide, "dseg": LABELS}.items():
        save(f"{name}.nii", data, GRID)
    sidecar()
    return own


def test_a_rerun_removes_what_went_with_the_old_image_and_nothing_of_the_users():
    mkrem(f"{ENHANCE} --labels dseg.nii --motion-output moves.tsv --report a.html")
    Path("moves.tsv").write_text("edited")
    mkrem(f"{ENHANCE} --report b.html")
    assert not Path("out_regions.tsv").exists()
    assert Path("moves.tsv").read_text() == "edited"
    assert Path("a.html").exists()
    mkrem(ENHANCE)
    assert [path.name for path in Path().glob("*.html")] == ["a.html"]


def test_no_output_holds_an_absolute_path(folder):
    Path("dseg.tsv").write_text("index\tname\n1\tgrey\n")  # the warning of the other region names this file
    words = [folder / "pet.nii", "--guide", folder / "t1.nii", "--labels", folder / "dseg.nii"]
    outputs = ["-o", folder / "to/out.nii", "--report", folder / "to/r.html", "--log", folder / "to/run.log"]
    mkrem("enhance --no-register --iterations 1", *words, *outputs)
    assert [path.name for path in Path("to").iterdir() if b"Jane" in path.read_bytes()] == []
    assert record("to/out.nii")["options"]["pet"] == "../pet.nii"
    assert any(each.startswith("../dseg.tsv has no name") for each in record("to/out.nii")["warnings"])


def test_paths_are_told_from_the_outputs_folder(tmp_path):
    told = without_absolute_paths(
        f"{tmp_path}/a b/c.nii: 3 /cm or 1/mm, in '{tmp_path}/out'.", tmp_path / "out"
    )
    assert told == "../a b/c.nii: 3 /cm or 1/mm, in '.'."
    (tmp_path / "deep/down").mkdir(parents=True)
    (tmp_path / "link").symlink_to(tmp_path / "deep/down")
    way = relative(tmp_path / "x.nii", tmp_path / "link")
    assert Path(located(way, tmp_path / "link")) == tmp_path.resolve() / "x.nii"


@pytest.mark.parametrize("padding", [np.nan, 0])
def test_padding_is_no_part_of_a_region(padding):
    save("pet.nii", np.where(np.arange(28) < 12, padding, PET), GRID)
    mkrem(MEASURE)
    assert column("t.tsv", "mean")[0] == pytest.approx(PET[..., 12:][LABELS[..., 12:] == 1].mean(), rel=1e-4)


def test_a_hole_of_nan_is_no_part_of_a_region_in_enhance_either():
    hole = np.pad(np.ones((10, 10, 10), bool), ((11, 11), (14, 14), (9, 9)))
    save("pet.nii", np.where(hole, np.nan, PET), GRID)
    mkrem(f"{ENHANCE} --labels dseg.nii")
    image = nibabel.load("out.nii").get_fdata()
    assert column("out_regions.tsv", "mean")[1] == pytest.approx(
        image[~hole & (LABELS == 2)].mean(), rel=1e-4
    )


def test_a_dseg_without_a_table_has_the_names_of_bids():
    shutil.copy("dseg.nii", "sub-01_dseg.nii")
    mkrem("measure pet.nii --labels sub-01_dseg.nii -o t.tsv")
    assert [row["name"] for row in table("t.tsv")] == ["Gray Matter", "White Matter"]


def test_zeros_of_noise_of_a_cold_spot_and_of_an_early_frame_are_values():
    late = np.float32(np.random.default_rng(0).poisson(2.0, (12, 12, 12)))
    late[4:8, 4:8, 4:8] = 0
    assert not without_data(np.stack([0 * late, late])).any()


def test_labels_that_lie_beside_their_regions_are_refused():
    save("dseg.nii", LABELS, affine((6, 6, 6), (-93, -99, -75)))
    assert float(re.search(r"about (\d+) mm", stopped(MEASURE))[1]) == pytest.approx(13.4, abs=1.5)
    assert "do not fit" in mkrem(f"{MEASURE} --force").stderr


def test_a_small_region_may_lie_anywhere():
    save("dseg.nii", np.pad(np.ones((3, 3, 3)), ((8, 21), (17, 18), (14, 11))), GRID)
    mkrem(MEASURE)


@pytest.mark.parametrize(("name", "code"), [("dseg.nii", "mni"), ("tpl-MNI152Lin_dseg.nii", "aligned")])
def test_labels_of_a_template_need_an_image_in_it(name, code):
    def in_space(path, data, code):
        image = nibabel.Nifti1Image(np.float32(data), None)
        image.set_sform(GRID, code)
        image.to_filename(path)

    in_space(name, LABELS[:-2], code)
    assert "template" in stopped(f"measure pet.nii --labels {name} -o t.tsv")
    in_space("pet.nii", PET, "mni")
    mkrem(f"measure pet.nii --labels {name} -o t.tsv")


def test_a_recorded_move_is_not_applied_to_a_changed_image():
    mkrem(ENHANCE)
    moved = record("out.nii") | {"guide_transforms": [np.eye(4).tolist()]}
    Path("out.nii.mkrem.json").write_text(json.dumps(moved))
    command = "measure out.nii --labels dseg.nii -o t.tsv"
    mkrem(command)
    save("out.nii", PET, affine((6, 6, 6), (-92, -111, -81)))
    assert "has changed" in stopped(command)
    mkrem(f"{command} --no-register")


def test_an_uptake_time_in_seconds_is_refused(folder):
    assert "in minutes" in refused(folder, f"{MEASURE} --uptake-time 3000")


def test_a_given_weight_and_dose_reach_an_image_in_suv():
    sidecar(Units="g/mL")
    mkrem(f"{MEASURE} --body-weight 105 --injected-dose 100")
    assert column("t.tsv", "suv")[0] == pytest.approx(3 * PET[LABELS == 1].mean(), rel=1e-4)


def test_the_singular_keys_of_early_sidecars_and_durations_that_are_ends():
    fields = {key.replace("Units", "Unit"): value for key, value in SIDECAR.items()}
    times = {"FrameTimesStart": [0, 60, 180], "FrameDuration": [60, 180, 480]}
    Path("pet.json").write_text(json.dumps(fields | times))
    save("pet.nii", np.stack([PET / 100] * 3, -1), GRID)
    mkrem(f"{MEASURE} --body-weight 50")
    assert column("t.tsv", "suv")[0] == pytest.approx(PET[LABELS == 1].mean() * 10 * 50e3 / 200e6, rel=1e-4)
    assert column("t.tsv", "frame_duration")[:3].tolist() == [60, 120, 300]


@pytest.mark.parametrize(
    "content",
    [
        ",roi_id,roi_name\n0,1,Broca\u2019s area\n1,2,core\n".encode(),
        "id,label,hemisphere,structure\r\n1,Broca\u2019s area,L,cortex\r\n2,core,L,cortex\r\n".encode(
            "cp1252"
        ),
        "1 0.5 0.25 1.0 Broca\u2019s area\n2 0.0 1.0 0.0 core\n".encode(),
    ],
    ids=["pandas", "abagen on Windows", "FSLeyes"],
)
def test_names_as_other_programs_save_them(content):
    Path("names.txt").write_bytes(content)
    mkrem(f"{MEASURE} --label-names names.txt")
    assert [row["name"] for row in table("t.tsv")] == ["Broca\u2019s area", "core"]


def test_labels_that_were_stored_with_a_slope():
    image = nibabel.Nifti1Image(np.float64([0, 17, 2035])[LABELS], GRID)
    image.set_data_dtype("int16")
    image.to_filename("dseg.nii")
    mkrem(MEASURE)
    assert column("t.tsv", "label").tolist() == [17, 2035]


def test_measuring_twice_into_a_table_named_like_the_labels():
    for _ in range(2):
        mkrem("measure pet.nii --labels dseg.nii -o dseg.tsv")


def test_the_settings_of_a_measured_scan_serve_one_without_labels():
    mkrem(f"{ENHANCE} --labels dseg.nii --reference 2")
    shutil.copy("pet.nii", "other.nii")
    mkrem("enhance other.nii --guide t1.nii --settings out.nii -o again.nii")


def save_moves(shift, more=""):
    """Two frames, 50 minutes after the injection. In the second the head lies 12 mm to the right."""
    noisy = np.random.default_rng(0).poisson(np.stack([PET, np.roll(PET, 2, 0)], -1))
    save("pet.nii", noisy, GRID)
    sidecar(ScanStart=3000, FrameTimesStart=[3000, 3300], FrameDuration=[300, 300])
    header = f"{more or 'onset'},trans_x,trans_y,trans_z,rot_x,rot_y,rot_z"
    Path("moves.csv").write_text(f"{header}\n0,0,0,0,0,0,0\n300,{shift},0,0,0,0,0\n")


def test_a_table_of_moves_may_count_from_the_scans_start():
    save_moves(12)
    mkrem(f"{ENHANCE} --motion moves.csv")
    first, second = map(ndimage.center_of_mass, np.moveaxis(nibabel.load("out.nii").get_fdata(), -1, 0))
    assert first == pytest.approx(second, abs=0.1)


def test_a_table_of_moves_in_another_convention_is_refused():
    save_moves(-12)
    assert "does not fit" in stopped(f"{ENHANCE} --motion moves.csv")
    save_moves(12, "global_signal")
    assert "PETPrep" in invoke(f"{ENHANCE} --motion moves.csv").stderr
