"""Threads, memory, and a place for compiled code."""

import logging
import math
import os
import re
import sys
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import mkrem_plugin
from mkrem_plugin.errors import InputError

log = logging.getLogger(__name__)

THREAD_VARIABLES = (
    "NUMBA_NUM_THREADS",
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS",
)
_GIB = 2**30


def usable_cores() -> set[int]:
    """The numbers of the cores that this process may run on."""
    return os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set(range(os.cpu_count() or 1))


def use_threads(count: int | None) -> None:
    """Limit Numba, BLAS and OpenMP, whether or not they are loaded yet. `None` leaves them as they are."""
    if count is None:
        return
    if count > (cores := len(usable_cores())):
        log.info("There are only %d cores, so that many threads are used, not %d.", cores, count)
        count = cores
    if numba := sys.modules.get("numba"):
        numba.set_num_threads(min(count, numba.config.NUMBA_NUM_THREADS))
    else:
        os.environ.update(dict.fromkeys(THREAD_VARIABLES, str(count)))
    from threadpoolctl import threadpool_limits

    threadpool_limits(count)


def find_room_for_compiled_code() -> None:
    """Numba caches beside the source, or else in the user's home. Without either it would refuse to run."""
    home_cache = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "numba")  # noqa: PTH111
    places = [Path(mkrem_plugin.__file__).parent / "__pycache__", home_cache]
    if os.environ.get("NUMBA_CACHE_DIR") or not hasattr(os, "getuid") or any(map(_can_write_in, places)):
        return
    folder = Path(tempfile.gettempdir(), f"mkrem-cache-{os.getuid()}")
    with suppress(OSError):
        folder.mkdir(mode=0o700)
    # What is cached gets run, so the folder must be this user's alone.
    is_private = (
        folder.is_dir() and folder.lstat().st_uid == os.getuid() and not folder.lstat().st_mode & 0o077
    )
    os.environ["NUMBA_CACHE_DIR"] = str(folder) if is_private else tempfile.mkdtemp(prefix="mkrem-cache-")


def require_memory(need: float, what: str, remedy: str) -> None:
    """Refuse work that needs more bytes than this process can still get."""
    room, cause = min(_memory_left(), default=(math.inf, ""))
    if need > room:
        raise InputError(
            f"{what} needs about {need / _GIB:.1f} GiB of memory, but {cause} leaves {max(room, 0) / _GIB:.1f} GiB. "
            f"{remedy}"
        )


def cgroup_limit(membership: Path = Path("/proc/self/cgroup"), root: Path = Path("/sys/fs/cgroup")) -> float:
    """The lowest memory limit of this process's control group and those above it, as set by SLURM or Docker."""
    limits = [math.inf]
    for controllers, group in re.findall(r"^\d+:([^:]*):/(.*)$", _text(membership), re.MULTILINE):
        if controllers == "" or "memory" in controllers.split(","):
            top, name = (root / "memory", "memory.limit_in_bytes") if controllers else (root, "memory.max")
            texts = [_text(top / level / name).strip() for level in (Path(group), *Path(group).parents)]
            limits += [int(text) for text in texts if text.isdigit()]
    return min(limits)


def _memory_left() -> Iterator[tuple[float, str]]:
    machine, process = _sizes(Path("/proc/meminfo")), _sizes(Path("/proc/self/status"))
    if "MemAvailable" in machine:
        yield machine["MemAvailable"] + machine.get("SwapFree", 0), "this machine"
    yield cgroup_limit() - process.get("RssAnon", 0), "the limit of this job or container"
    if sys.platform != "win32":
        import resource

        if not machine:
            yield os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"), "this machine"
        for kind, used, letter in (
            (resource.RLIMIT_AS, "VmSize", "v"),
            (resource.RLIMIT_DATA, "VmData", "d"),
        ):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                yield limit - process.get(used, 0), f"`ulimit -{letter}`"


def _sizes(path: Path) -> dict[str, int]:
    return {name: int(size) * 1024 for name, size in re.findall(r"(\w+):\s+(\d+) kB", _text(path))}


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""


def _can_write_in(folder: Path) -> bool:
    existing = next(each for each in (folder, *folder.absolute().parents) if os.path.exists(each))  # noqa: PTH110
    return existing.is_dir() and os.access(existing, os.W_OK)
