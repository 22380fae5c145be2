"""Timing, peak memory and this machine's limits, for all the benchmarks."""

import argparse
import multiprocessing
import os
import resource
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np

from mkrem_adapters.runs.resources import THREAD_VARIABLES, usable_cores

GIB = 2**30


class Measured(NamedTuple):
    """What a case returned, and the most bytes that its process held."""

    result: Any
    peak_memory: int


def available_threads() -> int:
    return len(usable_cores())


def run_main(main: Callable[..., None], description: str) -> None:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="small sizes")
    parser.add_argument("--threads", type=int, help="by default, all")
    main(**vars(parser.parse_args()))


def timed(make: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    return make(), time.perf_counter() - start


def best_time(function: Callable[[], Any], *, repeats: int = 3) -> float:
    """The least wall-clock seconds of several calls. Call it once beforehand if it has to compile."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return min(times)


def in_fresh_process(case: Callable[..., Any], *arguments: Any, threads: int | None = None) -> Measured:
    """Run a module-level function with every library held to `threads`, by default all.

    The calling script needs an `if __name__ == "__main__"` guard.
    """
    limits = dict.fromkeys(THREAD_VARIABLES, str(threads or available_threads()))
    context = multiprocessing.get_context("spawn")
    with mock.patch.dict(os.environ, limits), ProcessPoolExecutor(1, context) as pool:
        return pool.submit(_measure, case, arguments).result()


def _measure(case: Callable[..., Any], arguments: Sequence[Any]) -> Measured:
    return Measured(case(*arguments), peak_memory())


def peak_memory() -> int:
    """The most bytes that this process has held."""
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, getrusage would include the parent's peak
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def arithmetic_limit() -> float:
    """Float32 operations a second in BLAS's matrix product, on this process's threads."""
    matrix = np.ones((1024, 1024), np.float32)
    return 2 * len(matrix) ** 3 / best_time(lambda: matrix @ matrix, repeats=5)


def memory_limit(size: int = GIB // 2) -> float:
    """Bytes a second that BLAS reads in order from `size` bytes, which may fit a cache."""
    values = np.ones(size // 4, np.float32)
    passes = max(GIB // 8 // size, 1)
    return passes * size / best_time(lambda: [values @ values for _ in range(passes)])


def print_table(title: str, columns: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """As Markdown. Floats keep three digits, and `None` is a dash."""
    cells = [list(columns), *([_text(value) for value in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    print(f"\n{title}\n")
    for row in cells:
        print("|", " | ".join(map(str.ljust, row, widths)), "|", flush=True)


def _text(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.3g}" if abs(value) < 999.5 else f"{value:,.0f}"
    return "-" if value is None else str(value)
