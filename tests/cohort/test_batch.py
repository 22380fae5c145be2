"""`mkrem batch` on real Dask workers, all on this machine's loopback address."""

import csv
import json
import os
import re
import signal
import socket
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest

from cli.balls import RATES, assert_is_the_ball, save_petlink_ball, save_petsird_ball
from cli.studio import (
    PROGRAM,
    difference,
    invoke,
    mkrem,
    needs_linux,
    reconstructed,
    refused,
    save_scan,
    values,
)
from mkrem_adapters.cohort import workers

distributed = pytest.importorskip("distributed")
psutil = pytest.importorskip("psutil")

HEADER, FILES = "id,prompts,guide,multiplicative,like,method,iterations", "t1.nii,factors.hs,truth.nii,kem"


@pytest.fixture
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return save_scan(tmp_path)


def write_sheet(*rows):
    with open("cohort.csv", "w") as file:  # noqa: PTH123
        file.write("\n".join([HEADER, *rows]))


def index(folder):
    with (folder / "index.csv").open(encoding="utf-8-sig") as file:
        return {row["id"]: row for row in csv.DictReader(file)}


def wait_for(condition):
    deadline = time.monotonic() + 400
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.02)
    return found


@pytest.mark.slow
def test_failed_rows_are_named_and_a_second_run_redoes_only_what_changed(here):
    save_scan(here / "second", seed=1)
    rows = [f"a,prompts.hs,{FILES},1", f"b,second/prompts.hs,{FILES},1", f"c,late.hs,{FILES},1"]
    write_sheet(*rows)
    result, out = invoke("batch cohort.csv --output out --workers 2"), here / "out"
    assert result.exit_code == 1
    assert "1 of 3 subjects failed: c" in result.stderr
    assert [row["status"] for row in index(out).values()] == ["done", "done", "failed"]
    assert "late.hs" in index(out)["c"]["error"]
    assert "a/report.html" in (out / "index.html").read_text()
    assert {path.name for path in (out / "a").iterdir()} >= {"image.nii.gz", "report.html", "mkrem.log"}
    alone = (
        "prompts.hs --guide t1.nii --multiplicative factors.hs --like truth.nii --method kem --iterations 1"
    )
    assert difference(values(out / "a/image.nii.gz"), reconstructed(alone, output="alone.nii")) < 1e-5

    def times():
        return {path.parent.name: path.stat().st_mtime_ns for path in out.glob("*/image.nii.gz")}

    before = times()
    (here / "prompts.s").touch()
    (np.fromfile("second/prompts.s", "f4") + 1).tofile("second/prompts.s")
    write_sheet(*rows[:2])
    mkrem("batch cohort.csv --output out --workers 2")
    assert [times()[name] == before[name] for name in "ab"] == [True, False]


@pytest.mark.slow
def test_a_subject_is_finished_only_with_the_same_settings_and_all_its_outputs(here):
    from mkrem_adapters.cohort.rows import read_rows
    from mkrem_adapters.cohort.subject import finish

    def is_skipped(iterations):
        write_sheet(f"a,prompts.hs,{FILES},{iterations}")
        (row,) = read_rows(here / "cohort.csv", here / "out", {"settings": str(here / "mine.json")})
        return finish(row.options).get("was_finished", False)

    (here / "mine.json").write_text('{"window": 3}')
    (here / "out/a/.mkrem-checkpoint").mkdir(parents=True)
    (here / "out/a/.mkrem-checkpoint/mkrem-checkpoint.json").write_text(
        '{"format": "mkrem-checkpoint", "version": 1, "run": {"command": "another"}}'
    )
    assert [is_skipped(1), is_skipped(1), is_skipped(2)] == [False, True, False]
    (here / "mine.json").write_text('{"window": 5}')
    assert not is_skipped(2)
    (here / "out/a/report.html").unlink()
    assert not is_skipped(2)
    assert not (here / "out/a/.mkrem-checkpoint").exists()


@pytest.mark.slow
def test_list_mode_rows_static_and_in_frames(here):
    (here / "times.fdef").write_text("2 1\n")
    (here / "cohort.csv").write_text(
        "id,prompts,like,guide,frames\n"
        f"a,{save_petlink_ball(here)},ball.nii,ball.nii,\n"
        f"b,{save_petsird_ball(here)},ball.nii,ball.nii,times.fdef\n"
    )
    mkrem("batch cohort.csv --output out --method kem --iterations 3")
    assert_is_the_ball("out/a/image.nii.gz")
    assert_is_the_ball("out/b/image.nii.gz", RATES)
    assert (
        mkrem("batch cohort.csv --output out --method kem --iterations 3").stderr.count("done already") == 2
    )


