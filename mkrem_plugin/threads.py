"""One pool of threads for compiled loops and for NumPy's work alike. Both let go of the interpreter's lock.

Numba's own parallel loops would take twice as long to compile, and could not be called from two threads at once.
Its setting still says how many threads there are.
"""

import os
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from contextvars import ContextVar, copy_context
from functools import cache
from itertools import pairwise, starmap
from threading import Lock
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from mkrem_plugin.arrays import Array

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

LEAST_STEPS = 2**17
"""Of an innermost loop. Fewer take less time than waking a thread does."""
_SPANS_PER_THREAD = 3  # so that a thread with a short span finds another
_LEAST_SPAN = 2**21  # steps; between shorter spans, threads would wait for the interpreter's lock
_SLAB = 2**18  # elements, which stay in the cache

_share: ContextVar[int | None] = ContextVar("share", default=None)
_blas_lock = Lock()


def thread_count(steps: int | None = None) -> int:
    """How many threads the caller may use or, for work of so many `steps`, are worth using."""
    count = _share.get() or (numba.get_num_threads() if (numba := _loaded_numba()) else _most_threads())
    return count if steps is None else max(min(count, steps // LEAST_STEPS), 1)


def in_parallel(
    work: Callable[[_Item], _Result],
    items: Iterable[_Item],
    *,
    steps: int | None = None,
    allowed: bool = True,
) -> list[_Result]:
    """`[work(item) for item in items]`. `steps` is the size of all the work, if it may be small.

    The tasks share the threads among them, so `work` may be parallel in its turn. Work that is not `allowed`
    on other threads stays on the caller's.
    """
    waiting = deque(enumerate(items))
    workers = min(thread_count(steps), len(waiting))
    if workers < 2 or not allowed:
        return [work(item) for _, item in waiting]
    results: list[Any] = [None] * len(waiting)
    share = thread_count() // workers

    def serve() -> None:
        _share.set(share)
        try:
            for index, item in _taken(waiting):
                results[index] = work(item)
        finally:
            waiting.clear()  # after an error or Ctrl-C, the others stop too

    if _loaded_numba():
        _start_numba()
    with blas_on_one_thread():
        helpers = []
        with suppress(RuntimeError):  # the system may refuse a thread, and the caller then works alone
            for _ in range(workers - 1):
                helpers.append(_pool(os.getpid()).submit(copy_context().run, serve))
        try:
            copy_context().run(serve)
        finally:
            helpers = [helper for helper in helpers if not helper.cancel()]
            wait(helpers)
    for helper in helpers:
        helper.result()
    return results


def in_spans(loop: Callable[..., None], length: int, *arguments: Any, steps: int = 1) -> None:
    """Call `loop(first, last, *arguments)` on spans that cover `range(length)`, at `steps` for each number."""
    threads = thread_count(length * steps)
    if threads == 1:
        return loop(0, length, *arguments)
    each = min(max(length * steps // (threads * _LEAST_SPAN), 1), _SPANS_PER_THREAD)
    count = min(each * threads, length)
    edges = [length * span // count for span in range(count + 1)]
    return between(edges, loop, *arguments, steps=length * steps)


def between(
    edges: Iterable[int], loop: Callable[..., None], *arguments: Any, steps: int | None = None
) -> None:
    """Call `loop(first, last, *arguments)` from each of the `edges` to the next."""
    in_parallel(lambda span: loop(*span, *arguments), pairwise(map(int, edges)), steps=steps)


def in_slabs(work: Callable[[slice], _Result], array: Array) -> list[_Result]:
    """`work` on slices along an array's first axis. They do not depend on the threads, so neither do sums over them."""
    count = max(min(2 * round(array.size / (2 * _SLAB)), len(array)), 1)
    return in_parallel(
        work, starmap(slice, pairwise(len(array) * part // count for part in range(count + 1)))
    )


def elementwise(function: Callable[..., Array], *arrays: Array) -> Array:
    """`function(*arrays)`, if that treats each slab alone. It runs on all threads, and without large temporaries."""
    if arrays[0].size < _SLAB:
        return np.asarray(function(*arrays))
    sample = function(*(each[:1] for each in arrays))
    result = np.empty((len(arrays[0]), *sample.shape[1:]), sample.dtype)
    in_slabs(lambda part: np.copyto(result[part], function(*(each[part] for each in arrays))), arrays[0])
    return result


def is_thread_safe(*things: Any) -> bool:
    """Whether threads may share these projectors or arrays. All but NumPy's say so by an attribute of this name."""
    return all(
        each is None or isinstance(each, np.ndarray) or getattr(each, "is_thread_safe", False) is True
        for each in things
    )


def _taken(waiting: deque[_Item]) -> Iterator[_Item]:
    with suppress(IndexError):
        while True:
            yield waiting.popleft()


def _loaded_numba() -> Any:
    """Work without compiled loops is spared its import."""
    return sys.modules.get("numba")


def _most_threads() -> int:
    """By Numba's own rule."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return int(os.environ.get("NUMBA_NUM_THREADS") or cores)


@cache
def _start_numba() -> None:
    """Its first use fills a table of types, which another thread's call would read without a lock."""
    _loaded_numba().njit(lambda: None)()


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """A forked `process` has none of its parent's threads, and so needs its own."""
    return ThreadPoolExecutor(_most_threads(), "mkrem")


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def blas_on_one_thread(wanted: bool = True) -> Iterator[None]:
    """BLAS's threads spin long after each call, on the cores that ours need.

    The limit holds for the whole process, so only the first caller sets it. Some builds pass it on to OpenMP,
    so it is not `wanted` around a host's projector.
    """
    if not (wanted and _blas_lock.acquire(blocking=False)):
        yield
        return
    try:
        with _blas().limit(limits=1):
            yield
    finally:
        _blas_lock.release()
