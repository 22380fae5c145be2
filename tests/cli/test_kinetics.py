"""`mkrem fit`, and `--model` and `--window` on an image."""

import json
from pathlib import Path

import nibabel
import numpy as np
import pytest

from cli.studio import PLACEMENT, invoke, mkrem, phantom, projection, record, refused, save_sinogram
from cli.test_measure import column, save, table
from mkrem_adapters import Frame
from mkrem_adapters.alignment.registration import save_transform
from quantification.tracer import (
    DURATIONS,
    REFERENCE,
    SAMPLE_TIMES,
    STARTS,
    binding,
    plasma,
    tissue,
    whole_blood,
)

HALF_LIFE, GRID = 1221.66, np.diag([4.0, 4, 4, 1])
EVERY = slice(None)
SRTM = "--model srtm --reference cerebellum"


def curves():
    return np.transpose([tissue(*REFERENCE), binding(0.5, 0.8), binding(2, 1.2)])


def save_scan(name="pet", frames=EVERY, zero=0, factors=1.0, **fields):
    """Three slabs in kBq/ml, with air around them. Time zero is `zero` seconds after the injection."""
    image = np.full((8, 4, 4, len(STARTS[frames])), 1e-3)
    image[1:7] = (curves().T * factors).repeat(2, axis=0)[:, None, None, frames] / 1000
    save(f"{name}.nii", image, GRID)
    sidecar = {
        "Units": "kBq/mL",
        "TracerRadionuclide": "C11",
        "TimeZero": f"{10 + zero // 3600}:{zero // 60 % 60:02}:00",
        "InjectionStart": -zero,
        "ImageDecayCorrected": True,
        "ImageDecayCorrectionTime": 0,
        "FrameTimesStart": (STARTS[frames] - zero).tolist(),
        "FrameDuration": DURATIONS[frames].tolist(),
    }
    Path(f"{name}.json").write_text(json.dumps(sidecar | fields))


def save_table(path, **columns):
    rows = ("\t".join(map(str, row)).replace("nan", "n/a") for row in zip(*columns.values(), strict=True))
    Path(path).write_text("\n".join(["\t".join(columns), *rows]))


def save_blood(name="blood", times=SAMPLE_TIMES, stamps=None, unit="kBq/mL", time_unit="s"):
    """The parent fraction is known in a few samples only."""
    minutes = times / 60
    parent = 1 - minutes / 150
    save_table(
        f"{name}.tsv",
        time=times if stamps is None else stamps,
        plasma_radioactivity=plasma(minutes) / parent / 1000,
        metabolite_parent_fraction=np.where((times % 600 == 0) & (times > 0), parent, np.nan),
        whole_blood_radioactivity=whole_blood(minutes) / 1000,
    )
    units = {"time": time_unit, "plasma_radioactivity": unit, "whole_blood_radioactivity": unit}
    Path(f"{name}.json").write_text(json.dumps({key: {"Units": each} for key, each in units.items()}))


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save_scan()
    save_blood()
    save("dseg.nii", np.broadcast_to(np.array([0, 8, 8, 3, 3, 12, 12, 0])[:, None, None], (8, 4, 4)), GRID)
    Path("dseg.tsv").write_text("index\tname\n8\tcerebellum\n3\tcortex\n12\tputamen\n")
    columns = dict(zip(("cerebellum", "cortex", "Left-Putamen"), curves().T, strict=True))
    save_table("tacs.tsv", frame_start=STARTS, frame_end=STARTS + DURATIONS, **columns)
    return tmp_path


def test_measure_writes_the_fits_and_the_maps_and_a_later_run_removes_them():
    mkrem(f"measure pet.nii --labels dseg.nii {SRTM} -o t.tsv --report t.html")
    assert [row["name"] for row in table("t_fits.tsv")] == ["cortex", "cerebellum", "putamen"]
    np.testing.assert_allclose(column("t_fits.tsv", "BPnd"), [0.5, 0, 2], atol=0.002)
    for name, expected in (("BPnd", [0, 0.5, 2]), ("R1", [1, 0.8, 1.2])):
        line = nibabel.load(f"t_{name}.nii.gz").get_fdata()[:, 1, 1]
        np.testing.assert_allclose(line, [np.nan, *np.repeat(expected, 2), np.nan], atol=0.005)
    mkrem("measure pet.nii --labels dseg.nii -o t.tsv")
    assert not list(Path().glob("t_*"))


