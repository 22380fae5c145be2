import numba
import pytest

from mkrem_plugin import threads


@pytest.fixture
def on_each_thread_count(monkeypatch):
    """Calls a function with one thread, and with all."""

    def call(function):
        if numba.config.NUMBA_NUM_THREADS < 2:
            pytest.skip("needs two threads")
        results = []
        for count in (1, numba.config.NUMBA_NUM_THREADS):
            numba.set_num_threads(count)
            results.append(function())
        return results

    monkeypatch.setattr(threads, "LEAST_STEPS", 1)  # or such small cases would stay on one thread
    before = numba.get_num_threads()
    yield call
    numba.set_num_threads(before)
