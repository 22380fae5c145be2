"""A failure keeps what was there, and a rerun leaves nothing stale."""

import errno
from pathlib import Path

import numpy as np
import pytest

from cli.studio import LAYOUT, MODEL, contents, invoke, mkrem, reconstructed, record, refused, values
from mkrem_adapters import write_sinogram
from mkrem_adapters.formats.output import remove, staged, together
from mkrem_adapters.runs.inputs import Inputs
from mkrem_adapters.runs.outputs import Outputs
from mkrem_adapters.runs.provenance import make_record
from mkrem_plugin import InputError

OSEM = f"{MODEL} --method osem"


def disk_is_full(*_, **__):
    raise OSError(errno.ENOSPC, "No space left on device")


def test_a_report_that_fails_keeps_the_image(here, monkeypatch):
    wanted = reconstructed(f"{OSEM} --iterations 1", output="plain.nii")
    monkeypatch.setattr("mkrem_adapters.report.write_report", disk_is_full)
    result = invoke(f"reconstruct {OSEM} --iterations 1 --report report.html -o out.nii")
    assert result.exit_code == 2
    assert "Error: report.html" in result.stderr
    assert "out.nii is finished, and was kept" in result.stderr
    assert np.array_equal(values("out.nii"), wanted)
    assert record("out.nii")["unwritten"] == ["./report.html"]


@pytest.mark.parametrize("output", ["out.nii", "out.hv", "series"])
def test_a_rerun_that_fails_at_its_last_file_leaves_the_earlier_run_whole(here, monkeypatch, output):
    mkrem(f"reconstruct {OSEM} --iterations 1 -o {output}")
    before, write_text = contents(here), Path.write_text

    def all_but_records(path, *text, **options):
        return (disk_is_full if path.name.endswith(".mkrem.json") else write_text)(path, *text, **options)

    monkeypatch.setattr(Path, "write_text", all_but_records)
    result = invoke(f"reconstruct {OSEM} --iterations 2 -o {output}")
    assert result.exit_code == 2
    assert "No space left on device" in result.stderr
    assert contents(here) == before


def test_a_move_that_fails_is_undone(tmp_path, monkeypatch):
    for name in "abc":
        (tmp_path / name).write_text("old")
    before, replace = contents(tmp_path), Path.replace

    def unless_new_b(path, target):
        return (disk_is_full if path.name == "b" and path.read_text() == "new" else replace)(path, target)

    def change_all():
        with together():
            remove(tmp_path / "c")
            for name in "adb":
                with staged(tmp_path / name) as scratch:
                    scratch.write_text("new")

    monkeypatch.setattr(Path, "replace", unless_new_b)
    with pytest.raises(InputError, match="b: cannot write there"):
        change_all()
    assert contents(tmp_path) == before


def write_frames(output, *names):
    outputs = Outputs(sinogram=list(map(Path, names)))
    outputs.spare(Inputs())
    with outputs.writing(make_record("histogram", {"output": str(Path(output).absolute())}, {})):
        for name in names:
            write_sinogram(np.zeros(LAYOUT.shape, "f4"), LAYOUT, name)


def test_a_rerun_removes_its_own_stale_frames_and_no_other_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_frames("p.hs", "p_f01.hs", "p_f02.hs", "p_f03.hs")
    write_frames("p_f04.hs", "p_f04.hs")
    Path("p_f05.hs").write_text("another program's")
    write_frames("p.hs", "p_f01.hs", "p_f02.hs")
    assert sorted(path.stem for path in Path().glob("*.hs")) == ["p_f01", "p_f02", "p_f04", "p_f05"]
    assert not list(Path().glob("p_f03*"))
    write_frames("p.hs", "p.hs")
    assert sorted(path.stem for path in Path().glob("*.s")) == ["p", "p_f04"]


def test_a_rerun_without_registration_removes_the_earlier_transform(here):
    reconstructed(f"{OSEM} --iterations 1")
    Path("out.nii.guide.tfm").write_text("earlier")
    refused(here, f"reconstruct {OSEM} --subsets 0 -o out.nii")
    reconstructed(f"{OSEM} --iterations 1")
    assert not Path("out.nii.guide.tfm").exists()