def test_labels_follow_the_guides_registration_onto_a_map():
    save("far.nii", nibabel.load("dseg.nii").get_fdata(), GRID + 8 * np.eye(4, k=3))
    save_transform(np.eye(4) - 8 * np.eye(4, k=3), "pet.nii.guide.tfm")
    mkrem("measure pet.nii --labels far.nii --model srtm --reference 8 -o t.tsv")
    mkrem("measure t_R1.nii.gz --labels far.nii -o r1.tsv")
    np.testing.assert_allclose(column("r1.tsv", "mean"), [0.8, 1, 1.2], rtol=0.005)


def test_fit_takes_our_table_our_curves_and_petpreps():
    mkrem("measure pet.nii --labels dseg.nii -o t.csv --curves-output ours.tsv")
    assert list(table("ours.tsv")[0]) == ["frame_start", "frame_end", "cortex", "cerebellum", "putamen"]
    assert json.loads(Path("ours.json").read_text())["radioactivity"] == {"Units": "Bq/mL"}
    for name, reference in (("t.csv", "8"), ("ours.tsv", "8"), ("tacs.tsv", "Cerebellum")):
        log = mkrem(f"fit {name} --model MRTM2 --reference {reference} -o fits.tsv").stderr
        np.testing.assert_allclose(sorted(column("fits.tsv", "BPnd")), [0, 0.5, 2], atol=0.002)
        assert ("states no half-life" in log) == (name == "tacs.tsv")


def test_a_failed_fit_has_no_number():
    save_table(
        "trap.tsv",
        frame_start=STARTS,
        frame_end=STARTS + DURATIONS,
        cerebellum=curves()[:, 0],
        trap=tissue(0.5, 0),
    )
    assert "1 of 2 fits have no value" in mkrem(f"fit trap.tsv {SRTM} -o fits.tsv").stderr
    assert [table("fits.tsv")[1][name] for name in ("status", "BPnd", "k2_se")] == [
        "at a bound",
        "n/a",
        "n/a",
    ]


@pytest.mark.parametrize("kind", ["bids", "minutes", "nCi", "input function", "autosampler"])
def test_blood_is_read_in_each_form(kind):
    blood = "blood.tsv"
    if kind == "minutes":
        save_blood(stamps=SAMPLE_TIMES / 60, time_unit="min")
    elif kind in ("nCi", "input function"):
        name, scale = ("AIF [nCi/cc]", 37) if kind == "nCi" else ("activity", 1)
        save_table(blood := "aif.tsv", time=SAMPLE_TIMES, **{name: plasma(SAMPLE_TIMES / 60) / scale})
    elif kind == "autosampler":
        save_blood(times=np.array([60, *range(120, 5401, 120)]))
        early = np.arange(300)
        save_table("auto.tsv", time=early, **{"whole_blood_radioactivity (Bq/ml)": whole_blood(early / 60)})
        blood += " --blood auto.tsv"
    mkrem(f"measure pet.nii --labels dseg.nii --model 1tcm --blood {blood} -o t.tsv")
    np.testing.assert_allclose(column("t_fits.tsv", "VT"), [7.5, 5, 15], rtol=0.01)
    np.testing.assert_allclose(column("t_fits.tsv", "K1"), [0.4, 0.5, 0.6], rtol=0.02)
    assert nibabel.load("t_VT.nii.gz").get_fdata()[5, 1, 1] == pytest.approx(15, rel=0.01)


@pytest.mark.parametrize("blood_zero", [0, 2400])
def test_a_late_scan_meets_blood_on_either_clock(blood_zero):
    """Each is corrected for decay to its own time zero."""
    save_scan(frames=STARTS >= 2400, zero=2400, factors=0.5 ** (2400 / HALF_LIFE))
    aif = plasma(SAMPLE_TIMES / 60) * 0.5 ** (blood_zero / HALF_LIFE)
    save_table("aif.tsv", time=SAMPLE_TIMES - blood_zero, AIF=aif)
    mkrem("measure pet.nii --labels dseg.nii --model 1tcm --blood aif.tsv --blood-volume 0 -o t.tsv")
    np.testing.assert_allclose(column("t_fits.tsv", "VT"), [7.5, 5, 15], rtol=0.01)


