"""The program as a whole: its flags, its start, and its terminal."""

import json
import os
import subprocess
import sys

import pytest
import typer.main

from cli.studio import MODEL, PROGRAM, difference, in_new_process, mkrem, reconstructed, values
from mkrem_adapters.cli import app
from mkrem_adapters.runs import resources

GUIDED = """--output -o --guide --guide-series --fwhm --iterations --pet-only --no-pet-only --pet-only-output --register
    --no-register --no-label-prior --report --settings --threads --quiet -q"""
FLAGS = {
    "demo": "--output -o --counts --seed --threads --quiet -q",
    "reconstruct": f"""{GUIDED} --multiplicative --normalisation --background --additive --mu-map --mu-units --mu-series
        --delayeds --randoms --no-randoms --scatter --like --like-series --voxel-size --method --subsets --prior
        --post-filter --tune --seed --frames --span --tof --no-tof --calibration --half-life --decay-correction
        --no-decay-correction --source --source-series --projector --checkpoint""",
    "enhance": f"{GUIDED} --series",
    "measure": "--labels --mask --atlas --template --pool --reference --window --model --blood --curves-output",
    "fit": "--model --reference --blood --window --k2-prime --t-star --delay --blood-volume --no-weights --output",
    "histogram": "--output -o --span --like --delayeds --efficiencies --frames --tof --no-tof --quiet -q",
    "project": "--output -o --like --fwhm --attenuation --mu-units --series --projector --threads --quiet -q",
    "convert": "--like --like-series --resample --series --quiet -q",
    "info": "--json --series",
    "batch": """--output -o --workers --scheduler --threads --method --iterations --settings --tune --register
        --no-register --no-label-prior --quiet -q""",
    "study": "--output -o --quick --realisations --grey --white --csf --guide --slice --seed --threads --quiet -q",
}
COMMANDS = typer.main.get_command(app).commands


def python(code, **options):
    result = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True, **options
    )
    return json.loads(result.stdout.splitlines()[-1])


def flags_of(name):
    return {
        flag
        for each in COMMANDS[name].params
        for flag in (*each.opts, *each.secondary_opts)
        if flag[0] == "-"
    }


@pytest.mark.parametrize("name", FLAGS)
def test_the_promised_flags_are_there(name):
    assert flags_of(name) >= set(FLAGS[name].split())


@pytest.mark.parametrize("name", COMMANDS)
def test_the_help_explains_every_flag(name):
    assert all(parameter.help for parameter in COMMANDS[name].params)
    assert flags_of(name) <= set(mkrem(f"{name} --help").stdout.replace(",", " ").split())


def test_the_help_starts_with_the_flags_of_a_first_run():
    shown = mkrem("reconstruct --help").stdout.partition("Main options:")[2]
    assert (
        shown.index("--output") < shown.index("--guide") < shown.index("Method:") < shown.index("--subsets")
    )


def test_the_help_imports_nothing_heavy():
    code = """
import json, sys
from mkrem_adapters.cli import app
for command in ([], ["reconstruct"], ["batch"]):
    app([*command, "--help"], standalone_mode=False)
print(json.dumps(list(sys.modules)))
"""
    heavy = {
        "numba",
        "numpy",
        "scipy",
        "parallelproj",
        "pytomography",
        "torch",
        "distributed",
        "pydicom",
        "matplotlib",
    }
    assert not heavy & set(python(code))


def test_the_module_runs_as_the_program():
    assert in_new_process("--version").stdout.startswith("mkrem ")


@pytest.mark.slow
def test_one_thread_is_used_when_asked_and_gives_the_same_image(here):
    words = f"{MODEL} --guide t1.nii --method kem --iterations 2"
    code = f"""
import json
from mkrem_adapters.cli import app
app("reconstruct {words} --threads 1 -o one.nii".split(), standalone_mode=False)
import numba, threadpoolctl
print(json.dumps([numba.get_num_threads(), *(pool["num_threads"] for pool in threadpoolctl.threadpool_info())]))
"""
    assert set(python(code)) == {1}
    assert difference(values("one.nii"), reconstructed(words)) < 1e-5


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
def test_a_terminal_shows_a_progress_bar(here):
    ours, theirs = os.openpty()
    command = [
        *PROGRAM,
        "reconstruct",
        *MODEL.split(),
        "--method",
        "mlem",
        "--iterations",
        "300",
        "-o",
        "out.nii",
    ]
    shown = b""
    with (
        subprocess.Popen(command, stderr=theirs, env=os.environ | {"TERM": "xterm"}),
        os.fdopen(ours, "rb", 0) as screen,
    ):
        os.close(theirs)
        while b"Wrote" not in shown:
            shown += screen.read(4096)
    assert b"/300" in shown


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX permissions")
def test_compiled_code_gets_a_private_folder_if_neither_install_nor_home_can_be_written(
    tmp_path, monkeypatch
):
    (tmp_path / "file").touch()
    monkeypatch.setattr("mkrem_plugin.__file__", str(tmp_path / "file/__init__.py"))
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "file"))

    def chosen():
        monkeypatch.setenv("NUMBA_CACHE_DIR", "")
        resources.find_room_for_compiled_code()
        return os.environ["NUMBA_CACHE_DIR"]

    folder = chosen()
    assert folder == chosen() == str(tmp_path / f"mkrem-cache-{os.getuid()}")
    os.chmod(folder, 0o777)  # noqa: PTH101
    assert chosen() not in (folder, "")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    assert chosen() == ""


@pytest.mark.slow
def test_the_demo_prints_its_errors_and_names_its_picture(tmp_path):
    shown = mkrem("demo --output", tmp_path / "demo").stdout
    assert "MKREM" in shown
    assert str(next(tmp_path.glob("demo/*.png"))) in shown
