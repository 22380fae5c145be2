"""The commands against files, and results, of other programs."""

import json
import re
import shutil

import nibabel
import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial.transform import Rotation

from cli.studio import cap_memory, centroid, difference, in_new_process, mkrem, needs_linux, record, values
from images.made import dciodvfy_errors, dcm2niix

MAIN = "reconstruct prompts.hs --guide t1.nii.gz --multiplicative multiplicative.hs --additive additive.hs"
LISTMODE = "mmr-listmode/PET_ACQ_small.l.hdr.STIR"
STIR_VOXEL, BEST_KEM, BEST_OSEM = 2.5, 0.0247, 0.1011
HEAD_FIRST_SUPINE = np.array([[-2.5, 0, 0, 120], [0, -2.5, 0, 120], [0, 0, -2.5, 0], [0, 0, 0, 1]])


@pytest.fixture
def brain(data, tmp_path, monkeypatch):
    shutil.copytree(data("stir-brain"), tmp_path, dirs_exist_ok=True, copy_function=shutil.copyfile)
    tmp_path.chmod(0o700)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def error(path, scale=STIR_VOXEL, affine=HEAD_FIRST_SUPINE):
    """The MSE against the truth, voxel by voxel at the patient coordinates that `affine` gives it."""
    truth = nibabel.Nifti1Image(np.fromfile("truth.v", "<f4").reshape(39, 96, 96).T, affine)
    image, truth = map(nibabel.as_closest_canonical, (nibabel.load(path), truth))
    assert image.affine == pytest.approx(truth.affine, abs=1e-3)
    return difference(scale * image.get_fdata(), truth.get_fdata()) ** 2


def move_guide(transform):
    guide = nibabel.load("t1.nii.gz")
    nibabel.save(nibabel.Nifti1Image(guide.get_fdata(dtype="f4"), transform @ guide.affine), "moved.nii")
    return MAIN.replace("t1.nii.gz", "moved.nii")


@pytest.mark.slow
def test_the_defaults_beat_stirs_best_kem_also_with_a_guide_that_needs_registration(brain):
    assert "Warning" not in mkrem(f"{MAIN} --like osem.hv --output brain.nii.gz").stderr
    print("MSE", aligned := error("brain.nii.gz"))
    assert aligned <= BEST_KEM

    sitk = pytest.importorskip("SimpleITK")
    centre, move = np.array([0, 0, -47.5]), np.eye(4)
    move[:3, :3] = Rotation.from_rotvec(np.radians(5) * np.array([0.6, 0, 0.8])).as_matrix()
    move[:3, 3] = centre - move[:3, :3] @ centre + 8 * np.array([2, -2, 1]) / 3
    mkrem(f"{move_guide(move)} --like osem.hv --register --output registered.nii.gz")
    voxels = np.argwhere(np.fromfile("truth.v", "<f4").reshape(39, 96, 96).T >= 1)[::50]
    points, flip = nibabel.affines.apply_affine(HEAD_FIRST_SUPINE, voxels), np.array([-1, -1, 1])
    saved = sitk.ReadTransform("registered.nii.gz.guide.tfm")
    found = np.array([saved.TransformPoint(point) for point in (points * flip).tolist()]) * flip
    misses = np.linalg.norm(found - nibabel.affines.apply_affine(move, points), axis=1)
    print("registered: MSE", error("registered.nii.gz"), "mm", misses.mean(), misses.max())
    assert misses.max() < 1
    assert error("registered.nii.gz") <= 1.15 * aligned


@pytest.mark.slow
@needs_linux
def test_the_defaults_run_under_a_memory_cap(brain):
    result = in_new_process(f"{MAIN} --like osem.hv --threads 2 --output brain.nii", preexec_fn=cap_memory)
    assert result.returncode == 0, result.stderr
    assert error("brain.nii") <= BEST_KEM


@pytest.mark.slow
def test_feet_first_prone_and_stored_by_sinogram(brain):
    for path in [*brain.glob("*.hs"), brain / "osem.hv"]:
        header = path.read_text().replace("head_in", "feet_in").replace("supine", "prone")
        if path.suffix == ".hs":
            header = re.sub(r"\[([23])\]", lambda axis: f"[{5 - int(axis[1])}]", header)
            planes = np.array([23, 29, 35, 39, 35, 29, 23])
            segments = np.split(np.fromfile(path.with_suffix(".s"), "<f4"), planes.cumsum()[:-1] * 112 * 96)
            turned = [segment.reshape(112, -1, 96).swapaxes(0, 1).ravel() for segment in segments]
            np.concatenate(turned).tofile(path.with_suffix(".s"))
        path.write_text(header)
    turn = np.diag([1.0, -1, -1, 1])
    mkrem(f"{move_guide(turn)} --like osem.hv --output brain.nii.gz")
    print("MSE", found := error("brain.nii.gz", affine=turn @ HEAD_FIRST_SUPINE))
    assert found <= BEST_KEM


@pytest.mark.parametrize(
    ("name", "most"),
    [
        *((name, 0.05) for name in ("span3", "mashed", "arc_corrected", "view_offset", "ge_segments")),
        ("span1", 0.07),
        ("tof", 0.06),
    ],
)
def test_projections_equal_stirs(data, tmp_path, name, most):
    folder = data("stir-layouts")
    mkrem("project", folder / "blobs.hv", "--like", folder / f"{name}.hs", "--output", tmp_path / "out.hs")
    print(
        found := difference(
            np.fromfile(tmp_path / "out.s", "<f4") / 3, np.fromfile(folder / f"{name}.s", "<f4")
        )
    )
    assert found <= most


