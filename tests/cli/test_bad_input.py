"""Bad input exits with 2 and one message, before the long work, and changes no file."""

import os
import re
import struct
from dataclasses import replace

import numpy as np
import pytest

from cli.studio import (
    GUIDED,
    LAYOUT,
    MODEL,
    PLACEMENT,
    cap_memory,
    contents,
    in_new_process,
    needs_linux,
    phantom,
    refused,
    save_image,
    save_sinogram,
)
from mkrem_adapters.runs.resources import cgroup_limit
from raw.samples import PETLINK

OSEM = "--method osem -o out.nii"
CASES = {
    f"reconstruct absent.hs {OSEM}": "absent.hs",
    f"reconstruct empty.hs {OSEM}": "empty.hs",
    f"reconstruct short.hs {OSEM}": "short.s",
    f"reconstruct nan.hs {OSEM}": "nan.hs: it holds NaN",
    f"reconstruct negative.hs {OSEM}": "negative.hs: it holds negative",
    f"reconstruct zero.hs {OSEM}": "zero.hs: it holds no counts",
    f"reconstruct t1.nii {OSEM}": "t1.nii",
    f"reconstruct . {OSEM}": ".: ",
    f"reconstruct {OSEM}": "No scan",
    f"reconstruct prompts.hs --multiplicative narrow.hs {OSEM}": "narrow.hs: its layout differs",
    f"reconstruct prompts.hs --multiplicative zero.hs {OSEM}": "zero.hs: all its factors are 0",
    f"reconstruct prompts.hs --background nan.hs {OSEM}": "nan.hs",
    f"reconstruct prompts.hs --multiplicative factors.hs --background additive.hs {OSEM}": "additive.hs: the back",
    f"reconstruct prompts.hs --additive additive.hs {OSEM}": "additive.hs: the background",
    f"reconstruct {MODEL} --additive additive.hs {OSEM}": "--background and --additive",
    f"reconstruct {MODEL} --voxel-size 2 {OSEM}": "--like and --voxel-size",
    f"reconstruct prompts.hs --voxel-size 0.001 {OSEM}": "larger voxels",
    f"reconstruct prompts.hs --voxel-size nan {OSEM}": "--voxel-size",
    f"reconstruct prompts.hs --fwhm wide {OSEM}": "--fwhm",
    f"reconstruct prompts.hs --mu-map t1.nii {OSEM}": "--mu-units",
    f"reconstruct prompts.hs --mu-units HU {OSEM}": "Give it with --mu-map",
    f"reconstruct prompts.hs --calibration 2 {OSEM}": "--frames",
    f"reconstruct prompts.hs --calibration 2 --frames 600 --half-life 1.8 {OSEM}": "in seconds",
    f"reconstruct prompts.hs --span 3 {OSEM}": "list mode",
    f"reconstruct prompts.hs --source t1.nii {OSEM}": "not DICOM",
    f"reconstruct prompts.hs --register {OSEM}": "--guide",
    f"reconstruct prompts.hs --pet-only-output spots.nii {OSEM}": "no PET-only",
    f"reconstruct prompts.hs prompts.hs {OSEM}": "--frames",
    f"reconstruct prompts.hs prompts.hs --frames 3x10 {OSEM}": "3 time frames",
    f"reconstruct prompts.hs prompts.hs --frames 2x10 --background background.hs {OSEM}": "once for each",
    "reconstruct prompts.hs prompts.hs --frames 2x10 --tune -o out.nii": "--tune",
    "reconstruct factors.hs --guide t1.nii --tune -o out.nii": "factors.hs: --tune needs whole counts",
    f"reconstruct {MODEL} -o out.nii": "osem, mlem need none",
    f"reconstruct {MODEL} --guide far.nii --no-register -o out.nii": "far.nii: it misses the field of view",
    f"reconstruct {MODEL} --guide nan.nii -o out.nii": "nan.nii",
    f"reconstruct {MODEL} --guide frames.nii -o out.nii": "frames.nii: it holds 2 volumes",
    f"reconstruct {GUIDED} --method best -o out.nii": "must be one of",
    f"reconstruct {GUIDED} --prior bowsher -o out.nii": "NAME:WEIGHT",
    f"reconstruct {GUIDED} --prior tv:1 -o out.nii": "must be one of",
    f"reconstruct {GUIDED} --prior rdp:1 --prior rdp:2 -o out.nii": "twice",
    f"reconstruct {GUIDED} --iterations 0 -o out.nii": "--iterations",
    f"reconstruct {GUIDED} --settings prompts.hs -o out.nii": "prompts.hs: this is not readable JSON",
    f"reconstruct {GUIDED} -o out.png": "no image format",
    f"reconstruct {GUIDED} -o t1.nii": "would overwrite the input",
    f"reconstruct {GUIDED} -o link.nii": "would overwrite the input",
    f"reconstruct {GUIDED} -o t1.nii/out.nii": "cannot write",
    f"reconstruct {GUIDED} -o out.nii --pet-only-output out.nii": "two outputs",
    f"reconstruct {GUIDED} -o series --report series/report.html": "inside",
    f"reconstruct {GUIDED} -o series --checkpoint series": "two outputs",
    f"reconstruct {GUIDED} -o out.nii --checkpoint t1.nii": "a checkpoint is a folder",
    "enhance nan.nii --guide t1.nii -o out.nii": "nan.nii",
    "enhance truth.nii --guide far.nii --no-register -o out.nii": "far.nii",
    "enhance truth.nii --guide t1.nii -o truth.nii": "would overwrite",
    "enhance truth.nii -o out.nii": "--guide",
    "project truth.nii --like prompts.hs -o prompts.hs": "would overwrite",
    "project truth.nii --like alias.hs -o prompts.hs": "would overwrite",
    "project truth.nii --like prompts.hs -o out.nii": ".hs, .npy or .npz",
    "project nan.nii --like prompts.hs -o out.hs": "nan.nii",
    "histogram prompts.hs -o out.hs": "list mode is needed",
    "histogram absent.l -o out.hs": "absent.l",
    "convert empty.hs out.nii": "empty",
    "convert t1.nii t1.nii": "would overwrite",
    "info absent": "absent",
    "info empty.hs": "empty",
    "info short.hs": "short.s",
    f"reconstruct {GUIDED} --post-filter 4000 -o out.nii": "--post-filter",
}


