"""A stored run finds its files after a move."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from cli.studio import GUIDED, mkrem, reconstructed, record, values
from mkrem_adapters.cohort.rows import read_rows
from mkrem_adapters.cohort.subject import finish
from mkrem_adapters.runs import provenance

KEM = f"{GUIDED} --method kem --iterations 1 --no-register"
SHEET = "id,prompts,multiplicative,like,method,iterations\ns0,prompts.hs,factors.hs,truth.nii,osem,1\n"


@pytest.fixture
def study(here, tmp_path_factory, monkeypatch):
    """A finished run in a folder that can be moved. Gives its image."""
    root = tmp_path_factory.mktemp("root")
    shutil.copytree(here, root / "study")
    monkeypatch.chdir(root / "study")
    Path("times.fdef").write_text("1 60\n")
    image = reconstructed(f"{KEM} --frames times.fdef --calibration 2", output="results/first.nii")
    monkeypatch.chdir(root)
    return image


def repeat(record_path):
    """The folders of the files that were read, and the log."""
    log = mkrem(f"reconstruct --settings {record_path} -o out.nii").stderr
    inputs = [files for role, files in record("out.nii")["inputs"].items() if role != "settings"]
    return {Path(file["path"]).parent.name for files in inputs for file in files}, log


@pytest.mark.parametrize("carry", [shutil.move, shutil.copytree])
def test_a_moved_or_copied_study_repeats_from_its_own_files(study, carry):
    carry("study", "moved")
    folders, log = repeat("moved/results/first.nii")
    assert folders == {"moved"}
    assert "changed" not in log
    assert np.array_equal(values("out.nii"), study)


def with_absolute_paths(path):
    """As mkrem 0.1 wrote a record."""
    Path(path).write_text(json.dumps(provenance.read(Path(path))))


def test_an_old_record_that_was_moved_alone_finds_the_files_where_they_were(study):
    with_absolute_paths("study/results/first.nii.mkrem.json")
    Path("far/away").mkdir(parents=True)
    shutil.copy("study/results/first.nii.mkrem.json", "far/away/run.json")
    assert repeat("far/away/run.json")[0] == {"study"}


def test_in_an_old_record_the_hash_decides_between_two_files_of_one_name(study):
    with_absolute_paths("study/results/first.nii.mkrem.json")
    shutil.copytree("study", "copy")
    (np.float32(0.9) * np.fromfile("copy/background.s", "f4")).tofile("copy/background.s")
    assert repeat("copy/results/first.nii")[0] == {"copy", "study"}
    assert np.array_equal(values("out.nii"), study)
    shutil.rmtree("study")
    assert "background.s has changed" in repeat("copy/results/first.nii")[1]


def subject(folder, results=None):
    (folder / "cohort.csv").write_text(SHEET)
    return read_rows(folder / "cohort.csv", results or folder / "results", {})[0].options


def test_a_moved_cohort_is_not_redone_unless_a_file_changed(here, tmp_path_factory):
    first = shutil.copytree(here, tmp_path_factory.mktemp("root") / "first")
    assert "was_finished" not in finish(subject(first))
    moved = first.rename(first.parent / "moved")
    assert finish(subject(moved))["was_finished"]
    results = (moved / "results").rename(moved.parent / "results")
    assert finish(subject(moved, results=results))["was_finished"]
    np.ones_like(np.fromfile(moved / "factors.s", "f4")).tofile(moved / "factors.s")
    assert "was_finished" not in finish(subject(moved, results=results))
