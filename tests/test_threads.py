"""The pool of threads that all loops share."""

import multiprocessing
import subprocess
import sys
import threading
import time

import numba
import numpy as np
import pytest
from threadpoolctl import threadpool_info

from mkrem_plugin import ImageGrid, reconstruct, threads
from mkrem_plugin.evaluation import brain_phantom, simulate
from mkrem_plugin.threads import in_parallel, in_spans, thread_count

pytestmark = pytest.mark.skipif(numba.config.NUMBA_NUM_THREADS < 2, reason="needs two threads")


@pytest.fixture(autouse=True)
def two_threads():
    before = numba.get_num_threads()
    numba.set_num_threads(2)
    yield
    numba.set_num_threads(before)


def meet(work):
    """The results of two calls, which must run at the same time."""
    both = threading.Barrier(2, timeout=30)
    return in_parallel(lambda _: (both.wait(), work())[1], range(2))


def blas_threads():
    return [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]


def test_results_keep_the_order_of_the_items():
    assert in_parallel(lambda n: time.sleep(0.02 * (n == 0)) or n * n, range(5)) == [0, 1, 4, 9, 16]


def test_tasks_run_side_by_side_and_share_the_threads():
    assert meet(thread_count) == [1, 1]
    assert thread_count() == 2


def test_small_work_and_a_limit_of_one_keep_to_the_calling_thread():
    def who(_):
        time.sleep(0.01)
        return threading.get_ident()

    assert set(in_parallel(who, range(4), steps=100)) == {threading.get_ident()}
    numba.set_num_threads(1)
    assert set(in_parallel(who, range(4))) == {threading.get_ident()}


@pytest.mark.parametrize("length", [0, 1, 5, 1001])
def test_spans_cover_each_number_once(length):
    def count(first, last, visits):
        visits[first:last] += 1

    in_spans(count, length, visits := np.zeros(length), steps=threads.LEAST_STEPS)
    assert (visits == 1).all()


@pytest.mark.parametrize("in_caller", [True, False])
def test_an_error_on_either_thread_reaches_the_caller_and_stops_the_rest(in_caller):
    caller, done = threading.get_ident(), []

    def work(item):
        time.sleep(0.01)
        if (threading.get_ident() == caller) == in_caller:
            raise KeyError("broken")
        done.append(item)

    with pytest.raises(KeyError, match="broken"):
        in_parallel(work, range(1000))
    assert len(done) < 500


def test_blas_gets_its_threads_back():
    before = blas_threads()
    assert all(1 in inside for inside in meet(blas_threads))
    assert blas_threads() == before


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_process_gets_threads_of_its_own():
    meet(int)
    child = multiprocessing.get_context("fork").Process(target=meet, args=(int,))
    child.start()
    child.join(60)
    assert child.exitcode == 0


def test_a_projector_that_does_not_allow_it_is_never_called_from_another_thread(monkeypatch):
    monkeypatch.setattr(threads, "LEAST_STEPS", 1)
    scan, callers = simulate(brain_phantom(ImageGrid((32, 32), 7.0)), counts=50_000), set()

    class Watched:
        def __init__(self, inner):
            self.inner, self.in_shape, self.out_shape = inner, inner.in_shape, inner.out_shape

        def __call__(self, image):
            callers.add(threading.get_ident())
            return self.inner(image)

        def adjoint(self, projections):
            callers.add(threading.get_ident())
            return self.inner.adjoint(projections)

    subsets = scan.projector.subsets(4)
    projectors = [Watched(each.projector) for each in subsets]
    reconstruct(projectors, [each.select(scan.prompts) for each in subsets], scan.phantom.guide, iterations=4)
    assert callers == {threading.get_ident()}


def test_a_reconstruction_does_not_depend_on_the_number_of_threads(monkeypatch):
    monkeypatch.setattr(threads, "LEAST_STEPS", 1)
    scan, images = simulate(brain_phantom(ImageGrid((28, 32, 8), 7.0)), counts=300_000), []
    for count in (1, 2):
        numba.set_num_threads(count)
        images.append(reconstruct(scan.projector, scan.prompts, scan.phantom.guide, **scan.terms).image)
    np.testing.assert_allclose(*images, atol=1e-3 * images[0].max())


FIRST_CALLS = """
from numba.extending import typeof_impl
from mkrem_plugin import ImageGrid, reconstruct, threads
from mkrem_plugin.evaluation import brain_phantom, simulate

known = threads.in_parallel(lambda _: set(typeof_impl.registry), range(2))[0]
scan = simulate(brain_phantom(ImageGrid((28, 32, 8), 7.0)), counts=300_000)
reconstruct(scan.projector, scan.prompts, scan.phantom.guide, **scan.terms)
print(set(typeof_impl.registry) - known)
"""


def test_numba_learns_no_more_types_once_threads_run():
    """A thread that looked up an argument's type meanwhile would fail, in one run of many."""
    result = subprocess.run([sys.executable, "-c", FIRST_CALLS], capture_output=True, text=True, check=True)
    assert result.stdout.strip() == "set()"


def test_an_elementwise_function_gives_the_same_on_slabs():
    a, b = np.random.default_rng(0).random((2, 37, 200, 200), np.float32)
    np.testing.assert_array_equal(threads.elementwise(lambda a, b: a > 2 * b, a, b), a > 2 * b)
    assert len(threads.in_slabs(lambda part: part, a)) > 1