@pytest.fixture(scope="module")
def spoilt(saved_scan, tmp_path_factory):
    folder = tmp_path_factory.mktemp("spoilt")
    for path in saved_scan.iterdir():
        (folder / path.name).write_bytes(path.read_bytes())
    for name, value in {"nan": np.nan, "negative": -1, "zero": 0, "short": 1}.items():
        save_sinogram(folder / f"{name}.hs", np.full(LAYOUT.shape, value))
    os.truncate(folder / "short.s", 1000)
    (folder / "empty.hs").touch()
    (folder / "link.nii").symlink_to("t1.nii")
    (folder / "alias.hs").write_bytes((folder / "prompts.hs").read_bytes())
    narrow = replace(LAYOUT, bins=31)
    save_sinogram(folder / "narrow.hs", np.ones(narrow.shape), narrow)
    save_image(folder / "nan.nii", phantom().guide * np.nan)
    save_image(folder / "frames.nii", [phantom().guide] * 2)
    save_image(folder / "far.nii", phantom().guide, PLACEMENT.affine + 900 * np.eye(4, k=3))
    return folder


@pytest.mark.parametrize(("command", "words"), CASES.items(), ids=CASES)
def test_one_message_and_no_output(spoilt, monkeypatch, command, words):
    monkeypatch.chdir(spoilt)
    assert words in refused(spoilt, command)


def test_a_file_name_cannot_steer_the_terminal(here):
    assert "\\x1b[2J[red]" in refused(here, "info", "\x1b[2J[red]")


@pytest.fixture
def misshapen(here):
    """Short, empty and huge inputs of each kind. The huge ones claim far more than they hold."""
    header, image = (here / "prompts.hs").read_text(), (here / "t1.nii").read_bytes()
    for name in ("short", "empty"):
        save_sinogram(here / f"{name}.hs", np.ones(LAYOUT.shape))
    os.truncate(here / "short.s", 1000)
    for key, size in {r"size \[1\]": 8000, r"size \[3\]": 8000, "detectors per ring": 8192}.items():
        header = re.sub(rf"({key}\s*:=).*", rf"\1 {size}", header)
    files = {
        "huge.hs": header.encode(),
        "short.nii": image[:2000],
        "huge.nii": image[:42] + struct.pack("<3h", *[30_000] * 3) + image[48:],
        "short.hdr": PETLINK.encode(),
        "scan.l": b"\x01\x02\x03",
        "huge.hdr": PETLINK.replace("projections:=10", "projections:=2000000000").encode(),
        "short.csv": b"id,pro",
        "huge.csv": b"id,prompts\n" + b"a,b\n" * 20_000,
        **{f"empty{suffix}": b"" for suffix in (".hs", ".nii", ".hdr", ".csv")},
    }
    for name, content in files.items():
        (here / name).write_bytes(content)
    return here


def refused_under_a_memory_cap(folder, command, gib=8):
    before = contents(folder)
    result = in_new_process(command, preexec_fn=lambda: cap_memory(gib))
    assert (result.returncode, result.stderr.count("\n")) == (2, 1), result.stderr
    assert contents(folder) == before
    return result.stderr


@pytest.mark.slow
@needs_linux
@pytest.mark.parametrize(
    "command",
    [
        "reconstruct {}.hs --guide t1.nii -o out.nii",
        "enhance {}.nii --guide t1.nii -o out.nii",
        "histogram {}.hdr -o out.hs",
        "project {}.nii --like prompts.hs -o out.hs",
        "convert {}.nii out.nii",
        "info {}.hs",
        "batch {}.csv -o out",
        "study --grey {}.nii --white t1.nii -o out",
    ],
)
def test_a_short_absent_empty_or_huge_input_is_refused_under_a_memory_cap(misshapen, command):
    for name in ("short", "absent", "empty", "huge"):
        refused_under_a_memory_cap(misshapen, command.format(name))


@pytest.mark.slow
@needs_linux
@pytest.mark.parametrize(
    "command",
    [
        "reconstruct prompts.hs --voxel-size 0.25 --method osem -o out.nii",
        "project truth.nii --like huge.hs -o out.hs",
    ],
)
def test_work_that_cannot_fit_under_a_memory_cap_is_refused(misshapen, command):
    assert "GiB of memory" in refused_under_a_memory_cap(misshapen, command, gib=4)


@pytest.mark.parametrize(
    ("membership", "top", "name"),
    [
        ("0::/job/step\n", "", "memory.max"),
        ("5:cpu:/\n4:memory:/job/step\n", "memory", "memory.limit_in_bytes"),
    ],
)
def test_the_limit_of_a_parent_control_group_counts(tmp_path, membership, top, name):
    (tmp_path / "cgroup").write_text(membership)
    (tmp_path / top / "job/step").mkdir(parents=True)
    (tmp_path / top / "job/step" / name).write_text("max\n")
    (tmp_path / top / "job" / name).write_text("1073741824\n")
    assert cgroup_limit(tmp_path / "cgroup", tmp_path) == 2**30
