import os
from pathlib import Path

import numba
import pytest

from mkrem_plugin import threads

DEFAULT_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


@pytest.fixture(scope="session")
def data():
    """`data("stir-brain/prompts.hs")` is the path of a test file. Without it a test skips, or fails in CI."""
    root = Path(os.environ.get("MKREM_TEST_DATA", DEFAULT_DATA))

    def find(name):
        path = root / name
        if not path.exists():
            stop = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
            stop(f"test data {name} not found in {root}; set MKREM_TEST_DATA")
        return path

    return find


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