def test_frames_that_are_not_corrected_for_decay_are_corrected():
    rate = np.log(2) / HALF_LIFE
    save_scan(
        factors=np.exp(-rate * STARTS) * -np.expm1(-rate * DURATIONS) / (rate * DURATIONS),
        ImageDecayCorrected=False,
    )
    mkrem(f"measure pet.nii --labels dseg.nii {SRTM} --window 60-80 -o t.tsv")
    np.testing.assert_allclose(column("t_fits.tsv", "BPnd"), [0.5, 0, 2], atol=0.002)
    np.testing.assert_allclose(column("t.tsv", "mean"), curves()[33:35, [1, 0, 2]].mean(axis=0), rtol=1e-4)


def test_a_window_weights_the_frames_by_their_lengths():
    save_scan(frames=STARTS >= 2400, zero=2400, InjectedRadioactivity=500, InjectedRadioactivityUnits="MBq")
    mkrem("measure pet.nii --labels dseg.nii --reference 8 --window 50-70 --body-weight 50 -o t.tsv")
    means = np.array([300, 300, 600]) @ curves()[31:34, [1, 0, 2]] / 1200
    np.testing.assert_allclose(column("t.tsv", "suvr"), means / means[1], rtol=1e-5)
    np.testing.assert_allclose(column("t.tsv", "suv"), means * 2 ** (2400 / HALF_LIFE) / 1e4, rtol=1e-5)
    assert [table("t.tsv")[0][name] for name in ("frame_start", "frame_duration")] == ["600", "1200"]
    mkrem("fit tacs.tsv --reference cerebellum --window 50-70 -o fits.tsv")
    np.testing.assert_allclose(column("fits.tsv", "suvr"), means[[1, 0, 2]] / means[1], rtol=1e-5)


def test_runs_of_one_injection_are_joined(folder):
    save_scan("early", STARTS < 2400)
    save_scan("late", STARTS >= 3000, zero=3000, factors=0.5 ** (3000 / HALF_LIFE))
    save_scan("other", STARTS >= 3000, zero=3000, TimeZero="14:00:00")
    for run in ("early", "late", "other"):
        mkrem(f"measure {run}.nii --labels dseg.nii -o {run}_regions.tsv")
    mkrem(f"fit late_regions.tsv early_regions.tsv {SRTM} -o fits.tsv")
    np.testing.assert_allclose(column("fits.tsv", "BPnd"), [0.5, 0, 2], atol=0.005)
    assert "injection is not that of" in refused(
        folder, f"fit early_regions.tsv other_regions.tsv {SRTM} -o f.tsv"
    )
    assert "overlap" in refused(folder, f"fit early_regions.tsv early_regions.tsv {SRTM} -o f.tsv")
    assert "Add the early run" in refused(folder, f"fit late_regions.tsv {SRTM} -o f.tsv")


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("fit tacs.tsv --model srtm", "needs a reference region"),
        ("fit tacs.tsv --model srtm --reference cerebelum", "Did you mean cerebellum"),
        ("fit tacs.tsv --model srtm --reference 1", "Give a column's name"),
        ("fit tacs.tsv --model logan", "Give the blood with --blood, or"),
        ("fit tacs.tsv --model 1tcm --blood bare.tsv", "Check the units"),
        ("fit tacs.tsv --model 1tcm --blood counts.tsv", "cannot be converted"),
        ("fit tacs.tsv --model 1tcm --blood minutes.tsv", "zero of its clock"),
        ("fit tacs.tsv --model 1tcm --blood dseg.tsv", "no column `time`"),
        (f"fit dseg.tsv {SRTM}", "no curves under a column frame_start"),
        (f"measure timeless.nii --labels dseg.nii {SRTM}", "needs the frames' times"),
        (f"measure late.nii --labels dseg.nii {SRTM}", "began well after the injection"),
        ("measure pet.nii --labels dseg.nii --window 80-100", "cover 10 of the minutes 80-100"),
        ("measure pet.nii --labels dseg.nii --window 70-50", "such as 50-70"),
        ("measure pet.nii --labels dseg.nii --t-star 20", "Add --model"),
    ],
)
def test_what_cannot_be_fitted_is_refused(folder, words, cause):
    save_blood("bare", unit="")
    save_blood("counts", unit="cps")
    save_blood("minutes", stamps=SAMPLE_TIMES / 60)
    save_scan("timeless", FrameTimesStart=None, FrameDuration=None)
    save_scan("late", STARTS >= 1200, zero=1200, InjectionStart=None)
    assert cause in refused(folder, f"{words} -o out.tsv")