def test_unsafe_ids_write_nothing_outside_and_stay_text(here):
    write_sheet(
        *(
            f"{name},prompts.hs,{FILES},1"
            for name in ("../x", "=1+1", "<script>alert(1)</script>", here / "y")
        )
    )
    before = set(here.rglob("*"))
    assert invoke("batch cohort.csv --output deep/out").exit_code == 1
    out = here / "deep/out"
    assert set(here.rglob("*")) - before == {out.parent, out, out / "index.csv", out / "index.html"}
    assert "'=1+1" in index(out)
    assert "<script>" not in (out / "index.html").read_text()


def test_what_spoils_every_row_is_refused_at_once(here, monkeypatch):
    write_sheet(f"a,prompts.hs,{FILES},1")
    (here / "index.csv").write_bytes((here / "cohort.csv").read_bytes())
    assert "would overwrite" in refused(here, "batch index.csv --output .")
    assert "absent.csv" in refused(here, "batch absent.csv --output out")
    assert "must be one of" in refused(here, "batch cohort.csv --output out --method best")
    monkeypatch.setattr(workers, "_CONNECT_SECONDS", 0.3)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        assert "no Dask scheduler answers" in refused(
            here, f"batch cohort.csv --output out --scheduler {address}"
        )


@pytest.mark.slow
def test_local_workers_listen_on_loopback_alone_and_share_the_cores(monkeypatch):
    monkeypatch.delenv("NUMBA_NUM_THREADS", raising=False)
    import dask.system

    with workers.local_cluster(2, subjects=5) as client:
        processes = [psutil.Process(), *map(psutil.Process, client.run(os.getpid).values())]
        sockets = [
            each for process in processes for each in process.net_connections() if each.status == "LISTEN"
        ]
        assert {each.laddr.ip for each in sockets} == {"127.0.0.1"}
        assert not client.cluster.scheduler.http_application.applications  # no dashboard
        cores = dask.system.CPU_COUNT
        shares = [client.submit(workers._share_of_cores, subjects).result() for subjects in (5, 1)]
        assert shares == [cores // len(client.nthreads()), cores]


@pytest.fixture
def cluster(here):
    """A scheduler and two worker processes, started as a user would. Nothing restarts a worker."""
    dask, shared = (
        [sys.executable, "-m", "dask"],
        ["--host", "127.0.0.1", "--scheduler-file", "scheduler.json"],
    )
    shared += ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    commands = [["scheduler", "--port", "0"], *[["worker", "--no-nanny", "--nthreads", "1"]] * 2]
    processes = [psutil.Popen([*dask, *command, *shared], stderr=subprocess.DEVNULL) for command in commands]
    try:
        with distributed.Client(scheduler_file="scheduler.json", timeout=200) as client:
            client.wait_for_workers(2, timeout=200)
        yield json.loads((here / "scheduler.json").read_text())["address"], processes[1:]
    finally:
        for process in processes:
            with suppress(psutil.NoSuchProcess):
                process.kill()
            process.wait()


@pytest.mark.slow
def test_every_subject_finishes_when_a_worker_is_killed(here, cluster):
    address, dask_workers = cluster
    write_sheet(*(f"{name},prompts.hs,{FILES},30" for name in "ab"))

    def busy_worker():
        return list(here.glob("out/*/.mkrem-checkpoint/kem-*.npz")) and [
            each for each in dask_workers if each.children()
        ]

    with subprocess.Popen(
        [*PROGRAM, "batch", "cohort.csv", "--output", "out", "--scheduler", address]
    ) as batch:
        try:
            wait_for(busy_worker)[0].kill()
            assert batch.wait(500) == 0
        finally:
            batch.kill()
    assert [row["status"] for row in index(here / "out").values()] == ["done", "done"]
    assert difference(values("out/a/image.nii.gz"), values("out/b/image.nii.gz")) < 1e-5


@pytest.mark.slow
@needs_linux
def test_the_manuals_slurm_script_runs_and_listens_only_on_its_interface(here, request):
    """Its `srun` is a stand-in that starts one task, and its interface is the loopback."""
    manual = (request.config.rootpath / "docs/studies.md").read_text()
    script = re.search(r"#!/bin/bash.*?(?=```)", manual, re.DOTALL)[0].replace("ib0", "lo")
    srun = 'srun() { while [ "$1" != dask ]; do shift; done; "$@"; }\n'
    slurm = {"SLURM_JOB_ID": "7", "SLURM_CPUS_PER_TASK": "1"}
    path = {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    write_sheet(f"a,prompts.hs,{FILES},1")
    addresses = set()

    def has_ended():
        with suppress(psutil.Error):
            for process in job.children(recursive=True):
                addresses.update(
                    each.laddr.ip for each in process.net_connections() if each.status == "LISTEN"
                )
        return job.poll() is not None

    job = psutil.Popen(["bash", "-c", srun + script], env=os.environ | slurm | path, start_new_session=True)
    try:
        wait_for(has_ended)
    finally:
        with suppress(ProcessLookupError):
            os.killpg(job.pid, signal.SIGKILL)  # as SLURM does when the script ends
    assert (job.wait(), index(here / "results")["a"]["status"]) == (0, "done")
    assert addresses == {"127.0.0.1"}
