"""Files in version 1 of our formats, to the letter. Users hold such files: add cases, but never edit these."""

import json
from pathlib import Path

import numpy as np
import pytest

from cli.studio import GUIDED, mkrem, reconstructed, record, refused, surprises, values
from mkrem_adapters.cohort.rows import read_rows
from mkrem_adapters.cohort.subject import finish
from mkrem_adapters.runs import provenance
from mkrem_plugin.errors import InputError

HEADER = b"""!INTERFILE :=
name of data file := scan.s
patient orientation := head_in
patient rotation := supine
imagedata byte order := LITTLEENDIAN
applied corrections := {None}
!number format := float
!number of bytes per pixel := 4
number of dimensions := 4
matrix axis label [4] := segment
!matrix size [4] := 1
matrix axis label [3] := view
!matrix size [3] := 8
matrix axis label [2] := axial coordinate
!matrix size [2] := {3}
matrix axis label [1] := tangential coordinate
!matrix size [1] := 5
minimum ring difference per segment := {0}
maximum ring difference per segment := {0}
Scanner parameters :=
Number of rings := 3
Number of detectors per ring := 16
Inner ring diameter (cm) := 20
Distance between rings (cm) := 1
End scanner parameters :=
!END OF INTERFILE :=
"""
MLEM = "scan.hs --method mlem --iterations 2 --voxel-size 30,30,10 --fwhm 4"

PROVENANCE = """{
  "format": "mkrem-provenance", "version": 1, "command": "reconstruct", "created": "2026-12-20T20:29:58+00:00",
  "options": {
    "output": "HERE/out/a/image.nii.gz", "register": false, "fwhm": [4.0], "iterations": 2,
    "report": "HERE/out/a/report.html", "prompts": ["HERE/scan.hs"], "tof": true, "randoms": true,
    "voxel_size": [30.0, 30.0, 10.0], "projector": "builtin", "method": "mlem", "tune": false,
    "decay_correction": true, "checkpoint": "HERE/out/a/.mkrem-checkpoint"
  },
  "settings": {
    "method": "mlem", "iterations": 2, "subsets": 1, "update": "convergent", "momentum": false,
    "guide_weights": [], "priors": {}, "pet_only": false, "post_filter": 0.0, "seed": 0
  },
  "corrections": {"scatter": "not applied", "resolution": "applied, Gaussian, of 4 mm FWHM"},
  "tuning": [], "warnings": ["An old warning."], "versions": {"python": "3.11.7", "mkrem": "0.0.1"},
  "inputs": {"prompts": [
    {"path": "HERE/scan.hs", "sha256": "50eca30f4f6425a3ce9a6cdb2c308ae426f5347447c0560e91d7b587db1f1b1b"},
    {"path": "HERE/scan.s", "sha256": "c09e8637c60ea81e42b7ad48e72713853bf7c097ac9a3187d1fc70ed5b049cae"}
  ]}
}"""
CHECKPOINT = """{
  "format": "mkrem-checkpoint", "version": 1, "mkrem": "0.0.1",
  "run": {
    "command": "reconstruct", "fwhm": [4.0], "iterations": 2, "voxel_size": [30.0, 30.0, 10.0], "method": "mlem",
    "prompts": [
      "50eca30f4f6425a3ce9a6cdb2c308ae426f5347447c0560e91d7b587db1f1b1b",
      "c09e8637c60ea81e42b7ad48e72713853bf7c097ac9a3187d1fc70ed5b049cae"
    ],
    "settings": {"method": "mlem"}
  }
}"""
STAGE = "mlem-9207e267c6b428e5.npz"
SETTINGS = """{
  "method": "mkrem", "iterations": 1, "subsets": 4, "update": "convergent", "momentum": true,
  "guide_weights": [1.0], "window": 3, "sigma": [0.06], "depth": 2,
  "priors": {"graph": 0.2, "bowsher@coefficients": 0.01}, "refinement_iterations": 1,
  "refinement_scales": [{"weight": 1.0, "radius": 8.0, "sigma": [0.17]}], "refinement_weight": 4.5,
  "pet_only": false, "post_filter": 0.0, "seed": 5
}"""
RECORD, MANIFEST = Path("out/a/image.nii.gz.mkrem.json"), Path("state/mkrem-checkpoint.json")


