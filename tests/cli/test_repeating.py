"""Provenance, `--settings` and `--checkpoint`."""

import hashlib
import json
import subprocess
import time

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from cli.studio import (
    GUIDED,
    MODEL,
    PROGRAM,
    difference,
    mkrem,
    phantom,
    reconstructed,
    record,
    refused,
    save_image,
    save_scan,
    values,
)
from mkrem_adapters import read_image
from mkrem_adapters.data import Frame
from mkrem_adapters.jobs.reconstruct import run_reconstruct
from mkrem_adapters.options.reconstruct import ReconstructOptions
from mkrem_adapters.runs.checkpoint import FolderCheckpoint

KEM = f"{GUIDED} --method kem --iterations 2"


def test_the_record_holds_a_hash_of_every_file_that_was_read(here):
    reconstructed(KEM)
    written = record("out.nii")
    hashes = {file["path"]: file["sha256"] for files in written["inputs"].values() for file in files}
    for name in ("prompts.hs", "prompts.s", "factors.s", "background.s", "t1.nii", "truth.nii"):
        assert hashes[f"./{name}"] == hashlib.sha256((here / name).read_bytes()).hexdigest()
    assert (written["format"], written["version"], written["settings"]["method"]) == (
        "mkrem-provenance",
        2,
        "kem",
    )


@pytest.mark.slow
def test_the_record_alone_repeats_a_run(here, monkeypatch):
    first = reconstructed(f"{GUIDED} --fwhm 6 --iterations 3 --subsets 5 --seed 3", output="first.nii")
    assert np.array_equal(reconstructed(f"{GUIDED} --settings first.nii.mkrem.json"), first)
    (here / "elsewhere").mkdir()
    monkeypatch.chdir(here / "elsewhere")
    assert np.array_equal(reconstructed("--settings ../first.nii.mkrem.json"), first)


def test_another_scan_takes_the_settings_but_not_the_files(here):
    reconstructed(f"{KEM} --fwhm 6 --calibration 2 --frames 60", output="first.nii")
    save_scan(here / "other", seed=1)
    reconstructed("other/prompts.hs --guide other/t1.nii --voxel-size 9 --subsets 2 --settings first.nii")
    first, second = record("first.nii"), record("out.nii")
    assert second["settings"] == first["settings"] | {"subsets": 2}
    assert second["options"]["fwhm"] == [6]
    assert not {"multiplicative", "background", "calibration", "frames"} & set(second["options"])


def test_a_flag_overrides_the_record_also_at_its_default_value(here):
    reconstructed(f"{KEM} --no-decay-correction --no-randoms", output="first.nii")
    written = record("first.nii")
    written["options"] |= {"projector": "parallelproj", "register": True}
    (here / "first.json").write_text(json.dumps(written))
    log = mkrem(
        "reconstruct --settings first.json --projector builtin --no-register --randoms -o out.nii"
    ).stderr
    wanted = {"projector": "builtin", "register": False, "randoms": True, "decay_correction": False}
    assert record("out.nii")["options"].items() >= wanted.items()
    assert "From first.json: --no-decay-correction\n" in log


def test_a_file_of_frames_is_found_from_another_folder(here, monkeypatch):
    (here / "times.fdef").write_text("1 60\n")
    first = reconstructed(f"{KEM} --frames times.fdef --calibration 2")
    (here / "elsewhere").mkdir()
    monkeypatch.chdir(here / "elsewhere")
    assert np.array_equal(reconstructed("--settings ../out.nii"), first)


def test_a_changed_input_is_pointed_out(here):
    reconstructed(KEM, output="first.nii")
    np.ones_like(np.fromfile("background.s", "f4")).tofile("background.s")
    assert (
        "background.s has changed"
        in mkrem("reconstruct --settings first.nii.mkrem.json --force -o out.nii").stderr
    )


def test_settings_written_by_hand(here):
    (here / "mine.json").write_text('{"method": "kem", "window": 3, "iterations": 1}', encoding="utf-16")
    reconstructed(f"{GUIDED} --settings mine.json")
    assert record("out.nii")["settings"]["window"] == 3
    assert "--method is osem" in refused(
        here, f"reconstruct {MODEL} --settings mine.json --method osem -o out.nii"
    )
    (here / "mine.json").write_text('{"windows": 3}')
    assert "mine.json: unknown settings windows" in refused(
        here, f"reconstruct {GUIDED} --settings mine.json -o out.nii"
    )


@pytest.mark.parametrize("change", [{"version": 3}, {"command": "convert"}, {"inputs": 3}, {"options": "x"}])
def test_a_record_that_cannot_be_trusted_is_refused(here, change):
    reconstructed(KEM)
    (here / "odd.json").write_text(json.dumps(record("out.nii") | change))
    assert "odd.json" in refused(here, "reconstruct --settings odd.json -o again.nii")


