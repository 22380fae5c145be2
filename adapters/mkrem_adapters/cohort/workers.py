"""Runs a cohort's jobs on Dask: the cluster, its task, and the process that the task starts for each subject.

That process is this module's `main`. It reads its options as a line of JSON, writes its outcome as another, and ends
if its input is closed.
"""

import json
import logging
import os
import socket
import subprocess
import sys
import tempfile
import threading
import traceback
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

from mkrem_adapters.options.guided import EnhanceOptions, GuidedOptions
from mkrem_adapters.options.reconstruct import ReconstructOptions
from mkrem_adapters.refusals import is_strict, strict_checks
from mkrem_adapters.runs.resources import find_room_for_compiled_code, usable_cores, use_threads
from mkrem_plugin.errors import InputError

log = logging.getLogger(__name__)

_LOOPBACK = "127.0.0.1"
_CORES_PER_WORKER, _BYTES_PER_WORKER = 4, 6 * 2**30
_ATTEMPTS = 3
_CONNECT_SECONDS = 20
_JOBS = {job.command: job for job in (ReconstructOptions, EnhanceOptions)}


def require_dask() -> Any:
    try:
        import distributed
    except ImportError as error:
        raise InputError(
            "A cohort runs on Dask. In mkrem's checkout, run: pip install '.[cluster]'"
        ) from error
    return distributed


@contextmanager
def local_cluster(workers: int | None, subjects: int) -> Iterator[Any]:
    """A client of new workers on this machine, with no dashboard. No other machine can reach them."""
    distributed = require_dask()
    import dask.system

    cores = dask.system.CPU_COUNT
    if workers and workers > cores:
        log.warning("There are only %d cores, so that many workers are started, not %d.", cores, workers)
    fitting = min(cores // _CORES_PER_WORKER, distributed.system.MEMORY_LIMIT // _BYTES_PER_WORKER)
    count = min(workers or max(fitting, 1), cores, subjects)
    no_pages: dict[str, Any] = {f"distributed.{node}.http.routes": [] for node in ("scheduler", "worker")}
    with ExitStack() as stack:
        stack.enter_context(dask.config.set(no_pages))
        try:
            cluster = distributed.LocalCluster(
                n_workers=count,
                threads_per_worker=1,
                host=_LOOPBACK,
                dashboard_address=None,
                scheduler_kwargs={"dashboard_address": f"{_LOOPBACK}:0"},  # its web server starts regardless
                memory_limit=0,
                local_directory=stack.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True)),
                silence_logs=logging.CRITICAL,
            )
        except (RuntimeError, OSError, ValueError) as error:
            raise InputError(
                f"No workers could be started ({error}). Start Dask yourself, and give --scheduler."
            ) from error
        stack.enter_context(cluster)
        log.info("Subjects at once: %d.", count)
        yield stack.enter_context(distributed.Client(cluster))


@contextmanager
def running_cluster(scheduler: str) -> Iterator[Any]:
    """A client of the scheduler at this address, or in this scheduler file."""
    is_file = os.path.isfile(scheduler)  # noqa: PTH113 (unlike Path.is_file, it takes any text)
    if not is_file and ":" not in scheduler:
        raise InputError(
            f"{scheduler}: there is no such scheduler file. Check the path, or give an address, such as tcp://host:8786."
        )
    try:
        where = {"scheduler_file" if is_file else "address": scheduler}
        client = require_dask().Client(**where, timeout=_CONNECT_SECONDS)
    except (OSError, ValueError) as error:
        raise InputError(
            f"{scheduler}: no Dask scheduler answers there ({error}). Start one, or check the address."
        ) from error
    with client:
        if not client.nthreads():
            log.warning("The scheduler has no workers yet. The subjects wait until some join.")
        yield client


def request_for(options: GuidedOptions) -> dict[str, Any]:
    """A subject's job, in plain values."""
    return {"command": options.command, "options": options.as_given(), "is_strict": is_strict()}


def run_subject(job: Mapping[str, Any], threads: int | None, subjects: int) -> dict[str, Any]:
    """The task of a Dask worker, which leaves the work to a new process.

    That gives each subject its own threads, memory and log however the worker was started, and a crash or a long
    compiled loop cannot take the worker with it. A process that is killed carries on from its checkpoint.
    """
    threads = threads or _share_of_cores(subjects)
    request = json.dumps({**job, "threads": threads}) + "\n"
    for _ in range(_ATTEMPTS):
        code, lines = _run_process(request)
        if code == 0:
            return {
                "threads": threads,
                **json.loads(next(line for line in reversed(lines) if line.startswith("{"))),
            }
        if code > 0:
            return {"error": f"mkrem failed: {lines[-1] if lines else code}", "traceback": "\n".join(lines)}
    return {
        "error": f"It was killed {_ATTEMPTS} times (signal {-code}). If memory ran out, use fewer workers."
    }


def _run_process(request: str) -> tuple[int, list[str]]:
    command = [sys.executable, "-P", "-m", __name__]
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    # Dask has its workers hand freed memory back at once, so every array would cost page faults.
    environment = {name: value for name, value in os.environ.items() if name != "MALLOC_TRIM_THRESHOLD_"}
    with subprocess.Popen(command, env=environment, text=True, errors="replace", **pipes) as process:
        assert process.stdin and process.stdout  # noqa: PT018
        print(request, end="", file=process.stdin, flush=True)
        lines = process.stdout.read().splitlines()
        return process.wait(), lines


def _share_of_cores(subjects: int) -> int:
    """This worker's cores, over the subjects that can run on any of them at once."""
    import dask.system

    distributed = require_dask()
    host, cores, own = _capacity(distributed.get_worker())
    capacities = distributed.get_client().run(_capacity, on_error="ignore").values()
    sharing = sum(slots for other, others, slots in capacities if other == host and others & cores)
    share = min(len(cores), dask.system.CPU_COUNT) // min(max(sharing, own), subjects)
    limit = os.environ.get("NUMBA_NUM_THREADS", "")
    return max(min(share, int(limit)) if limit.isdecimal() else share, 1)


def _capacity(dask_worker: Any) -> tuple[str, set[int], int]:
    """A worker's machine, its cores, and how many tasks it runs at once."""
    return socket.gethostname(), usable_cores(), dask_worker.state.nthreads


def main() -> None:
    request = json.loads(sys.stdin.readline())
    threading.Thread(target=_end_with_worker, daemon=True).start()
    find_room_for_compiled_code()
    use_threads(request["threads"])
    from mkrem_adapters.cohort.subject import finish  # it loads Numba, which must know the above

    try:
        with strict_checks(request["is_strict"]):
            outcome = finish(_JOBS[request["command"]].parse(request["options"]))
    except (InputError, OSError) as error:
        outcome = {"error": str(error)}
    except MemoryError:
        outcome = {"error": "There was not enough memory. Use fewer workers, or larger voxels."}
    except Exception as error:
        outcome = {"error": f"mkrem failed: {error!r}", "traceback": traceback.format_exc()}
    print("\n" + json.dumps(outcome), flush=True)


def _end_with_worker() -> None:
    """Another worker takes over from one that was killed, and must have the folder to itself."""
    os.read(0, 1)
    os._exit(1)


if __name__ == "__main__":
    main()