def test_attenuation_factors_equal_stirs(data, tmp_path):
    folder = data("stir-layouts")
    mkrem(
        "project --attenuation",
        folder / "mu.hv",
        "--like",
        folder / "attenuation.hs",
        "-o",
        tmp_path / "out.hs",
    )
    ours, stirs = np.fromfile(tmp_path / "out.s", "<f4"), np.fromfile(folder / "attenuation.s", "<f4")
    print(difference(ours, stirs), np.abs(ours - stirs).max())
    assert difference(ours, stirs) <= 0.03


@pytest.mark.parametrize(
    "name",
    [
        "ct-head-phantom",
        "mr-geometry",
        "sts002-pet-t1-ct",
        *(pytest.param(name, marks=pytest.mark.slow) for name in ("nema-pet", "suv-dro")),
    ],
)
def test_converted_dicom_equals_dcm2niixs(data, tmp_path, name):
    folder = data(f"dicom-{name}")
    for series, expected in json.loads((folder / "expected.json").read_text()).items():
        mkrem("convert", folder / series, tmp_path / f"{series}.nii")
        image = nibabel.as_closest_canonical(nibabel.load(tmp_path / f"{series}.nii"))
        assert list(image.shape) == expected["shape_ras"]
        assert image.get_fdata().sum() == pytest.approx(expected["sum"], rel=1e-4)
        assert centroid(image, image.get_fdata().min()) == pytest.approx(
            expected["centroid_ras_mm"], abs=0.05
        )


def test_convert_resamples_and_takes_the_patient_from_like(data, tmp_path):
    folder = data("dicom-sts002-pet-t1-ct")
    mkrem("convert --resample", folder / "pet.dcm2niix.nii.gz", tmp_path / "series", "--like", folder / "t1")
    written, like = (
        json.loads(mkrem("info --json", path).stdout) for path in (tmp_path / "series", folder / "t1")
    )
    assert (written["shape"], written["frame_of_reference"]) == (like["shape"], like["frame_of_reference"])


@pytest.mark.slow
def test_an_enhanced_dicom_series_is_valid_and_keeps_place_and_activity(data, tmp_path):
    folder, output = data("dicom-sts002-pet-t1-ct"), tmp_path / "series"
    mkrem(
        "enhance",
        folder / "pet",
        "--guide",
        folder / "t1",
        "--output",
        output,
        "--report",
        tmp_path / "report.html",
    )
    assert dciodvfy_errors(output) <= dciodvfy_errors(folder / "pet")
    enhanced, source = dcm2niix(output), nibabel.load(folder / "pet.dcm2niix.nii.gz")
    print(
        moved := np.linalg.norm(centroid(enhanced) - centroid(source)),
        enhanced.get_fdata().sum() / source.get_fdata().sum(),
    )
    assert moved <= 1.5
    assert enhanced.get_fdata().sum() == pytest.approx(source.get_fdata().sum(), rel=0.03)
    mkrem("enhance --settings", output, "--output", tmp_path / "again")
    assert np.array_equal(dcm2niix(tmp_path / "again").get_fdata(), enhanced.get_fdata())


@pytest.mark.slow
def test_enhancing_stirs_osem_beats_filtering_it(brain):
    mkrem("enhance osem.hv --guide t1.nii.gz --output enhanced.nii")
    print(found := error("enhanced.nii", scale=1) / BEST_OSEM)
    assert found <= 0.6


@pytest.mark.slow
def test_a_histogram_of_real_list_mode_equals_stirs(data, tmp_path):
    result = mkrem(
        "histogram --span 11", data(LISTMODE), "-o", tmp_path / "p.hs", "--delayeds", tmp_path / "d.hs"
    )
    assert "Warning" in result.stderr  # the file is shorter than its header claims
    stored = np.fromfile(tmp_path / "p.s", "<f4")
    with np.load(data("mmr-listmode/stir_span11_prompts.npz")) as stir:
        assert np.array_equal(np.flatnonzero(stored), stir["index"])
        assert np.array_equal(stored[stir["index"]], stir["counts"])
    assert np.fromfile(tmp_path / "d.s", "<f4").sum() == 35_320


@pytest.mark.slow
def test_real_list_mode_shows_a_head(data, tmp_path):
    options = "--method osem --span 33 --voxel-size 6 --iterations 1"
    mkrem(f"reconstruct {options}", data(LISTMODE), "--output", tmp_path / "head.nii")
    seen_from_above = ndimage.gaussian_filter(values(tmp_path / "head.nii")[..., 5:-5].sum(axis=2), 1)
    head = seen_from_above > 0.3 * seen_from_above.max()
    assert [6 * head.any(axis=axis).sum() for axis in (1, 0)] == pytest.approx([128, 180], abs=20)
    assert record(tmp_path / "head.nii")["corrections"]["randoms"] == "applied, from the delayeds"


@pytest.mark.parametrize(
    ("name", "facts"),
    [
        ("stir-brain/prompts.hs", {"kind": "sinogram", "shape": [213, 112, 96], "span": 3}),
        ("stir-brain/osem.hv", {"kind": "image", "shape": [96, 96, 39], "patient_position": "HFS"}),
        ("dicom-sts002-pet-t1-ct/pet", {"format": "DICOM", "modality": "PT"}),
        ("dicom-sts002-pet-t1-ct", {"format": "DICOM"}),
        ("interfile-headers/samples/mMR_sinogram.s.hdr", {"kind": "sinogram", "planes": 4084}),
        (LISTMODE, {"kind": "listmode", "prompts": 218_881, "delayeds": 35_320}),
    ],
)
def test_info_describes_every_kind_of_input(data, name, facts):
    described = json.loads(mkrem("info --json", data(name)).stdout)
    assert described | facts == described
    assert f" {described['kind']}\n" in mkrem("info", data(name)).stdout