@pytest.mark.slow
@pytest.mark.parametrize(
    "extra", [{}, {"tune": True}, {"prompts": ["prompts.hs"] * 2, "frames": "60,120"}], ids=str
)
def test_a_run_stopped_again_and_again_gives_the_image_of_an_unbroken_one(here, monkeypatch, extra):
    options = {
        "prompts": "prompts.hs",
        "guide": "t1.nii",
        "multiplicative": "factors.hs",
        "voxel_size": 12,
        **extra,
    }
    saves, save, limit = [], FolderCheckpoint.save, np.inf

    def save_and_stop(checkpoint, name, arrays):
        save(checkpoint, name, arrays)
        saves.append(name)
        if len(saves) % limit == 0:
            raise KeyboardInterrupt

    monkeypatch.setattr(FolderCheckpoint, "save", save_and_stop)
    run_reconstruct(ReconstructOptions.parse({**options, "output": "whole.nii", "checkpoint": "whole"}))
    needed, limit = len(saves), max(len(saves) // 5, 1)
    saves.clear()
    while not (here / "out.nii").exists():
        assert len(saves) <= needed, "work was done twice"
        try:  # noqa: SIM105
            run_reconstruct(ReconstructOptions.parse({**options, "output": "out.nii", "checkpoint": "state"}))
        except KeyboardInterrupt:
            pass
    assert np.array_equal(values("out.nii"), values("whole.nii"))


@pytest.mark.slow
def test_a_killed_process_resumes(here):
    words = f"{GUIDED} --method kem --iterations 40"
    with subprocess.Popen(
        [*PROGRAM, "reconstruct", *words.split(), "--checkpoint", "state", "-o", "out.nii"]
    ) as process:
        while not list(here.glob("state/kem-*.npz")) and process.poll() is None:
            time.sleep(0.005)
        process.kill()
    assert not (here / "out.nii").exists()
    assert "Carrying on" in mkrem(f"reconstruct {words} --checkpoint state -o out.nii").stderr
    assert difference(values("out.nii"), reconstructed(words, output="whole.nii")) < 1e-6


def test_a_checkpoint_of_other_inputs_or_settings_is_refused(here):
    command = f"reconstruct {KEM} --checkpoint state -o out.nii"
    mkrem(command)
    assert "other inputs or settings (fwhm)" in refused(here, f"{command} --fwhm 3")
    np.ones_like(np.fromfile("background.s", "f4")).tofile("background.s")
    assert "other inputs or settings (background)" in refused(here, command)


def test_a_damaged_or_pickled_stage_is_redone_and_never_unpickled(here):
    class Trap:
        def __reduce__(self):
            return open, (str(here / "unpickled"), "w")

    first = reconstructed(f"{KEM} --checkpoint state")
    pickled, *others = here.glob("state/*.npz")
    np.savez(pickled, image=np.array([Trap()]))
    for path in others:
        path.write_bytes(path.read_bytes()[:100])
    assert np.array_equal(reconstructed(f"{KEM} --checkpoint state"), first)
    assert not (here / "unpickled").exists()


@pytest.mark.slow
@pytest.mark.parametrize(
    "words",
    ["prompts.hs --guide t1.nii --tune", "prompts.hs prompts.hs --frames 1,2 --guide t1.nii --iterations 4"],
)
def test_the_record_repeats_a_tuned_and_a_dynamic_run(here, words):
    first = reconstructed(f"{words} --voxel-size 12", output="first.nii")
    assert difference(reconstructed("--settings first.nii"), first) < 1e-5


@pytest.mark.slow
def test_the_settings_of_a_tuned_run_serve_a_dynamic_one_and_are_not_tuned_again(here):
    reconstructed(f"{GUIDED} --tune --iterations 2", output="tuned.nii")
    twice = "--frames 2x1 prompts.hs --background background.hs"
    series = reconstructed(f"{GUIDED} {twice} --settings tuned.nii")
    assert record("out.nii")["settings"] == record("tuned.nii")["settings"]
    assert difference(series[..., 0], series[..., 1]) < 1e-3  # both frames hold the same counts
    # Taken twice they are smoothed less, so only the broad picture is the same.
    assert difference(*(gaussian_filter(each, 1) for each in (series[..., 0], values("tuned.nii")))) < 0.1
    assert "no setting left" in mkrem("reconstruct --settings tuned.nii --tune -o again.nii").stderr


@pytest.mark.slow
def test_enhanced_frames_keep_their_times_and_are_repeated(here):
    frames = (Frame(0, 10), Frame(10, 20))
    noisy = np.random.default_rng(0).poisson([9 * phantom().activity, 3 * phantom().activity])
    save_image("pet.nii", noisy, modality="PT", units="Bq/ml", frames=frames)
    mkrem("enhance pet.nii --guide t1.nii --iterations 2 -o first.nii")
    enhanced = read_image("first.nii")
    assert (enhanced.frames, enhanced.units) == (frames, "Bq/ml")
    assert enhanced.data.sum(axis=(1, 2, 3)) == pytest.approx(noisy.sum(axis=(1, 2, 3)), rel=1e-3)
    mkrem("enhance --settings first.nii -o again.nii")
    assert np.array_equal(values("again.nii"), values("first.nii"))