def test_real_samples_and_their_published_input_function_agree(data):
    stem = f"{data('curves-with-blood')}/sub-01_ses-baseline"
    for name in ("recording-manual_blood", "inputfunction"):
        mkrem(
            "fit",
            f"{stem}_desc-gtmseg_tacs.tsv",
            "--blood",
            f"{stem}_{name}.tsv",
            "--model",
            "logan",
            "-o",
            f"{name}.tsv",
        )
    np.testing.assert_allclose(
        column("recording-manual_blood.tsv", "VT"), column("inputfunction.tsv", "VT"), rtol=0.04
    )


@pytest.mark.slow
def test_enhance_fits_its_own_frames():
    image = np.moveaxis(nibabel.load("pet.nii").get_fdata().repeat(2, 0).repeat(3, 1).repeat(3, 2), 3, 0)
    labels = nibabel.load("dseg.nii").get_fdata().repeat(2, 0).repeat(3, 1).repeat(3, 2)
    kept = slice(3, None, 4)
    save_scan(frames=kept)
    save("pet.nii", np.moveaxis(image[kept], 0, 3), GRID)
    save("dseg.nii", labels, GRID)
    save("t1.nii", 10 * labels, GRID)
    quick = "--fwhm 2 --iterations 2 --no-register --motion off"
    mkrem(f"enhance pet.nii --guide t1.nii --labels dseg.nii {quick} {SRTM} -o out.nii --report out.html")
    mkrem(f"fit out_regions.tsv {SRTM} -o again.tsv")
    np.testing.assert_allclose(column("out_fits.tsv", "BPnd"), column("again.tsv", "BPnd"), atol=1e-4)
    np.testing.assert_allclose(column("out_fits.tsv", "BPnd"), [0.5, 0, 2], atol=0.1)
    assert nibabel.load("out_BPnd.nii.gz").get_fdata()[12, 6, 6] == pytest.approx(2, abs=0.15)


def test_an_enhanced_image_is_kept_if_its_fit_is_refused():
    image = nibabel.load("pet.nii").get_fdata()
    save_scan(frames=(kept := slice(None, None, 4)))
    save("pet.nii", np.sort(image[..., kept])[..., ::-1], GRID)  # it starts at its peak
    save("t1.nii", 10 * nibabel.load("dseg.nii").get_fdata(), GRID)
    quick = "--fwhm 2 --iterations 2 --no-register --motion off"
    result = invoke(f"enhance pet.nii --guide t1.nii --labels dseg.nii {quick} {SRTM} -o out.nii")
    assert result.exit_code == 2
    assert "after the injection" in result.stderr
    assert "out.nii is finished, and was kept" in result.stderr
    assert nibabel.load("out.nii").shape == (8, 4, 4, len(STARTS[kept]))
    assert record("out.nii")["unwritten"] == ["./out_fits.tsv"]
    assert not Path("out_fits.tsv").exists()


@pytest.mark.slow
def test_reconstruct_gives_the_parameters_their_noise():
    """The left half of a brain follows the reference's curve, and the right half binds."""
    brain = phantom().activity > 0.9
    labels = brain * (1 + (np.indices(brain.shape)[0] >= len(brain) // 2))
    save("halves.nii", labels, PLACEMENT.affine)
    lines, random = [projection(np.float32(labels == half)) for half in (1, 2)], np.random.default_rng(0)
    for number, first in enumerate(range(0, len(STARTS), 4)):
        durations = DURATIONS[first : first + 4]
        areas = (
            durations
            @ curves()[first : first + 4, [0, 2]]
            * 0.5 ** ((STARTS[first] + durations.sum() / 2) / 6586)
        )
        counts = random.poisson(2e-8 * np.tensordot(areas, lines, 1))
        save_sinogram(
            f"f{number}.hs", counts, frame=Frame(float(STARTS[first]), float(durations.sum())), half_life=6586
        )
    scans = " ".join(sorted(map(str, Path().glob("f?.hs"))))
    model = "--labels halves.nii --reference 1 --model mrtm2 --k2-prime 0.1 --uncertainty 6"
    mkrem(
        f"reconstruct {scans} --like halves.nii --method osem --iterations 2 --subsets 8 --fwhm 0 {model} -o out.nii"
    )
    binding, noise = (column("out_fits.tsv", name)[1] for name in ("BPnd", "BPnd_sd"))
    assert 1 + binding == pytest.approx(3, rel=0.1)  # two iterations leave the border blurred
    assert 0 < noise < np.nanmedian(nibabel.load("out_BPndSD.nii.gz").get_fdata()[labels == 2]) / 3
