"""A stored run keeps its revision, and finds its files after a move."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from cli.studio import GUIDED, mkrem, reconstructed, record, refused, values
from mkrem_adapters.cohort.revision import on_one_revision
from mkrem_adapters.cohort.rows import read_rows
from mkrem_adapters.cohort.subject import finish
from mkrem_plugin import InputError
from mkrem_plugin.reconstruction.revisions import NEWEST_REVISION

KEM = f"{GUIDED} --method kem --iterations 1 --no-register"
SHEET = "id,prompts,multiplicative,like,method,iterations,revision\n"


def forget_revision(path):
    """As the first release stored it."""
    content = json.loads(Path(path).read_text())
    for part in ("options", "settings"):
        content.get(part, {}).pop("revision", None)
    Path(path).write_text(json.dumps(content))


def test_a_new_run_takes_the_newest_revision_and_a_repeat_its_own(here):
    reconstructed(KEM)
    assert record("out.nii")["settings"]["revision"] == NEWEST_REVISION
    first = reconstructed(f"{KEM} --revision 1", output="first.nii")
    forget_revision("first.nii.mkrem.json")
    assert np.array_equal(reconstructed("--settings first.nii"), first)
    assert record("out.nii")["settings"]["revision"] == 1


def test_a_repeat_at_another_revision_chooses_its_settings_anew(here):
    reconstructed(f"{KEM} --revision 1 --subsets 3", output="first.nii")
    again = reconstructed(f"--settings first.nii --revision {NEWEST_REVISION}")
    assert np.array_equal(again, reconstructed(f"{KEM} --subsets 3", output="new.nii"))
    assert record("out.nii")["settings"] == record("new.nii")["settings"]


def test_a_resumed_run_keeps_its_revision(here):
    reconstructed(f"{KEM} --revision 1 --checkpoint state")
    assert "Carrying on" in mkrem(f"reconstruct {KEM} --checkpoint state -o again.nii").stderr
    assert record("again.nii")["settings"]["revision"] == 1
    assert "Upgrade mkrem" in refused(here, f"reconstruct {KEM} --revision 99 -o out.nii")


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


def test_a_record_that_was_moved_alone_finds_the_files_where_they_were(study):
    Path("far/away").mkdir(parents=True)
    shutil.copy("study/results/first.nii.mkrem.json", "far/away/run.json")
    assert repeat("far/away/run.json")[0] == {"study"}


def test_the_hash_decides_between_two_files_of_one_name(study):
    shutil.copytree("study", "copy")
    np.ones_like(np.fromfile("copy/background.s", "f4")).tofile("copy/background.s")
    assert repeat("copy/results/first.nii")[0] == {"copy", "study"}
    assert np.array_equal(values("out.nii"), study)
    shutil.rmtree("study")
    assert "background.s has changed" in repeat("copy/results/first.nii")[1]


def cohort(folder, *revisions, results=None, **defaults):
    rows = [
        f"s{number},prompts.hs,factors.hs,truth.nii,osem,1,{each}\n" for number, each in enumerate(revisions)
    ]
    (folder / "cohort.csv").write_text(SHEET + "".join(rows))
    rows = read_rows(folder / "cohort.csv", results or folder / "results", defaults)
    return [row.options for row in on_one_revision(rows)]


def test_a_moved_cohort_is_not_redone_unless_a_file_changed(here, tmp_path_factory):
    first = shutil.copytree(here, tmp_path_factory.mktemp("root") / "first")
    assert "was_finished" not in finish(cohort(first, "")[0])
    moved = first.rename(first.parent / "moved")
    assert finish(cohort(moved, "")[0])["was_finished"]
    results = (moved / "results").rename(moved.parent / "results")
    assert finish(cohort(moved, "", results=results)[0])["was_finished"]
    np.ones_like(np.fromfile(moved / "factors.s", "f4")).tofile(moved / "factors.s")
    assert "was_finished" not in finish(cohort(moved, "", results=results)[0])


def test_a_cohort_stays_on_the_revision_that_it_began_with(here):
    assert [each.revision for each in cohort(here, "", "")] == [NEWEST_REVISION] * 2
    assert [each.revision for each in cohort(here, "", "1")] == [1, 1]
    finish(cohort(here, "1")[0])
    forget_revision("results/s0/image.nii.gz.mkrem.json")
    assert [each.revision for each in cohort(here, "", "")] == [1, 1]
    assert cohort(here, "", revision=NEWEST_REVISION)[0].revision == NEWEST_REVISION
    with pytest.raises(InputError, match="s0 has revision 1 and s1 has revision 2"):
        cohort(here, "1", "2")
