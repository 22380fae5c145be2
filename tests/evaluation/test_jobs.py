import csv
import json
from dataclasses import replace

import nibabel
import numpy as np
import pytest
from matplotlib.image import imread

from mkrem_adapters.jobs import study as run
from mkrem_adapters.jobs.demo import run_demo
from mkrem_adapters.jobs.study import run_study
from mkrem_plugin import ImageGrid, InputError
from mkrem_plugin.evaluation.bench import DEFAULT, PAPER, Bench
from mkrem_plugin.evaluation.study import QUICK

TINY = replace(
    QUICK,
    grid=ImageGrid((24, 28), 8.0),
    counts=(10_000,),
    iterations=13,
    long_iterations=10,
    diameters=(10,),
    uptakes=(6,),
)


class Stopped(Exception):
    pass


def stop_at(word):
    def progress(stage, done, total):
        if word in stage:
            raise Stopped

    return progress


def begin(folder, version=1):
    """A quick study that an earlier release has started."""
    run = {"command": "study", "quick": True, "realisations": 2, "seed": 0, "brain": "built in"}
    manifest = {"format": "mkrem-checkpoint", "version": version, "mkrem": "0.0.1", "run": run}
    (folder / "runs").mkdir(exist_ok=True)
    (folder / "runs/mkrem-checkpoint.json").write_text(json.dumps(manifest))


def rows(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


@pytest.fixture(autouse=True)
def tiny(monkeypatch):
    monkeypatch.setattr(run, "QUICK", TINY)


@pytest.mark.slow
def test_a_stopped_study_carries_on_to_the_same_results(tmp_path, monkeypatch, caplog):
    caplog.set_level("INFO")
    whole, parts = tmp_path / "whole", tmp_path / "parts"
    outcome = run_study(whole, quick=True)
    assert sum(record.name.startswith("mkrem") for record in caplog.records) < 10
    assert {path for path in whole.iterdir() if path.suffix in (".png", ".csv")} == set(outcome.files)
    assert all(imread(path).std() > 0.05 for path in whole.glob("*.png"))
    comparison = {row["method"]: row for row in rows(whole / "comparison.csv")}
    assert float(comparison["KEM"]["mse"]) < float(comparison["MLEM"]["mse"])
    for row in rows(whole / "settings.csv"):
        curve = [
            float(each["mse"]) for each in rows(whole / "iterations.csv") if each["method"] == row["method"]
        ]
        assert curve[int(row["iterations"]) - 1] == min(curve)
        assert min(curve) == pytest.approx(float(comparison[row["method"]]["mse"]), rel=1e-4)
    ratios = {
        (row["method"], row["variant"]): float(row["mse_ratio"]) for row in rows(whole / "contributions.csv")
    }
    assert ratios[DEFAULT, "everything"] == ratios[PAPER, "everything"] == 1
    assert ratios[DEFAULT, "no guide"] > 1
    assert ratios[PAPER, "no graph"] != 1
    assert len({row["mse"] for row in rows(whole / "detuned.csv") if row["method"] == DEFAULT}) > 2

    with pytest.raises(Stopped):
        run_study(parts, quick=True, progress=stop_at("Telling"))
    assert not list(parts.glob("*.csv"))
    next(parts.glob("runs/*no-graph*")).write_bytes(b"damaged")
    monkeypatch.delattr(Bench, "iterates")  # only the experiments that had finished need it
    monkeypatch.setattr(run, "draw_figures", lambda *_: {})
    run_study(parts, quick=True)
    for path in whole.glob("*.csv"):
        assert (parts / path.name).read_bytes() == path.read_bytes()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"seed": 1}, r"\(seed\)"),
        ({"quick": False}, r"\(quick, realisations\)"),
        ({"realisations": 3}, r"\(realisations\)"),
    ],
)
def test_a_study_refuses_other_options(tmp_path, options, message):
    begin(tmp_path)
    with pytest.raises(InputError, match=message):
        run_study(tmp_path, **{"quick": True} | options)


def test_a_study_of_version_1_carries_on_and_a_newer_one_is_refused(tmp_path, caplog):
    (tmp_path / "comparison.csv").touch()
    begin(tmp_path)
    with pytest.raises(Stopped):
        run_study(tmp_path, quick=True, progress=stop_at("Searching"))
    assert "begun by mkrem 0.0.1" in caplog.text
    begin(tmp_path, version=3)
    with pytest.raises(InputError, match="Upgrade mkrem"):
        run_study(tmp_path, quick=True)


def test_a_study_leaves_other_files_alone(tmp_path):
    (tmp_path / "comparison.csv").write_text("mine")
    with pytest.raises(InputError, match="could overwrite"):
        run_study(tmp_path, quick=True)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


@pytest.mark.parametrize(
    ("job", "options", "message"),
    [
        (run_study, {"realisations": 1}, "realisations"),
        (run_study, {"seed": -1}, "seed"),
        (run_study, {"slice_index": 3}, "both maps"),
        (run_demo, {"counts": 0}, "counts"),
        (run_demo, {"seed": -1}, "seed"),
    ],
)
def test_bad_options_leave_no_output(tmp_path, job, options, message):
    with pytest.raises(InputError, match=message):
        job(tmp_path / "out", **options)
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_the_demo_writes_the_images_that_it_scores(tmp_path):
    outcome = run_demo(tmp_path)
    assert set(outcome.files) == set(tmp_path.iterdir())
    truth = nibabel.load(tmp_path / "demo-truth.nii.gz")
    assert truth.header.get_zooms() == pytest.approx((1.6,) * 3)
    true = truth.get_fdata()
    for row, name in zip(outcome.table, ("mlem-filter", "kem", "mkrem"), strict=True):
        image = nibabel.load(tmp_path / f"demo-{name}.nii.gz").get_fdata()
        assert np.sum((image - true) ** 2) / np.sum(true**2) == pytest.approx(row["MSE"], rel=1e-4)
    filtered, kem, ours = outcome.table
    assert ours["MSE"] < 0.8 * kem["MSE"] < 0.5 * filtered["MSE"]
    assert ours["lesion recovery"] > 1.5 * kem["lesion recovery"]