@pytest.fixture
def stored(tmp_path, monkeypatch):
    """A scan, a cohort in which it is finished, and a checkpoint of it."""
    monkeypatch.chdir(tmp_path)
    Path("scan.hs").write_bytes(HEADER)
    np.arange(120, dtype="<f4").tofile("scan.s")
    Path("cohort.csv").write_text(
        "id,prompts,method,iterations,voxel-size,fwhm\na,scan.hs,mlem,2,30x30x10,4\n"
    )
    for path, text in {RECORD: PROVENANCE.replace("HERE", tmp_path.as_posix()), MANIFEST: CHECKPOINT}.items():
        path.parent.mkdir(parents=True)
        path.write_text(text)
    for name in ("image.nii.gz", "report.html"):
        RECORD.with_name(name).touch()
    return tmp_path


def finish_the_subject(folder):
    (row,) = read_rows(folder / "cohort.csv", folder / "out", {})
    return finish(row.options)


def test_a_record_repeats_its_run(stored):
    assert not surprises(mkrem(f"reconstruct --settings {RECORD} --output again.nii"))
    assert np.array_equal(values("again.nii"), reconstructed(MLEM))
    assert record("out.nii").keys() >= json.loads(PROVENANCE).keys()


def test_a_cohorts_finished_subject_is_neither_replaced_nor_joined(stored):
    with pytest.raises(InputError, match=r"mkrem 0\.0\.1 made it"):
        finish_the_subject(stored)
    pytest.importorskip("distributed")
    assert "new folder as --output" in refused(stored, "batch cohort.csv --output out")


def test_a_subject_whose_earlier_image_was_deleted_is_redone(stored):
    RECORD.with_name("image.nii.gz").unlink()
    assert "was_finished" not in finish_the_subject(stored)
    assert finish_the_subject(stored)["was_finished"]


def test_the_checkpoint_of_an_earlier_release_starts_again_and_then_resumes(stored):
    image = np.full((5, 5, 3), 7, np.float32)
    np.savez(MANIFEST.with_name(STAGE), coefficients=image, previous=image, history=[2.0, 1.0])
    command = f"reconstruct {MLEM} --checkpoint state --output resumed.nii"
    assert "other inputs or settings (fwhm)" in refused(stored, f"{command} --fwhm 5")
    assert "begun by mkrem 0.0.1" in mkrem(command).stderr
    assert np.array_equal(values("resumed.nii"), reconstructed(MLEM))
    assert "Carrying on" in mkrem(command).stderr


def test_a_settings_file_keeps_the_users_choices_alone(here):
    (here / "mine.json").write_text(SETTINGS)
    assert "chosen anew" in mkrem(f"reconstruct {GUIDED} --settings mine.json -o out.nii").stderr
    reconstructed(f"{GUIDED} --no-pet-only --seed 5", output="new.nii")
    assert record("out.nii")["settings"] == record("new.nii")["settings"]


def test_a_record_of_the_earlier_default_keeps_its_files_and_flags(here):
    wanted = reconstructed(f"{GUIDED} --subsets 3 --iterations 5 --no-pet-only --seed 5", output="new.nii")
    earlier = record("new.nii") | {"version": 1, "settings": json.loads(SETTINGS) | {"revision": 2}}
    earlier["options"] |= {"revision": 2, "estimate_scatter": None, "coordinates": None}
    (here / "old.json").write_text(json.dumps(earlier))
    assert "chosen anew" in mkrem("reconstruct --settings old.json -o out.nii").stderr
    assert np.array_equal(values("out.nii"), wanted)


@pytest.mark.parametrize(
    ("was", "now"),
    [
        ({"register": False}, {}),
        ({"register": True}, {"register": True}),
        ({"register": False, "revision": 2}, {"register": False}),
        ({"frames": "2x60"}, {"frames": "2x60", "time_zero": "clock"}),
        ({"frames": "2x60", "revision": 2}, {"frames": "2x60"}),
    ],
    ids=str,
)
def test_a_records_options_keep_their_meaning(was, now):
    options = provenance.migrated({"version": 1, "options": was, "settings": {}})["options"]
    assert {name: value for name, value in options.items() if value is not None} == now


def test_the_guides_weights_of_a_tuned_record_are_chosen_anew():
    settings = json.loads(SETTINGS) | {"guide_weights": [0.1]}
    tuned = provenance.migrated({"version": 1, "options": {"tune": True}, "settings": settings})
    assert "guide_weights" not in tuned["settings"]


def test_newer_versions_are_refused_and_left_alone(stored):
    for path in (RECORD, MANIFEST):
        path.write_text(path.read_text().replace('"version": 1', '"version": 999'))
    for command in (
        f"reconstruct --settings {RECORD} --output again.nii",
        f"reconstruct {MLEM} --checkpoint state --output out.nii",
        f"info {RECORD}",
    ):
        assert "Upgrade mkrem" in refused(stored, command)
    with pytest.raises(InputError, match="Upgrade mkrem"):
        finish_the_subject(stored)
